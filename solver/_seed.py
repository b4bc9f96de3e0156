"""What is known of the bands before any data."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ._errors import InputError
from ._geometry import rotation_matrix


@dataclass(frozen=True, eq=False)
class Seed:
    """Starting bands, which also fix how many there are and their order.

    ``energy`` is (band, *nodes) on the seed's own ``axes``, (band,) for flat bands, or None where
    the solver is to find the ``count`` strongest. Without ``axes``, the nodes are taken to span
    the data's.
    """

    count: int
    energy: np.ndarray | None = None
    axes: tuple[np.ndarray, ...] | None = None

    @classmethod
    def of(cls, energy: np.ndarray, axes: tuple[np.ndarray, ...] | None = None) -> "Seed":
        energy = np.asarray(energy, float)
        if energy.ndim == 0 or not energy.size:
            raise InputError("the seed holds no bands")
        blank = ~np.isfinite(energy).reshape(len(energy), -1).any(axis=1)
        if blank.any():
            raise InputError(f"band {np.argmax(blank)} of the seed has no finite energy")
        return cls(len(energy), energy, axes)

    def on(
        self,
        axes: tuple[np.ndarray, ...],
        scale: float = 1.0,
        angle: float = 0.0,
        offset: tuple[float, ...] = (0.0, 0.0),
    ) -> np.ndarray:
        """The bands as (band, *nodes) on the data's ``axes``.

        The seed's point q lands at ``scale · R(angle) q + offset``. Beyond its edge, and where it
        is NaN, it keeps its nearest value; along axes that it lacks it is constant.
        """
        if self.energy is None:
            raise InputError("the seed gives only a number of bands")
        nodes, own = tuple(map(len, axes)), self.energy.ndim - 1
        if own > len(axes) or own == 1 < len(axes):
            raise InputError(f"the seed has {own} momentum axes, but the data have {len(axes)}")
        bands = self.energy
        if own:
            k = np.stack(np.meshgrid(*axes[:own], indexing="ij"))
            plane = min(own, 2)
            k[:plane] = (k[:plane].T - np.asarray(offset[:plane])).T / scale
            if plane == 2:
                k[:2] = np.tensordot(rotation_matrix(-angle), k[:2], 1)
            own_axes = self.axes or tuple(
                np.linspace(a[0], a[-1], n) for a, n in zip(axes, bands.shape[1:], strict=False)
            )
            at = [_fractional_index(x, axis) for x, axis in zip(k, own_axes, strict=True)]
            bands = np.array([ndimage.map_coordinates(_filled(b), at, order=1) for b in bands])
        bands = bands.reshape(bands.shape + (1,) * (len(axes) - own))
        return np.broadcast_to(bands, (self.count, *nodes)).copy()


def _fractional_index(x: np.ndarray, axis: np.ndarray) -> np.ndarray:
    order = np.argsort(axis)
    return np.interp(x, axis[order], order)


def _filled(band: np.ndarray) -> np.ndarray:
    missing = ~np.isfinite(band)
    if not missing.any():
        return band
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return band[tuple(nearest)]

"""What is known of the bands before any data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.interpolate import NdBSpline

from ._errors import InputError
from ._geometry import rotation_matrix

#: Nodes added around a seed, so that a spline's end conditions do not bend its edges.
_MARGIN = 6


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
        own = self.dimension(len(axes))
        bands = np.asarray(self.energy)
        if own:
            k = np.stack(np.meshgrid(*axes[:own], indexing="ij"))
            bands = self.at(k, axes, scale, angle, offset)[0]
        bands = bands.reshape(bands.shape + (1,) * (len(axes) - own))
        return np.broadcast_to(bands, (self.count, *map(len, axes))).copy()

    def dimension(self, data_axes: int) -> int:
        """How many axes the seed has, once they are known to suit the data's."""
        if self.energy is None:
            raise InputError("the seed gives only a number of bands")
        own = self.energy.ndim - 1
        if own > data_axes or own == 1 < data_axes:
            raise InputError(f"the seed has {own} momentum axes, but the data have {data_axes}")
        return own

    def at(
        self,
        k: np.ndarray,
        axes: tuple[np.ndarray, ...],
        scale: float = 1.0,
        angle: float = 0.0,
        offset: tuple[float, ...] = (0.0, 0.0),
        order: int = 3,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bands as (band, *points) at ``k``, (axis, *points), placed as by `on`.

        Also how far each point lies inside the seed's grid, as a share of its size; negative
        outside. Cubic interpolation keeps the facets of a coarse theory out of the result.
        """
        shape, plane = np.asarray(self.energy).shape[1:], min(len(k), 2)
        k = np.array(k, float)
        k[:plane] = (k[:plane].T - np.asarray(offset[:plane])).T / scale
        if plane == 2:
            k[:2] = np.tensordot(rotation_matrix(-angle), k[:2], 1)
        own_axes = self.axes or tuple(
            np.linspace(a[0], a[-1], n) for a, n in zip(axes, shape, strict=False)
        )
        at = [_fractional_index(x, axis) + _MARGIN for x, axis in zip(k, own_axes, strict=True)]
        bands = np.moveaxis((self._cubic if order == 3 else self._linear)(np.stack(at, -1)), -1, 0)
        depth = [
            np.minimum(x - axis.min(), axis.max() - x) / (np.ptp(axis) or 1.0)
            for x, axis in zip(k[:plane], own_axes, strict=False)
        ]
        return bands.copy(), np.min(depth, axis=0)

    @cached_property
    def _linear(self) -> NdBSpline:
        return self._spline(1)

    @cached_property
    def _cubic(self) -> NdBSpline:
        return self._spline(3)

    def _spline(self, order: int) -> NdBSpline:
        """All bands, over the fractional node numbers of the seed with its margin."""
        bands = [_filled(band) for band in np.asarray(self.energy, float)]
        bands = [np.pad(band, _MARGIN, "reflect", reflect_type="odd") for band in bands]
        if order > 1:
            bands = [ndimage.spline_filter(band, order) for band in bands]
        knots = tuple(np.arange(n + order + 1.0) - (order + 1) / 2 for n in bands[0].shape)
        return NdBSpline(knots, np.stack(bands, axis=-1), order)


def _fractional_index(x: np.ndarray, axis: np.ndarray) -> np.ndarray:
    order = np.argsort(axis)
    return np.interp(x, axis[order], order)


def _filled(band: np.ndarray) -> np.ndarray:
    missing = ~np.isfinite(band)
    if not missing.any():
        return band
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return band[tuple(nearest)]

"""Averaging bands over the crystal's symmetry, and completing a wedge by it and the lattice."""

from itertools import product

import numpy as np

from .._core import InputError, Seed, Symmetry, Zone
from ._sampling import sample

_MAX_NODES = 400
#: The tiled seed reaches this much further than the data, since the solver may rescale it.
_MARGIN = 1.15


def symmetry_mean(maps: np.ndarray, axes: tuple[np.ndarray, ...], symmetry: Symmetry) -> np.ndarray:
    """Each node of ``maps`` (..., kx, ky) as the mean of its finite images; NaN if it has none."""
    k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) - symmetry.centre
    total, images = np.zeros(maps.shape), np.zeros(maps.shape)
    for operation in symmetry.operations():
        points = np.moveaxis(k @ operation.T + symmetry.centre, -1, 0)
        image = sample(maps, axes, *points, margin=0)
        total += np.nan_to_num(image)
        images += np.isfinite(image)
    return total / np.where(images, images, np.nan)


def tile(
    seed: Seed, symmetry: Symmetry, zone: Zone | None, axes: tuple[np.ndarray, ...] | None = None
) -> Seed:
    """``seed`` over the whole zone, and over the data's ``axes`` where those reach further.

    The wedge has Γ at its own origin, and may be NaN where it was not calculated.
    """
    if seed.energy is None or seed.energy.ndim != 3 or seed.axes is None:
        raise InputError("tiling needs a seed with kx and ky axes")
    lattice = _reciprocal_vectors(zone)
    if symmetry.order == 1 and not len(lattice):
        raise InputError("tiling needs a symmetry, or a zone with a lattice constant")
    reach = max(np.abs(axis).max() for axis in (*seed.axes, *(axes or ())[:2]))
    if zone:
        reach = max(reach, np.abs(zone.outline() - zone.centre).max())
    step = min(np.abs(np.diff(axis)).mean() for axis in seed.axes)
    half = min(int(np.ceil(_MARGIN * reach / step)), _MAX_NODES // 2)
    k = np.arange(-half, half + 1) * max(step, _MARGIN * reach / half)
    points = np.stack(np.meshgrid(k, k, indexing="ij")).reshape(2, -1)
    shifts = np.zeros((1, 2))
    if len(lattice):
        shifts = np.array(list(product((0, 1, -1), repeat=2))) @ lattice
        points = points - lattice.T @ np.rint(np.linalg.solve(lattice.T, points))
    energy = np.full((seed.count, points.shape[1]), np.nan)
    # Interpolated values first; then the nearest ones, to close the seams along a ragged edge.
    for nearest, shift, operation in product((False, True), shifts, symmetry.operations()):
        blank = np.flatnonzero(np.isnan(energy).any(axis=0))
        if blank.size:
            images = operation @ (points[:, blank] + shift[:, None])
            found = sample(seed.energy, seed.axes, *images, nearest=nearest, margin=nearest / 2)
            energy[:, blank] = np.where(np.isnan(energy[:, blank]), found, energy[:, blank])
    return Seed.of(energy.reshape(-1, len(k), len(k)), (k, k))


def _reciprocal_vectors(zone: Zone | None) -> np.ndarray:
    """Two primitive vectors as rows: each is twice the way from Γ to the middle of a side."""
    if zone is None or zone.shape == "circle":
        return np.empty((0, 2))
    corners = zone.outline() - zone.centre
    return corners[:2] + corners[1:3]

"""ICM from given bands, with the prior that suits them. Maps are (band, slice, kx, ky) in bins."""

import numpy as np

from ._align import corridors
from ._kernels import Landscape, Lattice
from ._surface import between_bins

EPOCHS = 100
#: How far ICM may take a node, in line standard deviations.
_SEARCH = 2.0


def choose_eta(bands: np.ndarray, width: float) -> np.ndarray:
    """Wide enough that the prior neither flattens the bands nor holds them in place."""
    steps = [np.diff(bands, axis=axis) for axis in (2, 3) if bands.shape[axis] > 1]
    slope = np.sqrt(sum((np.mean(s**2, axis=(1, 2, 3)) for s in steps), np.zeros(len(bands))))
    return np.maximum(0.8 * width, 3 * slope)


def choose_coupling(bands: np.ndarray, eta: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The weight of each link along the fourth ``axis``, where one along momentum has 1.

    A random walk's variance grows with the gap, and must allow the steps that are seen.
    """
    gaps = np.abs(np.diff(axis))
    steps = np.sqrt(np.mean(np.diff(bands, axis=1) ** 2, axis=(2, 3))) / eta[:, None]
    variance = np.maximum(gaps / (np.median(gaps) or 1), (4 * steps.max(axis=0)) ** 2)
    return 1 / np.maximum(variance, 0.1)


def bridged(bands: np.ndarray, axis: np.ndarray, known: np.ndarray) -> np.ndarray:
    """``bands`` with the slices that are not ``known`` interpolated along the fourth ``axis``."""
    order = np.flatnonzero(known)[np.argsort(axis[known])]
    weights = np.array([np.interp(axis, axis[order], unit) for unit in np.eye(len(order))])
    return np.einsum("kt,bkxy->btxy", weights, bands[:, order], optimize=True)


def modes(
    landscape: Landscape, lattice: Lattice, start: np.ndarray, width: float, bins: int
) -> np.ndarray:
    """ICM's bands, each placed within its bin by the intensity on either side."""
    last = bins - 1
    first, low, high = (
        np.clip(np.rint(maps), 0, last).astype(np.int32).reshape(len(start), -1)
        for maps in (start, *corridors(start, width, max(_SEARCH * width, 1.5)))
    )
    found = landscape.icm(lattice, first, low, high, EPOCHS)
    near = (landscape.at(np.clip(found + offset, 0, last)) for offset in (-1, 0, 1))
    inside = (found > 0) & (found < last)
    bands = (found + inside * between_bins(*near)).reshape(start.shape)
    # Beyond the energy axis there is nothing to measure, so the start stands.
    return np.where((start < -1) | (start > bins), start, bands)

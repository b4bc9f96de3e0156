"""Reading maps between their nodes."""

import numpy as np
from scipy import ndimage


def fractional_index(x: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Where ``x`` falls on a rising or falling axis; NaN beyond its outer bins' edges."""
    order = np.argsort(axis)
    low, high = axis[order[[0, -1]]]
    half = (high - low) / max(len(axis) - 1, 1) / 2 + 1e-9
    return np.where(
        (x >= low - half) & (x <= high + half), np.interp(x, axis[order], order), np.nan
    )


def sample(
    maps: np.ndarray, axes: tuple[np.ndarray, ...], *points: np.ndarray, nearest: bool = False
) -> np.ndarray:
    """``maps`` (..., *nodes) at points, as (..., *points' shape); NaN off the grid or by a NaN."""
    at = np.array([fractional_index(x, axis) for x, axis in zip(points, axes, strict=True)])
    outside = np.isnan(at).any(axis=0)
    at = np.nan_to_num(at)
    if nearest:
        return np.where(outside, np.nan, maps[(..., *np.rint(at).astype(int))])
    lead = maps.shape[: -len(axes)]
    out = np.empty((*lead, *outside.shape))
    for index in np.ndindex(lead):
        known = np.isfinite(maps[index])
        out[index] = ndimage.map_coordinates(
            np.where(known, maps[index], 0.0), at, order=1, mode="nearest"
        )
        if not known.all():
            # A NaN that has no weight in the interpolation must not spoil it.
            blank = ndimage.map_coordinates(1.0 - known, at, order=1, mode="nearest")
            out[index][blank > 1e-6] = np.nan
    return np.where(outside, np.nan, out)

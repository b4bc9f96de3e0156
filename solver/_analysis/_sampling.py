"""Reading maps between their nodes."""

from itertools import product

import numpy as np


def fractional_index(x: np.ndarray, axis: np.ndarray, margin: float = 0.5) -> np.ndarray:
    """Where ``x`` falls on a rising or falling axis; NaN over ``margin`` bins beyond its ends."""
    order = np.argsort(axis)
    low, high = axis[order[[0, -1]]]
    slack = margin * (high - low) / max(len(axis) - 1, 1) + 1e-9
    return np.where(
        (x >= low - slack) & (x <= high + slack), np.interp(x, axis[order], order), np.nan
    )


def sample(
    maps: np.ndarray,
    axes: tuple[np.ndarray, ...],
    *points: np.ndarray,
    nearest: bool = False,
    margin: float = 0.5,
) -> np.ndarray:
    """``maps`` (..., *nodes) at points, as (..., *points' shape); NaN off the grid or by a NaN.

    Within ``margin`` bins beyond the outer nodes, their values are repeated.
    """
    at = np.array([fractional_index(x, axis, margin) for x, axis in zip(points, axes, strict=True)])
    outside = np.isnan(at).any(axis=0)
    at = np.nan_to_num(at)
    if nearest:
        return np.where(outside, np.nan, maps[(..., *np.rint(at).astype(int))])
    out = np.zeros((*maps.shape[: -len(axes)], *outside.shape))
    for corner in product((0, 1), repeat=len(axes)):
        nodes = [np.floor(x) + side for side, x in zip(corner, at, strict=True)]
        weight = np.prod(1 - np.abs(at - nodes), axis=0)
        index = (np.minimum(n, len(a) - 1).astype(int) for n, a in zip(nodes, axes, strict=True))
        # A NaN that has no weight in the interpolation must not spoil it.
        out += np.where(weight > 1e-9, maps[(..., *index)], 0) * weight
    return np.where(outside, np.nan, out)

"""The best offset, or smooth field of offsets, in a table of scores."""

import math

import numpy as np
from numba import njit
from scipy import ndimage

#: The score of an offset that may not be chosen.
FORBIDDEN = -1e3


def best_surface(
    score: np.ndarray, offsets: np.ndarray, across: float, coupled: bool = False
) -> np.ndarray:
    """A smooth field of offsets with a high score, by semi-global matching.

    The best path through each node is found exactly along every axis, and their scores are added.
    The field is expected to cross all of ``offsets`` in about ``across`` nodes.
    """
    reach, step = offsets[-1], offsets[1] - offsets[0]
    score = score - (0.5 * (offsets / reach) ** 2).astype(np.float32)
    slope = max(2 * reach / across, step)
    jumps = (np.arange(min(math.ceil(4 * slope / step), len(offsets) - 1) + 1) * step / slope) ** 2
    total = score.copy()
    for axis in range(0 if coupled else 1, 3):
        lines = (math.prod(score.shape[:axis]), score.shape[axis], -1, len(offsets))
        _add_paths(score.reshape(lines), (jumps / 2).astype(np.float32), total.reshape(lines))
    return ndimage.gaussian_filter(vertex(total, offsets), (0, 0.7, 0.7), mode="nearest")


def vertex(score: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The offset of the highest score along the last axis, between samples."""
    best = score.argmax(axis=-1)[..., None]
    near = np.clip(best + np.array([-1, 0, 1]), 0, len(offsets) - 1)
    within = between_bins(*np.moveaxis(np.take_along_axis(score, near, axis=-1), -1, 0))
    return offsets[best[..., 0]] + within * (offsets[1] - offsets[0])


def between_bins(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The top of the parabola through three values, at most half a step from the middle one."""
    curve = 2 * here - before - after
    peaked = (curve > 1e-9) & (np.minimum(before, after) > FORBIDDEN / 2)
    return np.clip(peaked * (after - before) / (2 * np.maximum(curve, 1e-9)), -0.5, 0.5)


@njit(cache=True, nogil=True, fastmath=True)
def _add_paths(score: np.ndarray, jumps: np.ndarray, total: np.ndarray) -> None:
    """Add the score of the best path that reaches each offset from either end of axis 1."""
    length, size, most = score.shape[1], score.shape[3], len(jumps) - 1
    before = np.full(size + 2 * most, -1e30, np.float32)
    best = np.empty(size, np.float32)
    for i in range(score.shape[0]):
        for j in range(score.shape[2]):
            for backwards in range(2):
                best[:] = 0
                for n in range(length):
                    at = length - 1 - n if backwards else n
                    for d in range(size):
                        total[i, at, j, d] += best[d]
                        before[most + d] = best[d] + score[i, at, j, d]
                    best[:] = -1e30
                    for jump in range(2 * most + 1):
                        cost, source = jumps[abs(jump - most)], before[jump:]
                        for d in range(size):
                            best[d] = max(best[d], source[d] - cost)

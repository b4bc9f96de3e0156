"""Blurs and moving sums of a coarse cube, in single precision."""

import math
from functools import cache

import numpy as np
from numba import njit
from scipy import ndimage


def blurred(
    values: np.ndarray, blur: tuple[float, float], axis: int = 0, order: int = 0
) -> np.ndarray:
    """By ``blur`` along momentum and energy, and differentiated ``order`` times along ``axis``."""
    for along, width in enumerate((blur[0], *blur), 1):
        values = _filtered(values, along, _gaussian(width, order * (along == axis)), level=True)
    return values


@cache
def _gaussian(width: float, order: int) -> np.ndarray:
    impulse = np.pad([1.0], round(4 * width))
    return ndimage.gaussian_filter1d(impulse, width, order=order, mode="constant")[::-1]


def box_sums(values: np.ndarray, box: list[int]) -> np.ndarray:
    for axis, size in enumerate(box):
        values = _filtered(values, axis, np.ones(size), level=False)
    return values


def _filtered(values: np.ndarray, axis: int, weights: np.ndarray, level: bool) -> np.ndarray:
    """scipy's ``correlate1d``, several times as fast. Past its ends an axis is ``level``, or 0."""
    rows = np.ascontiguousarray(values, np.float32).reshape(math.prod(values.shape[:axis]), -1)
    stride = math.prod(values.shape[axis + 1 :])
    return _correlated(rows, weights.astype(np.float32), stride, level).reshape(values.shape)


@njit(cache=True, nogil=True, fastmath=True)
def _correlated(rows: np.ndarray, weights: np.ndarray, stride: int, level: bool) -> np.ndarray:
    length, margin = rows.shape[1], len(weights) // 2 * stride
    out, padded = np.zeros_like(rows), np.zeros(length + 2 * margin, np.float32)
    middle = padded[margin:]
    for row in range(len(rows)):
        for i in range(length):
            middle[i] = rows[row, i]
        for i in range(margin if level else 0):
            padded[margin - 1 - i] = padded[margin - 1 - i + stride]
            middle[length + i] = middle[length + i - stride]
        for k, weight in enumerate(weights):
            moved = padded[k * stride :]
            for i in range(length):
                out[row, i] += weight * moved[i]
    return out

"""Rough error bars for ICM's bands, and where the raw counts show a line at all."""

import numpy as np
from numba import njit

from .._counts import Counts
from .._threads import in_blocks
from ._fold import Fold
from ._numba_preprocess import correlate
from ._recipe import gaussian_taps
from ._survey import Survey
from ._tuning import Tuning, gathered

#: Standard deviations by which a line must stand out. Following pure noise gains about one.
_SIGNIFICANT = 2.0
#: Half the width of a line's core, in its standard deviations. Each flank is as wide as the core.
_CORE = 1.2


def assess(
    counts: Counts,
    survey: Survey,
    fold: Fold,
    tuning: Tuning,
    bands: np.ndarray,
    unfolded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation in bins, and the support, of ``bands`` on the box: (band, *nodes)."""
    bins, half = counts.shape[-1], max(_CORE * tuning.line, 1.0)
    flat = unfolded.reshape(len(bands), -1)
    sums = np.empty((flat.shape[1], 3 * len(bands) + 1), np.float32)
    rows = counts.start, counts.bin, counts.value
    in_blocks(lambda a, b: _sum_boxes(*rows, flat, bins, half, a, sums[a:b]), len(sums), 2048)
    boxes = fold.add(sums.T)
    lit = fold.add(survey.measured.transpose(1, 2, 0)[None].astype(np.float32)) > 0.5
    lit = lit | (boxes[len(bands) : 2 * len(bands)] > 10 * tuning.gain)
    boxes = _blurred(boxes, 1.5 * tuning.smoothing)
    for index, (sigma, sizes) in enumerate(zip(tuning.blur, tuning.smoothing, strict=True)):
        boxes[:, index] *= gathered(sizes) / fold.copies(max(sigma, 0.5)) / tuning.gain
    below, core, above = boxes[:-1].reshape(3, *bands.shape)
    usual = boxes[-1] * 2 * half / bins
    under, over = _gaps(bands.reshape(len(bands), -1)).reshape(2, *bands.shape)
    # A flank that holds another band says nothing of the background.
    below = np.where(under < 5 * half, np.minimum(below, usual), below)
    above = np.where(over < 5 * half, np.minimum(above, usual), above)
    excess = core - np.maximum(below, above)
    significance = excess / np.sqrt(np.abs(core) + np.abs(np.maximum(below, above)) + 1)

    noise = 1.1 * tuning.ridge / np.maximum(significance, 0.5)
    # Smoothing the result once more moves it about as far as smoothing the data did.
    bias = _blurred((bands - _blurred(bands, tuning.smoothing)) ** 2, 2 * tuning.smoothing)
    crowding = (
        0.6 * tuning.ridge * np.exp(-0.5 * (np.minimum(under, over) / tuning.ridge / 1.5) ** 2)
    )
    error = np.sqrt(noise**2 + bias + crowding**2 + 0.2**2)

    good = lit & (significance > _SIGNIFICANT) & (bands > 0.5) & (bands < bins - 1.5)
    return fold.unfold(error), fold.unfold(good.astype(np.float32)) > 0.5


def _blurred(maps: np.ndarray, smoothing: np.ndarray) -> np.ndarray:
    out = np.empty(maps.shape, np.float32)
    for index, (x, y, _) in enumerate(smoothing):
        planes = np.ascontiguousarray(maps[:, index], np.float32)
        out[:, index] = correlate(planes, [gaussian_taps(sigma) for sigma in (0, x, y)])
    return out


@njit(cache=True, nogil=True)
def _gaps(bands: np.ndarray) -> np.ndarray:
    """The distance to the nearest band below and above: (2, band, node)."""
    out = np.full((2, *bands.shape), 1e6, np.float32)
    for b in range(len(bands)):
        for other in range(len(bands)):
            if other != b:
                for i in range(bands.shape[1]):
                    gap = bands[other, i] - bands[b, i]
                    out[0, b, i] = min(out[0, b, i], -gap if gap <= 0 else 1e6)
                    out[1, b, i] = min(out[1, b, i], gap if gap >= 0 else 1e6)
    return out


@njit(cache=True, nogil=True)
def _sum_boxes(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    bands: np.ndarray,
    size: int,
    half: float,
    first: int,
    out: np.ndarray,
) -> None:
    """Each node's counts in every lower flank, every core, every upper flank, and in all."""
    below = np.empty(size + 1)
    for i in range(len(out)):
        node = first + i
        below[:] = 0
        for at in range(start[node], start[node + 1]):
            below[bins[at] + 1] = values[at]
        total = 0.0
        for e in range(size + 1):
            total += below[e]
            below[e] = total
        out[i, -1] = total
        for b in range(len(bands)):
            last = 0.0
            for edge in range(4):
                x = min(max(bands[b, node] + 0.5 + (2 * edge - 3) * half, 0.0), size - 1e-6)
                e = np.uint32(x)
                upto = below[e] + (x - e) * (below[e + 1] - below[e])
                if edge:
                    out[i, (edge - 1) * len(bands) + b] = upto - last
                last = upto

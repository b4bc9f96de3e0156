"""Rough error bars for ICM's bands, and where the raw counts show a line at all."""

import numpy as np
from numba import njit

from .._core import Counts, in_blocks
from ._fold import Fold
from ._kernels import correlate, gaussian_taps
from ._survey import Survey
from ._tuning import Tuning, gathered

#: Standard deviations by which a line must stand out. Following pure noise gains about one.
_SIGNIFICANT = 2.0
#: And the factor, since with enough electrons any ripple of the background is significant.
_CONTRAST = 1.1
#: Where a line's lower flank, core and upper flank begin and end, in its standard deviations.
_BOXES = np.array([[-3.0, -1.4], [-1.1, 1.1], [1.4, 3.0]])
#: A band nearer than this many standard deviations lies in the flank.
_SHADOW = 4.5
_RUN = 32  # bins


def assess(
    counts: Counts,
    survey: Survey,
    fold: Fold,
    tuning: Tuning,
    bands: np.ndarray,
    seed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation in bins, and the support, of ``bands``. All are maps on the box."""
    line, bins = max(tuning.line, 1.0), counts.shape[-1]
    sums = _box_sums(counts, fold, bands, line * _BOXES) / np.float32(tuning.gain)
    lit = fold.add(survey.measured.transpose(1, 2, 0)[None].astype(np.float32)) > 0.5
    lit = lit | (sums[len(bands) : 2 * len(bands)] > 10)
    sums = _blurred(sums, 1.5 * tuning.smoothing)
    for index, (sigma, sizes) in enumerate(zip(tuning.blur, tuning.smoothing, strict=True)):
        sums[:, index] *= gathered(sizes) / fold.copies(max(sigma, 0.5))
    below, core, above = sums[:-1].reshape(3, *bands.shape)
    flank_size, core_size, _ = (line * np.ptp(_BOXES, axis=1)).tolist()
    flanks, gaps = np.stack([below, above]) * (core_size / flank_size), _gaps(bands)
    if tuning.resolved:
        # A flank that holds another band says nothing of the background. But a band that has
        # closed in from afar gets no such excuse: it may be dark, and leaning on its neighbour.
        shadowed = (gaps < _SHADOW * line) & (_gaps(seed) < np.maximum(_SHADOW * line, 2.2 * gaps))
        np.minimum(flanks, sums[-1] * (core_size / bins), out=flanks, where=shadowed)
    ground = flanks.max(axis=0)
    significance = (core - ground) / np.sqrt(np.abs(core) + np.abs(ground) + 1)
    supported = lit & (significance > _SIGNIFICANT) & (core > _CONTRAST * ground)
    supported &= (bands > 0.5) & (bands < bins - 1.5)
    # Noise passes here and there, but neither widely nor clearly.
    widely = supported.sum(axis=(2, 3)) > 0.3 * lit.sum(axis=(2, 3))
    clearly = (supported & (significance > 2 * _SIGNIFICANT)).any(axis=(2, 3))
    supported &= (widely | clearly)[..., None, None]

    noise = 1.0 / np.maximum(significance, 0.5)
    crowding = 0.6 * np.exp(-0.5 * (gaps.min(axis=0) / (1.5 * tuning.ridge)) ** 2)
    # Equalisation and a sloping background move a peak however many electrons there are.
    relative = noise**2 + crowding**2 + 0.07**2 + np.where(supported, np.float32(0), 1)
    # Smoothing the result once more moves it about as far as smoothing the data did.
    bias = _blurred((bands - _blurred(bands, tuning.smoothing)) ** 2, 2 * tuning.smoothing)
    return np.sqrt(relative * tuning.ridge**2 + bias + 0.2**2), supported


def _box_sums(counts: Counts, fold: Fold, bands: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """The counts in each box about each band, then in whole spectra, summed over the images."""
    flat = fold.unfold(bands).reshape(len(bands), -1)
    sums = np.empty((flat.shape[1], len(boxes) * len(bands) + 1), np.float32)
    rows, bins = (counts.start, counts.bin, counts.value), counts.shape[-1]
    in_blocks(lambda a, b: _sum_boxes(*rows, bins, flat, boxes, a, sums[a:b]), len(sums), 2048)
    return fold.add(sums.T)


def _blurred(maps: np.ndarray, smoothing: np.ndarray) -> np.ndarray:
    out = np.empty(maps.shape, np.float32)
    for index, (x, y, _) in enumerate(smoothing):
        planes = np.ascontiguousarray(maps[:, index], np.float32)
        out[:, index] = correlate(planes, [gaussian_taps(sigma) for sigma in (0, x, y)])
    return out


def _gaps(bands: np.ndarray) -> np.ndarray:
    """The distance to the nearest band below, then above."""
    return _nearest(bands.reshape(len(bands), -1).astype(np.float32)).reshape(2, *bands.shape)


@njit(cache=True, nogil=True)
def _nearest(bands: np.ndarray) -> np.ndarray:
    far = np.float32(1e6)
    out = np.full((2, *bands.shape), far)
    for b in range(len(bands)):
        for other in range(len(bands)):
            if other != b:
                for i in range(bands.shape[1]):
                    gap = bands[other, i] - bands[b, i]
                    out[0, b, i] = min(out[0, b, i], -gap if gap <= 0 else far)
                    out[1, b, i] = min(out[1, b, i], gap if gap >= 0 else far)
    return out


@njit(cache=True, nogil=True)
def _sum_boxes(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    size: int,
    bands: np.ndarray,
    boxes: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    below = np.empty(size + _RUN)
    for i in range(len(out)):
        node = first + i
        total, done = 0.0, 0
        for at in range(start[node], start[node + 1]):
            # Runs of a fixed length cost least, and the next run mends what this one overshoots.
            for e in range(done, bins[at] + 1, _RUN):
                for j in range(_RUN):
                    below[np.uint64(e + j)] = total
            total, done = total + values[at], bins[at] + 1
        below[done:] = total
        out[i, -1] = total
        for b in range(len(bands)):
            for box in range(len(boxes)):
                inside = 0.0
                for end in range(2):
                    x = min(max(bands[b, node] + 0.5 + boxes[box, end], 0.0), size - 1e-6)
                    cell = np.uint32(x)
                    inside = below[cell] + (x - cell) * (below[cell + 1] - below[cell]) - inside
                out[i, box * len(bands) + b] = inside

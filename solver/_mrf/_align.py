"""Where ICM starts. It moves one node at a time, so the moves that need many are made here.

Everything is in energy bins, on a coarse sample of the nodes, shaped (band, slice, kx, ky).
"""

import math
from itertools import pairwise

import numpy as np
from numba import njit
from scipy import ndimage

from .._threads import in_blocks
from ._numba_preprocess import correlate
from ._recipe import filter_matrix, gaussian_taps

#: About how many nodes of a slice are sampled.
_SAMPLE = 2000
_FORBIDDEN = -1e3
#: The ridge filter is the difference of two Gaussians this many lines wide.
_NARROW, _WIDE = 0.6, 1.5


class Ridges:
    """How much the preprocessed data look like the crest of a line: about 1 on one, 0 far off."""

    def __init__(self, height: np.ndarray, width: float, across: float) -> None:
        self.height = height  # (slice, kx, ky, energy)
        self.width = width  # a line's standard deviation
        self.across = across  # samples across the whole grid
        self.step = width / 3
        self.bins = height.shape[-1]

    @classmethod
    def of(cls, intensity: np.ndarray, line: float, across: float) -> "Ridges":
        """``line`` is the lines' standard deviation in ``intensity``, (slice, kx, ky, energy)."""
        none, width = gaussian_taps(0), math.hypot(line, _NARROW * line)
        rows = intensity.reshape(-1, *intensity.shape[2:])
        rows = correlate(rows, [none, none, gaussian_taps(_NARROW * line)])
        # The square root evens out the noise between bright lines and the dark.
        root = np.sqrt(np.maximum(rows, 0, out=rows), out=rows)
        taps = -gaussian_taps(max(_WIDE * width, 1))
        taps[len(taps) // 2] += 1
        height = correlate(root, [none, none, taps]).reshape(intensity.shape)
        for plane in height:
            crest = np.quantile(plane.max(axis=-1), 0.75)
            # Saturation keeps a bright line from outbidding a nearer, fainter one.
            np.tanh(plane * np.float32(1.5 / crest if crest > 1e-12 else 0), out=plane)
        return cls(height, width, across)

    def slice(self, index: int) -> "Ridges":
        return Ridges(self.height[index : index + 1], self.width, self.across)

    def offsets(self, reach: float) -> np.ndarray:
        steps = max(1, math.ceil(reach / self.step))
        return np.linspace(-1, 1, 2 * min(steps, 150) + 1) * steps * self.step

    def around(self, band: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The height at ``band`` plus each offset: (slice, kx, ky, offset)."""
        out = np.empty((band.size, len(offsets)), np.float32)
        _sample(self.height.reshape(band.size, -1), band.ravel(), offsets, out)
        return out.reshape(*band.shape, -1)

    def within(
        self, band: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """As `around`, but far lower than any valley outside ``low`` to ``high``."""
        floor, roof = low - band - self.step / 2, high - band + self.step / 2
        outside = (offsets < floor[..., None]) | (offsets > roof[..., None])
        return np.where(outside, np.float32(-3), self.around(band, offsets))

    def profiles(self, bands: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The mean height along each band at each offset: (band, slice, offset)."""
        return np.array([self.around(band, offsets).mean(axis=(1, 2)) for band in bands])


class Sample:
    """The coarse nodes, and the way back from them."""

    def __init__(self, shape: tuple[int, ...], blur: float) -> None:
        self.shape = shape
        self.stride = max(1.0, blur, math.sqrt(shape[1] * shape[2] / _SAMPLE))
        self._x, self._y = (
            np.linspace(0, size - 1, math.ceil(size / self.stride)).round().astype(int)
            for size in shape[1:]
        )

    def weights(self, blur: float) -> tuple[np.ndarray, np.ndarray]:
        """For kx and ky, the Gaussian mean that stands for each coarse node: (coarse, fine)."""
        taps = gaussian_taps(max(blur, self.stride / 3))
        x, y = (filter_matrix(size, taps) for size in self.shape[1:])
        return x[self._x], y[self._y]

    def take(self, maps: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(maps[..., self._x[:, None], self._y])

    def spread(self, maps: np.ndarray) -> np.ndarray:
        x, y = (
            np.array([np.interp(np.arange(size), at, unit) for unit in np.eye(len(at))])
            for size, at in zip(self.shape[1:], (self._x, self._y), strict=True)
        )
        return x.T @ maps @ y


def place(
    ridges: Ridges, seed: np.ndarray, reach: float, *, flat: bool, shifted: bool
) -> np.ndarray:
    """The move that lays the seed on the data, the same for all slices.

    First all bands bend together, since a comb of lines is far harder to mistake than one line.
    Then each moves rigidly, and last each bends alone. A seed already ``shifted`` only bends.
    """
    bands = seed
    if not shifted:
        if not flat:
            bands = seed + _ordered_shifts(ridges, seed, reach)
        offsets = ridges.offsets(reach)
        comb = sum(ridges.around(band, offsets).mean(axis=0, keepdims=True) for band in bands)
        bands = bands + _best_surface(ridges, comb / math.sqrt(len(seed)), offsets, False)
        bands = bands + _ordered_shifts(ridges, bands, reach / 2)
        order = np.argsort(bands.mean(axis=(1, 2, 3)))
        for pair in pairwise(order if len(order) > 2 else ()):
            bands[list(pair)] += _bend_together(ridges, bands, list(pair), reach / 2)
    move = np.zeros_like(seed)
    for _ in range(3):
        move = bend(ridges, bands, reach / 2, bands + move, pooled=True)
    return bands + move - seed


def _bend_together(ridges: Ridges, bands: np.ndarray, group: list[int], reach: float) -> np.ndarray:
    """The best smooth move of a group, which frees a band that sits on its neighbour's ridge."""
    offsets, others = ridges.offsets(reach), np.delete(bands, group, axis=0)
    score = 0
    for band in bands[group]:
        among = np.concatenate([band[None], others])
        low, high = corridors(among, among, ridges.width, np.inf)
        score += ridges.within(band, offsets, low[0], high[0]).mean(axis=0, keepdims=True)
    return _best_surface(ridges, score / math.sqrt(len(group)), offsets, False)


def _ordered_shifts(ridges: Ridges, bands: np.ndarray, reach: float) -> np.ndarray:
    """The best rigid shift of every band that keeps neighbours apart (Viterbi's algorithm)."""
    offsets = ridges.offsets(reach)
    score = ridges.profiles(bands, offsets).mean(axis=1)
    score = score / max(score.max(), 0.05) - 0.3 * (offsets / offsets[-1]) ** 2
    level = bands.mean(axis=(1, 2, 3))
    order = np.argsort(level, kind="stable")
    widening = offsets[:, None] - offsets
    total, trail = score[order[0]], []
    for below, above in pairwise(order):
        gap = level[above] - level[below]
        # Bands that lie close in the seed are likely to be wrong by the same amount.
        apart = np.abs(bands[above] - bands[below]).mean()
        options = total - 0.2 * (widening / (apart + ridges.width)) ** 2
        # A ridge counts once, however many bands claim it.
        overlap = np.exp(-0.5 * ((np.abs(gap + widening) + apart - gap) / ridges.width) ** 2)
        options -= overlap * np.minimum.outer(score[above], score[below]).clip(0)
        options[gap + widening < min(0.6 * gap, 2.5 * ridges.width)] = -np.inf
        trail.append(options.argmax(axis=1))
        total = score[above] + options.max(axis=1)
    chosen = [total.argmax()]
    for back in reversed(trail):
        chosen.append(back[chosen[-1]])
    shifts = np.empty(len(bands))
    shifts[order] = offsets[chosen[::-1]]
    return shifts[:, None, None, None]


def rigid_move(
    ridges: Ridges, guide: np.ndarray, last: np.ndarray | float, reach: float
) -> np.ndarray:
    """The guide's best shift, (band, slice, 1, 1): of all bands together, then of each a little.

    Only the first part starts from the ``last`` shift, so a faint band cannot stray step by step.
    """
    shared = np.median(np.broadcast_to(last, (*guide.shape[:2], 1, 1)), axis=0)
    offsets = ridges.offsets(reach)
    score = ridges.profiles(guide + last, offsets).mean(axis=0)
    # Staying put wins unless another place is clearly better.
    score -= 0.3 * score.max(axis=-1, keepdims=True).clip(0.05) * np.abs(offsets / offsets[-1])
    shared = shared + _vertex(score, offsets)[:, None, None]
    moved = guide + shared
    offsets = ridges.offsets(4 * ridges.width)
    score = ridges.profiles(moved, offsets) - 0.1 * (offsets / offsets[-1]) ** 2
    low, high = corridors(moved, moved, ridges.width, offsets[-1])
    room = [np.median(edge - moved, axis=(2, 3))[..., None] for edge in (low, high)]
    score[(offsets < room[0]) | (offsets > room[1])] = _FORBIDDEN
    return shared + _vertex(score, offsets)[..., None, None]


def bend(
    ridges: Ridges,
    bands: np.ndarray,
    reach: float,
    now: np.ndarray | None = None,
    *,
    pooled: bool = False,
    coupled: bool = False,
) -> np.ndarray:
    """Each band's best smooth move, within the room left by the others where they are ``now``."""
    offsets = ridges.offsets(reach)
    low, high = corridors(bands if now is None else now, bands, ridges.width, np.inf)
    move = np.empty_like(bands)

    def work(first: int, last: int) -> None:
        for b in range(first, last):
            score = ridges.within(bands[b], offsets, low[b], high[b])
            if pooled:
                score = score.mean(axis=0, keepdims=True)
            move[b] = _best_surface(ridges, score, offsets, coupled)

    in_blocks(work, len(bands))
    return np.clip(bands + move, low, high) - bands


def _best_surface(
    ridges: Ridges, score: np.ndarray, offsets: np.ndarray, coupled: bool
) -> np.ndarray:
    """A smooth field of offsets with a high score, by semi-global matching.

    The best path through each node is found exactly along every axis, and their scores are added.
    """
    reach, step = offsets[-1], offsets[1] - offsets[0]
    score = score - (0.5 * (offsets / reach) ** 2).astype(np.float32)
    slope = max(2 * reach / ridges.across, step)
    jumps = (np.arange(min(math.ceil(4 * slope / step), len(offsets) - 1) + 1) * step / slope) ** 2
    total = score.copy()
    for axis in range(0 if coupled else 1, 3):
        lines = (math.prod(score.shape[:axis]), score.shape[axis], -1, len(offsets))
        _add_paths(score.reshape(lines), (jumps / 2).astype(np.float32), total.reshape(lines))
    return ndimage.gaussian_filter(_vertex(total, offsets), (0, 0.7, 0.7), mode="nearest")


def _vertex(score: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The offset of the highest score along the last axis, between samples."""
    best = score.argmax(axis=-1)[..., None]
    near = np.clip(best + np.array([-1, 0, 1]), 0, len(offsets) - 1)
    within = between_bins(*np.moveaxis(np.take_along_axis(score, near, axis=-1), -1, 0))
    return offsets[best[..., 0]] + within * (offsets[1] - offsets[0])


def between_bins(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The top of the parabola through three values, at most half a step from the middle one."""
    curve = 2 * here - before - after
    peaked = (curve > 1e-9) & (np.minimum(before, after) > _FORBIDDEN / 2)
    return np.clip(peaked * (after - before) / (2 * np.maximum(curve, 1e-9)), -0.5, 0.5)


def corridors(
    bands: np.ndarray, order: np.ndarray, width: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """How far each band may go: to short of half-way to any band that ``order`` sets apart."""
    flat = np.ascontiguousarray(bands, float).reshape(len(bands), -1)
    low, high = flat - reach, flat + reach
    _narrow(flat, np.ascontiguousarray(order, float).reshape(flat.shape), width, low, high)
    return low.reshape(bands.shape), high.reshape(bands.shape)


@njit(cache=True, nogil=True)
def _narrow(
    bands: np.ndarray, order: np.ndarray, width: float, low: np.ndarray, high: np.ndarray
) -> None:
    for b in range(len(bands)):
        for other in range(len(bands)):
            for i in range(bands.shape[1]):
                gap = order[other, i] - order[b, i]
                middle, margin = (bands[b, i] + bands[other, i]) / 2, min(abs(gap) / 4, width)
                if gap > width / 2:
                    high[b, i] = min(high[b, i], max(middle - margin, bands[b, i]))
                elif gap < -width / 2:
                    low[b, i] = max(low[b, i], min(middle + margin, bands[b, i]))


@njit(cache=True, nogil=True)
def _sample(height: np.ndarray, band: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    last = height.shape[1] - 1
    for i in range(len(band)):
        for j in range(len(offsets)):
            at = band[i] + offsets[j]
            out[i, j] = 0
            if 0 <= at < last:
                e = np.uint32(at)
                out[i, j] = height[i, e] + (at - e) * (height[i, e + 1] - height[i, e])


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

"""Where ICM starts. It moves one node at a time, so the moves that need many are made here.

Everything is in energy bins, on a coarse sample of the nodes, shaped (band, slice, kx, ky).
"""

import math
from itertools import pairwise

import numpy as np
from numba import njit

from .._core import in_blocks
from ._ridges import Ridges
from ._surface import FORBIDDEN, best_surface, vertex

#: A move of up to this many line standard deviations stays on the same ridge.
NEARBY = 2.5


def place(
    ridges: Ridges, seed: np.ndarray, reach: float, *, flat: bool, shifted: bool
) -> np.ndarray:
    """The move that lays the seed on the data, the same for all slices.

    A seed that the user has ``shifted`` only bends.
    """
    best = _bent(ridges, seed if shifted else _moved_together(ridges, seed, reach, flat), reach / 2)
    if not flat:
        return best - seed

    def merit(bands: np.ndarray) -> float:
        """High where every band lies on a ridge, and that ridge lies about where its seed is."""
        away = np.abs(np.median(bands - seed, axis=(1, 2, 3))) / reach
        return float(np.mean(np.log(ridges.match(bands).clip(0.05)) - 3 * (away - 0.15).clip(0)))

    # Flat seeds say nothing of the shapes. Short steps find a faint ridge nearby rather than a
    # bright one beyond it, and roaming finds bands that are neither alike nor gentle.
    near, everyone = seed, list(range(len(seed)))
    for _ in range(2):
        near = near + _bend_together(ridges, near, everyone, reach / 4)
    near = _bent(ridges, near, reach / 4)
    # A rival must win clearly, since freedom also fits noise and hops between ridges.
    best = near if merit(near) > merit(best) + 0.15 else best
    wild = max((_roamed(ridges, bands, reach) for bands in (best, seed)), key=merit)
    better = ridges.match(wild).mean() > ridges.match(best).mean() + 0.01
    return (wild if better and merit(wild) > merit(best) + 0.02 else best) - seed


def _bent(ridges: Ridges, bands: np.ndarray, reach: float) -> np.ndarray:
    """Each band bends alone, several times, since each move makes room for the neighbours."""
    now = bands
    for _ in range(3):
        now = bands + bend(ridges, bands, reach, now, pooled=True)
    return now


def _moved_together(ridges: Ridges, seed: np.ndarray, reach: float, flat: bool) -> np.ndarray:
    """All bands bend as one, since a comb of lines is far harder to mistake than a single line.

    Then each moves rigidly, and each pair of neighbours bends as one.
    """
    bands = seed
    if not flat:
        bands, near = (seed + _ordered_shifts(ridges, seed, far) for far in (reach, reach / 5))
        # A seed that fits about where it lies means those bands, though brighter ones lie beyond.
        if np.all(ridges.match(near) > 0.5 * ridges.match(bands).clip(0.3)):
            bands, reach = near, reach / 2.5
    bands = bands + _bend_together(ridges, bands, list(range(len(bands))), reach)
    bands = bands + _ordered_shifts(ridges, bands, reach / 2)
    order = np.argsort(bands.mean(axis=(1, 2, 3)))
    for pair in pairwise(order if len(order) > 2 else ()):
        bands[list(pair)] += _bend_together(ridges, bands, list(pair), reach / 2)
    return bands


def _roamed(ridges: Ridges, bands: np.ndarray, reach: float) -> np.ndarray:
    """Each band follows its ridge as far and as steeply as it leads."""
    for _ in range(3):
        bands = bands + bend(ridges.loosened(), bands, reach, pooled=True)
    return bands


def _bend_together(ridges: Ridges, bands: np.ndarray, group: list[int], reach: float) -> np.ndarray:
    """The best smooth move of a group, which frees a band that sits on its neighbour's ridge."""
    offsets, others = ridges.offsets(reach), np.delete(bands, group, axis=0)
    score = np.zeros((1, *bands.shape[2:], len(offsets)), np.float32)
    for band in bands[group]:
        among = np.concatenate([band[None], others])
        low, high = corridors(among, among, ridges.width, np.inf)
        score += ridges.within(band, offsets, low[0], high[0]).mean(axis=0, keepdims=True)
    return best_surface(score / math.sqrt(len(group)), offsets, ridges.across)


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
    # Of two places that match alike, as in an empty slice, the nearer wins.
    score -= 0.05 * (offsets / offsets[-1]) ** 2
    shared = shared + vertex(score, offsets)[:, None, None]
    moved = guide + shared
    offsets = ridges.offsets(NEARBY * ridges.width)
    score = ridges.profiles(moved, offsets) - 0.1 * (offsets / offsets[-1]) ** 2
    low, high = corridors(moved, moved, ridges.width, offsets[-1])
    room = [np.median(edge - moved, axis=(2, 3))[..., None] for edge in (low, high)]
    score[(offsets < room[0]) | (offsets > room[1])] = FORBIDDEN
    return shared + vertex(score, offsets)[..., None, None]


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
            move[b] = best_surface(score, offsets, ridges.across, coupled)

    in_blocks(work, len(bands))
    return np.clip(bands + move, low, high) - bands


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

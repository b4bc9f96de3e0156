"""Where ICM starts. It moves one node at a time, so the moves that need many are made here.

Everything is in energy bins, on a coarse sample of the nodes, shaped (band, slice, kx, ky).
"""

import numpy as np
from numba import njit

from .._core import in_blocks
from ._ridges import Ridges
from ._surface import FORBIDDEN, best_surface, vertex

#: A move of up to this many line standard deviations stays on the same ridge.
NEARBY = 2.5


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
    low, high = corridors(moved, ridges.width, offsets[-1])
    room = [np.median(edge - moved, axis=(2, 3))[..., None] for edge in (low, high)]
    score[(offsets < room[0]) | (offsets > room[1])] = FORBIDDEN
    return shared + vertex(score, offsets)[..., None, None]


def bend(ridges: Ridges, bands: np.ndarray, reach: float, *, coupled: bool) -> np.ndarray:
    """Each band's best smooth move, within the room left by the others."""
    offsets = ridges.offsets(reach)
    low, high = corridors(bands, ridges.width, np.inf)
    move = np.empty_like(bands)

    def work(first: int, last: int) -> None:
        for b in range(first, last):
            score = ridges.within(bands[b], offsets, low[b], high[b])
            move[b] = best_surface(score, offsets, ridges.across, coupled)

    in_blocks(work, len(bands))
    return np.clip(bands + move, low, high) - bands


def corridors(bands: np.ndarray, width: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each band may go: to short of half-way to any band that lies apart from it."""
    flat = np.ascontiguousarray(bands, float).reshape(len(bands), -1)
    low, high = flat - reach, flat + reach
    _narrow(flat, width, low, high)
    return low.reshape(bands.shape), high.reshape(bands.shape)


@njit(cache=True, nogil=True)
def _narrow(bands: np.ndarray, width: float, low: np.ndarray, high: np.ndarray) -> None:
    for b in range(len(bands)):
        for other in range(len(bands)):
            for i in range(bands.shape[1]):
                gap = bands[other, i] - bands[b, i]
                middle, margin = (bands[b, i] + bands[other, i]) / 2, min(abs(gap) / 4, width)
                if gap > width / 2:
                    high[b, i] = min(high[b, i], max(middle - margin, bands[b, i]))
                elif gap < -width / 2:
                    low[b, i] = max(low[b, i], min(middle + margin, bands[b, i]))

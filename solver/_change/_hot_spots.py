"""Places where the detector has begun to count electrons that the sample did not send."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._core import Counts

#: A hot node is this many times as bright as it was, and as the nodes around its spot.
_BRIGHTER = 2.0
#: Its excess in standard deviations, which no node of any grid reaches by chance; and its rim's.
_CERTAIN, _RIM = 7.0, 2.0
#: A spot with a smaller share of the window does no harm, and could be a few repeated counts.
_LEAST_SHARE = 0.003
#: A state is wider than this in momentum: a standard deviation in nodes, and in shares of an axis.
_POINT = (0.55, 0.012)
#: Within the first share of the energy axis, a state has at least the second of its electrons.
_LINE, _MOST = 0.3, 0.7


@dataclass(frozen=True, eq=False)
class HotSpot:
    nodes: np.ndarray  # (kx, ky): which are masked
    peak: tuple[int, ...]
    #: Its excess as a share of the window's electrons.
    share: float


def hot_spots(counts: Counts, before: np.ndarray) -> list[HotSpot]:
    """The brightest first. ``before`` holds the electrons that each (kx, ky) had, or NaN.

    A state of the sample is narrow in energy and has some extent in momentum. A spot that lacks
    either is the detector's.
    """
    now, before = counts.node_totals.reshape(*before.shape, -1).sum(axis=2), np.fmax(before, 0)
    scale = now.sum() / max(before.sum(), 1)
    # A node that was empty by chance, or masked, is expected to be like its neighbours.
    expected = scale * np.maximum(before, ndimage.uniform_filter(before, 3))
    excess = now - expected
    deviations = excess / np.sqrt(np.maximum(now + scale * expected, 1))
    if not (hot := (deviations > _CERTAIN) & (now > _BRIGHTER * expected)).any():
        return []
    labels, _ = ndimage.label(deviations > _RIM, np.ones((3, 3)))
    spots = []
    for label in np.unique(labels[hot]):
        inside = labels == label
        nodes = ndimage.binary_dilation(inside, np.ones((3, 3)))
        around, share = now[nodes & ~inside], excess[inside].sum() / now.sum()
        # A region that has lit up as a whole is a matrix element or an aperture.
        core = inside & (excess > excess[inside].max() / 2)
        local = np.all(np.ptp(np.argwhere(core), axis=0) < np.divide(now.shape, 5))
        alone = around.any() and now[core].mean() > _BRIGHTER * np.quantile(around, 0.75)
        if not (local and alone and share > _LEAST_SHARE):
            continue
        if _is_point(excess * inside) or _is_no_line(counts, inside, nodes & ~inside):
            peak = np.unravel_index(np.argmax(excess * inside), now.shape)
            spots.append(HotSpot(nodes, tuple(map(int, peak)), float(share)))
    return sorted(spots, key=lambda spot: -spot.share)


class Masking:
    """Counts with and without their hot spots."""

    def __init__(self, raw: Counts, spots: list[HotSpot]) -> None:
        self.raw, self.usable, self.spots = raw, raw, spots
        #: (kx, ky): which are left out of the usable counts.
        self.nodes = np.any([np.zeros(raw.shape[:2], bool), *(s.nodes for s in spots)], axis=0)
        if spots:
            sizes = np.diff(raw.start)
            rows = np.repeat(~self.nodes.ravel(), len(sizes) // self.nodes.size)
            kept, start = np.repeat(rows, sizes), np.append(0, np.cumsum(sizes * rows))
            self.usable = Counts(raw.shape, start, raw.bin[kept], raw.value[kept])


def _is_point(excess: np.ndarray) -> bool:
    spread = np.cov(np.argwhere(excess).T, aweights=excess[excess > 0], bias=True).diagonal()
    limit = np.maximum(_POINT[0], _POINT[1] * np.array(excess.shape))
    return bool(np.all(spread < limit**2))


def _is_no_line(counts: Counts, inside: np.ndarray, around: np.ndarray) -> bool:
    numbers = np.arange(len(counts.start) - 1).reshape(*inside.shape, -1)
    own, usual = (counts.spectra(numbers[at]).mean(axis=(0, 1)) for at in (inside, around))
    return np.convolve(own - usual, np.ones(math.ceil(_LINE * len(own)))).max() < _MOST * np.sum(
        own - usual
    )

"""A fourth axis fitted in separate blocks: slice by slice, or where it is too long for one fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._core import (
    NO_BAND,
    OVERLAP,
    SLICES,
    BandFit,
    Counts,
    Problem,
    TooFewElectrons,
    Tracker,
    join,
    split,
)
from ._smoothness import BUDGET


def block_length(problem: Problem) -> int | None:
    """How many slices to fit at a time, or None for all."""
    if len(problem.axes) < 3:
        return None
    slices = problem.nodes[2]
    if not problem.options.coupled:
        return 1
    # Each slice needs amplitudes, widths and some modes of energy.
    most = max(BUDGET // 2 // (5 * problem.seed.count + 10), 2)
    return None if slices <= most else -(-slices // -(-slices // most))


class Blocks:
    """One tracker for each block of slices. A block that shows no band is left unsupported."""

    def __init__(
        self,
        problem: Problem,
        start: BandFit | None,
        length: int,
        tracker: Callable[[Problem, BandFit | None], Tracker],
    ) -> None:
        slices, overlap = problem.nodes[2], OVERLAP * problem.options.coupled
        self._problem, self._pieces = problem, split(slices, -(-slices // length), overlap)
        # A block without bands starts cold at every refresh, which must not pass for the whole.
        problem = replace(problem, onlooker=None)
        self._trackers = [
            tracker(
                replace(problem, axes=(*problem.axes[:2], problem.axes[2][span])),
                start and replace(start, energy=start.energy[..., span]),
            )
            for span, _ in self._pieces
        ]

    def fit(self, counts: Counts) -> BandFit:
        fits: list[BandFit | None] = [None] * len(self._pieces)
        nodes = np.arange(len(counts.start) - 1).reshape(counts.nodes)
        for i, (span, _) in enumerate(self._pieces):
            with suppress(TooFewElectrons):
                fits[i] = self._trackers[i].fit(_select(counts, nodes[..., span]))
        if not any(fits):
            raise TooFewElectrons(f"{NO_BAND} from the background in any slice")
        seed = next(filter(None, fits)).seed[..., :1]
        return join(self._problem, self._pieces, fits, seed, SLICES)


def _select(counts: Counts, nodes: np.ndarray) -> Counts:
    first = counts.start[nodes.ravel()]
    sizes = counts.start[nodes.ravel() + 1] - first
    start = np.concatenate([[0], np.cumsum(sizes)])
    at = np.repeat(first - start[:-1], sizes) + np.arange(start[-1])
    return Counts((*nodes.shape, counts.shape[-1]), start, counts.bin[at], counts.value[at])

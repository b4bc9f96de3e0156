"""A fourth axis fitted in separate blocks: slice by slice, or where it is too long for one fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import BandFit, Counts, Lines, Problem, TooFewElectrons, Tracker
from ._smoothness import BUDGET
UNKNOWN = 0.5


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
        self._spans = [slice(t, t + length) for t in range(0, problem.nodes[2], length)]
        self._lengths = [len(problem.axes[2][span]) for span in self._spans]
        self._trackers = [
            tracker(
                replace(problem, axes=(*problem.axes[:2], problem.axes[2][span])),
                start and replace(start, energy=start.energy[..., span]),
            )
            for span in self._spans
        ]

    def fit(self, counts: Counts) -> BandFit:
        fits: dict[int, BandFit] = {}
        nodes = np.arange(len(counts.start) - 1).reshape(counts.nodes)
        for i, (tracker, span) in enumerate(zip(self._trackers, self._spans, strict=True)):
            try:
                fits[i] = tracker.fit(_select(counts, nodes[..., span]))
            except TooFewElectrons:
                continue
        if not fits:
            raise TooFewElectrons("no band stands out from the background in any slice yet")
        parts = [
            fits.get(i) or _blank(fits[min(fits, key=lambda j: abs(j - i))], length)
            for i, length in enumerate(self._lengths)
        ]
        maps: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("energy", "uncertainty", "supported", "seed")
        }
        tuning = _typical([fit.tuning for fit in fits.values()])
        return replace(parts[0], **maps, tuning=tuning, lines=_joined([p.lines for p in parts]))


def _select(counts: Counts, nodes: np.ndarray) -> Counts:
    first = counts.start[nodes.ravel()]
    sizes = counts.start[nodes.ravel() + 1] - first
    start = np.concatenate([[0], np.cumsum(sizes)])
    at = np.repeat(first - start[:-1], sizes) + np.arange(start[-1])
    return Counts((*nodes.shape, counts.shape[-1]), start, counts.bin[at], counts.value[at])


def _blank(neighbour: BandFit, length: int) -> BandFit:
    def like(maps: np.ndarray, value: float | None = None) -> np.ndarray:
        shape = (*maps.shape[:-1], length)
        return np.full(shape, maps[..., :1] if value is None else value, maps.dtype)

    lines = neighbour.lines
    return replace(
        neighbour,
        energy=like(neighbour.energy),
        uncertainty=like(neighbour.uncertainty, UNKNOWN),
        supported=like(neighbour.supported, False),
        seed=like(neighbour.seed),
        lines=lines
        and replace(
            lines, amplitude=like(lines.amplitude, 0), background=like(lines.background, 0)
        ),
    )


def _typical(tunings: list[dict[str, Any]]) -> dict[str, Any]:
    shared = [key for key in tunings[0] if all(key in tuning for tuning in tunings)]
    return {key: np.median([tuning[key] for tuning in tunings], axis=0).tolist() for key in shared}


def _joined(blocks: list[Lines | None]) -> Lines:
    """The blocks' lines with median widths, and all backgrounds in the richest one's terms."""
    parts = [lines for lines in blocks if lines is not None]
    shapes = max((part.shapes for part in parts), key=len)
    into = np.linalg.pinv(shapes.astype(float))
    backgrounds = [np.tensordot(part.shapes @ into, part.background, (0, 0)) for part in parts]
    return Lines(
        np.concatenate([part.amplitude for part in parts], axis=-1),
        np.median([part.sigma for part in parts], axis=0),
        np.median([part.gamma for part in parts], axis=0),
        np.concatenate(backgrounds, axis=-1, dtype=np.float32),
        shapes,
        np.median([part.edge for part in parts], axis=0),
    )

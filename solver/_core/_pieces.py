"""Splitting a fit along its fourth axis or its bands, and joining the results again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._fit import LINES_DIMENSIONS, BandFit, Lines
from ._problem import Problem

#: A piece also fits this many of its neighbours' slices or bands, and then discards them.
OVERLAP = 2
#: The axes of a fit's maps along which it may be split.
BANDS, SLICES = 0, 3


class Piece(NamedTuple):
    fitted: slice
    kept: slice  # within what is fitted


def split(size: int, count: int, overlap: int) -> list[Piece]:
    pieces = []
    for own in np.array_split(np.arange(size), min(count, size)):
        first, stop = max(own[0] - overlap, 0), min(own[-1] + 1 + overlap, size)
        pieces.append(Piece(slice(first, stop), slice(own[0] - first, own[-1] + 1 - first)))
    return pieces


def join(
    problem: Problem,
    pieces: list[Piece],
    fits: Sequence[BandFit | None],
    seed: np.ndarray,
    axis: int,
) -> BandFit:
    """The pieces side by side. One without a fit stays at ``seed``, unsupported."""
    done = [(piece, fit) for piece, fit in zip(pieces, fits, strict=True) if fit]
    seed = np.broadcast_to(seed, (problem.seed.count, *problem.nodes))
    blanks = {
        "energy": seed,
        "uncertainty": np.ptp(problem.energy),
        "supported": False,
        "seed": seed,
    }
    maps: dict[str, Any] = {
        name: _laid(
            [(piece, getattr(fit, name)) for piece, fit in done], seed.shape[axis], axis, blank
        )
        for name, blank in blanks.items()
    }
    first, tunings = done[0][1], [fit.tuning for _, fit in done]
    tuning: dict[str, Any] = {"pieces": [fit and fit.tuning for fit in fits]}
    if axis == BANDS:
        return replace(first, **maps, tuning=tuning, lines=None)
    for key in set.intersection(*map(set, tunings)) - {"pieces"}:
        values = np.array([one[key] for one in tunings])
        tuning[key] = (
            values.any(axis=0) if values.dtype == bool else np.median(values, 0)
        ).tolist()
    lines = [(piece, fit.lines) for piece, fit in done if fit.lines]
    joined = _lines(lines, seed.shape[axis]) if lines else None
    return replace(first, **maps, tuning=tuning, lines=joined)


def _laid(parts: list[tuple[Piece, np.ndarray]], size: int, axis: int, blank: Any) -> np.ndarray:
    shape = list(parts[0][1].shape)
    shape[axis] = size
    out = np.full(shape, blank, parts[0][1].dtype)
    for piece, part in parts:
        np.moveaxis(out, axis, 0)[piece.fitted][piece.kept] = np.moveaxis(part, axis, 0)[piece.kept]
    return out


def _lines(parts: list[tuple[Piece, Lines]], slices: int) -> Lines:
    """With the median of what nodes share, and all backgrounds in the richest one's terms."""
    shapes = max((lines.shapes for _, lines in parts), key=len)
    into = np.linalg.pinv(shapes.astype(float))
    joined: dict[str, Any] = {"shapes": shapes}
    for name, dimensions in LINES_DIMENSIONS.items():
        values = [getattr(lines, name) for _, lines in parts]
        if name == "background":
            terms = [(lines.shapes @ into).astype(np.float32) for _, lines in parts]
            values = [
                np.tensordot(t, value, (0, 0)) for t, value in zip(terms, values, strict=True)
            ]
        if name in joined or any(value is None for value in values):
            continue
        if "nodes" not in dimensions:
            joined[name] = np.median(values, axis=0)
            continue
        blank = 0 if name in ("amplitude", "background", "dark") else np.median(values[0])
        own = [(piece, value) for (piece, _), value in zip(parts, values, strict=True)]
        joined[name] = _laid(own, slices, -1, blank)
    return Lines(**joined)

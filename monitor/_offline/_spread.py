"""One reconstruction, here or spread over a cluster.

Pieces that aligned the seed each for itself could disagree on which band is which. So a quick
pilot fit, on coarser data, aligns it for all of them.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...solver._analysis import correlated_nodes
from ...solver._core import (
    BANDS,
    OVERLAP,
    SLICES,
    BandFit,
    Counts,
    Piece,
    Problem,
    Seed,
    TooFewElectrons,
    join,
    split,
)
from ...solver._tracker import make_tracker

log = logging.getLogger(__name__)

_PILOT_NODES = 64
_ALIGNED: dict[str, Any] = {"k_scale": 1.0, "k_angle": 0.0, "k_offset": (0.0, 0.0)}


class Client(Protocol):
    """The part of a Dask client that is used."""

    def submit(self, func: Callable[..., Any], /, *, pure: bool) -> Any: ...

    def nthreads(self) -> Any: ...


def fit_cube(problem: Problem, cube: np.ndarray, client: Client | None = None) -> BandFit:
    """``cube`` is (*nodes, energy). A cluster takes blocks of a fourth axis, or bands for mrf."""
    if client is None:
        return _fit(problem, Counts.from_dense(cube))
    workers = len(client.nthreads())
    if workers > 1 and len(problem.axes) == 3 and cube.shape[2] > 1:
        return _by_slices(problem, cube, client, workers)
    if workers > 1 and problem.options.method == "mrf" and problem.seed.count > 1:
        return _by_bands(problem, cube, client, workers)
    if workers > 1:
        log.warning("this is one joint fit that cannot be split, so a single worker does it")
    return _submit(client, _fit, problem, Counts.from_dense(cube)).result()


def _submit(client: Client, work: Callable[..., Any], problem: Problem, counts: Counts) -> Any:
    # Bound together, since Dask takes dataclass arguments apart in search of futures.
    return client.submit(partial(work, problem, counts), pure=False)


def _fit(problem: Problem, counts: Counts) -> BandFit:
    return make_tracker(problem).fit(counts)


def _fit_if_possible(problem: Problem, counts: Counts) -> BandFit | None:
    try:
        return _fit(problem, counts)
    except TooFewElectrons:
        return None


def _by_slices(problem: Problem, cube: np.ndarray, client: Client, workers: int) -> BandFit:
    plane, fourth = problem.axes[:2], problem.axes[2]
    flat = problem.seed
    if flat.energy is not None and flat.energy.ndim == 4:
        flat = Seed.of(flat.energy.mean(axis=-1), flat.axes and flat.axes[:2])
    summed = Counts.from_dense(cube.sum(axis=2))
    aligning = _submit(client, _fit, replace(problem, axes=plane, seed=flat), summed)
    options = replace(problem.options, shift=None, **_ALIGNED)
    pieces = split(len(fourth), workers, OVERLAP if options.coupled else 0)
    parts = [Counts.from_dense(cube[:, :, fitted]) for fitted, _ in pieces]
    pilot = aligning.result()
    aligned = replace(problem, seed=Seed.of(pilot.seed, plane), options=options)
    futures = [
        _submit(client, _fit_if_possible, replace(aligned, axes=(*plane, fourth[fitted])), part)
        for (fitted, _), part in zip(pieces, parts, strict=True)
    ]
    return _joined(
        problem, pilot, pilot.seed[..., None], pieces, [f.result() for f in futures], SLICES
    )


def _by_bands(problem: Problem, cube: np.ndarray, client: Client, workers: int) -> BandFit:
    coarse, axes = cube, []
    for number, axis in enumerate(problem.axes):
        merged = max(len(axis) // _PILOT_NODES, 1) if len(problem.axes) > 1 else 1
        starts = np.arange(0, len(axis) - merged + 1, merged)
        whole = (slice(None),) * number + (slice(len(starts) * merged),)
        coarse = np.add.reduceat(coarse[whole], starts, axis=number, dtype=np.float32)
        axes.append(axis[: len(starts) * merged].reshape(-1, merged).mean(axis=1))
    pilot = _fit(replace(problem, axes=tuple(axes)), Counts.from_dense(coarse))
    counts, pieces = Counts.from_dense(cube), split(problem.seed.count, workers, OVERLAP)
    futures = []
    for fitted, _ in pieces:
        own: dict[str, Any] = {
            name: value[fitted]
            for name in ("eta", "width", "smoothness")
            if isinstance(value := getattr(problem.options, name), tuple)
        }
        options = replace(problem.options, shift=0.0, **_ALIGNED, **own)
        piece = replace(problem, seed=Seed.of(pilot.energy[fitted], tuple(axes)), options=options)
        futures.append(_submit(client, _fit_if_possible, piece, counts))
    seed = Seed.of(pilot.seed, tuple(axes)).on(problem.axes)
    return _joined(problem, pilot, seed, pieces, [future.result() for future in futures], BANDS)


def _joined(
    problem: Problem,
    pilot: BandFit,
    seed: np.ndarray,
    pieces: list[Piece],
    fits: list[BandFit | None],
    axis: int,
) -> BandFit:
    """The pieces side by side along ``axis``. One with too few electrons stays unsupported."""
    if not any(fits):
        raise TooFewElectrons("no piece of the work has enough electrons; use fewer workers")
    whole, shared = join(problem, pieces, fits, seed, axis), np.ones(problem.seed.count)
    for piece, fit in zip(pieces, fits, strict=True):
        if fit:
            bands = piece.fitted if axis == BANDS else slice(None)
            shared[bands] = np.maximum(shared[bands], correlated_nodes(fit))
    own = {key: whole.tuning[key] for key in whole.tuning if key.startswith(("pieces", "fermi"))}
    tuning = pilot.tuning | own | {"correlated_nodes": shared.tolist()}
    return replace(whole, seed=np.broadcast_to(seed, whole.seed.shape).copy(), tuning=tuning)

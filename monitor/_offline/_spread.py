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
from ...solver._core import BandFit, Counts, Problem, Seed, TooFewElectrons
from ...solver._tracker import make_tracker

log = logging.getLogger(__name__)

#: Each piece also fits this many of its neighbours' slices or bands, and then discards them.
_OVERLAP = 2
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


def _pieces(size: int, workers: int, overlap: int) -> list[tuple[slice, slice]]:
    """For each piece, the range that it fits and the part of that which is kept."""
    pieces = []
    for own in np.array_split(np.arange(size), min(workers, size)):
        first, stop = max(own[0] - overlap, 0), min(own[-1] + 1 + overlap, size)
        pieces.append((slice(first, stop), slice(own[0] - first, own[-1] + 1 - first)))
    return pieces


def _by_slices(problem: Problem, cube: np.ndarray, client: Client, workers: int) -> BandFit:
    plane, fourth = problem.axes[:2], problem.axes[2]
    flat = problem.seed
    if flat.energy is not None and flat.energy.ndim == 4:
        flat = Seed.of(flat.energy.mean(axis=-1), flat.axes and flat.axes[:2])
    pilot = _fit(replace(problem, axes=plane, seed=flat), Counts.from_dense(cube.sum(axis=2)))
    options = replace(problem.options, shift=None, **_ALIGNED)
    aligned = replace(problem, seed=Seed.of(pilot.seed, plane), options=options)
    pieces = _pieces(len(fourth), workers, _OVERLAP if options.coupled else 0)
    futures = [
        _submit(
            client,
            _fit_if_possible,
            replace(aligned, axes=(*plane, fourth[fitted])),
            Counts.from_dense(cube[:, :, fitted]),
        )
        for fitted, _ in pieces
    ]
    return _joined(problem, pilot, pilot.seed[..., None], pieces, [f.result() for f in futures], 3)


def _by_bands(problem: Problem, cube: np.ndarray, client: Client, workers: int) -> BandFit:
    coarse, axes = cube, []
    for number, axis in enumerate(problem.axes):
        merged = max(len(axis) // _PILOT_NODES, 1) if len(problem.axes) > 1 else 1
        starts = np.arange(0, len(axis) - merged + 1, merged)
        whole = (slice(None),) * number + (slice(len(starts) * merged),)
        coarse = np.add.reduceat(coarse[whole], starts, axis=number, dtype=np.float32)
        axes.append(axis[: len(starts) * merged].reshape(-1, merged).mean(axis=1))
    pilot = _fit(replace(problem, axes=tuple(axes)), Counts.from_dense(coarse))
    counts, pieces = Counts.from_dense(cube), _pieces(problem.seed.count, workers, _OVERLAP)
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
    return _joined(problem, pilot, seed, pieces, [future.result() for future in futures], 0)


def _joined(
    problem: Problem,
    pilot: BandFit,
    seed: np.ndarray,
    pieces: list[tuple[slice, slice]],
    fits: list[BandFit | None],
    axis: int,
) -> BandFit:
    """The pieces side by side along ``axis``. One with too few electrons stays unsupported."""
    if not any(fits):
        raise TooFewElectrons("no piece of the work has enough electrons; use fewer workers")
    seed = np.broadcast_to(seed, (problem.seed.count, *problem.nodes)).copy()
    whole = [seed.copy(), np.full(seed.shape, np.ptp(problem.energy)), np.zeros(seed.shape, bool)]
    lead = (slice(None),) * axis
    shared = np.ones(len(seed))
    for (fitted, kept), fit in zip(pieces, fits, strict=True):
        if fit:
            for out, part in zip(whole, (fit.energy, fit.uncertainty, fit.supported), strict=True):
                out[(*lead, fitted)][(*lead, kept)] = part[(*lead, kept)]
            bands = slice(None) if axis else fitted
            shared[bands] = np.maximum(shared[bands], correlated_nodes(fit))
    tuning = pilot.tuning | {
        "correlated_nodes": shared.tolist(),
        "pieces": [fit and fit.tuning for fit in fits],
    }
    return BandFit(whole[0], whole[1], whole[2], seed, pilot.method, pilot.backend, tuning)

"""A new guide: the seed as the cold search of both methods lays it on the data."""

from dataclasses import asdict, replace

import numpy as np
from scipy import ndimage

from .. import _search as search
from .._core import Counts, Problem, Stretched, domain_of

#: The usual step of a traced band between nodes, in line widths. The largest is three times that,
#: so a band cannot hop to another ridge, which ICM would never undo.
_STEP = 1 / 3
#: The same for the last bend of a guess, which must keep its shape and not follow the noise.
_LAST_STEP = 0.1
#: A trace moves by whole bins. A Gaussian of this many nodes rounds off its stairs.
_SMOOTHING = 0.7


def lay_seed(
    problem: Problem, counts: Counts, seed: np.ndarray, width: float, shifted: bool
) -> np.ndarray:
    """``seed``, (band, *nodes), moved onto ridges of the FWHM ``width``. Both are in eV.

    A seed that the user has ``shifted`` only bends.
    """
    if len(problem.axes) > 2 and not problem.options.coupled:
        plane = replace(problem, axes=problem.axes[:2])
        nodes = np.arange(len(counts.start) - 1).reshape(counts.nodes)
        slices = (Counts.from_dense(counts.spectra(n)) for n in np.moveaxis(nodes, 2, 0))
        laid = [lay_seed(plane, one, seed[..., i], width, shifted) for i, one in enumerate(slices)]
        return np.stack(laid, axis=-1)
    if not counts.total > 0:
        return seed
    # This method takes the symmetry as given, and one marked as fitted is not fitted again.
    problem = replace(problem, symmetry=Stretched(**asdict(problem.symmetry)))
    problem, counts = search.ascending(problem, counts)
    data, domain = search.prepare(counts), domain_of(problem)
    counts, moves = search.pool_slices(data.counts, domain, problem.energy[1] - problem.energy[0])
    data = replace(data, counts=counts, pedestal=len(moves) * data.pedestal)
    ridges = search.RidgeMap(problem, data, seed, width)
    maps = seed.reshape(len(seed), *domain.shape, -1)
    move = _best_move(ridges, ridges.shrink(maps.mean(axis=-1)), shifted)
    if moves.any():
        # A seed with a fourth axis already holds its part of each slice's shift.
        moves = moves - maps.reshape(-1, len(moves)).mean(axis=0) + maps.mean()
    return (maps + ridges.enlarge(move, domain.shape)[..., None] + moves).reshape(seed.shape)


def _best_move(ridges: search.RidgeMap, seed: np.ndarray, shifted: bool) -> np.ndarray:
    """With no likelihood to judge the guesses by, the height of their ridges ranks them."""
    shifts = np.zeros(len(seed)) if shifted else None
    guesses = search.guess_from(seed, ridges, shifts, _STEP * ridges.unit)
    # The seed competes too: where it fits, it means those bands, though brighter ones lie beyond.
    rivals = [seed, *(guess.bands for guess in guesses if not guess.broad)]
    # Ranked before they bend, since a wrong guess can bend onto ridges too.
    rivals.sort(key=lambda bands: -ridges.height(bands).mean())
    eta = _LAST_STEP * ridges.unit
    fits = [search.trace_together(ridges, bands, ridges.width, eta) for bands in rivals]
    best = fits[search.choose(ridges, seed, fits)]
    if (order := search.seed_order(seed, ridges.unit)) is not None:
        best = np.take_along_axis(best, search.in_order(best, order), axis=0)
    nodes = range(1, seed.ndim)
    return ndimage.gaussian_filter(best - seed, _SMOOTHING, mode="nearest", axes=nodes)

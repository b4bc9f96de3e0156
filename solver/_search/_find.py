"""Finding bands without a theory."""

import numpy as np

from .._core import Counts, Problem, TooFewElectrons
from ._prepare import ascending, prepare
from ._ridge_map import RidgeMap
from ._trace import trace_strongest


def find_bands(problem: Problem, counts: Counts) -> np.ndarray:
    """The ``problem.seed.count`` strongest separate bands as (band, *nodes), highest first."""
    if not counts.total > 0:
        raise TooFewElectrons("there are no electrons yet")
    problem, counts = ascending(problem, counts)
    ridges = RidgeMap(problem, prepare(counts), None, None)
    found = trace_strongest(ridges, problem.seed.count)
    found = ridges.enlarge(found, problem.nodes[:2]).clip(*ridges.energy[[0, -1]])
    found = found.reshape(found.shape + (1,) * len(problem.nodes[2:]))
    return np.broadcast_to(found, (len(found), *problem.nodes)).copy()

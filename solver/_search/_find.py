"""Finding bands without a theory."""

import numpy as np

from .._core import Counts, Problem, TooFewElectrons
from ._sketch import Sketch
from ._trace import trace_strongest


def find_bands(problem: Problem, counts: Counts) -> np.ndarray:
    """The ``problem.seed.count`` strongest separate bands as (band, *nodes), highest first."""
    if not counts.total > 0:
        raise TooFewElectrons("there are no electrons yet")
    span = float(np.min(problem.energy)), float(np.max(problem.energy))
    sketch = Sketch(problem, counts, span, None)
    found = trace_strongest(sketch, problem.seed.count, 0.0, sketch.width)
    found = sketch.enlarge(found, problem.nodes[:2])
    found = found.reshape(found.shape + (1,) * len(problem.nodes[2:]))
    return np.broadcast_to(found, (len(found), *problem.nodes)).copy()

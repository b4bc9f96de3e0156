"""The one way in to both reconstruction methods."""

from typing import Protocol

from ._counts import Counts
from ._fit import BandFit
from ._problem import Problem


class Tracker(Protocol):
    """Reconstructs one problem again and again, each time starting from its last result."""

    def fit(self, counts: Counts) -> BandFit:
        """Raises `TooFewElectrons`, and keeps its state, where the counts support no bands."""
        ...


def make_tracker(problem: Problem, start: BandFit | None = None) -> Tracker:
    """A tracker for the problem's method. ``start`` is an earlier result to carry on from."""
    if problem.options.method == "mrf":
        from ._mrf._tracker import MrfTracker

        return MrfTracker(problem, start)
    from ._refine._tracker import RefinedTracker

    return RefinedTracker(problem, start)

"""The one way in to both reconstruction methods."""

from .._core import BandFit, Problem, Tracker


def make_tracker(problem: Problem, start: BandFit | None = None) -> Tracker:
    """A tracker for the problem's method. ``start`` is an earlier result to carry on from."""
    if problem.options.method == "mrf":
        from .._mrf import MrfTracker

        return MrfTracker(problem, start)
    from .._refine import RefinedTracker

    return RefinedTracker(problem, start)

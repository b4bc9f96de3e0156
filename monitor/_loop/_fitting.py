"""Running a tracker: within a time limit, and with the search for a lost band off to the side."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from ...solver._core import BandFit, Counts, Problem, Tracker

MakeTracker = Callable[[Problem, BandFit | None], Tracker]

# A hung thread cannot be killed, only left behind, and it keeps its memory.
_MOST_HUNG = 3


class _Attempt(threading.Thread):
    def __init__(self, tracker: Tracker, counts: Counts) -> None:
        super().__init__(name="bandwatch-fit", daemon=True)
        self.tracker, self._counts = tracker, counts
        self.outcome: Future[BandFit] = Future()

    def run(self) -> None:
        try:
            self.outcome.set_result(self.tracker.fit(self._counts))
        except Exception as error:
            self.outcome.set_exception(error)


class Fitting:
    """The `Onlooker` of its trackers. ``show`` is given the coarse bands of each cold start.

    Only a live run, whose fits have a timeout, searches to the side. In a replay that would make
    the results depend on the speed.
    """

    _problem: Problem

    def __init__(
        self,
        make_tracker: MakeTracker,
        show: Callable[[np.ndarray], None],
        clock: Callable[[], float],
    ) -> None:
        self._make_tracker, self._show, self._clock = make_tracker, show, clock
        self._tracker: Tracker | None = None
        self._hung: list[_Attempt] = []
        #: The thread of the fit that is being waited for.
        self._front: threading.Thread | None = None
        self._search: _Attempt | None = None
        self._deadline = 0.0
        #: Whether the search would still be news, one may be begun, and one has been asked for.
        self._awaited = self._aside = self._asked = False

    def begin(self, problem: Problem, start: BandFit | None) -> None:
        problem = replace(problem, onlooker=self)
        self._tracker = self._make_tracker(problem, start)
        self._problem, self._awaited = problem, False

    def discard(self) -> None:
        """The next fit gets a new tracker."""
        self._tracker, self._awaited = None, False

    def fit(self, counts: Counts, start: BandFit | None, timeout: float | None) -> BandFit:
        self._aside, self._asked = self._collect() and timeout is not None, False
        tracker = self._tracker = self._tracker or self._make_tracker(self._problem, start)
        if not timeout:
            self._front = threading.current_thread()
            return tracker.fit(counts)
        fit = self._within(timeout, _Attempt(tracker, counts))
        if self._asked and self._search is None:
            self._search = _Attempt(self._make_tracker(self._problem, fit), counts)
            self._deadline, self._awaited = self._clock() + timeout, True
            self._search.start()
        return fit

    def wait_for_search(self) -> None:
        if search := self._search:
            search.join(max(self._deadline - self._clock(), 0))

    def sketch(self, bands: np.ndarray) -> None:
        if threading.current_thread() is self._front:
            # This cold start has newer electrons than any search to the side.
            self._awaited = self._asked = False
            self._show(bands)

    def takes_search(self) -> bool:
        self._asked = self._aside
        return self._aside

    def _collect(self) -> bool:
        """Go on with the tracker of a finished search. False if the search failed or hangs.

        The next one then runs within a refresh, where its failure is reported.
        """
        if (search := self._search) is None:
            return True
        if search.is_alive():
            return self._clock() < self._deadline
        self._search, sound = None, search.outcome.exception() is None
        if sound and self._awaited:
            self._tracker = search.tracker
        return sound

    def _within(self, seconds: float, attempt: _Attempt) -> BandFit:
        self._hung = [thread for thread in self._hung if thread.is_alive()]
        if len(self._hung) >= _MOST_HUNG:
            raise TimeoutError(f"{_MOST_HUNG} attempts still hang; restart with --resume")
        self._front = attempt
        attempt.start()
        attempt.join(seconds)
        self._front = None
        if attempt.is_alive():
            self._hung.append(attempt)
            raise TimeoutError(f"no answer in {seconds:g} s")
        return attempt.outcome.result()

"""Playing recorded time against the wall clock."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import median_filter

from .._contracts import EventBatch
from .._ingest import JUMP_SECONDS, PAUSE_SECONDS


class Pace:
    """Says how long to wait for an event time, at ``speed`` times the recorded speed."""

    def __init__(self, speed: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.speed, self._clock = speed, clock
        self._anchor: tuple[float, float] | None = None
        self._last = math.nan

    def restart(self, event_time: float) -> None:
        """Let ``event_time`` be now."""
        self._anchor, self._last = (event_time, self._clock()), event_time

    def position(self) -> float:
        """The event time that is now."""
        if self._anchor is None or math.isinf(self.speed):
            return math.inf
        return self._anchor[0] + (self._clock() - self._anchor[1]) * self.speed

    def wait_for(self, event_time: float) -> float:
        """Seconds until ``event_time``. The first time is now, as is that of a changed clock."""
        if not -JUMP_SECONDS <= event_time - self._last < PAUSE_SECONDS:
            self.restart(event_time)
        self._last = event_time
        return 0.0 if math.isinf(self.speed) else max(0, event_time - self.position()) / self.speed


def slices(batch: EventBatch, seconds: float, rows: int) -> Iterator[tuple[float, EventBatch]]:
    """Cut a batch into pieces of at most ``seconds`` and ``rows``, each with its last time."""
    times = batch.times()
    if math.isfinite(seconds):
        # The median keeps a stray timestamp from stalling play.
        times = np.maximum.accumulate(median_filter(np.nan_to_num(times), 5, mode="mirror"))
    start = 0
    while start < len(times):
        stop = min(start + rows, len(times))
        if math.isfinite(seconds):
            stop = min(stop, int(np.searchsorted(times, times[start] + seconds, "right")))
        yield float(times[stop - 1]), batch.rows(start, stop)
        start = stop

"""Reading a folder again without counting its events twice."""

from collections.abc import Collection

import numpy as np

from ...monitor._contracts import EventBatch, Item, Source
from ._reader import fingerprints

#: 16 kB for each file that is followed.
MOST_MARKS = 4096


class After:
    """A `Source` that passes over everything up to the Unix ``time``."""

    def __init__(self, source: Source, time: float) -> None:
        self._source, self._time = source, time
        self._reached = False

    def receive(self, timeout: float) -> Item | None:
        item = self._source.receive(timeout)
        if self._reached:
            return item
        if not isinstance(item, EventBatch):
            return None
        counted = np.flatnonzero(item.times() <= self._time)
        first = int(counted[-1]) + 1 if len(counted) else 0
        self._reached = first < len(item.times())
        return item.rows(first, len(item)) if self._reached else None


class Ledger:
    """What one file has delivered, so that it can be read again from its start.

    It keeps the fingerprints of evenly spaced events: of all, until there are `MOST_MARKS`.
    """

    def __init__(self, ordinal: int, slow: Collection[str]) -> None:
        """The ``slow`` columns may change when later readings arrive."""
        self.ordinal, self._slow = ordinal, slow
        self.events = self.left_out = 0
        self._marks, self._step = np.empty(0, np.uint32), 1

    def begins_with(self, batch: EventBatch) -> bool:
        return np.array_equal(self._prints(batch, slice(1)), self._marks[:1])

    def enter(self, batch: EventBatch) -> tuple[EventBatch, bool]:
        """The part of a batch that is new, and whether it takes the place of other events."""
        start, stop = batch.first_event, batch.first_event + len(batch)
        while stop > MOST_MARKS * self._step:
            self._marks, self._step = self._marks[::2], 2 * self._step
        first = -(-start // self._step)
        prints = self._prints(batch, slice(first * self._step - start, None, self._step))
        known = self._marks[first : first + len(prints)]
        if (unlike := np.flatnonzero(known != prints[: len(known)])).size:
            self.events = max(start, (first + int(unlike[0]) - 1) * self._step + 1)
        fresh = batch.rows(min(self.events, stop) - start, len(batch))
        if len(fresh):
            self._marks, self.events = np.concatenate([self._marks[:first], prints]), stop
        return fresh, bool(unlike.size)

    def _prints(self, batch: EventBatch, rows: slice) -> np.ndarray:
        columns = batch.columns.items()
        return fingerprints({name: c[rows] for name, c in columns if name not in self._slow})

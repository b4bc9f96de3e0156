"""Reading a folder again without counting its events twice."""

import numpy as np

from ...monitor._contracts import EventBatch, Item, Source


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

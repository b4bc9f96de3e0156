"""Whether what the source delivers can become results, and if not, why."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .._contracts import State

#: Seconds without a batch before a source counts as silent. Files come far apart.
SOCKET_PATIENCE = 3.0
FOLDER_PATIENCE = 300.0
# An event clock slower than this share of ours counts as standing.
_SLOWEST_CLOCK = 0.01
# Of a longer wait between two batches only this much counts, since the delay may have been ours.
_LONGEST_STEP = 1.0


class Health(NamedTuple):
    state: State
    message: str
    #: Whether usable electrons are becoming fresh results.
    healthy: bool = False


class _Spoilt(NamedTuple):
    first: float
    last: float
    cause: Health


class Supply:
    """The thread that feeds the monitor reports to this. Any may ask it what is wrong."""

    def __init__(self, interval: float, clock: Callable[[], float]) -> None:
        self._clock = clock
        # A refresh that is not yet due is not late.
        self._allowed = max(SOCKET_PATIENCE, interval)
        #: When ingest last finished with a batch.
        self.heard: float | None = None
        #: When ingest began what it is doing, if it is not listening.
        self.busy_since: float | None = None
        #: The events' own time at the last electron on the grid.
        self.used_at: float | None = None
        self._spoilt: _Spoilt | None = None
        # The event time that was last seen to advance, and how long batches have come since then.
        self._mark = self._time = math.nan
        self._standing = self._standing_empty = 0.0

    def hear(self) -> None:
        self.heard = self._clock()

    @contextmanager
    def busy(self) -> Iterator[None]:
        """A time in which ingest does not listen, and which is therefore no silence."""
        self.busy_since = began = self._clock()
        yield
        if self.heard is not None and self.heard <= began:
            self.heard += self._clock() - began
        self.busy_since = None

    def silence(self) -> float:
        """For how long ingest has listened in vain to a source that was delivering."""
        busy, heard = self.busy_since, self.heard
        return 0.0 if heard is None else (self._clock() if busy is None else busy) - heard

    def batch(self, time: float | None, events: int, binned: int) -> None:
        """A batch has brought the events' own clock to ``time``."""
        step = 0.0 if self.heard is None else min(self._clock() - self.heard, _LONGEST_STEP)
        if events:
            self._standing += step
        else:
            self._standing_empty += step
        self._time = math.nan if time is None else time
        if not abs(self._time - self._mark) <= _SLOWEST_CLOCK * self._standing:
            self._mark, self._standing, self._standing_empty = self._time, 0.0, 0.0
        if binned:
            self.used_at, self._spoilt = self._time, None

    def spoil(self, cause: Health) -> None:
        """Something has come, and none of it was of use."""
        now = self._clock()
        self._spoilt = _Spoilt(self._spoilt.first if self._spoilt else now, now, cause)

    def unusable(self, patience: float) -> Health | None:
        """Why nothing of what keeps coming is of use."""
        spoilt = self._spoilt
        if spoilt is None or spoilt.last - spoilt.first < SOCKET_PATIENCE:
            return None
        if self._clock() - spoilt.last > patience:
            return None
        lasted = f"Nothing usable has come for {spoilt.last - spoilt.first:.0f} s."
        return Health(spoilt.cause.state, f"{lasted} {spoilt.cause.message}")

    def stalled(self) -> Health | None:
        """Why no refresh will show new electrons, though batches come."""
        # A sender that relays a folder stops its clock between two files.
        if self._standing > self._allowed or self._standing_empty > FOLDER_PATIENCE:
            return Health(
                "fault",
                "The sender's clock stands still, wraps or is too coarse, so no refresh falls due. "
                "Times must be Unix seconds as 64-bit floats.",
            )
        if self.used_at is not None and (dark := self._time - self.used_at) > self._allowed:
            return Health("beam lost", f"No electron has reached the grid for {dark:.0f} s.")
        return None

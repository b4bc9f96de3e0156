"""Batches of electrons, and where they come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

TIME_COLUMN = "timeStamp"

#: Voxel numbers that stand for an event beyond the grid, and for one with a NaN coordinate.
OUTSIDE = 0xFFFF_FFFE
INVALID = 0xFFFF_FFFF


@dataclass(frozen=True, eq=False)
class EventBatch:
    """Equal-length 1-D columns, raw or calibrated, with one row for each electron.

    Times are Unix seconds. The column ``timeStamp`` gives each event's; without it all events are
    at ``time``, which also lets an empty batch say that time has passed without electrons.
    ``values`` stand for columns that are constant over the batch, such as the sample bias.
    ``first_event`` numbers the first row. It seeds the jitter, so an event lands in the same voxel
    however the run is cut into batches.
    """

    columns: Mapping[str, np.ndarray]
    time: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    first_event: int = 0
    run: str = ""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def times(self) -> np.ndarray:
        """Each event's time, NaN if unknown. An empty batch has one, its own."""
        if len(self) and TIME_COLUMN in self.columns:
            return np.asarray(self.columns[TIME_COLUMN], np.float64)
        return np.full(max(len(self), 1), np.nan if self.time is None else self.time)

    def rows(self, start: int, stop: int) -> "EventBatch":
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        return replace(self, columns=columns, first_event=self.first_event + int(start))


@dataclass(frozen=True)
class RunEnd:
    """The run's last event has been delivered."""

    run: str = ""


@dataclass(frozen=True)
class Loss:
    """What a source could not deliver, so that it can be counted and shown."""

    reason: str
    lost_messages: int = 0
    rejected_messages: int = 0
    rejected_events: int = 0
    dropped_events: int = 0
    skipped_files: int = 0


@dataclass(frozen=True)
class Lull:
    """No event has come for a while, so those of an unfinished interval should be shown."""


Item = EventBatch | RunEnd | Loss | Lull


class Source(Protocol):
    def receive(self, timeout: float) -> Item | None:
        """The next item, or None if there was none within ``timeout`` seconds."""
        ...

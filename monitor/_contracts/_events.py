"""Batches of electrons, and where they come from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

TIME_COLUMN = "timeStamp"

#: Voxel numbers that stand for an event beyond the grid, and for one with a NaN coordinate.
OUTSIDE = 0xFFFF_FFFE
INVALID = 0xFFFF_FFFF
# Far beyond any real frame, and small enough for the counters to add many up.
_MOST_COUNTS = 1e12


@dataclass(frozen=True, eq=False)
class EventBatch:
    """Equal-length 1-D columns, raw or calibrated, with one row for each electron.

    Times are Unix seconds. The column ``timeStamp`` gives each event's; without it all events are
    at ``time``, which also lets an empty batch say that time has passed without electrons.
    ``values`` stand for columns that are constant over the batch, such as the sample bias.
    ``first_event`` numbers the first row. It seeds the jitter, so an event lands in the same voxel
    however the run is cut into batches.

    An analyser's ``frame``, which ended at ``time``, takes the place of the columns. The batch's
    length is then the sum of its counts.
    """

    columns: Mapping[str, np.ndarray]
    time: float | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    first_event: int = 0
    run: str = ""
    frame: "xr.DataArray | None" = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ())) if self.frame is None else self._counts

    @cached_property
    def _counts(self) -> int:
        assert self.frame is not None
        values = np.nan_to_num(self.frame.data.astype(float), posinf=0)
        return math.ceil(min(values.clip(0, _MOST_COUNTS).sum(), _MOST_COUNTS))

    @property
    def nbytes(self) -> int:
        arrays = self.columns.values() if self.frame is None else [self.frame.data]
        return sum(array.nbytes for array in arrays)

    def times(self) -> np.ndarray:
        """Each event's time, NaN if unknown. An empty batch or a frame has one, its own."""
        if len(self) and TIME_COLUMN in self.columns:
            return np.asarray(self.columns[TIME_COLUMN], np.float64)
        return np.full(
            len(self) if self.columns and len(self) else 1,
            np.nan if self.time is None else self.time,
        )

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

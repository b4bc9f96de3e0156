"""What carries over from one batch and file of a run to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...monitor._contracts import TIME_COLUMN, EventBatch
from ...monitor._ingest import PLAUSIBLE_SECONDS, Turns
from ...solver._core import InputError
from .._config import SedConfig
from ._reader import warn_once

#: Events a second, for tables that record no time.
NOMINAL_RATE = 100_000
#: Each file numbers its events from its place in the run shifted by this many bits.
FILE_BITS = 40


def slow_columns(config: SedConfig) -> list[str]:
    """The channels of which an event without a reading keeps the preceding event's value."""
    return [name for name, c in config.channels.items() if c.format in ("per_train", "per_pulse")]


@dataclass
class Joiner:
    """Numbers events, fills gaps in slow channels, and gives a time to events without one."""

    config: SedConfig
    #: The slow channels' values at the latest event.
    latest: dict[str, float] = field(default_factory=dict)
    values: Mapping[str, float] = field(default_factory=dict)
    needs_time: bool = True
    _origin: float | None = None
    _untimed: int = 0
    _file: int | None = None
    _offset: float = 0.0
    _turns: Turns = field(default_factory=Turns)

    def join(self, batch: EventBatch, path: Path, ordinal: int) -> EventBatch:
        columns = dict(batch.columns)
        for name in slow_columns(self.config):
            if name in columns and "trainId" in columns:
                columns[name] = self._filled(name, columns[name])
        if len(columns) > 1 and np.isnan(columns.get(TIME_COLUMN, 0.0)).all():
            del columns[TIME_COLUMN]
        if TIME_COLUMN in columns:
            if self.needs_time:
                columns[TIME_COLUMN] = self._continued(columns[TIME_COLUMN], path, ordinal)
            if np.isfinite(last := float(columns[TIME_COLUMN][-1])):
                self._origin, self._untimed = last + 1 / NOMINAL_RATE, 0
        elif self.needs_time:
            columns[TIME_COLUMN] = self._nominal_times(len(batch), path)
        return replace(
            batch,
            columns=columns,
            values={**batch.values, **self.values},
            first_event=(ordinal << FILE_BITS) + batch.first_event,
        )

    def _continued(self, times: np.ndarray, path: Path, ordinal: int) -> np.ndarray:
        """A file whose own clock starts again, as at 0, is put right after the one before it."""
        self._turns = self._turns if ordinal == self._file else Turns()
        times = self._turns.unwrap(times)
        if self._turns.finding:
            warn_once(f"{path}: {self._turns.finding}")
        sample = times[:: max(1, len(times) // 1000)].astype(np.float64)
        if ordinal != self._file:
            self._file, self._offset = ordinal, 0.0
            relative = sample[-1] < PLAUSIBLE_SECONDS[0]
            if relative and self._origin is not None and sample[0] < self._origin:
                self._offset = self._origin - float(np.fmin.reduce(times))
        elif len(sample) >= 1000 and np.mean(sample[1:] < sample[:-1] - 1.0) > 0.1:
            # One batch is sorted when it is binned, but several cannot be.
            raise InputError(f"its rows are not in order of time; sort them by {TIME_COLUMN}")
        return times + np.float64(self._offset) if self._offset else times

    def _filled(self, name: str, column: np.ndarray) -> np.ndarray:
        known = ~np.isnan(column)
        before = self.latest.get(name, np.nan)
        if name == TIME_COLUMN and np.isnan(before):
            # An event needs a time, and the first reading is at most a few trains later.
            before = column[known.argmax()]
        if not known.all():
            column = np.concatenate([[before], column[known]])[np.cumsum(known)]
        self.latest[name] = float(column[-1])
        return column

    def _nominal_times(self, events: int, path: Path) -> np.ndarray:
        if self._origin is None:
            warn_once(f"{path} has no {TIME_COLUMN}; taking {NOMINAL_RATE:,} events a second")
            self._origin = float(int(path.stat().st_mtime))
        self._untimed += events
        return self._origin + np.arange(self._untimed - events, self._untimed) / NOMINAL_RATE

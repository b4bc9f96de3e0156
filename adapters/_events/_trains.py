"""Raw files of free-electron lasers: HEXTOF at FLASH, and SXP at the European XFEL.

Both store a row of hits for each train of pulses, and slower channels that are joined by train id.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import astuple, dataclass
from functools import cache

import h5py
import numpy as np

from ...monitor._contracts import TIME_COLUMN, EventBatch, Loss
from ...solver._core import InputError
from .._config import Channel
from ._reader import BATCH_EVENTS, Reader, Unreadable, is_numeric, open_hdf5, warn_once

PULSE, TRAIN = "pulseId", "trainId"
#: train * PULSES + pulse orders events and readings alike.
PULSES = 1 << 24


@dataclass(frozen=True)
class _Hits:
    """The slots of a block of rows that are events, and how many hits are not."""

    row: np.ndarray
    slot: np.ndarray
    train: np.ndarray
    pulse: np.ndarray
    left_out: int


class _Stored:
    """One channel of an open file."""

    def __init__(self, file: h5py.File, channel: Channel) -> None:
        index, self._data = file.get(channel.index), file.get(channel.dataset)
        if not (is_numeric(index, 1) and is_numeric(self._data) and self._data.ndim):
            raise Unreadable(f"it has no channel {channel.dataset} with train ids {channel.index}")
        self.channel = channel
        self.trains = index[: len(self._data)].astype(np.int64)
        self.row_size = max(1, self._data.size // max(1, len(self._data)))
        self._part = tuple(i for i in (channel.slice, channel.slot) if i is not None)
        wanted = 1 if channel.format == "per_train" else 2
        if self._data.ndim - len(self._part) != wanted or any(
            i >= size for i, size in zip(self._part, self._data.shape[1:], strict=False)
        ):
            raise InputError(
                f"{channel.dataset} has the shape {self._data.shape}, which does not fit "
                f"its format ({channel.format}) and slice in the sed config"
            )

    def rows(self, start: int, stop: int) -> np.ndarray:
        values = self._data[(slice(start, stop), *self._part)]
        return values if self.channel.scale == 1 else values / self.channel.scale

    def hits(self, trains: np.ndarray, start: int) -> np.ndarray:
        """The rows for these trains, which usually begin at ``start``; NaN where there is none."""
        if np.array_equal(self.trains[start : start + len(trains)], trains):
            return self.rows(start, start + len(trains))
        row_of = {train: row for row, train in enumerate(self.trains.tolist())}
        hits = np.full((len(trains), self._data.shape[-1]), np.nan)
        for i, train in enumerate(trains.tolist()):
            if train in row_of:
                hits[i] = self.rows(row_of[train], row_of[train] + 1)[0]
        return hits

    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """When each valid reading was taken, ascending, and its value."""
        values = self.rows(0, len(self.trains))
        valid = ~np.isnan(values)
        if values.ndim == 1:
            when = self.trains[valid] * PULSES
        else:
            valid &= values != 0
            row, pulse = np.nonzero(valid)
            when = self.trains[row] * PULSES + pulse
        order = np.argsort(when, kind="stable")
        return when[order], values[valid][order]


class _TrainReader(Reader):
    #: Whether a per-train reading counts only for events of its own train.
    _same_train_only = False
    _left_out_because = ""

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        if PULSE not in self.config.channels:
            raise InputError(f"the sed config's dataframe.channels has no {PULSE}")
        with ExitStack() as stack:
            fast, slow = self._open(stack)
            trains = fast[PULSE].trains
            block = max(1, BATCH_EVENTS // fast[PULSE].row_size)
            for start in range(0, len(trains), block):
                ids = trains[start : start + block]
                arrays = {name: stored.hits(ids, start) for name, stored in fast.items()}
                slots = min(array.shape[1] for array in arrays.values())
                hits = self._find({name: a[:, :slots] for name, a in arrays.items()}, ids)
                columns = self._columns(hits, arrays, slow)
                yield self.batch(columns, {})
                if left_out := hits.left_out + int(np.count_nonzero(hits.pulse < 0)):
                    reason = f"{self.path.name}: hits {self._left_out_because} are left out"
                    yield Loss(reason, rejected_events=left_out)

    def _open(
        self, stack: ExitStack
    ) -> tuple[dict[str, _Stored], dict[str, tuple[np.ndarray, np.ndarray]]]:
        @cache
        def file_of(daq: str | None) -> h5py.File:
            own = self.config.trains.daq
            path = self.path.with_name(self.path.name.replace(own, daq or own))
            if not path.exists():
                raise Unreadable(f"its companion {path.name} is missing")
            return stack.enter_context(open_hdf5(path))

        fast, slow = {}, {}
        steps = self.config.calibration
        terms = steps.energy_offsets.terms + steps.delay_offsets.terms
        needed = {PULSE, TIME_COLUMN, *astuple(steps.roles), *(term.column for term in terms)}
        for name, channel in self.config.channels.items():
            try:
                if channel.format == "per_electron":
                    if name != TRAIN:
                        fast[name] = _Stored(file_of(channel.daq), channel)
                elif self.wants(name):
                    slow[name] = self._readings(file_of(channel.daq), name, channel)
            except InputError as error:
                if name in needed:
                    raise
                warn_once(f"{self.path}: going on without {name}: {error}")
        if PULSE not in fast:
            raise InputError(f"the sed config's channel {PULSE} must be per_electron")
        return fast, slow

    def _readings(
        self, file: h5py.File, name: str, channel: Channel
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            return _Stored(file, channel).readings()
        except Unreadable:
            warn_once(f"{self.path} has no readings of {name} ({channel.dataset})")
            return np.empty(0, np.int64), np.empty(0)

    def _columns(
        self,
        hits: _Hits,
        arrays: dict[str, np.ndarray],
        slow: dict[str, tuple[np.ndarray, np.ndarray]],
    ) -> dict[str, np.ndarray]:
        when = hits.train * PULSES + np.minimum(hits.pulse, PULSES - 1)
        kept = np.flatnonzero(hits.pulse >= 0)
        order = kept[np.argsort(when[kept], kind="stable")]
        columns = {name: array[hits.row[order], hits.slot[order]] for name, array in arrays.items()}
        columns |= {TRAIN: hits.train[order], PULSE: hits.pulse[order]}
        roles, bits = self.config.calibration.roles, self.config.trains.sector_bits
        if bits and roles.tof in columns:
            columns[roles.tof], columns[roles.sector_id] = np.divmod(columns[roles.tof], 1 << bits)
        for name, (taken, values) in slow.items():
            latest = np.searchsorted(taken, when[order], "right")
            columns[name] = np.concatenate([[np.nan], values])[latest]
            if self._same_train_only and self.config.channels[name].format == "per_train":
                columns[name][~np.isin(columns[TRAIN] * PULSES, taken)] = np.nan
        return columns

    def _find(self, arrays: dict[str, np.ndarray], trains: np.ndarray) -> _Hits:
        raise NotImplementedError

    def _positions(
        self, arrays: dict[str, np.ndarray], test: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """``test`` of the x, y and tof arrays, stacked."""
        roles = self.config.calibration.roles
        names = [name for name in (roles.x, roles.y, roles.tof) if name in arrays] or [PULSE]
        return np.array([test(arrays[name]) for name in names])


class FlashReader(_TrainReader):
    _left_out_because = "that are incomplete or ahead of the first pulse"

    def _find(self, arrays: dict[str, np.ndarray], trains: np.ndarray) -> _Hits:
        present = self._positions(arrays, np.isfinite)
        # A row that was never written has zeros in place of the NaN that pad a written one.
        present &= ~self._positions(arrays, lambda values: values == 0).all((0, 2), keepdims=True)
        row, slot = np.nonzero(present.all(axis=0) & (np.abs(arrays[PULSE]) < PULSES))
        pulse = arrays[PULSE][row, slot].astype(np.int64) - self.config.trains.pulse_offset
        return _Hits(row, slot, trains[row], pulse, int(present.any(axis=0).sum()) - len(row))


class SxpReader(_TrainReader):
    """Keeps the hits that sed keeps: those that the pulse counter's resets assign to a train."""

    _same_train_only = True
    _left_out_because = "that sed cannot assign to a train"

    def _find(self, arrays: dict[str, np.ndarray], trains: np.ndarray) -> _Hits:
        rules = self.config.trains
        is_hit = self._positions(arrays, lambda values: values > 0).max(axis=0)
        limit = self.config.channels[PULSE].max_hits
        counter = np.nan_to_num(arrays[PULSE][:, :limit]).astype(np.int64)
        if rules.num_trains:
            resets = np.cumsum(np.diff(counter, append=counter[:, -1:]) < 0, axis=1)
            counter[resets >= rules.num_trains] = 0
        is_break = np.diff(counter, append=counter[:, -1:]) < -1
        segment = np.cumsum(is_break, axis=1)
        row, slot = np.nonzero(is_hit[:, :limit] & ~is_break & (segment < segment[:, -1:]))
        pulse = counter[row, slot] % rules.num_pulses if rules.num_pulses else counter[row, slot]
        train = trains[row] + segment[row, slot]
        return _Hits(row, slot, train, pulse - rules.pulse_offset, int(is_hit.sum()) - len(row))

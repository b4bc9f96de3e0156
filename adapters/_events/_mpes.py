"""Raw files of the METIS momentum microscope, which sed calls "mpes"."""

from collections.abc import Iterator
from dataclasses import astuple
from datetime import datetime

import h5py
import numpy as np

from ...monitor._contracts import TIME_COLUMN, EventBatch, Loss
from ._reader import Unreadable, is_numeric, open_hdf5, warn_once
from ._rows import Column, RowReader


class MpesReader(RowReader):
    _start: float | None = None

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        with open_hdf5(self.path) as file:
            streams, values = self._columns(file), self._values(file)
            rows = min(map(len, streams.values()))
            markers = self._markers(file) if self.wants(TIME_COLUMN) else None
            if growing and markers is not None:
                # An event's time is known only once its millisecond has been closed.
                rows = min(rows, markers.max(initial=0))
            for places, columns in self.new_rows(streams, rows, growing, complete):
                if markers is not None:
                    columns[TIME_COLUMN] = _times(self._start_time(file, markers), markers, places)
                yield self.batch(columns, values)
            yield from self.unwritten(streams, growing, complete)

    def _columns(self, file: h5py.File) -> dict[str, Column]:
        roles = self.config.calibration.roles
        listed = {
            name: channel.dataset
            for name, channel in self.config.channels.items()
            if channel.format == "per_electron"
        } or {key: key for key in file if key.startswith("Stream_")}
        keys = {}
        for name, key in listed.items():
            unnamed = name.startswith("Stream_") and key in file and name not in astuple(roles)
            keys[(unnamed and _text(file[key], "Name")) or name] = key
        streams = {name: node for name, key in keys.items() if is_numeric(node := file.get(key), 1)}
        lacking = [keys[name] for name in {roles.x, roles.y, roles.tof} & keys.keys() - {*streams}]
        if lacking or not streams:
            raise Unreadable(f"it holds no event stream {', '.join(sorted(lacking))}".rstrip())
        return {name: Column(stream) for name, stream in streams.items()}

    def _values(self, file: h5py.File) -> dict[str, float]:
        keys = {
            name: channel.dataset
            for name, channel in self.config.channels.items()
            if channel.format == "per_file"
        }
        found = {
            name: value
            for name, key in {**self.config.stage_keys, **keys}.items()
            if (value := _number(file, key)) is not None
        }
        for name in keys.keys() - found.keys():
            warn_once(f"{self.path} has no attribute {keys[name]}; going on without {name}")
        return found

    def _markers(self, file: h5py.File) -> np.ndarray | None:
        node = file.get(self.config.markers_key)
        if not is_numeric(node, 1):
            return None
        # A marker that is allotted but not yet written reads as 0.
        return np.maximum.accumulate(np.trim_zeros(node[:], "b").astype(np.int64))

    def _start_time(self, file: h5py.File, markers: np.ndarray) -> float:
        if self._start is None:
            try:
                stamp = _text(file, self.config.start_time_key) or ""
                self._start = datetime.fromisoformat(stamp).timestamp()
            except ValueError:
                self._start = self.path.stat().st_mtime - len(markers) / 1000
        return self._start


def _times(start: float, markers: np.ndarray, span: np.ndarray | slice) -> np.ndarray:
    """An event's millisecond is the number of markers at or before it."""
    if not isinstance(span, slice):
        return start + np.searchsorted(markers, span, "right") / 1000
    first, last = np.searchsorted(markers, [span.start, span.stop - 1], "right")
    events = np.diff(markers[first:last], prepend=span.start, append=span.stop)
    return np.repeat(start + np.arange(first, last + 1) / 1000, events)


def _text(node: h5py.HLObject, name: str) -> str | None:
    value = node.attrs.get(name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip("\0 ") if isinstance(value, str) else None


def _number(node: h5py.HLObject, name: str) -> float | None:
    try:
        return float(np.asarray(node.attrs[name]).item())
    except (KeyError, ValueError, TypeError):
        return None

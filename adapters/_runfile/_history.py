"""The /history group of a run file: one row for each refresh."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from ...monitor._contracts import Alarm, Drift, Row

_PLAIN = {
    "number": "i8",
    "time": "f8",
    "start": "f8",
    "electrons": "i8",
    "rate": "f8",
    "full": "?",
    "precision": "f8",
    "seconds_to_target": "f8",
    "solve_seconds": "f8",
    "time_zero": "f8",
    "time_zero_error": "f8",
}
_LIFETIMES = ("lifetime", "lifetime_error")
_SENTENCES = ("alarms", "notices")
_DRIFT = {field.name: field.type for field in fields(Drift) if field.name not in _SENTENCES}
_CHUNK_BYTES = 16_384


def append_rows(group: h5py.Group, rows: Sequence[Row], bands: int, tracked: Sequence[str]) -> None:
    """Per-band values are stored under the seed's band numbers, NaN where one is not followed."""
    start = len(group["time"]) if "time" in group else 0
    columns: dict[str, np.ndarray] = {
        name: np.array([getattr(row, name) for row in rows], dtype)
        for name, dtype in _PLAIN.items()
    }
    columns["state"] = np.array([row.state for row in rows], "S16")
    columns["alarm"] = np.array([row.alarm for row in rows], bool)
    columns["compared"] = np.array([row.drift is not None for row in rows], bool)
    columns["followed"] = np.array([np.isin(range(bands), row.bands) for row in rows])
    columns["coefficients"] = _per_band(rows, [row.coefficients for row in rows], bands, 1)
    for name in _LIFETIMES:
        columns[name] = _per_band(rows, [getattr(row, name) for row in rows], bands, 0)
    for name, kind in _DRIFT.items():
        values = [getattr(row.drift, name, None) for row in rows]
        if kind is np.ndarray:
            columns[name] = _per_band(rows, values, bands, int(name.startswith("change")))
        else:
            columns[name] = np.array([math.nan if v is None else v for v in values], float)
    if tracked:
        unknown = (math.nan, math.nan)
        columns["tracked"] = np.array([[r.tracked.get(n, unknown) for n in tracked] for r in rows])
        group.attrs["tracked"] = json.dumps(list(tracked))
    for name, column in columns.items():
        append(group, name, column, start)
    for name in _SENTENCES:
        lists = [[asdict(alarm) for alarm in getattr(row.drift, name, ())] for row in rows]
        texts = [json.dumps(alarms, default=np.generic.item) if alarms else "" for alarms in lists]
        append(group, name, np.array(texts, h5py.string_dtype()), start)


def append(group: h5py.Group, name: str, column: np.ndarray, start: int) -> None:
    """Write rows from ``start`` on. The dataset grows to fit, with NaN in the gaps."""
    if name not in group:
        inner = tuple(size or 32 for size in column.shape[1:])
        length = min(max(1, _CHUNK_BYTES // (column.itemsize * math.prod(inner))), 256)
        group.create_dataset(
            name,
            (0, *column.shape[1:]),
            column.dtype,
            maxshape=(None,) * column.ndim,
            chunks=(length, *inner),
            fillvalue=np.nan if column.dtype.kind == "f" else None,
        )
    dataset = group[name]
    dataset.resize((start + len(column), *np.maximum(dataset.shape[1:], column.shape[1:])))
    # Even an empty string would cost a block of HDF5's heap at every refresh.
    if column.size and (column.dtype != object or column.any()):
        dataset[(slice(start, None), *map(slice, column.shape[1:]))] = column


def _per_band(rows: Sequence[Row], values: list[Any], bands: int, inner: int) -> np.ndarray:
    shapes = [np.shape(value)[1:] for value in values if value is not None]
    column = np.full((len(rows), bands, *max(shapes, default=(0,) * inner)), np.nan)
    for target, row, value in zip(column, rows, values, strict=True):
        if value is not None:
            target[(list(row.bands), *map(slice, np.shape(value)[1:]))] = value
    return column


def read_rows(group: h5py.Group, limit: int) -> list[Row]:
    """At most about ``limit`` rows: the newest, those where the state changed, and a spread."""
    states = group["state"][()]
    keep = np.arange(len(states))
    if len(states) > limit:
        changes = np.flatnonzero(states[1:] != states[:-1])[-limit // 4 :] + 1
        spread = np.linspace(0, len(states) - 1, limit // 2).astype(int)
        keep = np.unique(np.concatenate([changes, spread, keep[-limit // 4 :]]))
    columns = {
        name: dataset[keep] if dataset.size and len(keep) < len(states) else dataset[()]
        for name, dataset in group.items()
    }
    tracked = json.loads(group.attrs.get("tracked", "[]"))
    return [
        _row({n: column[i] for n, column in columns.items()}, tracked) for i in range(len(keep))
    ]


def _row(cells: dict[str, Any], tracked: Sequence[str]) -> Row:
    bands = np.flatnonzero(cells["followed"])
    drift = None
    if cells["compared"]:
        values: dict[str, Any] = {
            name: cells[name][bands] if kind is np.ndarray else kind(cells[name])  # type: ignore[operator]
            for name, kind in _DRIFT.items()
            # Older files lack some, and have gaps in them once they are resumed.
            if name in cells and (kind is not int or np.isfinite(cells[name]))
        }
        for name in _SENTENCES:
            values[name] = tuple(Alarm(**alarm) for alarm in json.loads(cells.get(name) or "[]"))
        drift = Drift(**values)
    coefficients = cells["coefficients"][bands]
    pairs = zip(tracked, cells.get("tracked", ()), strict=True)
    return Row(
        **{name: cells[name].item() for name in _PLAIN if name in cells},
        **{n: cells[n][bands] for n in _LIFETIMES if np.isfinite(cells.get(n, np.nan)).any()},
        state=cells["state"].decode(),
        bands=tuple(bands.tolist()),
        coefficients=coefficients if np.isfinite(coefficients).any() else None,
        drift=drift,
        tracked={name: (float(v), float(e)) for name, (v, e) in pairs if np.isfinite(v)},
    )

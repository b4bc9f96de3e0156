"""A monitor's state as plain numbers and text, for devices and the control channel."""

import math
import re
import uuid
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from ._commands import Command, MonitorView
from ._result import Result, Row
from ._settings import Settings

MOST_ROWS = 500

Reading = dict[str, Any]

#: What a reading copies from a row, as which plain type, and from the row's drift.
_OF_ROW: dict[str, type] = {
    **dict.fromkeys(("number", "ticket", "electrons"), int),
    **dict.fromkeys(("time", "start", "rate", "seconds_to_target"), float),
    **dict.fromkeys(("time_zero", "time_zero_error"), float),
    **dict.fromkeys(("full", "alarm"), bool),
    "state": str,
}
_OF_DRIFT = ("distance", "distance_error", "noise_floor", "shift", "shift_error")
#: The numbers that devices read out, with their units.
_NUMBERS = {
    "rate": "1/s",
    **dict.fromkeys((*_OF_DRIFT, "uncertainty"), "eV"),
    "seconds_to_target": "s",
    "time_zero": "ps",
    "time_zero_error": "ps",
}
_PER_BAND = dict.fromkeys(("band_distance", "band_shift", "band_shift_error", "width_change"), "eV")
_PER_BAND |= {"lifetime": "ps", "lifetime_error": "ps"}


class Link(Protocol):
    """A monitor in this process or elsewhere. Both calls raise `TimeoutError` if it is gone."""

    def read(self, after: int | None = None) -> Reading: ...

    def submit(self, command: Command) -> int: ...


class LocalLink:
    def __init__(self, view: MonitorView) -> None:
        self._view = view
        # Tickets and row numbers mean nothing once the monitor has been restarted.
        self._instance = uuid.uuid4().hex

    def submit(self, command: Command) -> int:
        return self._view.submit(command)

    def read(self, after: int | None = None) -> Reading:
        """The status and the latest refresh, and with ``after`` the rows numbered above it."""
        view = self._view
        status, latest, settings = view.status(), view.latest(), view.settings
        rows: Sequence[Row] = () if after is None else view.history(after)[:MOST_ROWS]
        return {
            "instance": self._instance,
            "state": status.state,
            "message": status.message,
            "healthy": status.healthy,
            "working": status.working,
            "run": status.run,
            "epoch": status.epoch,
            "rate": float(status.rate),
            "counters": asdict(status.counters),
            "warnings": list(status.warnings),
            "bands": status.seed_bands,
            "tracked": list(settings.track),
            "window": settings.window.model_dump(),
            "target_mev": settings.target_mev,
            "delay_axis": _delay_axis(settings),
            "latest": _latest(latest, status.seed_bands) if latest else None,
            "rows": [_plain(row, status.seed_bands) for row in rows],
        }


def _delay_axis(settings: Settings) -> dict[str, Any] | None:
    if settings.axes is None or (grid := settings.grid).delays is None:
        return None
    return grid.axes[grid.names[2]].model_dump()


def _latest(result: Result, bands: int) -> dict[str, Any]:
    """With a delay axis, also the errors and benefits of time zero, each band and the cooling."""
    if (found := result.dynamics) is None:
        return _plain(result.row, bands)
    places = [0, *(1 + band for band in result.bands), -1]
    errors, benefit = np.full(bands + 2, np.nan), np.zeros((bands + 2, len(found.exposure)))
    errors[places] = found.time_zero_error, *found.lifetime_error, found.cooling_time_error
    benefit[places] = found.benefit
    decays = {"errors": errors, "benefit": benefit, "exposure": found.exposure}
    return _plain(result.row, bands) | {"decays": {k: v.tolist() for k, v in decays.items()}}


def _plain(row: Row, bands: int) -> dict[str, Any]:
    drift = row.drift
    plain = {name: kind(getattr(row, name)) for name, kind in _OF_ROW.items()}
    plain |= {name: float(getattr(drift, name, math.nan)) for name in _OF_DRIFT}
    plain |= {
        "uncertainty": float(row.precision),
        "alarm_text": " ".join(alarm.text for alarm in drift.alarms) if drift else "",
        "tracked": {name: list(map(float, pair)) for name, pair in row.tracked.items()},
    }
    for name in _PER_BAND:
        values = np.full(bands, np.nan)
        if (given := getattr(row if hasattr(row, name) else drift, name, None)) is not None:
            values[list(row.bands)] = given
        plain[name] = values.tolist()
    return plain


def has_bands(row: dict[str, Any]) -> bool:
    return row["state"] in ("live", "alarm")


def row_values(row: dict[str, Any] | None, reading: Reading) -> dict[str, Any]:
    """What a device reads out of one refresh, or what stands for none. The keys never vary."""
    given = row or {}
    values: dict[str, Any] = {name: given.get(name, math.nan) for name in _NUMBERS}
    values |= {name: given.get(name, [math.nan] * reading["bands"]) for name in _PER_BAND}
    values |= {
        "electrons": given.get("electrons", 0),
        "time_zero_found": not math.isnan(values["time_zero"]),
        "alarm": given.get("alarm", False),
        "alarm_text": given.get("alarm_text", ""),
        "state": given.get("state", "waiting"),
    }
    for name in reading["tracked"]:
        value, error = given.get("tracked", {}).get(name, (math.nan, math.nan))
        values |= {tracked_key(name): value, f"{tracked_key(name)}_error": error}
    return values


def live_values(reading: Reading, before: dict[str, Any]) -> dict[str, Any]:
    """What a device shows at this moment, having shown ``before``."""
    row = reading["latest"]
    values = row_values(row, reading) | {key: reading[key] for key in ("state", "healthy", "rate")}
    if row and not has_bands(row):
        # A window without bands says nothing of the sample, so an alarm stands.
        values |= {name: before[name] for name in ("alarm", "alarm_text") if name in before}
    return values


def tracked_key(name: str) -> str:
    """event-model forbids dots and slashes in keys, and a user's name must not hide one of ours."""
    return "tracked_" + re.sub(r"\W", "_", name)


def value_unit(name: str) -> str:
    return (_NUMBERS | _PER_BAND).get(name, "")

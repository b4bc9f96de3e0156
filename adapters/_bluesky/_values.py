"""What the device reads out, and how it is described to bluesky."""

import math
import re
from typing import Any

from ...monitor._contracts import Reading
from ._acquisition import Row

NUMBERS = {
    "rate": "1/s",
    "distance": "eV",
    "distance_error": "eV",
    "noise_floor": "eV",
    "shift": "eV",
    "shift_error": "eV",
    "uncertainty": "eV",
    "seconds_to_target": "s",
}
PER_BAND = ("band_distance", "band_shift", "band_shift_error", "width_change")


def row_values(row: Row | None, reading: Reading) -> dict[str, Any]:
    """The values of one refresh, or those that stand for none. The keys never vary."""
    given = row or {}
    values: dict[str, Any] = {name: given.get(name, math.nan) for name in NUMBERS}
    values |= {name: given.get(name, [math.nan] * reading["bands"]) for name in PER_BAND}
    values |= {
        "electrons": given.get("electrons", 0),
        "alarm": given.get("alarm", False),
        "alarm_text": given.get("alarm_text", ""),
        "state": given.get("state", "waiting"),
    }
    for name in reading["tracked"]:
        value, error = given.get("tracked", {}).get(name, (math.nan, math.nan))
        values |= {tracked_key(name): value, f"{tracked_key(name)}_error": error}
    return values


def tracked_key(name: str) -> str:
    """event-model forbids dots and slashes in keys, and a user's name must not hide one of ours."""
    return "tracked_" + re.sub(r"\W", "_", name)


def data_key(name: str, value: Any, source: str) -> dict[str, Any]:
    kinds = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array"}
    key = {"source": f"{source}:{name}", "dtype": kinds[type(value)], "shape": []}
    if isinstance(value, list):
        return key | {"shape": [len(value)], "units": "eV", "dtype_numpy": "<f8"}
    return key | ({"units": NUMBERS[name], "precision": 4} if name in NUMBERS else {})

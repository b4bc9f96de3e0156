"""What a table says about its columns: their names, units and signs."""

import json
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ....monitor._contracts import (
    STANDARD_UNITS,
    TIME_COLUMN,
    Conversion,
    Quantity,
    binding_sign,
    conversion,
    energy_scale,
    quantity_of,
    split_unit,
)
from ....monitor._ingest import DriftTube, converted_value
from ....solver._core import InputError
from ..._config import SedConfig
from ..._io import parse_number, quoted, text
from .._reader import warn_once

#: One column's attributes, under names in lower case.
Notes = dict[str, str]

_QUANTITIES: dict[str, Quantity] = {
    "kx": "momentum",
    "ky": "momentum",
    "energy": "energy",
    "delay": "delay",
    TIME_COLUMN: "time",
}
_SIGN_NOTES = ("type", "scale", "energy_scale", "long_name", "label")
#: Which way binding energies run is judged from a file's first so many.
_SIGN_EVENTS = 1000

logger = logging.getLogger(__name__)


def standard_names(names: Sequence[str], config: SedConfig) -> list[str]:
    """Respell columns such as "KX", "Energy (meV)" and "E_B" as they are known here."""
    exact = {name: name for name in (*_raw_names(config), *_QUANTITIES)} | dict(config.renames)
    folded = {_folded(name): to for name, to in exact.items() if to in _QUANTITIES}
    folded["timestamps"] = TIME_COLUMN

    def standard(name: str) -> str:
        bare = name if name in exact else split_unit(name)[0]
        known = exact.get(bare) or folded.get(_folded(bare))
        return known if known and (known == name or known not in names) else name

    names = [" ".join(name[:200].replace("\ufeff", "").split()) for name in names]
    standard_ = [standard(name) for name in names]
    for i, name in enumerate(names):
        # Of "delay (ps)" and "delay (mm)", the first is the delay.
        unit = split_unit(name)[1]
        if unit and not quantity_of(unit) and standard_.count(standard_[i]) > 1:
            standard_[i] = name
    if "energy" not in standard_ and not config.calibration.energy:
        scales = [energy_scale(name) for name in names]
        if scale := next((s for s in ("fermi", "binding", "kinetic") if s in scales), None):
            standard_[scales.index(scale)] = "energy"
    if twice := [name for name, times in Counter(standard_).items() if name and times > 1]:
        raise InputError(f"two columns are named {quoted(twice[0])}")
    return standard_


def _folded(name: str) -> str:
    return re.sub(r"[ _{}$-]", "", name.casefold())


def _raw_names(config: SedConfig) -> tuple[str, ...]:
    return astuple(config.calibration.roles) if config.document else ()


def essential_names(config: SedConfig) -> set[str]:
    """The columns, case-folded, in which a cell that is no number is an error."""
    return {name.casefold() for name in (*_QUANTITIES, *_raw_names(config))}


def texts(value: Any) -> list[str]:
    """The items of a list, or of a text that lists them."""
    items = [] if value is None else [text(item) for item in np.ravel(np.array(value, object))]
    items = re.split("[,;\t]", items[0]) if len(items) == 1 else items
    return [item.strip(" \"'[]\0") for item in items]


def notes_of(names: Sequence[str], own: Sequence[Any], shared: Mapping[Any, Any]) -> list[Notes]:
    """Each column's attributes, with what the table's say of it: ``kx_unit``, or ``units``."""
    table = {text(key).casefold(): value for key, value in shared.items()}
    with suppress(ValueError, AttributeError, RecursionError):
        table |= {k.casefold(): v for k, v in json.loads(table.get("pandas_attrs", "{}")).items()}
    units = table.get("units", table.get("unit"))
    with suppress(ValueError, RecursionError):
        units = json.loads(text(units))
    if not isinstance(units, dict):
        listed = texts(units)
        units = dict(zip(names, listed, strict=True)) if len(listed) == len(names) else {}
    notes = []
    for name, attributes in zip(names, own, strict=True):
        start = f"{name.casefold()}_"
        found = {key.removeprefix(start): v for key, v in table.items() if key.startswith(start)}
        found |= {"listed unit": units[name]} if name in units else {}
        notes.append({text(k).casefold(): text(v) for k, v in {**found, **attributes}.items()})
    return notes


class ColumnUnits:
    """Takes one file's columns from their stated units to the standard ones."""

    def __init__(self, path: Path, config: SedConfig) -> None:
        self._path, self._config = path, config
        self._stated: dict[str, tuple[str, Notes]] = {}
        self._energies = np.empty(0)
        #: Batch values that name the further columns that were converted.
        self.values: dict[str, float] = {}

    def describe(self, labels: Sequence[str], notes: Sequence[Notes] = ()) -> list[str]:
        """Take note of a table's columns, and return their standard names."""
        names, steps = standard_names(labels, self._config), self._config.calibration
        terms = {term.column for term in steps.energy_offsets.terms + steps.delay_offsets.terms}
        for i, (name, label) in enumerate(zip(names, labels, strict=True)):
            # The weight of an offset is for its column as it stands.
            if name in _QUANTITIES or name not in terms:
                self._stated[name] = label, notes[i] if notes else {}
        return names

    def convert(self, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """The column under its name, which keeps a unit that is of no use."""
        label, notes = self._stated.get(name, ("", {}))
        if "scale_factor" in notes or "add_offset" in notes:
            factor = parse_number(notes.get("scale_factor", "1"))
            offset = parse_number(notes.get("add_offset", "0"))
            if factor is None or offset is None:
                raise InputError(f"the scale_factor or add_offset of {quoted(name)} is no number")
            values = Conversion(factor, offset)(values)
        stated = split_unit(label)[1], *map(notes.get, ("unit", "units", "listed unit"))
        units = [unit for unit in stated if unit and unit.strip(" -") and not energy_scale(unit)]
        if name == "energy" and energy_scale(label, *map(notes.get, _SIGN_NOTES)) == "binding":
            self._energies = np.append(self._energies, values[: _SIGN_EVENTS - len(self._energies)])
            values = values * float(binding_sign(self._energies))
        if not units:
            return {name: values}
        try:
            found = {self._conversion(name, unit) for unit in units}
            if len(found) > 1:
                raise InputError(
                    f"the column {quoted(name)} is said to be in {' and '.join(units)}"
                )
        except InputError as error:
            if name not in ("delay", self._config.calibration.roles.delay):
                raise
            warn_once(f"{self._path}: going on without a delay: {error}")
            return {f"{name} ({units[0]})": values}
        bare, converted = split_unit(name)[0], found.pop()(values)
        if name.casefold() in essential_names(self._config) or not (kind := _kind(units[0])):
            return {name: converted}
        if bare != name and bare in self._stated:
            return {name: values}
        if converted is not values and converted_value(bare, kind) not in self.values:
            logger.info(
                "%s: %s goes from %s to %s", self._path, bare, units[0], STANDARD_UNITS[kind]
            )
        self.values[converted_value(bare, kind)] = 1.0
        return {name: values, bare: converted}

    def _conversion(self, name: str, unit: str) -> Conversion:
        what, steps = f"the column {quoted(name)}", self._config.calibration
        if name == TIME_COLUMN:
            unit, *since = re.sub(r"(?i)\b(unix|posix|epoch|utc|time)\b", "", unit).split(" since")
            origin = 0.0
            with suppress(IndexError, pa.ArrowInvalid):
                date = pa.scalar(since[0].strip(" Z")).cast(pa.timestamp("ms"))
                origin = date.value / 1e3
            return Conversion(conversion(what, unit, "time").factor, origin)
        if name in _QUANTITIES or name == steps.roles.delay:
            return conversion(what, unit, _QUANTITIES.get(name, "delay"))
        if name == steps.roles.bias:
            return conversion(what, re.sub("(?i)(?<!e)v(olts?)?$", "eV", unit), "energy")
        tube = steps.energy and steps.energy.flight
        if name == steps.roles.tof and isinstance(tube, DriftTube) and quantity_of(unit) == "delay":
            step = tube.seconds_per_step
            if not np.isclose(conversion(what, unit, "time").factor / step, 1):
                raise InputError(f"{what} is in {unit}, but the sed config has steps of {step:g} s")
        kind = None if name in astuple(steps.roles) else _kind(unit)
        return conversion(what, unit, kind) if kind else Conversion()


def _kind(unit: str) -> Quantity | None:
    """What a further column measures. A duration in ns or less is a delay."""
    kind = quantity_of(unit)
    return "time" if kind == "delay" and conversion("", unit, "time").factor > 1e-8 else kind

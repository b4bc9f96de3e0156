"""Typed access to one mapping of a sed config, with messages that name the key."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ...solver._core import InputError
from .._io import nearest, parse_number, quoted

#: sed's keys that resemble another of its keys, and so are no misspelling of it.
_LOOKALIKES = re.compile(
    r"k[xy]_scale|[xy]_center|[rc]start|[rc]step|[xy]trans|amplitude2?|gamma2?|(p1|p2|t0)_key"
    r"|delay_range(_mm)?|offsets?|a?scale|(tof_|adc_)?binning|sub_?channels|dldauxchannels"
    r"|corrected_(x|y|tof)|timestamp|.*_column",
    re.IGNORECASE,
)
#: A key this like a missing one was meant for it. Others are ignored, as sed has many.
_MISSPELT = 0.82
REQUIRED: Any = object()


class SedSection:
    """Keys match in any letter case. An absent section is an empty one."""

    def __init__(self, entries: dict[str, Any], where: str = "") -> None:
        self._entries = {key: value for key, value in entries.items() if value is not None}
        self._where = where

    def __bool__(self) -> bool:
        return bool(self._entries.keys() - {"creation_date"})

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __contains__(self, key: str) -> bool:
        return any(given.casefold() == key.casefold() for given in self._entries)

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(f"{self._where}{key}: {cause}")

    def get(self, key: str, default: Any = None) -> Any:
        if key in self._entries:
            return self._entries[key]
        alike = [given for given in self._entries if given.casefold() == key.casefold()]
        if len(alike) > 1:
            raise self.fault(key, "given twice")
        if alike:
            return self._entries[alike[0]]
        strangers = [given for given in self._entries if not _LOOKALIKES.fullmatch(given)]
        if typo := nearest(key, strangers, _MISSPELT):
            raise InputError(f"unknown key {quoted(self._where + typo)}; did you mean {key!r}?")
        if default is REQUIRED:
            raise self.fault(key, "a value is missing")
        return default

    def section(self, key: str) -> "SedSection":
        entries = self.get(key, {})
        if not isinstance(entries, dict):
            raise self.fault(key, f"expected 'key: value' entries, found {quoted(entries)}")
        return SedSection(entries, f"{self._where}{key}.")

    def text(self, key: str, default: Any = REQUIRED) -> str:
        value = self.get(key, default)
        if not isinstance(value, str) or not value.isprintable():
            raise self.fault(key, f"expected a name, found {quoted(value)}")
        return value

    def choice(self, key: str, choices: Sequence[str], default: Any = REQUIRED) -> str:
        value = self.text(key, default).strip().casefold()
        if value not in choices:
            raise self.fault(key, f"{quoted(value)} is none of {', '.join(choices)}")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        value = {"true": True, "false": False}.get(str(value).casefold(), value)
        if value not in (True, False):
            raise self.fault(key, f"expected true or false, found {quoted(value)}")
        return bool(value)

    def number(self, key: str, default: Any = REQUIRED) -> float:
        return self._number(key, self.get(key, default))

    def positive(self, key: str, default: Any = REQUIRED) -> float:
        if (value := self.number(key, default)) <= 0:
            raise self.fault(key, f"must be above 0, found {value:g}")
        return value

    def integer(self, key: str, default: Any = REQUIRED, low: int = 0, high: int = 2**31) -> int:
        value = self.number(key, default)
        if not (value.is_integer() and low <= value <= high):
            raise self.fault(key, f"expected a whole number from {low} to {high}, found {value:g}")
        return int(value)

    def items(self, key: str, default: Any = REQUIRED) -> list[Any]:
        """A list; a lone value counts as a list of one."""
        value = self.get(key, default)
        return value if isinstance(value, list) else [value]

    def numbers(self, key: str, default: Any = REQUIRED) -> tuple[float, ...]:
        return tuple(self._number(key, item) for item in self.items(key, default))

    def pair(self, key: str, default: Any = REQUIRED) -> tuple[float, float]:
        return self._pair(key, self.get(key, default))

    def pairs(self, key: str, default: Any = REQUIRED) -> tuple[tuple[float, float], ...]:
        return tuple(self._pair(key, item) for item in self.items(key, default))

    def _pair(self, key: str, value: Any) -> tuple[float, float]:
        if not isinstance(value, list) or len(value) != 2:
            raise self.fault(key, f"expected two numbers, found {quoted(value)}")
        return self._number(key, value[0]), self._number(key, value[1])

    def _number(self, key: str, value: Any) -> float:
        number = parse_number(value) if isinstance(value, str) else value
        if isinstance(number, bool) or not isinstance(number, int | float):
            raise self.fault(key, f"expected a number, found {quoted(value)}")
        if not math.isfinite(number):
            raise self.fault(key, "the number is too large")
        return float(number)

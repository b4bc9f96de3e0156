"""A table's columns, of whatever type and spelling, as numbers and Unix seconds."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....monitor._contracts import TIME_COLUMN
from ....monitor._ingest import PLAUSIBLE_SECONDS
from ....solver._core import InputError
from ..._config import SedConfig
from ..._io import MINUS_SIGNS, ODD_SPACES, quoted
from ._names import ColumnUnits, essential_names

_TIME_UNITS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}

_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)$"
SPREADSHEET_ERROR = r"#(N/A|NV|[A-Z/0]+[!?])"
_BLANK = rf"(?i)^(|-+|na|n/a|null|none|nat|{SPREADSHEET_ERROR})$"
_THOUSANDS = r"^[-+]?[1-9]\d{{0,2}}[{0}]\d{{3}}$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}([{0}]\d{{3}})+([^{0}\d]\d+)?$"
_DECIMAL = r"^[-+]?[\d{1}]*[{0}]\d+([eE][-+]?\d+)?$"
_ISO_DATE = r"^\d{4}-\d\d-\d\d"
_ZONED = r":\d\d([.,]\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$"

logger = logging.getLogger(__name__)


class Cells:
    """Converts one file's batches. What the first shows of the spelling holds for the rest."""

    def __init__(self, path: Path, config: SedConfig) -> None:
        self._path, self.scales = path, ColumnUnits(path, config)
        #: The decimal mark unless the cells show another; "" for none.
        self.usual_mark = "."
        self._essential = essential_names(config)
        self._marks: dict[str, set[str]] = {}
        self._numeric: dict[str, bool] = {}
        self._per_second: int | None = None

    def convert(self, table: Mapping[str, pa.Array | np.ndarray]) -> dict[str, np.ndarray]:
        """Columns that hold no numbers, such as comments, are left out."""
        table = {name: _plain(column) for name, column in table.items() if name}
        for name, column in table.items():
            if _is_text(column) and not self._marks.get(name):
                self._marks[name] = _decimal_marks(column)
        columns = {}
        for name, column in table.items():
            if name == TIME_COLUMN:
                columns[name] = self._times(column)
            elif (numbers := self._numbers(name, column)) is not None:
                columns |= self.scales.convert(name, numbers)
        return columns

    def _numbers(self, name: str, column: pa.Array | np.ndarray) -> np.ndarray | None:
        if isinstance(column, np.ndarray):
            return column
        if _is_text(column):
            return self._parse(name, column) if self._numeric.get(name, True) else None
        if pa.types.is_duration(column.type) and name == TIME_COLUMN:
            return column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column.to_numpy(zero_copy_only=False)
        if pa.types.is_decimal(column.type) or column.type in (pa.bool_(), pa.null()):
            return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if name.casefold() in self._essential:
            raise InputError(f"the column {quoted(name)} holds {column.type}, not numbers")
        return None

    def _parse(self, name: str, given: pa.Array) -> np.ndarray | None:
        marks = self._marks.get(name) or set().union(*self._marks.values())
        if (marks or {self.usual_mark}) == {"."}:
            with suppress(pa.ArrowInvalid):
                numbers = given.cast(pa.float64()).to_numpy(zero_copy_only=False)
                self._numeric[name] = True
                return numbers
        text = self._with_points(name, _tidy(given), marks)
        good = pc.match_substring_regex(text, _NUMBER)
        bad = pc.invert(pc.or_(good, pc.match_substring_regex(text, _BLANK)))
        if name.casefold() in self._essential and bad.true_count:
            value = quoted(given.filter(bad)[0].as_py())
            raise InputError(f"the column {quoted(name)} holds {value}, which is not a number")
        if not self._numeric.setdefault(name, bad.true_count <= good.true_count):
            return None
        return pc.if_else(good, text, None).cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _with_points(self, name: str, text: pa.Array, marks: set[str]) -> pa.Array:
        """Drop the marks between thousands, and turn decimal commas into points."""
        decimal = marks or {self.usual_mark}
        for mark in ",.":
            if decimal == {mark} or not pc.match_substring(text, mark).true_count:
                continue
            unclear = pc.match_substring_regex(text, _THOUSANDS.format(mark))
            if len(marks) != 1 and unclear.true_count and name.casefold() in self._essential:
                value = text.filter(unclear)[0].as_py()
                raise InputError(
                    f"{value} in the column {quoted(name)} is ambiguous: {mark!r} may mark "
                    "decimals or thousands; save the table with commas between the columns "
                    "and decimal points"
                )
            grouped = pc.match_substring_regex(text, _GROUPED.format(mark))
            text = pc.if_else(grouped, pc.replace_substring(text, mark, ""), text)
        return pc.replace_substring(text, ",", ".")

    def _times(self, column: pa.Array | np.ndarray) -> np.ndarray:
        if _is_text(column) and pc.match_substring_regex(_tidy(column[:100]), _ISO_DATE).true_count:
            column = _dates(column)
        if isinstance(column, pa.Array) and pa.types.is_timestamp(column.type):
            if column.type.tz is None and self._per_second is None:
                logger.info("%s: its times name no time zone; taking them as UTC", self._path)
            self._per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
            return column.cast(pa.int64()).to_numpy(zero_copy_only=False) / self._per_second
        try:
            ticks = np.asarray(self._numbers(TIME_COLUMN, column), float)
        except InputError as error:
            raise InputError(f"{error}; use Unix seconds or dates like 2024-02-01T13:00Z") from None
        ticks = self.scales.convert(TIME_COLUMN, ticks)[TIME_COLUMN]
        if self._per_second is None and (finite := ticks[np.isfinite(ticks)]).size:
            self._per_second = self._time_unit(float(np.quantile(finite, 0.5, method="lower")))
        return ticks if self._per_second in (None, 1) else ticks / (self._per_second or 1)

    def _time_unit(self, typical: float) -> int:
        low, high = PLAUSIBLE_SECONDS
        for unit, per_second in _TIME_UNITS.items():
            if low <= typical / per_second <= high and per_second > 1:
                logger.info("%s: taking %s as Unix %s", self._path, TIME_COLUMN, unit)
                return per_second
        if abs(typical) > high:
            raise InputError(
                f"{TIME_COLUMN} is about {typical:.4g}, which is no date in Unix seconds, "
                "milliseconds, microseconds or nanoseconds"
            )
        return 1


def _plain(column: pa.Array | np.ndarray) -> pa.Array | np.ndarray:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.DictionaryArray):
        column = column.dictionary_decode()
    is_view = isinstance(column, pa.Array) and column.type in (pa.string_view(), pa.large_string())
    return column.cast(pa.string()) if is_view else column  # type: ignore[union-attr]


def _is_text(column: pa.Array | np.ndarray) -> bool:
    return isinstance(column, pa.Array) and pa.types.is_string(column.type)


def _tidy(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim(text.fill_null(""), f" \t\"'{ODD_SPACES}")
    if pc.match_substring_regex(text, f"[{MINUS_SIGNS}{ODD_SPACES} '’]").true_count:
        text = pc.replace_substring_regex(text, f"[{MINUS_SIGNS}]", "-")
        spaces = f" '’{ODD_SPACES}"
        grouped = pc.match_substring_regex(text, _GROUPED.format(spaces))
        text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{spaces}]", ""), text)
    return text


def _decimal_marks(column: pa.Array) -> set[str]:
    """The marks that some cell shows to be decimal, as 0,5 does and 1,500 does not."""
    marks, text = set(), _tidy(column[:2000])
    for mark, other in (".,", ",."):
        decimal = pc.match_substring_regex(text, _DECIMAL.format(mark, other))
        if pc.and_not(decimal, pc.match_substring_regex(text, _THOUSANDS.format(mark))).true_count:
            marks.add(mark)
    return marks


def _dates(given: pa.Array) -> pa.Array:
    text = pc.replace_substring(pc.replace_substring(_tidy(given), ",", "."), " UTC", "Z")
    text = pc.if_else(pc.match_substring_regex(text, _BLANK), None, text)
    zone = "UTC" if pc.match_substring_regex(text, _ZONED).true_count else None
    try:
        return text.cast(pa.timestamp("ns", zone))
    except pa.ArrowInvalid as error:
        raise InputError(f"{TIME_COLUMN}: {str(error)[:120]}") from None

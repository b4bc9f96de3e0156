"""Event tables in CSV and JSON Lines, as programs and spreadsheets save them."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from ....monitor._contracts import EventBatch, Loss, quantity_of, split_unit
from ....solver._core import InputError
from ..._config import SedConfig
from ..._io import detect_encoding, quoted, unix_lines
from .._reader import Reader, Rewritten, Unreadable
from ._cells import SPREADSHEET_ERROR, Cells
from ._names import Notes, essential_names, notes_of, standard_names

BLOCK_BYTES = 1 << 22
MAX_COLUMNS = 1000
MAX_TITLE_LINES = 200
#: So many bytes at both ends of what was read must still be there.
_MARK_BYTES = 2048
_DELIMITERS = ",;\t| "
#: How a cell begins that is no unit: "1/nm" is one, and "1.5" and "nan" are not.
_DATUM = re.compile(r"(?i)[-+−.,]*(\d(?!\d*\s?/)|(nan|inf|infinity|n/?a|null|none)$|#)")
_JSON_START = re.compile(r"(\s*+(#|//).*+)*+\s*+(\{|\[\s*+\{)")


@dataclass(frozen=True)
class _Header:
    line: str
    delimiter: str
    names: list[str]


class TextReader(Reader):
    reads_growing = True

    def __init__(self, path: Path, config: SedConfig, columns: frozenset[str] | None) -> None:
        super().__init__(path, config, columns)
        self._offset = 0
        self._encoding = ""
        self._header: _Header | None = None
        self._json_names: list[str] = []
        self._cells = Cells(path, config)
        self._head = self._tail = self._cut = b""
        #: The latest whole lines.
        self._above: list[str] = []

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        while (raw := self._next_lines(complete)) and raw != self._cut:
            text = unix_lines(raw.decode(self._encoding, "replace")).rstrip("\x1a\0\ufffd")
            text = text.replace("\ufeff", "")
            unended = not text.endswith("\n") and bool(self._header or self._json_names)
            try:
                is_json = self._json_names or (not self._header and _JSON_START.match(text))
                table, bad = self._json(text) if is_json else self._csv(text)
                columns = self._cells.convert(table)
            except InputError:
                if not unended:
                    raise
                columns, bad = {}, [text]
            if unended and columns and not is_json and self._stops_short(text):
                columns, bad = {}, [text]
            if unended and bad:
                # The writer may yet finish it.
                self._cut = raw
            else:
                self._offset += len(raw)
                self._head += raw[: _MARK_BYTES - len(self._head)]
                self._tail = (self._tail + raw[-_MARK_BYTES:])[-_MARK_BYTES:]
                self._above = (self._above + text[-(1 << 16) :].splitlines())[-500:]
            if columns:
                yield self.batch(columns, self._cells.scales.values)
            if bad:
                reason = f"{self.path.name}: incomplete rows are left out, such as {quoted(bad[0])}"
                yield Loss(reason, rejected_events=len(bad))

    def _next_lines(self, complete: bool) -> bytes:
        """A block of whole lines, or at last the unended one of a complete file."""
        with self.path.open("rb") as file:
            if not self._head:
                self._encoding = detect_encoding(file.read(1 << 16))[0]
            elif file.read(len(self._head)) != self._head:
                raise Rewritten
            file.seek(self._offset - len(self._tail))
            if file.read(len(self._tail)) != self._tail:
                raise Rewritten
            raw = file.read(BLOCK_BYTES)
        if end := _end_of_last_line(raw, self._encoding):
            return raw[:end]
        # A file that was made at full size ends in zeros.
        if len(raw) == BLOCK_BYTES and any(raw[-4:]):
            raise Unreadable(f"a line is longer than the limit of {BLOCK_BYTES:,} bytes")
        return raw if complete and any(raw) else b""

    def _stops_short(self, line: str) -> bool:
        """Whether a line's last number has fewer digits than that of any line above."""
        delimiter = self._header.delimiter if self._header else ","
        *beside, own = map(_digits, _fields(line, delimiter) or [""])
        lines = filter(None, (_fields(line, delimiter) for line in self._above))
        above = list(filter(None, (_digits(cells[-1]) for cells in lines)))
        # At the top of a file, only a fixed number of decimals in the same row can tell.
        if len(above) < 2 and len(set(beside)) == 1 and (beside[0] or ()) >= (True, 3):
            above += filter(None, beside)
        return own is not None and len(above) > 1 and own < min(above)

    def _csv(self, text: str) -> tuple[dict[str, pa.Array], list[str]]:
        if self._header is None:
            if not text.strip():
                return {}, []
            header, notes, text = _find_header(text, self.config)
            self._header = replace(header, names=self._cells.scales.describe(header.names, notes))
            self._cells.usual_mark = "" if header.delimiter == ";" else "."
        header, width, bad = self._header, len(self._header.names), list[str]()
        # Blank rows, comments, and the header again where files were joined.
        noise = rf"\n(?:[ \t,;|\"]*|#(?!{SPREADSHEET_ERROR[1:]}).*|{re.escape(header.line)})(?=\n)"
        text = re.sub(noise, "", f"\n{text}\n")
        if header.delimiter == " ":
            text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))
        if not text.strip():
            return {}, []
        table = _split(text, header, bad)
        if bad:
            table = _split(_fit_rows(text, header), header, bad := [])
        if len(bad) > max(1, len(table)):
            reason = f"rows such as {quoted(bad[0])} do not have the header's {width} columns"
            if header.delimiter == "," and "." not in bad[0] and bad[0].count(",") >= width:
                reason += "; with decimal commas, separate the columns by semicolons"
            raise InputError(reason)
        chosen = self.choose(filter(None, header.names)) if len(table) else []
        return {name: table.column(header.names.index(name)) for name in chosen}, bad

    def _json(self, text: str) -> tuple[dict[str, pa.Array], list[str]]:
        if "#" in text or "//" in text:
            text = re.sub(r"(?m)^(#|//).*", "", text)
        if not self._json_names and text.lstrip().startswith("["):
            raise InputError("it is one JSON list; save it as JSON Lines, one event a line")
        table, bad = _flat_json(text), list[str]()
        if table is None:
            table = _any_json(text, bad)
        if not len(table):
            if bad and not self._json_names:
                raise Unreadable(f"{quoted(bad[0])} is not a JSON record on one line")
            return {}, bad
        first = {key: str(table[key][0]) for key in table.column_names if table[key][0].is_valid}
        notes = notes_of(table.column_names, [{}] * table.num_columns, first)
        names = self._cells.scales.describe(table.column_names, notes)
        self._json_names = self._json_names or self.choose(names)
        return {
            name: table.column(names.index(name)) if name in names else pa.nulls(len(table))
            for name in self._json_names
        }, bad


def _digits(cell: str) -> tuple[bool, int] | None:
    """Whether a number has a decimal mark, and the length of what follows it, or of all."""
    number = re.fullmatch(r"[-+−]?(\d*[.,])?((?:\d.*)?)", cell.strip())
    return (bool(number[1]), len(number[2])) if number else None


def _end_of_last_line(raw: bytes, encoding: str) -> int:
    for ending in ("\n".encode(encoding), "\r".encode(encoding)):
        at = raw.rfind(ending)
        while at > 0 and at % len(ending):
            at = raw.rfind(ending, 0, at + len(ending) - 1)
        if at >= 0:
            return at + len(ending)
    return 0


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(text: str, config: SedConfig) -> tuple[_Header, list[Notes], str]:
    """The line that names the most known columns, what is said of them, and the text below."""
    if "\0" in text[:4096]:
        raise Unreadable("it is not an event table (Parquet, HDF5, CSV or JSON Lines)")
    lines, known = text.split("\n", MAX_TITLE_LINES), essential_names(config)
    best: tuple[tuple[int, bool, int], _Header] | None = None
    for number, line in enumerate(lines[:MAX_TITLE_LINES]):
        if best and best[0][0] > 1 and _is_data(line, best[1]):
            break
        for delimiter in _DELIMITERS if re.search("[A-DF-Za-df-z]", line) else ():
            fields = _labels(line.lstrip("#% "), delimiter)
            if not 1 < len(fields) <= MAX_COLUMNS:
                continue
            score = len({standard_names([field], config)[0].casefold() for field in fields} & known)
            # A title may name the columns too, but the header comes last and has real separators.
            rank = score, delimiter != " ", number
            if score and (best is None or rank > best[0]):
                best = rank, _Header(line, delimiter, fields)
    if best is None:
        roles = config.calibration.roles
        raise Unreadable(
            f"no header names the columns kx, ky and energy, or with a sed config {roles.x}, "
            f"{roles.y} and {roles.tof}; the file begins with {quoted(text.lstrip()[:100])}"
        )
    (_, _, number), header = best
    below = lines[number + 1 :]
    notes = _title_notes(lines[:number], header, config)
    units = _labels(below[0].lstrip("#% "), header.delimiter) if below else []
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit.strip()) for unit in units]
    is_row = len(units) == len(notes) and not any(map(_DATUM.match, units))
    if is_row and (any(map(quantity_of, units)) or not below[0].startswith("#")):
        notes = [note | {"unit": unit} for note, unit in zip(notes, units, strict=True)]
        del below[0]
    return header, notes, "\n".join(below)


def _labels(line: str, delimiter: str) -> list[str]:
    """As `_fields`, but a unit in brackets stays with its name."""
    if delimiter == " " and '"' not in line:
        line = re.sub(r"(?<=\w)\s+(?=[(\[])", "", line)
    return _fields(line, delimiter)


def _title_notes(lines: list[str], header: _Header, config: SedConfig) -> list[Notes]:
    """From phrases above the header, such as "energy in meV" and "units: 1/nm, 1/nm, eV"."""
    said, names = {}, standard_names(header.names, config)
    for line in (line.strip("#%/ ,;\t") for line in lines):
        if listed := re.fullmatch(r"(?i)units?\s*[:=]\s*(.*)", line):
            said["units"] = line = listed[1]
        for phrase in re.split("[,;]", line[:1000]):
            label, *value = re.split(r"\s*[:=]\s*", phrase.strip(), maxsplit=1)
            name, unit = (label, value[0]) if value else split_unit(label)
            if quantity_of(unit):
                name = standard_names([re.sub(r"(?i)[ _]units?$", "", name)], config)[0]
                said[f"{name}_units"] = unit
            elif value:
                said[label.replace(" ", "_")] = unit
    return notes_of(names, [{}] * len(names), said)


def _is_data(line: str, header: _Header) -> bool:
    fields = _fields(line, header.delimiter)
    numbers = sum(re.match(r"[-+−.,]*\d", field) is not None for field in fields)
    return numbers > 1 and len(fields) >= len(list(filter(None, header.names)))


def _split(text: str, header: _Header, bad: list[str]) -> pa.Table:
    def skip(row: pyarrow.csv.InvalidRow) -> str:
        bad.append(row.text)
        return "skip"

    places = [str(i) for i in range(len(header.names))]
    raw = text.encode()
    try:
        return pyarrow.csv.read_csv(
            io.BytesIO(raw),
            pyarrow.csv.ReadOptions(
                column_names=places, use_threads=False, block_size=len(raw) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=header.delimiter, newlines_in_values=True, invalid_row_handler=skip
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(places, pa.string()),
                strings_can_be_null=True,
                null_values=[""],
            ),
        )
    except pa.ArrowException as error:
        raise InputError(f"it cannot be read as CSV ({str(error)[:100]})") from None


def _fit_rows(text: str, header: _Header) -> str:
    """Mend rows that differ from the header only in empty cells at the end, or in quoting."""
    width = len(header.names)
    named = max(i for i, name in enumerate(header.names) if name) + 1
    out = io.StringIO()
    writer = csv.writer(out, delimiter=header.delimiter, lineterminator="\n")
    for line in filter(None, text.split("\n")):
        fields = _fields(line, header.delimiter) or [line]
        if len(fields) >= named and not "".join(fields[named:]).strip():
            fields = (fields + [""] * width)[:width]
        writer.writerow(fields)
    return out.getvalue()


def _flat_json(text: str) -> pa.Table | None:
    """The quick way, for records without nesting whose columns keep their type."""
    if "[" in text or re.search(r"\{[^{}\n]*[{\n]", text) or re.search(r"(?m)^[^{\n]", text):
        return None
    raw = text.encode()
    try:
        options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(raw) + 1)
        # Each new key makes a column as long as the block.
        if len(set(re.findall(r'"([^"]*)"\s*:', text))) > MAX_COLUMNS:
            raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns")
        return pyarrow.json.read_json(io.BytesIO(raw), options)
    except pa.ArrowException:
        return None


def _any_json(text: str, bad: list[str]) -> pa.Table:
    records = []
    for line in filter(None, map(str.strip, text.split("\n"))):
        try:
            pairs = json.loads(line.rstrip(","), object_pairs_hook=tuple)
        except (ValueError, RecursionError):
            pairs = None
        if not isinstance(pairs, tuple):
            bad.append(line)
        elif len(record := dict(pairs)) < len(pairs):
            raise InputError(f"a key is given twice in {quoted(line)}")
        else:
            records.append(record)
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS} columns")

    def cell(value: object) -> bytes | None:
        plain = "(nested)" if isinstance(value, list | tuple) else value
        return None if plain is None else str(plain).encode(errors="replace")

    columns = [pa.array([cell(r.get(name)) for r in records], pa.string()) for name in names]
    return pa.table(columns, names=[name.encode(errors="replace").decode() for name in names])

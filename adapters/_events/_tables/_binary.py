"""Event tables in Parquet and HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import pyarrow as pa
import pyarrow.parquet as pq

from ....monitor._contracts import EventBatch, Loss
from ....solver._core import InputError
from ..._config import SedConfig
from .._reader import BATCH_EVENTS, Reader, Unreadable, is_numeric, open_hdf5
from .._rows import Column, RowReader
from ._cells import Cells
from ._names import Notes, essential_names, notes_of, standard_names, texts

_HEADINGS = ("columns", "column_names", "colnames", "names", "labels", "header")
#: Two momenta and an energy, or what they are made from.
_COORDINATES = 3


class _TableReader(Reader):
    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.path, self.config)


class ParquetReader(_TableReader):
    def count(self) -> int:
        with self._open() as file:
            return file.metadata.num_rows

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch]:
        with self._open() as file:
            schema, scales = file.schema_arrow, self._cells.scales
            fields = [field for field in schema if not field.name.startswith("__")]
            given, own = [field.name for field in fields], [f.metadata or {} for f in fields]
            notes = notes_of(given, own, schema.metadata or {})
            stored = dict(zip(scales.describe(given, notes), given, strict=True))
            names = self.choose(stored)
            for rows in file.iter_batches(BATCH_EVENTS, columns=[stored[name] for name in names]):
                columns = self._cells.convert({name: rows[stored[name]] for name in names})
                yield self.batch(columns, scales.values)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            # Without these two, a whole row group or file is read into memory at once.
            with pq.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
                yield file
        except (OSError, pa.ArrowException, UnicodeDecodeError, KeyError) as error:
            raise Unreadable(f"cut off, damaged or still being written ({error})") from error


class Hdf5TableReader(RowReader, _TableReader):
    _unmatched = 0

    def sources(self) -> set[Path]:
        with open_hdf5(self.path) as file:
            columns = self._columns(file).values()
            linked = [Path(column.dataset.file.filename) for column in columns]
            found = {*linked, *(path for column in columns for path in column.sources)}
            return found - {Path(file.filename)}

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        with open_hdf5(self.path) as file:
            columns = self._columns(file)
            lengths = list(map(len, columns.values()))
            for _, values in self.new_rows(columns, min(lengths), growing, complete):
                yield self.batch(self._cells.convert(values), self._cells.scales.values)
            yield from self.unwritten(columns, growing, complete)
        if complete and (more := max(lengths) - min(lengths) - self._unmatched) > 0:
            self._unmatched += more
            reason = f"{self.path.name}: its columns differ in length; reading to the shortest"
            yield Loss(reason, rejected_events=more)

    def _columns(self, file: h5py.File) -> dict[str, Column]:
        table = _find_table(file, self.config)
        names = self._cells.scales.describe(list(table.columns), table.notes())
        columns = dict(zip(names, table.columns.values(), strict=True))
        essential = essential_names(self.config)
        lengths = {len(node) for name, node in columns.items() if name.casefold() in essential}
        # A dataset of another length than the known columns is metadata.
        return {name: node for name, node in columns.items() if len(node) in lengths or not lengths}


@dataclass(frozen=True)
class _Table:
    """``holder`` is the group or dataset whose attributes may speak of all columns."""

    holder: Any
    columns: dict[str, Column]

    def notes(self) -> list[Notes]:
        shared = {**self.holder.file.attrs, **self.holder.attrs}
        own: list[Any] = [
            {} if c.dataset == self.holder else c.dataset.attrs for c in self.columns.values()
        ]
        return notes_of(list(self.columns), own, shared)


def _find_table(file: h5py.File, config: SedConfig) -> _Table:
    def known(table: _Table) -> list[Column]:
        names, essential = standard_names(list(table.columns), config), essential_names(config)
        pairs = zip(names, table.columns.values(), strict=True)
        return [column for name, column in pairs if name.casefold() in essential]

    if "binned" in file or is_numeric(file.get("V")):
        raise InputError("it holds a binned cube, not events")
    root = next(_tables(file))
    if len(known(root)) >= _COORDINATES and not _are_axes(known(root), file.values()):
        return root
    if not root.columns and any(group in file for group in ("uncategorised", "FL1", "INSTRUMENT")):
        raise InputError("a raw FLASH or SXP file needs a sed config that names its loader")
    nodes = [file]
    file.visititems(lambda _, node: nodes.append(node))
    tables = [table for node in nodes if isinstance(node, h5py.Group) for table in _tables(node)]
    found = {known(t)[0].dataset: t for t in tables if len(known(t)) >= _COORDINATES}
    events = [table for table in found.values() if not _are_axes(known(table), nodes)]
    if len(events) > 1:
        places = ", ".join(table.holder.name for table in events[:5])
        raise InputError(f"it holds several event tables ({places}); save each in its own file")
    if events:
        return events[0]
    if found or any(is_numeric(node) and node.ndim > 2 for node in nodes if "entry" in file):
        raise InputError("it holds a binned cube, not events")
    for key in file:
        if isinstance(link := file.get(key, getlink=True), h5py.ExternalLink) and not file.get(key):
            raise Unreadable(f"{key} is a link to {link.filename}, which is missing")
    if not root.columns:
        held = ", ".join([node.name for node in nodes if isinstance(node, h5py.Dataset)][:8])
        raise Unreadable(f"it holds no event columns named kx, ky and energy, only: {held}")
    return root


def _are_axes(columns: list[Column], nodes: Any) -> bool:
    """Whether some array is spanned by the columns."""
    lengths = {len(column) for column in columns}
    return any(
        is_numeric(n) and sum(size in lengths for size in n.shape if size > 1) > 2 for n in nodes
    )


def _tables(group: h5py.Group) -> Iterator[_Table]:
    """The group's own columns, and then each dataset in it that is a table by itself."""
    nodes = {key: group.get(key) for key in group if isinstance(key, str)}
    columns, whole = {}, []
    for key, node in nodes.items():
        if is_numeric(node, 1):
            columns[key] = Column(node)
        elif is_numeric(node, 2):
            # pandas names the columns of block0_values in block0_items.
            items = nodes.get(key.replace("_values", "_items")) if key.endswith("_values") else None
            headings = [items[()]] if items else map(node.attrs.get, _HEADINGS)
            names = next(filter(None, map(texts, headings)), [key])
            if len(names) in node.shape:
                axis = int(node.shape[1] != len(names))
                parts = {name: Column(node, i, axis) for i, name in enumerate(names)}
                if items or names == [key]:
                    columns |= parts
                else:
                    whole.append(_Table(node, parts))
        elif isinstance(node, h5py.Dataset) and node.dtype.names and node.ndim == 1:
            fields = [name for name in node.dtype.names if node.dtype[name].kind in "biuf"]
            whole.append(_Table(node, {name: Column(node, name) for name in fields}))
    yield _Table(group, columns)
    yield from whole

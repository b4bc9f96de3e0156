"""Which rows of an HDF5 file's columns were written.

Writers make datasets at full size and fill them later. Until then a row reads as the fill value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path

import h5py
import numpy as np

from ...monitor._contracts import TIME_COLUMN, Loss
from .._config import SedConfig
from . import _reader
from ._reader import Reader, Rewritten, Unreadable, fingerprints, open_hdf5

#: So many fill values in a row are no coincidence, even among coarsely rounded coordinates.
GAP_ROWS = 16


@dataclass(frozen=True)
class Column:
    """A dataset, or a ``part`` of it: a field, or an index on the other of two axes."""

    dataset: h5py.Dataset
    part: str | int | None = None
    axis: int = 0

    def __len__(self) -> int:
        return self.dataset.shape[self.axis]

    def __getitem__(self, span: slice) -> np.ndarray:
        if self.part is None:
            return self.dataset[span]
        return self.dataset[(self.part, span) if self.axis else (span, self.part)]

    def is_fill(self, values: np.ndarray) -> np.ndarray:
        fill = self.dataset.fillvalue
        fill = fill[self.part] if isinstance(self.part, str) else fill
        return values == fill if fill == fill else np.isnan(values)

    @cached_property
    def sources(self) -> list[Path]:
        """The file behind each piece of a virtual dataset."""
        plan, own = self.dataset.id.get_create_plist(), Path(self.dataset.file.filename)
        pieces = range(plan.get_virtual_count() if self.dataset.is_virtual else 0)
        found = []
        for name in map(Path, map(plan.get_virtual_filename, pieces)):
            places = own.parent / name, name, own.parent / name.name
            found.append(next(filter(Path.is_file, places), places[0]) if name.name else own)
        return found

    @cached_property
    def missing(self) -> list[Path]:
        # A name with %b stands for as many files as there are.
        return [path for path in self.sources if not (path.is_file() or "%b" in path.name)]

    @cached_property
    def stored(self) -> list[tuple[int, int, int, int]]:
        """The rows with storage: from a start to a stop, of each stride the first block."""
        dataset, pieces = self.dataset, []
        if dataset.is_virtual:
            plan = dataset.id.get_create_plist()
            for i in (i for i, path in enumerate(self.sources) if path not in self.missing):
                space = plan.get_virtual_vspace(i)
                if space.get_select_type() == h5py.h5s.SEL_ALL or not space.is_regular_hyperslab():
                    return [(0, len(self), 1, 1)]
                start, stride, count, block = (n[self.axis] for n in space.get_regular_hyperslab())
                stop = min(start + (count - 1) * stride + block, len(self))
                pieces.append((start, stop, stride, min(block, stride)))
        elif dataset.chunks and dataset.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED:
            starts, size = set(), dataset.chunks[self.axis]
            dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[self.axis]))
            firsts = sorted(start for start in starts if start - size not in starts)
            lasts = sorted(start for start in starts if start + size not in starts)
            pieces = [(a, b + size, 1, 1) for a, b in zip(firsts, lasts, strict=True)]
        elif dataset.id.get_storage_size():
            pieces = [(0, len(self), 1, 1)]
        return pieces

    def lacks(self, span: slice, values: np.ndarray) -> np.ndarray:
        """Which of these values come from no storage at all."""
        lacking = self.is_fill(values)
        if len(places := np.flatnonzero(lacking)):
            rows = places + span.start
            for start, stop, stride, block in self.stored:
                part = slice(*np.searchsorted(rows, [start, stop]))
                lacking[places[part][(rows[part] - start) % stride < block]] = False
        return lacking


class RowReader(Reader):
    """Hands out each written row of its file once, in whatever order the writer fills them."""

    reads_growing = True

    def __init__(self, path: Path, config: SedConfig, columns: frozenset[str] | None) -> None:
        super().__init__(path, config, columns)
        #: No row from here on has been handed out.
        self._next = 0
        #: Where gaps before that begin, and which rows from there are still owed.
        self._gaps: dict[int, np.ndarray] = {}
        self._seen = 0
        self._marks: dict[int, int] = {}
        # The columns that were seen to hold something else than the fill value, and that value.
        self._varied: set[str] = set()
        self._fill_is_usual: set[str] = set()

    def count(self) -> int:
        with open_hdf5(self.path) as file:
            return min(map(len, self._columns(file).values()))

    def _columns(self, file: h5py.File) -> dict[str, Column]:
        raise NotImplementedError

    def new_rows(
        self, columns: Mapping[str, Column], rows: int, growing: bool, complete: bool
    ) -> Iterator[tuple[np.ndarray | slice, dict[str, np.ndarray]]]:
        """The places and values of the new rows among the first ``rows``, a batch at a time.

        Columns are filled one after the other, so of a growing file only the rows that were
        written at the previous look are taken.
        """

        def mark(row: int) -> int:
            return fingerprints({name: columns[name][row : row + 1] for name in judges}).sum()

        roles = self.config.calibration.roles
        coordinates = {"kx", "ky", "energy", roles.x, roles.y, roles.tof} & columns.keys()
        # A further column that has no storage at all is a spare, and holds up no row.
        columns = {name: c for name, c in columns.items() if name in coordinates or c.stored}
        judges = sorted(coordinates) + [TIME_COLUMN] * (TIME_COLUMN in columns) or list(columns)
        columns = {name: columns[name] for name in dict.fromkeys(self.choose(columns) + judges)}
        if any(mark(row) != before for row, before in self._marks.items()):
            raise Rewritten
        ends = [max((stop for _, stop, *_ in columns[name].stored), default=0) for name in judges]
        rows = min(rows, *ends) if ends else 0
        for start, owed in [] if growing else list(self._gaps.items()):
            span = slice(start, start + len(owed))
            values, written = self._judge(columns, judges, span, rows, complete)
            if (late := np.flatnonzero(owed & written)).size:
                owed[late] = False
                yield start + late, {name: column[late] for name, column in values.items()}
        start, seen = self._next, self._seen
        while start < rows:
            span = slice(start, min(start + _reader.BATCH_EVENTS, rows))
            values, written = self._judge(columns, judges, span, rows, complete)
            if growing and not written.any():
                return
            self._seen = max(self._seen, start + _end(written))
            size = _end(written[: max(seen - start, 0)] if growing else written)
            if size:
                for at in range(self._next, start, _reader.BATCH_EVENTS):
                    self._gaps[at] = np.ones(min(_reader.BATCH_EVENTS, start - at), bool)
                fresh: np.ndarray | slice = slice(size)
                places: np.ndarray | slice = slice(start, start + size)
                if not written[:size].all():
                    self._gaps[start], fresh = ~written[:size], np.flatnonzero(written[:size])
                    places = start + fresh
                self._next = start + size
                first = min(self._marks, default=start + int(written.argmax()))
                self._marks = {row: mark(row) for row in (first, self._next - 1)}
                yield places, {name: column[fresh] for name, column in values.items()}
            start = start + size if size and span.stop < rows else span.stop

    def unwritten(
        self, columns: Mapping[str, Column], growing: bool, ended: bool
    ) -> Iterator[Loss]:
        """They are no events, so no counter takes them."""
        rows = min(map(len, columns.values())) - self.delivered
        missing = [path for column in columns.values() for path in column.missing]
        if rows > 0 and (ended or (missing and not growing)):
            reason = f"{rows:,} rows were never written and are passed over"
            reason += f"; their source {missing[0]} is missing" if missing else ""
            if not self.delivered:
                raise Unreadable(reason)
            yield Loss(f"{self.path.name}: {reason}")

    def _judge(
        self, columns: Mapping[str, Column], judges: list[str], span: slice, rows: int, ended: bool
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The values in ``span``, and which rows of it are written."""
        wide = slice(max(span.start - GAP_ROWS, 0), min(span.stop + GAP_ROWS, rows))
        values = {name: column[wide] for name, column in columns.items()}
        blank = {name: columns[name].is_fill(values[name]) for name in judges}
        for name in [] if ended else judges:
            # Some writers begin with zeros or NaN, whatever the fill value is.
            blank[name] |= (values[name] == 0) | np.isnan(values[name])
        gap = reduce(np.logical_and, blank.values(), np.ones(wide.stop - wide.start, bool))
        if gap.any():
            edges = np.flatnonzero(np.diff(gap, prepend=False, append=False)).reshape(-1, 2)
            # A few blank rows are events, unless they are the end of a file with room for more.
            inside = (edges[:, 1] < len(gap)) | (ended and rows == 1)
            for first, stop in edges[(np.diff(edges)[:, 0] < GAP_ROWS) & inside]:
                gap[first:stop] = False
        for name, column in columns.items():
            if column.stored != [(0, len(column), 1, 1)]:
                gap |= column.lacks(wide, values[name])
        end = _end(~gap)
        for name, empty in blank.items():
            # A column may lag behind the others. One that never leaves the fill value is constant.
            if front := _end(~(empty | gap)):
                self._varied.add(name)
            if (empty & ~gap)[:front].any():
                self._fill_is_usual.add(name)
            unfinished = not ended or wide.start + end < len(columns[name])
            least = 1 if unfinished and name not in self._fill_is_usual else GAP_ROWS
            if name in self._varied and end - front >= least and (front or wide.stop == rows):
                gap[front:] = True
        inner = slice(span.start - wide.start, span.stop - wide.start)
        return {name: column[inner] for name, column in values.items()}, ~gap[inner]


def _end(mask: np.ndarray) -> int:
    """The place after the last True."""
    return mask.tobytes().rfind(1) + 1

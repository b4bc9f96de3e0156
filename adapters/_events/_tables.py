"""Event tables in Parquet and HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import h5py
import pyarrow as pa
import pyarrow.parquet as pq

from ...monitor._contracts import EventBatch, Loss
from ...solver._core import InputError
from ._cells import Cells, essential_names, standard_names
from ._reader import BATCH_EVENTS, Reader, Unreadable, is_numeric, open_hdf5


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
            given = [name for name in file.schema_arrow.names if not name.startswith("__")]
            stored = dict(zip(standard_names(given, self.config), given, strict=True))
            names, skip = self.choose(stored), self.delivered
            for rows in file.iter_batches(BATCH_EVENTS, columns=[stored[name] for name in names]):
                fresh, skip = rows[min(skip, len(rows)) :], max(0, skip - len(rows))
                if len(fresh):
                    yield self.batch(self._cells.convert({n: fresh[stored[n]] for n in names}), {})

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            # Without these two, a whole row group or file is read into memory at once.
            with pq.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
                yield file
        except (OSError, pa.ArrowException, UnicodeDecodeError, KeyError) as error:
            raise Unreadable(f"cut off, damaged or still being written ({error})") from error


class Hdf5TableReader(_TableReader):
    reads_growing = True

    def count(self) -> int:
        with open_hdf5(self.path) as file:
            return min(map(len, self._datasets(file).values()))

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        with open_hdf5(self.path) as file:
            datasets = self._datasets(file)
            lengths = [len(dataset) for dataset in datasets.values()]
            for span in self.spans(min(lengths), growing):
                columns = {name: datasets[name][span] for name in self.choose(datasets)}
                yield self.batch(self._cells.convert(columns), {})
        if complete and (unmatched := max(lengths) - min(lengths)):
            reason = f"{self.path.name}: its columns differ in length; reading to the shortest"
            yield Loss(reason, rejected_events=unmatched)

    def _datasets(self, file: h5py.File) -> dict[str, h5py.Dataset]:
        given = [key for key in file if isinstance(key, str) and is_numeric(file.get(key), 1)]
        if "binned" in file or "entry" in file or is_numeric(file.get("V")):
            raise InputError("it holds a binned cube, not events")
        if not given and any(group in file for group in ("uncategorised", "FL1", "INSTRUMENT")):
            raise InputError("a raw FLASH or SXP file needs a sed config that names its loader")
        if not given:
            raise Unreadable("it holds no event columns (1-D datasets at the root)")
        names = standard_names(given, self.config)
        datasets = {name: file[key] for name, key in zip(names, given, strict=True)}
        essential = essential_names(self.config)
        lengths = {len(node) for name, node in datasets.items() if name.casefold() in essential}
        # A dataset of another length than the known columns is metadata.
        return {
            name: node for name, node in datasets.items() if len(node) in lengths or not lengths
        }

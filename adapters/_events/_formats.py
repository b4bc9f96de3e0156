"""Which files hold events, in which order, and which reader each needs."""

import re
from contextlib import suppress
from pathlib import Path

from ...solver._core import InputError
from .._config import SedConfig
from .._io import files_in
from ._mpes import MpesReader
from ._reader import Reader, Unreadable, is_numeric, open_hdf5
from ._trains import FlashReader, SxpReader

_HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
_PARQUET = (".parquet", ".pq", ".parq")
_TEXT = (".csv", ".tsv", ".jsonl", ".ndjson", ".json")
_OTHERS = {
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it",
    b"PK\x03\x04": "a zip archive, such as a workbook or .npz; save it as CSV or Parquet",
    b"\x93NUMPY": "a NumPy array; save it as HDF5 or Parquet",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
}


def is_companion(path: Path, config: SedConfig) -> bool:
    """Whether this is an SXP file of another data aggregator than the detector's."""
    aggregator = re.search(r"-(DA\d+)-", path.name)
    return config.loader == "sxp" and aggregator is not None and aggregator[1] != config.trains.daq


def event_files_in(folder: Path, config: SedConfig) -> list[Path]:
    suffixes = _HDF5 + _PARQUET + _TEXT if config.loader == "generic" else _HDF5 + _PARQUET
    return [path for path in files_in(folder, suffixes) if not is_companion(path, config)]


def reader_for(path: Path, config: SedConfig, columns: frozenset[str] | None = None) -> Reader:
    """Goes by the file's first bytes, and by its name where those are damaged."""
    with path.open("rb") as file:
        magic = file.read(8)
    if not magic:
        raise Unreadable("it is empty")
    for start, kind in _OTHERS.items():
        if magic.startswith(start):
            raise Unreadable(f"it is {kind}")
    is_hdf5 = magic.startswith(b"\x89HDF") or (
        path.suffix.lower() in _HDF5 and magic[:4] != b"PAR1"
    )
    if is_hdf5 and (raw := _raw_format(path, config)):
        return raw(path, config, columns)

    # pyarrow takes a good part of a second to load, and raw files do not need it.
    from ._tables import Hdf5TableReader, ParquetReader, TextReader

    if is_hdf5:
        return Hdf5TableReader(path, config, columns)
    is_parquet = magic.startswith(b"PAR1") or path.suffix.lower() in _PARQUET
    return (ParquetReader if is_parquet else TextReader)(path, config, columns)


def identity(path: Path) -> tuple[int, int] | Path:
    """What all names of a file have in common. Some network file systems have no inodes."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return path.absolute()


def sources_of(path: Path, config: SedConfig) -> set[Path]:
    with suppress(InputError, OSError):
        return reader_for(path, config).sources()
    return set()


def _raw_format(path: Path, config: SedConfig) -> type[Reader] | None:
    with open_hdf5(path) as file:
        if "Stream_0" in file:
            return MpesReader
        if not len(file):
            raise Unreadable("it is empty")
        if config.loader == "mpes" and any(c.dataset in file for c in config.channels.values()):
            return MpesReader
        if any(is_numeric(file.get(key), 1) for key in file):
            return None
    return {"flash": FlashReader, "sxp": SxpReader}.get(config.loader)

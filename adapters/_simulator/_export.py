"""What a simulation leaves on disk: its events as a table, and a config to monitor them with."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import h5py
import pandas as pd
import pyarrow as pa
import yaml
from pyarrow import csv, parquet

from ...monitor._contracts import EventBatch
from ...solver._core import InputError
from .._arrays import save_bands
from .._io import atomic_write
from ._cubes import theory_bands
from ._scene import Specimen, settings_for

FORMAT_VERSION = 1


def _parquet(path: Path, batches: Iterator[EventBatch]) -> None:
    tables = (pa.table(dict(batch.columns)) for batch in batches)
    first = next(tables)
    schema = first.schema.with_metadata({"format_version": str(FORMAT_VERSION)})
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _csv(path: Path, batches: Iterator[EventBatch]) -> None:
    # pyarrow would quote the names.
    bare = csv.WriteOptions(include_header=False)
    with path.open("wb") as file:
        for batch in batches:
            if not file.tell():
                file.write(",".join(batch.columns).encode() + b"\n")
            csv.write_csv(pa.table(dict(batch.columns)), file, bare)


def _json_lines(path: Path, batches: Iterator[EventBatch]) -> None:
    with path.open("w", encoding="utf-8") as file:
        for batch in filter(len, batches):
            frame = pd.DataFrame(dict(batch.columns))
            file.write(frame.to_json(orient="records", lines=True, double_precision=7))


def _hdf5(path: Path, batches: Iterator[EventBatch]) -> None:
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for batch in batches:
            for name, column in batch.columns.items():
                if name not in file:
                    file.create_dataset(
                        name, (0,), column.dtype, maxshape=(None,), chunks=(65_536,)
                    )
                stored = file[name]
                stored.resize((len(stored) + len(column),))
                stored[len(stored) - len(column) :] = column


_WRITERS = {
    ".parquet": _parquet,
    ".pq": _parquet,
    ".csv": _csv,
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".json": _json_lines,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
}


def table_writer(path: Path) -> Callable[[Iterable[EventBatch]], None]:
    """What writes batches, at least one, to ``path`` in the format that its name ends in."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the name must end in one of {', '.join(_WRITERS)}")

    def write(batches: Iterable[EventBatch]) -> None:
        with atomic_write(path) as draft:
            _WRITERS[path.suffix.lower()](draft, iter(batches))

    return write


def seed_path(config: Path) -> Path:
    return config.with_name(f"{config.stem}_seed.h5")


def write_config(path: Path, scene: Specimen, window_seconds: float) -> None:
    """A config for monitoring ``scene``. Its theory, if it has any, goes to `seed_path`."""
    seed = scene.seed
    bands: dict[str, object] = {"count": seed.count}
    if seed.energy is not None and seed.axes is None:
        bands = {"energies": seed.energy.tolist()}
    elif seed.energy is not None:
        save_bands(seed_path(path), theory_bands(scene), overwrite=True)
        bands = {"seed": seed_path(path).name}
    settings = settings_for(scene, window_seconds, window_seconds / 5, bands=bands)
    given = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    text = yaml.safe_dump({"version": 1} | given, sort_keys=False, default_flow_style=None)
    with atomic_write(path) as draft:
        draft.write_text(text, "utf-8")

"""HDF5 files: reading those that others wrote, and writing our own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  Importing it registers LZ4, Zstandard, Blosc and other filters.
import numpy as np

from ...monitor._contracts import MAX_VOXELS
from ...solver._core import InputError, naming
from ._output import atomic_write, check_output


@contextmanager
def reading(path: Path | str) -> Iterator[h5py.File]:
    """Open without a lock. Any `InputError` raised inside, or damage met, names the file."""
    with naming(path):
        if not h5py.is_hdf5(path):
            raise InputError("not an HDF5 file" if Path(path).is_file() else "no such file")
        try:
            with _open(path) as file, naming_filters(file):
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"damaged or incomplete: {error}") from None


@contextmanager
def writing(path: Path | str, overwrite: bool, version: int) -> Iterator[h5py.File]:
    with atomic_write(check_output(path, overwrite)) as draft, h5py.File(draft, "w") as file:
        file.attrs["format_version"] = version
        yield file


@contextmanager
def naming_filters(file: h5py.File) -> Iterator[None]:
    """HDF5 reports a compression that it lacks in the same way as damage."""

    def lacking(name: str, node: Any) -> str | None:
        if isinstance(node, h5py.Dataset):
            plan = node.id.get_create_plist()
            for number, *_ in map(plan.get_filter, range(plan.get_nfilters())):
                if not h5py.h5z.filter_avail(number):
                    return f"{name} is compressed with the HDF5 filter {number}"
        return None

    try:
        yield
    except OSError:
        if cause := file.visititems(lacking):
            raise InputError(f"{cause}; add its plugin to HDF5_PLUGIN_PATH") from None
        raise


def _open(path: Path | str) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses a file that this process already holds open with other locking.
        return h5py.File(path, "r")


def text(value: Any) -> str:
    """A string, however HDF5 stored it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_dataset(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name), h5py.Dataset)


def datasets(group: Any) -> dict[str, h5py.Dataset]:
    """The datasets directly in ``group``; none if it is no group."""
    if not isinstance(group, h5py.Group):
        return {}
    return {name: group[name] for name in group if is_dataset(group, name)}


def numbers(dataset: h5py.Dataset) -> np.ndarray:
    """A dataset's values, if they are numbers and not absurdly many."""
    if dataset.dtype.kind not in "biuf" or not dataset.size:
        raise InputError(f"{dataset.name} holds no numbers")
    if dataset.size > MAX_VOXELS:
        raise InputError(f"{dataset.name} exceeds the limit of {MAX_VOXELS:,} values")
    return np.asarray(dataset[()])


def unit_of(dataset: h5py.Dataset) -> str | None:
    unit = dataset.attrs.get("unit", dataset.attrs.get("units"))
    return None if unit is None else text(unit)


def check_version(group: h5py.Group, known: int) -> None:
    """Refuse a file that a later bandwatch wrote. Other programs' files have no version."""
    version = text(group.attrs.get("format_version", known))
    if not (version.isdecimal() and 1 <= int(version) <= known):
        raise InputError(
            f"format version {version} is unknown; this bandwatch reads up to {known}. Upgrade it"
        )

"""The table of formats, and reading one file through it."""

import contextlib
import logging
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from ...monitor._angles import label_spectrum
from ...solver._core import InputError, naming
from .._io import reading
from ._da30 import read_da30
from ._fits import read_fits
from ._hdf5 import layout_of, read_hdf5, read_netcdf3
from ._igor import read_ibw, read_pxt
from ._itx import read_itx
from ._krx import read_krx
from ._parsing import decoded
from ._ses import read_ses
from ._specs import read_sp2, read_xy

log = logging.getLogger(__name__)

#: A site's reader is an entry point of this group, named after its files' suffix.
ENTRY_POINTS = "bandwatch.analysers"
_HEAD_BYTES = 2048
#: What parsing raises where a file is not as its format says.
_DAMAGE = (ValueError, LookupError, TypeError, OverflowError, EOFError, NotImplementedError)


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    #: What its first bytes hold, where they tell. They count for more than the suffix.
    signature: str | None
    read: Callable[[Path], Iterable[xr.DataArray]]


HDF5 = Format("HDF5", (".nxs", ".h5", ".hdf5", ".nc"), r"\A.HDF\n", read_hdf5)
FORMATS = (
    HDF5,
    Format("netCDF 3", (), r"\ACDF[\x01\x02]", read_netcdf3),
    Format("Igor wave", (".ibw",), None, read_ibw),
    Format("Igor experiment", (".pxt", ".pxp"), None, read_pxt),
    Format("Igor text", (".itx",), r"\A\s*IGOR\s", read_itx),
    Format("Scienta text", (".txt",), r"(?m)^\s*\[Info\]", read_ses),
    Format("Scienta DA30", (".zip",), None, read_da30),
    Format("SPECS curves", (".xy",), r"\A\s*#.*SpecsLab", read_xy),
    Format("SPECS image", (".sp2",), r"\A\s*P2\s+#", read_sp2),
    Format("ALS FITS", (".fits", ".fit"), r"\ASIMPLE  =", read_fits),
    Format("MBS", (".krx",), None, read_krx),
)


@cache
def _site_readers() -> list[tuple[str, Callable[[Path], xr.DataArray | None]]]:
    found = entry_points(group=ENTRY_POINTS)
    return [(f".{point.name.lstrip('.').lower()}", point.load()) for point in found]


def suffixes() -> set[str]:
    return {s for kind in FORMATS for s in kind.suffixes} | {s for s, _ in _site_readers()}


def _format_of(path: Path) -> tuple[Format | None, bool]:
    """The format, and whether the file's contents bear it out."""
    with path.open("rb") as file:
        head = decoded(file.read(_HEAD_BYTES))
    if signed := [k for k in FORMATS if k.signature and re.search(k.signature, head)]:
        return signed[0], True
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None), False


def is_spectrum(path: Path, damaged: bool = False) -> bool:
    """Whether this is an analyser's file, and not events, a cube or a note.

    ``damaged`` is the answer for a file that cannot be opened to tell.
    """
    with contextlib.suppress(OSError, InputError):
        kind, signed = _format_of(path)
        if kind is HDF5 and signed:
            with reading(path) as file:
                if layout_of(file):
                    return True
        elif kind and (signed or kind.suffixes[0] not in (".txt", ".nxs")):
            return True
        readers = [read for suffix, read in _site_readers() if suffix == path.suffix.lower()]
        return bool(readers) and (kind is None or any(r(path) is not None for r in readers))
    return damaged


def read_file(path: Path, region: str | None = None) -> xr.DataArray:
    """One file's spectrum, labelled. Of several it is ``region``, or else the first image."""
    with naming(path):
        found = _regions(path)
        images = [one for one in found if one.ndim > 1] or found
        names = ", ".join(str(one.name) for one in images)
        chosen = [one for one in images if region in (None, one.name)]
        if not chosen:
            raise InputError(f"it has no region {region!r} (geometry.region), only {names}")
        spectrum = label_spectrum(chosen[0])
    if len(chosen) > 1:
        log.warning("%s holds %s; the first is read (geometry.region).", path.name, names)
    return spectrum


def _regions(path: Path) -> list[xr.DataArray]:
    if not path.is_file() or not path.stat().st_size:
        raise InputError("it is empty" if path.is_file() else "no such file")
    for suffix, read in _site_readers():
        if suffix == path.suffix.lower() and (own := read(path)) is not None:
            return [own]
    kind, _ = _format_of(path)
    if kind is None:
        raise InputError(f"its format is unknown; these are read: {', '.join(sorted(suffixes()))}")
    try:
        found = list(kind.read(path))
    except InputError:
        raise
    except (*_DAMAGE, struct.error, zipfile.BadZipFile, zlib.error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"it is cut off, or is no {kind.name} file ({cause})") from None
    if not found:
        raise InputError(f"it is cut off, or holds no analyser's spectrum (read as {kind.name})")
    return found

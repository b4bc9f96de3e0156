"""Scienta's deflector maps (.zip)."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from ...solver._core import InputError
from ._parsing import binary, check_shape, cut_off, decoded, entries, ses_header, spectrum, stepped

_MAX_INI_BYTES = 1_000_000
#: The sides, slowest first, with the labels that older files leave out.
_LABELS = {"depth": "Thetay [deg]", "height": "Thetax [deg]", "width": "Energy [eV]"}


def read_da30(path: Path) -> Iterator[xr.DataArray]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if found := re.fullmatch(r"(.*/)?Spectrum_([^/]*)\.bin", member):
                yield _region(archive, found[1] or "", found[2])


def _region(archive: zipfile.ZipFile, folder: str, name: str) -> xr.DataArray:
    layout = entries(_ini(archive, f"{folder}Spectrum_{name}.ini").replace(",", "."))
    shape = [int(layout[side]) for side in _LABELS]
    size, stored = 4 * check_shape(shape), archive.getinfo(f"{folder}Spectrum_{name}.bin")
    if stored.file_size != size:
        raise cut_off(stored.file_size, size, "bytes")
    with archive.open(stored) as member:
        values = binary(memoryview(member.read(size)), 0, "<f4", shape)
    scales = []
    for side, length in zip(_LABELS, shape, strict=True):
        centres = stepped(float(layout[f"{side}offset"]), float(layout[f"{side}delta"]), length)
        scales.append((layout.get(f"{side}label") or _LABELS[side], centres))
    notes = f"{folder}{name}.ini"
    header = ses_header(_ini(archive, notes) if notes in archive.namelist() else "")
    first, last = int(layout.get("first_full", 0)), int(layout.get("last_full", 0))
    swept = {"fully_swept": (first, last)} if 0 <= first < last else {}
    return spectrum(values, scales, header | swept, name)


def _ini(archive: zipfile.ZipFile, name: str) -> str:
    if archive.getinfo(name).file_size > _MAX_INI_BYTES:
        raise InputError(f"{name} exceeds the limit of {_MAX_INI_BYTES:,} bytes")
    with archive.open(name) as member:
        return decoded(member.read(_MAX_INI_BYTES))

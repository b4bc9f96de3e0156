"""Reading a spectrum, which may be spread over a folder of slices."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...monitor._angles import SCANS, as_geometry, label_spectrum, to_momentum, with_gain, with_gold
from ...monitor._contracts import Geometry
from ...solver._core import InputError, naming
from .._arrays import read_cube
from .._io import files_in, natural_key
from ._formats import is_spectrum, read_file, suffixes
from ._parsing import check_shape
from ._ses import SLICE

log = logging.getLogger(__name__)

_NOTES = (".txt", ".yaml", ".png", ".log")
#: What may be stepped from file to file: its role and unit, and the least span that is no jitter.
_STEPPED = {
    "photon_energy_eV": ("photon_energy", "eV", 0.1),
    "polar_deg": ("scan_angle", "deg", 0.1),
    "tilt_deg": ("scan_angle", "deg", 0.1),
    "deflector_deg": ("deflector_angle", "deg", 0.1),
    "azimuth_deg": ("azimuth", "deg", 0.1),
    "temperature_K": ("temperature", "K", 2.0),
}


def read_spectrum(
    source: Path | str | xr.DataArray | xr.Dataset, region: str | None = None
) -> xr.DataArray:
    """An analyser's file, a folder of its slices, or an object of erlab or PyARPES, as stored.

    The dimensions are named by role, such as ``energy`` and ``slit_angle``, and have ``units``. The
    attributes hold the header, ``energy_scale`` and, if it is recorded, ``photon_energy_eV``. A
    slice of a CASSIOPEE scan stands for the whole scan. ``region`` picks one of a file's several.
    """
    if isinstance(source, xr.DataArray | xr.Dataset):
        return label_spectrum(source)
    path = Path(source)
    paths = spectra_in(path) if path.is_dir() else [path]
    if not paths:
        raise InputError(f"{path} holds no analyser's files")
    if named := SLICE.fullmatch(paths[0].name):
        others = {p: SLICE.fullmatch(p.name) for p in files_in(paths[0].parent, [".txt"])}
        scan = [p for p, n in others.items() if n and (n[1], n[3]) == (named[1], named[3])]
        if paths[0] in scan and len(scan) > 1:
            log.info("Reading the %d slices of %s*_%s.", len(scan), named[1], named[3])
            paths = scan
    first = read_file(paths[0], region)
    if len(paths) == 1:
        return first
    with naming(path):
        check_shape((len(paths), first.size))
    return _stacked(paths, [first, *(read_file(other, region) for other in paths[1:])])


def read_any_cube(
    path: Path,
    geometry: Geometry | None,
    order: list[str] | None = None,
    energy_range: tuple[float, float] | None = None,
) -> xr.DataArray:
    """A cube in momenta, from a binned file or from an analyser's."""
    if not (path.is_dir() or is_spectrum(path)):
        return read_cube(path, order)
    geometry = as_geometry(geometry, {"axes": order} if order else None)
    spectrum = read_spectrum(path, geometry.region)
    with naming(path):
        return to_momentum(spectrum, geometry, energy_range=energy_range)


def load_geometry(geometry: Geometry | dict[str, Any] | None) -> Geometry:
    """The section with the Fermi level and curve that its ``gold`` file gives, if it names one."""
    geometry = as_geometry(geometry)
    if (path := geometry.gold) is None:
        return geometry
    gold = read_spectrum(path)
    with naming(f"geometry.gold: {path}"):
        geometry = with_gold(geometry, gold)
    log.info("%s gives the Fermi level %s eV and its curve.", path.name, geometry.fermi_level)
    return geometry


def spectra_in(folder: Path, damaged: bool = True) -> list[Path]:
    """In natural order. A spectrum that was saved in several formats is listed once."""
    listed = files_in(folder, suffixes())
    found = {path.stem: path for path in reversed(listed) if is_spectrum(path, damaged)}
    return sorted(found.values(), key=natural_key)


def spectra_among(paths: Sequence[Path], expected: bool = False) -> list[Path]:
    """The analyser's files among files and in folders, if they are ``expected`` or are the most."""
    found = [path for path in paths if path.is_file() and is_spectrum(path)]
    found += [file for path in paths if path.is_dir() for file in spectra_in(path, expected)]
    # Other formats of the same sweep are no rivals.
    listed = [file for p in paths for file in (p.iterdir() if p.is_dir() else [p])]
    rivals = {file.stem for file in listed if file.suffix.lower() not in _NOTES}
    rivals -= {file.stem for file in found}
    return sorted({*found}, key=natural_key) if expected or len(found) >= len(rivals) else []


def first_cube(paths: list[Path], geometry: Geometry) -> xr.DataArray:
    """What a run of these files shows at one time: the first, or all if they are a map's slices."""
    first, later = (read_file(paths[n], geometry.region) for n in (0, len(paths) // 2))
    if _stepped([first, later])[0] in SCANS:
        first = _stacked(paths, [read_file(path, geometry.region) for path in paths])
    elif len(paths) > 1:
        geometry = with_gain(geometry, first, read_file(paths[1], geometry.region))
    return to_momentum(first, geometry)


def _stepped(slices: list[xr.DataArray]) -> tuple[str, np.ndarray, dict[str, str]]:
    """The role, steps and attributes of the axis that leads from one file to the next."""
    for fact, (name, unit, least) in _STEPPED.items():
        values = np.array([one.attrs.get(fact, np.nan) for one in slices])
        if np.ptp(values) > least and name not in slices[0].dims:
            return name, values, {"units": unit, "long_name": fact.rpartition("_")[0]}
    return "sweep", np.arange(len(slices), dtype=float), {"units": ""}


def _stacked(paths: list[Path], slices: list[xr.DataArray]) -> xr.DataArray:
    first, (role, steps, attrs) = slices[0], _stepped(slices)
    shifts = np.zeros(len(slices))
    for number, (path, one) in enumerate(zip(paths, slices, strict=True)):
        alike = one.sizes == first.sizes and one.dims == first.dims
        for dim in first.dims if alike else ():
            moved = one[dim].to_numpy() - first[dim].to_numpy()
            if dim == "energy" and role == "photon_energy":
                shifts[number] = moved[0]
                moved -= moved[0]
            half_bin = np.ptp(first[dim].to_numpy()) / first[dim].size / 2
            alike &= bool(np.abs(moved).max() <= half_bin)
        if not alike:
            raise InputError(f"{path} has other axes than {paths[0].name}, so they form no scan")
    coords: dict[Any, Any] = {role: (role, steps, attrs), **first.coords}
    if shifts.any():
        coords["energy_shift"] = (role, shifts)
    values = np.stack([one.to_numpy() for one in slices])
    return xr.DataArray(values, coords, (role, *first.dims), first.name, first.attrs)

"""Spectra in HDF5: Diamond's I05, SIS at the Swiss Light Source, NXmpes, netCDF and Igor's."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from ...monitor._contracts import quantity_of
from .._arrays import nexus_data, read_nexus_data
from .._io import datasets, numbers, reading, text, unit_of
from ._parsing import Scale, check_shape, ses_header, spectrum, stepped

_SIS_DATA = "Electron Analyzer/Image Data"
_I05_READINGS = {
    "hv": "instrument/monochromator/energy",
    "polar": "instrument/manipulator/sapolar",
    "tilt": "instrument/manipulator/satilt",
    "azimuth": "instrument/manipulator/saazimuth",
    "deflector_x": "instrument/deflector_x/deflector_x",
    "temperature": "sample/temperature",
}
_SIS_READINGS = {"polar": "Theta", "tilt": "Tilt", "azimuth": "Phi", "hv": "hv"}

Layout = Callable[[h5py.File], Iterator[xr.DataArray]]


def read_hdf5(path: Path) -> Iterator[xr.DataArray]:
    with reading(path) as file:
        layout = layout_of(file)
        yield from layout(file) if layout else ()


def read_netcdf3(path: Path) -> Iterator[xr.DataArray]:
    with xr.open_dataset(path, engine="scipy") as stored:
        for variable in stored.data_vars.values():
            check_shape(variable.shape or (1,))
            yield variable.load().assign_attrs(stored.attrs | variable.attrs)


def layout_of(file: h5py.File) -> Layout | None:
    if _SIS_DATA in file:
        return _sis
    if "entry1/analyser/energies" in file:
        return _i05
    # An angle may also be a cube's fourth axis, beside its momenta.
    axes = {quantity_of(unit_of(axis)) for axis in datasets(nexus_data(file)).values()}
    if "angle" in axes and not ("momentum" in axes or "kx" in datasets(nexus_data(file))):
        return _nxmpes
    if (images := _images(file)) and "V" not in images:
        return _netcdf
    return _igor if _waves(file) else None


def _values(dataset: h5py.Dataset) -> np.ndarray:
    check_shape(dataset.shape)
    return numbers(dataset)


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    """Those that are one number or text, without netCDF's own."""
    given = {key: np.asarray(node.attrs[key]) for key in node.attrs if not key.endswith("_LIST")}
    return {
        key: value.item() if value.dtype.kind in "biuf" else text(value)
        for key, value in given.items()
        if value.size == 1 and not re.match("_|CLASS$|NAME$|coordinates$", key)
    }


def _readings(group: Any, places: dict[str, str]) -> dict[str, float]:
    found = {key: group.get(place) for key, place in places.items()} if group else {}
    return {k: float(numbers(d).flat[0]) for k, d in found.items() if isinstance(d, h5py.Dataset)}


def _i05(file: h5py.File) -> Iterator[xr.DataArray]:
    entry, stored = file["entry1"], datasets(file["entry1/analyser"])
    values = _values(stored.pop("data" if "data" in stored else "analyser"))
    angles, energies = (numbers(stored.pop(name)) for name in ("angles", "energies"))
    energies = energies.reshape(-1, values.shape[-1])
    command = text(entry["scan_command"][()]).split() if "scan_command" in entry else []
    # The command names the motors from the outermost loop inwards.
    motors = {name: stored[name] for name in [*command, *stored] if name in stored}
    scales: list[Scale] = []
    for axis, length in enumerate(values.shape[:-2]):
        if length > 1:
            scales.append(_i05_scan(motors, values.shape[:-2], axis))
    scales += [("angles [deg]", angles.reshape(-1, values.shape[-2])[0])]
    scales += [("Kinetic Energy [eV]", energies[0])]
    header: dict[str, Any] = _readings(entry, _I05_READINGS)
    if slit := entry.get("instrument/analyser/entrance_slit_direction"):
        header["geometry_configuration"] = 1 if text(slit[()]) == "vertical" else 2
    found = spectrum(values.reshape([len(centres) for _, centres in scales]), scales, header)
    if found.ndim == 3 and np.ptp(energies[:, 0]):
        found = found.assign_coords(energy_shift=(found.dims[0], energies[:, 0] - energies[0, 0]))
    yield found


def _i05_scan(motors: dict[str, h5py.Dataset], shape: tuple[int, ...], axis: int) -> Scale:
    for name, motor in motors.items():
        if motor.shape == shape and motor.dtype.kind in "iuf":
            steps = np.moveaxis(numbers(motor), axis, 0).reshape(shape[axis], -1)[:, 0]
            if abs(np.sign(np.diff(steps)).sum()) == len(steps) - 1:
                label = "photon energy" if "energy" in name or unit_of(motor) == "eV" else name
                return f"{label} [{unit_of(motor) or 'deg' * ('defl' in name)}]", steps
    return "sweep", np.arange(shape[axis])


def _nxmpes(file: h5py.File) -> Iterator[xr.DataArray]:
    if group := nexus_data(file):
        beam = group.parent.get("instrument/beam_probe") or group.parent.get("instrument/beam")
        yield read_nexus_data(group).assign_attrs(_readings(beam, {"hv": "incident_energy"}))


def _sis(file: h5py.File) -> Iterator[xr.DataArray]:
    data = file[_SIS_DATA]
    values, header = _values(data), _attributes(data)
    scales = []
    for n, length in enumerate(data.shape):
        label = f"{header[f'Axis{n}.Description']} [{header.get(f'Axis{n}.Units', '')}]"
        first, step = data.attrs[f"Axis{n}.Scale"][:2]
        scales.append((label, stepped(first, step, length)))
    header |= _readings(file.get("Other Instruments"), _SIS_READINGS)
    yield spectrum(values, scales, header | {"channel_order": 1})


def _images(file: h5py.File) -> dict[str, h5py.Dataset]:
    return {n: d for n, d in datasets(file).items() if "DIMENSION_LIST" in d.attrs and d.ndim > 1}


def _netcdf(file: h5py.File) -> Iterator[xr.DataArray]:
    stored, images = datasets(file), _images(file)
    scalars = {n: d[()] for n, d in stored.items() if d.shape == () and d.dtype.kind in "iuf"}
    for name in sorted(images, key=lambda name: -images[name].size):
        values, coords = _values(images[name]), {}
        header = _attributes(file) | _attributes(images[name]) | scalars
        for axis in (dimension[0] for dimension in images[name].dims):
            # netCDF stores zeros for a dimension without coordinates.
            bare = "not a netCDF variable" in text(axis.attrs.get("NAME", ""))
            centres = np.arange(axis.size) if bare else numbers(axis)
            coords[axis.name[1:]] = (axis.name[1:], centres, _attributes(axis))
        if "scale_factor" in header or "add_offset" in header:
            values = values * header.pop("scale_factor", 1.0) + header.pop("add_offset", 0.0)
        yield xr.DataArray(values, coords, list(coords), name.strip("_"), header)


def _waves(file: h5py.File) -> list[h5py.Dataset]:
    """At the top, or in a data folder there."""
    groups = [file, *(file.get(name) for name in file)]
    return [d for g in groups for d in datasets(g).values() if "IGORWaveScaling" in d.attrs]


def _igor(file: h5py.File) -> Iterator[xr.DataArray]:
    for wave in _waves(file):
        values, scaling = _values(wave), wave.attrs["IGORWaveScaling"]
        # The first row and the first unit are those of the values themselves.
        units = [text(unit) for unit in np.ravel(wave.attrs.get("IGORWaveUnits", []))][1:]
        labels = np.atleast_2d(wave.attrs.get("IGORWaveDimensionLabels", []))[0]
        scales = []
        for n, length in enumerate(wave.shape):
            unit, label = "".join(units[n : n + 1]), "".join(map(text, labels[n : n + 1]))
            label = f"{label} [{unit}]" if label and unit and "[" not in unit else unit or label
            scales.append((label, stepped(scaling[n + 1][1], scaling[n + 1][0], length)))
        header = ses_header(text(wave.attrs.get("IGORWaveNote", "")))
        yield spectrum(values, scales, header, wave.name.rpartition("/")[2])

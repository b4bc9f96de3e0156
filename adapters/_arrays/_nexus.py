"""Exporting a cube as NeXus, in the application definition NXmpes."""

import re
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._offline import standard_cube
from .._io import writing

FORMAT_VERSION = 1
DEFINITIONS_VERSION = "v2024.02"
#: What the units are called in NeXus.
_UNITS = {"1/Å": "1/angstrom"}
_BEAM, _ANALYSER = "entry/instrument/beam_probe", "entry/instrument/electronanalyzer"
_CLASSES = {
    "entry": "NXentry",
    "entry/data": "NXdata",
    "entry/sample": "NXsample",
    "entry/instrument": "NXinstrument",
    _BEAM: "NXbeam",
    _ANALYSER: "NXelectronanalyzer",
    f"{_ANALYSER}/collectioncolumn": "NXcollectioncolumn",
    f"{_ANALYSER}/energydispersion": "NXenergydispersion",
    f"{_ANALYSER}/detector": "NXelectron_detector",
}


def write_nexus(
    path: Path,
    cube: xr.DataArray,
    overwrite: bool,
    *,
    title: str,
    start_time: float,
    sample: str,
    photon_energy_ev: float,
    binding_energy: bool,
) -> None:
    """The keywords are what NXmpes requires and event files do not record. NaN is unknown."""
    with writing(path, overwrite, FORMAT_VERSION) as file:
        file.attrs.update(NX_class="NXroot", default="entry")
        file.attrs.update(creator="bandwatch", creator_version=version("bandwatch"))
        for name, kind in _CLASSES.items():
            file.create_group(name).attrs["NX_class"] = kind
        file["entry"].attrs["default"] = "data"
        file["entry/definition"] = "NXmpes"
        file["entry/definition"].attrs["version"] = DEFINITIONS_VERSION
        file["entry/title"] = title
        file["entry/start_time"] = datetime.fromtimestamp(start_time, UTC).isoformat()
        file["entry/sample/name"] = sample
        file[f"{_BEAM}/incident_energy"] = photon_energy_ev
        file[f"{_BEAM}/incident_energy"].attrs["units"] = "eV"
        file[f"{_ANALYSER}/collectioncolumn/scheme"] = "momentum dispersive"
        file[f"{_ANALYSER}/energydispersion/scheme"] = "tof"
        _write_data(file["entry/data"], standard_cube(cube))
        file["entry/data/energy"].attrs["type"] = "binding" if binding_energy else "kinetic"


def _write_data(data: h5py.Group, cube: xr.DataArray) -> None:
    names = [re.sub(r"\W", "_", str(dim), flags=re.ASCII) for dim in cube.dims]
    data.attrs.update(signal="data", axes=names)
    counts = cube.to_numpy().astype(np.float32, copy=False)
    data.create_dataset("data", data=counts, compression="gzip", compression_opts=1)
    data["data"].attrs["units"] = "counts"
    for index, (name, dim) in enumerate(zip(names, cube.dims, strict=True)):
        data[name] = cube[dim].to_numpy()
        data.attrs[f"{name}_indices"] = index
        if unit := cube[dim].attrs["units"]:
            data[name].attrs["units"] = _UNITS.get(unit, unit)

"""Exporting a cube as NeXus, in the application definition NXmpes."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._offline import standard_cube
from .._io import atomic_write, check_output

FORMAT_VERSION = 1
DEFINITIONS_VERSION = "v2024.02"
#: What the units are called in NeXus.
_UNITS = {"1/Å": "1/angstrom"}


@dataclass(frozen=True)
class Experiment:
    """What NXmpes requires and event files do not record. NaN stands for unknown."""

    title: str
    start_time: float
    sample: str = "unknown"
    photon_energy_ev: float = math.nan
    binding_energy: bool = False


def write_nexus(
    path: str | Path, cube: xr.DataArray, experiment: Experiment, overwrite: bool = False
) -> None:
    cube = standard_cube(cube)
    with atomic_write(check_output(path, overwrite)) as draft, h5py.File(draft, "w") as file:
        file.attrs.update(
            NX_class="NXroot",
            default="entry",
            creator="bandwatch",
            creator_version=version("bandwatch"),
            format_version=FORMAT_VERSION,
        )
        entry = _group(file, "entry", "NXentry")
        entry.attrs["default"] = "data"
        entry["definition"] = "NXmpes"
        entry["definition"].attrs["version"] = DEFINITIONS_VERSION
        entry["title"] = experiment.title
        entry["start_time"] = datetime.fromtimestamp(experiment.start_time, UTC).isoformat()
        _group(entry, "sample", "NXsample")["name"] = experiment.sample
        _write_instrument(_group(entry, "instrument", "NXinstrument"), experiment)
        _write_data(_group(entry, "data", "NXdata"), cube, experiment)


def _group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = kind
    return group


def _write_instrument(instrument: h5py.Group, experiment: Experiment) -> None:
    beam = _group(instrument, "beam_probe", "NXbeam")
    beam["incident_energy"] = float(experiment.photon_energy_ev)
    beam["incident_energy"].attrs["units"] = "eV"
    analyser = _group(instrument, "electronanalyzer", "NXelectronanalyzer")
    _group(analyser, "collectioncolumn", "NXcollectioncolumn")["scheme"] = "momentum dispersive"
    _group(analyser, "energydispersion", "NXenergydispersion")["scheme"] = "tof"
    _group(analyser, "detector", "NXelectron_detector")


def _write_data(data: h5py.Group, cube: xr.DataArray, experiment: Experiment) -> None:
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
    data["energy"].attrs["type"] = "binding" if experiment.binding_energy else "kinetic"

"""The Fermi edge of a spectrum, for each value of its further axis."""

from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from ...solver._analysis import measure_edge
from ...solver._core import BOLTZMANN, InputError
from .._contracts import Geometry
from ._settling import as_geometry, scale_sign
from ._standard import SCANS, standard_angles, standard_energy

_SUMMED = (*SCANS, "slit_angle", "slit_pixel", "slit_position", "k", "kx", "ky")


def fermi_edge(
    spectrum: xr.DataArray, geometry: Geometry | dict[str, Any] | None = None
) -> xr.Dataset:
    """The ``level`` on the file's own scale and the ``width``, in eV, each with its ``_error``.

    The width is the kT of a Fermi function, so it includes the resolution; ``kelvin`` is that
    temperature. Angles and momenta are summed, along ``geometry.fermi_curve`` if it is given. The
    sums are returned as ``intensity``. A slice without an edge gives NaN.
    """
    geometry = as_geometry(geometry)
    spectrum = standard_energy(spectrum, geometry, [])
    sign, energy = scale_sign(spectrum), spectrum["energy"].to_numpy()
    if geometry.fermi_curve:
        spectrum = standard_angles(spectrum, geometry)
        angle = spectrum["slit_angle"]
        rise = sign * angle * (geometry.fermi_curve[0] + geometry.fermi_curve[1] * angle)
        at = (spectrum["energy"] + rise).clip(energy[0], energy[-1]).drop_vars("energy")
        spectrum = spectrum.interp(energy=at, slit_angle=angle).assign_coords(energy=energy)
    sums = spectrum.sum([dim for dim in spectrum.dims if dim in _SUMMED], dtype=float)
    sums = sums.transpose(..., "energy")
    rows = sums.to_numpy().reshape(-1, len(energy))
    common = measure_edge(energy, rows.sum(axis=0))
    edges = [measure_edge(energy, row, common) or measure_edge(energy, row) for row in rows]
    if not any(edges):
        raise InputError("the spectrum shows no Fermi edge")
    table = np.array([astuple(edge) if edge else [np.nan] * 4 for edge in edges]) * [sign, 1, 1, 1]
    names = ("level", "width", "level_error", "width_error")
    found = sums.assign_coords(energy=sign * energy).to_dataset(name="intensity")
    for name, column in zip(names, table.T, strict=True):
        found[name] = (sums.dims[:-1], column.reshape(sums.shape[:-1]), {"units": "eV"})
    return found.assign(kelvin=(found["width"] / BOLTZMANN).assign_attrs(units="K"))

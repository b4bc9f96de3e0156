"""Bringing a labelled spectrum into eV and degrees, with rising axes in one order."""

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import Geometry, conversion, quantity_of
from ._roles import ANGLES, POSITIVE, label_spectrum

SCANS = ("scan_angle", "deflector_angle")


def standard_energy(data: xr.DataArray, geometry: Geometry, notes: list[str]) -> xr.DataArray:
    """Finite counts, with last an axis in eV that rises with the electrons' energy.

    So binding energies that are positive below the Fermi level change their sign. Repeated sweeps
    are summed, and ``notes`` is told what was assumed or left out.
    """
    spectrum = _with_roles(label_spectrum(data), geometry)
    if "energy" not in spectrum.dims:
        raise InputError(f"no axis is known to be the energy; {_name_them(spectrum)}")
    scale = geometry.energy_scale or spectrum.attrs["energy_scale"]
    if (
        scale == "kinetic"
        and not geometry.energy_scale
        and spectrum.attrs.get("adds_work_function")
    ):
        scale = "kinetic_plus_work_function"
    if scale == "unknown":
        raise InputError(
            "the energy axis does not say whether it is kinetic or binding, or with which sign. "
            "Set geometry.energy_scale to kinetic, binding_negative_below_fermi or "
            "binding_positive_below_fermi"
        )
    if spectrum.attrs.get("energy_scale_inferred") and not geometry.energy_scale:
        notes.append(f"The energy axis is taken for {scale} (geometry.energy_scale).")
    first, last = spectrum.attrs.get("fully_swept", (0, spectrum.sizes["energy"] - 1))
    if last - first + 1 < spectrum.sizes["energy"]:
        swept = spectrum.isel(energy=slice(first, last + 1))
        lost = float(spectrum.sum(dtype=float) - swept.sum(dtype=float))
        notes.append(f"{lost:,.0f} counts are left out, at energies that were not fully swept.")
        spectrum = swept
    if blank := np.count_nonzero(~np.isfinite(spectrum)):
        notes.append(f"{blank:,} pixels hold no number, and count as zero.")
        spectrum = spectrum.where(np.isfinite(spectrum), 0)
    if "sweep" in spectrum.dims:
        notes.append(f"{spectrum.sizes['sweep']} sweeps are summed.")
        spectrum = spectrum.sum("sweep", dtype=float, keep_attrs=True)
    energy = _converted(spectrum["energy"], geometry.energy_unit, "energy")
    spectrum = spectrum.assign_coords(energy=-energy if scale == POSITIVE else energy)
    return _rising(spectrum, "energy").transpose(..., "energy").assign_attrs(energy_scale=scale)


def standard_angles(spectrum: xr.DataArray, geometry: Geometry) -> xr.DataArray:
    """The result of `standard_energy` as ([further axis,] [scanned angle,] slit angle, energy)."""
    if "slit_pixel" in spectrum.dims:
        if geometry.degrees_per_pixel is None:
            raise InputError("the slit's axis is in pixels; set geometry.degrees_per_pixel")
        pixels = spectrum["slit_pixel"].to_numpy()
        degrees = (pixels - pixels.mean()) * geometry.degrees_per_pixel
        spectrum = spectrum.rename(slit_pixel="slit_angle")
        spectrum = spectrum.assign_coords(slit_angle=("slit_angle", degrees, {"units": "deg"}))
    if "slit_angle" not in spectrum.dims:
        raise InputError(f"no axis is known to be the slit's angle; {_name_them(spectrum)}")
    for name in map(str, spectrum.dims[:-1]):
        axis = spectrum[name]
        if name in ANGLES:
            degrees = _converted(axis, geometry.angle_unit, "angle")
            spectrum = spectrum.assign_coords({name: axis.copy(data=degrees)})
            spectrum[name].attrs["units"] = "deg"
        if axis.size == 1 and name != "slit_angle":
            spectrum = spectrum.squeeze(name)
        else:
            spectrum = _rising(spectrum, name)
    scans = [name for name in SCANS if name in spectrum.dims][:1]
    further = [dim for dim in spectrum.dims if dim not in (*scans, "slit_angle", "energy")]
    if len(further) > 1:
        raise InputError(f"there are the further axes {', '.join(map(str, further))}; one may be")
    if scans:
        # A map that was stopped early holds zeros for the rest.
        other = [dim for dim in spectrum.dims if dim != scans[0]]
        if (measured := np.flatnonzero(spectrum.any(other))).size > 1:
            spectrum = spectrum.isel({scans[0]: slice(measured[0], measured[-1] + 1)})
    if min(spectrum.shape[-2:]) < 2:
        raise InputError("the spectrum has only one angle along the slit, or only one energy")
    return spectrum.transpose(*further, *scans, "slit_angle", "energy")


def _name_them(spectrum: xr.DataArray) -> str:
    found = ", ".join(f"{name} ({length})" for name, length in spectrum.sizes.items())
    return f"they are {found}. Set geometry.axes to their roles, as in [energy, slit_angle]"


def _with_roles(spectrum: xr.DataArray, geometry: Geometry) -> xr.DataArray:
    if (roles := geometry.axes) is None:
        return spectrum
    if not len(set(roles)) == len(roles) == spectrum.ndim:
        raise InputError(f"geometry.axes must name {spectrum.ndim} different axes")
    stored = zip(roles, spectrum.dims, strict=True)
    coords = {role: (role, spectrum[dim].to_numpy(), spectrum[dim].attrs) for role, dim in stored}
    return label_spectrum(xr.DataArray(spectrum.to_numpy(), coords, roles, attrs=spectrum.attrs))


def _converted(axis: xr.DataArray, unit: str | None, quantity: str) -> np.ndarray:
    unit = unit or axis.attrs.get("units")
    if (known := quantity_of(unit)) is None or known != quantity:
        found = f"is in {unit[:40]!r}, which is no unit of {quantity}" if unit else "has no unit"
        raise InputError(f"the {axis.name} axis {found}; set geometry.{quantity}_unit")
    return conversion(str(axis.name), unit, known)(axis.to_numpy().astype(float))


def _rising(spectrum: xr.DataArray, name: str) -> xr.DataArray:
    centres = spectrum[name].to_numpy()
    if centres.dtype.kind not in "iuf" or not np.isfinite(centres).all():
        raise InputError(f"the {name} axis must hold finite numbers")
    if len(np.unique(centres)) < len(centres):
        raise InputError(f"the {name} axis holds the same value twice")
    return spectrum if (np.diff(centres) > 0).all() else spectrum.sortby(name)

"""Telling from its labels what each axis of a spectrum is, and what its header records."""

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import (
    STANDARD_UNITS,
    Conversion,
    Geometry,
    StoredScale,
    binding_sign,
    conversion,
    energy_scale,
    quantity_of,
    split_unit,
)

ANGLES = ("slit_angle", "scan_angle", "deflector_angle", "azimuth")
NEGATIVE, POSITIVE = "binding_negative_below_fermi", "binding_positive_below_fermi"
#: Work functions of analysers lie within 0.3 eV of this.
USUAL_WORK_FUNCTION = 4.5

#: Axes by their names, in lower case and without punctuation. The first that fits wins.
_ROLES = {
    "photon_energy": r"hv|photon.*|excitation.*|mono.*",
    "energy": r"e|ev|e[bk]|ebin|ekin|eef|(kinetic|binding)?energ(y|ies)|kinetic|binding",
    "slit_pixel": r"(slit)?pixels?",
    "slit_angle": r"slitangle|yscale|thetax|nonenergyordinate|angles?|yangle|alpha",
    "deflector_angle": r".*defl.*|thetay|psi",
    "azimuth": r".*azi.*|delta",
    "scan_angle": r"scanangle|.*polar(angle)?|.*tilt.*|theta|beta|xi|chi|phi|angular\d",
    "temperature": r".*temp(erature)?",
    "delay": r".*delays?",
    "sweep": r"sweeps?|.*iteration|cycle",
    "kx": "kx",
    "ky": "ky",
    "k": r"k|kp|kpar(allel)?|momentum",
}
_ROLE_OF_UNIT = {"angle": "scan_angle", "momentum": "k", "energy": "energy"}
#: Header entries by their keys, spelled likewise.
_FACTS = {
    "photon_energy_eV": r"(photonenergy|excitationenergy|hv)(ev)?|s[fs]hv|monoe",
    "work_function_eV": r"(eff|sample)?workfunction(ev)?|wf",
    "temperature_K": r"(sample)?temp(erature)?k?",
    "polar_deg": r"(sa)?polar(deg)?|thetadeg|manipulatorp",
    "tilt_deg": r"(sa)?tilt(deg)?|manipulatort",
    "azimuth_deg": r"(sa)?azimuth(deg)?|phideg|manipulatora",
    "deflector_deg": r"deflector(deg|angle|x)|thetay",
}
#: An end of the spectrum with less than this share of the other's intensity lies above E_F.
_DARK = 0.25


def label_spectrum(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """``data`` as stored, with its dimensions named by role and its header's facts as attributes.

    An axis that cannot be told keeps its name, and an energy scale that cannot is "unknown". The
    attribute ``channel_order`` says that energies are stored as an analyser sweeps them, upwards.
    """
    if isinstance(data, xr.Dataset) and data.data_vars:
        data = max(data.data_vars.values(), key=lambda v: v.size).assign_attrs(data.attrs)
    if not isinstance(data, xr.DataArray) or data.dtype.kind not in "biuf" or not data.size:
        raise InputError("a spectrum must be an xarray object that holds real numbers")
    scalars = {str(n): c.item() for n, c in data.coords.items() if not c.ndim}
    header = {str(key): value for key, value in data.attrs.items()} | scalars
    angle_unit, stated = _dialect(data, header)
    coords: dict[str, Any] = {}
    for dim in data.dims:
        name, unit = _name_and_unit(str(dim), data[dim].attrs)
        role = _role(name, unit, "slit_angle" in coords or "slit_pixel" in coords, data, header)
        role = role if role and role not in coords else str(dim)
        if not unit:
            implied = {"slit_pixel": "pixel", "temperature": "K", "photon_energy": "eV"}
            implied |= dict.fromkeys(("k", "kx", "ky"), "1/Å")
            unit = (angle_unit if role in ANGLES else implied.get(role)) or ""
        if (quantity := quantity_of(unit)) and conversion("", unit, quantity) == Conversion():
            unit = STANDARD_UNITS[quantity]
        attrs = {"long_name": name, **data[dim].attrs, "units": unit}
        if energy_scale(name):
            attrs["long_name"] = name
        coords[role] = (role, data[dim].to_numpy(), attrs)
    dims = list(coords)
    if "energy_shift" in data.coords:
        shift = data["energy_shift"]
        coords["energy_shift"] = (dims[data.dims.index(shift.dims[0])], shift.to_numpy())
    spectrum = xr.DataArray(data.to_numpy(), coords, dims, data.name, data.attrs | stated)
    for fact, spelling in _FACTS.items():
        keys = [key for key in (fact, *header) if re.fullmatch(spelling, _plain(key))]
        values = [value for key in keys if (value := _number(header.get(key))) is not None]
        # Zero stands for an energy or a temperature that was not recorded.
        if values := [value for value in values if value > 0 or fact.endswith("deg")]:
            spectrum.attrs[fact] = values[0]
    if spectrum.attrs.get("energy_scale") not in get_args(StoredScale):
        spectrum.attrs |= _scale(spectrum, header, xarray_native=angle_unit is not None)
    return spectrum


def in_angles(data: xr.DataArray) -> bool:
    """Whether ``data`` has no momenta, but an axis along an analyser's slit."""
    roles = {_role(*_name_and_unit(str(d), data[d].attrs), False, data, {}) for d in data.dims}
    return bool(roles & {"slit_angle", "slit_pixel"}) and not roles & {"k", "kx", "ky"}


def file_geometry(spectrum: xr.DataArray) -> dict[str, Any]:
    """The keys of the geometry section that the spectrum itself gives."""
    stored = {key: spectrum.attrs.get(f"geometry_{key}") for key in Geometry.model_fields}
    stored["photon_energy"] = spectrum.attrs.get("photon_energy_eV")
    stored["work_function"] = spectrum.attrs.get("work_function_eV")
    return {key: value for key, value in stored.items() if value is not None}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _number(value: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        number = float(value.replace(",", ".") if isinstance(value, str) else np.squeeze(value))
        return number if math.isfinite(number) else None
    return None


def _name_and_unit(dim: str, attrs: Mapping[str, Any]) -> tuple[str, str]:
    name, unit = split_unit(dim)
    if unit and quantity_of(name) and not quantity_of(unit):
        name, unit = unit, name  # Prodigy writes "eV (Kinetic Energy)".
    elif not unit and len(name) > 1 and quantity_of(name):
        unit = name
    return name, str(attrs.get("units") or attrs.get("unit") or unit or "")


def _role(name: str, unit: str, has_slit: bool, data: xr.DataArray, header: dict) -> str | None:
    """Of several angles the first is the slit's, unless a name says which."""
    plain, quantity = _plain(name), quantity_of(unit)
    role = next((role for role, known in _ROLES.items() if re.fullmatch(known, plain)), None)
    if _plain(unit).startswith("pixel"):
        return "slit_pixel"
    if quantity == "momentum":
        return role if role in ("kx", "ky") else "k"
    if role == "slit_angle" and unit == "mm":
        return "slit_position"
    role = role or _ROLE_OF_UNIT.get(quantity or "")
    if role == "scan_angle" and name == "beta" and header.get("configuration") in (3, 4):
        return "deflector_angle"
    names = [_plain(_name_and_unit(str(dim), {})[0]) for dim in data.dims]
    named = any(re.fullmatch(f"{_ROLES['slit_angle']}|{_ROLES['slit_pixel']}", n) for n in names)
    if role in ANGLES and not (has_slit or named) and (plain == "phi" or "phi" not in names):
        return "slit_angle"
    return role


def _dialect(data: xr.DataArray, header: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The unit of angles in erlab and PyARPES, which store none, and the geometry that they do."""
    number = {key: value for key in header if (value := _number(header[key])) is not None}
    if "eV" in data.dims and "alpha" in data.dims:
        keys = {key: key for key in ("configuration", "beta", "xi", "chi", "delta")}
        keys |= {f"{key}0": f"{key}_offset" for key in ("alpha", "beta", "xi", "chi")}
        stated = {ours: number[key] for ours, key in keys.items() if key in number}
        if "delta" in stated:
            stated["delta"] -= number.get("delta_offset", 0.0)
        return "deg", {f"geometry_{key}": value for key, value in stated.items()}
    if "eV" in data.dims and "phi" in data.dims:
        keys = {"geometry_alpha0": "phi_offset", "polar_deg": "theta", "tilt_deg": "beta"}
        stated = {ours: math.degrees(number[key]) for ours, key in keys.items() if key in number}
        if "alpha" in number:
            stated["geometry_configuration"] = 1 if abs(math.sin(number["alpha"])) > 0.5 else 2
        return "rad", stated
    return None, {}


def _scale(spectrum: xr.DataArray, header: dict[str, Any], xarray_native: bool) -> dict[str, Any]:
    """The energy scale as attributes. Where no label settles it, most signs must agree."""
    if "energy" not in spectrum.dims or spectrum["energy"].dtype.kind not in "iuf":
        return {"energy_scale": "unknown"}
    axis = spectrum["energy"]
    energy = axis.to_numpy()
    entries = [v for k, v in header.items() if _plain(k) in ("energyscale", "energyaxis")]
    stated = energy_scale(*map(str, [axis.attrs["long_name"], axis.attrs.get("type"), *entries]))
    if stated == "kinetic" and not (xarray_native and energy.min() < 0):
        return {"energy_scale": "kinetic"}
    if stated == "fermi" or (xarray_native and (stated or energy.min() <= 0)):
        return {"energy_scale": NEGATIVE}
    profile = spectrum.sum([dim for dim in spectrum.dims if dim != "energy"]).sortby("energy")
    low, *_, high = (part.sum() for part in np.array_split(profile.to_numpy(), 10))
    dark = int(high < _DARK * low) - int(low < _DARK * high)
    votes = dark + int(np.sign(energy[-1] - energy[0])) * bool(header.get("channel_order"))
    top = spectrum.attrs.get("photon_energy_eV", 3 * USUAL_WORK_FUNCTION) - USUAL_WORK_FUNCTION
    scale = "unknown"
    if stated == "binding" or (energy.min() <= 0 <= energy.max() and votes):
        scale = {1: NEGATIVE, -1: POSITIVE}.get(np.sign(votes + binding_sign(energy)), scale)
    elif energy.min() > 0 and energy.max() > top / 2 and (votes > 0 or xarray_native):
        scale = "kinetic"
    return {"energy_scale": scale, "energy_scale_inferred": 1}

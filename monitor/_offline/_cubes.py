"""Giving a labelled cube bandwatch's own axis names, units and order."""

import re

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import UNITS

_SPELLINGS = {
    "kx": "kx",
    "ky": "ky",
    "k": "k kpath kpar kparallel momentum",
    "energy": "energy e ev ebin ekin eb energies bindingenergy kineticenergy",
    "delay": "delay delays tpp pumpprobedelay",
}
_NAMES = {spelling: name for name, known in _SPELLINGS.items() for spelling in known.split()}
#: What one of a foreign unit is in ours.
_FACTORS = {
    "energy": {"meV": 1e-3},
    "delay": {"fs": 1e-3, "ns": 1e3},
    **{name: {"1/nm": 0.1, "nm^-1": 0.1, "nm-1": 0.1} for name in ("kx", "ky", "k")},
}


def axis_name(name: object) -> str:
    """Our name for an axis that others spell differently, such as ``E`` or ``k_x``."""
    return _NAMES.get(re.sub(r"[\s_-]", "", str(name).lower()), str(name))


def check_axis(name: str, centres: np.ndarray) -> None:
    if centres.dtype.kind not in "iuf" or not np.isfinite(centres).all():
        raise InputError(f"the {name} axis must hold finite numbers")
    steps = np.diff(centres.astype(float))
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"the {name} axis must rise or fall throughout")


def is_even(centres: np.ndarray) -> bool:
    """Whether all centres lie within a twentieth of a bin of an even spacing."""
    even = np.linspace(centres[0], centres[-1], len(centres))
    return len(centres) < 3 or np.abs(centres - even).max() <= abs(even[1] - even[0]) / 20


def standard_cube(cube: xr.DataArray) -> xr.DataArray:
    """``cube`` as (kx, ky, energy[, fourth]) or, for a cut, (k, energy[, fourth])."""
    if not isinstance(cube, xr.DataArray):
        raise InputError(f"the cube must be an xarray.DataArray, not {type(cube).__name__}")
    names = [axis_name(dim) for dim in cube.dims]
    momenta: list[str] = [name for name in ("kx", "ky", "k") if name in names]
    if cube.ndim == 2 and "energy" in names and not momenta:
        momenta = [name for name in names if name != "energy"]
    others = [name for name in names if name not in (*momenta, "energy")]
    if "energy" not in names or not momenta or len(others) > 1 or len(set(names)) < len(names):
        raise InputError(
            f"the axes are {', '.join(map(str, cube.dims))}, but energy and calibrated momenta "
            "(kx and ky, or k for a cut) are needed, with at most one more"
        )
    cube = cube.rename({old: new for old, new in zip(cube.dims, names, strict=True) if old != new})
    for name in names:
        if name not in cube.coords:
            raise InputError(f"the {name} axis has no coordinates")
        check_axis(name, cube[name].to_numpy())
        attrs = dict(cube[name].attrs)
        unit = attrs.pop("unit", attrs.get("units", UNITS.get(name, "")))
        factor = _FACTORS.get(name, {}).get(unit, 1.0)
        attrs["units"] = unit if factor == 1 else UNITS[name]
        cube = cube.assign_coords({name: (name, cube[name].to_numpy() * np.float64(factor), attrs)})
    return cube.transpose(*momenta, "energy", *others)

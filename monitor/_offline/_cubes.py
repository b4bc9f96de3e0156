"""Giving a labelled cube bandwatch's own axis names, units and order."""

import logging
import re

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import (
    UNITS,
    Quantity,
    binding_sign,
    conversion,
    energy_scale,
    quantity_of,
    split_unit,
)

log = logging.getLogger(__name__)

_SPELLINGS = {
    "kx": "kx",
    "ky": "ky",
    "k": "k kpath kpar kparallel momentum",
    "energy": "energy e ev ebin ekin eb energies bindingenergy kineticenergy",
    "delay": "delay delays tpp pumpprobedelay",
}
_NAMES = {spelling: name for name, known in _SPELLINGS.items() for spelling in known.split()}
#: The attributes that a conversion from angles leaves on a cube, and that its bands inherit.
NOTES = ("geometry", "assumptions")
_QUANTITIES: dict[str, Quantity] = {"energy": "energy", "delay": "delay"}
#: The attributes of an energy axis that may name its scale.
_SCALE_KEYS = ("type", "energy_scale", "long_name", "standard_name")


def axis_name(name: object) -> str:
    """Our name for an axis that others spell differently, such as ``E`` or ``k_x``."""
    plain = re.sub(r"[\s_-]", "", split_unit(str(name))[0].lower())
    return "energy" if energy_scale(str(name)) else _NAMES.get(plain, str(name))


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
    labels = dict(zip(names, map(str, cube.dims), strict=True))
    cube = cube.rename({old: new for old, new in zip(cube.dims, names, strict=True) if old != new})
    for name, label in labels.items():
        if name not in cube.coords:
            raise InputError(f"the {name} axis has no coordinates")
        quantity = "momentum" if name in momenta else _QUANTITIES.get(name)
        cube = cube.assign_coords({name: standard_axis(cube[name], label, quantity)})
    return cube.transpose(*momenta, "energy", *others)


def standard_axis(axis: xr.DataArray, label: str, quantity: Quantity | None) -> xr.Variable:
    """In our unit, and as E − E_F if it is a binding energy. ``label`` is its name as stored."""
    name, centres, attrs = str(axis.name), axis.to_numpy(), dict(axis.attrs)
    check_axis(name, centres)
    stated = attrs.pop("unit", attrs.get("units", split_unit(label)[1]))
    unit = UNITS.get(name, "") if stated is None else str(stated)
    if quantity == "momentum" and quantity_of(unit) == "angle":
        raise InputError(
            f"the {label} axis is an angle in {unit}; `bandwatch convert` gives momenta"
        )
    if quantity and unit:
        centres = conversion(f"the {label} axis", unit, quantity)(centres)
        unit = UNITS.get(name, UNITS["k"])
    sign = stated_sign(centres, attrs, label) if name == "energy" else 1
    return xr.Variable(name, sign * centres.astype(float), attrs | {"units": unit})


def stated_sign(energies: np.ndarray, attrs: dict, label: str = "") -> int:
    """What turns ``energies`` into E − E_F. The keys that name their scale leave ``attrs``."""
    scale = energy_scale(*(str(attrs.pop(key, "")) for key in _SCALE_KEYS), label)
    if scale != "binding" or binding_sign(energies) > 0:
        return 1
    log.warning("The energies are binding energies; their sign is changed, for E − E_F.")
    return -1

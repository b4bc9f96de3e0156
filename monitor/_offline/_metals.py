"""What metals are measured for: Fermi surfaces and line widths. xarray in, xarray out."""

import math
from contextlib import suppress

import numpy as np
import xarray as xr

from ...solver._analysis import fermi_contours, width_against_energy
from ...solver._core import InputError
from .._drift import before_time_zero
from ._labelled import node_axes, standard_bands, standard_fit, stored_settings

_EV = {"units": "eV"}


def fermi_surface(bands: xr.Dataset | xr.DataArray, level: float | None = None) -> xr.Dataset:
    """Where the bands cross the Fermi level, and the pockets that they enclose.

    Over ``crossing``: its ``band``, the ``contour`` that it belongs to, ``k`` or ``kx`` and ``ky``,
    ``k_error`` and ``velocity``. Over ``pocket``: ``area``, ``density`` (for two spins),
    ``k_fermi``, ``mean_velocity`` and ``holes``. Each measure has an ``_error``.
    ``level`` (eV) takes the place of the fitted Fermi edge, as theory needs.
    """
    return _fermi_surface(standard_bands(bands), level)


def derived_tables(bands: xr.Dataset) -> dict[str, xr.Dataset]:
    """Those of ``fermi`` and ``widths`` that standard bands have what it takes for."""
    tables = {}
    for name, derive in ("fermi", _fermi_surface), ("widths", _line_widths):
        with suppress(InputError):
            tables[name] = derive(bands)
    return tables


def _fermi_surface(bands: xr.Dataset, level: float | None = None) -> xr.Dataset:
    fit, axes, settings = standard_fit(bands), node_axes(bands), stored_settings(bands)
    if level is None and "fermi_level" not in fit.tuning:
        raise InputError("no Fermi edge was fitted to these bands, so give the level")
    if level is not None and not math.isfinite(level):
        raise InputError(f"the level must be finite, not {level:g}")
    if not (names := [name for name in list(axes)[:2] if len(axes[name]) > 1]):
        raise InputError("a Fermi surface needs bands over momenta")
    centres, numbers = tuple(axes.values()), bands["band"].to_numpy()
    before = before_time_zero(centres, settings.drift.time_zero)
    found = fermi_contours(fit, centres, settings.symmetry, before, level)
    in_angstrom = bands[names[0]].attrs.get("units") != ""
    k, speed = ({"units": unit if in_angstrom else ""} for unit in ("1/Å", "eV Å"))
    contour = np.repeat(np.arange(len(found)), [len(c.k) for c in found])
    owners = numbers[[c.band for c in found]]
    table = xr.Dataset({"band": ("crossing", owners[contour]), "contour": ("crossing", contour)})
    for i, name in enumerate(names if len(names) > 1 else ["k"]):
        table[name] = ("crossing", [point[i] for c in found for point in c.k], k)
    for name, unit in (("k_error", k), ("velocity", speed), ("velocity_error", speed)):
        table[name] = ("crossing", [x for c in found for x in getattr(c, name)], unit)
    if len(names) > 1:
        pockets = {number: c.pocket for number, c in enumerate(found) if c.pocket}
        table["pocket_band"] = ("pocket", owners[list(pockets)])
        table["pocket_contour"] = ("pocket", np.array(list(pockets), int))
        table["holes"] = ("pocket", np.array([p.holes for p in pockets.values()], bool))
        units = {"area": "1/Å^2", "density": "1/cm^2", "k_fermi": "1/Å", "mean_velocity": "eV Å"}
        for name, symbol in units.items():
            pairs = np.reshape([getattr(pocket, name) for pocket in pockets.values()], (-1, 2))
            table[name] = ("pocket", pairs[:, 0], {"units": symbol})
            table[f"{name}_error"] = ("pocket", pairs[:, 1], {"units": symbol})
    error = fit.tuning.get("fermi_level_error", math.nan) if level is None else 0.0
    level = fit.tuning["fermi_level"] if level is None else level
    return table.assign(level=((), level, _EV), level_error=((), error, _EV))


def line_widths(bands: xr.Dataset) -> xr.Dataset:
    """Each band's ``width`` and ``width_error`` against its ``energy``, over (band, step).

    The width is the full one at half maximum along energy, with the instrument's resolution.
    """
    return _line_widths(standard_bands(bands))


def _line_widths(bands: xr.Dataset) -> xr.Dataset:
    if "lines_width_error" not in bands:
        raise InputError("no line widths were fitted to these bands")
    axes = tuple(node_axes(bands).values())
    before = before_time_zero(axes, stored_settings(bands).drift.time_zero)
    table = width_against_energy(standard_fit(bands), axes, before)
    columns = zip(("energy", "width", "width_error"), table, strict=True)
    variables = {name: (("band", "step"), values, _EV) for name, values in columns}
    return xr.Dataset(variables, {"band": bands["band"]})

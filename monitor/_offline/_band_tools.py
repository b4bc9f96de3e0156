"""Working on finished bands: cuts, tidying and local parameters. xarray in, xarray out."""

import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from skimage import restoration

from ...solver._analysis import (
    LocalFit,
    Measured,
    Point,
    Surface,
    best_covered,
    equivalents,
    find_stationary,
    fit_local,
    gap,
    k_path,
    sample,
    surfaces,
    symmetry_mean,
)
from ...solver._analysis import tile as tile_seed
from ...solver._core import InputError, Seed, Symmetry, Zone
from .._contracts import Settings
from .._drift import before_time_zero
from ._cubes import axis_name, standard_cube
from ._labelled import fit_of, node_axes, seed_of, standard_bands, stored_json, stored_settings

log = logging.getLogger(__name__)

Bands = xr.Dataset | xr.DataArray
#: An object, or its config section as a mapping. None takes what the bands were made with.
ZoneLike = Zone | Mapping[str, Any] | None
SymmetryLike = Symmetry | Mapping[str, Any] | None
T = TypeVar("T", xr.Dataset, xr.DataArray)

_MAPS = ("energy", "uncertainty", "supported", "seed")
_UNITS = {
    "energy": "eV",
    "gap": "eV",
    "mass": "m_e",
    "mass_1": "m_e",
    "mass_2": "m_e",
    "angle": "degree",
    "warping": "eV Å^3",
}


def cut(data: T, path: str | Sequence[Point], zone: ZoneLike = None) -> T:
    """A cube or bands along a path such as ``"G-M-K-G"`` or ``[(0, 0), (0, 1.2)]``.

    Values are interpolated linearly, at the grid's own spacing. Beyond the grid there is NaN.
    """
    if isinstance(data, xr.DataArray) and "energy" in map(axis_name, data.dims):
        cube = _along(standard_cube(data).to_dataset(name="cube"), path, zone)["cube"]
        return cube.transpose("k", ...).rename(data.name)
    bands = standard_bands(data)
    line = _along(bands[[name for name in _MAPS if name in bands]], path, zone)
    line = line.assign(supported=line["supported"] > 0.999).transpose("band", "k", ...)
    if "correlated_nodes" in bands:
        line["correlated_nodes"] = bands["correlated_nodes"] ** 0.5
    return line if isinstance(data, xr.Dataset) else line["energy"]


def _along(maps: xr.Dataset, path: str | Sequence[Point], zone: ZoneLike) -> xr.Dataset:
    axes = _plane(maps, "a path")
    step = max(np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes)
    line = k_path(path, stored_settings(maps, zone=zone).zone, step or 1.0)
    if np.isnan(sample(np.zeros(tuple(map(len, axes))), axes, line.kx, line.ky)).all():
        raise InputError("the path lies outside the momentum axes")
    along = xr.apply_ufunc(
        lambda values: sample(values, axes, line.kx, line.ky),
        maps,
        input_core_dims=[("kx", "ky")],
        output_core_dims=[("k",)],
        keep_attrs=True,
    )
    unit = {"units": "1/Å"}
    marks = {**unit, "corners": list(line.corners), "labels": list(line.labels)}
    return along.assign_coords(
        k=("k", line.distance, marks), kx=("k", line.kx, unit), ky=("k", line.ky, unit)
    )


def symmetrise(bands: Bands, symmetry: SymmetryLike = None) -> xr.Dataset:
    """Each node as the mean of its supported images, which also fills in unsupported nodes.

    The uncertainty is the images' mean too: they may share their errors, so no gain is claimed.
    """
    bands = standard_bands(bands)
    group = stored_settings(bands, symmetry=symmetry).symmetry
    if group.order == 1:
        raise InputError("symmetrising needs a symmetry: a rotation, a mirror or both")
    axes, changed = _plane(bands, "symmetrising"), {}
    for name in ("energy", "uncertainty"):
        maps = bands[name].where(bands["supported"]).transpose(..., "kx", "ky")
        mean = maps.copy(data=symmetry_mean(maps.to_numpy(), axes, group)).transpose(
            *bands[name].dims
        )
        changed[name] = mean.fillna(bands[name]).assign_attrs(bands[name].attrs)
    return _noted(bands.assign(changed | {"supported": mean.notnull()}), "symmetrised", group.order)


def smooth(bands: Bands, weight: float | None = None) -> xr.Dataset:
    """Total-variation smoothing. ``weight`` is in eV; by default each band's median uncertainty."""
    if weight is not None and not 0 <= weight < np.inf:
        raise InputError(f"the smoothing weight must not be negative, and {weight:g} is given")
    bands = standard_bands(bands)
    fit, axes = fit_of(bands), tuple(node_axes(bands).values())
    weights = [
        float(np.median(error[good]) if good.any() else 0) if weight is None else weight
        for error, good in zip(fit.uncertainty, fit.supported, strict=True)
    ]
    smoothed = [
        restoration.denoise_tv_chambolle(band, own, eps=1e-5, max_num_iter=500) if own else band
        for band, own in zip(Seed.of(fit.energy, axes).on(axes), weights, strict=True)
    ]
    energy = bands["energy"].copy(data=np.where(np.isfinite(fit.energy), smoothed, np.nan))
    return _noted(bands.assign(energy=energy), "total_variation", weights)


def tile(wedge: Bands, symmetry: SymmetryLike, zone: ZoneLike = None) -> xr.DataArray:
    """Theory for a wedge, completed over the zone. What no image of it reaches is NaN."""
    wedge = standard_bands(wedge)
    settings = stored_settings(wedge, symmetry=symmetry, zone=zone)
    whole = tile_seed(seed_of(wedge), settings.symmetry, settings.zone)
    coords = {"band": wedge["band"], **dict(zip(("kx", "ky"), whole.axes or (), strict=True))}
    return xr.DataArray(whole.energy, coords, name="energy", attrs={"units": "eV"})


def local_parameters(
    bands: Bands,
    at: Point | float,
    radius: float = 0.15,
    *,
    search: bool = True,
    zone: ZoneLike = None,
) -> xr.Dataset:
    """Each band's energy, masses, warping and gap to the next band, each with an ``_error``.

    ``at`` is a named point of the zone, (kx, ky), k on a cut, or "max" or "min" for that of the
    first band. With ``search`` it moves to the first band's nearest maximum, minimum or saddle.
    A cubic is fitted within ``radius`` (1/Å); a band not measured there gives NaN.
    """
    bands = standard_bands(bands)
    axes, settings = node_axes(bands), stored_settings(bands, zone=zone)
    if not axes or bands[next(iter(axes))].attrs.get("units") == "":
        raise InputError("local parameters need momenta in 1/Å, which these bands do not have")
    if not 0 < radius < np.inf:
        raise InputError(f"the radius must be positive, not {radius:g}")
    centres = tuple(axes.values())
    before = before_time_zero(centres, settings.drift.time_zero)
    found = surfaces(fit_of(bands), centres, settings.symmetry, before)
    point = _point(found[0], at, radius, settings)
    if search:
        try:
            point = find_stationary(found[0], point, radius)
        except InputError as error:
            log.warning("%s; the parameters are those at that point", error)
    fits = [_local_or_none(surface, point, radius) for surface in found]
    if not any(fits):
        fit_local(found[0], point, radius)  # Raises, with the reason.
    rows = [_parameters(fit, below) for fit, below in zip(fits, [*fits[1:], None], strict=True)]
    table = xr.Dataset(coords={"band": bands["band"], **dict(zip(axes, point, strict=False))})
    for name in list(_UNITS)[: 3 if len(point) == 1 else None]:
        values, errors = np.array([row.get(name, (np.nan, np.nan)) for row in rows]).T
        table[name] = ("band", values, {"units": _UNITS[name]})
        table[f"{name}_error"] = ("band", errors, {"units": _UNITS[name]})
    return table.assign_attrs(radius=radius)


def _point(surface: Surface, at: Point | float, radius: float, settings: Settings) -> np.ndarray:
    if isinstance(at, str) and at in ("max", "min"):
        height = np.where(surface.supported, surface.energy * (1 if at == "max" else -1), -np.inf)
        index = np.unravel_index(np.argmax(height), height.shape)
        return np.array([axis[i] for axis, i in zip(surface.axes, index, strict=True)])
    if (len(surface.axes) == 1) != isinstance(at, int | float):
        raise InputError("a point on a cut is one number, and on a map a name or (kx, ky)")
    if isinstance(at, int | float):
        return np.array([float(at)])
    return best_covered(surface, equivalents(at, settings.zone), radius)


def _local_or_none(surface: Surface, at: np.ndarray, radius: float) -> LocalFit | None:
    try:
        return fit_local(surface, at, radius)
    except InputError:
        return None


def _parameters(fit: LocalFit | None, below: LocalFit | None) -> dict[str, Measured]:
    if fit is None:
        return {}
    row = {"energy": fit.energy(), "mass": fit.mass()}
    if below:
        row["gap"] = gap(fit, below)
    if len(fit.at) == 2:
        row["mass_1"], row["mass_2"] = fit.principal_masses()
        row |= {"angle": fit.principal_angle(), "warping": fit.warping()}
    return row


def _plane(data: xr.Dataset, purpose: str) -> tuple[np.ndarray, ...]:
    if not {"kx", "ky"} <= set(data.dims):
        raise InputError(f"{purpose} needs the axes kx and ky")
    return data["kx"].to_numpy(), data["ky"].to_numpy()


def _noted(bands: xr.Dataset, step: str, value: object) -> xr.Dataset:
    return bands.assign_attrs(tuning=json.dumps(stored_json(bands, "tuning") | {step: value}))

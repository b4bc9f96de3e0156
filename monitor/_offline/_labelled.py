"""A reconstruction as an xarray Dataset, which is what users hold and files store."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from ...solver._analysis import correlated_nodes
from ...solver._core import LINES_DIMENSIONS, BandFit, InputError, Lines, Seed
from .._contracts import UNITS, DelayResponse, Dynamics, Settings, band_label, conversion
from ._cubes import axis_name, check_axis, standard_axis, stated_sign

_EV = {"units": "eV"}
_LINES_IN_EV = ("sigma", "gamma", "width_map", "width_error", "level")


def label_fit(
    fit: BandFit,
    axes: Mapping[str, np.ndarray],
    settings: Settings,
    units: Mapping[str, str] | None = None,
    numbers: Sequence[int] = (),
) -> xr.Dataset:
    """``axes`` are the nodes', in order. ``numbers`` are the bands' places in the seed."""
    maps, units = ("band", *axes), {**UNITS, **(units or {})}
    variables: dict[str, tuple] = {
        "energy": (maps, fit.energy, _EV),
        "uncertainty": (maps, fit.uncertainty, _EV),
        "supported": (maps, fit.supported),
        "seed": (maps, fit.seed, _EV),
    }
    if "correlated_nodes" in fit.tuning:
        # A variable as well, so that it stays with its band when a user selects some.
        variables["correlated_nodes"] = ("band", correlated_nodes(fit))
    if fit.lines:
        for name, over in LINES_DIMENSIONS.items():
            if (values := getattr(fit.lines, name)) is not None:
                over = (*over[:-1], *axes) if over[-1] == "nodes" else over
                variables[f"lines_{name}"] = (over, values, _EV if name in _LINES_IN_EV else {})
    coords = {name: (name, axis, {"units": units.get(name, "")}) for name, axis in axes.items()}
    numbers = list(numbers or range(len(fit.energy)))
    if names := settings.band_names:
        coords["band_name"] = ("band", np.array([names.get(n, "") for n in numbers]), {})
    return xr.Dataset(
        variables,
        {"band": numbers, **coords},
        {
            "method": fit.method,
            "backend": fit.backend,
            "tuning": json.dumps(fit.tuning, default=lambda value: np.asarray(value).tolist()),
            "settings": settings.model_dump_json(),
        },
    )


def band_labels(bands: xr.Dataset, prefix: str = "band ") -> list[str]:
    """`band_label` for each band of a result."""
    numbers = bands["band"].to_numpy().tolist()
    names = bands["band_name"].to_numpy().tolist() if "band_name" in bands.coords else []
    return [band_label(n, dict(zip(numbers, names, strict=False)), prefix) for n in numbers]


def label_response(response: DelayResponse, axis: str) -> dict[str, tuple]:
    """The variables that hold a delay response."""
    arrays = {field.name: getattr(response, field.name) for field in fields(response)}
    return {
        f"response_{name}": (("band", axis), array, _EV) if array.ndim == 2 else (axis, array)
        for name, array in arrays.items()
    }


def label_dynamics(dynamics: Dynamics, axis: str) -> dict[str, tuple]:
    """The variables that hold what a pump does. Errors and fits are laid out as their values."""
    layout: dict[str, tuple] = {
        "population": (("band", axis), ""),
        "lifetime": ("band", "ps"),
        "time_zero": ((), "ps"),
        "unpumped": (axis, ""),
    }
    if np.isfinite(dynamics.temperature).any():
        layout |= {"temperature": (axis, "K"), "cooling_time": ((), "ps")}
    return {
        f"response_{name}": (over, values, {"units": unit})
        for stem, (over, unit) in layout.items()
        for name, values in vars(dynamics).items()
        if name.startswith(stem)
    }


def fit_of(bands: xr.Dataset) -> BandFit:
    """The inverse of `label_fit`. Bands without errors, as theory has, count as exact."""
    return standard_fit(standard_bands(bands))


def standard_fit(bands: xr.Dataset) -> BandFit:
    """`fit_of` for bands from `standard_bands` or `label_fit`."""
    names = ("amplitude", "sigma", "gamma", "background", "shapes", "edge")
    lines = None
    if all(f"lines_{name}" in bands for name in names):
        stored = (name for name in LINES_DIMENSIONS if f"lines_{name}" in bands)
        lines = Lines(**{name: bands[f"lines_{name}"].to_numpy() for name in stored})
    tuning = stored_json(bands, "tuning")
    if "correlated_nodes" in bands:
        tuning["correlated_nodes"] = bands["correlated_nodes"].to_numpy().tolist()
    return BandFit(
        bands["energy"].to_numpy(),
        bands["uncertainty"].to_numpy(),
        bands["supported"].to_numpy(),
        bands.get("seed", bands["energy"]).to_numpy(),
        bands.attrs.get("method", ""),
        bands.attrs.get("backend", ""),
        tuning,
        lines,
    )


def seed_of(bands: xr.Dataset | xr.DataArray) -> Seed:
    """Bands whose axes have no coordinates, or merely numbered points, span the data's."""
    bands = standard_bands(bands)
    axes = node_axes(bands)
    placed = all(
        name in bands.coords and bands[name].attrs.get("units") != "" for name in list(axes)[:2]
    )
    return Seed.of(bands["energy"].to_numpy(), tuple(axes.values()) if placed and axes else None)


def with_sections(settings: Settings | None, sections: Mapping[str, Any]) -> Settings:
    """``settings`` with some of its sections replaced, each by its object or by a mapping."""
    try:
        return Settings.model_validate({**dict(settings or Settings()), **sections})
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def stored_json(bands: xr.Dataset, name: str) -> dict[str, Any]:
    """The mapping in an attribute; empty if another program has put its own notes there."""
    try:
        return dict(json.loads(bands.attrs.get(name, "{}")))
    except (ValueError, TypeError):
        return {}


def stored_settings(bands: xr.Dataset, **sections: Any) -> Settings:
    """The geometry that ``bands`` were made with, unless ``sections`` give another."""
    stored = stored_json(bands, "settings")
    kept = {name: stored[name] for name in ("symmetry", "zone", "drift") if name in stored}
    given = {name: section for name, section in sections.items() if section is not None}
    return with_sections(None, kept | given)


def node_axes(bands: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): bands[name].to_numpy().astype(float) for name in bands["energy"].dims[1:]}


def standard_bands(bands: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset with ``energy``, ``uncertainty`` and ``supported`` as (band, kx, ky[, fourth])."""
    if isinstance(bands, xr.DataArray):
        bands = bands.to_dataset(name="energy")
    if not isinstance(bands, xr.Dataset) or "energy" not in bands.data_vars:
        raise InputError("bands must be a DataArray of energies, or a Dataset with one so named")
    names = {dim: axis_name(dim) for dim in bands["energy"].dims}
    bands = bands.rename({old: new for old, new in names.items() if old != new})
    if "band" not in bands.dims:
        bands = bands.expand_dims("band")
    if "band" not in bands.coords:
        bands = bands.assign_coords(band=np.arange(bands.sizes["band"]))
    bands = bands.transpose("band", "term", "kx", "ky", "k", ..., missing_dims="ignore")
    for label, name in names.items():
        if name in ("kx", "ky", "k"):
            bands = bands.assign_coords({name: standard_axis(bands[name], str(label), "momentum")})
        elif name != "band":
            check_axis(name, bands[name].to_numpy())
    energy, attrs = bands["energy"].astype(float), dict(bands["energy"].attrs)
    error = bands.get("uncertainty", xr.zeros_like(energy))
    unit, sign = attrs.get("units"), stated_sign(energy.to_numpy(), attrs)
    if (factor := sign * conversion("the bands' energy", unit, "energy").factor) != 1:
        energy = energy.copy(data=factor * energy.data)
        energy.attrs = attrs | _EV
    to_ev = conversion("the bands' uncertainty", error.attrs.get("units", unit), "energy").factor
    error = error if to_ev == 1 else (to_ev * error).assign_attrs(_EV)
    supported = (abs(energy) < np.inf) & bands.get("supported", np.True_).astype(bool)
    return bands.assign(
        energy=energy, uncertainty=error, supported=(energy.dims, supported.to_numpy())
    )

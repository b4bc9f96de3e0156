"""Bands from theory files and from earlier results, as a seed or as the reference for drift."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._contracts import Settings, TheorySettings
from ...monitor._offline import (
    Theory,
    axis_name,
    calculated_seed,
    choose_seed,
    fit_of,
    seed_of,
    standard_bands,
)
from ...solver._core import BandFit, InputError, Seed, naming
from .._io import datasets, is_dataset, numbers, reading
from .._theory import is_theory, read_theory
from ._bands import stored_bands
from ._cube import axis_attributes, fitting_orders, numbered_path

log = logging.getLogger(__name__)

_MOMENTA: tuple[str, ...] = ("kx", "ky", "k")
_MATLAB = ("evb", "kxxsc", "kyysc")
_FOR_CALCULATIONS = {*TheorySettings.model_fields, "normal", "kx_along", "kz", "energy_range"}


def load_seed(settings: Settings) -> Seed:
    """The config's seed with all its bands. A `Monitor` applies ``bands.select`` itself."""
    read, axes = read_seed(settings), settings.grid.node_axes if settings.axes else None
    if not (isinstance(read, Theory) or (settings.bands and settings.bands.shapes)):
        return choose_seed(settings, read, axes, whole=True)
    momenta = dict(zip(settings.grid.names, settings.grid.node_axes, strict=False))
    theory = read if isinstance(read, Theory) else None
    bands = calculated_seed(settings, theory, momenta, settings.grid.energy)
    return choose_seed(settings, bands, axes, whole=True)


def load_reference(settings: Settings, seed: Seed) -> BandFit | None:
    """The bands of ``drift.reference`` on the monitor's momenta, if that setting names a file.

    Of a fourth axis, the first bin is taken. Bands of the seed that the file lacks are unsupported.
    """
    path = settings.drift.reference
    if not isinstance(path, Path):
        return None
    saved = read_bands(path)
    wanted = list((settings.bands and settings.bands.select) or range(seed.count))
    if not {*wanted} <= {*saved["band"].to_numpy()} or not {"kx", "ky"} <= set(saved.dims):
        raise InputError(f"{path}: the reference must have the bands {wanted} over kx and ky")
    saved = saved[[name for name in ("energy", "uncertainty", "supported") if name in saved]]
    further = set(saved.dims) - {"band", "kx", "ky"}
    saved = saved.isel(dict.fromkeys(further, 0)).astype(float).reindex(band=range(seed.count))
    axes = dict(zip(("kx", "ky"), settings.grid.node_axes, strict=False))
    if any(saved.sizes[k] != len(a) or not np.allclose(saved[k], a) for k, a in axes.items()):
        saved = saved.interp(axes)
    if "supported" in saved:
        saved["supported"] = saved["supported"] > 0.99
    if not np.isfinite(saved["energy"]).any():
        raise InputError(f"{path}: the reference has no bands on this momentum grid")
    return fit_of(saved)


def read_seed(settings: Settings) -> xr.Dataset | Theory | None:
    """What ``bands.seed`` names: a calculation, or bands that are on a grid already."""
    if settings.bands is None or (path := settings.bands.seed) is None:
        return None
    if is_theory(path):
        given = settings.bands.model_dump(include={*TheorySettings.model_fields})
        return read_theory(path, **given)
    if keys := settings.bands.model_dump(exclude_defaults=True).keys() & _FOR_CALCULATIONS:
        raise InputError(f"bands.{min(keys)} is for a calculation's own files, and {path} is none")
    return read_bands(path)


def read_bands(path: Path | str) -> xr.Dataset:
    """The bands of a BANDS.h5, a RUN.h5, a theory file or one of fuller's."""
    if Path(path).is_file() and not h5py.is_hdf5(path):
        return _old_matlab(path)
    with reading(path) as file:
        if isinstance(file.get("history"), h5py.Group) or is_dataset(file, "bands/energy"):
            return stored_bands(file)
        if all(is_dataset(file, name) for name in _MATLAB):
            # Version 7.3 stores each array with its axes reversed.
            return _matlab({name: numbers(file[name]).T for name in _MATLAB})
        for name in ("bands", "bands/Eb", "data/kpath", "data/kimage"):
            if is_dataset(file, name) and not (name == "data/kimage" and "data/E" in file):
                return _gridded(file, name)
        raise InputError(
            "no bands found: expected /bands with /kx and /ky, /bands/energy, /bands/Eb, "
            "/data/kpath, or evb with kxxsc and kyysc"
        )


def _gridded(file: h5py.File, name: str) -> xr.Dataset:
    axes = {axis_name(n): d for n, d in (datasets(file) | datasets(file.get("axes"))).items()}
    momenta = {k: numbers(axes[k]) for k in _MOMENTA if k in axes}
    stated = {k: axis_attributes(axes[k]) for k in momenta}
    energy, stated["energy"] = numbers(file[name]), axis_attributes(file[name])
    if name == "bands/Eb":
        del stated["energy"]["type"]  # Despite the name, fuller stores E − E_F.
    if name.startswith("data/"):
        k = numbered_path(file, max(energy.shape))
        return _arranged(energy, {"k": k.data}, stated).assign_coords(k=k)
    return _arranged(energy, momenta, stated)


def _old_matlab(path: Path | str) -> xr.Dataset:
    from scipy.io import loadmat

    try:
        arrays = loadmat(str(path), appendmat=False, variable_names=_MATLAB)
    except Exception:  # scipy meets a foreign or cut-off file with nearly any kind of error
        raise InputError(f"{path}: neither an HDF5 file nor a readable MATLAB file") from None
    with naming(path):
        return _matlab(arrays)


def _matlab(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    for name in _MATLAB:
        if name not in arrays or arrays[name].dtype.kind not in "iuf":
            raise InputError(f"the numeric array {name} is missing")
    return _arranged(arrays["evb"], {"kx": arrays["kxxsc"], "ky": arrays["kyysc"]}, {})


def _arranged(
    energy: np.ndarray, given: Mapping[str, np.ndarray], stated: Mapping[str, dict]
) -> xr.Dataset:
    """Tell the axes of ``energy`` apart by their lengths. They are vectors or meshes."""
    axes = _vectors({name: np.atleast_1d(np.squeeze(axis)) for name, axis in given.items()})
    if not axes:
        raise InputError("the bands have no momentum axes: kx and ky, or k, are missing")
    if energy.ndim == len(axes):
        energy = energy[None]
    fitting = fitting_orders({"band": None} | {n: len(a) for n, a in axes.items()}, energy.shape)
    if not fitting:
        lengths = ", ".join(f"{name} ({len(axis)})" for name, axis in axes.items())
        raise InputError(f"the bands are shaped {energy.shape}, but the axes are {lengths}")
    if len({order.index("band") for order in fitting}) > 1:
        log.warning("the lengths of the seed's axes do not tell their order; taking %s", fitting[0])
    coords = {name: (name, axis.astype(float), stated.get(name)) for name, axis in axes.items()}
    bands = standard_bands(xr.DataArray(energy, coords, fitting[0], attrs=stated.get("energy")))
    seed_of(bands)  # Refuses an empty band while the file's name is at hand.
    return bands


def _vectors(axes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Meshes reduced to vectors, in the order in which they vary."""
    if all(axis.ndim == 1 for axis in axes.values()):
        return axes
    if set(axes) == {"kx", "ky"} and all(axis.ndim == 2 for axis in axes.values()):
        for first, second in permutations(axes):
            down, across = axes[first][:, :1], axes[second][:1]
            alike = partial(np.allclose, atol=0.01 * np.ptp(down))
            if alike(axes[first], down) and alike(axes[second], across):
                return {first: down.ravel(), second: across.ravel()}
    raise InputError("the momenta must be vectors, or meshes of a grid along kx and ky")

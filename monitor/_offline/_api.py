"""Reconstructing the bands of a binned cube: xarray in, xarray out."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from ...solver._analysis import sample
from ...solver._core import Counts, InputError, Problem, Seed, Symmetry
from ...solver._refine import fit_lines
from ...solver._tracker import fit_mdcs
from .._angles import in_angles, to_momentum
from .._contracts import SEED_KEYS, Settings, conversion, quantity_of
from .._drift import delay_response, measure_dynamics
from ._cubes import NOTES
from ._labelled import label_dynamics, label_fit, label_response, with_sections
from ._seeding import choose_seed
from ._spectra import as_cut, as_row, evenly, solvable
from ._spread import Client, fit_cube
from ._theory import Theory, calculated_seed


def reconstruct(
    cube: xr.DataArray,
    seed: xr.Dataset | xr.DataArray | Theory | Sequence[float] | int | None = None,
    settings: Settings | None = None,
    *,
    along: Literal["edc", "mdc"] = "edc",
    client: Client | None = None,
    **sections: Any,
) -> xr.Dataset:
    """The bands of ``cube``, as ``energy``, ``uncertainty`` and ``supported`` over (band, …).

    ``cube`` has the axes kx and ky, or k, with energy and at most one more, in any order. Angles
    are converted first. A cut with a further axis gives bands with a single ky.
    ``seed`` is theory or an earlier result, or flat energies, or how many bands to find.
    Keywords are sections of the config, as in ``solver={"method": "mrf"}``, and take the place of
    those in ``settings``. With ``along="mdc"`` a cut is fitted at constant energies, which suits
    steep and kinked bands. ``client`` is a Dask client to spread the work over.
    """
    if along not in ("edc", "mdc"):
        raise InputError(f"along must be 'edc' or 'mdc', not {along!r}")
    theory = seed if isinstance(seed, xr.Dataset | xr.DataArray) else None
    settings = _settings(settings, seed, sections)
    if seed is None and settings.bands and settings.bands.seed:
        raise InputError("bands.seed names a file: read it with read_bands and pass it as the seed")
    if isinstance(cube, xr.DataArray) and in_angles(cube):
        cube = to_momentum(cube, settings.geometry)
    given = as_cut(cube)
    if given.dims[0] == "k" and given.ndim > 2:
        given = as_row(given)
    cube = solvable(given)
    if along == "mdc":
        if cube.ndim != 2:
            raise InputError("reconstruction along MDCs needs a cut; take one along a path first")
        cube = evenly(cube, "k")
    if isinstance(seed, Theory) or (settings.bands and settings.bands.shapes):
        momenta = {k: cube[k].to_numpy() for k in ("k", "kx", "ky") if k in cube.coords}
        calculation = seed if isinstance(seed, Theory) else None
        theory = calculated_seed(settings, calculation, momenta, cube["energy"].to_numpy())
    problem = _problem(cube, theory, settings)
    names = [str(name) for name in cube.dims[:-1]]
    extra: dict[str, tuple] = {}
    if along == "mdc":
        fit, branches = fit_mdcs(problem, cube.to_numpy())
        over, unit = ("branch", "energy_bin"), {"units": cube["k"].attrs["units"]}
        extra = {
            "mdc_k": (over, branches.momentum, unit),
            "mdc_uncertainty": (over, branches.uncertainty, unit),
            "mdc_supported": (over, branches.supported),
            "mdc_band": ("branch", branches.band),
        }
    else:
        fit = fit_cube(problem, cube.to_numpy(), client)
        if len(names) == 3:
            counts, drift = Counts.from_dense(cube.to_numpy()), settings.drift
            response = delay_response(
                problem, counts, fit, settings.zone, drift.order, drift.time_zero
            )
            extra = label_response(response, names[2]) if response else {}
            if quantity_of(unit := cube[names[2]].attrs["units"]) == "delay":
                delays = conversion(names[2], unit, "delay")(problem.axes[2])
                lines = fit.lines or fit_lines(problem, counts, fit.energy)
                dynamics = measure_dynamics(delays, problem.energy, counts, fit, lines)
                extra |= label_dynamics(dynamics, names[2])
    numbers = settings.bands.select if settings.bands else None
    bands = label_fit(
        fit, dict(zip(names, problem.axes, strict=True)), settings, None, numbers or ()
    )
    bands = bands.assign(extra).assign_coords(_node_coords(cube))
    bands.attrs |= {name: given.attrs[name] for name in NOTES if name in given.attrs}
    if "energy_bin" in bands.dims:
        bands = bands.assign_coords(energy_bin=("energy_bin", problem.energy, {"units": "eV"}))
    falling = [name for name in names if given[name][0] > given[name][-1]]
    return bands.isel(dict.fromkeys(falling, slice(None, None, -1)))


def _settings(settings: Settings | None, seed: Any, sections: dict[str, Any]) -> Settings:
    """The settings, with a ``bands`` section that says what ``seed`` does."""
    if seed is None:
        return with_sections(settings, sections)
    bands = dict(sections.get("bands") or (settings and settings.bands) or {})
    kept = {key: value for key, value in bands.items() if key not in SEED_KEYS}
    if isinstance(seed, xr.Dataset | xr.DataArray | Theory):
        kept["seed"] = bands.get("seed") or "(in memory)"
    elif isinstance(seed, int | np.integer):
        kept["count"] = int(seed)
    elif np.ndim(seed) == 1:
        kept["energies"] = np.asarray(seed).tolist()
    else:
        raise InputError("the seed must be an xarray object, a list of energies or a count")
    return with_sections(settings, {**sections, "bands": kept})


def _problem(
    cube: xr.DataArray, theory: xr.Dataset | xr.DataArray | None, settings: Settings
) -> Problem:
    axes = tuple(cube[name].to_numpy() for name in cube.dims[:-1])
    energy = np.linspace(float(cube["energy"][0]), float(cube["energy"][-1]), cube.shape[-1])
    if len(axes) > 1:
        seed = choose_seed(settings, theory, axes)
        symmetry = settings.symmetry if len(axes[1]) > 1 else Symmetry()
        return Problem(axes, energy, seed, symmetry, settings.solver, time.perf_counter)
    # A symmetry of the plane says nothing about a cut, though it may still tile the seed.
    placed = "kx" in cube.coords and "ky" in cube.coords
    track = tuple(np.broadcast_to(cube[k], axes[0].shape) for k in ("kx", "ky")) if placed else None
    seed = _along_cut(choose_seed(settings, theory, track), cube, track)
    return Problem(axes, energy, seed, Symmetry(), settings.solver, time.perf_counter)


def _along_cut(seed: Seed, cut: xr.DataArray, track: tuple[np.ndarray, ...] | None) -> Seed:
    if seed.energy is None or seed.energy.ndim == 1:
        return seed
    if seed.energy.ndim == 3 and 1 in seed.energy.shape[1:]:
        row = Seed.of(seed.energy.reshape(seed.count, -1), seed.axes and (max(seed.axes, key=len),))
        return _along_cut(row, cut, track)
    if seed.energy.ndim == 2:
        return seed if cut["k"].attrs["units"] else replace(seed, axes=None)
    if seed.energy.ndim > 3 or seed.axes is None or track is None:
        raise InputError(
            "the seed is a map, but the data are a cut that does not say where in (kx, ky) it "
            "runs. Give a seed along the same cut"
        )
    inside = (np.clip(k, axis.min(), axis.max()) for k, axis in zip(track, seed.axes, strict=True))
    return Seed.of(sample(seed.energy, seed.axes, *inside), (cut["k"].to_numpy(),))


def _node_coords(cube: xr.DataArray) -> dict[str, xr.Variable]:
    """The node axes with their attributes, and where a cut runs."""
    names = [*cube.dims[:-1], *(k for k in ("kx", "ky") if k in cube.coords)]
    return {str(name): cube[name].variable for name in names}

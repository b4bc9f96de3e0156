"""Making a user's cube fit for the solvers."""

import logging

import numpy as np
import xarray as xr

from ...solver._core import InputError
from ._cubes import is_even, standard_cube

log = logging.getLogger(__name__)

_MIN_ENERGY_BINS = 8


def as_cut(cube: xr.DataArray) -> xr.DataArray:
    """A standard cube; one with a single row of momenta becomes a cut along ``k``."""
    cube = standard_cube(cube)
    if cube.sizes.get("kx") == 1 or cube.sizes.get("ky") == 1:
        cube = cube.squeeze("ky" if cube.sizes.get("ky") == 1 else "kx")
    along = str(cube.dims[0])
    if cube.dims[1] == "energy" and along != "k":
        cube = cube.assign_coords(k=cube[along].variable).swap_dims({along: "k"})
    return cube


def as_row(cut: xr.DataArray) -> xr.DataArray:
    """A cut as a map with one row, which is how the solvers and the monitor take one."""
    row = cut.drop_vars(["kx", "ky"], errors="ignore").rename(k="kx")
    return standard_cube(row.expand_dims(ky=[0.0]))


def solvable(cube: xr.DataArray) -> xr.DataArray:
    """The result of `as_cut` as (*nodes, energy): finite, with rising axes and even energies."""
    if cube.dtype.kind not in "biuf":
        raise InputError(f"the cube must hold real numbers, not {cube.dtype}")
    if "covered" in cube.coords:
        # Where an analyser's image ends within a spectrum, the step would pass for a band.
        cube = cube.where(cube["covered"], 0).drop_vars("covered").assign_attrs(cube.attrs)
    falling = [name for name in cube.dims if (np.diff(cube[name]) < 0).any()]
    cube = cube.isel(dict.fromkeys(falling, slice(None, None, -1))).transpose(..., "energy")
    if cube.dtype.kind == "f" and not np.isfinite(cube).all():
        cube = _without_gaps(cube)
    if cube.sizes["energy"] < _MIN_ENERGY_BINS or cube.shape[0] < 2:
        raise InputError(
            f"the cube has {cube.shape[0]} momenta and {cube.sizes['energy']} energies with data; "
            f"at least 2 and {_MIN_ENERGY_BINS} are needed"
        )
    if cube.min() == cube.max():
        raise InputError(f"the cube is {cube.min().item():g} everywhere")
    return evenly(cube, "energy")


def evenly(cube: xr.DataArray, axis: str) -> xr.DataArray:
    centres = cube[axis].to_numpy()
    if is_even(centres):
        return cube
    log.warning("the %s axis is uneven, so the data are interpolated onto an even one", axis)
    even = np.linspace(centres[0], centres[-1], len(centres))
    return (
        cube.astype(np.float32)
        .interp({axis: even})
        .assign_coords({axis: (axis, even, cube[axis].attrs)})
    )


def _without_gaps(cube: xr.DataArray) -> xr.DataArray:
    """A spectrum that is mostly NaN was not measured. In others a zero would pull the lines."""
    known = np.isfinite(cube.to_numpy()).reshape(-1, cube.shape[-1])
    values = np.where(known, cube.to_numpy().reshape(known.shape), 0)
    if not known.any():
        raise InputError("the cube holds only NaN")
    whole = bool((values == np.rint(values)).all())
    if whole and values[known].min() == 1:
        log.warning("the counts include NaN but no zero, so NaN is taken as zero")
        return cube.copy(data=values.reshape(cube.shape))
    first, last = np.flatnonzero(known.any(axis=0))[[0, -1]]
    known, values = known[:, first : last + 1], values[:, first : last + 1]
    share, bins = known.mean(axis=1), np.arange(known.shape[1])
    values[share < 0.5] = 0
    patchy = np.flatnonzero((share >= 0.5) & (share < 1))
    for node in patchy:
        filled = np.interp(bins, bins[known[node]], values[node, known[node]])
        values[node] = np.rint(filled) if whole else filled
    log.warning(
        "NaN in the cube: %d spectra are left out, and gaps in %d are bridged",
        np.sum(share < 0.5),
        len(patchy),
    )
    cube = cube.isel(energy=slice(first, last + 1))
    return cube.copy(data=values.reshape(cube.shape))

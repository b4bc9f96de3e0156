"""A spectrum in angles as a cube in momenta."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...solver._core import InputError
from .._contracts import UNITS, Axis, Geometry, Grid
from ._rebinning import Pixels
from ._roles import file_geometry
from ._settling import as_geometry, settle
from ._standard import SCANS, standard_angles, standard_energy

log = logging.getLogger(__name__)

#: The most bins of momentum that are chosen, for a cut and for each side of a map.
_MOST_BINS = {1: 400, 2: 128}


def to_momentum(
    spectrum: xr.DataArray,
    geometry: Geometry | dict[str, Any] | None = None,
    energy_range: tuple[float, float] | None = None,
) -> xr.DataArray:
    """An analyser's cut as (k, energy), or its map as (kx, ky, energy), with any further axis last.

    ``spectrum`` comes from `read_spectrum`, erlab or PyARPES. ``geometry`` is that
    section of the config. The bins fit the pixels. Energies become E − E_F. The
    coordinate ``covered`` marks the momenta that were measured at every energy, and the attribute
    ``assumptions`` holds what is logged.
    """
    notes, geometry = list[str](), as_geometry(geometry)
    spectrum = standard_energy(spectrum, geometry, notes)
    if {"k", "kx", "ky"} & {*spectrum.dims}:
        return _noted(spectrum.drop_attrs(deep=False), geometry, notes)
    spectrum = standard_angles(spectrum, geometry)
    geometry = settle(spectrum, geometry, notes)
    images = pixels_of(spectrum, geometry, is_map(spectrum), notes)
    names = ["kx", "ky"] if is_map(spectrum) else ["k"]
    chosen = _fitting_axes(images)
    if energy_range:
        chosen[-1] = _narrowed(chosen[-1], *sorted(energy_range))
    Grid(dict(zip(("kx", "ky", "energy"), (chosen[0], *chosen[-2:]), strict=True)))
    rng = np.random.default_rng(0) if is_counted(spectrum, geometry) else None
    values = np.stack([image.rebin(chosen, rng).astype(np.float32) for image in images], axis=-1)
    total = float(spectrum.sum(dtype=float))
    if not values.any():
        raise InputError("no counts lie within the axes" if total else "the spectrum is empty")
    if (outside := total - values.sum(dtype=float)) > 1e-6 * total:
        notes.append(f"{outside:,.0f} counts ({outside / total:.1%}) lie outside the axes.")
    coords: dict[str, Any] = {
        name: (name, axis.centres, {"units": UNITS[name]})
        for name, axis in zip((*names, "energy"), chosen, strict=True)
    }
    if further := further_axis(spectrum):
        unit = {"units": spectrum[further].attrs.get("units", "")}
        coords[further] = (further, spectrum[further].to_numpy(), unit)
    cube = xr.DataArray(values if further else values[..., 0], coords, list(coords), "intensity")
    covered = np.array([image.covered(chosen[:-1]) for image in images])
    cube = cube.assign_coords(
        covered=((further or "", *names), covered) if further else (names, covered[0])
    )
    if len(names) == 1:
        cube = cube.assign_coords(_track(images[0], chosen[0].centres))
    return _noted(cube, geometry, notes)


def _noted(cube: xr.DataArray, geometry: Geometry, notes: list[str]) -> xr.DataArray:
    for note in dict.fromkeys(notes):
        log.warning("%s", note)
    return cube.assign_attrs(
        geometry=geometry.model_dump_json(exclude_defaults=True),
        assumptions="\n".join(dict.fromkeys(notes)),
    )


def is_map(spectrum: xr.DataArray) -> bool:
    return spectrum.ndim > 2 and spectrum.dims[-3] in SCANS


def further_axis(spectrum: xr.DataArray) -> str | None:
    return str(spectrum.dims[0]) if spectrum.ndim > 2 + is_map(spectrum) else None


def is_counted(spectrum: xr.DataArray, geometry: Geometry) -> bool:
    values = spectrum.to_numpy()
    return geometry.counts_per_electron == 1 and bool(np.all((values >= 0) & (values % 1 == 0)))


def pixels_of(
    spectrum: xr.DataArray, geometry: Geometry, plane: bool, notes: list[str]
) -> list[Pixels]:
    """One for each value of a standard spectrum's further axis. ``geometry`` is settled."""
    known, further = as_geometry(file_geometry(spectrum), geometry), further_axis(spectrum)
    if further == "photon_energy" and known.fermi_photon_energy is None:
        known = as_geometry(known, {"fermi_photon_energy": float(spectrum[further][0])})
    images = list(spectrum) if further else [spectrum]
    return [Pixels.of(image, known, plane, further == "photon_energy", notes) for image in images]


def _fitting_axes(images: Sequence[Pixels]) -> list[Axis]:
    """Bins no finer than the pixels, over all momenta and the energies that every angle has."""
    ends = np.array([image.corners * k for image in images for k in image.momentum[[0, -1]]])
    axes = []
    for k in np.moveaxis(ends, 1, 0):
        pixel = max(np.median(np.abs(np.diff(k, axis=side))) for side in (1, 2))
        if not pixel > 0:
            raise InputError("the angles span no momenta; check the geometry section")
        step = pixel * math.ceil(np.ptp(k) / pixel / _MOST_BINS[ends.shape[1]])
        # A bin's centre lies at k = 0, so that the grid has the zone's symmetry.
        first, last = math.floor(k.min() / step + 0.5), math.ceil(k.max() / step - 0.5)
        axes.append(Axis(min=(first - 0.5) * step, max=(last + 0.5) * step, bins=last - first + 1))
    low = max(image.energy[0] + image.offset.max() for image in images)
    high = min(image.energy[-1] + image.offset.min() for image in images)
    step = np.ptp(images[0].energy) / (len(images[0].energy) - 1)
    if (bins := math.floor((high - low) / step + 1e-6)) < 1:
        raise InputError("the images have no E − E_F in common; check the geometry section")
    return [*axes, Axis(min=low, max=low + bins * step, bins=bins)]


def _narrowed(axis: Axis, low: float, high: float) -> Axis:
    kept = axis.centres[(low <= axis.centres) & (axis.centres <= high)]
    if not len(kept):
        raise InputError(f"E − E_F runs from {axis.min:.4g} to {axis.max:.4g} eV only")
    return Axis(min=kept[0] - axis.step / 2, max=kept[-1] + axis.step / 2, bins=len(kept))


def _track(image: Pixels, k: np.ndarray) -> dict[str, Any]:
    """Where a cut runs in the plane at its highest energy, so that a map can seed it."""
    alpha = np.linspace(-60, 60, 241) + float(image.pose.known.alpha0 or 0)
    along = image.momentum[-1] * image.pose.along_slit(alpha)
    order, plane = np.argsort(along), image.momentum[-1] * image.pose.plane(alpha)
    return {
        name: ("k", np.interp(k, along[order], values[order]), {"units": UNITS[name]})
        for name, values in zip(("kx", "ky"), plane, strict=True)
    }

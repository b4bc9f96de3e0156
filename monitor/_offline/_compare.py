"""Band structures against each other, and against their own Zernike expansions."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import xarray as xr

from ...solver._analysis import (
    MAX_ORDER,
    ZernikeBasis,
    coefficient_distance,
    cosine_similarity,
    sample,
    zone_basis,
    zone_nodes,
)
from ...solver._core import InputError, Zone
from ._band_tools import Bands, ZoneLike
from ._labelled import node_axes, standard_bands, stored_settings

log = logging.getLogger(__name__)

#: 231 terms on a map. Polynomials of this order need far fewer nodes than a full-size grid has.
DEFAULT_ORDER = 20
_NODES_A_SIDE = 128


def compare(
    structures: Mapping[str, Bands] | Sequence[Bands],
    zone: ZoneLike = None,
    order: int | None = None,
) -> xr.Dataset:
    """Every pair's ``distance``, its standard ``error`` over the bands, and the rigid ``shift``.

    Also for each pair and band ``band_distance`` and ``cosine``, and for each structure the
    ``similarity`` of its own bands' shapes. Each band is compared over the part of the zone that
    all structures have measured, on the coarsest of their grids.
    """
    named = structures if isinstance(structures, Mapping) else dict(enumerate(structures))
    if len(named) < 2:
        raise InputError("a comparison needs at least two band structures")
    sets = {str(name): standard_bands(bands) for name, bands in named.items()}
    zones = [stored_settings(bands, zone=zone).zone for bands in sets.values()]
    maps = _same_bands({name: _measured(name, bands) for name, bands in sets.items()})
    axes, energies = _on_one_grid(maps)
    zone = next(filter(None, zones), None)
    common = _in_zone(axes, zone) & np.isfinite(energies).all(axis=0)
    if not common.any():
        raise InputError(f"no band is measured at the same momenta in all of {', '.join(sets)}")
    energies, bases = np.where(common, energies, np.nan), enumerate(_bases(axes, order, common))
    terms = np.stack([basis.coefficients(energies[:, band]) for band, basis in bases], axis=1)
    pairs = [coefficient_distance(first, second) for first, second in product(terms, repeat=2)]

    def table(name: str, *more: str) -> tuple:
        values = np.array([getattr(pair, name) for pair in pairs])
        shaped = values.reshape(len(terms), len(terms), *values.shape[1:])
        return ("first", "second", *more), shaped, {"units": "" if name == "cosine" else "eV"}

    numbers = next(iter(maps.values()))["band"].to_numpy()
    names = [m["band_name"].variable for m in maps.values() if "band_name" in m.coords]
    return xr.Dataset(
        {
            **{name: table(name) for name in ("distance", "error", "shift")},
            **{name: table(name, "band") for name in ("band_distance", "cosine")},
            "similarity": (("first", "band", "other_band"), [cosine_similarity(t) for t in terms]),
            "nodes": ("band", np.array([region.sum() for region in common])),
        },
        {"first": list(sets), "second": list(sets), "band": numbers, "other_band": numbers},
    ).assign_coords({"band_name": names[0]} if names else {})


def approximate(
    bands: Bands, terms: int, zone: ZoneLike = None, order: int | None = None
) -> xr.Dataset:
    """Each band as its ``terms`` largest Zernike terms, over the measured part of the zone.

    ``average_error`` (RMS, eV) and ``relative_error`` are given for every count up to ``terms``.
    """
    bands = standard_bands(bands)
    measured = _measured("the bands", bands)
    axes, values = tuple(measured[dim].to_numpy() for dim in measured.dims[1:]), measured.to_numpy()
    regions = _in_zone(axes, stored_settings(bands, zone=zone).zone) & np.isfinite(values)
    if not regions.any():
        raise InputError("no band is measured inside the zone")
    found = []
    for band, basis in zip(values, _bases(axes, order, regions), strict=True):
        if not 1 <= terms <= len(basis.names):
            raise InputError(f"terms must be from 1 to {len(basis.names)}, or the order higher")
        found.append(basis.largest_terms(band, terms))
    energy, coefficients, average, relative = map(np.array, zip(*found, strict=True))
    return xr.Dataset(
        {
            "energy": measured.copy(data=energy),
            "coefficients": (("band", "zernike"), coefficients, {"units": "eV"}),
            "average_error": (("band", "terms"), average, {"units": "eV"}),
            "relative_error": (("band", "terms"), relative),
        },
        {"zernike": list(basis.names), "terms": np.arange(1, terms + 1)},
    )


def _measured(name: str, bands: xr.Dataset) -> xr.DataArray:
    """The energies, NaN where unsupported."""
    energy, axes = bands["energy"].where(bands["supported"]), list(node_axes(bands))
    if not axes:
        raise InputError(f"{name}: flat bands have no shape to compare")
    if len(axes) > 2:
        log.info("%s: using the mean over %s", name, axes[2])
        energy = energy.sum(axes[2]) / energy.count(axes[2]).where(lambda count: count > 0)
    # A single row of momenta is a cut.
    return energy.squeeze([k for k in axes[:2] if energy.sizes[k] == 1][:1], drop=True)


def _same_bands(maps: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Bands pair up in order; where their counts differ, by their numbers in the seed."""
    if len({len(energy) for energy in maps.values()}) == 1:
        return maps
    shared = sorted(set.intersection(*(set(m["band"].to_numpy().tolist()) for m in maps.values())))
    counts = ", ".join(f"{name} has {len(energy)}" for name, energy in maps.items())
    if not shared:
        raise InputError(f"no band is in all of them: {counts}")
    log.warning("the numbers of bands differ (%s); comparing only bands %s", counts, shared)
    return {name: energy.sel(band=shared) for name, energy in maps.items()}


def _on_one_grid(maps: dict[str, xr.DataArray]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The shared axes, and the energies on them as (structure, band, *nodes)."""
    if len({energy.ndim for energy in maps.values()}) > 1:
        cut = next(name for name, energy in maps.items() if energy.ndim == 2)
        raise InputError(f"{cut} is a cut, and cannot be compared with a map")
    grids = [tuple(m[dim].to_numpy().astype(float) for dim in m.dims[1:]) for m in maps.values()]
    if any(m[m.dims[1]].attrs.get("units") == "" for m in maps.values()):
        # Where a path's points are merely numbered, all cuts are taken to run along the same one.
        grids = [tuple(np.linspace(0, 1, len(axis)) for axis in grid) for grid in grids]
    axes = max(grids, key=lambda grid: math.prod(np.ptp(a) / max(len(a) - 1, 1) for a in grid))
    if len(axes) == 2:
        axes = tuple(axis[:: math.ceil(len(axis) / _NODES_A_SIDE)] for axis in axes)
    points = np.meshgrid(*axes, indexing="ij")
    energies = [sample(m.to_numpy(), g, *points) for m, g in zip(maps.values(), grids, strict=True)]
    return axes, np.array(energies)


def _in_zone(axes: tuple[np.ndarray, ...], zone: Zone | None) -> np.ndarray:
    if not (inside := zone_nodes(axes, zone)).any():
        raise InputError("zone: it does not overlap the momentum axes")
    return inside


def _bases(
    axes: tuple[np.ndarray, ...], order: int | None, regions: np.ndarray
) -> Iterator[ZernikeBasis]:
    """The basis on each band's region. A band without one borrows another's, and so gets NaN."""
    if order is None:
        order = DEFAULT_ORDER if len(axes) == 2 else MAX_ORDER
    basis = zone_basis(axes, None, order, next(filter(np.any, regions)))
    for region in regions:
        if region.any() and not np.array_equal(basis.region, region):
            basis = zone_basis(axes, None, order, region)
        yield basis

"""Binned spectra on disk: sed, NXmpes, the mpes package and fuller. Written as sed does."""

import logging
import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._contracts import MAX_VOXELS, energy_scale, quantity_of, split_unit
from ...monitor._offline import NOTES, axis_name, standard_cube
from ...solver._core import InputError
from .._io import check_version, datasets, is_dataset, numbers, reading, text, unit_of, writing

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


def read_cube(path: Path | str, axes: Sequence[str] | None = None) -> xr.DataArray:
    """The intensity as (kx, ky, energy[, fourth axis]), or (k, energy) for a cut.

    ``axes`` states the order in which the file stores them, where it does not record that and
    the lengths do not tell.
    """
    with reading(path) as file:
        check_version(file, FORMAT_VERSION)
        order = None if axes is None else [axis_name(name.strip()) for name in axes]
        if is_dataset(file, "binned/BinnedData"):
            cube = _sed(file, order)
        elif is_dataset(file, "data/kimage") and is_dataset(file, "data/E"):
            cube = _path_cut(file, order)
        elif (group := nexus_data(file)) is not None:
            cube = read_nexus_data(group, order)
        else:
            cube = _unordered(file, order)
        for name, stored in datasets(file.get("coordinates")).items():
            over = [name for name in text(stored.attrs.get("dimensions", "")).split("\n") if name]
            if stored.shape == tuple(cube.sizes.get(name) for name in over):
                cube.coords[name] = (over, numbers(stored))
        notes = datasets(file.get("metadata"))
        return standard_cube(
            cube.assign_attrs({n: text(notes[n][()]) for n in NOTES if n in notes})
        )


def write_cube(path: Path | str, cube: xr.DataArray, overwrite: bool = False) -> None:
    """Write sed's layout, in the order kx, ky, energy[, fourth axis].

    The cube's attributes that are numbers or text, or mappings of those, go to ``/metadata``.
    """
    cube = standard_cube(cube)
    with writing(path, overwrite, FORMAT_VERSION) as file:
        values = cube.to_numpy().astype(np.float32, copy=False)
        data = file.create_dataset(
            "binned/BinnedData", data=values, compression="gzip", compression_opts=1
        )
        attrs = dict(cube.attrs)
        data.attrs["units"] = attrs.pop("units", "counts")
        data.attrs["long_name"] = attrs.pop("long_name", "photoelectron counts")
        for number, name in enumerate(cube.dims):
            axis = file.create_dataset(f"axes/ax{number}", data=cube[name].to_numpy())
            axis.attrs["name"] = name
            axis.attrs["unit"] = cube[name].attrs["units"].replace("Å", "angstrom")
        for name in {"covered", "kx", "ky"} & (cube.coords.keys() - {*cube.dims}):
            file[f"coordinates/{name}"] = cube[name].to_numpy()
            file[f"coordinates/{name}"].attrs["dimensions"] = "\n".join(map(str, cube[name].dims))
        _write_metadata(file.create_group("metadata"), attrs.pop("metadata", {}) | attrs)


def _write_metadata(group: h5py.Group, items: Mapping[str, object]) -> None:
    for name, value in items.items():
        if isinstance(value, Mapping):
            _write_metadata(group.create_group(str(name)), value)
        elif isinstance(value, int | float | np.number | np.bool_):
            group[str(name)] = value
        else:
            group[str(name)] = str(value)


def _labelled(
    values: np.ndarray, axes: Mapping[str, h5py.Dataset], order: Sequence[str]
) -> xr.DataArray:
    if sorted(order) != sorted(axes):
        raise InputError(f"the axes are {', '.join(axes)}, not {', '.join(order)}")
    coords = {}
    for name, length in zip(order, values.shape, strict=False):
        centres = numbers(axes[name]).ravel()
        if len(centres) == length + 1:
            centres = (centres[1:] + centres[:-1]) / 2
        coords[name] = (name, centres, axis_attributes(axes[name]))
    if len(order) != values.ndim or values.shape != tuple(len(c[1]) for c in coords.values()):
        raise _mismatch(values.shape, {name: axes[name] for name in order})
    return xr.DataArray(values, coords, order, name="intensity")


def axis_attributes(axis: h5py.Dataset) -> dict[str, str]:
    """The unit and the energy scale, whether attributes or the name state them."""
    labels = [
        text(axis.attrs.get(key, "")) for key in ("type", "energy_scale", "long_name", "name")
    ]
    labels.append(axis.name.rpartition("/")[2])
    named = (unit for label in labels if quantity_of(unit := split_unit(label)[1]))
    unit = unit_of(axis)
    stated = {"units": unit or next(named, unit), "type": energy_scale(*labels)}
    return {key: value for key, value in stated.items() if value is not None}


def _mismatch(shape: tuple[int, ...], axes: Mapping[str, h5py.Dataset]) -> InputError:
    lengths = ", ".join(f"{name} ({axis.size})" for name, axis in axes.items()) or "missing"
    return InputError(f"the data are shaped {shape}, but the axes are {lengths}")


def _sed(file: h5py.File, order: list[str] | None) -> xr.DataArray:
    data, stored = file["binned/BinnedData"], datasets(file.get("axes"))
    listed = [stored[f"ax{i}"] for i in range(data.ndim) if f"ax{i}" in stored]
    axes = {axis_name(text(axis.attrs.get("name", axis.name))): axis for axis in listed}
    return _labelled(numbers(data), axes, order or list(axes))


def nexus_data(file: h5py.File) -> h5py.Group | None:
    """The NXdata group that the ``default`` attributes lead to, or else an entry's first."""

    def children(group: h5py.Group, kind: str) -> list[h5py.Group]:
        names = [text(group.attrs.get("default", "data")), "data", "entry", *group]
        found = [group.get(name) for name in names]
        return [g for g in found if g is not None and text(g.attrs.get("NX_class", "")) == kind]

    groups = [data for entry in children(file, "NXentry") for data in children(entry, "NXdata")]
    return groups[0] if groups else None


def read_nexus_data(group: h5py.Group, order: list[str] | None = None) -> xr.DataArray:
    signal = text(group.attrs.get("signal", "data"))
    listed = ",".join(map(text, np.atleast_1d(group.attrs.get("axes", []))))
    names = [name for name in re.split(r"[,:]", listed) if name not in ("", ".")]
    if missing := [name for name in (signal, *names) if not is_dataset(group, name)]:
        raise InputError(f"{group.name} lacks the dataset {missing[0]}")
    place = {n: int(np.ravel(group.attrs.get(f"{n}_indices", i))[0]) for i, n in enumerate(names)}
    axes = {axis_name(name): group[name] for name in sorted(names, key=place.__getitem__)}
    return _labelled(numbers(group[signal]), axes, order or list(axes))


def _path_cut(file: h5py.File, order: list[str] | None) -> xr.DataArray:
    """A cut whose file gives no momenta, so that its points are simply numbered."""
    values, energy = numbers(file["data/kimage"]), numbers(file["data/E"]).ravel()
    if order[0] == "energy" if order else values.shape[-1] != len(energy):
        values = values.T
    if values.ndim != 2 or values.shape[1] != len(energy):
        raise _mismatch(values.shape, {"energy": file["data/E"]})
    energies = ("energy", energy, axis_attributes(file["data/E"]))
    coords = {"k": numbered_path(file, len(values)).astype(float), "energy": energies}
    return xr.DataArray(values, coords, name="intensity")


def numbered_path(file: h5py.File, points: int) -> xr.Variable:
    """The k axis of a path whose points are numbered, with any named corners."""
    k = xr.Variable("k", np.arange(points), {"units": ""})
    if is_dataset(file, "coords/ksymbol") and is_dataset(file, "coords/kseg_id"):
        k.attrs["labels"] = [text(name).replace("Gamma", "Γ") for name in file["coords/ksymbol"]]
        k.attrs["corners"] = [float(min(at, points - 1)) for at in numbers(file["coords/kseg_id"])]
    return k


def _unordered(file: h5py.File, order: list[str] | None) -> xr.DataArray:
    """The layouts of fuller and the mpes package, which name the axes but not their order."""
    binned = datasets(file.get("binned")) or datasets(file)
    parts = sorted((n for n in binned if re.fullmatch(r"V\d+", n)), key=lambda n: int(n[1:]))
    if "V" in binned:
        values = numbers(binned["V"])
    elif parts:
        values = _stacked(binned, parts)
    else:
        raise InputError(
            "no binned spectra found: expected /binned/BinnedData, /binned/V, /V, /data/kimage "
            "or an NXdata group. Event files go through `bandwatch bin` first"
        )
    stored = datasets(file.get("axes")) or datasets(file)
    axes = {axis_name(n): d for n, d in stored.items() if d.size > 0 and d.size in d.shape}
    # Any further vectors are axes only if the known ones are too few.
    known = [name for name in ("kx", "ky", "k", "energy", "delay") if name in axes]
    if order and set(order) <= set(axes):
        axes = {name: axes[name] for name in order}
    else:
        extra = [n for n in axes if n not in known and len(known) < values.ndim]
        axes = {name: axes[name] for name in known + extra}
    return _labelled(
        values, axes, order or _order(file, values.shape, axes, split="V" not in binned)
    )


def _stacked(binned: Mapping[str, h5py.Dataset], parts: list[str]) -> np.ndarray:
    if gap := next((f"V{i}" for i, name in enumerate(parts) if int(name[1:]) != i), None):
        raise InputError(f"the slice {gap} is missing")
    if len({binned[name].shape for name in parts}) > 1:
        raise InputError("the slices V0, V1, … differ in shape")
    if len(parts) * binned[parts[0]].size > MAX_VOXELS:
        raise InputError(f"the slices exceed the limit of {MAX_VOXELS:,} values")
    return np.stack([numbers(binned[name]) for name in parts], axis=-1)


def fitting_orders(
    lengths: Mapping[str, int | None], shape: tuple[int, ...]
) -> list[tuple[str, ...]]:
    """The orders in which axes of these lengths give the shape. None is any length."""
    orders = permutations(lengths) if len(lengths) == len(shape) else ()
    return [o for o in orders if all(lengths[n] in (None, shape[i]) for i, n in enumerate(o))]


def _order(
    file: h5py.File, shape: tuple[int, ...], axes: Mapping[str, h5py.Dataset], split: bool
) -> Sequence[str]:
    """The order that the lengths allow. ``axes`` come in the customary order."""
    lengths = {name: axis.size for name, axis in axes.items()}
    if len(shape) > 4 or not (fitting := fitting_orders(lengths, shape)):
        raise _mismatch(shape, axes)
    usual, likely = tuple(axes), fitting
    if usual in fitting and "V" in file:
        likely = [usual]  # fuller's own layout, which fixes the order
    elif split:
        likely = [order for order in fitting if order[-1] == usual[-1]] or fitting
    # Nearly every cube has as many kx as ky bins, and kx first.
    if len({tuple("k" if name in ("kx", "ky") else name for name in o) for o in likely}) > 1:
        raise InputError(
            f"the order of the axes is not recorded, and their lengths {shape} do not tell it. "
            f"State it, as in --axes {','.join(likely[0])}"
        )
    if len(fitting) > 1:
        advice = f"taking {', '.join(likely[0])} (--axes states another)"
        log.info("%s does not record the order of its axes; %s", file.filename, advice)
    return likely[0]

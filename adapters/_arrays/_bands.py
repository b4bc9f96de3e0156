"""Results on disk: a reconstruction as BANDS.h5, and a comparison of several as JSON."""

import json
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from ...monitor._contracts import UNITS, printable
from ...monitor._offline import NOTES, derived_tables, standard_bands
from ...solver._core import InputError
from .._io import atomic_write, check_version, datasets, numbers, text, writing

FORMAT_VERSION = 1
_COMPARISON_VERSION = 1
#: A variable named ``lines_sigma`` is stored as ``/lines/sigma``; any other under ``/bands``.
_GROUPS = ("lines", "response", "mdc", "path")
_NOTES = ("method", "backend", "tuning", *NOTES)


def save_bands(path: Path | str, bands: xr.Dataset | xr.DataArray, overwrite: bool = False) -> None:
    """Write a BANDS.h5, which also serves as a seed or as a drift reference."""
    bands = standard_bands(bands)
    with writing(path, overwrite, FORMAT_VERSION) as file:
        write_bands(file, bands)


def write_bands(group: h5py.Group, bands: xr.Dataset) -> None:
    """Store ``bands`` in ``group``, in place of any earlier ones."""
    for name in ("bands", "lines"):
        group.pop(name, None)
    for key, variable in bands.variables.items():
        name = str(key)
        prefix, _, rest = name.partition("_")
        if name == "band_name":
            group["bands/name"] = variable.to_numpy().astype(h5py.string_dtype())
            continue
        if name == "band":
            place = "bands/number"
        elif name in bands.dims:
            place = f"axes/{name}"
        elif name in bands.coords:
            place = f"coordinates/{name}"
        else:
            place = f"{prefix}/{rest}" if prefix in _GROUPS else f"bands/{name}"
        _write(group, place, variable)
    # These follow from the bands, so they are made afresh here, and never read back.
    for name in ("fermi", "widths"):
        group.pop(name, None)
    for name, table in derived_tables(bands).items():
        for key, variable in table.data_vars.variables.items():
            _write(group, f"{name}/{key}", variable)
    group["bands"].attrs.update({name: bands.attrs[name] for name in _NOTES if name in bands.attrs})
    group.attrs["format_version"] = FORMAT_VERSION
    group.attrs["settings"] = bands.attrs.get("settings", "{}")


def _write(group: h5py.Group, place: str, variable: xr.Variable) -> None:
    group.pop(place, None)
    dataset = group.create_dataset(place, data=variable.to_numpy())
    dataset.attrs.update(variable.attrs, dimensions=json.dumps(variable.dims))


def stored_bands(group: h5py.Group) -> xr.Dataset:
    """What `write_bands` stored. Of another program's file, only ``/bands/energy`` is needed."""
    check_version(group, FORMAT_VERSION)
    stored = datasets(group.get("bands"))
    if "energy" not in stored:
        raise InputError("it holds no bands (/bands/energy is missing)")
    names = stored.pop("name", None)
    for prefix in _GROUPS:
        stored |= {f"{prefix}_{name}": d for name, d in datasets(group.get(prefix)).items()}
    axes, shape = datasets(group.get("axes")), stored["energy"].shape
    along = [name for name in ("k", "kx", "ky") if name in axes and axes[name].shape == shape[1:]]
    plain = (along or ["k"])[:1] if len(shape) == 2 else ["kx", "ky"]
    plain = ["band", *plain, *(name for name in axes if name not in (*plain, "energy"))]

    def variable(dataset: h5py.Dataset, dimensions: list[str]) -> tuple:
        attrs = {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in dataset.attrs.items()
        }
        if "dimensions" in attrs:
            dimensions = json.loads(text(attrs.pop("dimensions")))
        return dimensions, numbers(dataset) if dataset.size else np.zeros(dataset.shape), attrs

    try:
        variables = {
            "band" if name == "number" else name: variable(dataset, plain[: len(shape)])
            for name, dataset in stored.items()
            if "dimensions" in dataset.attrs or dataset.shape == shape
        }
        used = {dimension for dimensions, *_ in variables.values() for dimension in dimensions}
        if absent := [d for d in variables["energy"][0][1:] if d not in axes]:
            raise InputError(f"the axis {absent[0]} is missing from /axes")
        coords = {name: variable(axes[name], [name]) for name in axes if name in used}
        coords |= {n: variable(d, []) for n, d in datasets(group.get("coordinates")).items()}
        for name, (*_, attrs) in coords.items():
            attrs.setdefault("units", UNITS.get(name, ""))
        if names is not None and names.shape == shape[:1]:
            coords["band_name"] = ("band", [printable(text(name)) for name in names[()]], {})
        notes = {"settings": group.attrs.get("settings", "{}"), **group["bands"].attrs}
        return standard_bands(xr.Dataset(variables, coords, {k: text(v) for k, v in notes.items()}))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"its bands and axes do not fit together: {error}") from None


def write_comparison(path: Path, comparison: xr.Dataset) -> None:
    """Energies are in eV. What could not be compared is null, since JSON has no NaN."""
    document: dict[str, object] = {
        "format_version": _COMPARISON_VERSION,
        "names": comparison["first"].to_numpy().tolist(),
        "bands": comparison["band"].to_numpy().tolist(),
    }
    for name, values in comparison.data_vars.items():
        document[str(name)] = np.ma.masked_invalid(values.to_numpy()).tolist()
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(document) + "\n", encoding="utf-8")

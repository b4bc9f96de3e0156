"""The parts of a run file that describe the latest refresh. See docs/reference/run-file.md."""

import json
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from ...monitor._contracts import (
    Checkpoint,
    Counters,
    DelayResponse,
    Dynamics,
    RawView,
    Result,
    Row,
    Settings,
)
from ...monitor._offline import fit_of, label_fit
from ...solver._core import BandFit, Counts
from .._arrays import stored_bands, write_bands
from .._io import is_dataset


def write_state(
    file: h5py.File, result: Result, checkpoint: Checkpoint, held: dict[str, Any]
) -> None:
    """``held`` remembers what this file was last given, so that nothing is written twice."""
    settings, grid = checkpoint.settings, checkpoint.settings.grid
    axes = dict(zip(grid.names, grid.node_axes, strict=False))
    units = {name: grid.unit(name) for name in axes}

    def store(group: h5py.Group, fit: BandFit | None, bands: tuple[int, ...]) -> None:
        given = (fit, bands, settings)
        if held.get(group.name) != given:
            fit = fit or _blank(len(bands), settings)
            write_bands(group, label_fit(fit, axes, settings, units, bands))
            held[group.name] = given

    store(file, result.fit, result.bands)
    # /bands must never pass off old bands as the latest, but losing the beam must not lose them.
    if checkpoint.fit is not None and checkpoint.fit is not result.fit:
        store(file.require_group("last_fit"), checkpoint.fit, checkpoint.bands)
    else:
        file.pop("last_fit", None)
        held.pop("/last_fit", None)
    reference = {} if result.reference is None else {"energy": result.reference}
    _sync(file, "reference", reference, held)
    parts = (vars(part) for part in (result.response, result.dynamics) if part)
    _sync(file, "response", dict(ChainMap(*parts)), held)
    _sync(file, "raw", vars(result.raw) if result.raw else {}, held)
    _sync(file, "drift", checkpoint.drift, held)
    file.pop("counts", None)
    file.pop("evidence", None)
    _set(file.require_group("counters"), asdict(checkpoint.counters), held)
    about = {
        "name": json.dumps(checkpoint.run),
        "id": json.dumps(checkpoint.run_id),
        "metadata": json.dumps(checkpoint.metadata),
        "note": json.dumps(result.note),
        "bands": json.dumps(checkpoint.bands),
        "nudges": json.dumps(checkpoint.nudges),
        "next_electron": checkpoint.next_electron,
        "counted_until": checkpoint.counted_until,
    }
    _set(file.require_group("run"), about, held)


def write_counts(file: h5py.File, counts: Counts) -> None:
    group = file.create_group("counts")
    group.attrs["shape"] = counts.shape
    for name in ("start", "bin", "value"):
        group[name] = getattr(counts, name)


def read_checkpoint(file: h5py.File) -> Checkpoint:
    run = file["run"].attrs
    bands = tuple(json.loads(run["bands"]))
    holder = file.get("last_fit", file)
    return Checkpoint(
        run=json.loads(run["name"]),
        run_id=json.loads(run["id"]),
        metadata=json.loads(run["metadata"]),
        settings=Settings.model_validate_json(file.attrs["settings"]),
        counters=Counters(**{name: int(n) for name, n in file["counters"].attrs.items()}),
        next_electron=int(run["next_electron"]),
        counted_until=float(run["counted_until"]),
        bands=bands,
        nudges=tuple(json.loads(run["nudges"])),
        fit=_fit(holder) if tuple(holder["bands/number"]) == bands else None,
        drift=_arrays(file, "drift"),
    )


def read_result(file: h5py.File, row: Row, run: str) -> Result:
    counts, response = _arrays(file, "counts"), _arrays(file, "response")
    return Result(
        row,
        run,
        Counts(tuple(file["counts"].attrs["shape"].tolist()), **counts) if counts else None,
        _fit(file),
        _arrays(file, "reference").get("energy"),
        _part(DelayResponse, response),
        json.loads(file["run"].attrs["note"]),
        raw=RawView(**_arrays(file, "raw")) if "raw" in file else None,
        dynamics=_part(Dynamics, response),
        evidence=file["evidence"][()] if "evidence" in file else None,
    )


def _fit(group: h5py.Group) -> BandFit | None:
    return fit_of(stored_bands(group)) if np.isfinite(group["bands/energy"][()]).any() else None


def _part(kind: type, arrays: Mapping[str, np.ndarray]) -> Any:
    """The dataclass, if all its fields are among ``arrays``."""
    names = [field.name for field in fields(kind)]
    return kind(*(arrays[name][()] for name in names)) if {*names} <= {*arrays} else None


def _blank(bands: int, settings: Settings) -> BandFit:
    nothing = np.full((bands, *settings.grid.shape[:-1]), np.nan)
    unsupported = np.zeros(nothing.shape, bool)
    solver = settings.solver
    return BandFit(nothing, nothing, unsupported, nothing, solver.method, solver.backend)


def _sync(file: h5py.File, name: str, arrays: Mapping[str, Any], held: dict[str, Any]) -> None:
    before = held.get(name)
    if before is None or before.keys() != arrays.keys():
        file.pop(name, None)
        before = {}
    for key, array in arrays.items():
        if before.get(key) is not array:
            file.pop(f"{name}/{key}", None)
            file[f"{name}/{key}"] = array
    held[name] = dict(arrays)


def _set(group: h5py.Group, values: Mapping[str, Any], held: dict[str, Any]) -> None:
    before = held.get(group.name, {})
    for key, value in values.items():
        if before.get(key) != value:
            group.attrs.modify(key, value)
    held[group.name] = values


def _arrays(file: h5py.File, name: str) -> dict[str, np.ndarray]:
    keys: list[str] = []
    if name in file:
        file[name].visit(keys.append)
    return {key: file[name][key][...] for key in keys if is_dataset(file[name], key)}

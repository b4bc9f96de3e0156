"""bandwatch's side of the speed benchmark. Each case runs in a process of its own."""

import compileall
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from bandwatch.adapters._config._sed_config import load_sed_config
from bandwatch.adapters._events._binning import bin_files
from bandwatch.adapters._events._files import EventFiles
from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._simulator import table_writer, write_config
from bandwatch.adapters._simulator._catalogue import pumped, square_grid, wse2_crystal
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._contracts._settings import Settings
from bandwatch.monitor._drift._watch import DriftWatch
from bandwatch.monitor._ingest._histogram import RollingHistogram
from bandwatch.monitor._loop._monitor import Monitor
from bandwatch.solver._mrf import _tracker as mrf
from bandwatch.solver._mrf._kernels._backend import choose_backend
from bandwatch.solver._mrf._kernels._lattice import Lattice
from bandwatch.solver._refine._tracker import RefinedTracker
from benchmarks import ROOT
from benchmarks._processes import started
from benchmarks.speed_child import Stages, serve

#: The prior's width for the comparison with fuller, in eV.
ETA = 0.1
_BATCH = 500_000
#: The windows of a replay, enough for a rise in their cost to show.
_REPLAYED = 12


def _crystal(nodes: int, bands: int, bins: int = 470, delays: int = 0) -> Crystal:
    floor = -8.0 if bins == 470 else -3.5
    crystal = wse2_crystal(bands, square_grid(1.9, nodes, floor, 0.45, bins))
    return pumped(crystal, delays) if delays else crystal


def _median(passes: list[dict[str, float]]) -> dict[str, float]:
    """The pass of median length."""
    return sorted(passes, key=lambda stages: sum(stages.values()))[len(passes) // 2]


def _watch_refresh(stages: Stages, method: str, backend: str) -> None:
    stages.watch(RollingHistogram, "snapshot", "snapshot")
    if method == "mrf":
        steps = type(choose_backend(backend))
        stages.watch(steps, "symmetrise", "symmetrise")
        stages.watch(steps, "enhance", "MCLAHE and smooth")
        stages.watch(mrf.MrfTracker, "_aligned", "rigid move and bend")
        stages.watch(mrf, "modes", "ICM")
        stages.watch(mrf, "assess", "errors and support")
    else:
        stages.watch(RefinedTracker, "fit", "joint fit")
    stages.watch(DriftWatch, "observe", "drift, after the fit")
    stages.watch(RunArchive, "write", "store")


def refresh(
    folder: Path, method: str, backend: str, electrons: int, windows: int, **size: int
) -> dict[str, Any]:
    """From a histogram full of new electrons to bands and drift in RUN.h5.

    The first two windows, which start cold and compile, are not counted.
    """
    crystal, rng, stages = _crystal(**size), np.random.default_rng(0), Stages()
    settings = Settings.model_validate(
        {
            "axes": crystal.grid.axes,
            "window": {"seconds": 1},
            "refresh": {"seconds": 1},
            "symmetry": crystal.symmetry,
            "zone": crystal.zone,
            "solver": {"method": method, "backend": backend},
        }
    )
    out = folder / "run.h5"
    out.unlink(missing_ok=True)
    monitor = Monitor(settings, crystal.seed, archive=RunArchive(out))
    _watch_refresh(stages, method, backend)
    passes, errors, truth, began = [], [], crystal.truth(), 1.7e9
    for window in range(2 + windows):
        for first in range(0, electrons, _BATCH):
            columns = crystal.draw(min(_BATCH, electrons - first), rng)
            monitor.feed(EventBatch(columns, began + window + (0.5 if window else 0)))
        stages.clear()
        whole = Stages()
        with whole.timing("all"):
            monitor.feed(EventBatch({}, began + window + 1.25))
        passes.append({**stages, "the rest": whole["all"] - sum(stages.values())})
        result = monitor.latest()
        if result is None or (result.row.number, result.row.electrons) != (window + 1, electrons):
            raise SystemExit(f"window {window} did not give one refresh of {electrons} electrons")
        if result.fit is None:
            raise SystemExit(f"window {window} has no bands: {result.note}")
        with h5py.File(out, "r", locking=False) as file:
            errors.append(float(np.sqrt(np.mean((file["bands/energy"][()] - truth) ** 2))))
    return {
        "stages": _median(passes[2:]),
        "error": max(errors[2:]),
        "first": sum(passes[0].values()),
        "device": choose_backend(backend).device,
    }


def compile_kernels(folder: Path, method: str) -> dict[str, Any]:
    """And the bytecode, as an installation does."""
    for package in "solver", "monitor", "adapters", "dashboards":
        compileall.compile_dir(ROOT / package, quiet=1)
    refresh(folder, method, "numba", 200_000, 1, nodes=128, bands=2)
    return {}


def replay(folder: Path, electrons: int, **size: int) -> dict[str, Any]:
    """`bandwatch replay` with no zone, timed by another process from the run file's updates.

    Every time includes reading and binning the window's events, and the first also the start-up.
    """
    crystal, rng, out = _crystal(**size), np.random.default_rng(0), folder / "replayed.h5"
    events, config = folder / "events.h5", folder / "config.yaml"
    times = np.linspace(1.7e9, 1.7e9 + 1, electrons, endpoint=False)
    table_writer(events)(
        EventBatch(crystal.draw(electrons, rng) | {"timeStamp": times + second}, times[0] + second)
        for second in range(_REPLAYED)
    )
    write_config(config, crystal, 1)
    sections = yaml.safe_load(config.read_text()) | {"refresh": {"seconds": 1}}
    config.write_text(yaml.safe_dump({k: v for k, v in sections.items() if k != "zone"}))
    words = "replay", events, "--config", config, "--headless", "--out", out
    updates, seen = [time.perf_counter()], None
    with started(folder, *words) as (process, _):
        while process.poll() is None:
            # Each update puts another file in its place. Opening that would make the next dearer.
            if out.exists() and (node := out.stat().st_ino) != seen:
                updates.append(time.perf_counter())
                seen = node
            time.sleep(0.005)
    with h5py.File(out) as file:
        # The last window ends at the last event, and so reaches just into the one before.
        if file["history/electrons"][:-1].tolist() != [electrons] * (_REPLAYED - 1):
            raise SystemExit(f"the windows held {file['history/electrons'][()]} electrons")
        error = float(np.sqrt(np.mean((file["bands/energy"][()] - crystal.truth()) ** 2)))
    first, *gaps = np.diff(updates)[:_REPLAYED].tolist()
    return {"stages": {"all": float(np.median(gaps))}, "first": first, "gaps": gaps, "error": error}


def fuller_case(folder: Path, electrons: int, **size: int) -> dict[str, Any]:
    """One such window for fuller, and the seed with each band's true shift as its start."""
    crystal = _crystal(**size)
    grid, seed = crystal.grid, crystal.seed.on(crystal.grid.node_axes)
    seed += (crystal.truth() - seed).mean(axis=(1, 2), keepdims=True)
    start = np.rint(np.interp(seed, grid.energy, np.arange(len(grid.energy)))).astype(np.int32)
    kx, ky = grid.node_axes
    np.savez(folder / "case.npz", kx=kx, ky=ky, energy=grid.energy, start=start, eta=ETA)
    counts = crystal.counts(grid, electrons, np.random.default_rng(0))
    np.save(folder / "counts.npy", counts.dense())
    return {}


def icm(folder: Path, backend: str, epochs: int) -> dict[str, Any]:
    """On fuller's preprocessed cube and from its start, free over the whole energy axis."""
    case, cube = np.load(folder / "case.npz"), np.load(folder / "preprocessed.npy")
    start, theirs = case["start"], np.load(folder / "fuller_bins.npy")
    stiffness = np.full(len(start), (np.diff(case["energy"]).mean() / ETA) ** 2 / 2)
    rows = start.reshape(len(start), -1)
    low, high = np.zeros_like(rows), np.full_like(rows, cube.shape[-1] - 1)
    passes = []
    for _ in range(6 if backend == "numba" else 2):
        stages = Stages()
        with stages.timing("logarithm"):
            landscape = choose_backend(backend).landscape([cube], 1, 0.0)
        with stages.timing("ICM"):
            found = landscape.icm(Lattice.of(start.shape[1:], stiffness), rows, low, high, epochs)
        passes.append(dict(stages))
    return {"stages": _median(passes[1:]), "same": float(np.mean(found.ravel() == theirs.ravel()))}


def tile_raw_file(folder: Path, raw: str, files: list[str], tiles: int) -> dict[str, Any]:
    """Long METIS files made of a real one's events, again and again."""
    with h5py.File(raw, "r") as source:
        events = len(source["Stream_0"])
        markers = source["msMarkers"][()] + events * np.arange(tiles, dtype=np.uint64)[:, None]
        for path in files:
            with h5py.File(path, "w") as file:
                file.attrs.update(source.attrs)
                file["msMarkers"] = markers.ravel()
                for name in (name for name in source if name.startswith("Stream_")):
                    stream = source[name]
                    file.create_dataset(name, data=np.tile(stream, tiles), chunks=stream.chunks)
                    file[name].attrs.update(stream.attrs)
    return {"events": events * tiles * len(files)}


def ingest(folder: Path, files: list[str], config: str, axes: dict[str, dict]) -> dict[str, Any]:
    """Each pass reads the config and builds the calibration's tables afresh."""
    grid, passes = Grid({name: Axis(**axis) for name, axis in axes.items()}), []
    for _ in range(4):
        stages = Stages()
        with stages.timing("read, calibrate and bin"):
            events = EventFiles(list(map(Path, files)), load_sed_config(Path(config)))
            binned = bin_files(events, grid, jitter=True).tally["binned"]
        passes.append(dict(stages))
    return {"stages": _median(passes[1:]), "binned": binned}


if __name__ == "__main__":
    serve(refresh, compile_kernels, replay, fuller_case, icm, tile_raw_file, ingest)

"""One single-threaded Dask worker against two, on many raw files and on a time-resolved cube.

Each worker is held to a core of its own, and the command's own work to one thread. Starting the
workers is timed apart. Run it on a quiet Linux machine.
"""

import os

# Read when numba is imported, here and in the workers.
os.environ["NUMBA_NUM_THREADS"] = "1"

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from bandwatch.adapters._config import load_sed_config
from bandwatch.adapters._dask import dask_client
from bandwatch.adapters._events import EventFiles, bin_files
from bandwatch.adapters._simulator import simulate_cube, theory_bands
from bandwatch.monitor import reconstruct
from bandwatch.monitor._contracts import Axis, Grid
from benchmarks import DATA
from benchmarks._processes import verdict
from benchmarks.speed_ours import _crystal, tile_raw_file

TARGET = 1.6
#: Given a client, it returns the result as an array.
Work = Callable[[Any], np.ndarray]


def raw_files(folder: Path, small: bool) -> tuple[str, Work, float]:
    files, tiles, nodes = (4, 1, 64) if small else (32, 20, 256)
    paths = [folder / f"Scan0001_{number}.h5" for number in range(files)]
    raw = str(DATA / "events/Scan0030_2.h5")
    events = tile_raw_file(folder, raw, list(map(str, paths)), tiles)["events"]
    k = Axis(min=-2, max=2, bins=nodes)
    grid = Grid({"kx": k, "ky": k, "energy": Axis(min=-15, max=1, bins=470)})
    run = EventFiles(paths, load_sed_config(DATA / "events/mpes_full.yaml"))
    name = f"{events:.1e} raw events in {files} files"
    return name, lambda client: bin_files(run, grid, client=client).counts, 0


def delay_cube(folder: Path, small: bool) -> tuple[str, Work, float]:
    nodes, delays = (16, 8) if small else (64, 96)
    crystal = _crystal(nodes, bands=2, bins=200, delays=delays)
    cube, seed = simulate_cube(crystal, 60 * nodes**2 * delays), theory_bands(crystal)
    name = f"A cube of {nodes} × {nodes} × 200 × {delays}"
    return name, lambda client: reconstruct(cube, seed, client=client).energy.values, 0.003


def hold_to(core: int) -> None:
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


def timed(work: Work, workers: int, repeats: int) -> tuple[float, np.ndarray]:
    """The best time of several passes, after one that loads the kernels, and the result."""
    began, times = time.perf_counter(), []
    with dask_client(workers=workers) as client:
        for address, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
            client.run(hold_to, core, workers=[address])
        ready = time.perf_counter() - began
        for _ in range(1 + repeats):
            began = time.perf_counter()
            result = work(client)
            times.append(time.perf_counter() - began)
    print(f"{workers} worker(s): start {ready:.1f} s, first pass {times[0]:.1f} s", flush=True)
    return min(times[1:]), result


def compare(name: str, work: Work, allowed: float, repeats: int) -> Iterator[tuple[str, str, bool]]:
    (one, alone), (two, shared) = (timed(work, workers, repeats) for workers in (1, 2))
    figure = f"{one / two:.2f} × ({one:.1f} s against {two:.1f} s)"
    yield f"{name}, {TARGET} × as fast", figure, one / two >= TARGET
    apart = np.sqrt(np.nanmean((alone.astype(float) - shared) ** 2))
    yield f"  RMS difference of the results, at most {allowed:g}", f"{apart:.2g}", apart <= allowed


CASES = {"files": raw_files, "cube": delay_cube}


@click.command(help=__doc__)
@click.option("--only", multiple=True, type=click.Choice(list(CASES)))
@click.option("--repeats", default=2, show_default=True)
@click.option("--small", is_flag=True, help="Try the script on a small case, which cannot gain.")
def main(only: tuple[str, ...], repeats: int, small: bool) -> None:
    rows = []
    for case in only or CASES:
        with tempfile.TemporaryDirectory(prefix="bandwatch-cluster-") as folder:
            rows += compare(*CASES[case](Path(folder), small), repeats)
    sys.exit(verdict(rows))


if __name__ == "__main__":
    main()

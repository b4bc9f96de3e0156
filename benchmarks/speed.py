"""bandwatch beside fuller and sed, measured in one run.

    python -m benchmarks.speed [--only ROW]... [--device cpu|gpu] [--small]

The peers are installed on first use (see peers.py). Every figure is wall-clock time in a fresh
process, so leave the machine otherwise idle. The exit status is 1 if a target is missed.
"""

import json
import platform
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from bandwatch.solver._core._threads import CORES, in_blocks
from benchmarks import DATA
from benchmarks.peers import peer_python, run

EVENTS = DATA / "events"
ROWS = ("refined", "mrf", "replay", "patch", "icm", "tensorflow", "ingest", "scaling", "4d")
EPOCHS = 100
#: What ten times the work may cost: "about" tenfold, since wall-clock times scatter.
MOST_GROWTH = 12

Figures = dict[str, Any]


class Line(NamedTuple):
    what: str
    measured: str
    target: str
    met: bool


def seconds(figures: Figures) -> float:
    return sum(figures["stages"].values())


def faster(what: str, ours: Figures, theirs: float, peer: str, target: int) -> Line:
    ratio = theirs / seconds(ours)
    measured = f"{ratio:.1f} × {peer} ({seconds(ours):.3f} s against {theirs:.1f} s)"
    return Line(what, measured, f"{target} ×", ratio >= target)


def _first(ours: Figures) -> Figures:
    return {"stages": {"all": ours["first"]}}


def _error(ours: Figures) -> Line:
    return Line("  RMS error", f"{1e3 * ours['error']:.1f} meV", "3 meV", ours["error"] <= 0.003)


class Bench:
    """Each row is a method. A measurement that several rows need is made once."""

    def __init__(self, folder: Path, gpu: bool, small: bool) -> None:
        self._folder, self._gpu, self._small = folder, gpu, small
        self._backend = "tensorflow" if gpu else "numba"
        self._size = {"nodes": 256, "bands": 14, "electrons": 2_000_000}
        if small:
            self._size = {"nodes": 64, "bands": 2, "electrons": 200_000}
        self._known: dict[str, Figures] = {}
        self.failed = False

    def row(self, name: str) -> Iterator[Line]:
        """A row that fails is reported as such, and does not cost the others."""
        try:
            yield from getattr(self, name.replace("4d", "four_dimensions"))()
        except SystemExit as failure:
            print(failure, file=sys.stderr)
            self.failed = True
            yield Line(name, "could not be measured; see above", "a figure", False)

    def _measure(self, title: str, case: str, peer: str = "", **arguments: Any) -> Figures:
        key = json.dumps([case, peer, arguments], sort_keys=True)
        if key not in self._known:
            python = peer_python(peer) if peer else sys.executable
            module = "benchmarks.speed_peers" if peer else "benchmarks.speed_ours"
            module = "benchmarks.speed_patch" if case == "k_patch" else module
            hidden = {} if self._gpu else {"CUDA_VISIBLE_DEVICES": "-1"}
            run([python, "-m", module, case, self._folder, json.dumps(arguments)], **hidden)
            figures = self._known[key] = json.loads((self._folder / "figures.json").read_text())
            if "stages" in figures:
                stages = ", ".join(f"{name} {t:.3f}" for name, t in figures["stages"].items())
                cold = f"; first window {figures['first']:.1f} s" if "first" in figures else ""
                print(
                    f"{title}: {seconds(figures):.3f} s, peak {figures['peak'] / 1e9:.2f} GB{cold}"
                )
                print(f"    {stages}", flush=True)
        return self._known[key]

    def _refresh(self, method: str, backend: str = "", windows: int = 5, **size: int) -> Figures:
        backend = backend or self._backend
        title = ", ".join([f"{method} on {backend}", *(f"{k} {v:,}" for k, v in size.items())])
        # A first start compiles the kernels, which is no part of a refresh.
        self._measure("", "compile_kernels", method=method)
        figures = self._measure(
            title, "refresh", method=method, backend=backend, windows=windows, **self._size | size
        )
        if self._gpu and figures["device"] != "GPU":
            raise SystemExit("TensorFlow sees no GPU")
        return figures

    @cached_property
    def _fuller(self) -> dict[str, float]:
        peer, gpu = "fuller-gpu" if self._gpu else "fuller", self._gpu
        self._measure("", "fuller_case", **self._size)
        first = self._measure("fuller's preprocessing", "fuller_preprocess", peer, gpu=gpu)
        second = self._measure("fuller's ICM", "fuller_icm", peer, gpu=gpu, epochs=EPOCHS)
        return {"refresh": seconds(first) + seconds(second), "icm": seconds(second)}

    def refined(self) -> Iterator[Line]:
        ours = self._refresh("refined")
        yield faster("Warm refresh, default method", ours, self._fuller["refresh"], "fuller", 400)
        yield faster("Cold refresh", _first(ours), self._fuller["refresh"], "fuller", 80)
        yield _error(ours)

    def mrf(self) -> Iterator[Line]:
        ours = self._refresh("mrf")
        yield faster("Warm refresh, mrf", ours, self._fuller["refresh"], "fuller", 700)
        yield Line("  RMS error", f"{1e3 * ours['error']:.1f} meV", "", True)

    def replay(self) -> Iterator[Line]:
        self._measure("", "compile_kernels", method="refined")
        ours, fuller = self._measure("replay", "replay", **self._size), self._fuller["refresh"]
        yield faster("Replay without a zone, warm", ours, fuller, "fuller", 200)
        yield faster("  from its launch to the first bands", _first(ours), fuller, "fuller", 40)
        yield Line("  each later window", " ".join(f"{t:.2f}" for t in ours["gaps"]), "", True)
        yield _error(ours)

    def patch(self) -> Iterator[Line]:
        ours, theirs = (
            self._measure(f"K patch, {peer or 'now'}", "k_patch", peer, data=str(DATA / "wse2"))
            for peer in ("", "released")
        )
        yield faster("Measured K patch, cold", ours, seconds(theirs), "commit 8ee17e3", 5)

    def icm(self) -> Iterator[Line]:
        theirs = self._fuller["icm"]
        ours = self._measure("ICM alone", "icm", backend=self._backend, epochs=EPOCHS)
        yield faster("ICM alone", ours, theirs, "fuller", 500)
        # fuller scores in float32, whose rounding decides a few near ties.
        yield Line("  nodes equal", f"{ours['same']:.3%}", "99.9%", ours["same"] >= 0.999)

    def tensorflow(self) -> Iterator[Line]:
        ours = self._refresh("mrf", "tensorflow")
        what = f"Warm refresh, mrf, TensorFlow on the {ours['device']}"
        yield faster(what, ours, self._fuller["refresh"], "fuller", 10)

    def _raw(self, tiles: int) -> tuple[int, dict[str, Any]]:
        raw, nodes = EVENTS / "Scan0030_2.h5", self._size["nodes"]
        if not raw.exists():
            raise SystemExit(f"{raw} is missing; set BANDWATCH_DATA to the reference data")
        files = [str(self._folder / f"Scan{tiles:04}_{number}.h5") for number in range(4)]
        events = self._measure("", "tile_raw_file", raw=str(raw), files=files, tiles=tiles)[
            "events"
        ]
        k = {"min": -2.0, "max": 2.0, "bins": nodes}
        axes = {"kx": k, "ky": k, "energy": {"min": -15.0, "max": 1.0, "bins": 470}}
        return events, {"files": files, "config": str(EVENTS / "mpes_full.yaml"), "axes": axes}

    def ingest(self) -> Iterator[Line]:
        events, case = self._raw(1 if self._small else 30)
        ours = self._measure(f"{events:,} raw events", "ingest", **case)
        theirs = self._measure("sed", "sed_bin", "sed", cores=CORES, **case)
        yield faster("Raw files to histogram", ours, seconds(theirs), "sed", 5)
        rates = f"{events / seconds(ours):.2e} against {events / seconds(theirs):.2e}"
        yield Line("  events a second", rates, "", True)
        apart = abs(ours["binned"] / theirs["binned"] - 1)
        yield Line("  difference in events binned", f"{apart:.4%}", "0.1%", apart <= 1e-3)

    def scaling(self) -> Iterator[Line]:
        def growth(what: str, less: Figures, more: Figures) -> Line:
            slower, larger = seconds(more) / seconds(less), more["peak"] / less["peak"]
            measured = f"{slower:.1f} × the time, {larger:.1f} × the memory"
            return Line(what, measured, f"{MOST_GROWTH} ×", max(slower, larger) <= MOST_GROWTH)

        for method in ("refined", "mrf"):
            full = self._refresh(method)
            more = self._refresh(method, windows=1, electrons=10 * self._size["electrons"])
            yield growth(f"10 × the electrons, {method}", full, more)
            fewer = self._refresh(method, windows=3, nodes=round(self._size["nodes"] / 10**0.5))
            yield growth(f"10 × the voxels, {method}", fewer, full)
            one, ten = (self._refresh(method, windows=3, bands=bands) for bands in (1, 10))
            yield growth(f"10 × the bands, {method}", one, ten)
        few, many = (
            self._measure(f"{events:,} raw events", "ingest", **case)
            for events, case in map(self._raw, (1, 10) if self._small else (3, 30))
        )
        yield growth("10 × the raw events", few, many)

    def four_dimensions(self) -> Iterator[Line]:
        nodes, delays = (32, 8) if self._small else (128, 32)
        size = {"nodes": nodes, "bands": 2, "bins": 200, "delays": delays}
        ours = self._refresh("mrf", windows=1, **size)
        measured = f"{ours['peak'] / 1e9:.2f} GB ({seconds(ours):.1f} s a refresh)"
        yield Line(f"{nodes} × {nodes} × 200 × {delays}, mrf", measured, "3 GB", ours["peak"] < 3e9)


def copy_seconds(voxels: int = 256 * 256 * 470) -> float:
    """The best time to copy a full-size float32 cube with every core."""
    source, target, times = np.ones(voxels, np.float32), np.ones(voxels, np.float32), []
    for _ in range(7):
        began = time.perf_counter()
        in_blocks(lambda a, b: np.copyto(target[a:b], source[a:b]), voxels)
        times.append(time.perf_counter() - began)
    return min(times)


@click.command(help=__doc__)
@click.option("--only", multiple=True, type=click.Choice(ROWS), help="A row; may be repeated.")
@click.option("--device", type=click.Choice(["cpu", "gpu"], case_sensitive=False), default="cpu")
@click.option("--small", is_flag=True, help="Try the scripts on a small case, with no verdicts.")
def main(only: tuple[str, ...], device: str, small: bool) -> None:
    copy = copy_seconds()
    print(f"{CORES} cores, {platform.machine()}, Python {platform.python_version()}")
    print(f"Copying the cube: {1e3 * copy:.1f} ms, {256 * 256 * 470 * 4e-9 / copy:.1f} GB/s\n")
    with tempfile.TemporaryDirectory(prefix="bandwatch-speed-") as folder:
        bench = Bench(Path(folder), device == "gpu", small)
        lines = [line for row in only or ROWS for line in bench.row(row)]
    print("\n| what | measured | target | |\n|---|---|---|---|")
    for what, measured, target, met in lines:
        verdict = "" if small or not target else "met" if met else "MISSED"
        print(f"| {what} | {measured} | {target} | {verdict} |")
    sys.exit(int(bench.failed or not (small or all(line.met for line in lines))))


if __name__ == "__main__":
    main()

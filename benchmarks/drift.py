"""What the drift watch sees, what it ignores, and what it costs."""

import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bandwatch.adapters._simulator import _catalogue as catalogue
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.adapters._simulator._scene import UNDISTURBED, Conditions
from bandwatch.monitor._contracts._drift import Drift
from bandwatch.solver._core._problem import SolverOptions

from ._drift_bench import DriftBench
from ._processes import verdict

CRYSTALS, ELECTRONS = 12, 1e5
Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]
SHAPES: dict[str, Shape] = {
    "bowl": lambda x, y: x**2 + y**2,
    "tilt": lambda x, y: x + y / 2,
    "bump": lambda x, y: np.exp(-((x - 0.3) ** 2 + y**2) / 0.25),
    "egg box": lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y),
    "two waves": lambda x, y: np.sin(2 * np.pi * x) + 0 * y,
}
Row = tuple[str, str, bool]


def reshaped(crystal: Crystal, shape: Shape, rms: float, bands: list[int]) -> Crystal:
    """``crystal`` with a shape of zero mean and this RMS in eV added to some bands."""
    on_grid = shape(*np.meshgrid(*crystal.grid.node_axes, indexing="ij"))

    def dispersion(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        energy = crystal.dispersion(kx, ky)
        energy[bands] += rms * (shape(kx, ky) - on_grid.mean()) / on_grid.std()
        return energy

    return replace(crystal, dispersion=dispersion)


def trials() -> dict[str, list[list[Drift]]]:
    """For each change and each crystal, the two windows after the reference."""
    seen: dict[str, list[list[Drift]]] = {}
    for seed in range(CRYSTALS):
        crystal = catalogue.three_band_crystal(seed)
        bench = DriftBench(crystal, seed)
        reference = bench.draw(ELECTRONS)
        unequal = replace(crystal, amplitude=tuple(np.multiply(crystal.amplitude, (2, 0.5, 1))))
        cases = {
            "5 meV shift": (crystal, Conditions(shift=0.005)),
            "20 meV shift": (crystal, Conditions(shift=0.02)),
            "half the flux": (crystal, Conditions(flux=0.5)),
            "tilt reversed": (crystal, Conditions(tilt=-1)),
            "band 0 twice and band 1 half as bright": (unequal, UNDISTURBED),
        }
        for name, shape in SHAPES.items():
            cases[f"15 meV {name}, all bands"] = (
                reshaped(crystal, shape, 0.015, [0, 1, 2]),
                UNDISTURBED,
            )
            cases[f"15 meV {name}, band 1"] = reshaped(crystal, shape, 0.015, [1]), UNDISTURBED
        for name, (bench.crystal, conditions) in cases.items():
            bench.observe(watch := bench.watch(), reference)
            windows = (bench.draw(ELECTRONS * conditions.flux, conditions) for _ in range(2))
            seen.setdefault(name, []).append([bench.observe(watch, window) for window in windows])
    return seen


def judged(name: str, runs: list[list[Drift]]) -> Row:
    """A reading has to be in range nine times in ten: 1.5 meV is only two of its errors."""
    drifts = [drift for run in runs for drift in run]
    if "meV" not in name:
        alarms = sum(bool(drift.alarms) for drift in drifts)
        return name, f"{alarms} alarms in {len(drifts)} windows", alarms == 0
    size = float(name.split()[0])
    if "shift" in name:
        cause, values = ("shift", None), [drift.shift for drift in drifts]
    else:
        cause = ("shape", None if "all" in name else 1)
        pairs = [
            (d.distance, d.noise_floor) if "all" in name else (d.band_distance[1], d.band_floor[1])
            for d in drifts
        ]
        values = [np.sqrt(max(distance**2 - floor**2, 0)) for distance, floor in pairs]
    read = 1e3 * np.array(values)
    within = np.mean(np.abs(read - size) <= {5: 1.5, 15: 4, 20: 3}[int(size)])
    raised = sum(any(drift.alarms for drift in run) for run in runs)
    named = np.mean([[(a.kind, a.band) for a in d.alarms] == [cause] for d in drifts if d.alarms])
    figure = f"{read.mean():.1f} ± {read.std():.1f}, {within:.0%} in range, "
    figure += f"{raised}/{len(runs)} alarm, {named:.0%} rightly named"
    return name, figure, raised == len(runs) and within >= 0.9 and named >= 0.9


def cost(name: str, crystal: Crystal, electrons: float, most_seconds: float) -> Row:
    """The CPU time of a quiet refresh that replaces a quarter of the window, and the memory."""
    bench = DriftBench(crystal, parts=4, options=SolverOptions("mrf", "numba"))
    watch, seconds = bench.watch(), []
    windows = [bench.draw(electrons / 4) for _ in range(12)][3:]
    bench.observe(watch, windows[0])
    for window in windows[1:]:
        began = time.process_time()
        bench.observe(watch, window)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    bench.observe(watch, windows[-1])
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    typical = float(np.median(seconds))
    return name, f"{typical:.2f} s of CPU, {megabytes:.0f} MB at the peak", typical <= most_seconds


def costs() -> list[Row]:
    plane = catalogue.wse2_crystal(4, catalogue.square_grid(1.6, 128, -3.6, 0.0, 200))
    return [
        cost("256 × 256 × 470, 14 bands, 2e6 electrons", catalogue.full_size_crystal(), 2e6, 0.3),
        cost("128 × 128 × 200 × 32, 4 bands, 2e6", catalogue.pumped(plane, 32), 2e6, 2.0),
    ]


def main() -> int:
    return verdict([judged(name, runs) for name, runs in trials().items()] + costs())


if __name__ == "__main__":
    sys.exit(main())

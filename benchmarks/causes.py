"""Whether each thing that happens at a beamline is named, alone; and how often nothing is.

The solver runs once for each sample, on the reference.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bandwatch.adapters._arrays._cube import read_cube
from bandwatch.adapters._arrays._seeds import load_seed
from bandwatch.adapters._config._config import load_settings
from bandwatch.adapters._simulator._catalogue import square_grid, theory, three_band_crystal
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.adapters._simulator._measured import MeasuredSpecimen
from bandwatch.adapters._simulator._scene import Columns, Conditions
from bandwatch.monitor._contracts._drift import Drift
from bandwatch.solver._core import BOLTZMANN
from bandwatch.solver._core._errors import TooFewElectrons

from . import DATA
from ._drift_bench import DriftBench
from ._processes import verdict
from .false_alarms import allowed

CRYSTALS = 12
#: Quiet windows at the default rate, and at a loose one, at which a count of alarms says more.
QUIET = ((1e-3, 2000), (0.05, 400))
Row = tuple[str, str, bool]
#: Takes a sample, a number of electrons and a generator to the events of a changed window.
Change = Callable[[Crystal, int, np.random.Generator], Columns]


def metal(seed: int, bins: int = 48) -> Crystal:
    """One of a family of metals with kT = 6 meV: a pocket through the edge, and a band below."""
    rng = np.random.default_rng([seed, 6])
    (depth, wave, deep), centre = (
        rng.uniform((0.15, 2, -0.95), (0.3, 3, -0.8)),
        rng.normal(0, 0.1, 2),
    )

    def dispersion(kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        ripple = np.cos(wave * (kx - centre[0])) + np.cos(0.9 * wave * (ky - centre[1]))
        return np.array([0.05 - depth * ripple, deep + 0.08 * ripple])

    grid = square_grid(1.0, bins, -1.3, 0.2, 150)
    return Crystal(
        dispersion,
        grid,
        theory(dispersion, grid, 0.9, 0.03),
        sigma=0.025,
        gamma=0.035,
        tilt=(0.25, 0.1),
        background=0.25,
        fermi_level=0.0,
        temperature=0.006 / BOLTZMANN,
    )


def under(
    crystal: Crystal, n: int, rng: np.random.Generator, kt: float = 0, **conditions: object
) -> Columns:
    sample = replace(crystal, temperature=kt / BOLTZMANN) if kt else crystal
    return sample.draw(n, rng, Conditions(**conditions))


def displaced(
    crystal: Crystal, n: int, rng: np.random.Generator, move: complex = 0, degrees: float = 0
) -> Columns:
    columns = crystal.draw(n, rng)
    k = (columns["kx"] + 1j * columns["ky"]) * np.exp(1j * np.radians(degrees)) + move
    return columns | {"kx": k.real, "ky": k.imag}


def with_spot(
    crystal: Crystal,
    n: int,
    rng: np.random.Generator,
    share: float,
    radius: float,
    above: float | None = None,
    at: tuple[float, float] = (0.3, -0.2),
) -> Columns:
    """A share of the events lies in a spot: ``above`` the top band, or else at any energy."""
    columns, some, axis = crystal.draw(n, rng), round(share * n), crystal.grid.axes["energy"]
    columns["kx"][:some], columns["ky"][:some] = rng.normal(at, radius, (some, 2)).T
    if above is None:
        columns["energy"][:some] = rng.uniform(axis.min, axis.max, some)
    else:
        columns["energy"][:some] = rng.normal(crystal.bands(*at)[0] + above, 0.06, some)
    return columns


def dimmed(crystal: Crystal, n: int, rng: np.random.Generator) -> Columns:
    return replace(crystal, amplitude=tuple(np.multiply(crystal.amplitude, (1, 0.5, 1)))).draw(
        n, rng
    )


def repeated(columns: Columns, rng: np.random.Generator, blur: float = 0.0) -> Columns:
    """Each electron counted once or more, twice on average: three times the variance.

    The counts of one electron scatter by ``blur`` 1/Å.
    """
    times = rng.geometric(0.5, len(columns["kx"]))
    columns = {name: column.repeat(times) for name, column in columns.items()}
    return columns | {k: rng.normal(columns[k], blur) for k in ("kx", "ky")}


IN_CRYSTALS: dict[str, tuple[str, Change]] = {
    "moved 0.015 1/Å": ("image", partial(displaced, move=0.012 + 0.009j)),
    "turned 1.5°": ("image", partial(displaced, degrees=1.5)),
    "state 0.5 eV above a band": (
        "new_state",
        partial(with_spot, share=0.03, radius=0.12, above=0.5),
    ),
    "state 0.2 eV above a band": (
        "new_state",
        partial(with_spot, share=0.03, radius=0.2, above=0.2),
    ),
    "hot spot": ("detector", partial(with_spot, share=0.1, radius=0.02)),
    "wide hot spot": ("detector", partial(with_spot, share=0.1, radius=0.07)),
    "one band half as bright": ("weight", dimmed),
}
IN_METALS: dict[str, tuple[str, Change]] = {
    "one band moved 12 meV": ("doping", partial(under, band_shifts={0: -0.012})),
    "both bands moved 12 meV": ("doping", partial(under, band_shifts={0: 0.012, 1: 0.012})),
    "all moved 8 meV": ("shift", partial(under, shift=0.008)),
    "kT from 6 to 16 meV": ("temperature", partial(under, kt=0.016)),
}


def kinds(drift: Drift) -> set[str]:
    return {alarm.kind for alarm in drift.alarms + drift.notices}


def table(benches: list[DriftBench], electrons: int, changes: dict) -> Iterator[Row]:
    """A cause counts if it is named within two windows, and nothing else is in either."""
    named: dict[str, list[set[str]]] = {name: [] for name in changes}
    for bench in benches:
        bench.observe(watch := bench.watch(), bench.draw(electrons))
        state = watch.state()
        for name, (_, change) in changes.items():
            watch.restore(state)
            windows = (bench.add(change(bench.crystal, electrons, bench.rng)) for _ in range(2))
            named[name].append({kind for w in windows for kind in kinds(bench.observe(watch, w))})
    for name, (kind, _) in changes.items():
        wrong = [sorted(found) for found in named[name] if found != {kind}]
        figure = f"{kind} alone in {len(benches) - len(wrong)} of {len(benches)} {wrong or ''}"
        yield name, figure, len(wrong) <= 1


def small_samples() -> list[DriftBench]:
    grid = square_grid(1.0, 32, -3.6, 0.0, 120)
    pairs = ((replace(three_band_crystal(n), grid=grid), metal(n, 24)) for n in range(3))
    return [DriftBench(sample, n) for n, pair in enumerate(pairs) for sample in pair]


def quiet(benches: list[DriftBench], rate: float, windows: int) -> Iterator[Row]:
    """Runs of 20 windows of 6e4 counts, each with its own reference; half are over-dispersed."""
    for name, blur in (("Poisson", None), ("thrice the variance", 0.01)):
        raised: list[set[str]] = []
        for run in range(windows // 40):
            bench = benches[run % len(benches)]
            watch = bench.watch(false_alarm_rate=rate)
            for number in range(21):
                columns = bench.crystal.draw(30_000 if blur else 60_000, bench.rng)
                window = bench.add(repeated(columns, bench.rng, blur) if blur else columns)
                raised += [kinds(bench.observe(watch, window))][: bool(number)]
        found = [kind for window in raised for kind in window]
        count = sum(map(bool, raised))
        figure = f"{count} in {len(raised)}; the setting gives {rate * len(raised):g}; "
        figure += ", ".join(f"{found.count(kind)} {kind}" for kind in sorted(set(found)))
        yield f"{name}, at a rate of {rate:g}", figure, count <= allowed(len(raised), rate)


def redrawn(config: Path) -> DriftBench:
    """One of the measured cases. A cut is laid along kx."""
    seed = load_seed(load_settings(config))
    if seed.energy is not None and seed.energy.ndim == 2:
        seed = replace(seed, energy=seed.energy[..., None], axes=(seed.axes[0], np.zeros(1)))
    return DriftBench(replace(MeasuredSpecimen.of(read_cube(config.with_suffix(".h5"))), seed=seed))


def measured(electrons: float = 1e6) -> Iterator[Row]:
    for config in sorted((DATA / "measured").glob("*.yaml")):
        bench = redrawn(config)
        try:
            bench.observe(watch := bench.watch(), bench.draw(electrons))
        except (TooFewElectrons, RuntimeError) as error:
            print(f"{config.stem} gave no reference: {error}")
            continue
        shifts = (0.0, 0.01, -0.01)
        drifts = [bench.observe(watch, bench.draw(electrons, Conditions(shift=s))) for s in shifts]
        figure = "; ".join(f"{1e3 * d.shift:+.1f} meV {sorted(kinds(d))}" for d in drifts)
        met = [kinds(drift) for drift in drifts] == [set(), {"shift"}, {"shift"}]
        yield f"{config.stem} moved 0, +10, -10 meV", figure, met


def main() -> int:
    crystals = [DriftBench(three_band_crystal(seed), seed) for seed in range(CRYSTALS)]
    metals = [DriftBench(metal(seed), seed) for seed in range(CRYSTALS)]
    small = small_samples()
    return (
        verdict([*table(crystals, 200_000, IN_CRYSTALS), *table(metals, 500_000, IN_METALS)])
        | verdict([row for case in QUIET for row in quiet(small, *case)])
        | verdict(list(measured()))
    )


if __name__ == "__main__":
    sys.exit(main())

"""A conduction pocket that the pump fills: its support and decay, and the adaptive plan's gain.

Each pocket is seen at 16 delays of 0.2 ps with 1e5 electrons each, and holds 7,000 more. The plan
runs in a RunEngine against a monitor, and must reach the RMS errors that even scans state.
Its gain depends on the range: from −0.8 to 2.4 ps, no plan can do with under 0.6 of the electrons.
"""

import sys
from contextlib import ExitStack
from dataclasses import replace

import click
import numpy as np
import xarray as xr
from scipy.special import chdtri

from bandwatch.adapters import scan_delays, simulate_cube, theory_bands
from bandwatch.adapters._bluesky._delays import _Guide
from bandwatch.adapters._simulator._catalogue import pocket_crystal
from bandwatch.adapters._simulator._excited import PocketCrystal
from bandwatch.adapters._simulator._scene import histogram
from bandwatch.monitor import Dynamics, reconstruct
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._drift._delay import measure_dynamics
from bandwatch.monitor._offline._labelled import fit_of
from bandwatch.solver._core import Counts, Lines
from bandwatch.solver._core._fit import BandFit
from benchmarks._delay_bench import DelayBench
from benchmarks._processes import verdict
from benchmarks.accuracy import Check, rms

ELECTRONS_A_DELAY = 1e5
#: The pocket's core must be supported at each delay where the pocket holds this many electrons.
ENOUGH = 500
EVEN_ELECTRONS, RATE, REFRESH_SECONDS, DWELL_SECONDS = 2e6, 1e4, 7.3, 0.5
DECAY = ("lifetime", "lifetime_error", "time_zero", "time_zero_error")


def bin_means(crystal: PocketCrystal) -> np.ndarray:
    """The pocket's true electrons in each delay bin, for each of the others."""
    stage = crystal.grid.axes["delay"]
    within = stage.centres[:, None] + stage.step * np.linspace(-0.495, 0.495, 100)
    return crystal.brightness(within).mean(axis=1) - 1


def surface_checks(crystal: PocketCrystal, fit: BandFit) -> list[Check]:
    kx, ky, _ = crystal.grid.node_axes
    core = crystal.occupation(kx[:, None], ky) > 0.5
    held, supported = ELECTRONS_A_DELAY * bin_means(crystal), fit.supported[0]
    covered = supported[core][:, held >= ENOUGH].mean(axis=0).min()
    early = supported[..., held < 1].mean()
    error = rms((fit.energy - crystal.truth())[0][supported]) if supported.any() else np.nan
    return [
        ("90 % of the core supported at each filled delay", f"{covered:.0%}", covered >= 0.9),
        ("at most 0.5 % supported before the pump", f"{early:.2%}", early <= 0.005),
        ("energy within 15 meV", f"{error:.1f} meV RMS", error <= 15),
    ]


def pocket_checks(number: int) -> list[Check]:
    crystal = pocket_crystal(number)
    cube = simulate_cube(crystal, ELECTRONS_A_DELAY * (1 + bin_means(crystal)).sum(), number)
    bands = reconstruct(cube, theory_bands(crystal))
    lifetime, lifetime_error, zero, zero_error = decay_of(bands)
    checks = [
        *surface_checks(crystal, fit_of(bands)),
        (
            "lifetime within 15 %",
            f"{lifetime:.3f} ± {lifetime_error:.3f} ps for {crystal.lifetime:.3f}",
            abs(lifetime / crystal.lifetime - 1) <= 0.15,
        ),
        (
            "time zero within 0.06 ps",
            f"{zero:.3f} ± {zero_error:.3f} ps for {crystal.time_zero:.3f}",
            abs(zero - crystal.time_zero) <= 0.06,
        ),
    ]
    return [(f"{number}: {what}", figure, met) for what, figure, met in checks]


def decay_of(bands: xr.Dataset) -> list[float]:
    return [bands[f"response_{name}"].to_numpy().flat[0] for name in DECAY]


def even_scan(crystal: PocketCrystal, number: int) -> list[float]:
    cube = simulate_cube(crystal, EVEN_ELECTRONS, number)
    return decay_of(reconstruct(cube, theory_bands(crystal)))


def adaptive_scan(crystal: PocketCrystal, number: int, lifetime: float, zero: float) -> list[float]:
    """The decay at the plan's end, and the electrons that it took."""
    with ExitStack() as stack:
        bench = DelayBench(stack, crystal, RATE, REFRESH_SECONDS, number)
        limit, stage = 2 * EVEN_ELECTRONS / RATE, bench.detector.delay
        bench.engine(scan_delays(bench.device, stage, zero, lifetime, limit, dwell=DWELL_SECONDS))
        decay = [np.ravel(bench.events[-1][f"bands_{name}"])[0] for name in DECAY]
        return [*decay, bench.detector.events.get()]


def with_true_bands(
    crystal: PocketCrystal, cube: np.ndarray, pocket: np.ndarray | bool, **tuning: float
) -> Dynamics:
    """What follows from a solver that is exact, and supports the pocket at ``pocket``."""
    truth, energy, count = crystal.truth(), crystal.grid.energy, crystal.seed.count
    supported = np.ones(truth.shape, bool)
    supported[0] = pocket
    fit = BandFit(truth, np.full(truth.shape, 0.01), supported, truth, "", "", tuning)
    sigma, gamma = np.full(count, crystal.sigma), np.full(count, crystal.gamma)
    lines = Lines(truth, sigma, gamma, truth, truth, np.ones(len(energy)))
    return measure_dynamics(crystal.grid.node_axes[2], energy, Counts.from_dense(cube), fit, lines)


def unsolved_scan(crystal: PocketCrystal, number: int, *targets: float) -> list[float]:
    """An even scan, or with ``targets`` the plan's own choices, without monitor or solver."""
    grid, rng = crystal.grid, np.random.default_rng([number, len(targets)])
    stage, kx, ky = grid.axes["delay"], *grid.node_axes[:2]
    pocket = crystal.occupation(kx[:, None], ky)[..., None] > 0.05
    cube = (
        np.zeros(grid.shape, np.uint32)
        if targets
        else histogram(crystal, grid, EVEN_ELECTRONS, rng)
    )
    guide = _Guide(stage.bins, np.array(targets[::-1]), None, DWELL_SECONDS)
    while True:
        for _ in range(round(REFRESH_SECONDS / DWELL_SECONDS) if targets else 0):
            index = guide.next_bin()
            stops = stage.centres[index] + stage.step * np.linspace(-0.4, 0.4, 5)
            each = rng.poisson(RATE * DWELL_SECONDS / len(stops) * crystal.brightness(stops))
            columns = crystal.draw_at(stops.repeat(each), rng)
            axes = {name: grid.axes[name] for name in ("kx", "ky", "energy")}
            i, j, e = (
                ((columns[n] - a.min) // a.step).clip(0, a.bins - 1).astype(int)
                for n, a in axes.items()
            )
            np.add.at(cube, (i, j, index, e), 1)
        found = with_true_bands(crystal, cube, pocket)
        decays = vars(found) | {"errors": [found.time_zero_error, *found.lifetime_error]}
        if (
            not targets
            or guide.judge({"rate": RATE, "decays": decays})
            or cube.sum() > 2 * EVEN_ELECTRONS
        ):
            return [*(np.ravel(decays[name])[0] for name in DECAY), cube.sum()]


def plan_checks(scans: int, delays: Axis, solve: bool) -> list[Check]:
    crystals = [pocket_crystal(number, bins=20) for number in range(scans)]
    crystals = [replace(c, grid=Grid({**c.grid.axes, "delay": delays})) for c in crystals]
    truth = np.array([(c.lifetime, c.time_zero) for c in crystals])
    plain, adaptive = (even_scan, adaptive_scan) if solve else (unsolved_scan, unsolved_scan)
    even = np.array([plain(c, number) for number, c in enumerate(crystals)])
    targets = np.sqrt(np.mean(even[:, [1, 3]] ** 2, axis=0))
    ours = np.array([adaptive(c, number, *targets) for number, c in enumerate(crystals)])
    share = ours[:, 4] / EVEN_ELECTRONS
    figure = f"{share.mean():.2f}, from {share.min():.2f} to {share.max():.2f}"
    checks = [("the plan takes at most half the electrons", figure, share.mean() <= 0.5)]
    # What chance allows an RMS over this many scans to exceed its expectation by, 99 times in 100.
    allowed = np.sqrt(chdtri(scans, 0.01) / scans)
    for i, name in enumerate(DECAY[::2]):
        missed, evenly = (rms(found[:, 2 * i] - truth[:, i]) for found in (ours, even))
        figure = f"{missed:.1f} fs RMS for {1000 * targets[i]:.1f}; even scans {evenly:.1f}"
        met = missed <= 1000 * targets[i] * allowed and ours[:, 2 * i + 1].max() <= targets[i]
        checks.append((f"its {name} is as good as the target", figure, met))
    return checks


@click.command(help=__doc__)
@click.option("--crystals", default=3, show_default=True)
@click.option("--scans", default=20, show_default=True)
@click.option(
    "--delays", default=(-2.0, 6.0), nargs=2, show_default=True, help="The scans' range in ps."
)
@click.option("--solve/--true-bands", default=True, help="True bands make the scans far quicker.")
def main(crystals: int, scans: int, solve: bool, delays: tuple[float, float]) -> None:
    checks = [check for number in range(crystals) for check in pocket_checks(number)]
    axis = Axis(min=delays[0], max=delays[1], bins=round((delays[1] - delays[0]) / 0.2))
    sys.exit(verdict(checks + (plan_checks(scans, axis, solve) if scans else [])))


if __name__ == "__main__":
    main()

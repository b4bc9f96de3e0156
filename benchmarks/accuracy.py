"""Accuracy and error bars with default settings, on the paper's benchmarks and on model crystals.

The K point and the high-symmetry line are those of Xian, Stimper et al. (arXiv:2005.10210).
With ``--figure FILE`` it also draws the error curve and the bands over the measured cut.
"""

import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import click
import h5py
import numpy as np
from matplotlib.figure import Figure

from bandwatch.adapters._simulator._catalogue import three_band_crystal
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.dashboards._reports._tables import table
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._errors import TooFewElectrons
from bandwatch.solver._core._fit import BandFit
from bandwatch.solver._core._problem import Problem, SolverOptions
from bandwatch.solver._core._seed import Seed
from bandwatch.solver._tracker._choice import make_tracker
from benchmarks import DATA
from benchmarks._processes import verdict

Check = tuple[str, str, bool]

GROUPS = {"1–2": slice(2), "3–4": slice(2, 4), "5–8": slice(4, 8), "9–14": slice(8, 14)}
#: RMS errors in meV for each group of bands.
PAPER = {"K point": (5.8, 11, 60, 78), "high-symmetry line": (11, 19, 30, 41)}
TARGET = {"K point": (1, 5.5, 30, 39), "high-symmetry line": (8, 15, 22, 30)}
CRYSTAL_TARGET = {1e5: 12.0, 1e6: 5.5}
CRYSTALS = 8
CURVE = (1e4, 1e5, 1e6, 1e7)


def rms(error: np.ndarray) -> float:
    """In meV."""
    return 1e3 * float(np.sqrt(np.mean(error**2)))


def coverage(fit: BandFit, truth: np.ndarray) -> float:
    """The share of supported nodes whose true error is within one stated standard deviation."""
    return float(np.mean((np.abs(fit.energy - truth) < fit.uncertainty)[fit.supported]))


def problem_for(crystal: Crystal, seed: Seed | None = None, **options: Any) -> Problem:
    grid = crystal.grid
    chosen = SolverOptions(**options)
    return Problem(grid.node_axes, grid.energy, seed or crystal.seed, crystal.symmetry, chosen)


def read(file: str, *names: str, data: Path = DATA) -> list[np.ndarray]:
    with h5py.File(data / "wse2" / file) as source:
        return [source[name][()] for name in names]


def fit_cut(image: np.ndarray, energy: np.ndarray, seed: np.ndarray) -> BandFit:
    problem = Problem((np.arange(float(len(image))),), energy, Seed.of(seed))
    return make_tracker(problem).fit(Counts.from_dense(image))


def paper_errors(case: str, data: Path = DATA) -> list[float]:
    """The RMS error of each group of bands, from the PBE seed."""
    if case == "K point":
        names = "V", "E", "kx", "ky", "gt"
        cube, energy, kx, ky, truth = read("kpoint_LDA_synth_14.h5", *names, data=data)
        bands, *axes = read("kpoint_PBE.h5", "bands", "kx", "ky", data=data)
        problem = Problem((kx, ky), energy, Seed.of(bands, tuple(axes)))
        fit = make_tracker(problem).fit(Counts.from_dense(cube))
    else:
        names_in_cut = "data/kimage", "data/E", "data/gt"
        image, energy, truth = read("hsymline_LDA_synth_14.h5", *names_in_cut, data=data)
        fit = fit_cut(image, energy, *read("hsymline_PBE.h5", "data/kpath", data=data))
    return [rms((fit.energy - truth)[group]) for group in GROUPS.values()]


def crystal_errors(number: int, electrons: float, method: str = "refined") -> tuple[float, float]:
    """The RMS error and the coverage on one three-band crystal, or NaN where there are no bands."""
    crystal = three_band_crystal(number)
    counts = crystal.counts(crystal.grid, electrons, np.random.default_rng(number))
    try:
        fit = make_tracker(problem_for(crystal, method=method)).fit(counts)
    except TooFewElectrons:
        return np.nan, np.nan
    return rms(fit.energy - crystal.truth()), coverage(fit, crystal.truth())


def check_paper() -> list[Check]:
    checks, rows = [], []
    for case, target in TARGET.items():
        errors = paper_errors(case)
        rows += [[case, *(f"{e:.1f}" for e in errors)], ["  paper", *map(str, PAPER[case])]]
        met = bool(np.all(np.less_equal(errors, target)))
        checks.append((case, f"at most {target} meV", met))
    print(table(["RMS error (meV), bands", *GROUPS], rows), end="\n\n")
    return checks


def check_crystals() -> list[Check]:
    checks = []
    for electrons, target in CRYSTAL_TARGET.items():
        errors, covered = np.array([crystal_errors(n, electrons) for n in range(CRYSTALS)]).T
        name = f"{CRYSTALS} crystals, {electrons:.0e} electrons"
        spans = [f"{x.min():.1f}–{x.max():.1f}" for x in (errors, 100 * covered)]
        calibrated = bool(np.all((covered >= 0.55) & (covered <= 0.85)))
        checks += [
            (name, f"{spans[0]} meV, at most {target}", bool(errors.max() <= target)),
            (f"{name}, within 1 σ", f"{spans[1]} %, of 55–85", calibrated),
        ]
    return checks


def two_theories(data: Path = DATA) -> tuple[float, float, float, float]:
    """The measured Γ–M–K–Γ cut from the PBE and the LDA bands; see `check_theories`."""
    image, energy = read("hsymline_symmetrized.h5", "data/kimage", "data/E", data=data)
    seeds = ("hsymline_PBE.h5", "data/kpath"), ("hsymline_LDA.h5", "data/kimage")
    a, b = fits = [fit_cut(image, energy, *read(*seed, data=data)) for seed in seeds]
    apart = np.abs(a.energy - b.energy) > 3 * np.hypot(a.uncertainty, b.uncertainty)
    apart = apart[a.supported & b.supported].mean()
    whole, top = (min(fit.supported[:count].mean() for fit in fits) for count in (None, 2))
    return apart, whole, top, 1e3 * max(fit.band_precision[:2].max() for fit in fits)


def check_theories() -> list[Check]:
    apart, whole, top, error = two_theories()
    return [
        ("two theories, beyond 3 σ", f"{apart:.1%}, at most 5 %", apart <= 0.05),
        ("two theories, supported", f"{whole:.0%}, at least 50 %", whole >= 0.5),
        ("top two bands, supported", f"{top:.0%}, at least 80 %", top >= 0.8),
        ("top two bands, RMS stated error", f"{error:.0f} meV, at most 25", error <= 25),
    ]


def check_refreshes(data: Path = DATA) -> list[Check]:
    """The measured K patch with 14 bands, redrawn as ten windows of 1e6 electrons."""
    cube, energy, *axes = read("kpoint_symmetrized.h5", "V", "E", "kx", "ky", data=data)
    bands, *own = read("kpoint_PBE.h5", "bands", "kx", "ky", data=data)
    tracker = make_tracker(Problem(tuple(axes), energy, Seed.of(bands, tuple(own))))
    rng = np.random.default_rng(0)
    fits = [tracker.fit(Counts.from_dense(rng.poisson(1e6 * cube / cube.sum()))) for _ in range(10)]
    jump = max(
        np.abs(a.energy - b.energy)[a.supported & b.supported].max() for a, b in pairwise(fits)
    )
    cold = sum(fit.tuning["cold_start"] for fit in fits[1:])
    return [
        ("K patch, largest jump", f"{1e3 * jump:.0f} meV, at most 100", jump <= 0.1),
        ("K patch, cold refreshes", f"{cold} of 9, at most 1", cold <= 1),
    ]


def error_curve() -> dict[str, list[float]]:
    """Each method's mean RMS error over three crystals, against the electrons."""
    curve = {
        method: [float(np.mean([crystal_errors(i, n, method)[0] for i in range(3)])) for n in CURVE]
        for method in ("refined", "mrf")
    }
    rows = [[method, *(f"{e:.1f}" for e in errors)] for method, errors in curve.items()]
    print(table(["RMS error (meV), electrons", *(f"{n:.0e}" for n in CURVE)], rows), end="\n\n")
    return curve


def draw(curve: dict[str, list[float]], file: Path) -> None:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    for method, errors in curve.items():
        left.loglog(CURVE, errors, "o-", label=method)
    left.set(xlabel="electrons", ylabel="RMS error (meV)", title="Three-band crystals")
    left.legend()
    image, energy = read("hsymline_symmetrized.h5", "data/kimage", "data/E")
    fit = fit_cut(image, energy, *read("hsymline_PBE.h5", "data/kpath"))
    right.pcolormesh(np.arange(len(image)), energy, np.sqrt(image.T), cmap="gray_r", vmin=0.1)
    right.plot(fit.energy.T, ":", color="tab:red", linewidth=0.7)
    right.plot(np.where(fit.supported, fit.energy, np.nan).T, color="tab:red", linewidth=0.9)
    right.set_xticks([0, 68, 107, 185], ["Γ", "M", "K", "Γ"])
    right.set(ylabel="energy (eV)", title="Measured WSe₂; dotted where unsupported")
    figure.savefig(file, dpi=90)


@click.command()
@click.option("--figure", type=Path, help="Write the figure to this file.")
def main(figure: Path | None) -> None:
    checks, curve = (
        check_paper() + check_crystals() + check_theories() + check_refreshes(),
        error_curve(),
    )
    if figure:
        draw(curve, figure)
    sys.exit(verdict(checks))


if __name__ == "__main__":
    main()

"""Accuracy and honesty with default settings, on a metal and on spectra spoiled as real ones are.

`case` makes the counts, the problem and the truth of one case, and `check` scores a fit of it.
"""

import sys
from dataclasses import dataclass

import click
import numpy as np

from bandwatch.adapters import Flawed, Flaws
from bandwatch.adapters._simulator._catalogue import metal_crystal, three_band_crystal
from bandwatch.adapters._simulator._scene import histogram
from bandwatch.solver._core import BandFit, Counts, Problem, Seed, Symmetry, TooFewElectrons
from bandwatch.solver._tracker import make_tracker
from benchmarks._processes import verdict

Check = tuple[str, str, bool]

#: Each case's flaws, the order of its rotation axis, and its largest RMS error in meV.
SPOILED = {
    "loss": ({"loss": 0.3, "loss_energy": 0.15}, 1, 8.0),
    "blur": ({"blur": 0.04}, 1, 3.5),
    "twice": ({"twice": 0.1}, 1, 3.0),
    "off-centre": ({"offset_kx": 0.04, "offset_ky": 0.03}, 6, 3.0),
    "stretch": ({"stretch": 0.02}, 6, 3.0),
}
METALS = ("metal-seed", "metal-count")
CASES = (*METALS, *SPOILED)
#: The RMS error in the shape of the three-band seeds, in eV.
SEED_SHAPE_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    cube: np.ndarray  # (kx, ky, energy)
    problem: Problem
    truth: np.ndarray  # (band, kx, ky), on the cube's axes

    def fit(self) -> BandFit:
        return make_tracker(self.problem).fit(Counts.from_dense(self.cube))


def case(name: str, number: int = 0) -> Case:
    """One of `CASES`. ``number`` picks the three-band crystal and the draw."""
    if name in METALS:
        scene, electrons = Flawed(metal_crystal(), Flaws()), 2e6
    else:
        flaws, rotation, _ = SPOILED[name]
        crystal = three_band_crystal(number, Symmetry(rotation))
        scene, electrons = Flawed(crystal, Flaws(**flaws, theory=SEED_SHAPE_ERROR)), 1e6
    grid, seed = scene.grid, Seed(1) if name == "metal-count" else scene.seed
    cube = histogram(scene, grid, electrons, np.random.default_rng(number))
    problem = Problem(grid.node_axes, grid.energy, seed, scene.symmetry)
    return Case(name, cube, problem, scene.truth())


def check(given: Case, fit: BandFit) -> list[Check]:
    """Each figure beside its target. Errors are those of the supported nodes."""
    good = fit.supported
    if not good.any():
        return [(given.name, "nothing is supported", False)]
    error = np.abs(fit.energy - given.truth)[good]
    rms = 1e3 * np.sqrt(np.mean(error**2))
    if given.name in METALS:
        occupied = given.truth < 0
        level = fit.tuning.get("fermi_level")
        share, figures = (
            good[occupied].mean(),
            {
                "RMS error (meV)": (rms, 6),
                "supported nodes beyond the edge (%)": (100 * np.mean(~occupied[good]), 2),
                "error of the edge (meV)": (np.nan if level is None else 1e3 * abs(level), 3),
            },
        )
    else:
        share, figures = (
            good.mean(),
            {
                "RMS error (meV)": (rms, SPOILED[given.name][2]),
                "beyond three errors (%)": (100 * np.mean(error > 3 * fit.uncertainty[good]), 5),
            },
        )
    return [(f"{given.name}: supported (%)", f"{100 * share:.1f}, at least 85", share >= 0.85)] + [
        (f"{given.name}: {what}", f"{figure:.1f}, at most {limit}", bool(figure <= limit))
        for what, (figure, limit) in figures.items()
    ]


@click.command()
@click.option("--only", type=click.Choice(CASES), multiple=True, help="Run this case alone.")
@click.option("--crystal", default=0, help="Which three-band crystal, and which draw.")
def main(only: tuple[str, ...], crystal: int) -> None:
    missed = 0
    for name in only or CASES:
        given = case(name, crystal)
        try:
            missed |= verdict(check(given, given.fit()))
        except TooFewElectrons as refusal:
            missed |= verdict([(name, f"refused: {refusal}", False)])
    sys.exit(missed)


if __name__ == "__main__":
    main()

"""A conduction pocket that the pump fills: where it is supported, and how well its energy is known.

Each scan has 16 delays of 0.2 ps with 1e5 electrons each, and 7,000 more in the pocket.
"""

import sys

import click
import numpy as np

from bandwatch.adapters._simulator._catalogue import pocket_crystal
from bandwatch.adapters._simulator._excited import Pocket
from bandwatch.solver._core._fit import BandFit
from bandwatch.solver._tracker._choice import make_tracker
from benchmarks._processes import verdict
from benchmarks.accuracy import Check, problem_for, rms

ELECTRONS_A_DELAY = 1e5
#: The pocket's core must be supported at each delay where the pocket holds this many electrons.
ENOUGH = 500


def bin_means(crystal: Pocket) -> np.ndarray:
    """The pocket's true electrons in each delay bin, for each of the others."""
    stage = crystal.grid.axes["delay"]
    within = stage.centres[:, None] + stage.step * np.linspace(-0.495, 0.495, 100)
    return crystal.brightness(within).mean(axis=1) - 1


def surface_checks(crystal: Pocket, fit: BandFit) -> list[Check]:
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


@click.command(help=__doc__)
@click.option("--crystals", default=3, show_default=True)
def main(crystals: int) -> None:
    checks = []
    for number in range(crystals):
        crystal = pocket_crystal(number)
        electrons = ELECTRONS_A_DELAY * (1 + bin_means(crystal)).sum()
        counts = crystal.counts(crystal.grid, electrons, np.random.default_rng(number))
        fit = make_tracker(problem_for(crystal)).fit(counts)
        checks += [(f"{number}: {what}", *rest) for what, *rest in surface_checks(crystal, fit)]
    sys.exit(verdict(checks))


if __name__ == "__main__":
    main()

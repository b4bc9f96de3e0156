"""Coupled delays against each fitted alone, where a band drops 40 meV at time zero."""

import sys

import numpy as np

from bandwatch.adapters._simulator._catalogue import pumped, three_band_crystal
from bandwatch.dashboards._reports._tables import table
from bandwatch.solver._tracker._choice import make_tracker
from benchmarks._processes import verdict
from benchmarks.accuracy import coverage, problem_for, rms

DELAYS, ELECTRONS_A_DELAY = 16, 3e4
RMS_TARGET, MEAN_TARGET = 10.0, 8.0


def delay_errors(number: int, coupled: bool) -> tuple[float, float, float]:
    """In meV, the RMS error and the worst error of a band's mean at a delay; and the coverage."""
    crystal = pumped(three_band_crystal(number), DELAYS)
    counts = crystal.counts(crystal.grid, DELAYS * ELECTRONS_A_DELAY, np.random.default_rng(number))
    fit = make_tracker(problem_for(crystal, coupled=coupled)).fit(counts)
    error = fit.energy - crystal.truth()
    worst = 1e3 * float(np.abs(error.mean(axis=(1, 2))).max())
    return rms(error), worst, coverage(fit, crystal.truth())


def main() -> int:
    rows, checks = [], []
    for number in range(2):
        together, alone = (delay_errors(number, coupled) for coupled in (True, False))
        for name, (error, worst, covered) in (("coupled", together), ("slice by slice", alone)):
            rows.append([f"{number}, {name}", f"{error:.1f}", f"{worst:.1f}", f"{covered:.0%}"])
        met = together[0] <= min(RMS_TARGET, alone[0]) and together[1] <= MEAN_TARGET
        gain = f"{alone[0] / together[0]:.1f} times as accurate when coupled"
        checks.append((f"crystal {number}: RMS {RMS_TARGET}, mean {MEAN_TARGET} meV", gain, met))
    print(table(["crystal", "RMS (meV)", "worst mean (meV)", "within 1 σ"], rows), end="\n\n")
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())

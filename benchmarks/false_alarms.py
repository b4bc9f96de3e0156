"""How often an unchanging sample raises an alarm, and whether the stated errors are right.

Every run has its own crystal and reference. The same windows go to one watch at the default rate
and one at a loose rate, at which the count of alarms says more.
"""

import sys
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy.stats import binom

from bandwatch.adapters._simulator._catalogue import three_band_crystal
from bandwatch.solver._core._errors import TooFewElectrons
from bandwatch.solver._core._problem import SolverOptions

from ._drift_bench import DriftBench
from ._processes import verdict

RATES = (1e-3, 0.05)


@dataclass(frozen=True)
class Case:
    electrons: float
    runs: int
    windows: int
    refreshes: int = 1
    method: Literal["refined", "mrf"] = "refined"

    def __str__(self) -> str:
        overlap = f", {self.refreshes} refreshes each" if self.refreshes > 1 else ""
        return (
            f"{self.runs} × {self.windows} windows of {self.electrons:.0e}, {self.method}{overlap}"
        )


CASES = (
    Case(1e5, 20, 20),
    Case(1e4, 30, 15, method="mrf"),
    Case(1e5, 30, 15, method="mrf"),
    Case(1e5, 12, 10, refreshes=6, method="mrf"),
    Case(1e5, 1, 250),
    Case(3e4, 12, 20),
    Case(1e6, 10, 20),
)


def measure(case: Case, first_seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Alarms as (window, rate); and for each refresh, shift/error and distance/floor."""
    alarms: list[np.ndarray] = []
    pulls, ratios = [], []
    options = SolverOptions(case.method, "numba")
    for seed in range(first_seed, first_seed + case.runs):
        bench = DriftBench(three_band_crystal(seed), seed, case.refreshes, options)
        watches = [bench.watch(false_alarm_rate=rate) for rate in RATES]
        reference = [bench.draw(case.electrons / case.refreshes) for _ in range(case.refreshes)][-1]
        try:
            for watch in watches:
                bench.observe(watch, reference)
        except TooFewElectrons as error:
            print(f"crystal {seed} gave no reference: {error}")
            continue
        raised = np.zeros((case.windows, len(RATES)), bool)
        for number, _ in product(range(case.windows), range(case.refreshes)):
            window = bench.draw(case.electrons / case.refreshes)
            drifts = [bench.observe(watch, window) for watch in watches]
            raised[number] |= [bool(drift.alarms) for drift in drifts]
            pulls.append(drifts[0].shift / drifts[0].shift_error)
            ratios.append(drifts[0].distance / drifts[0].noise_floor)
        alarms.extend(raised)
    return np.array(alarms), np.array(pulls), np.array(ratios)


def allowed(windows: int, rate: float) -> int:
    """The count that a true ``rate`` exceeds once in a thousand benchmarks."""
    return int(binom.isf(1e-3, windows, rate))


def main() -> int:
    missed, total, windows = 0, np.zeros(len(RATES), int), 0
    for number, case in enumerate(CASES):
        alarms, pulls, ratios = measure(case, 100 * number)
        total, windows = total + alarms.sum(axis=0), windows + len(alarms)
        pull, ratio = (np.sqrt(np.nanmean(values**2)) for values in (pulls, ratios))
        figure = (
            f"{' and '.join(map(str, alarms.sum(axis=0)))} alarms in {len(alarms)}; shift/error "
        )
        figure += f"{np.nanmean(pulls):+.2f}, RMS {pull:.2f}; distance/floor {ratio:.2f}"
        if unread := np.isnan(pulls).sum():
            figure += f"; {unread} without a reading"
        missed |= verdict([(str(case), figure, 0.7 < pull < 1.3 and 0.9 < ratio < 1.1)])
    for rate, count in zip(RATES, total, strict=True):
        figure = f"{count} in {windows}; the setting gives {rate * windows:.1f}"
        met = windows >= 2000 and count <= allowed(windows, rate)
        missed |= verdict([(f"windows with an alarm at a rate of {rate:g}", figure, met)])
    return missed


if __name__ == "__main__":
    sys.exit(main())

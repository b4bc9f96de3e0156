"""The response against delay, and that it is kept apart from drift in laboratory time."""

from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters._simulator._catalogue import pumped, square_grid, three_band_crystal
from bandwatch.adapters._simulator._crystal import Pump
from bandwatch.adapters._simulator._scene import Conditions
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._drift._delay import delay_response
from bandwatch.solver._core._problem import SolverOptions
from benchmarks._drift_bench import DriftBench

CRYSTAL = pumped(replace(three_band_crystal(1), grid=square_grid(1.0, 24, -3.6, 0.0, 90)), 8)
MRF = SolverOptions("mrf", "numba")


@pytest.fixture(scope="module")
def swept():
    """One window in which the stage has missed the seventh delay."""
    bench = DriftBench(CRYSTAL, options=MRF)
    columns = CRYSTAL.draw(300_000, bench.rng)
    kept = np.abs(columns["delay"] - 1.125) > 0.125
    window = bench.add({name: column[kept] for name, column in columns.items()})
    return bench, window, bench.fitted(window)


def test_the_response_follows_the_pump_within_its_errors(swept):
    bench, window, fit = swept
    response = bench.watch().observe(window, fit).response
    truth = np.zeros((3, 8))
    truth[0] = CRYSTAL.pump.response(CRYSTAL.grid.node_axes[2])
    seen = np.arange(8) != 6
    assert list(response.baseline) == [True] * 2 + [False] * 6
    assert np.isnan(response.shift[:, 6]).all() and response.electrons[6] == 0
    assert response.shift_error[:, seen].max() < 0.004
    pulls = ((response.shift - truth) / response.shift_error)[:, seen]
    assert np.abs(pulls).max() < 3.5 and pulls.std() > 0.5
    expected = np.hypot(truth, response.noise_floor)
    assert np.abs((response.distance - expected) / response.distance_error)[:, seen].max() < 4


def test_a_fit_that_smeared_the_step_does_not_smear_the_response(swept):
    bench, window, fit = swept
    smeared = replace(fit, energy=fit.energy.mean(axis=3, keepdims=True) + 0 * fit.energy)
    response = delay_response(bench.problem, window.counts, smeared)
    assert response.shift[0, 2] == pytest.approx(-0.034, abs=0.007)


def test_without_bins_before_time_zero_the_first_is_the_baseline(swept):
    bench, window, fit = swept
    response = delay_response(bench.problem, window.counts, fit, time_zero=-5)
    assert list(np.flatnonzero(response.baseline)) == [0]
    np.testing.assert_allclose(response.shift[:, 0], 0, atol=1e-9)


@pytest.mark.parametrize("sweep_windows", [1.3, 5.7, 19.0])
def test_a_sweeping_stage_raises_nothing_and_charging_does(sweep_windows):
    # Time zero lies inside a bin, which two windows may cover on different sides of the step.
    grid = Grid({**CRYSTAL.grid.axes, "delay": Axis(min=-0.6, max=1.4, bins=8)})
    crystal = replace(CRYSTAL, grid=grid, pump=Pump(0, -0.08, sweep_seconds=sweep_windows))
    bench = DriftBench(crystal, options=MRF)
    watch = bench.watch()

    def alarms(number, shift):
        elapsed = number + bench.rng.random(100_000)
        columns = crystal.draw(len(elapsed), bench.rng, Conditions(shift=shift), elapsed)
        return bench.observe(watch, bench.add(columns)).alarms

    quiet = int(max(8, 1.1 * sweep_windows))
    assert not any(alarms(number, 0) for number in range(quiet))
    *_, last = (alarms(quiet + number, 0.02) for number in range(3))
    assert [alarm.kind for alarm in last] == ["shift"]

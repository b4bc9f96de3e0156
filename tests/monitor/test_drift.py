"""What raises a drift alarm, what does not, and what the readings are.

Rates of false alarms need thousands of windows, and are left to benchmarks/false_alarms.py.
"""

import weakref
from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters._arrays._cube import read_cube
from bandwatch.adapters._simulator._catalogue import square_grid, three_band_crystal, wse2_crystal
from bandwatch.adapters._simulator._measured import MeasuredSpecimen
from bandwatch.adapters._simulator._scene import Conditions
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._contracts._settings import Settings
from bandwatch.monitor._drift._causes import looks_per_window
from bandwatch.monitor._drift._watch import DriftWatch
from bandwatch.solver._analysis._distance import coefficient_distance
from bandwatch.solver._analysis._zernike import zone_basis
from bandwatch.solver._core._errors import InputError
from bandwatch.solver._core._problem import SolverOptions
from bandwatch.solver._core._seed import Seed
from benchmarks._drift_bench import DriftBench
from benchmarks.drift import SHAPES, reshaped

N = 1e5
CRYSTAL = replace(three_band_crystal(2), grid=square_grid(1.0, 32, -3.6, 0.0, 120))
MRF = SolverOptions("mrf", "numba")


@pytest.fixture(scope="module")
def first_fit():
    bench = DriftBench(CRYSTAL)
    return bench.fitted(bench.draw(N))


class Run:
    """A watch that has taken its reference. Calling it gives the next window's drift."""

    def __init__(self, crystal=CRYSTAL, fit=None, parts=1, electrons=N, options=None, **drift):
        self.bench = DriftBench(crystal, parts=parts, options=options)
        self.bench.fit, self.watch = fit, self.bench.watch(**drift)
        self.lot = electrons / (parts or 1)
        for _ in range(parts or 1):
            self.window = self.bench.draw(self.lot)
        self.first = self.bench.observe(self.watch, self.window)

    def __call__(self, crystal=None, **conditions):
        conditions, own = Conditions(**conditions), self.bench.crystal
        self.bench.crystal = crystal or own
        self.window = self.bench.draw(self.lot * conditions.flux, conditions)
        self.bench.crystal = own
        return self.bench.observe(self.watch, self.window)


@pytest.fixture
def run(first_fit):
    return Run(fit=first_fit)


def causes(drift):
    return [(alarm.kind, alarm.band) for alarm in drift.alarms]


def test_the_reference_reads_zero(run, first_fit):
    assert (run.first.distance, run.first.shift, run.first.alarms) == (0, 0, ())
    np.testing.assert_array_equal(run.watch.reference_bands, first_fit.energy)


def test_a_comparison_that_is_thrown_away_leaves_no_trace(first_fit):
    plain, disturbed = Run(fit=first_fit), Run(fit=first_fit)
    moved = DriftBench(CRYSTAL).draw(N, Conditions(shift=0.2))
    for _ in range(4):
        assert disturbed.watch.compare(moved, lambda: first_fit).drift.alarms
        one, other = plain(), disturbed()
        np.testing.assert_array_equal(one.change, other.change)
        assert not other.alarms


def test_no_past_histogram_is_kept(run):
    held = []
    for _ in range(3):
        held.append(weakref.ref(run.window.counts))
        run()
    assert [counts() for counts in held] == [None] * 3


def test_only_a_full_window_with_beam_becomes_the_reference(run, first_fit):
    watch = run.bench.watch()
    for unfit in (replace(run.window, full=False), replace(run.window, beam_lost=True)):
        seen = watch.observe(unfit, first_fit)
        assert seen.drift is None and seen.coefficients.shape == (3, 28)
    assert watch.reference_bands is None


@pytest.mark.parametrize("flux", [0.1, 1, 4])
def test_quiet_windows_sit_at_the_floor(run, flux):
    drifts = [run(flux=flux) for _ in range(6)]
    assert not any(drift.alarms for drift in drifts)
    assert np.mean([d.distance / d.noise_floor for d in drifts]) == pytest.approx(1, abs=0.2)
    pulls = np.array([d.change / d.change_error for d in drifts])
    assert pulls.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("mev", [5, 20, -100, 330])
def test_charging_reads_true_and_clears(run, mev):
    drift = run(shift=mev / 1e3)
    assert causes(drift) == [("shift", None)]
    assert drift.shift_error < 0.001
    assert drift.shift == pytest.approx(mev / 1e3, abs=3 * drift.shift_error)
    assert drift.distance < 1.3 * drift.noise_floor
    assert drift.alarms[0].text.startswith(f"All bands moved {'up' if mev > 0 else 'down'} by")
    assert not run().alarms


@pytest.mark.parametrize("shape", ["bowl", "egg box"])
@pytest.mark.parametrize("bands", [[0, 1, 2], [2]])
def test_a_change_of_shape_reads_true(run, shape, bands):
    drift = run(reshaped(CRYSTAL, SHAPES[shape], 0.015, bands))
    assert causes(drift) == [("shape", None if len(bands) > 1 else 2)]
    above_floor = np.sqrt(drift.band_distance[bands] ** 2 - drift.band_floor[bands] ** 2)
    assert above_floor.mean() == pytest.approx(0.015, abs=0.004)
    assert ("led by Z(2,0) bowl +" in drift.alarms[0].text) == (shape == "bowl")


@pytest.mark.parametrize("mev", [12, -80])
def test_one_band_takes_the_blame_alone(run, mev):
    drift = run(band_shifts={1: mev / 1e3})
    assert causes(drift) == [("band", 1)]
    assert drift.alarms[0].text.startswith("Band 1 moved")
    assert np.all(np.abs(drift.band_shift - [0, mev / 1e3, 0]) < 4 * drift.band_shift_error)


def test_two_causes_are_both_named(run):
    assert set(causes(run(shift=0.02, shape=0.02))) == {("shift", None), ("shape", None)}


def test_texts_count_bands_as_the_seed_does(run, first_fit):
    run.watch = DriftWatch(run.bench.problem, Settings(), numbers=(3, 6, 7))
    run.watch.set_reference(run.window, first_fit)
    assert run(band_shifts={1: 0.02}).alarms[0].text.startswith("Band 6 moved up")


def test_texts_call_a_band_by_its_name(run, first_fit):
    settings = Settings(bands={"count": 3, "names": {1: "light hole"}})
    run.watch = DriftWatch(run.bench.problem, settings)
    run.watch.set_reference(run.window, first_fit)
    assert run(band_shifts={1: 0.02}).alarms[0].text.startswith("light hole moved up")


def test_ageing_moves_no_band_even_at_high_counts():
    run = Run(electrons=2e6)
    drift = run(broadening=0.04)
    assert causes(drift) == [("width", None)]
    np.testing.assert_allclose(drift.width_change, 0.03, atol=0.005)
    assert drift.distance < 1.3 * drift.noise_floor
    assert not run(tilt=-1).alarms
    assert not run(replace(CRYSTAL, amplitude=np.multiply(CRYSTAL.amplitude, (2, 0.5, 1)))).alarms


def test_flux_matrix_element_and_background_are_no_drift(run):
    assert not run(flux=0.5).alarms
    assert not run(tilt=-1).alarms
    assert not run(replace(CRYSTAL, background=0.5)).alarms
    assert not run(replace(CRYSTAL, amplitude=(0.0, 1.0, 0.5))).alarms
    assert not run(replace(CRYSTAL, detector_radius=0.7)).alarms


def test_beam_loss_raises_nothing_and_hides_nothing(run, first_fit):
    for flux in (0.02, 1e-3, 1e-4, 3e-5, 0.0, 0.3, 1):
        assert not run(flux=flux).alarms
    assert run(shift=0.02).alarms
    assert not run.watch.observe(replace(run.window, beam_lost=True), first_fit).drift.alarms
    assert run(shift=0.02).alarms


def test_another_spectrum_is_not_given_errors(run):
    drift = run(replace(three_band_crystal(5), grid=CRYSTAL.grid))
    assert "no longer resembles" in drift.alarms[0].text
    assert np.isnan(drift.shift_error)
    assert not run().alarms


def test_a_solver_that_loses_its_way_raises_nothing(run, first_fit):
    run.bench.fit = replace(first_fit, energy=first_fit.energy + 0.33)
    assert not run().alarms


def test_a_reference_with_two_bands_on_one_line_raises_nothing(first_fit):
    run = Run(fit=replace(first_fit, energy=first_fit.energy[[1, 1, 2]] + [[[0.03]], [[0]], [[0]]]))
    drifts = [run(flux=flux) for flux in (1, 0.5, 2, 0.2) * 2]
    assert not any(drift.alarms for drift in drifts)
    assert np.nanstd([d.change / d.change_error for d in drifts]) == pytest.approx(1, abs=0.15)


def test_a_smallest_size_silences_the_alarm_but_not_the_reading(first_fit):
    run = Run(fit=first_fit, min_size_mev=15)
    small = run(shift=0.008)
    assert not small.alarms and small.shift > 0.005
    assert run(shift=0.02).alarms


@pytest.mark.parametrize("parts", [8, None])
def test_errors_allow_for_electrons_shared_with_the_reference(run, first_fit, parts):
    apart = run().noise_floor
    shared = Run(fit=first_fit, parts=parts)
    drift = shared()
    # An eighth is replaced; or the window has doubled, and holds the reference.
    assert drift.noise_floor == pytest.approx(apart * (8**-0.5 if parts else 0.5), rel=0.1)
    assert drift.distance == pytest.approx(drift.noise_floor, rel=0.25)


@pytest.mark.parametrize("refreshes", [1, 4, 30])
def test_the_allowance_for_many_looks_matches_a_moving_sum(refreshes):
    rate, windows = 0.02, 60_000
    walk = np.cumsum(np.random.default_rng(0).standard_normal((windows + 1) * refreshes))
    z = np.abs(walk[refreshes:] - walk[:-refreshes]) / refreshes**0.5
    level = np.quantile(z, 1 - rate / looks_per_window(1 / refreshes, rate / 0.3))
    alarmed = np.mean((z > level).reshape(windows, -1).any(axis=1))
    assert 0.6 * rate < alarmed < 1.3 * rate


def test_creep_is_caught_below_the_single_window_threshold_and_clears(run):
    assert not any(run().alarms for _ in range(16))
    *_, drift = (run(shift=0.0015) for _ in range(16))
    assert causes(drift) == [("shift", None)] and drift.alarms[0].creep
    assert drift.alarms[0].size == pytest.approx(0.0015, abs=0.0007)
    *_, drift = (run() for _ in range(8))
    assert not drift.alarms


def test_the_references_own_error_does_not_add_up_to_an_alarm(first_fit):
    run = Run(fit=first_fit)
    run.watch.set_reference(run.bench.draw(N / 10, Conditions(shift=0.002)), first_fit)
    assert not any(run().alarms for _ in range(20))


def test_a_cumulative_window_outgrows_its_poor_reference(first_fit):
    run = Run(fit=first_fit, parts=None, electrons=2e4)
    assert not any(run().alarms for _ in range(12))
    *_, drift = (run(shift=0.005) for _ in range(8))
    assert causes(drift) == [("shift", None)]


def test_a_new_reference_clears_the_alarm(run, first_fit):
    assert run(shift=0.03).alarms
    run.watch.set_reference(run.window, replace(first_fit, energy=first_fit.energy + 0.03))
    assert not run(shift=0.03).alarms
    assert run().shift == pytest.approx(-0.03, abs=0.003)


def test_theory_as_the_reference_gives_the_papers_distance(run):
    axes = run.bench.problem.axes
    run.watch.reference_from_bands(CRYSTAL.seed.on(axes))
    terms = zone_basis(axes, None, 6).coefficients
    drift, true = run(), coefficient_distance(terms(CRYSTAL.seed.on(axes)), terms(CRYSTAL.truth()))
    assert drift.distance == pytest.approx(true.distance, abs=0.005)
    assert drift.distance_error == pytest.approx(true.error, abs=0.005)
    np.testing.assert_allclose(drift.cosine, true.cosine, atol=0.01)
    assert drift.alarms


def test_a_saved_result_from_other_counts_is_a_quiet_reference(run):
    earlier = DriftBench(CRYSTAL, seed=7)
    saved = earlier.fitted(earlier.draw(6 * N))
    run.watch.reference_from_bands(saved.energy, saved.uncertainty, saved.supported)
    assert not run().alarms and not run().alarms
    drift = run(shift=0.02)
    assert causes(drift) == [("shift", None)]
    assert drift.shift == pytest.approx(0.02, abs=0.003)


def test_bands_that_cannot_be_a_reference_are_refused(run):
    with pytest.raises(InputError, match=r"drift\.reference.*shaped"):
        run.watch.reference_from_bands(np.zeros((2, 32, 32)))
    with pytest.raises(InputError, match="no measured band"):
        run.watch.reference_from_bands(np.full((3, 32, 32), np.nan))


@pytest.mark.parametrize("given", [False, True])
def test_a_restored_watch_reads_the_same(run, first_fit, given):
    if given:
        run.watch.reference_from_bands(CRYSTAL.truth())
        run()
    state = run.watch.state()
    drift = run(shift=0.01)
    assert all(array is state[name] for name, array in run.watch.state().items())
    (restored := run.bench.watch()).restore({name: np.array(a) for name, a in state.items()})
    np.testing.assert_allclose(restored.observe(run.window, first_fit).drift.change, drift.change)


def test_a_band_without_support_is_left_out(first_fit):
    supported = first_fit.supported & np.array([True, True, False])[:, None, None]
    drift = Run(fit=replace(first_fit, supported=supported))(shift=0.01)
    assert list(np.isnan(drift.band_distance)) == [False, False, True]
    assert causes(drift) == [("shift", None)] and np.isfinite(drift.distance)


@pytest.mark.parametrize("order", [0, 12])
def test_any_order_reads_the_shift(first_fit, order):
    drift = Run(fit=first_fit, order=order)(shift=0.02)
    assert drift.change.shape == (3, (order + 1) * (order + 2) // 2)
    assert drift.shift == pytest.approx(0.02, abs=0.003)


def test_symmetry_a_half_lit_detector_and_a_fermi_edge():
    crystal = wse2_crystal(2, square_grid(1.6, 48, -2.5, 0.0, 125))
    crystal = replace(crystal, fermi_level=-0.85)
    bench = DriftBench(crystal, options=MRF)
    watch = bench.watch()

    def drift(**conditions):
        columns = crystal.draw(600_000, bench.rng, Conditions(**conditions))
        lit = columns["kx"] > -0.3
        return bench.observe(watch, bench.add({name: c[lit] for name, c in columns.items()}))

    drift()
    quiet, charged = drift(tilt=-1), drift(shift=0.04)
    assert not quiet.alarms and quiet.noise_floor < 0.01
    assert causes(charged) == [("shift", None)]
    assert charged.shift == pytest.approx(0.04, abs=0.002)


@pytest.mark.parametrize("method", ["refined", "mrf"])
def test_measured_lines_that_are_not_voigt(data, method):
    cube = read_cube(data / "wse2" / "kpoint_symmetrized.h5").sortby("energy")
    scene = MeasuredSpecimen.of(
        cube.sel(energy=slice(-2.2, 0.0)),
    )
    grid = Grid({**scene.grid.axes, "energy": Axis(min=-1.8, max=-0.2, bins=80)})
    bench = DriftBench(replace(scene, grid=grid, seed=Seed.of([-0.8, -1.2])))
    bench.problem = replace(bench.problem, options=SolverOptions(method, "numba"))
    watch = bench.watch()

    def drift(**conditions):
        return bench.observe(
            watch, bench.add(scene.draw(250_000, bench.rng, Conditions(**conditions)))
        )

    drift()
    assert not drift().alarms and not drift(tilt=-1).alarms
    for shift in (0.02, -0.2):
        charged = drift(shift=shift)
        assert causes(charged) == [("shift", None)]
        assert charged.shift == pytest.approx(shift, abs=0.003)

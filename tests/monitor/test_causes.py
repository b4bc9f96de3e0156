"""Each change gets its own cause and no other, with the right size and place.

How often that holds, and the rate of false alarms, are left to benchmarks/causes.py.
"""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._runfile._view import open_run
from bandwatch.adapters._simulator._catalogue import pocket_crystal, square_grid, three_band_crystal
from bandwatch.adapters._simulator._flaws import Flawed, Flaws
from bandwatch.adapters._simulator._scene import Conditions
from bandwatch.monitor._contracts._events import EventBatch, RunEnd
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.solver._core._fit import BandFit
from benchmarks._drift_bench import DriftBench
from benchmarks.causes import dimmed, displaced, kinds, metal, redrawn, repeated, under, with_spot
from tests import rig

CRYSTAL = replace(three_band_crystal(0), grid=square_grid(1.0, 32, -3.6, 0.0, 120))
HOT_SPOT = partial(with_spot, share=0.1, radius=0.02)


class Sample:
    """Calling it compares one changed window with the same reference."""

    def __init__(self, crystal, electrons):
        self.bench, self.electrons = DriftBench(crystal), electrons
        self.reference = self.bench.draw(electrons)

    def watch(self, **settings):
        self.bench.observe(watch := self.bench.watch(**settings), self.reference)
        return watch

    def window(self, change=under, **how):
        return self.bench.add(change(self.bench.crystal, self.electrons, self.rng, **how))

    def __call__(self, change=under, settings=None, **how):
        self.rng = np.random.default_rng(1)
        self.last = self.watch(**settings or {})
        return self.bench.observe(self.last, self.window(change, **how))


@pytest.fixture(scope="module")
def crystal():
    return Sample(CRYSTAL, 200_000)


@pytest.fixture(scope="module")
def conductor():
    return Sample(metal(0, 24), 500_000)


def only(drift, kind):
    assert [alarm.kind for alarm in drift.alarms + drift.notices] == [kind]
    return (drift.alarms + drift.notices)[0]


@pytest.mark.parametrize(("move", "degrees"), [(0.012 - 0.009j, 0), (0, 1.5), (0.04j, -3)])
def test_an_image_that_moved_or_turned(crystal, move, degrees):
    read = only(crystal(displaced, move=move, degrees=degrees), "image").details
    for name, true in (("kx", move.real), ("ky", move.imag), ("angle", degrees)):
        assert read[name] == pytest.approx(true, abs=3.5 * read[f"{name}_error"])
    assert read["kx_error"] < 0.006 and read["angle_error"] < 0.5


@pytest.mark.parametrize("above", [0.2, 0.5])
def test_a_new_state_has_a_place_and_a_share(crystal, above):
    alarm = only(crystal(with_spot, share=0.03, radius=0.15, above=above), "new_state")
    place = {"kx": 0.3, "ky": -0.2, "energy": CRYSTAL.bands(0.3, -0.2)[0] + above}
    assert alarm.details == pytest.approx(place, abs=0.04)
    assert alarm.size == pytest.approx(0.03, abs=0.005)


def test_a_new_state_at_the_end_of_the_energy_axis_is_no_background(crystal):
    above = -0.12 - CRYSTAL.bands(0.3, -0.2)[0]
    assert only(crystal(with_spot, share=0.03, radius=0.12, above=above), "new_state")


def test_a_steeper_background_is_no_alarm(crystal):
    def secondaries(sample, n, rng):
        columns = sample.draw(n, rng)
        columns["energy"][: n // 10] = rng.triangular(-3.6, -3.6, 0, n // 10)
        return columns

    assert not crystal(secondaries).alarms


def test_a_band_that_moved_far_is_no_new_state(crystal):
    assert only(crystal(band_shifts={2: 0.09}), "band").band == 2


@pytest.mark.parametrize("how", [{}, {"radius": 0.07}, {"radius": 0.005, "above": 0.3}])
def test_a_hot_spot_is_masked_and_counted(crystal, how):
    drift = crystal(HOT_SPOT, **how)
    alarm = only(drift, "detector")
    assert alarm.details == pytest.approx({"kx": 0.3, "ky": -0.2}, abs=0.07)
    assert alarm.size == pytest.approx(0.1, abs=0.012) and 20_000 < drift.masked < 32_000
    counts = crystal.window(HOT_SPOT, **how).counts
    assert crystal.last.usable(counts).per_node().max() < 500 < counts.per_node().max()


def test_a_reference_with_the_hot_spot_in_it_keeps_the_mask_and_ends_the_alarm(crystal):
    assert crystal(HOT_SPOT).alarms
    watch, observe = crystal.last, crystal.bench.observe
    watch.set_reference(crystal.window(HOT_SPOT), crystal.bench.fit)
    still, gone = observe(watch, crystal.window(HOT_SPOT)), observe(watch, crystal.window())
    assert only(still, "detector") and not still.alarms and still.masked > 20_000
    assert not kinds(gone) and gone.masked == 0


def test_weight_is_a_notice_unless_the_config_says_otherwise(crystal):
    drift = crystal(dimmed)
    assert not drift.alarms and only(drift, "weight").band == 1
    assert drift.notices[0].size == pytest.approx(-0.5, abs=0.04)
    strict = crystal(dimmed, {"weight_alarm": True})
    assert only(strict, "weight") and not strict.notices


def test_a_change_of_weight_hides_no_small_shift(crystal):
    def both(*given):
        columns = dimmed(*given)
        return columns | {"energy": columns["energy"] + 0.006}

    assert kinds(crystal(both)) == {"shift", "weight"}


@pytest.mark.parametrize(
    ("how", "kind", "size", "level", "width"),
    [
        ({"band_shifts": {0: -0.012}}, "doping", -0.012, 0, 0.006),
        ({"band_shifts": {0: 0.012, 1: 0.012}}, "doping", 0.012, 0, 0.006),
        ({"shift": 0.008}, "shift", 0.008, 0.008, 0.006),
        ({"shift": -0.15}, "shift", -0.15, -0.15, 0.006),
        ({"kt": 0.016}, "temperature", 0.01, 0, 0.016),
    ],
)
def test_the_fermi_edge_tells_three_causes_apart(conductor, how, kind, size, level, width):
    drift = conductor(**how)
    assert only(drift, kind).size == pytest.approx(size, abs=0.0012)
    assert drift.fermi_level == pytest.approx(level, abs=3 * drift.fermi_level_error)
    assert drift.fermi_width == pytest.approx(width, abs=0.0012)


def test_an_edge_that_warms_to_room_temperature_is_not_lost(conductor):
    alarm = only(conductor(kt=0.026), "temperature")
    assert alarm.size == pytest.approx(0.02, abs=2.5 * alarm.error) and alarm.error < 0.002


def test_charging_and_doping_together_are_both_named(conductor):
    drift = conductor(shift=0.02, band_shifts={0: -0.012, 1: -0.012})
    sizes = {alarm.kind: alarm.size for alarm in drift.alarms}
    assert sizes == pytest.approx({"shift": 0.02, "doping": -0.012}, abs=0.002)


def test_repeated_counts_widen_the_errors_and_raise_nothing(crystal):
    bench, watch = crystal.bench, crystal.bench.watch()
    draws = (repeated(CRYSTAL.draw(50_000, bench.rng), bench.rng) for _ in range(7))
    _, *drifts = (bench.observe(watch, bench.add(columns)) for columns in draws)
    assert not any(map(kinds, drifts))
    assert np.mean([drift.dispersion for drift in drifts]) == pytest.approx(3, rel=0.15)
    assert np.std([d.change / d.change_error for d in drifts]) == pytest.approx(1, abs=0.15)


def test_several_hot_pixels_make_one_alarm(crystal):
    drift = crystal(lambda sample, n, rng: Flawed(sample, Flaws(hot=0.05)).draw(n, rng))
    assert "and 4 more" in only(drift, "detector").text


def test_the_pumps_own_signal_is_no_new_state_but_one_at_all_delays_is():
    pocket = replace(pocket_crystal(0, 16), filling=0.1)
    pocket = replace(pocket, grid=Grid(pocket.grid.axes | {"delay": Axis(min=-1, max=1, bins=4)}))
    bench, truth = DriftBench(pocket), pocket.truth()
    supported = np.ones(truth.shape, bool) & (np.arange(3) > 0)[:, None, None, None]
    bench.fit = BandFit(truth, 0 * truth + 0.003, supported, truth, "mrf", "numba")
    bench.observe(
        watch := bench.watch(), bench.add(replace(pocket, filling=0).draw(200_000, bench.rng))
    )
    assert not kinds(bench.observe(watch, bench.draw(200_000)))
    lasting = with_spot(pocket, 200_000, bench.rng, 0.03, 0.15, -0.7, pocket.valley)
    assert kinds(bench.observe(watch, bench.add(lasting))) == {"new_state"}


@pytest.mark.parametrize("case", ["cu111", "bi2se3"])
def test_a_plain_shift_of_a_measured_spectrum_is_that_alone(data, case):
    bench = redrawn(data / "measured" / f"{case}.yaml")
    bench.observe(watch := bench.watch(), bench.draw(500_000))
    for shift in (0.01, -0.01):
        drift = bench.observe(watch, bench.draw(500_000, Conditions(shift=shift)))
        assert only(drift, "shift").size == drift.shift == pytest.approx(shift, abs=0.001)


def test_masking_a_pixel_of_a_measured_cut_moves_no_band(data):
    bench = redrawn(data / "measured" / "xe_au111.yaml")
    bench.observe(watch := bench.watch(), bench.draw(1e6))
    columns = bench.crystal.draw(1_000_000, bench.rng)
    columns["kx"][:20_000], columns["energy"][:20_000] = -0.133, -0.547
    assert kinds(bench.observe(watch, bench.add(columns))) == {"detector"}


def test_the_run_file_keeps_notices_apart_from_alarms(tmp_path):
    monitor, rng = rig.monitor(archive=RunArchive(tmp_path / "run.h5")), np.random.default_rng(0)
    for second, change in enumerate((under, dimmed, HOT_SPOT)):
        times = {"timeStamp": rig.START + second + np.linspace(0, 1, rig.RATE, endpoint=False)}
        monitor.feed(EventBatch(change(rig.CRYSTAL, rig.RATE, rng) | times))
    monitor.feed(rig.events_at([3.001]))
    assert rig.error_mev(monitor.latest().fit.energy) < 20
    monitor.feed(RunEnd())
    history = rig.history(tmp_path / "run.h5")
    stored = {
        n: [[a["kind"] for a in json.loads(t or "[]")] for t in history[n][:3]]
        for n in ("alarms", "notices")
    }
    assert stored == {"alarms": [[], [], ["detector"]], "notices": [[], ["weight"], []]}
    assert list(history["alarm"][:3]) == [False, False, True] and history["masked"][2] > 6000
    reopened = open_run(tmp_path / "run.h5")
    assert reopened.history()[1].drift.notices == monitor.history()[1].drift.notices
    np.testing.assert_array_equal(reopened.latest().evidence, monitor.latest().evidence)

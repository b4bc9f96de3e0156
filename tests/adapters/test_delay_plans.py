"""The pump-probe plans under a real RunEngine, on a simulated pocket. Time is simulated too."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters import scan_delays, wait_for_time_zero
from bandwatch.adapters._bluesky._delays import _Guide
from bandwatch.adapters._simulator._catalogue import pocket_crystal
from bandwatch.solver import InputError
from benchmarks._delay_bench import DelayBench
from tests import rig

POCKET, RATE = replace(pocket_crystal(0, bins=16), filling=0.06), 15_000


def sweep(bench, seconds):
    """Cross all delays in 8 s, as often as it takes."""
    for step in range(10 * seconds):
        bench.detector.delay.set(-0.78 + 0.04 * (step % 80))
        bench.expose(0.1)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_the_scan_measures_where_it_tells_most_and_stops_at_its_targets(stack):
    bench = DelayBench(stack, POCKET, RATE, refresh=4)
    bench.engine(scan_delays(bench.device, bench.detector.delay, 0.015, 0.045, dwell=0.25))
    *earlier, last = bench.events
    assert last["bands_target_reached"] and not any(e["bands_target_reached"] for e in earlier)
    assert (
        abs(last["bands_time_zero"] - POCKET.time_zero) < 3 * last["bands_time_zero_error"] < 0.045
    )
    error = last["bands_lifetime_error"][0]
    assert abs(last["bands_lifetime"][0] - POCKET.lifetime) < 3 * error < 0.135
    exposure = bench.monitor.latest().dynamics.exposure
    assert exposure[3:7].mean() > 2 * exposure[-3:].mean()
    assert bench.monitor.settings.window.seconds == 600


def test_a_plan_waits_for_time_zero_or_gives_up(stack):
    bench = DelayBench(stack, POCKET, RATE, refresh=8)
    with pytest.raises(TimeoutError, match="time zero was not found in 1 s"):
        bench.engine(wait_for_time_zero(bench.device, 1))
    assert not bench.device.time_zero_found.get()
    sweep(bench, 6)
    found = []

    def plan():
        found.append((yield from wait_for_time_zero(bench.device)))

    bench.engine(plan())
    assert found == pytest.approx([POCKET.time_zero], abs=0.06)
    assert bench.now >= 8 and bench.device.time_zero_found.get()


def test_a_scan_that_finds_nothing_ends_at_its_time_limit(stack):
    bench = DelayBench(stack, POCKET, 0, refresh=2)
    bench.engine(scan_delays(bench.device, bench.detector.delay, 0.01, 0.03, time_limit=3))
    assert not bench.events[-1]["bands_target_reached"] and 3 <= bench.now < 4.1


@pytest.mark.parametrize(
    ("crystal", "options", "words"),
    [
        (rig.CRYSTAL, {}, "no fourth axis with a unit of time"),
        (POCKET, {"band": 3}, "numbered 0 to 2"),
        (POCKET, {"dwell": np.nan}, "positive and finite"),
    ],
)
def test_a_scan_that_cannot_work_is_refused(stack, crystal, options, words):
    bench = DelayBench(stack, crystal, RATE, refresh=2)
    with pytest.raises(InputError, match=words):
        bench.engine(scan_delays(bench.device, bench.detector.delay, 0.01, 0.03, **options))


@pytest.mark.parametrize(("band", "bins"), [(None, {2}), (0, {1}), (1, {0, 1, 2})])
def test_the_guide_serves_the_chosen_or_best_known_lifetime(band, bins):
    errors, benefit = [0.001, 0.3, np.nan, 0.1], [[1, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]]
    guide = _Guide(3, np.array([0.01, 0.01]), band, 1.0)
    decays = {"errors": errors, "benefit": benefit, "exposure": [1e4] * 3}
    assert not guide.judge({"rate": 1e3, "decays": decays})
    assert {guide.next_bin() for _ in range(3)} == bins

"""Windows hold exactly the right electrons, whatever the batches and timestamps. No solver runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._notices import Notices
from bandwatch.monitor._contracts._result import LIMIT, History, Row
from bandwatch.monitor._contracts._settings import WindowSettings
from bandwatch.monitor._ingest._histogram import RollingHistogram
from bandwatch.monitor._ingest._ingest import MOST_EMPTY_REFRESHES, Ingest
from bandwatch.solver._core._counts import Counts
from tests import rig
from tests.rig import START, events_at

AXES = {
    "kx": {"min": -1, "max": 1, "bins": 3},
    "ky": {"min": -1, "max": 1, "bins": 2},
    "energy": {"min": -2, "max": 0, "bins": 5},
}
EDGES = [np.linspace(axis["min"], axis["max"], axis["bins"] + 1) for axis in AXES.values()]


def ingest_with(notices=None, **sections):
    settings = rig.settings(axes=AXES, **sections)
    return Ingest(settings, None, notices or Notices(rig.Clock()))


def windows_of(ingest, batches):
    return [window for batch in batches for window in ingest.take(batch)] + list(ingest.flush())


def steady(start, stop):
    return [events_at(t + np.arange(100) / 100) for t in range(start, stop)]


@given(
    seed=st.integers(0, 10**6),
    window=st.sampled_from(
        [{}, {"seconds": 0.4}, {"seconds": 2.7}, {"events": 7}, {"events": 3000}]
    ),
    cuts=st.integers(0, 40),
    tick=st.sampled_from([1e-9, 0.1]),
)
def test_every_window_equals_a_fresh_histogram_of_its_electrons(seed, window, cuts, tick):
    rng, n = np.random.default_rng(seed), 12_000
    points = rng.uniform([-1.2, -1, -2], [1, 1, 0], (n, 3))
    points[rng.random(n) < 0.05, 2] = np.nan
    times = START + np.sort(np.round(rng.uniform(0, 6, n) / tick) * tick)
    whole = EventBatch(dict(zip(AXES, points.T, strict=True)) | {"timeStamp": times})
    edges = [0, *np.sort(rng.integers(0, n, cuts)), n]
    ingest = ingest_with(window=window, refresh={"seconds": 0.7})

    windows = windows_of(ingest, map(whole.rows, edges, edges[1:]))

    ends = [*(times[0] + 0.7 * np.arange(1, 9)), times[-1]]
    assert [w.end for w in windows] == ends
    nan = np.isnan(points[:, 2])
    on_grid = ~nan & (points[:, 0] >= -1)
    for found in windows:
        held = on_grid & ((times < found.end) | (found is windows[-1]))
        held &= times >= found.end - window.get("seconds", np.inf)
        inside = points[held][-window.get("events", n) :]
        assert np.array_equal(found.counts.dense(), np.histogramdd(inside, EDGES)[0])
        assert found.electrons == len(inside)
    counters = ingest.counters
    assert (counters.received, counters.binned, counters.rejected) == (n, on_grid.sum(), nan.sum())
    assert rig.adds_up(counters)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 5), min_size=2, max_size=4))
def test_sparse_counts_hold_the_same_numbers_as_the_cube(seed, shape):
    cube = np.random.default_rng(seed).poisson(0.5, shape).astype(np.uint32)
    counts = Counts.from_dense(cube)
    assert np.array_equal(counts.dense(), cube)
    assert np.array_equal(counts.per_node(1, 3), cube[..., 1:3].sum(-1))
    assert counts.total == cube.sum()


def test_windows_know_when_they_are_full_and_how_far_they_overlap():
    windows = windows_of(ingest_with(window={"seconds": 3}), steady(0, 6))
    assert [w.full for w in windows] == [False, False, True, True, True, True]
    assert [windows[2].shared(w) for w in windows[:5]] == [100, 200, 300, 200, 100]
    assert windows[3].rate == 100


def test_a_window_of_seconds_never_outgrows_its_capacity():
    histogram = RollingHistogram(rig.settings(axes=AXES).grid, WindowSettings(seconds=100), 500)
    histogram.add(np.zeros(800, np.uint32), np.linspace(0, 1, 800))
    assert histogram.crowded
    assert histogram.snapshot().total == 500


@pytest.mark.parametrize(
    ("window", "expected"), [({"seconds": 1}, 100), ({"events": 30}, 30), ({}, 400)]
)
def test_the_window_can_change_while_running(window, expected):
    ingest = ingest_with(window={"seconds": 2})
    for batch in steady(0, 5):
        list(ingest.take(batch))
    ingest.resize(WindowSettings(**window))
    assert windows_of(ingest, steady(5, 7))[1].electrons == expected


@pytest.mark.parametrize("stray", [-1e9, -60, 3600, 1e9, 1e300, np.inf, np.nan])
def test_a_batch_with_stray_times_neither_empties_nor_stalls_the_window(stray):
    ingest = ingest_with(window={"seconds": 2})
    windows = windows_of(ingest, [*steady(0, 3), events_at([stray] * 10), *steady(3, 6)])
    assert [w.end - START for w in windows[:5]] == [1, 2, 3, 4, 5]
    assert [w.electrons for w in windows[:5]] == [100, 200, 210, 210, 200]
    assert (ingest.counters.retimed, ingest.counters.binned) == (10, 610)


def test_stray_times_inside_the_first_batch_do_not_set_the_schedule():
    ingest = ingest_with()
    windows = windows_of(ingest, [events_at([0, -START, 0.5, 1e9, 0.9]), *steady(1, 3)])
    assert [w.end - START for w in windows[:2]] == [1, 2]
    assert ingest.counters.retimed == 2


@pytest.mark.parametrize("jump", [-3600, 10**9])
def test_a_changed_clock_restarts_the_window(jump):
    windows = windows_of(ingest_with(window={"seconds": 2}), steady(0, 3) + steady(jump, jump + 4))
    assert [w.end - START for w in windows[2:5]] == [jump + 1, jump + 2, jump + 3]
    assert [w.electrons for w in windows[2:5]] == [100, 200, 200]


@pytest.mark.parametrize("factor", [1e3, 1e6, 1e9])
def test_timestamps_in_smaller_units_are_converted_and_reported(factor):
    notices = Notices(rig.Clock())
    scaled = [
        EventBatch({**b.columns, "timeStamp": (b.columns["timeStamp"] + 1e-3 * i) * factor})
        for i, b in enumerate(steady(0, 3))
    ]
    windows = windows_of(ingest_with(notices), scaled)
    assert [w.electrons for w in windows[:2]] == [100, 100]
    assert "not in seconds" in notices.current()[0]


def test_a_pause_gives_its_empty_refreshes_and_shows_as_beam_loss():
    windows = windows_of(ingest_with(), steady(0, 3) + steady(23, 26))
    assert [w.electrons for w in windows[:25]] == [100] * 3 + [0] * 20 + [100] * 2
    assert [w.beam_lost for w in windows[:25]] == [False] * 3 + [True] * 20 + [False] * 2


def test_a_night_between_files_adds_a_bounded_number_of_refreshes():
    windows = windows_of(ingest_with(), steady(0, 2) + steady(40_000, 40_003))
    assert len(windows) < MOST_EMPTY_REFRESHES + 10
    assert (windows[-2].end - START, windows[-2].electrons) == (40_002, 100)


def test_half_the_flux_is_no_beam_loss_and_a_weak_beam_becomes_the_usual_one():
    def at(rate, start, stop):
        return [events_at(t + np.arange(rate) / rate) for t in range(start, stop)]

    windows = windows_of(ingest_with(), at(400, 0, 5) + at(200, 5, 40) + at(10, 40, 500))
    assert not any(w.beam_lost for w in windows[:40])
    assert all(w.beam_lost for w in windows[40:200])
    assert not windows[-1].beam_lost


def test_empty_batches_show_beam_loss_after_a_reset():
    ingest = ingest_with()
    windows_of(ingest, steady(0, 3))
    ingest.reset()
    windows = windows_of(ingest, [EventBatch({}, START + t) for t in (3, 4, 5)])
    assert [w.beam_lost for w in windows] == [True, True]


def test_events_that_miss_the_grid_are_located():
    notices = Notices(rig.Clock())
    windows_of(ingest_with(notices), [events_at(np.zeros(2000), energy=17.5)])
    assert "energy from 17.5 to 17.5 eV" in notices.current()[0]


def test_the_history_is_bounded_but_spans_the_run_and_keeps_a_short_alarm():
    states = {101: "alarm"}
    history = History(Row(n, n, n, 1, 1, states.get(n, "live")) for n in range(1, 4 * LIMIT))
    numbers = [row.number for row in history.after(0)]
    assert len(numbers) <= LIMIT
    assert {1, 101, 4 * LIMIT - 1} <= set(numbers)


def test_a_few_events_from_the_future_are_no_pause():
    ingest = ingest_with()
    batches = [*steady(0, 2), events_at([2, 3600, 7200]), *steady(2, 4), events_at([64])]
    windows = windows_of(ingest, batches)
    assert [w.end - START for w in windows] == pytest.approx([1, 2, 3, 3.99])
    assert ingest.counters.retimed == 3


def test_a_window_of_events_knows_when_it_starts():
    [window] = windows_of(ingest_with(window={"events": 1000}), [events_at(np.arange(9000) / 1e4)])
    assert window.end - window.start == pytest.approx(0.1, abs=0.001)


def test_a_window_is_not_full_until_the_beam_has_been_back_for_its_length():
    windows = windows_of(ingest_with(window={"seconds": 2}), steady(0, 2) + steady(4, 8))
    assert [w.full for w in windows[:7]] == [False, True, False, False, False, True, True]

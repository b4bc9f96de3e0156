"""Clocks that wrap, stand still or are too coarse are named, and sound ones are not."""

import numpy as np
import pytest

from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._notices import Notices
from tests import rig
from tests.monitor.test_windows import ingest_with, windows_of
from tests.rig import START

SECONDS = np.arange(12_000) / 1000


def run(times, size, kx=0.0):
    columns = {"kx": kx + np.zeros(len(times)), "ky": np.zeros(len(times))}
    batch = EventBatch(columns | {"energy": np.full(len(times), -1.0), "timeStamp": times})
    ingest = ingest_with(notices := Notices(rig.Clock()))
    windows = windows_of(ingest, [batch.rows(at, at + size) for at in range(0, len(times), size)])
    return [window.rate for window in windows], " ".join(notices.current()), ingest.counters


@pytest.mark.parametrize("size", [100, 730, 12_000])
@pytest.mark.parametrize(("period", "lowest"), [(0.25, 0), (2, 0), (7, 0), (4, -2)])
def test_the_turns_of_a_counter_follow_one_another(period, lowest, size):
    rates, said, counters = run((SECONDS + 0.1) % period + lowest, size)
    assert rates[:11] == pytest.approx([1000] * 11, rel=0.01)
    assert "wraps after" in said
    assert (counters.binned, counters.retimed) == (12_000, 0)


@pytest.mark.parametrize("size", [100, 12_000])
@pytest.mark.parametrize(
    ("times", "words"),
    [
        (START + SECONDS % 2, ("wraps", "stands still")),
        (START + 0 * SECONDS, ["stands still"]),
        (0 * SECONDS, ["stands still"]),
        (START + np.minimum(SECONDS, 4), ["stands still"]),
        (START + SECONDS // 3 * 3, ["steps of 3 s"]),
        ((START + 50 * SECONDS).astype(np.float32), ["steps of 128 s"]),
    ],
)
def test_a_clock_that_cannot_be_mended_is_named(times, words, size):
    _, said, counters = run(times, size)
    assert any(word in said for word in words)
    assert counters.binned == 12_000


@pytest.mark.parametrize("size", [7, 100, 12_000])
@pytest.mark.parametrize("origin", [0, START])
@pytest.mark.parametrize(
    "times",
    [
        SECONDS,
        SECONDS // 1,
        SECONDS // 0.1 * 0.1,
        SECONDS + 3 * (SECONDS // 4),
        SECONDS + np.random.default_rng(0).uniform(0, 0.02, 12_000),
        np.where(np.arange(12_000) % 3000 < 2995, SECONDS, 0),
    ],
)
def test_a_sound_clock_is_not_blamed(times, origin, size):
    said = run(origin + times[: 1000 * size], size)[1]
    assert not any(words in said for words in ("wraps after", "stands still", "coarse"))


def test_shuffled_rows_are_sorted_and_not_taken_for_turns():
    rates, said, _ = run(np.random.default_rng(0).permutation(SECONDS), 12_000)
    assert rates[:11] == [1000] * 11
    assert "sorted" in said


@pytest.mark.parametrize(
    ("timeless", "kx", "rejected", "retimed"),
    [(100, 0, 0, 100), (100, np.nan, 1000, 0), (1000, 0, 1000, 0)],
)
def test_no_event_is_both_rejected_and_retimed(timeless, kx, rejected, retimed):
    counters = run(np.where(np.arange(1000) < timeless, np.nan, SECONDS[:1000]), 1000, kx)[2]
    assert (counters.received, counters.rejected, counters.retimed) == (1000, rejected, retimed)


def test_a_batch_with_one_time_for_all_is_no_standing_clock():
    notices, columns = Notices(rig.Clock()), dict.fromkeys(("kx", "ky", "energy"), np.zeros(5000))
    assert windows_of(ingest_with(notices), [EventBatch(columns, START)])[0].electrons == 5000
    assert notices.current() == ()

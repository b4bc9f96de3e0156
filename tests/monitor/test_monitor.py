"""The pipeline with the real solver, stepped by hand: states, commands, runs, faults and replay."""

import math
import threading

import numpy as np
import pytest

from bandwatch.adapters._simulator._simulator import Change
from bandwatch.monitor._contracts._commands import (
    ChooseBands,
    NewRun,
    NudgeSeed,
    Pause,
    Reset,
    Save,
    Seek,
    SetReference,
    SetSpeed,
    SetTarget,
)
from bandwatch.monitor._contracts._events import RunEnd
from bandwatch.monitor._loop._replay import Replay
from bandwatch.solver._core._errors import InputError
from bandwatch.solver._tracker._choice import make_tracker
from tests import rig
from tests.rig import START


def fed(monitor, items):
    for item in items:
        monitor.feed(item)
    return monitor


def states(monitor):
    return [row.state for row in monitor.history()]


@pytest.mark.parametrize("method", ["refined", "mrf"])
def test_a_shift_is_read_in_the_next_full_window_and_a_new_reference_clears_it(method):
    parts = rig.batches(5.25, Change("charging", at=2, size=0.02))
    monitor = fed(rig.monitor({"solver": {"method": method}}), parts[:13])
    assert states(monitor) == ["live", "live", "alarm"]
    assert monitor.latest().row.drift.shift == pytest.approx(0.02, abs=0.003)
    monitor.submit(SetReference())
    assert states(fed(monitor, parts[13:]))[3:] == ["live", "live"]


def test_too_few_electrons_give_no_surface():
    monitor = fed(rig.monitor(), rig.batches(2.25, rate=40))
    assert monitor.latest().fit is None
    assert monitor.status().state == "waiting"
    assert "waiting for electrons" in monitor.status().message


def test_beam_loss_is_a_state_of_its_own_and_passes_unaided():
    monitor = fed(rig.monitor(), rig.batches(6.25, Change("beam_loss", at=2, until=4)))
    assert states(monitor) == ["live", "live", "beam lost", "beam lost", "live", "live"]
    assert rig.error_mev(monitor.latest().fit.energy) < 20


def test_results_after_a_reset_carry_its_ticket_and_only_later_electrons():
    parts = rig.batches(3)
    monitor = fed(rig.monitor({"window": {}}), parts[:6])
    ticket = monitor.submit(Reset())
    assert monitor.latest().row.ticket < ticket
    fed(monitor, [*parts[6:], RunEnd()])
    assert monitor.latest().row.ticket == ticket
    assert monitor.latest().row.electrons == sum(map(len, parts[6:]))


def test_events_during_a_pause_are_counted_as_dropped():
    parts, monitor = rig.batches(0.75), rig.monitor()
    for paused, part in zip([False, True, False], parts, strict=True):
        monitor.submit(Pause(paused=paused))
        monitor.feed(part)
        assert (monitor.status().state == "paused") == paused
    counters = monitor.status().counters
    assert (counters.dropped, counters.received) == (len(parts[1]), sum(map(len, parts)))


def test_choosing_bands_shows_at_once_even_after_the_end():
    monitor = fed(rig.monitor(), [*rig.batches(1), RunEnd()])
    monitor.submit(ChooseBands(bands=(2,)))
    monitor.feed()
    assert monitor.latest().bands == (2,)
    assert np.abs(monitor.latest().fit.energy[0] - rig.CRYSTAL.truth()[2]).mean() < 0.02
    assert monitor.status().state == "ended"


@pytest.mark.parametrize(
    "command",
    [
        ChooseBands(bands=(3,)),
        ChooseBands(bands=(1, 1)),
        NudgeSeed(band=3, ev=1),
        Save(),
        Seek(time=0),
    ],
)
def test_a_command_that_cannot_apply_is_refused(command):
    with pytest.raises(InputError):
        rig.monitor().submit(command)


def test_the_time_to_the_target_predicts_when_it_is_reached():
    parts, monitor = rig.batches(12.25, rate=40_000), rig.monitor({"window": {}})
    first = fed(monitor, parts[:5]).latest().row
    monitor.submit(SetTarget(mev=550 * first.precision))
    rows = fed(monitor, parts[5:]).history(1)
    reached = next(row for row in rows if row.seconds_to_target == 0)
    assert rows[0].seconds_to_target == pytest.approx(reached.time - rows[0].time, rel=0.5, abs=1)


def test_a_new_run_id_starts_afresh_and_so_does_a_command():
    monitor = fed(rig.monitor({"window": {}}), rig.batches(1.5, run="a"))
    second = rig.batches(1.25, Change("charging", size=0.1), run="b", start=START - 500)
    fed(monitor, second)
    assert (monitor.status().run, states(monitor)) == ("b", ["live"])
    assert monitor.status().counters.received == sum(map(len, second))
    monitor.submit(NewRun(name="scan 7", metadata={"sample": "WSe2"}))
    monitor.feed()
    status = monitor.status()
    assert (status.run, status.metadata, status.electrons) == ("scan 7", {"sample": "WSe2"}, 0)
    assert monitor.latest() is None


def test_a_slow_solver_skips_to_the_newest_window_and_counts_it():
    monitor = rig.monitor()
    for part in rig.batches(5.25, Change("charging", at=2, size=0.02)):
        list(monitor.take(part))
    monitor.work_off()
    # The first is spared, since it is the reference.
    assert [round(row.time - START) for row in monitor.history()] == [1, 5]
    assert monitor.status().counters.skipped_refreshes == 3
    assert monitor.latest().row.drift.shift == pytest.approx(0.02, abs=0.003)


def test_a_named_run_keeps_beam_loss_in_view():
    parts = rig.batches(5.5, Change("beam_loss", at=2))
    monitor = fed(rig.monitor(), parts[:13])
    monitor.submit(NewRun(name="scan 7"))
    assert states(fed(monitor, parts[13:])) == ["beam lost"] * 2


def test_the_senders_new_run_id_just_after_a_named_run_began_is_that_run():
    old, monitor = rig.batches(1.5, run="a"), rig.monitor()
    fed(monitor, old[:5]).submit(NewRun(name="scan 7", metadata={"T": 80}))
    new = rig.batches(1.25, run="b", start=START + 1.5)
    status = fed(monitor, [old[5], *new]).status()
    assert (status.run, status.metadata) == ("scan 7", {"T": 80})
    assert status.counters.received == sum(map(len, new))


@pytest.mark.parametrize(
    ("fault", "words"),
    [(ZeroDivisionError("boom"), "boom"), (MemoryError(), "out of memory"), (None, "no answer")],
)
def test_the_monitor_outlives_its_solver(fault, words):
    clock, release, stuck, armed = rig.Clock(), threading.Event(), threading.Event(), []

    class Faulty:
        def __init__(self, problem, start):
            self.real = make_tracker(problem, start)

        def fit(self, counts):
            if not armed:
                return self.real.fit(counts)
            armed.clear()
            if fault:
                raise fault
            clock.sleep(1e6)
            stuck.status = monitor.status()
            stuck.set()
            release.wait()
            return None

    parts = rig.batches(3.25)
    monitor = fed(rig.monitor(make_tracker=Faulty, clock=clock), parts[:8])
    armed.append(True)
    list(monitor.take(parts[8]))
    monitor.work(timeout=None if fault else 0.5)
    status = monitor.status()
    assert (status.state, status.healthy, status.counters.failed_refreshes) == ("fault", False, 1)
    assert words in status.message
    if not fault:
        assert stuck.wait(60)
        assert "has not answered" in stuck.status.message
    release.set()
    assert states(fed(monitor, parts[9:])) == ["live", "fault", "live"]
    assert rig.error_mev(monitor.latest().fit.energy) < 20


def test_a_silent_source_makes_the_monitor_unhealthy():
    clock, parts = rig.Clock(), rig.batches(0.5)
    monitor = rig.monitor(clock=clock)
    monitor.patience = 3
    assert not monitor.status().healthy
    assert fed(monitor, parts[:1]).status().healthy
    clock.sleep(4)
    assert (monitor.status().state, monitor.status().healthy) == ("beam lost", False)
    assert fed(monitor, parts[1:]).status().healthy


def replay_of(parts, speed, sinks=(), wait=None):
    clock = rig.Clock()
    monitor = rig.monitor({"window": {"seconds": 2}}, sinks=sinks)
    replay = Replay(monitor, parts, START, START + 4, speed, clock=clock, wait=wait or clock.sleep)
    return replay, clock


def test_a_replay_keeps_its_pace_and_gives_the_same_results_at_any_speed():
    parts, outcomes = rig.batches(3.5), []
    for speed, seconds in [(math.inf, 0), (1, 3.5), (7, 0.5)]:
        replay, clock = replay_of(parts, speed)
        replay.run()
        assert clock.now == pytest.approx(seconds, abs=0.01)
        assert (len(replay.history()), replay.status().state) == (4, "ended")
        outcomes.append(replay.latest().fit.energy)
    assert np.array_equal(outcomes[0], outcomes[1])
    assert np.array_equal(outcomes[0], outcomes[2])


def test_a_seek_gives_the_windows_that_playing_gave():
    seen = []

    class Seeker:
        def write(self, result):
            seen.append((result.row.time, result.row.electrons))
            if len(seen) == 4:
                replay.submit(SetSpeed(speed=None))
                replay.submit(Seek(time=START + 2.5))

    parts = rig.batches(4.5)
    replay, clock = replay_of(parts, 1, [Seeker()])
    replay.run()
    assert seen[4:6] == seen[2:4]
    assert len(replay.history()) == 3
    assert replay.status().counters.received == sum(map(len, parts))
    assert clock.now == pytest.approx(4, abs=0.01)


def test_a_paused_replay_loses_nothing():
    waits = []

    def wait(seconds):
        waits.append(replay.status().state)
        if len(waits) == 5:
            replay.submit(Pause(paused=False))

    replay, _ = replay_of(rig.batches(2.5), math.inf, wait=wait)
    replay.submit(Pause())
    replay.run()
    assert waits == ["paused"] * 5
    assert (len(replay.history()), replay.status().counters.dropped) == (3, 0)


def test_the_time_spent_paused_is_no_beam_loss():
    parts, monitor = rig.batches(6.5), rig.monitor()
    for paused, some in [(False, parts[:9]), (True, parts[9:20]), (False, parts[20:])]:
        monitor.submit(Pause(paused=paused))
        fed(monitor, some)
    assert states(monitor) == ["live"] * 3


def test_a_reference_file_is_not_silently_ignored():
    with pytest.raises(InputError, match="load_reference"):
        rig.monitor({"drift": {"reference": "yesterday.h5"}})

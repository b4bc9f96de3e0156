"""Healthy means that usable electrons become fresh results, and any other state names its cause."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bandwatch.monitor._contracts._events import EventBatch, Loss, RunEnd
from bandwatch.solver._core._errors import TooFewElectrons
from tests import rig
from tests.rig import START


class Stepped:
    """A monitor that is given four items a second, and whose solver finds no bands at once."""

    def __init__(self, **options):
        self.clock, self.during_fit = rig.Clock(), lambda: None
        self.monitor = rig.monitor(clock=self.clock, make_tracker=lambda *_: self, **options)
        self.monitor.patience = 3

    def fit(self, counts):
        self.during_fit()
        raise TooFewElectrons("no bands")

    def play(self, item_at, seconds):
        for _ in range(4 * seconds):
            self.clock.sleep(0.25)
            if (item := item_at(self.clock())) is not None:
                list(self.monitor.take(item, strict=False))
            self.monitor.work_off()
        return self.monitor.status()


def good(time, energy=-1.0):
    return rig.events_at([time] * 500, energy)


def renamed(time):
    columns = dict(good(time).columns)
    return EventBatch({"E": columns.pop("energy"), **columns})


def coarse(time):
    batch = good(time)
    return replace(batch, columns={k: v.astype(np.float32) for k, v in batch.columns.items()})


@pytest.mark.parametrize(
    ("item_at", "state", "cause"),
    [
        (renamed, "fault", "energy"),
        (lambda t: EventBatch({}, START + t) if t % 0.5 else renamed(t), "fault", "energy"),
        (lambda t: Loss("It is not msgpack.", rejected_messages=1), "fault", "not msgpack"),
        (lambda t: good(t, np.nan), "fault", "energy is NaN"),
        (lambda t: good(t, 30.0), "waiting", "energy from 30 to 30"),
        (lambda t: good(2), "fault", "clock stands still"),
        (lambda t: good(t % 2), "fault", "wraps"),
        (coarse, "fault", "too coarse"),
        (lambda t: EventBatch({}, START + t), "beam lost", "0 events a second"),
        (lambda t: None, "beam lost", "Nothing has arrived"),
    ],
)
def test_without_usable_electrons_the_cause_is_named_until_they_return(item_at, state, cause):
    stepped = Stepped()
    assert stepped.play(good, 3).healthy
    status = stepped.play(item_at, 6)
    assert (status.state, status.healthy) == (state, False)
    assert cause in status.message
    assert stepped.play(good, 4).healthy


@pytest.mark.parametrize(
    "item_at",
    [
        lambda t: good(t) if t % 1 else renamed(t),
        lambda t: good(t // 1),
        lambda t: good(3 + t / 20),
        lambda t: EventBatch({}, START + 3),
    ],
    ids=["some bad batches", "whole seconds", "slowed down", "between a relayed folder's files"],
)
def test_what_does_no_harm_leaves_it_healthy(item_at):
    stepped = Stepped()
    stepped.play(good, 3)
    assert all(stepped.play(item_at, 1).healthy for _ in range(10))


def test_empty_batches_alone_are_not_healthy_but_show_a_working_source():
    status = Stepped().play(lambda t: EventBatch({}, START + t), 5)
    assert (status.state, status.healthy, status.working) == ("waiting", False, True)


def test_after_the_end_only_events_begin_another_run_even_under_the_same_id():
    stepped = Stepped()
    stepped.play(good, 2)
    stepped.monitor.feed(RunEnd())
    ended = stepped.play(lambda t: EventBatch({}, START + t), 5)
    assert (ended.state, ended.healthy, ended.counters.binned) == ("ended", False, 4000)
    again = stepped.play(good, 1)
    assert (again.epoch, again.healthy, again.counters.binned) == (ended.epoch + 1, True, 2000)


def test_a_busy_monitor_does_not_blame_the_source():
    stepped = Stepped()
    stepped.play(good, 2)
    with stepped.monitor.busy():
        stepped.clock.sleep(10)
        status = stepped.monitor.status()
    assert (status.state, status.healthy) == ("waiting", False)
    assert "a batch has taken 10 s" in status.message
    assert stepped.monitor.status().healthy


def test_an_overdue_result_is_not_healthy_even_if_it_is_the_first():
    stepped, seen = Stepped(), []

    def slowly():
        for _ in range(20):
            stepped.clock.sleep(1)
            list(stepped.monitor.take(good(stepped.clock())))
        seen.append(stepped.monitor.status())

    stepped.play(good, 1)
    list(stepped.monitor.take(good(1.5)))
    stepped.during_fit = slowly
    stepped.monitor.work()
    assert (seen[0].healthy, seen[0].working) == (False, True)
    assert seen[0].message == "The solver has been busy with one window for 20 s."


FIRST_START = """
import resource, sys
import numpy as np
from numba.core import event
from bandwatch.monitor import Monitor, Settings
from bandwatch.solver import Counts, Seed

if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
axis = {"min": 0, "max": 1, "bins": 8}
monitor = Monitor(Settings(axes=dict.fromkeys(["kx", "ky", "energy"], axis)), Seed(1))

class Viewer(event.Listener):
    on_start = on_end = lambda self, happening: print(monitor.status().message)

with event.install_listener("numba:compile", Viewer()):
    print(Counts.from_dense(np.ones((2, 2, 3), np.uint32)).value.sum())
"""


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["absent", "full"])
def test_kernels_compile_behind_a_progress_line_and_need_no_cache(tmp_path, cache):
    for package in ("solver", "monitor"):
        source, copy = Path(__file__).parents[2] / package, tmp_path / "bandwatch" / package
        shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "bandwatch/__init__.py").touch()
    # A file in a folder's place stops even root from writing there.
    for folder in [tmp_path, *tmp_path.glob("bandwatch/**/")] if cache == "absent" else ():
        (folder / "__pycache__").touch()
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__"))
    words = [sys.executable, "-B", "-c", FIRST_START, cache]
    done = subprocess.run(
        words, cwd=tmp_path, env=os.environ | places, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.splitlines()[-1]) == 12
    assert "Compiling kernel 1 " in done.stderr
    assert "set NUMBA_CACHE_DIR" in done.stdout

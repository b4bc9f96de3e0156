"""A cold start shows coarse bands and nothing else sees them; a search holds up no refresh."""

import json
import threading
from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._simulator._simulator import Simulator
from bandwatch.dashboards._page._panels._registry import PANELS
from bandwatch.dashboards._page._server._feed import Feed
from bandwatch.dashboards._page._view import COARSE, describe
from bandwatch.monitor._contracts._commands import ChooseBands, NudgeSeed
from bandwatch.monitor._contracts._reading import LocalLink
from bandwatch.solver._refine import _tracker
from bandwatch.solver._tracker._choice import make_tracker
from tests import rig
from tests.dashboards.test_page_drawings import CHOICES


@pytest.fixture
def late_in_cold_starts(monkeypatch):
    """Calls what is put into it once a cold start has made its guesses."""
    calls, run = [], _tracker.ColdStart.run

    def watched(self, earlier):
        found = run(self, earlier)
        for call in calls:
            call()
        return found

    monkeypatch.setattr(_tracker.ColdStart, "run", watched)
    return calls


def drawings(monitor, choice=CHOICES[0]):
    with Feed(monitor) as feed:
        return {name: feed.drawing(panel, choice).result() for name, panel in PANELS.items()}


def test_coarse_bands_reach_the_page_marked_and_nothing_else(tmp_path, late_in_cold_starts):
    monitor, seen = rig.monitor(archive=RunArchive(tmp_path / "run.h5")), []

    def look():
        assert monitor.latest() is LocalLink(monitor).read()["latest"] is None
        assert not monitor.history()
        pages = [drawings(monitor, choice) for choice in CHOICES]
        seen.append((monitor.status().preview, describe(monitor)["texts"], pages))

    late_in_cold_starts.append(look)
    monitor.feed(rig.simulator().advance(1.1))
    ((preview, texts, pages),) = seen
    assert rig.error_mev(preview.coarse) < 40
    assert (preview.fit, texts["state"], texts["result"]) == (None, "waiting", "none yet")
    assert COARSE in texts["message"]
    assert "could not be drawn" not in str(pages)
    drawn = {name for name, text in pages[0].items() if not json.loads(text)["note"]}
    marked = {name for name in drawn if COARSE in pages[0][name]}
    assert marked == {"surfaces", "gallery", "map", "cut"}
    assert "known to" not in str(pages)
    assert "±" not in pages[0]["cut"]

    assert monitor.status().preview is monitor.latest().coarse is None
    assert COARSE not in str(drawings(monitor))
    assert len(rig.history(tmp_path / "run.h5")["time"]) == 1
    np.testing.assert_allclose(monitor.latest().reference, monitor.latest().fit.energy)


def test_fitted_bands_give_way_only_to_a_slow_cold_start(late_in_cold_starts):
    clock, source, seen = rig.Clock(), rig.simulator(), []
    monitor = rig.monitor(clock=clock)
    monitor.feed(source.advance(2.1))

    def look():
        for seconds in 1, 5:
            clock.sleep(seconds)
            seen.append(drawings(monitor))

    late_in_cold_starts.append(look)
    monitor.submit(NudgeSeed(band=0, ev=0.01))
    monitor.feed(source.advance(1))
    changed = {name for name in PANELS if seen[0][name] != seen[1][name]}
    assert changed == {"surfaces", "gallery", "map", "cut", "slice"}
    assert COARSE not in str(seen[0])


class Fading:
    """A run whose deepest band shows only after the first window. Searches wait for ``go``."""

    def __init__(self, timeout=600, fault=None):
        self.go, self.made, self.fault, self.timeout = threading.Event(), 0, fault, timeout
        self.clock = rig.Clock()
        self.monitor = rig.monitor(make_tracker=self.make, clock=self.clock)
        faded = replace(rig.CRYSTAL, amplitude=(*rig.CRYSTAL.amplitude[:2], 0))
        self.monitor.feed(Simulator(faded, rig.RATE, (), 0, rig.START).advance(1.1))
        self.source = rig.simulator(start=rig.START + 1.1)

    def make(self, problem, start):
        self.made += 1
        if self.made != 2:
            return make_tracker(problem, start)
        self.real = make_tracker(problem, start)
        return self

    def fit(self, counts):
        assert self.go.wait(120)
        if self.fault:
            raise self.fault
        return self.real.fit(counts)

    def bands(self, refreshes):
        """How many bands each of the next refreshes shows."""
        found = []
        for _ in range(refreshes):
            list(self.monitor.take(self.source.advance(1)))
            self.monitor.work(timeout=self.timeout)
            found.append(int(self.monitor.latest().fit.supported.any(axis=(1, 2)).sum()))
        return found

    def finish_search(self):
        self.go.set()
        self.monitor.wait_for_search()


@pytest.fixture
def soon(monkeypatch):
    monkeypatch.setattr(_tracker, "_SEARCH_EVERY", 1)


def test_refreshes_go_on_during_a_search_and_then_show_what_it_found(soon):
    run = Fading()
    assert run.bands(4) == [2, 2, 2, 2]
    run.finish_search()
    assert run.monitor.status().preview is None
    assert run.bands(1) == [3]
    assert not run.monitor.latest().fit.tuning["cold_start"]
    assert rig.error_mev(run.monitor.latest().fit.energy) < 20
    assert run.made == 2


@pytest.mark.parametrize("fault", [MemoryError(), None], ids=["fails", "hangs"])
def test_a_search_that_comes_to_nothing_is_made_within_a_refresh(soon, fault):
    run = Fading(fault=fault)
    assert run.bands(2) == [2, 2]
    if fault:
        run.finish_search()
    else:
        run.clock.sleep(601)
    assert run.bands(1) == [3]
    assert run.monitor.latest().fit.tuning["cold_start"]
    run.fault = MemoryError()
    run.finish_search()


def test_a_search_is_dropped_when_other_bands_are_asked_for(soon):
    run = Fading()
    run.bands(2)
    run.finish_search()
    run.monitor.submit(ChooseBands(bands=(0, 1)))
    run.monitor.feed()
    assert run.bands(1) == [2]


def test_a_replay_searches_within_the_refresh(soon):
    run = Fading(timeout=None)
    assert (run.bands(2), run.made) == ([2, 3], 1)

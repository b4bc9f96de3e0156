"""What the server sends: odd data, long histories, and work shared among viewers."""

import asyncio
import json
import threading
from dataclasses import replace

import numpy as np
import pytest

from bandwatch.dashboards._page._panels._plots import ALARM, DARK, thinned
from bandwatch.dashboards._page._panels._registry import PANELS
from bandwatch.dashboards._page._server._feed import Feed, Viewer
from bandwatch.dashboards._page._view import _history, _scene
from bandwatch.dashboards._page._view._choice import Choice
from bandwatch.dashboards._page._view._history import TraceKeeper, Traces
from bandwatch.dashboards._page._view._scene import Scene
from bandwatch.dashboards._page._view._words import duration, mev
from bandwatch.monitor._contracts._drift import Alarm
from bandwatch.solver._core._counts import Counts
from tests.dashboards.page_support import START, Beamline

CHOICES = (
    Choice(),
    Choice(quantity="uncertainty", line=(0, 0, 0, 0), point=(50, 50), energy=1e6, band=99),
    Choice(quantity="difference", line=(-90, 5, 70, 9), past=0, span=1e-3, delay=99, aspect=20),
    Choice(source="preprocessed", line=(0, 0, 1e-6, 0), past=1e300, trace="width", tracked="?"),
)


@pytest.fixture(scope="module")
def run():
    """A monitor in which the sample has charged, and each of its results."""
    beamline = Beamline(charging=2)
    return beamline.monitor, [beamline.measure() for _ in range(4)]


def scene_of(monitor, result, **changes):
    history = TraceKeeper(monitor)
    settings = monitor.settings.model_copy(update=changes)
    return Scene(settings, result, history.update(0), history.row)


def odd_results(result):
    fit, shape = result.fit, result.counts.shape
    blank = np.full_like(fit.energy, np.nan)
    return {
        "none": None,
        "no fit": replace(result, fit=None, counts=Counts.from_dense(np.zeros(shape))),
        "no histogram": replace(result, counts=None, reference=None),
        "constant": replace(
            result,
            counts=Counts.from_dense(np.ones(shape)),
            fit=replace(
                fit, energy=np.ones_like(blank), uncertainty=np.zeros_like(blank), lines=None
            ),
        ),
        "unsupported": replace(result, fit=replace(fit, supported=np.zeros(blank.shape, bool))),
        "NaN": replace(result, reference=blank, fit=replace(fit, energy=blank, uncertainty=blank)),
    }


@pytest.mark.parametrize(
    "kind", ["none", "no fit", "no histogram", "constant", "unsupported", "NaN"]
)
@pytest.mark.parametrize("changes", [{}, {"zone": None}])
def test_every_panel_draws_odd_data_or_says_why_not(run, kind, changes):
    monitor, results = run
    scene = scene_of(monitor, odd_results(results[-1])[kind], **changes)
    for panel in PANELS.values():
        for choice in CHOICES:
            drawing = json.loads(panel.render(scene, choice).to_json())
            assert drawing["note"] or drawing["sources"] or drawing["table"] or drawing["extra"]
            if colours := drawing["models"].get("colours"):
                assert colours["low"] < colours["high"]
    assert bool(PANELS["surfaces"].render(scene, Choice()).note) == (
        kind not in ("no histogram", "constant")
    )


def test_drawings_name_only_what_their_plots_hold(run):
    scene = scene_of(run[0], run[1][-1])
    for panel in (panel for panel in PANELS.values() if panel.plot):
        plot, drawing = panel.plot(DARK), panel.render(scene, Choice())
        for name, data in drawing.sources.items():
            assert set(data) == set(plot.select_one({"name": name}).data)
            assert len({len(column) for column in data.values()}) == 1
        for name, values in drawing.models.items():
            assert set(values) <= plot.select_one({"name": name}).properties()


def test_unsupported_nodes_are_masked(run):
    monitor, results = run
    supported = np.ones_like(results[-1].fit.supported)
    supported[0, :10] = False
    scene = scene_of(
        monitor, replace(results[-1], fit=replace(results[-1].fit, supported=supported))
    )
    (image,) = PANELS["map"].render(scene, Choice()).sources["image"]["image"]
    np.testing.assert_array_equal(np.isfinite(image.T), supported[0])
    surfaces = PANELS["surfaces"].render(scene, Choice()).extra["surfaces"]
    assert surfaces[0]["shown"][:10].max() < 0.5
    assert surfaces[1]["shown"][:10].max() == 1
    lines = PANELS["cut"].render(scene, Choice(line=(-1.4, 0, -0.5, 0))).sources["lines"]["ys"]
    assert np.isnan(lines[0]).all()
    assert np.isfinite(lines[1]).all()


@pytest.mark.parametrize("bands_now", [True, False])
def test_past_bands_are_close_to_those_of_their_time(run, bands_now):
    monitor, (_, then, _, now) = run
    scene = scene_of(monitor, now if bands_now else replace(now, fit=None))
    bands = scene.bands(Choice(past=float(scene.on_time_axis(np.array(then.row.time)))))
    error = (bands.energy - then.fit.energy)[bands.supported]
    assert np.mean(now.fit.energy - then.fit.energy) > 0.02
    assert abs(error.mean()) < 0.002
    assert error.std() < (0.01 if bands_now else 0.15)
    assert "Zernike" in bands.caption


def test_a_week_of_history_is_thinned_without_hiding_anything(run, monkeypatch):
    monitor, results = run
    quiet = results[1].row
    alarm = replace(quiet.drift, shift=0.5, alarms=(Alarm("shift", "It jumped.", 0.5, 0.001),))
    faint = replace(quiet.drift, alarms=(Alarm("width", "It broadened.", 0.01, 0.001),))
    odd = {1234: alarm, 7777: faint}
    rows = [
        replace(quiet, number=i + 1, time=START + 30 * i, drift=odd.get(i, quiet.drift))
        for i in range(20_000)
    ]
    monkeypatch.setattr(_history, "MAX_ROWS", 4000)
    monkeypatch.setattr(monitor, "history", lambda after: rows[after:])
    scene = scene_of(monitor, results[-1])
    assert len(scene.traces) < 4000

    sources = PANELS["shift"].render(scene, Choice()).sources
    (shifts,) = sources["lines"]["ys"]
    assert len(shifts) < 1300
    assert shifts.max() == 500
    times = scene.on_time_axis(START + 30 * np.array(list(odd)))
    assert sources["episodes"] == {"start": [*times], "end": [*times], "colour": [ALARM] * 2}
    table = PANELS["alarms"].render(scene, Choice()).table
    assert [text for _, text in table] == ["It broadened.", "It jumped."]
    (recent,) = PANELS["shift"].render(scene, Choice(span=600)).sources["lines"]["xs"]
    assert len(recent) == 21


def test_a_band_keeps_its_own_trace_when_others_are_dropped(run):
    row = run[1][-1].row
    alone = replace(row, bands=(1,), drift=replace(row.drift, band_shift=np.array([0.25])))
    traces = Traces().extended([row]).extended([alone])
    np.testing.assert_array_equal(traces["shift", 0], [row.drift.band_shift[0], np.nan])
    np.testing.assert_array_equal(traces["shift", 1], [row.drift.band_shift[1], 0.25])


def test_viewers_share_drawings_and_slow_ones_hold_up_nobody(run, monkeypatch):
    monitor, release, calls = run[0], threading.Event(), []

    def held(scene, choice):
        calls.append(choice)
        release.wait()
        return np.ones(scene.counts.shape)

    async def until_drawn(viewer, choice):
        while not (answer := json.loads(await viewer.answer(choice)))["panels"]:
            await asyncio.sleep(0.01)
        return answer

    async def watch(feed):
        slow, quick = Choice(panels=("cut",), source="preprocessed"), Choice(panels=("cut",))
        first, second, third = Viewer(feed), Viewer(feed), Viewer(feed)
        for viewer in (first, second):
            assert json.loads(await viewer.answer(slow))["busy"] == ["cut"]
        await until_drawn(third, quick)
        assert json.loads(await third.answer(quick))["panels"] == {}
        release.set()
        assert (await until_drawn(first, slow))["panels"] == (await until_drawn(second, slow))[
            "panels"
        ]

    monkeypatch.setattr(_scene.Scene, "preprocessed", held)
    with Feed(monitor) as feed:
        try:
            asyncio.run(watch(feed))
        finally:
            release.set()
    assert len(calls) == 1


@pytest.mark.parametrize("size", [5, 100, 257, 470])
def test_thinning_keeps_the_extent(size):
    centres = thinned((np.arange(size) + 0.5) / size, 96)
    assert len(centres) <= 96
    np.testing.assert_allclose(
        centres, (np.arange(len(centres)) + 0.5) / len(centres), atol=0.51 / size
    )


def test_numbers_show_no_more_digits_than_they_have():
    assert mev(0.01934, 0.00042, signed=True) == "+19.3 ± 0.4 meV"
    assert mev(-0.43251, 0.012) == "−433 ± 12 meV"
    assert [mev(0.0), mev(np.nan), mev(0.00214)] == ["0.0 meV", "–", "2.1 meV"]
    assert [duration(s) for s in (3.2, 600, 9000, 1e6)] == ["3 s", "10 min", "2.5 h", "12 days"]

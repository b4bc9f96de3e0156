"""Each view and control of the page, worked in Chromium against a real monitor."""

import json
import re
import signal
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
from playwright.sync_api import expect

from bandwatch.adapters._runfile._state import read_checkpoint
from bandwatch.adapters._simulator._simulator import Change
from bandwatch.dashboards._page._server._access import Access
from bandwatch.dashboards._page._server._server import PageServer
from bandwatch.monitor import Axis, EventBatch, Monitor, Settings
from bandwatch.monitor._contracts._commands import NewRun
from bandwatch.monitor._contracts._events import Loss, RunEnd
from bandwatch.monitor._loop._replay import Replay
from bandwatch.solver import Seed
from benchmarks.causes import metal, with_spot
from tests.analyser_samples import cut
from tests.dashboards.page_support import HOSTILE, LAPTOP, START, WALL, Beamline, opened
from tests.support import eventually

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)

TRACK = {
    "gap at K": {"kind": "gap", "at": "K", "bands": (0, 1), "radius": 0.3},
    HOSTILE: {"kind": "energy", "at": "Γ", "bands": (0,), "radius": 0.3},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A stored run with hostile names, in which the sample charges."""
    path = tmp_path_factory.mktemp("page") / "run.h5"
    beamline = Beamline(path, charging=3, run=HOSTILE, track=TRACK)
    beamline.monitor.submit(NewRun(name=HOSTILE, metadata={HOSTILE: HOSTILE, "kelvin": 300}))
    beamline.measure(6)
    beamline.monitor.feed(RunEnd())
    (stored,) = path.parent.glob("*.h5")
    return beamline.monitor, stored


@pytest.fixture(scope="module")
def charged(browser, finished):
    """One tab on that run, for tests that only look."""
    with PageServer(finished[0], port=0) as server, opened(browser, server.url) as tab:
        yield tab


def test_it_waits_then_follows_the_run_and_keeps_the_zoom(browser):
    beamline = Beamline(charging=2)
    monitor = beamline.monitor
    with (
        PageServer(monitor, port=0) as server,
        opened(browser, f"http://localhost:{server.port}/") as tab,
    ):
        page = tab.page
        expect(tab.text("state")).to_have_text("waiting")
        expect(page.locator("#surfaces .note")).to_contain_text("waiting for electrons")
        expect(page.locator("#surfaces canvas")).to_be_hidden()

        monitor.feed(Loss("a gap", lost_messages=3, rejected_messages=2))
        result = beamline.measure(2)
        expect(tab.text("state")).to_have_text("live")
        expect(tab.text("received")).to_have_text(f"{monitor.status().counters.received:,}")
        expect(tab.text("electrons")).to_have_text(f"{result.row.electrons:,}")
        expect(page.locator("#counters")).to_contain_text("Messages: lost 3, rejected 2")
        tab.until("gallery", "model('image').data.image.length == 2")

        page.mouse.move(*tab.place("cut", 1.5, -1.2))
        page.mouse.wheel(0, -300)
        expect(page.locator("#cut .unzoom")).to_be_visible()
        extent = "[plot.x_range.start, plot.x_range.end, plot.y_range.start, plot.y_range.end]"
        zoomed, before = tab.evaluate("cut", extent), tab.picture()
        height = "model('lines').data.ys[0].reduce((sum, y, _, all) => sum + y / all.length, 0)"
        top = tab.evaluate("cut", height)

        result = beamline.measure(2)
        expect(tab.text("state")).to_have_text("alarm")
        expect(tab.text("message")).to_contain_text(result.row.drift.alarms[0].text)
        tab.until("cut", f"{height} > {top + 0.015}")
        tab.until("shift", "model('episodes').data.start.length == 1")
        assert tab.evaluate("cut", extent) == zoomed
        eventually(lambda: tab.picture() != before)
        page.locator("#cut .unzoom").click()
        tab.until("cut", "plot.x_range.start == 0")

        beamline.simulator.script = (Change("beam_loss"),)
        beamline.measure(3)
        expect(tab.text("state")).to_have_text("beam lost")
        expect(page.locator("#gallery .note")).to_contain_text("waiting for electrons")
        expect(page.locator("#gallery .plot")).to_be_hidden()
        tab.until("cut", "model('lines').data.ys.length == 0 && view.is_idle")
        beamline.simulator.script = ()
        beamline.measure(2)
        expect(page.locator("#gallery .plot")).to_be_visible()


def test_every_view_fits_a_wall_and_a_laptop(charged):
    for size in (WALL, LAPTOP):
        charged.page.set_viewport_size(size)
        for view in ("Bands", "Data", "Fit", "Fermi surface", "Drift", "Run", "Overview"):
            charged.view(view)
            expect(charged.page.locator("body")).to_have_attribute(
                "data-view", view.lower().split()[0]
            )
            scrolled = "({scrollWidth: width, scrollHeight: height}) => ({width, height})"
            assert charged.page.locator("html").evaluate(scrolled) == size


def test_the_surfaces_turn_and_the_maps_switch(charged, finished):
    tab, page, result = charged, charged.page, finished[0].latest()
    tab.view("Bands")
    tab.until("map", "view.is_idle")
    for act in (
        lambda: page.locator("#surfaces canvas").drag_to(page.locator("#gallery h2")),
        page.get_by_label("spread apart").check,
    ):
        before = tab.picture()
        act()
        eventually(lambda before=before: tab.picture() != before)

    left, bottom = tab.evaluate("gallery", "['x', 'y'].map((c) => model('image').data[c][1])")
    tab.click("gallery", left + 1, bottom + 1)
    expect(page.locator("#map .reading")).to_contain_text("band 1")
    page.get_by_label("Band in the map").select_option("0")
    expect(page.locator("#map .reading")).to_contain_text("band 0")
    for name, unit, values in (
        ("Uncertainty", "uncertainty (meV)", 1000 * result.fit.uncertainty),
        ("Difference", "minus reference (meV)", 1000 * (result.fit.energy - result.reference)),
        ("Energy", "energy (eV)", result.fit.energy),
    ):
        page.get_by_role("radio", name=name, exact=True).check()
        tab.until("map", f"model('bar').title == '{unit}'")
        drawn = np.reshape(tab.evaluate("map", "[...model('image').data.image[0]]"), (24, 24)).T
        wanted = np.where(result.fit.supported, values, np.nan)[0]
        np.testing.assert_allclose(drawn, wanted, rtol=1e-5)


def test_the_data_views_follow_slider_line_and_clicks(charged, finished):
    tab, page, counts = charged, charged.page, finished[0].latest().counts.dense()
    tab.view("Data")
    expect(page.locator("#cut .reading")).to_have_text("Γ–M–K–Γ")
    page.get_by_label("Energy of the map").fill("-1.02")
    expect(page.locator("#slice .reading")).to_have_text("−1.020 eV")
    total = "model('image').data.image[0].reduce((a, b) => a + b)"
    tab.until("slice", f"{total} == {counts[..., 39].sum()}")

    tab.click("slice", -0.56, 0.31)
    expect(page.locator("#spectrum .reading")).to_contain_text("(−0.56, 0.31)")
    assert tab.evaluate("spectrum", "[...model('counts').data.y]") == counts[7, 14].tolist()
    fitted = sum(tab.evaluate("spectrum", "[...model('fit').data.y]"))
    assert fitted == pytest.approx(counts[7, 14].sum(), rel=0.4)

    page.get_by_role("button", name="Draw a line").click()
    tab.click("slice", -1, -0.56)
    expect(page.locator("#draw")).to_have_text("Now click its end")
    tab.click("slice", 1, -0.56)
    expect(page.locator("#cut .reading")).to_have_text("A–B")
    tab.until("cut", "Math.abs(plot.x_range.end - 2) < 0.05")
    tab.click("cut", 1.3, -1)
    expect(page.locator("#spectrum .reading")).to_contain_text("(0.31, −0.56)")

    for source, title in (("Preprocessed", "preprocessed intensity"), ("Raw", "electrons")):
        page.get_by_role("radio", name=source).check()
        for panel in ("cut", "slice"):
            tab.until(panel, f"model('bar').title == '{title}' && {total} > 0")
    page.get_by_role("button", name="Usual path").click()
    expect(page.locator("#cut .reading")).to_have_text("Γ–M–K–Γ")


def test_drift_is_explained_and_a_past_time_shows_its_bands(charged, finished):
    tab, page, rows = charged, charged.page, finished[0].history()
    tab.view("Drift")
    expect(page.locator("#alarms")).to_contain_text(rows[-1].drift.alarms[0].text)
    expect(page.locator("#terms")).to_contain_text("piston")
    page.get_by_role("radio", name="Distance").check()
    tab.until("traces", "model('y_axis').axis_label == 'distance (meV)'")
    tab.until("tracked", "model('y_axis').axis_label == 'gap (meV)'")
    page.get_by_label("Tracked quantity").select_option(HOSTILE)
    tab.until("tracked", "model('y_axis').axis_label == 'energy (meV)'")
    page.get_by_label("History").select_option("600")

    tab.click("shift", tab.evaluate("shift", "model('lines').data.xs[0][1]"), 10)
    expect(page.locator("#gallery .caption")).to_contain_text("drawn from their Zernike terms")
    expect(page.locator("#terms")).to_contain_text("no term has changed")
    page.get_by_role("button", name="Back to now").click()
    expect(page.locator("#gallery .caption")).not_to_contain_text("Zernike")

    page.mouse.move(*tab.place("shift", "model('lines').data.xs[0][3]", 10))
    page.mouse.wheel(0, -300)
    expect(page.locator("#distance .unzoom")).to_be_visible()
    assert tab.evaluate("distance", "plot.x_range.end") == tab.evaluate("shift", "plot.x_range.end")
    page.locator("#distance .unzoom").click()
    expect(page.locator("#shift .unzoom")).to_be_hidden()


def test_names_and_metadata_stay_text(charged):
    charged.view("Run")
    expect(charged.text("run")).to_have_text(HOSTILE)
    expect(charged.page.locator("#metadata td")).to_have_text([HOSTILE, HOSTILE, "kelvin", "300"])
    assert charged.page.locator("img").count() == 0


def test_each_control_acts_on_the_monitor_and_is_recorded(browser, tmp_path):
    beamline = Beamline(tmp_path / "run.h5", charging=2)
    monitor = beamline.monitor
    assert beamline.measure(3).row.alarm
    with PageServer(monitor, port=0) as server, opened(browser, f"{server.url}#run") as tab:
        page = tab.page
        expect(tab.text("state")).to_have_text("alarm")
        page.get_by_role("button", name="Controls").click()

        def press(name, answer):
            page.locator("#controls").get_by_role("button", name=name, exact=True).click()
            expect(page.get_by_role("alert")).to_contain_text(answer)
            monitor.feed()

        press("This window", "from this window")
        assert abs(beamline.measure().row.drift.shift) < 0.005
        press("The seed", "from the seed")
        assert beamline.measure().row.drift.shift < -0.02
        press("The next full window", "from the next")
        assert abs(beamline.measure(2).row.drift.shift) < 0.005

        press("Pause", "Pausing")
        beamline.measure()
        expect(tab.text("state")).to_have_text("paused")
        expect(tab.text("dropped")).not_to_have_text("0")
        press("Resume", "Resuming")
        press("Reset the window", "Emptying")
        expect(tab.text("electrons")).to_have_text("0")

        page.get_by_label("Length of the window").fill("-5")
        press("Set the window", "Refused: seconds: Input should be greater than 0")
        page.get_by_label("Kind of window").select_option("events")
        page.get_by_label("Length of the window").fill("50000")
        press("Set the window", "Changing the window")
        page.get_by_label("Target precision in meV").fill("0.1")
        press("Set the target", "Changing the target")
        beamline.measure(2)
        expect(tab.text("electrons")).to_have_text("50,000")
        expect(tab.text("outlook")).to_have_text("needs a longer window")

        tab.view("Overview")
        tab.until("gallery", "model('image').data.image.length == 2 && view.is_idle")
        page.get_by_label("Follow band 0").uncheck()
        press("Follow these", "Changing the bands")
        assert beamline.measure().bands == (1,)
        tab.until("gallery", "model('image').data.image.length == 1")
        expect(page.get_by_label("Band to nudge")).to_have_text("band 1")
        page.get_by_label("Nudge in meV").fill("400")
        press("Nudge", "Nudging")
        beamline.measure()

        press("Save a snapshot", "Saving")
        expect(page.locator("#warning")).to_contain_text("Saved")
    monitor.feed(RunEnd())
    assert len(list(tmp_path.glob("*.h5"))) == 2
    with h5py.File(tmp_path / "run.h5") as file:
        recorded = {json.loads(text)["command"] for text in file["commands/command"]}
        assert read_checkpoint(file).nudges == (0, 0.4)
    assert recorded == {
        *("set_reference", "pause", "reset", "set_window", "set_target"),
        *("choose_bands", "nudge_seed", "save"),
    }


def test_a_replay_takes_speed_pause_and_seek_and_shows_a_refusal(browser):
    beamline = Beamline()
    recording = [beamline.simulator.advance(4.5)]
    replay = Replay(beamline.monitor, recording, START, START + 4.5, speed=1e-3)
    player = threading.Thread(target=replay.run, args=(True,))
    player.start()
    try:
        with PageServer(replay, port=0) as server, opened(browser, f"{server.url}#run") as tab:
            bar = tab.page.locator("#playback")
            bar.get_by_label("Speed").select_option("max")
            expect(tab.text("state")).to_have_text("ended")
            bar.get_by_role("button", name="Pause").click()
            bar.get_by_label("Position in the replay").fill("1.5")
            expect(tab.text("state")).to_have_text("paused")
            eventually(lambda: replay.latest() and replay.latest().row.time < START + 3)
            bar.get_by_role("button", name="Resume").click()
            expect(tab.text("state")).to_have_text("ended")

            tab.page.get_by_role("button", name="Controls").click()
            tab.page.get_by_role("button", name="Save a snapshot").click()
            expect(tab.page.get_by_role("alert")).to_contain_text("nowhere to save to")
    finally:
        replay.stop()
        player.join()


def test_the_delay_slider_shows_the_pumped_band_on_a_read_only_page(browser):
    beamline = Beamline(delays=4)
    response = beamline.measure().response
    server = PageServer(beamline.monitor, port=0, access=Access(read_only=True))
    with server, opened(browser, server.url) as tab:
        tab.view("Time-resolved")
        expect(tab.page.locator("nav")).to_contain_text("read-only")
        assert tab.page.get_by_role("button", name=re.compile("Controls|Pause")).count() == 0
        tab.until("response", "model('lines').data.ys.length == 2")
        drawn = tab.evaluate("response", "[...model('lines').data.ys[0]]")
        np.testing.assert_allclose(drawn, 1000 * response.shift[0])

        middle = "model('image').data.image[0].filter(Number.isFinite).sort().at(280)"
        tab.page.get_by_label("Position on the fourth axis").fill("1")
        expect(tab.page.locator("#difference .caption")).to_have_text("delay 0.25 ps")
        tab.until("difference", f"{middle} < -15")
        tab.click("response", -0.3, -5)
        expect(tab.page.locator("#cut .caption")).to_have_text("delay −0.25 ps")
        tab.until("difference", f"Math.abs({middle}) < 1")


@pytest.mark.slow
def test_view_shows_a_frozen_or_dead_server_and_recovers(browser, finished):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = [sys.executable, "-m", "bandwatch.dashboards", "view", finished[1], f"--port={port}"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[-1]
            with opened(browser, f"{url}#bands", tolerated=("net::ERR_", "WebSocket")) as tab:
                state = tab.text("state")
                expect(tab.text("run")).to_have_text(HOSTILE)
                tab.until("map", "view.is_idle")
                tab.page.evaluate("window.sameTab = true")

                process.send_signal(signal.SIGSTOP)
                expect(state).to_have_text("disconnected", timeout=5000)
                process.send_signal(signal.SIGCONT)
                expect(state).to_have_text("ended")

                process.terminate()
                expect(state).to_have_text("disconnected", timeout=5000)
                assert process.wait() == 0
                with PageServer(Beamline().monitor, port=port):
                    expect(state).to_have_text("waiting")
                    expect(tab.page.locator("#map .note")).to_contain_text("waiting for electrons")
                    assert tab.page.evaluate("window.sameTab")
        finally:
            process.kill()


def test_the_report_is_one_file_that_works_offline(browser, finished, cli, tmp_path):
    monitor, stored = finished
    out = tmp_path / "report.html"
    assert cli("report", stored, "--out", out).exit_code == 0
    with opened(browser, out.as_uri()) as tab:
        page = tab.page
        page.wait_for_selector("body[data-ready]")
        expect(page.locator("h1")).to_have_text(HOSTILE)
        expect(page.locator("#tracked-1 h2")).to_contain_text(HOSTILE)
        expect(page.locator("#metadata td").first).to_have_text(HOSTILE)
        expect(page.locator("#alarms")).to_contain_text(monitor.latest().row.drift.alarms[0].text)
        shifts = [1000 * row.drift.shift if row.drift else np.nan for row in monitor.history()]
        drawn = tab.evaluate("shift", "[...model('lines').data.ys[0]]")
        np.testing.assert_allclose(drawn, shifts, atol=1e-3)
        assert page.locator("img").count() == 0


def test_report_and_view_refuse_what_they_should(cli, finished, tmp_path):
    taken = tmp_path / "notes.html"
    taken.write_text("notes")
    for words, reason in (
        (("report", finished[1], "--out", taken), "--overwrite"),
        (("report", finished[1], "--out", finished[1], "--overwrite"), "is one of the inputs"),
        (("report", taken, "--out", tmp_path / "new.html"), "notes.html"),
        (("view", taken), "notes.html"),
    ):
        answer = cli(*words)
        assert answer.exit_code == 1
        assert reason in answer.output
    assert [path.read_text() for path in tmp_path.iterdir()] == ["notes"]


def test_a_cut_has_its_momenta_on_the_axis_and_no_maps(browser):
    axes = {"k": Axis(min=-0.3, max=0.3, bins=30), "energy": Axis(min=-0.99, max=0.15, bins=76)}
    monitor = Monitor(Settings(axes=axes), Seed.of([-0.5]))
    for n in range(2):
        monitor.feed(EventBatch({}, START + 10 * n, frame=cut(seed=n)))
    with PageServer(monitor, port=0) as server, opened(browser, server.url) as tab:
        tab.until("cut", "model('image').data.x[0] === -0.3")
        tab.until("change", "model('lines').data.xs[0]?.length === 30")
        for name in ("surfaces", "gallery"):
            expect(tab.page.locator(f"#{name}")).to_be_hidden()
        expect(tab.page.locator('[name="view"][value="bands"]')).to_be_hidden()
        tab.click("cut", 0.21, -0.5)
        expect(tab.page.locator("#spectrum .reading")).to_have_text("at 0.210 1/Å")


def test_the_causes_view_shows_the_evidence_the_edge_and_a_notice(browser):
    crystal, rng = metal(0, 24), np.random.default_rng(0)
    each_second = {"window": {"seconds": 1}, "refresh": {"seconds": 1}}
    monitor = Monitor(Settings(axes=crystal.grid.axes, **each_second), crystal.seed)
    weaker = replace(crystal, amplitude=(1, 0.5))
    windows = [sample.draw(200_000, rng) for sample in (crystal, weaker)]
    windows += [with_spot(crystal, 200_000, rng, 0.03, 0.12, -0.3), crystal.draw(1, rng)]
    for second, columns in enumerate(windows):
        times = START + second + np.linspace(0, 1, len(columns["kx"]), endpoint=False)
        monitor.feed(EventBatch(columns | {"timeStamp": times + 0.001 * (second == 3)}))
    with PageServer(monitor, port=0) as server, opened(browser, server.url) as tab:
        tab.view("Causes")
        expect(tab.page.locator("#alarms")).to_contain_text("Notice: Band 1 lost")
        expect(tab.page.locator("#alarms")).to_contain_text("A new state at")
        expect(tab.page.locator("#evidence_cut .caption")).to_contain_text("strongest gain")
        expect(tab.page.locator("#evidence_cut .reading")).to_contain_text("ky = −0.2")
        tab.until("evidence_map", "model('image').data.image.length == 1")
        tab.until("fermi_level", "model('lines').data.ys[0]?.length == 3")
        tab.until("fermi_width", "Math.abs(model('lines').data.ys[0]?.[2] - 6) < 2")

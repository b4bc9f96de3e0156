"""Raw events without a calibration are shown as they are."""

import numpy as np
import pytest
from playwright.sync_api import expect

from bandwatch.adapters import open_run
from bandwatch.dashboards import PageServer
from bandwatch.monitor import EventBatch, Reset
from bandwatch.solver import InputError
from tests.dashboards.page_support import START, Beamline, opened


def raw(start, tofs, rate=1000):
    """A second for each flight time, all in one batch."""
    t = np.repeat(tofs, rate).astype(np.uint32)
    x = np.arange(len(t), dtype=np.uint16) % 100
    times = START + start + np.arange(len(t)) / rate
    return EventBatch({"X": x, "Y": x + 500, "t": t, "timeStamp": times})


def peak(result):
    return result.raw.tof[result.raw.spectrum.argmax()]


def test_the_pictures_follow_the_window_until_calibrated_events_come():
    beamline = Beamline(run="")
    monitor = beamline.monitor
    monitor.feed(raw(-5, [7000, 8000, 9000]))
    result = monitor.latest()
    assert (peak(result), result.raw.image.sum(), result.row.rate) == (8000, 1000, 1000)
    assert "waiting for a calibration" in monitor.status().message
    monitor.submit(Reset())
    monitor.feed(raw(-2, [90_000, 90_000]))
    assert peak(monitor.latest()) == 90_000

    result = beamline.measure(2.1)
    assert result.raw is None
    assert result.fit.supported.any()
    with pytest.raises(InputError, match="no column 'kx'"):
        monitor.feed(raw(3, [7000]))


def test_a_measured_file_needs_no_config(data, cli, tmp_path):
    file = data / "events" / "Scan0030_2.h5"
    assert "74,2" in cli("init", file, "--out", tmp_path / "c.yaml").output
    assert (tmp_path / "c-raw.png").exists()
    for config in ([], ["--config", tmp_path / "c.yaml"]):
        cli("replay", file, *config, "--headless", "--out", tmp_path / "run.h5", "--overwrite")
        last = open_run(tmp_path / "run.h5").latest()
        assert last.raw.events == 297_398
        assert peak(last) == pytest.approx(133_850, abs=150)


def test_calibrated_events_without_a_config_are_refused(cli, tmp_path):
    (tmp_path / "a.csv").write_text("kx,ky,energy\n0,0,0\n")
    result = cli("replay", tmp_path / "a.csv", "--headless", "--out", tmp_path / "run.h5")
    assert "a config with axes and bands is needed" in result.output


@pytest.mark.browser
def test_the_page_shows_first_light_and_then_the_bands(browser):
    beamline = Beamline(run="")
    beamline.monitor.feed(raw(-5, [7000, 8000, 9000]))
    with PageServer(beamline.monitor, port=0) as server, opened(browser, server.url) as tab:
        tab.until("detector", "model('image').data.image[0].reduce((a, b) => a + b) == 1000")
        tab.until("flight", "Math.max(...model('lines').data.ys[0]) == 1000")
        expect(tab.page.get_by_text("Overview")).to_be_hidden()
        beamline.measure(2.1)
        expect(tab.page.locator("#gallery .plot")).to_be_visible(timeout=30_000)
        expect(tab.page.get_by_text("First light")).to_be_hidden()

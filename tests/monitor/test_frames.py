"""An analyser's frames feed the monitor as events do, from a folder, the wire and a recording."""

import os

import msgpack
import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import Publisher, Subscriber, load_settings, read_spectrum
from bandwatch.adapters._analysers import SweepFolder
from bandwatch.adapters._runfile import Recorder, Recording, RunArchive, read_resume
from bandwatch.adapters._zmq import Message, decode, encode
from bandwatch.monitor import EventBatch, Loss, Monitor, RunEnd, Settings
from bandwatch.solver import InputError, Seed
from bandwatch.solver._core import TooFewElectrons
from tests.analyser_samples import FERMI_LEVEL, band, cut, ses_text

AXES = {
    "k": {"min": -0.34, "max": 0.34, "bins": 34},
    "energy": {"min": -0.99, "max": 0.15, "bins": 76},
}
START = 1.7e9


class NoBands:
    def fit(self, counts):
        raise TooFewElectrons("only the window is tested")


def monitor(solves=False, clock=lambda: 0.0, **sections):
    solver = {} if solves else {"make_tracker": lambda *_: NoBands()}
    return Monitor(Settings(**{"axes": AXES} | sections), Seed.of([-0.5]), clock=clock, **solver)


def frame(seconds, image=None, **values):
    return EventBatch({}, START + seconds, values, frame=cut() if image is None else image)


def test_frames_on_the_wire_show_their_band_and_a_shift_raises_an_alarm():
    watching = monitor(solves=True, window={"seconds": 45})
    with Publisher("tcp://127.0.0.1:0") as sender, Subscriber(sender.address) as source:
        assert sender.wait_for_monitor(10)
        for n in range(8):
            sender.send_frame(cut(10, shift=0.01 * (n >= 6), seed=n), START + 30 * n)
            watching.feed(source.receive(10))
            if n == 5:
                fit, k = watching.latest().fit, watching.settings.grid.node_axes[0]
                assert np.abs(fit.energy - band(k)[:, None])[fit.supported].mean() < 0.005
    rows = watching.history()
    assert [row.state for row in rows[:6]] == ["live"] * 6
    assert rows[-1].state == "alarm"
    assert rows[-1].drift.shift == pytest.approx(0.01, abs=0.002)
    assert watching.settings.geometry.fermi_level == pytest.approx(FERMI_LEVEL, abs=0.003)


@pytest.mark.parametrize("gain", [1, 7.3])
def test_every_electron_is_counted_and_frames_leave_a_window_whole(gain):
    watching = monitor(window={"events": 200_000}, geometry={"counts_per_electron": gain})
    for n in range(5):
        watching.feed(frame(60 * n, cut().copy(data=cut().data * gain)))
    counters, latest = watching.status().counters, watching.latest()
    assert counters.received == counters.binned + counters.outside == 5 * cut().sum()
    assert latest.row.electrons == latest.counts.per_node(0, 76).sum()
    assert latest.row.electrons == pytest.approx(3 / 5 * counters.binned, rel=0.002)
    assert latest.row.rate == pytest.approx(cut().sum() / 60)


def test_a_late_sweep_is_no_loss_of_beam_but_a_dark_one_and_silence_are():
    now = [0.0]
    watching = monitor(clock=lambda: now[0])
    watching.patience = 3
    for seconds in (0, 20, 40, 900, 920):
        watching.feed(frame(seconds))
        watching.feed(EventBatch({}, START + seconds + 10))
    assert [row.state for row in watching.history()] == ["waiting"] * 5
    now[0] = 50
    assert not watching.silent
    now[0] = 70
    assert watching.silent
    watching.feed(frame(940, cut(0)))
    assert watching.latest().row.state == "beam lost"


def test_values_and_further_axes_place_frames_on_the_fourth_axis():
    watching = monitor(axes=AXES | {"delay": {"min": 0, "max": 3, "bins": 3}})
    watching.feed(frame(0, delay=0.5))
    watching.feed(frame(5, cut().expand_dims({"delay [fs]": [2100, 2900, 9000]})))
    totals = watching.latest().counts.per_node(0, 76).sum(axis=(0, 1))
    assert totals / totals[0] == pytest.approx([1, 0, 2], abs=0.01)
    with pytest.raises(InputError, match="named delay"):
        watching.feed(frame(10))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (cut().rename({"Y-Scale [deg]": "pixel"}), "degrees_per_pixel"),
        (cut().expand_dims({"polar [deg]": [0, 1]}), "is a map"),
        (cut().copy(data=cut().data * 1e300).assign_attrs(geometry_counts_per_electron=1), "holds"),
    ],
)
def test_a_bad_frame_is_rejected_by_name_and_the_next_is_taken(image, cause):
    watching = monitor()
    for batch in (frame(0, image), frame(5)):
        list(watching.take(batch, strict=False))
    status = watching.status()
    assert any(cause in warning for warning in status.warnings)
    assert status.counters.rejected_messages == 1
    assert status.counters.binned > 0


def test_a_frame_whose_axes_do_not_fit_its_counts_is_refused():
    header, counts = encode(Message("s", 0, frame(0)))
    assert msgpack.unpackb(header)["version"] == 1
    with pytest.raises(InputError, match="its axes give"):
        decode([header, counts[:-1]])


def test_a_recording_keeps_frames_as_they_came(tmp_path):
    image = read_spectrum(cut())
    with Recorder(tmp_path / "run.rec") as record:
        record(frame(0, image))
    (batch,) = Recording([tmp_path / "run.rec"])
    xr.testing.assert_identical(batch.frame, image)


def test_a_followed_folder_gives_each_sweep_once(tmp_path):
    now = [0.0]
    source = SweepFolder(
        tmp_path, Settings(), lambda: now[0], lambda seconds: now.append(now.pop() + seconds)
    )

    def arrivals(seconds=3):
        items = [source.receive(0.5) for _ in range(2 * seconds)]
        return [i.reason if isinstance(i, Loss) else len(i) for i in items if i is not None]

    first, second = cut(), cut(seed=1)
    (tmp_path / "notes.txt").write_text("cleaved at noon")
    (tmp_path / "a_1.txt").write_text(ses_text(first)[:9000])
    assert arrivals() == []
    (tmp_path / "a_1.txt").write_text(ses_text(first))
    assert arrivals() == [first.sum()]
    (tmp_path / "a_1.txt").write_text(ses_text(first + second))
    os.utime(tmp_path / "a_1.txt", (START, START))
    assert arrivals() == [second.sum()]
    (tmp_path / "a_1.txt").rename(tmp_path / "b_1.txt")
    (tmp_path / "a_2.txt").write_text(ses_text(second)[:9000])
    (tmp_path / "a_3.txt").write_text(ses_text(second))
    counts, reason = arrivals(15)
    assert counts == second.sum()
    assert "a_2.txt: it is cut off" in reason


def test_a_resumed_run_keeps_the_fermi_level_that_it_began_with(tmp_path):
    settings, sections = Settings(axes=AXES), {"make_tracker": lambda *_: NoBands()}
    first = Monitor(settings, Seed(1), archive=RunArchive(tmp_path / "run.h5"), **sections)
    for item in (frame(0), RunEnd()):
        first.feed(item)
    saved, _ = read_resume(tmp_path / "run.h5", settings, 1)
    second = Monitor(settings, Seed(1), resume=saved, **sections)
    second.feed(frame(60, cut(shift=0.05)))
    assert second.settings.geometry.fermi_level == pytest.approx(FERMI_LEVEL, abs=0.003)


@pytest.mark.parametrize("gain", [1, 5])
def test_two_sweeps_tell_the_gain_from_a_fixed_pattern(cli, tmp_path, gain):
    rng = np.random.default_rng(0)
    mean = 100 * rng.uniform(0.5, 1.5, cut().shape)
    for n, flux in enumerate((1, 0.7)):
        counts = gain * rng.poisson(flux * mean)
        (tmp_path / f"{n}.txt").write_text(ses_text(cut().copy(data=counts)))
    cli("init", tmp_path, "--out", config := tmp_path / "config.yaml")
    assert load_settings(config).geometry.counts_per_electron == pytest.approx(gain, rel=0.3)


def test_init_and_replay_take_a_folder_of_sweeps(cli, tmp_path):
    (folder := tmp_path / "sweeps").mkdir()
    for n in range(4):
        (folder / f"cut_{n}.txt").write_text(ses_text(cut(10, seed=n)))
    cli("init", folder, "--out", config := tmp_path / "config.yaml")
    settings = load_settings(config)
    assert settings.grid.is_cut
    assert settings.geometry.fermi_level == pytest.approx(FERMI_LEVEL, abs=0.003)
    done = cli("replay", folder, "--config", config, "--headless", "--out", tmp_path / "run.h5")
    assert f"{sum(cut(10, seed=n).data.sum() for n in range(4)):,} events received" in done.output
    assert "4 refreshes" in done.output
    assert "no bands" not in done.output
    assert cli("report", tmp_path / "run.h5", "--out", tmp_path / "run.html").exit_code == 0

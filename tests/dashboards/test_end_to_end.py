"""The fixed commands, on real detector data and in a real browser."""

import signal
import socket

import h5py
import numpy as np
import pytest
import yaml

from bandwatch.adapters._arrays._cube import read_cube
from bandwatch.adapters._runfile._view import open_run
from bandwatch.adapters._simulator._measured import MeasuredSpecimen
from bandwatch.adapters._simulator._simulator import Change, Simulator
from tests import rig
from tests.rig import Process
from tests.support import eventually

pytestmark = pytest.mark.slow


def open_page(browser, process):
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.set_default_timeout(240_000)
    page.goto(process.says(r"page is at (\S+)")[1])
    return page


def text(page, name):
    return page.locator(f"[data-text={name}]").first.inner_text()


@pytest.mark.browser
def test_a_metis_file_reaches_the_page_with_every_event_accounted_for(tmp_path, data, browser):
    reference = np.load(data / "events/mpes_full_hist.npz")
    axes = {
        name: {"min": float(edges[0]), "max": float(edges[-1]), "bins": len(edges) - 1}
        for name in ("kx", "ky", "energy")
        for edges in [reference[f"{name}_edges"]]
    }
    sections = {"calibration": str(data / "events/mpes_full.yaml"), "axes": axes}
    config, address = tmp_path / "config.yaml", rig.free_address()
    config.write_text(yaml.safe_dump(sections | {"bands": {"energies": [-2.0]}}))
    words = ("publish", data / "events/Scan0030_2.h5", "--config", config, "--bind", address)
    with (
        Process(tmp_path, *words, "--speed", "max") as sender,
        Process(
            tmp_path,
            "run",
            "--config",
            config,
            "--connect",
            address,
            "--port",
            0,
            "--out",
            "run.h5",
        ) as monitor,
    ):
        page = open_page(browser, monitor)
        page.wait_for_selector("body[data-state=ended]")
        assert text(page, "received") == "297,398"
        page.close()
        assert (sender.wait(), monitor.stop()) == (0, 0)
    stored = open_run(tmp_path / "run.h5")
    counters = stored.status().counters
    assert (counters.received, counters.lost_messages, counters.dropped) == (297_398, 0, 0)
    assert rig.adds_up(counters)
    assert stored.latest().counts.total == counters.binned
    # Jitter moves a few events across the edges of the grid.
    assert counters.binned == pytest.approx(int(reference["counts"].sum()), abs=100)
    assert not counters.failed_refreshes


@pytest.mark.browser
@pytest.mark.parametrize("options", [(), ("--time-resolved",)])
def test_the_demo_page_updates_and_shows_a_drift(tmp_path, browser, options):
    with Process(tmp_path, "demo", "--port", 0, "--out", "demo.h5", *options) as demo:
        page = open_page(browser, demo)
        page.wait_for_selector("body[data-state=live]")
        first = text(page, "result")
        eventually(lambda: text(page, "result") != first)
        if not options:
            page.wait_for_selector("body[data-state=alarm]")
        page.close()
        assert demo.stop(signal.SIGINT) == 0
    fit = open_run(tmp_path / "demo.h5").latest().fit
    assert fit.energy.ndim == 3 + len(options)


@pytest.mark.parametrize("method", ["refined", "mrf"])
def test_the_measured_patch_replayed_from_flat_seeds_gives_the_gap_at_k(
    tmp_path, data, cli, method
):
    cube = (
        read_cube(data / "wse2/kpoint_symmetrized.h5").sortby("energy").sel(energy=slice(-2, -0.2))
    )
    scene = MeasuredSpecimen.of(cube)
    source = Simulator(scene, 2e5, [Change("charging", at=2, size=0.02)], start_time=rig.START)
    events = rig.write_events(tmp_path / "events.h5", [source.advance(3)])
    axes = {name: axis.model_dump(exclude_none=True) for name, axis in scene.grid.axes.items()}
    config = rig.write_config(
        tmp_path, axes=axes, bands={"energies": [-0.8, -1.2]}, solver={"method": method}
    )
    outcome = cli("replay", events, "--config", config, "--headless", "--out", tmp_path / "run.h5")
    assert outcome.exit_code == 0, outcome.output
    with h5py.File(tmp_path / "run.h5") as file:
        upper, lower = file["bands/energy"][:, 13:17, 14:17].mean(axis=(1, 2))
        assert 0.409 <= upper - lower <= 0.456
        assert file["history/shift"][2] == pytest.approx(0.02, abs=0.003)


def test_a_followed_folder_is_monitored_directly_and_through_publish(tmp_path):
    folder, config, address = (
        tmp_path / "acquisition",
        rig.write_config(tmp_path),
        rig.free_address(),
    )
    folder.mkdir()
    parts = rig.batches(3)
    common = ("run", "--config", config, "--headless")
    with (
        Process(tmp_path, *common, "--follow", folder, "--out", "direct.h5") as direct,
        Process(
            tmp_path, "publish", "--follow", folder, "--config", config, "--bind", address
        ) as sender,
        Process(tmp_path, *common, "--connect", address, "--out", "relayed.h5") as relayed,
    ):
        outputs = [tmp_path / "direct.h5", tmp_path / "relayed.h5"]
        for number, half in enumerate([parts[:6], parts[6:]]):
            rig.write_events(folder / f"scan_{number}.h5", half)
            last = half[-1].columns["timeStamp"][-1]
            for out in outputs:
                eventually(lambda: out.exists() and rig.history(out)["time"][-1] == last, 240)  # noqa: B023
        assert [process.stop() for process in (direct, sender, relayed)] == [0, 0, 0]
    for out in outputs:
        assert open_run(out).status().counters.binned == sum(map(len, parts))
        assert rig.error_mev(open_run(out).latest().fit.energy) < 20

    more = rig.batches(1.5, start=rig.START + 3)
    rig.write_events(folder / "scan_2.h5", more)
    with Process(tmp_path, *common, "--follow", folder, "--out", "direct.h5", "--resume") as again:
        eventually(lambda: rig.history(outputs[0])["time"][-1] > rig.START + 4, 240)
        assert again.stop() == 0
    assert open_run(outputs[0]).status().counters.binned == sum(map(len, parts + more))


def test_runs_replayed_on_a_cluster_equal_those_replayed_here(tmp_path, cli):
    for seed, name in enumerate(["cold", "warm"]):
        parts = rig.batches(2, seed=seed)
        rig.write_events(tmp_path / f"{name}_2.h5", parts[:4])
        rig.write_events(tmp_path / f"{name}_10.h5", parts[4:])
    common = ("--config", rig.write_config(tmp_path), "--headless", "--out")
    assert cli("replay", *tmp_path.glob("warm_*"), *common, tmp_path / "here.h5").exit_code == 0
    with Process(
        tmp_path, "replay", *tmp_path.glob("*_*.h5"), *common, "run.h5", "--workers", 2
    ) as spread:
        assert spread.wait() == 0
    here, there = rig.history(tmp_path / "here.h5"), rig.history(tmp_path / "run-warm.h5")
    np.testing.assert_allclose(there["coefficients"], here["coefficients"], atol=1e-7)
    assert len(rig.history(tmp_path / "run-cold.h5")["time"]) == 2


@pytest.fixture
def replay(tmp_path, cli):
    events = rig.write_events(tmp_path / "events.h5", rig.batches(1.5))

    def run(*words, out="run.h5", **sections):
        config = rig.write_config(tmp_path, **sections)
        return cli("replay", events, "--config", config, "--out", tmp_path / out, *words)

    return run


def test_an_existing_run_file_is_never_silently_overwritten(replay, tmp_path):
    (tmp_path / "run.h5").write_text("last night")
    refused = replay("--headless")
    assert (refused.exit_code, (tmp_path / "run.h5").read_text()) == (1, "last night")
    assert "--overwrite" in refused.output
    assert replay("--headless", "--overwrite", out="events.h5").exit_code == 1
    assert replay("--headless", "--overwrite").exit_code == 0


def test_a_taken_port_is_named_and_nothing_is_written(replay, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        outcome = replay("--port", port)
    assert outcome.exit_code == 1
    assert str(port) in outcome.output
    assert not (tmp_path / "run.h5").exists()


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"bands": None}, "bands section is missing"),
        ({"bands": {"seed": "nowhere.h5"}}, "nowhere.h5"),
        ({"windw": {"seconds": 1}}, "window"),
        ({"axes": rig.SECTIONS["axes"] | {"delay": {"min": 0, "max": 1, "bins": 2}}}, "delay"),
        (
            {"bands": {"energies": [-1] * 4}, "drift": {"reference": "seed.h5"}},
            "must have the bands",
        ),
    ],
)
def test_bad_input_is_named_without_a_traceback(replay, sections, words):
    outcome = replay("--headless", **sections)
    assert outcome.exit_code == 1
    assert words in outcome.output


def test_a_saved_result_or_theory_can_be_the_reference(replay, tmp_path):
    assert replay("--headless", out="yesterday.h5").exit_code == 0
    rig.write_events(
        tmp_path / "events.h5", rig.batches(1.5, Change("charging", size=0.02), seed=1)
    )
    assert replay("--headless", drift={"reference": "yesterday.h5"}).exit_code == 0
    found = rig.history(tmp_path / "run.h5")
    assert found["shift"] == pytest.approx(0.02, abs=0.004)
    assert found["alarm"].all()
    assert replay("--headless", out="theory.h5", drift={"reference": "seed"}).exit_code == 0
    offset = 0.02 + np.mean(rig.CRYSTAL.truth() - rig.CRYSTAL.seed.on(rig.CRYSTAL.grid.node_axes))
    assert rig.history(tmp_path / "theory.h5")["shift"] == pytest.approx(offset, abs=0.004)


def test_files_whose_times_each_start_at_zero_follow_one_another(tmp_path, cli):
    for number in range(3):
        rig.write_events(tmp_path / f"part_{number}.h5", rig.batches(2, rate=500, start=0))
    words = ("--config", rig.write_config(tmp_path), "--headless", "--out", tmp_path / "run.h5")
    assert cli("replay", *tmp_path.glob("part_*"), *words).exit_code == 0
    assert rig.history(tmp_path / "run.h5")["electrons"] == pytest.approx([500] * 6, rel=0.2)


def test_a_long_table_out_of_order_is_refused(replay, tmp_path):
    times = np.random.default_rng(0).uniform(0, 4, 1_500_000)
    rig.write_events(tmp_path / "events.h5", [rig.events_at(times, energy=5)])
    outcome = replay("--headless")
    assert outcome.exit_code == 1
    assert "events.h5: its rows are not in order of time" in outcome.output


def test_selected_bands_keep_their_numbers_everywhere(replay, tmp_path):
    sections = {
        "bands": {"seed": "seed.h5", "select": [2]},
        "track": {"deep": {"kind": "energy", "at": [0, 0], "bands": [2], "radius": 0.3}},
    }
    assert replay("--headless", out="first.h5", **sections).exit_code == 0
    assert replay("--headless", drift={"reference": "first.h5"}, **sections).exit_code == 0
    latest = open_run(tmp_path / "run.h5").latest()
    assert latest.bands == (2,)
    assert latest.row.tracked["deep"][0] == pytest.approx(rig.CRYSTAL.bands(0, 0)[2], abs=0.02)
    assert abs(latest.row.drift.shift) < 0.003

"""The commands bin and init. The NeXus validator and sed judge the files in benchmarks.interop."""

import h5py
import numpy as np
import pandas as pd
import pytest

from bandwatch.adapters._arrays._cube import read_cube
from bandwatch.adapters._config._config import load_settings
from tests import rig
from tests.event_samples import MPES, write_config, write_mpes


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("kx,ky,energy,delay\n-1,1,-0.05,0.9\n0,0,5,0\n0,,-1,0\n0,0\n")
    return path


@pytest.mark.parametrize("name", ["cube.h5", "cube.nxs"])
def test_every_event_is_accounted_for_in_a_cube_that_reads_back(cli, table, tmp_path, name):
    config = write_config(tmp_path, delay=(0, 1, 3))
    result = cli("bin", table, "--config", config, "--out", tmp_path / name)
    assert (
        "4 events: 1 binned, 1 outside the grid, 1 with a NaN coordinate, 1 left" in result.output
    )
    cube = read_cube(tmp_path / name)
    assert cube.dims == ("kx", "ky", "energy", "delay")
    assert cube[0, -1, -1, 2] == cube.sum() == 1
    assert cube["energy"][-1] == pytest.approx(-0.05)


def test_nxmpes_records_the_experiment(cli, tmp_path):
    events, out = write_mpes(tmp_path / "a.h5", [5]), tmp_path / "cube.nxs"
    about = "--sample", "WSe₂", "--photon-energy", 21.7
    cli("bin", events, "--config", write_config(tmp_path, MPES), "--out", out, *about)
    with h5py.File(out) as file:
        assert file["entry/definition"][()] == b"NXmpes"
        assert file["entry/start_time"][()] == b"2023-11-14T22:13:20+00:00"
        assert file["entry/sample/name"].asstr()[()] == "WSe₂"
        assert file["entry/instrument/beam_probe/incident_energy"][()] == 21.7


def test_jitter_can_be_turned_off(cli, tmp_path):
    events = write_mpes(tmp_path / "a.h5", [1000] * 50)
    command = "bin", events, "--config", write_config(tmp_path, MPES), "--overwrite"
    for flags, occupied in [((), 8), (("--no-jitter",), 1)]:
        cli(*command, *flags, "--out", tmp_path / "cube.h5")
        assert np.count_nonzero(read_cube(tmp_path / "cube.h5")) == occupied


def test_it_says_where_events_lie_when_they_miss_the_grid(cli, table, tmp_path):
    config = write_config(tmp_path, energy=(20, 30, 5))
    result = cli("bin", table, "--config", config, "--out", tmp_path / "cube.h5")
    assert "energy from -1 to 5 eV, and the axis runs from 20 to 30" in result.output


def test_nothing_is_overwritten_unasked_and_an_input_never(cli, table, tmp_path):
    command = "bin", table, "--config", write_config(tmp_path), "--out"
    (tmp_path / "cube.h5").write_text("precious")
    assert "--overwrite" in cli(*command, tmp_path / "cube.h5").output
    assert "one of the inputs" in cli(*command, table, "--overwrite").output
    assert (tmp_path / "cube.h5").read_text() == "precious"


def test_init_holds_the_bulk_and_ignores_strays(cli, tmp_path):
    rng = np.random.default_rng(0)
    events = pd.DataFrame(rng.uniform(-1, 1, (5000, 4)), columns=["kx", "ky", "energy", "delay"])
    events.loc[:50, "energy"] = 1e4
    events.to_parquet(tmp_path / "a.parquet")
    cli("init", tmp_path / "a.parquet", "--out", tmp_path / "c.yaml")
    axes = load_settings(tmp_path / "c.yaml").axes
    assert (axes["kx"].min, axes["kx"].max) == (-1, 1)
    assert axes["energy"].min <= -0.99 < 1 <= axes["energy"].max < 3
    assert "# delay: {min: -1.0, max: 1.0" in (tmp_path / "c.yaml").read_text()


def test_init_on_raw_files_asks_for_the_calibration_and_then_works(cli, data, tmp_path):
    events, config = data / "events" / "Scan0030_2.h5", tmp_path / "c.yaml"
    assert "no calibration yet" in cli("init", events, "--out", tmp_path / "raw.yaml").output
    cli("init", events, "--out", config, "--calibration", data / "events" / "mpes_full.yaml")
    cli("bin", events, "--config", config, "--out", tmp_path / "cube.h5")
    assert read_cube(tmp_path / "cube.h5").sum() > 0.99 * 297_398


def test_init_refuses_a_bandwatch_config_as_the_calibration(cli, table, tmp_path):
    config, out = write_config(tmp_path), tmp_path / "new.yaml"
    result = cli("init", table, "--calibration", config, "--out", out)
    assert f"{config}: this is a bandwatch config" in result.output
    assert (result.exit_code, out.exists()) == (1, False)


def test_a_single_refresh_is_counted_in_the_singular(cli, tmp_path):
    events = rig.write_events(tmp_path / "events.h5", [rig.events_at([0.1, 0.2])])
    run, config = tmp_path / "run.h5", rig.write_config(tmp_path)
    result = cli("replay", events, "--config", config, "--headless", "--out", run)
    assert f"1 refresh is in {run}." in result.output

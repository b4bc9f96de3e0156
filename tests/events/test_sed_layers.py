"""What sed adds to a config, and what it does without. `benchmarks.interop` asks sed itself."""

import logging

import h5py
import numpy as np
import pytest
import yaml

from bandwatch.adapters._config._sed_config import load_sed_config, parse_sed_config
from bandwatch.adapters._events._files import EventFiles
from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._ingest._binner import Binner
from bandwatch.monitor._ingest._steps import STAGE_VALUES
from bandwatch.solver._core._errors import InputError
from tests.event_samples import (
    FLASH,
    MPES,
    SCALES,
    channel,
    grid_of,
    split,
    write_config,
    write_flash,
    write_mpes,
)

OLD = {"dataframe": {"tof_column": "t"}, **SCALES}


@pytest.fixture
def save(tmp_path, monkeypatch):
    places = {"HOME": "home", "XDG_CONFIG_HOME": "home/.config", "ALLUSERSPROFILE": "etc"}
    for variable, folder in places.items():
        monkeypatch.setenv(variable, str(tmp_path / folder))
    monkeypatch.chdir(tmp_path)

    def save(name, document):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(yaml.safe_dump(document))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("given", "places"),
    [
        (MPES, ["home/.config/sed/config_v1.yaml", "etc/sed/config_v1.yaml"]),
        (OLD, ["home/.sed/config.yaml", "etc/sed/config.yaml"]),
    ],
)
def test_each_version_adds_its_own_layers_in_seds_order(save, caplog, given, places):
    caplog.set_level(logging.INFO)
    other = "home/.sed/config.yaml" if given is MPES else "home/.config/sed/config_v1.yaml"
    save(other, {"energy": {"offsets": {"constant": 99}}})
    path = save("run/sed.yaml", given)
    assert load_sed_config(path).calibration.energy_offsets.constant == 0
    for offset, place in enumerate(["run/sed_config.yaml", "sed_config.yaml", *places][::-1], 1):
        layer = save(place, {"energy": {"offsets": {"constant": offset}}})
        assert load_sed_config(path).calibration.energy_offsets.constant == offset
        assert str(layer) in caplog.text
    assert load_sed_config(path, merge=False).calibration.energy_offsets.constant == 0


def test_init_and_bin_can_use_one_file_alone(cli, save, tmp_path):
    save("sed_config.yaml", {"energy": {"offsets": {"constant": 37}}})
    raw, sed = write_mpes(tmp_path / "a.h5", np.arange(1, 2000)), save("sed.yaml", MPES)
    for words, lowest in [((), 35), (("--no-merge",), -2)]:
        assert cli("init", raw, "--calibration", sed, "--overwrite", *words).exit_code == 0
        config = yaml.safe_load((tmp_path / "bandwatch.yaml").read_text())
        assert config["axes"]["energy"]["min"] == pytest.approx(lowest, abs=0.3)
        result = cli("bin", raw, "--config", "bandwatch.yaml", "--out", "c.h5", "--overwrite")
        assert "1,999 binned" in result.output


@pytest.mark.parametrize(
    ("note", "stage", "delay"),
    [({"datafile": "Scan1_0.h5"}, True, 1), ({"datafile": "Scan1_0.h5"}, False, 9), ({}, True, 9)],
)
def test_a_delay_range_saved_from_another_scan_yields_to_the_scans_own(note, stage, delay):
    saved = {"adc_range": [0, 100], "calibration": {"delay_range": [8, 10], **note}}
    binner = Binner(
        grid_of(delay=(0, 1, 1)), parse_sed_config(MPES | {"delay": saved}).calibration, False
    )
    values = {"sampleBias": 0} | (
        dict(zip(STAGE_VALUES, [0, 0.3, 0], strict=True)) if stage else {}
    )
    batch = EventBatch(dict.fromkeys(["X", "Y", "t", "ADC"], np.array([50.0])), values=values)
    assert binner.coordinates(batch)["delay"] == pytest.approx([delay])
    assert ("another scan's" in binner.doubt) == (not stage)


@pytest.mark.parametrize("command", [["bin"], ["replay", "--headless"]])
def test_a_missing_sample_bias_is_named(cli, tmp_path, caplog, command):
    raw, config = write_mpes(tmp_path / "a.h5", np.arange(1, 50)), write_config(tmp_path, MPES)
    config.write_text(config.read_text() + "bands: {energies: [-1]}")
    result = cli(*command, raw, "--config", config, "--out", tmp_path / "out.h5")
    assert "no sample bias" in result.output + caplog.text


def test_a_channel_of_another_shape_matters_only_if_it_is_used(tmp_path, caplog):
    path = write_flash(tmp_path / "run1.h5", {1: [(7, 5)]})
    with h5py.File(path, "r+") as file:
        file["gmd/index"], file["gmd/value"] = [1], np.ones((1, 8, 4))
    channels = FLASH["dataframe"]["channels"] | {"gmdTunnel": channel("per_pulse", "gmd")}
    config = FLASH | {"dataframe": {"channels": channels}}
    assert list(split(EventFiles([path], parse_sed_config(config)))[0]["X"]) == [7]
    assert "going on without gmdTunnel" in caplog.text
    config |= {"delay": {"offsets": {"columns": {"gmdTunnel": {"weight": 1}}}}}
    with pytest.raises(InputError, match=r"/gmd/value has the shape \(1, 8, 4\)"):
        list(EventFiles([path], parse_sed_config(config)))

"""`calibrate` is judged by where the config that it writes puts the electrons."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

from bandwatch.adapters import load_sed_config
from bandwatch.adapters._events import EventFiles
from bandwatch.monitor import Grid
from bandwatch.monitor._ingest import NO_AXES, Binner
from benchmarks.calibrate import LIMITS
from tests.raw_samples import STEP, Microscope, errors, wide, write_series

HEXAGON = ("--lattice-constant", 3.28, "--rotation", 6)


def placed(file, config):
    config = load_sed_config(config)
    binner = Binner(Grid(NO_AXES), config.calibration)
    return np.hstack([[*binner.coordinates(b).values()] for b in EventFiles([file], config)])


def assert_recovered(file, config, truth):
    found = errors(placed(file, config), truth)
    assert {name: found[name] for name, limit in LIMITS.items() if not found[name] < limit} == {}
    assert found["eV"] < 0.04


def test_a_hexagonal_metal_through_poor_lenses(cli, tmp_path):
    lenses = Microscope(stretch=1.1, lag=150, cutoff=24.3, aperture=(0.2, -0.1, 1.7), angle=-24)
    truths = write_series(tmp_path, wide(background=0.4, fermi_level=0.0), lenses, [20, 16, 18])
    result = cli("calibrate", *truths, *HEXAGON, "--out", tmp_path / "sed.yaml")
    assert "turned by -2" in result.output
    assert "Warning" not in result.output
    assert (tmp_path / "sed.png").exists()
    for file, truth in truths.items():
        assert_recovered(file, tmp_path / "sed.yaml", truth)


def test_broad_bands_of_a_rectangle_at_one_bias_keep_the_rest_of_the_config(cli, tmp_path):
    def bands(kx, ky):
        x, y = np.cos(3.8 * kx), np.cos(5 * ky)
        return np.array([-0.1 - 0.5 * (x + y - x * y), -1.9 + 0.3 * (x + y)])

    crystal = wide("graphene", fermi_level=0.0, dispersion=bands, sigma=0.15, background=0.3)
    ((file, truth),) = write_series(tmp_path, crystal, Microscope(), [18], 500_000).items()
    energy = {"calibration": {"d": 1.06, "t0": 7.7e-7, "E0": -45.0}}
    base = {"dataframe": {"columns": {"x": "X"}, "tof_binwidth": STEP}, "energy": energy}
    (tmp_path / "base.yaml").write_text(yaml.safe_dump(base))
    out, words = tmp_path / "sed.yaml", ("--lattice-constant", "3.8,5", "--rotation", 2)
    result = cli("calibrate", file, *words, "--calibration", tmp_path / "base.yaml", "--out", out)
    assert "left as it was" in result.output
    assert yaml.safe_load(out.read_text())["energy"] == energy
    assert_recovered(file, out, truth)


def test_an_edge_without_bands_gives_no_zone(cli, tmp_path):
    files = write_series(tmp_path, wide(background=1.0, fermi_level=0.0), Microscope(), [17, 19])
    assert "Error" in cli("calibrate", *files, *HEXAGON, "--out", tmp_path / "sed.yaml").output


@pytest.mark.parametrize(
    ("aperture", "rotation", "message"), [(1.1, 6, "do not repeat"), (1.75, 4, "--rotation")]
)
def test_a_zone_that_is_not_seen_is_refused(cli, tmp_path, aperture, rotation, message):
    files = write_series(tmp_path, wide(), Microscope(aperture=(0, 0, aperture)), [18], 500_000)
    words = ("--lattice-constant", 3.28, "--rotation", rotation, "--out", tmp_path / "sed.yaml")
    assert message in cli("calibrate", *files, *words).output
    assert not (tmp_path / "sed.yaml").exists()


def test_bands_that_nearly_repeat_at_a_finer_spacing_do_not_mislead(cli, tmp_path):
    crystal = wide(background=0.5, sigma=0.12, gamma=0.1, modulation=None)
    files = write_series(tmp_path, crystal, Microscope(), [18], 1_000_000)
    output = cli("calibrate", *files, *HEXAGON, "--out", tmp_path / "sed.yaml").output
    assert float(re.search(r"One step is (\S+)", output)[1]) == pytest.approx(1 / 350, rel=0.01)


def test_a_measured_spectrum_gives_its_energy_scale_and_no_zone(cli, data, tmp_path):
    measured, out = data / "events/Scan0030_2.h5", tmp_path / "sed.yaml"
    assert "Error" in cli("calibrate", measured, *HEXAGON, "--out", out).output
    truth = placed(measured, data / "events/mpes_plain.yaml")
    truth = truth[:, (truth[2] > -16) & (truth[2] < 2)]
    lenses, rng, files = Microscope(drift=47.0, aperture=(0, 0, 2)), np.random.default_rng(0), []
    for step, bias in enumerate((15, 17.5, 20)):
        part = dict(zip(("kx", "ky", "energy"), truth[:, step::3], strict=True))
        raw, last = lenses.record(part, bias, rng)
        files.append(tmp_path / f"Scan1_{step}.h5")
        with h5py.File(files[-1], "w") as file:
            file.attrs["KTOF:Lens:Sample:V"] = bias
            for number, column in enumerate(raw.values()):
                file[f"Stream_{number}"] = column
    cli("calibrate", *files, "--out", out)
    config = load_sed_config(out)
    batch = next(iter(EventFiles(files[-1:], config)))
    batch = replace(batch, columns={**batch.columns, "kx": last[0], "ky": last[1]})
    found, known = Binner(Grid(NO_AXES), config.calibration).coordinates(batch), last[2] > -14
    slope, offset = np.polyfit(last[2, known], found["energy"][known], 1)
    assert (slope, offset) == (pytest.approx(1, abs=0.01), pytest.approx(0, abs=0.05))


def test_biases_that_the_files_lack(cli, tmp_path):
    files = write_series(tmp_path, wide(fermi_level=0.0), Microscope(), [17, 18, 20], 50_000)
    for file in files:
        pd.read_parquet(file).drop(columns="sampleBias").to_parquet(file)
    for bias, message in {
        "": "give --bias",
        "17,18": "3 files, but --bias has 2",
        "-17,-18,-20": "must slow the electrons",
        "17,18,20": "E0 holds only at 17 V",
    }.items():
        assert (
            message in cli("calibrate", *files, "--bias", bias, "--out", tmp_path / "s.yaml").output
        )

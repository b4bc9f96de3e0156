"""Do sed and the NeXus validator accept our cubes, and does sed calibrate as we do?

    python -m benchmarks.interop

Both run in sed's own environments, which are built on first use. The calibrations here are those
that the reference cases of the test suite do not cover.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import yaml
from click.testing import CliRunner

from bandwatch.adapters._arrays._cube import read_cube
from bandwatch.adapters._config._sed_config import load_sed_config
from bandwatch.adapters._events._files import EventFiles
from bandwatch.dashboards._cli import main as bandwatch
from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._ingest._binner import Binner
from benchmarks import DATA
from benchmarks._processes import verdict
from benchmarks.peers import peer_python

EVENTS = DATA / "events"
RAW = EVENTS / "Scan0030_2.h5"
AXES = {
    "kx": {"min": -2, "max": 2, "bins": 24},
    "ky": {"min": -2, "max": 2, "bins": 20},
    "energy": {"min": -15, "max": 1, "bins": 32},
    "delay": {"min": -3, "max": -2.5, "bins": 4},
}
TOLERANCES = {"kx": 1e-4, "ky": 1e-4, "energy": 1e-4, "delay": 2e-4}
#: Where a map folds or ends, the two programs' tables give up a few pixels apart.
MAX_NAN_DISAGREEMENT = 1e-4

_TOF = {"amplitude": 2.5, "center": [730.0, 700.0]}
#: Changes to the mpes_full config, by section and part.
VARIANTS: dict[str, dict[tuple[str, str], Any]] = {
    "spherical, scaled pose": {
        ("energy", "correction"): {"correction_type": "spherical", "diameter": 3000.0, **_TOF},
        ("momentum", "transformations"): {"scale": 1.05, "xtrans": -6, "ytrans": 4, "angle": 11},
    },
    "Gaussian, polynomial, stretched square": {
        ("energy", "correction"): {"correction_type": "Gaussian", "sigma": 700.0, **_TOF},
        ("energy", "calibration"): {"coeffs": [2e-8, -7e-3], "E0": 560, "energy_scale": "kinetic"},
        ("momentum", "correction"): {
            "feature_points": [[180, 330], [325, 322], [318, 170], [176, 181]],
            "rotation_symmetry": 4,
            "include_center": False,
            "use_center": False,
            "ascale": [1.0, 1.04, 1.0, 1.04],
        },
    },
    "asymmetric, binding, offsets": {
        ("energy", "correction"): {
            "correction_type": "Lorentzian_asymmetric",
            **{"gamma": 900.0, "gamma2": 700.0, "amplitude2": 1.5, **_TOF},
        },
        ("energy", "calibration"): {"d": 1.06, "t0": 7.7e-7, "E0": 48, "energy_scale": "binding"},
        ("energy", "offsets"): {
            "constant": 0.3,
            "columns": {"ADC": {"weight": 0.01, "preserve_mean": True}},
        },
        ("delay", "offsets"): {"constant": 2.0, "flip_delay_axis": True},
    },
}

SED_CALIBRATES = """
import sys, numpy, sed
new = {} if sed.__version__.startswith("0.") else {"verify_config": False}
p = sed.SedProcessor(files=[sys.argv[2]], config=sys.argv[1], verbose=False, **new)
config = p.config
if config["dataframe"].get("sector_delays"):
    p.align_dld_sectors()
if "correction" in config["momentum"]:
    p.apply_momentum_correction()
p.apply_momentum_calibration()
if "correction" in config["energy"]:
    p.apply_energy_correction()
p.append_energy_axis()
if "offsets" in config["energy"]:
    p.add_energy_offset()
if config["core"]["loader"] == "mpes":
    p.calibrate_delay_axis()
if "offsets" in config["delay"]:
    p.add_delay_offset()
frame = p.dataframe.compute().rename(columns={"delayStage": "delay"})
names = ("kx", "ky", "energy", "delay")
numpy.savez(sys.argv[3], **{name: frame[name].to_numpy(float) for name in names})
"""
SED_OPENS = """
import sys, numpy, sed.io
cube = sed.io.load_h5(sys.argv[1])
numpy.savez(sys.argv[2], counts=cube, dims=cube.dims, **{name: cube[name] for name in cube.dims})
"""
VALIDATES = """
import sys, h5py
from pynxtools.dataconverter.validation import validate_hdf_group_against
with h5py.File(sys.argv[1]) as file:
    sys.exit(not validate_hdf_group_against("NXmpes", file["entry"], sys.argv[1]))
"""


def in_sed(script: str, folder: Path, *arguments: Path, peer: str = "sed") -> bool:
    command = [peer_python(peer), "-c", script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if "Traceback" in done.stderr:
        print(done.stderr[-2000:], file=sys.stderr)
    return done.returncode == 0


def check_cubes(folder: Path, dimensions: int) -> list[tuple[str, str, bool]]:
    config, seen = folder / "config.yaml", folder / "seen.npz"
    axes = dict(list(AXES.items())[:dimensions])
    document = {"calibration": str(EVENTS / "mpes_full.yaml"), "axes": axes}
    config.write_text(yaml.safe_dump(document))
    sed_file, nexus = folder / f"{dimensions}.h5", folder / f"{dimensions}.nxs"
    for out in (sed_file, nexus):
        words = ["bin", RAW, "--config", config, "--out", out, "--photon-energy", 21.7]
        CliRunner().invoke(bandwatch, list(map(str, words)), catch_exceptions=False)
    if same := in_sed(SED_OPENS, folder, sed_file, seen):
        ours, theirs = read_cube(sed_file), np.load(seen)
        same = list(theirs["dims"]) == list(axes) and np.array_equal(theirs["counts"], ours)
        same &= all(np.array_equal(theirs[name], ours[name]) for name in axes)
    valid = in_sed(VALIDATES, folder, nexus)
    with h5py.File(nexus, "r+") as file:
        del file["entry/start_time"]
    return [
        (f"{dimensions}D cube opens in sed", "", same),
        (f"{dimensions}D NXmpes is valid", "", valid),
        ("... and invalid without its start time", "", not in_sed(VALIDATES, folder, nexus)),
    ]


@dataclass
class Case:
    """``layers`` are further configs by their place; the folder is also the home folder."""

    config: dict[str, Any]
    layers: dict[str, dict[str, Any]] = field(default_factory=dict)
    raw: Path = RAW
    peer: str = "sed"


def reference(name: str, changes: dict[tuple[str, str], Any] | None = None) -> dict[str, Any]:
    document = yaml.safe_load((EVENTS / f"{name}.yaml").read_text())
    for (section, part), value in (changes or {}).items():
        document[section][part] = value
    return document


def moved(document: dict[str, Any], *parts: tuple[str, str]) -> dict[str, Any]:
    """Take parts out of a config, to be a layer."""
    layer: dict[str, Any] = {}
    for section, part in parts:
        layer.setdefault(section, {})[part] = document[section].pop(part)
    return layer


def metis_cases() -> Iterator[tuple[str, Case]]:
    for name, changes in VARIANTS.items():
        yield name, Case(reference("mpes_full", changes))
    config = reference("mpes_full", {("energy", "offsets"): {"constant": 0.3}})
    saved = moved(config, ("momentum", "transformations"), ("energy", "offsets"))
    yield "pose and offsets saved by sed", Case(config, {"sed_config.yaml": saved})
    config = reference("mpes_full")
    user = moved(config, ("dataframe", "channels"), ("dataframe", "tof_binning"))
    yield "channels in the user's config", Case(config, {".config/sed/config_v1.yaml": user})
    other = {"datafile": "Scan0001_0.h5", "adc_range": [400, 6000], "delay_range": [-9.0, 4.0]}
    yield "another scan's delays", Case(reference("mpes_full", {("delay", "calibration"): other}))
    config = reference("mpes_full")
    del config["dataframe"]["channels"]["sampleBias"]
    yield "no sample bias", Case(config)
    config = reference("mpes_full")
    config["dataframe"] = {
        "tof_column": "t",
        "hdf5_groupnames": ["Stream_0", "Stream_1", "Stream_2", "Stream_4"],
        "hdf5_aliases": {"Stream_0": "X", "Stream_1": "Y", "Stream_2": "t", "Stream_4": "ADC"},
        "tof_binning": 1,
        "adc_binning": 3,
    }
    config["energy"]["offsets"] = {"constant": 0.3, "ADC": {"weight": 0.01, "preserve_mean": True}}
    user = moved(config, ("dataframe", "adc_binning"), ("momentum", "transformations"))
    yield "0.x with its user's config", Case(config, {".sed/config.yaml": user}, peer="sed-0")


def laser_cases(folder: Path) -> Iterator[tuple[str, Case]]:
    def at_facility(name: str, changes: dict[tuple[str, str], Any]) -> dict[str, Any]:
        paths = {"raw": str(EVENTS), "processed": tempfile.mkdtemp(dir=folder)}
        return reference(name, {("core", "paths"): paths, **changes})

    config = at_facility("flash_43878", {})
    config["dataframe"]["index"] = ["trainId", "pulseId", "electronId"]
    raw = next(EVENTS.glob("*run43878*.h5"))
    yield "FLASH with gmdTunnel", Case(config, raw=raw)
    raw = Path(shutil.copyfile(next(EVENTS.glob("RAW-*.h5")), folder / "RAW-R0016-DA03-S00000.h5"))
    channels = reference("sxp")["dataframe"]["channels"]
    with h5py.File(raw, "r+") as file:
        # Each row gets three trains of 20 hits, and the train ids make room for them.
        rng, hits = np.random.default_rng(0), (50, 60)
        pulses = np.sort(rng.integers(6, 90, (50, 3, 20)), axis=2).reshape(hits)
        for name in ("pulseId", "dldPosX", "dldPosY", "dldTimeSteps"):
            data = file[channels[name]["dataset_key"]]
            values = pulses if name == "pulseId" else rng.choice(data[0][data[0] > 0], hits)
            data[...] = np.pad(values, [(0, 0), (0, data.shape[1] - hits[1])])
        for key in {channel["index_key"] for channel in channels.values()}:
            file[key][...] = file[key][0] + 3 * np.arange(50, dtype=np.uint64)
    for name, rules in {
        "SXP, three trains a row": {"num_trains": 3},
        "SXP, two of them, with an offset": {"num_trains": 2, "num_pulses": 100, "ubid_offset": 5},
    }.items():
        changes = {("dataframe", key): value for key, value in rules.items()}
        yield name, Case(at_facility("sxp", changes), raw=raw)


def check_calibration(folder: Path, name: str, case: Case) -> tuple[str, str, bool]:
    config, seen = folder / "sed.yaml", folder / "seen.npz"
    for place, document in {config.name: case.config, **case.layers}.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        (folder / place).write_text(yaml.safe_dump(document))
    peer_python(case.peer)  # Built before the home folder moves.
    home = {"HOME": str(folder), "XDG_CONFIG_HOME": str(folder / ".config")}
    with mock.patch.dict(os.environ, home):
        if not in_sed(SED_CALIBRATES, folder, config, case.raw, seen, peer=case.peer):
            return name, "sed failed", False
        files = EventFiles([case.raw], load_sed_config(config))
    grid = Grid({axis: Axis(**given) for axis, given in AXES.items()})
    batch = next(item for item in files if isinstance(item, EventBatch))
    ours, theirs = Binner(grid, files.config.calibration, False).coordinates(batch), np.load(seen)
    if len(batch) != len(theirs["kx"]):
        return name, f"{len(batch):,} events, and {len(theirs['kx']):,} in sed", False
    worst = {axis: np.nanmax(np.abs(ours[axis] - theirs[axis])) for axis in AXES}
    unlike = max(np.sum(np.isnan(ours[axis]) != np.isnan(theirs[axis])) for axis in AXES)
    good = all(worst[axis] <= TOLERANCES[axis] for axis in AXES)
    detail = ", ".join(f"{axis} {error:.0e}" for axis, error in worst.items())
    return (
        name,
        f"{detail}; {unlike} NaN in one only",
        good and unlike <= MAX_NAN_DISAGREEMENT * len(batch),
    )


def checks(folder: Path) -> Iterator[tuple[str, str, bool]]:
    for dimensions in (3, 4):
        yield from check_cubes(folder, dimensions)
    for name, case in chain(metis_cases(), laser_cases(folder)):
        yield check_calibration(Path(tempfile.mkdtemp(dir=folder)), name, case)


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        return verdict(list(checks(Path(scratch))))


if __name__ == "__main__":
    sys.exit(main())

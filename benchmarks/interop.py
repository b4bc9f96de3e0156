"""Do sed and the NeXus validator accept our cubes, and does sed calibrate as we do?

    python -m benchmarks.interop

Both run in sed's own environment, which is built on first use. The calibrations here are those
that the reference cases of the test suite do not cover.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
import sys, numpy, sed, yaml
config = yaml.safe_load(open(sys.argv[1]))
p = sed.SedProcessor(files=[sys.argv[2]], config=sys.argv[1], folder_config={}, user_config={},
                     system_config={}, verbose=False, verify_config=False)
p.apply_momentum_correction()
p.apply_momentum_calibration()
p.apply_energy_correction()
p.append_energy_axis()
if "offsets" in config["energy"]:
    p.add_energy_offset()
p.calibrate_delay_axis()
if "offsets" in config["delay"]:
    p.add_delay_offset()
frame = p.dataframe.compute()
numpy.savez(sys.argv[3], **{name: frame[name] for name in ("kx", "ky", "energy", "delay")})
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


def in_sed(script: str, folder: Path, *arguments: Path) -> bool:
    command = [peer_python("sed"), "-c", script, *arguments]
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


def check_calibration(folder: Path, name: str) -> tuple[str, str, bool]:
    document = yaml.safe_load((EVENTS / "mpes_full.yaml").read_text())
    for (section, part), value in VARIANTS[name].items():
        document[section][part] = value
    config, seen = folder / "sed.yaml", folder / "seen.npz"
    config.write_text(yaml.safe_dump(document))
    if not in_sed(SED_CALIBRATES, folder, config, RAW, seen):
        return name, "sed failed", False
    files = EventFiles([RAW], load_sed_config(config))
    grid = Grid({axis: Axis(**given) for axis, given in AXES.items()})
    batch = next(item for item in files if isinstance(item, EventBatch))
    ours, theirs = Binner(grid, files.config.calibration, False).coordinates(batch), np.load(seen)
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
    for name in VARIANTS:
        yield check_calibration(folder, name)


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        return verdict(list(checks(Path(scratch))))


if __name__ == "__main__":
    sys.exit(main())

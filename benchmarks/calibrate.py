"""How well does `bandwatch calibrate` recover random microscopes, as sed itself applies it?

    python -m benchmarks.calibrate [TRIALS]

sed runs in its own environment, which is built on first use.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from bandwatch.dashboards._cli import main as bandwatch
from benchmarks._processes import verdict
from benchmarks.peers import peer_python
from tests.raw_samples import Microscope, errors, wide, write_series

#: For the centre in 1/Å, the momentum and the energy scale, and the angle in degrees.
LIMITS = {"centre": 0.01, "momentum": 0.01, "energy": 0.01, "angle": 0.3}
SED_APPLIES = """
import sys, numpy, sed, yaml
p = sed.SedProcessor(files=[sys.argv[1]], config=sys.argv[2], folder_config={}, user_config={},
                     system_config={}, verbose=False)
p.apply_momentum_correction()
p.apply_momentum_calibration()
if "correction" in p.config["energy"]:
    p.apply_energy_correction()
p.append_energy_axis()
numpy.save(sys.argv[3], p.dataframe[["kx", "ky", "energy"]].compute().to_numpy().T)
"""


def trial(folder: Path, seed: int) -> tuple[str, str, bool]:
    rng = np.random.default_rng(seed)
    microscope = Microscope(
        centre=tuple(rng.uniform(900, 1100, 2)),
        steps_per_k=rng.uniform(250, 400),
        angle=rng.uniform(-29, 29),
        stretch=rng.uniform(1, 1.1),
        aperture=(*rng.uniform(-0.2, 0.2, 2), rng.uniform(1.5, 1.8)),
        drift=rng.uniform(35, 55),
        lag=rng.uniform(0, 100),
    )
    crystal = wide(background=0.3, fermi_level=0.0)
    truths = write_series(folder, crystal, microscope, range(16, 21), 200_000, seed)
    config, seen, file = folder / f"{seed}.yaml", folder / "seen.npy", next(iter(truths))
    words = ["calibrate", *truths, "--lattice-constant", 3.28, "--rotation", 6, "--out", config]
    if (done := CliRunner().invoke(bandwatch, list(map(str, words)))).exit_code:
        return f"microscope {seed}", done.output, False
    command = [peer_python("sed"), "-c", SED_APPLIES, file, config, seen]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    found = errors(np.load(seen), truths[file])
    detail = ", ".join(f"{name} {error:.4f}" for name, error in found.items())
    return f"microscope {seed}", detail, all(found[name] < LIMITS[name] for name in LIMITS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seeds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
        sys.exit(verdict([trial(Path(scratch), seed) for seed in seeds]))

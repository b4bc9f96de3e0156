"""The synthetic cases of Xian, Stimper et al. (arXiv:2005.10210), with default settings.

The paper gives no parameters for most of them, so the models are like its own, not the same.
"""

import sys

import numpy as np
import xarray as xr
from scipy.special import voigt_profile

from bandwatch.adapters._simulator._catalogue import kink_scene, model, rashba_crystal
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.adapters._simulator._cubes import simulate_cube, theory_bands
from bandwatch.dashboards._reports._tables import table
from bandwatch.monitor import reconstruct
from bandwatch.solver._core._models import kink_momentum
from benchmarks._processes import verdict

ELECTRONS = {
    "multi-sinusoid": 1e5,
    "crossing-parabolas": 2e5,
    "rashba": 2e5,
    "griewank": 1e6,
    "graphene": 1e6,
}
#: The refined method must stay within half an energy bin of the truth.
LIMIT_BINS = 0.5
#: The paper's errors in meV, by energy bin width and resolution in eV.
PAPER_RASHBA = {
    0.006: {0.05: 2.1, 0.1: 3.7, 0.2: 7.5},
    0.012: {0.05: 2.3, 0.1: 3.8, 0.2: 7.9},
    0.024: {0.05: 2.4, 0.1: 4.6, 0.2: 10.4},
}
#: Two momentum bins, in 1/Å.
KINK_LIMIT = 0.005


def error_mev(crystal: Crystal, cube: xr.DataArray, method: str = "refined") -> float:
    """The RMS error over all nodes, supported or not."""
    seed, symmetry = theory_bands(crystal), crystal.symmetry
    found = reconstruct(cube, seed, symmetry=symmetry, solver={"method": method})["energy"]
    return 1e3 * float(np.sqrt(np.mean((found - crystal.truth().reshape(found.shape)) ** 2)))


def case_error(name: str, method: str = "refined") -> tuple[float, float]:
    """The error and its limit, in meV."""
    crystal = model(name)
    assert isinstance(crystal, Crystal)
    error = error_mev(crystal, simulate_cube(crystal, ELECTRONS[name]), method)
    return error, 1e3 * LIMIT_BINS * crystal.grid.axes["energy"].step


def rashba_error(
    sigma: float, step: float, electrons: float | None, method: str = "refined"
) -> float:
    """Without ``electrons`` the spectra are free of noise, as the paper's are."""
    crystal = rashba_crystal(sigma, step)
    cube = simulate_cube(crystal, electrons or 0)
    if electrons is None:
        offset = crystal.grid.energy - crystal.truth()[..., None]
        cube = cube.copy(data=voigt_profile(offset, sigma, crystal.gamma).sum(axis=0))
    return error_mev(crystal, cube, method)


def kink_error(along: str, method: str = "refined") -> float:
    """The RMS distance in 1/Å of the found band from the true momenta, below the Fermi level."""
    scene = kink_scene()
    cube, seed = simulate_cube(scene, 1e6), theory_bands(scene)
    if along == "mdc":
        bands = reconstruct(cube, seed, along="mdc", solver={"method": method})
        k, energy = bands["mdc_k"].to_numpy()[0], bands["energy_bin"].to_numpy()
    else:
        bands = reconstruct(cube, seed, solver={"method": method})
        k, energy = bands["k"].to_numpy(), bands["energy"].to_numpy()[0]
    seen = (energy < 0) & (energy > scene.grid.axes["energy"].min)
    return float(np.sqrt(np.mean((k - kink_momentum(energy).real)[seen] ** 2)))


def main() -> int:
    checks, rows = [], []
    for name, electrons in ELECTRONS.items():
        error, limit = case_error(name)
        checks.append((name, f"{error:.1f} meV, at most {limit:.0f}", error <= limit))
        rows.append(
            [
                name,
                f"{electrons:.0e}",
                *(f"{x:.1f}" for x in (error, limit, case_error(name, "mrf")[0])),
            ]
        )
    print(table(["RMS error (meV)", "electrons", "refined", "limit", "mrf"], rows), end="\n\n")

    rows, worst = [], 0.0
    for step, by_sigma in PAPER_RASHBA.items():
        for sigma, paper in by_sigma.items():
            errors = [rashba_error(sigma, step, electrons) for electrons in (None, 2e5)]
            worst = max(worst, max(errors) / paper)
            cells = (paper, *errors, rashba_error(sigma, step, None, "mrf"))
            rows.append([f"ΔE {1e3 * step:.0f}, σ {1e3 * sigma:.0f}", *(f"{x:.2f}" for x in cells)])
    checks.append(("Rashba table", f"at worst {worst:.2f} of the paper's error", worst <= 1))
    header = ["Rashba pair (meV)", "paper", "no noise", "2e5 electrons", "mrf, no noise"]
    print(table(header, rows), end="\n\n")

    kink = {along: [kink_error(along, m) for m in ("refined", "mrf")] for along in ("mdc", "edc")}
    error = kink["mdc"][0]
    checks.append(("kink", f"{error:.4f} 1/Å, at most {KINK_LIMIT}", error <= KINK_LIMIT))
    rows = [[along, *(f"{x:.4f}" for x in errors)] for along, errors in kink.items()]
    print(table(["Kink, RMS error (1/Å)", "refined", "mrf"], rows))
    print()
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())

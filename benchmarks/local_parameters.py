"""Masses and the gap at K of measured WSe2, and whether local parameters' errors are honest.

The spectra are those of Xian, Stimper et al. (arXiv:2005.10210), from mpes-kit/pesarxiv.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

from bandwatch.adapters import read_bands, read_cube, simulate_cube, theory_bands
from bandwatch.adapters._simulator._catalogue import three_band_crystal
from bandwatch.dashboards._reports._tables import table, with_error
from bandwatch.monitor import local_parameters, reconstruct
from benchmarks import DATA
from benchmarks._processes import verdict

#: A tenth of the way from Γ to K, as in the paper, in 1/Å.
RADIUS = 0.13
PAPER_MASSES = np.array([-0.62, -0.74])
MASS_TOLERANCE = 0.15
GAP_RANGE = (0.409, 0.456)
#: How many of the PBE bands each seed takes.
SEEDS = {"two flat bands": 0, "PBE, 2 bands": 2, "PBE, 14 bands": 14}
_QUANTITIES = ("energy", "gap", "mass", "warping")
#: The RMS of true over stated errors. Overstating an error is the lesser fault.
_PULL_RANGE = (0.25, 1.3)


def k_patch(data: Path, seed: str) -> xr.Dataset:
    """The top two bands of the measured patch around K."""
    theory = read_bands(data / "wse2/kpoint_PBE.h5").isel(band=slice(SEEDS[seed]))
    start = theory if SEEDS[seed] else [-0.8, -1.2]
    return reconstruct(read_cube(data / "wse2/kpoint_symmetrized.h5"), start).isel(band=[0, 1])


def agrees_with_paper(at_k: xr.Dataset) -> bool:
    masses = np.abs(at_k["mass"].to_numpy() / PAPER_MASSES - 1) <= MASS_TOLERANCE
    return bool(masses.all() and GAP_RANGE[0] <= at_k["gap"][0] <= GAP_RANGE[1])


def pulls(electrons: float, crystals: int = 8) -> dict[str, float]:
    """Each quantity's RMS of true over stated error, at several points of simulated crystals."""
    found: dict[str, list[np.ndarray]] = {name: [] for name in _QUANTITIES}
    for number in range(crystals):
        crystal = three_band_crystal(number)
        bands = reconstruct(simulate_cube(crystal, electrons, number), theory_bands(crystal))
        truth = bands.assign(energy=bands["energy"].copy(data=crystal.truth()))
        for at in ((0.0, 0.0), (0.55, 0.45), (-0.55, 0.45), (0.0, -0.65)):
            got, exact = (local_parameters(b, at, 0.3, search=False) for b in (bands, truth))
            # Where a band is nearly flat its mass diverges, so the curvature is what is judged.
            got["mass"], exact["mass"] = 1 / got["mass"], 1 / exact["mass"]
            got["mass_error"] = got["mass_error"] * got["mass"] ** 2
            for name in _QUANTITIES:
                found[name].append(((got[name] - exact[name]) / got[f"{name}_error"]).to_numpy())
    return {name: float(np.sqrt(np.nanmean(np.square(values)))) for name, values in found.items()}


def main() -> int:
    checks, rows = [], [["paper", "", "-0.62", "-0.74", "0.419", "5.3", "4.0"]]
    columns = [("mass", 0), ("mass", 1), ("gap", 0), ("warping", 0), ("warping", 1)]
    for seed in SEEDS:
        bands = k_patch(DATA, seed)
        for radius in (0.1, RADIUS, 0.16):
            at_k = local_parameters(bands, "max", radius)
            if radius == RADIUS:
                off = np.abs(at_k["mass"].to_numpy() / PAPER_MASSES - 1).max()
                checks.append((seed, f"masses within {off:.1%}", agrees_with_paper(at_k)))
            cells = (
                with_error(at_k[n].values[b], at_k[f"{n}_error"].values[b]) for n, b in columns
            )
            rows.append([seed, f"{radius:g}", *cells])
    header = ["seed", "radius", "mass 0", "mass 1", "gap (eV)", "warping 0", "warping 1"]
    print(table(header, rows), end="\n\n")

    rows = []
    for electrons in (1e5, 1e6):
        ratios = pulls(electrons).values()
        honest = _PULL_RANGE[0] <= min(ratios) and max(ratios) <= _PULL_RANGE[1]
        checks.append(
            (f"errors at {electrons:.0e}", f"{min(ratios):.2f} to {max(ratios):.2f}", honest)
        )
        rows.append([f"{electrons:.0e} electrons", *(f"{ratio:.2f}" for ratio in ratios)])
    print(table(["true / stated error", *_QUANTITIES], rows))
    print()
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())

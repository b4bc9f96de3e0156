"""How well the MRF method does with its defaults, cold and warm.

python -m benchmarks.mrf
"""

import sys

import h5py
import numpy as np
from scipy import ndimage

from bandwatch.adapters._simulator._catalogue import three_band_crystal
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._problem import Problem
from bandwatch.solver._core._seed import Seed
from bandwatch.solver._mrf._tracker import MrfTracker, reconstruct_mrf
from benchmarks import DATA
from benchmarks._processes import verdict

Row = tuple[str, str, bool]


def mev(difference: np.ndarray) -> float:
    return 1000 * float(np.sqrt(np.mean(difference**2)))


def crystals(electrons: int, rng: np.random.Generator) -> Row:
    errors, covered = [], []
    for crystal in map(three_band_crystal, range(5)):
        grid = crystal.grid
        problem = Problem(grid.node_axes, grid.energy, crystal.seed)
        fit = reconstruct_mrf(problem, crystal.counts(grid, electrons, rng))
        errors.append(fit.energy - crystal.truth())
        covered.append((np.abs(errors[-1]) < fit.uncertainty)[fit.supported])
    coverage = np.concatenate(covered).mean()
    figure = f"{mev(np.array(errors)):.1f} meV, {coverage:.0%} within one sigma"
    return f"Five three-band crystals, {electrons:.0e} electrons", figure, 0.55 < coverage < 0.85


def measured_patch(per_spectrum: int, rng: np.random.Generator) -> list[Row]:
    """200 unchanging windows, then 20 that are shifted by 20 meV and back in turn."""
    with h5py.File(DATA / "wse2" / "kpoint_symmetrized.h5") as file:
        top = file["E"][()] > -2.5
        cube, energy = file["V"][()][..., top].clip(0).astype(float), file["E"][top]
        problem = Problem((file["kx"][()], file["ky"][()]), energy, Seed.of(np.array([-0.8, -1.2])))
    truth = reconstruct_mrf(problem, Counts.from_dense(cube)).energy
    cube *= per_spectrum / cube.sum(axis=2).mean()
    moved = ndimage.shift(cube, (0, 0, 0.02 / np.diff(energy).mean()), mode="nearest").clip(0)
    tracker, scenes = MrfTracker(problem), [cube] * 200 + [moved, cube] * 20
    bands = np.array([tracker.fit(Counts.from_dense(rng.poisson(s))).energy for s in scenes])
    gap = 1000 * (bands[:200, 0] - bands[:200, 1]).reshape(200, -1)[:, truth[0].argmax()]
    early, late = mev(bands[:50] - truth), mev(bands[150:200] - truth)
    shift = 1000 * np.diff(bands[199:].mean(axis=(1, 2, 3)))[::2]
    name = f"K patch, {per_spectrum} a spectrum: "
    return [
        (name + "gap", f"{gap.mean():.0f} ± {gap.std():.0f} meV", 409 < gap.mean() < 456),
        (name + "first and last 50 windows", f"{early:.1f}, {late:.1f} meV", late < 1.1 * early),
        (
            name + "20 meV shift",
            f"{shift.mean():.1f} ± {shift.std():.1f} meV",
            abs(shift.mean() - 20) < 3,
        ),
    ]


def main() -> int:
    rng = np.random.default_rng(0)
    rows = [crystals(10**power, rng) for power in (4, 5, 6, 7)]
    rows += [row for each in (15, 150, 1500) for row in measured_patch(each, rng)]
    return verdict(rows)


if __name__ == "__main__":
    sys.exit(main())

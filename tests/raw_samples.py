"""A momentum microscope that turns simulated electrons into raw events."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bandwatch.adapters._simulator import model
from bandwatch.adapters._simulator._catalogue import square_grid

HALF_MASS, STEP = 2.84281e-12, 8.25e-12


@dataclass(frozen=True)
class Microscope:
    centre: tuple = (812.0, 701.0)
    steps_per_k: float = 350.0
    angle: float = 17.0
    stretch: float = 1.0
    #: Where the round aperture is centred, and its radius, in 1/Å.
    aperture: tuple = (0.1, -0.05, 1.75)
    #: The energy in the drift tube of an electron from the Fermi level, without a bias.
    drift: float = 45.0
    #: Steps by which an electron at the aperture's rim is late.
    lag: float = 0.0
    #: Electrons slower than this energy are filtered out.
    cutoff: float = 1.0
    strays: float = 0.005

    def matrix(self):
        def turn(degrees):
            c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
            return np.array([[c, -s], [s, c]])

        lens = turn(25) @ np.diag([self.stretch**0.5, self.stretch**-0.5]) @ turn(-25)
        return self.steps_per_k * lens @ turn(self.angle)

    def record(self, electrons, bias, rng):
        """Raw columns, and the true (kx, ky, energy) of each row; NaN for the strays."""
        truth = np.array([electrons[name] for name in ("kx", "ky", "energy")], float)
        *middle, radius = self.aperture
        off_axis = np.sum((truth[:2].T - middle) ** 2, axis=1) / radius**2
        kept = (off_axis < 1) & (truth[2] + self.drift - bias > self.cutoff)
        truth, off_axis = truth[:, kept], off_axis[kept]
        x, y = self.matrix() @ truth[:2] + np.array(self.centre)[:, None]
        t = (7.7e-7 + 1.06 * np.sqrt(HALF_MASS / (truth[2] + self.drift - bias))) / STEP
        t += self.lag * off_axis
        stray = rng.random(len(t)) < self.strays
        t[stray], truth[:, stray] = rng.uniform(0, 2 * t.max(), stray.sum()), np.nan
        raw = {
            "X": x.round().astype("u2"),
            "Y": y.round().astype("u2"),
            "t": t.round().astype("u4"),
        }
        return raw, truth


def wide(name="wse2", reach=2.0, low=-3.6, high=0.4, **changes):
    """A built-in crystal that fills the aperture."""
    return replace(model(name), grid=square_grid(reach, 64, low, high, 100), **changes)


def write_series(folder, crystal, microscope, biases, events=250_000, seed=0):
    """A table for each bias, with the truth of its rows."""
    rng, truths = np.random.default_rng(seed), {}
    for number, bias in enumerate(biases):
        file = folder / f"step{number}.parquet"
        raw, truths[file] = microscope.record(crystal.draw(events, rng), bias, rng)
        pd.DataFrame({**raw, "sampleBias": float(bias)}).to_parquet(file)
    return truths


def errors(found, truth):
    """Of the centre in 1/Å, the scales, and the angle in degrees; and the largest in energy."""
    known = np.isfinite(truth[0])
    found, truth = found[:, known], truth[:, known]
    assert np.isfinite(found).all()
    design = np.column_stack([np.ones(known.sum()), truth[:2].T])
    centre, *matrix = np.linalg.lstsq(design, found[:2].T)[0]
    left, scales, right = np.linalg.svd(matrix)
    return {
        "centre": np.hypot(*centre),
        "momentum": np.abs(scales - 1).max(),
        "angle": abs(np.angle(complex(*(left @ right)[0]), deg=True)),
        "energy": abs(np.polyfit(truth[2], found[2], 1)[0] - 1),
        "eV": np.abs(found[2] - truth[2]).max(),
    }

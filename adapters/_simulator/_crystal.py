"""A model sample whose true bands are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numba import njit

from ...monitor._contracts import Grid
from ...solver._core import BOLTZMANN, Counts, InputError, Seed, Symmetry, Zone
from ._scene import UNDISTURBED, Bowl, Columns, Conditions, histogram

#: A function of (kx, ky), which have one shape, that gives (band, *shape).
Surfaces = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: Bands are interpolated in a table of this many cells a side, which for the free-electron mass
#: on a grid 4 1/Å wide is right to 0.1 meV.
_CELLS = 512


@dataclass(frozen=True)
class Pump:
    """One band jumps by ``shift`` eV at delay 0, and recovers with a lifetime in ps."""

    band: int = 0
    shift: float = -0.04
    lifetime: float = 0.8
    #: The stage sweeps the delay axis there and back in this time.
    sweep_seconds: float = 10.0

    def response(self, delay: np.ndarray) -> np.ndarray:
        return np.where(delay >= 0, self.shift * np.exp(-np.abs(delay) / self.lifetime), 0.0)


@dataclass(frozen=True, eq=False)
class Crystal:
    """Voigt lines along ``dispersion``, seen by a detector that spans ``grid``.

    Every electron drawn lies inside the grid. Use `dataclasses.replace` for a variant.
    """

    dispersion: Surfaces
    grid: Grid
    #: What an imperfect theory would say. It is not the truth, which `bands` gives.
    seed: Seed
    #: One number or one a band: relative strength, Gaussian σ and Lorentzian half width in eV.
    amplitude: float | tuple[float, ...] = 1.0
    sigma: float | tuple[float, ...] = 0.04
    gamma: float | tuple[float, ...] = 0.05
    #: The matrix element is ``modulation · (1 + tilt · u)``, u running over ±1 across the grid.
    modulation: Surfaces | None = None
    tilt: tuple[float, float] = (0.0, 0.0)
    #: The share of electrons in a background that is twice as high at the lowest energy.
    background: float = 0.0
    fermi_level: float | None = None
    temperature: float = 300.0
    #: The radius of a round detector about the grid's middle, in 1/Å.
    detector_radius: float | None = None
    #: Needs a fourth axis in the grid.
    pump: Pump | None = None
    symmetry: Symmetry = field(default_factory=Symmetry)
    zone: Zone | None = None

    def bands(
        self,
        kx: np.ndarray,
        ky: np.ndarray,
        delay: np.ndarray | float | None = None,
        conditions: Conditions = UNDISTURBED,
    ) -> np.ndarray:
        """The true energies as (band, *shape), at arguments that broadcast to one shape."""
        kx, ky = np.broadcast_arrays(np.asarray(kx, float), np.asarray(ky, float))
        bands = self.dispersion(kx, ky) + conditions.shape * self._bowl(kx, ky)
        offsets = list(self._band_shifts(conditions) + conditions.shift)
        if delay is not None:
            offsets = [offset + np.zeros(np.shape(delay)) for offset in offsets]
            if self.pump:
                offsets[self.pump.band] += self.pump.response(np.asarray(delay))
        return np.array([band + offset for band, offset in zip(bands, offsets, strict=True)])

    def truth(self, grid: Grid | None = None, conditions: Conditions = UNDISTURBED) -> np.ndarray:
        """The true energies as (band, *nodes) on a grid, by default the crystal's own."""
        kx, ky, *fourth = np.meshgrid(*(grid or self.grid).node_axes, indexing="ij", sparse=True)
        return self.bands(kx, ky, fourth[0] if fourth else None, conditions)

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        conditions: Conditions = UNDISTURBED,
        elapsed: np.ndarray | None = None,
    ) -> Columns:
        """``n`` electrons as float32 columns. Without ``elapsed``, all delays are as likely."""
        columns, pumped = {}, np.zeros(n)
        if fourth := self.grid.fourth:
            along = rng.random(n)
            if self.pump and elapsed is not None:
                along = 1 - np.abs(1 - 2 * (elapsed / self.pump.sweep_seconds % 1))
            stage = self.grid.axes[fourth]
            columns[fourth] = (stage.min + along * (stage.max - stage.min)).astype(np.float32)
            if self.pump:
                pumped = self.pump.response(columns[fourth]).astype(float)
        table, shares, peaks = self._tables
        lines = np.empty((len(table), 3))
        lines[:, 0] = self._band_shifts(conditions)
        lines[:, 1] = self.sigma
        lines[:, 2] = np.add(self.gamma, conditions.broadening / 2)
        box = [self.grid.axes[name] for name in ("kx", "ky", "energy")]
        thermal = BOLTZMANN * max(self.temperature, 1e-3)
        out = np.empty((3, n), np.float32)
        drawn = _emit(
            rng,
            table,
            shares,
            peaks,
            lines,
            np.array([(axis.min, axis.max) for axis in box]),
            np.array(self.tilt, float) * conditions.tilt,
            np.array([*self._bowl.centre, self._bowl.mean, conditions.shape / self._bowl.spread]),
            np.array([np.inf if self.fermi_level is None else self.fermi_level, thermal]),
            float(self.detector_radius or np.inf),
            float(conditions.shift),
            self.pump.band if self.pump else -1,
            pumped,
            out,
        )
        if drawn < n:
            raise InputError("the simulated spectrum lies outside the detector's energy range")
        return {"kx": out[0], "ky": out[1], "energy": out[2], **columns}

    def counts(
        self, grid: Grid, n: float, rng: np.random.Generator, conditions: Conditions = UNDISTURBED
    ) -> Counts:
        """The histogram of ``n`` electrons, less those that miss ``grid``."""
        return Counts.from_dense(histogram(self, grid, n, rng, conditions))

    def _band_shifts(self, conditions: Conditions) -> np.ndarray:
        shifts = np.zeros(len(self._tables[0]))
        for band, shift in conditions.band_shifts.items():
            if not 0 <= band < len(shifts):
                raise InputError(f"there is no band {band}: the model has 0 to {len(shifts) - 1}")
            shifts[band] = shift
        return shifts

    def _mesh(self) -> tuple[np.ndarray, ...]:
        axes = (self.grid.axes[name] for name in ("kx", "ky"))
        ticks = [np.linspace(axis.min, axis.max, _CELLS + 1) for axis in axes]
        return np.meshgrid(*ticks, indexing="ij")

    @cached_property
    def _bowl(self) -> Bowl:
        kx, ky = self._mesh()
        seen = np.hypot(kx - kx.mean(), ky - ky.mean()) <= (self.detector_radius or np.inf)
        if self.zone:
            seen &= self.zone.contains(kx, ky)
        return Bowl.over(kx[seen], ky[seen])

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(band, x, y, energy and weight); the bands' cumulative shares; their largest weights."""
        mesh = self._mesh()
        energy = self.dispersion(*mesh)
        weight = np.broadcast_to(self.modulation(*mesh) if self.modulation else 1.0, energy.shape)
        strength = np.multiply(self.amplitude, weight.mean(axis=(1, 2)))
        shares = np.cumsum(strength) / strength.sum() * (1 - self.background)
        table = np.stack([energy, weight], axis=-1, dtype=np.float32)
        return table, shares, weight.max(axis=(1, 2)).astype(float)


@njit(cache=True, nogil=True, error_model="numpy")
def _emit(
    rng: np.random.Generator,
    table: np.ndarray,
    shares: np.ndarray,
    peaks: np.ndarray,
    lines: np.ndarray,
    box: np.ndarray,
    tilt: np.ndarray,
    bowl: np.ndarray,
    fermi: np.ndarray,
    radius: float,
    shift: float,
    pumped_band: int,
    pumped: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill ``out`` by rejection sampling; stop early if hardly anything reaches the detector."""
    width, height, depth = box[0, 1] - box[0, 0], box[1, 1] - box[1, 0], box[2, 1] - box[2, 0]
    brightest = 1 + abs(tilt[0]) + abs(tilt[1])
    done = misses = 0
    while done < out.shape[1] and misses < 1_000_000:
        misses += 1
        pick, band = rng.random(), 0
        while band < len(shares) and pick >= shares[band]:
            band += 1
        while True:
            u, v = rng.random(), rng.random()
            i, j = int(u * _CELLS), int(v * _CELLS)
            weight = 1 + tilt[0] * (2 * u - 1) + tilt[1] * (2 * v - 1)
            if band < len(shares):
                weight *= table[band, i, j, 1] / peaks[band]
            if rng.random() * brightest < weight:
                break
        if ((u - 0.5) * width) ** 2 + ((v - 0.5) * height) ** 2 > radius**2:
            continue
        kx, ky = box[0, 0] + u * width, box[1, 0] + v * height
        if band < len(shares):
            a, b = u * _CELLS - i, v * _CELLS - j
            energy = (1 - a) * ((1 - b) * table[band, i, j, 0] + b * table[band, i, j + 1, 0])
            energy += a * ((1 - b) * table[band, i + 1, j, 0] + b * table[band, i + 1, j + 1, 0])
            energy += bowl[3] * ((kx - bowl[0]) ** 2 + (ky - bowl[1]) ** 2 - bowl[2])
            energy += lines[band, 0] + (pumped[done] if band == pumped_band else 0.0)
            energy += lines[band, 1] * rng.standard_normal()
            energy += lines[band, 2] * math.tan(math.pi * (rng.random() - 0.5))
        else:
            # The inverse of the distribution of a density that falls from 2 to 1.
            energy = box[2, 0] + depth * (2 - math.sqrt(4 - 3 * rng.random())) - shift
        above = (energy - fermi[0]) / fermi[1]
        if above > -20 and rng.random() * (1 + math.exp(min(above, 50.0))) > 1:
            continue
        out[0, done], out[1, done], out[2, done] = kx, ky, energy + shift
        # Judged after rounding to float32, which can carry a value across an edge.
        inside = True
        for axis in range(3):
            inside &= box[axis, 0] <= out[axis, done] < box[axis, 1]
        if inside:
            done, misses = done + 1, 0
    return done

"""What the data say about line width, noise and exposure, and the preprocessing that suits them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import FWHM_PER_SIGMA, Counts, InputError, Preprocessing, Problem
from ._fold import Fold
from ._kernels import Recipe
from ._survey import LineStatistics, Survey

#: The fewest and most electrons of each band that the smoothing should gather.
_GATHERED = 30, 200
#: How far beyond the bands, in eV, the spectra count towards the tuning.
_HEEDED = 0.6
#: The paper's smoothing in bins, which is the least used.
_LEAST_K, _LEAST_ENERGY = 0.8, 1.0
#: A Gaussian averages noise as a box of this many standard deviations does.
_GAUSSIAN_SPAN = 2 * math.sqrt(math.pi)


@dataclass(frozen=True, eq=False)
class Tuning:
    """Sizes are in bins. Arrays hold a value for each slice."""

    line: float  # the standard deviation of a typical line
    gain: float  # signal per electron
    resolved: bool
    electrons: np.ndarray
    kernel_size: tuple[int, ...] | None
    smoothing: np.ndarray  # (slice, 3)

    @classmethod
    def of(
        cls, problem: Problem, counts: Counts, survey: Survey, fold: Fold, near: np.ndarray | None
    ) -> "Tuning":
        """Only energies about the range of ``near`` (eV) are heeded; None heeds them all."""
        given, bins = problem.options.preprocessing, len(problem.energy)
        if not (2 <= given.n_bins <= 65_536 and 0 < given.clip_limit <= 1):
            raise InputError(
                "solver.preprocessing needs n_bins from 2 to 65536, and clip_limit above 0, up to 1"
            )
        lines = LineStatistics.of(counts, _span(problem.energy, near), problem.seed.count)
        line, gain = lines.width, lines.gain
        electrons = survey.signal / gain
        lit = survey.measured.max(axis=0)
        seen = np.repeat(lit[..., None], fold.slices, axis=2)[None].astype(np.float32)
        images = fold.add(seen)[0, 0]
        images = np.sum(images**2) / max(images.sum(), 1)
        density = electrons * lines.share * images / max(lit.sum(), 1)
        long = np.array(fold.grid) > 1
        # Gathering more lowers the noise but flattens the bands, so the best amount grows slowly.
        # A flat seed suggests plain bands, and has no shape to lean on.
        plain = problem.seed.energy is not None and problem.seed.energy.ndim == 1
        target = np.clip((2 if plain else 0.9) * np.sqrt(electrons * lines.share), *_GATHERED)
        wanted = (target / np.maximum(density, 1e-9)) ** (1 / max(long.sum(), 1)) / _GAUSSIAN_SPAN
        sigma = np.clip(wanted[:, None], _LEAST_K, np.maximum(np.array(fold.grid) / 10, _LEAST_K))
        # With electrons to spare, sharper lines are worth more than quieter ones.
        along = np.maximum(0.6 * line * np.minimum(wanted / _LEAST_K, 1) ** 0.5, _LEAST_ENERGY)
        smoothing = np.column_stack([sigma * long, along]).round(2)
        if given.smoothing is not None:
            smoothing[:] = _per_axis(given.smoothing, "smoothing", problem, 0)
        kernel = (*(max(20, size // 12) for size in fold.grid), max(25, round(12 * line)))
        if given.kernel_size is not None:
            kernel = tuple(map(int, _per_axis(given.kernel_size, "kernel_size", problem, 1)))
        kernel = tuple(map(min, kernel, (*fold.grid, bins)))
        kernel_size = kernel if given.equalise else None
        return cls(line, gain, lines.resolved, electrons, kernel_size, smoothing)

    @property
    def ridge(self) -> float:
        """The standard deviation of a line after smoothing."""
        return math.hypot(self.line, self.smoothing[np.argmax(self.electrons), 2])

    @property
    def blur(self) -> np.ndarray:
        """Each slice's smoothing along momentum."""
        return self.smoothing[:, :2].max(axis=1)

    @property
    def typical_blur(self) -> float:
        return float(np.average(self.blur, weights=self.electrons + 1e-30))

    def suits(self, survey: Survey) -> bool:
        """Whether every slice still has about the electrons that it was tuned for."""
        ratio = (survey.signal / self.gain + 100) / (self.electrons + 100)
        return bool(np.all((ratio > 1 / 1.6) & (ratio < 1.6)))

    def record(self, problem: Problem) -> dict[str, Any]:
        """The choices, under the names and in the form of the options that override them."""
        axes = [0, 1, 2] if len(problem.axes) > 1 else [0, 2]
        smoothing = self.smoothing[np.argmax(self.electrons)]
        step = abs(problem.energy[1] - problem.energy[0])
        record = {
            "smoothing": smoothing[axes].tolist(),
            "width": [float(FWHM_PER_SIGMA * self.line * step)] * problem.seed.count,
            "noise_scale": self.gain,
            "correlated_nodes": [float(gathered(smoothing))] * problem.seed.count,
        }
        if self.kernel_size:
            record["kernel_size"] = [self.kernel_size[axis] for axis in axes]
        return record

    def recipe(
        self, given: Preprocessing, counts: Counts, survey: Survey, fold: Fold, index: int
    ) -> Recipe:
        sample = counts.value[:: 1 + len(counts.value) // 50_000]
        bright = float(np.quantile(sample, 0.999)) if sample.size else 0
        return Recipe(
            (*fold.shape, counts.shape[-1]),
            fold.images(survey.measured[index]),
            index,
            self.kernel_size,
            given.n_bins,
            given.clip_limit,
            4 * bright if bright > 0 else np.inf,
            tuple(self.smoothing[index]),
        )


def _span(energy: np.ndarray, near: np.ndarray | None) -> slice:
    if near is not None:
        bins = np.flatnonzero((energy > near.min() - _HEEDED) & (energy < near.max() + _HEEDED))
        if len(bins) >= 24:
            return slice(int(bins[0]), int(bins[-1]) + 1)
    return slice(0, len(energy))


def gathered(smoothing: np.ndarray) -> float:
    """How many nodes' electrons a Gaussian of (kx, ky, energy) bins averages, in effect."""
    return float(np.prod(np.maximum(_GAUSSIAN_SPAN * smoothing[:2], 1)))


def _per_axis(sizes: tuple[float, ...], name: str, problem: Problem, least: int) -> list[float]:
    axes = min(len(problem.axes), 2) + 1
    if len(sizes) != axes or not all(least <= size < 1e5 for size in sizes):
        raise InputError(
            f"solver.preprocessing.{name} needs {axes} sizes of at least {least}: "
            "one for each momentum axis, then energy"
        )
    return list(sizes) if axes == 3 else [sizes[0], least, sizes[1]]

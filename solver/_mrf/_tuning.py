"""What the data say about line width, noise and exposure, and the preprocessing that suits them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._counts import Counts
from .._errors import InputError
from .._problem import PerBand, Preprocessing, Problem
from ._fold import Fold, on_detector
from ._recipe import Recipe

#: Electrons of each band that the smoothing should gather.
_GATHERED = 150
#: The paper's smoothing in bins, which is the least used.
_LEAST_K, _LEAST_ENERGY = 0.8, 1.0
#: A Gaussian averages noise as a box of this many standard deviations does.
_GAUSSIAN_SPAN = 2 * math.sqrt(math.pi)


@dataclass(frozen=True, eq=False)
class Survey:
    """A first look at a window. Intensities that are not counts get the count of equal noise."""

    measured: np.ndarray  # (slice, kx, ky)
    signal: np.ndarray  # (slice,): the sum of each slice

    @classmethod
    def of(cls, counts: Counts) -> "Survey":
        per_node = counts.per_node().reshape(*(*counts.nodes, 1)[:2], -1).transpose(2, 0, 1)
        measured = per_node != 0
        if counts.are_counts:
            measured = np.array([on_detector(plane) for plane in per_node])
        return cls(measured, np.abs(per_node).sum(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Tuning:
    """Sizes are in bins. Arrays hold a value for each slice."""

    line: float  # the standard deviation of a typical line
    gain: float  # signal per electron
    electrons: np.ndarray
    kernel_size: tuple[int, ...] | None
    smoothing: np.ndarray  # (slice, 3)

    @classmethod
    def of(cls, problem: Problem, counts: Counts, survey: Survey, fold: Fold) -> "Tuning":
        given, bins = problem.options.preprocessing, len(problem.energy)
        line, gain = line_and_gain(counts)
        electrons = survey.signal / gain
        lit = survey.measured.any(axis=0)
        seen = np.repeat(lit[..., None], fold.slices, axis=2)[None].astype(np.float32)
        images = fold.add(seen)[0, 0]
        images = np.sum(images**2) / max(images.sum(), 1)
        density = electrons * images / max(lit.sum(), 1) / problem.seed.count
        long = np.array(fold.grid) > 1
        wanted = (_GATHERED / np.maximum(density, 1e-9)) ** (
            1 / max(long.sum(), 1)
        ) / _GAUSSIAN_SPAN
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
        return cls(line, gain, electrons, kernel if given.equalise else None, smoothing)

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
            "width": [float(2.3548 * self.line * step)] * problem.seed.count,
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


def gathered(smoothing: np.ndarray) -> float:
    """How many nodes' electrons a Gaussian of (kx, ky, energy) bins averages, in effect."""
    return float(np.prod(np.maximum(_GAUSSIAN_SPAN * smoothing[:2], 1)))


def line_and_gain(counts: Counts) -> tuple[float, float]:
    """A typical line's standard deviation in bins, and the signal per electron.

    Both come from the spectra's mean power: shot noise is its plateau, and lines of width σ
    answer most strongly to a second-derivative filter of that scale.
    """
    bins = counts.shape[-1]
    spectra = _pooled_spectra(counts)
    weight = np.abs(spectra).sum(axis=1)
    if bins < 8 or not weight.any():
        return 1.0, 1.0
    # Each spectrum counts by its sum, not the square of it, or one hot pixel would decide.
    power = np.abs(np.fft.rfft(np.hstack([spectra, spectra[:, ::-1]]))) ** 2 / 2
    share = np.minimum(1, np.quantile(weight[weight > 0], 0.9) / np.maximum(weight, 1e-30)) ** 2
    power, total = share @ power, share @ weight
    plateau = power[3 * bins // 4 :].mean()
    # Whole numbers can be noisier than electrons, as a camera's are, but sharp lines also raise
    # the plateau, so it is believed only if it is level.
    level = power[bins // 2 : 3 * bins // 4].mean() < 1.5 * plateau
    gain = max(plateau / total, 1e-7 * weight.mean())
    if counts.are_counts and not (level and gain > 2):
        gain = 1.0
    omega = np.pi * np.arange(bins + 1) / bins
    scales = np.geomspace(0.8, max(bins / 12, 1), 60)[:, None]
    filters = scales**2.5 * omega**4 * np.exp(-((omega * scales) ** 2))
    noise = gain * total
    doubt = 3 * noise * np.sqrt((filters**2).sum(axis=1) * 2 / np.count_nonzero(weight))
    return float(scales[np.argmax(filters @ (power - noise) - doubt), 0]), float(gain)


def _pooled_spectra(counts: Counts, most: int = 1500) -> np.ndarray:
    """A sample of spectra, with neighbours added together until each has electrons to compare."""
    plane, rows = counts.nodes[:2], len(counts.start) - 1
    wanted = 20 * rows / max(counts.total, 1) if counts.are_counts else 1
    size = max(1, round(wanted ** (1 / len(plane))))
    index = np.indices(counts.nodes).reshape(len(counts.nodes), -1)
    index[:2] //= size
    block = np.ravel_multi_index(tuple(index), tuple(index.max(axis=1) + 1))
    blocks = block.max() + 1
    chosen = np.random.default_rng(0).permutation(blocks)[:most]
    pool = sparse.csr_array((np.ones(rows, np.float32), (block, np.arange(rows))))[chosen]
    members, column = np.unique(pool.indices, return_inverse=True)
    pool = sparse.csr_array((pool.data, column, pool.indptr), (len(chosen), len(members)))
    return (pool @ counts.spectra(members)).astype(float)


def per_band(value: PerBand, name: str, bands: int) -> np.ndarray:
    values = np.atleast_1d(np.asarray(value, float))
    if values.shape not in ((1,), (bands,)) or not np.isfinite(values).all():
        raise InputError(f"solver.{name} needs one finite number, or one for each of {bands} bands")
    return np.broadcast_to(values, bands).copy()


def _per_axis(sizes: tuple[float, ...], name: str, problem: Problem, least: int) -> list[float]:
    axes = min(len(problem.axes), 2) + 1
    if len(sizes) != axes or not all(least <= size < 1e5 for size in sizes):
        raise InputError(
            f"solver.preprocessing.{name} needs {axes} sizes of at least {least}: "
            "one for each momentum axis, then energy"
        )
    return list(sizes) if axes == 3 else [sizes[0], least, sizes[1]]

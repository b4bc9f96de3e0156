"""The energy scale of a drift tube: the one on which the spectra of a bias series coincide."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from .._core import InputError

_TIME_BINS, _ENERGY_BINS = 4096, 400
#: Energy bins over which slopes are taken, so about 0.5 % of the spectrum.
_BLUR = 2.0
#: The energy range in units of the series' span. Beyond 40, shifts come close to the blur, and
#: whatever stands still would pass for a spectrum that moves.
_RANGES = np.geomspace(1, 40, 150)
#: The range of flight times over the shortest: from a straight scale to a slope that falls 64-fold.
_BENDS = np.geomspace(0.01, 3, 12)
#: This share of the slowest electrons is left out, since a filter's cut-off stays where it is.
_SLOWEST = 0.05
#: Each spectrum's slope must correlate so well with that of the others: more signal than not.
_ALIKE = 0.5
#: A fall is the upper edge only if it is this share of the steepest, so that noise is none.
_EDGE = 0.2
#: Steps of the final fit, which is nearly linear.
_STEPS = 8


@dataclass(frozen=True, eq=False)
class Flight:
    """Energy = ``strength`` / (time − ``zero``)² + ``origin`` + bias, with times in steps."""

    strength: float
    zero: float
    origin: float
    #: The relative error of the spectrum's width.
    error: float
    biases: np.ndarray
    #: (bias, bin), scaled to one height, at ``axis`` in eV.
    spectra: np.ndarray
    axis: np.ndarray

    def energy(self, time: np.ndarray, bias: np.ndarray | float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.strength / (time - self.zero) ** 2 + self.origin + bias

    def steps_per_ev(self, time: float) -> float:
        return (time - self.zero) ** 3 / (2 * self.strength)


class _Series:
    """A trial scale is the logarithms of the energy range and of the bend."""

    def __init__(self, times: list[np.ndarray], biases: np.ndarray) -> None:
        ends = np.array([np.quantile(t, [0.03, 0.97, 1 - _SLOWEST]) for t in times])
        low, high = ends[:, 0].min(), ends[:, 1].max()
        # The margin brings back the spectrum's ends, but not the stray counts at any time.
        self.edges = low + (high - low or 1) * np.linspace(-0.2, 1.2, _TIME_BINS + 1)
        span = self.edges[[0, -1]]
        self.sums = [np.cumsum([0, *np.histogram(t, _TIME_BINS, span)[0]]) for t in times]
        self.biases, self.slowest = biases, ends[:, 2]

    def tube(self, trial: np.ndarray) -> tuple[float, float]:
        zero = self.edges[0] - (self.edges[-1] - self.edges[0]) / np.exp(trial[1])
        return np.exp(trial[0]) / np.ptp((self.edges[[0, -1]] - zero) ** -2.0), zero

    def spectra(self, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bins' energies, the spectra, and which of their bins count."""
        strength, zero = self.tube(trial)
        top, bottom = strength / (self.edges[[0, -1]] - zero) ** 2
        axis = np.linspace(bottom, top, _ENERGY_BINS + 1) + np.median(self.biases)
        times = zero + np.sqrt(strength / np.maximum(axis - self.biases[:, None], 1e-9))
        sums = [np.interp(t, self.edges, s) for t, s in zip(times, self.sums, strict=True)]
        valid = (times[:, :-1] < self.slowest[:, None]) & (times[:, 1:] > self.edges[0])
        return (axis[1:] + axis[:-1]) / 2, -np.diff(sums), valid

    def likeness(self, trial: np.ndarray) -> np.ndarray:
        """How each spectrum's slope correlates with the others'. Slopes ignore the transmission."""
        _, spectra, valid = self.spectra(trial)
        slopes = ndimage.gaussian_filter1d(np.sqrt(np.abs(spectra)), _BLUR, order=1)
        slopes *= ndimage.minimum_filter1d(valid, round(6 * _BLUR) + 1)
        # Compressed, so that no single step outvotes all the peaks.
        slopes = np.arcsinh(slopes / (slopes.std() or 1))
        others = (slopes.sum(axis=0) - slopes) / np.maximum(valid.sum(axis=0) - 1, 1)
        power = np.sum(slopes**2 * (others != 0) + others**2 * valid, axis=1)
        return 2 * np.sum(slopes * others, axis=1) / (power + 1e-30)

    def changes(self, trial: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The derivatives of energies in the tube by the trial's two numbers."""
        (strength, zero), (other, later) = self.tube(trial), self.tube(trial + np.array([0, 1e-6]))
        bent = other / (np.sqrt(strength / np.maximum(energy, 1e-9)) + zero - later) ** 2
        return np.array([energy, (bent - np.maximum(energy, 1e-9)) / 1e-6])

    def improved(self, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Gauss–Newton step on the counts, in which broad peaks count too, and its covariance."""
        axis, spectra, valid = self.spectra(trial)
        heights, common = _common(spectra, valid)
        common = ndimage.gaussian_filter1d(common, _BLUR / 2) + 1 / heights.sum()
        moves = common * self.changes(trial, axis - self.biases[:, None])
        moves = ndimage.gaussian_filter1d(moves, _BLUR / 2, order=1) / (axis[1] - axis[0]) / common
        # Each spectrum has its own height, and the transmission may tilt them with the bias.
        own = np.eye(len(heights))[1:, :, None] + 0 * axis
        terms = np.array([*moves, np.outer(self.biases, axis), *own, spectra / (heights * common)])
        weights = heights * common * valid
        terms -= np.sum(terms * weights, axis=1, keepdims=True) / (weights.sum(axis=0) + 1e-30)
        *columns, misfit = (terms := terms * np.sqrt(weights)).reshape(len(terms), -1)
        # Only smooth misfits count, or the noise of the common spectrum would pass for peaks.
        smooth = ndimage.gaussian_filter1d(terms[:-1], 2 * _BLUR).reshape(len(columns), -1)
        solver = np.linalg.pinv(np.inner(smooth, columns)) @ smooth
        step = solver @ misfit
        excess = np.sum((misfit - step @ columns) ** 2) / np.sum(valid.sum(axis=0).clip(1) - 1)
        return trial + step[:2].clip(-0.5, 0.5), solver[:2] @ solver[:2].T * max(excess, 1)


def _common(spectra: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectra as heights, (bias, 1), times one spectrum."""
    counts, heights = spectra * valid + 1e-9, np.ones((len(spectra), 1))
    for _ in range(20):
        common = counts.sum(axis=0) / np.maximum(np.sum(heights * valid, axis=0), heights.min())
        heights = (counts.sum(axis=1) / (valid @ common + 1e-9))[:, None]
    return heights, common


def fit_flight(times: list[np.ndarray], biases: np.ndarray) -> Flight:
    """From the flight times at each bias. The spectrum's upper edge becomes zero."""
    series = _Series(times, biases)
    trials = np.log(list(product(_RANGES * np.ptp(biases), _BENDS)))
    best = max(trials, key=lambda trial: series.likeness(trial).mean())
    for _ in range(_STEPS):
        if (likeness := series.likeness(best)).min() < _ALIKE or best[0] >= trials[-1, 0]:
            raise InputError(
                f"no energy scale makes the spectra coincide; that at {biases[likeness.argmin()]:g}"
                " V fits worst. Check the biases and their order: a higher one must slow the "
                "electrons, as in sed. The series should span a tenth of the spectrum or more"
            )
        best, covariance = series.improved(best)
    (strength, zero), (axis, spectra, valid) = series.tube(best), series.spectra(best)
    ends = strength / (np.quantile(times[0], [0.03, 0.97]) - zero) ** 2
    change = series.changes(best, ends) @ [1, -1] / np.ptp(ends)
    heights, common = _common(spectra, valid)
    edge, error = _upper_edge(axis, common), np.sqrt(change @ covariance @ change)
    return Flight(strength, zero, -edge, error, biases, spectra / heights, axis - edge)


def _upper_edge(axis: np.ndarray, spectrum: np.ndarray) -> float:
    """The steepest point of the topmost fall. In the square root, a weak top band counts too."""
    fall, rooted = -ndimage.gaussian_filter1d([spectrum, np.abs(spectrum) ** 0.5], _BLUR, order=1)
    steep = (fall == ndimage.maximum_filter1d(fall, 3)) & (rooted > _EDGE * rooted.max())
    at = np.flatnonzero(steep[1:-1]).max(initial=0) + 1
    bend, slope, _ = np.polyfit([-1, 0, 1], fall[at - 1 : at + 2], 2)
    return float(axis[at] - slope / (2 * bend) * (axis[1] - axis[0]))

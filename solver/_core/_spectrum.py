"""The shapes along energy from which every spectrum is built, tabulated for the kernels."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline
from scipy.special import expit

#: Lines are tabulated at this many positions within an energy bin.
PHASES = 8
#: The spacing of the tabulated shapes in log width and in Lorentzian share.
_WIDTH_STEP, _SHARE_STEP = 0.04, 0.1
#: The Fermi edge's parameters: its energy, log kT, and the logit of what is left above it.
EDGE_PARAMETERS = 3
MOST_TERMS = 10


class Tables(NamedTuple):
    """A line at bin ``i + phase / PHASES`` has ``lines[shape, :, phase, origin - i + j]`` in bin j.

    The second axis holds the value and its derivatives by energy, log width and Lorentzian share.
    These carry a line from the nearest tabulated phase and shape to its own.
    """

    lines: np.ndarray
    origin: int
    step: float  # eV per bin, negative on a descending axis
    shapes: np.ndarray  # (term, energy)
    edge: np.ndarray  # (1 + EDGE_PARAMETERS, energy): the value, then derivatives of its logarithm


@dataclass(frozen=True, eq=False)
class EnergyAxis:
    """The bins' centres, and the line widths that they can hold."""

    centres: np.ndarray
    #: Each bin's efficiency, where they differ.
    stripes: np.ndarray | None = None

    @property
    def step(self) -> float:
        return float(self.centres[-1] - self.centres[0]) / (len(self.centres) - 1)

    @property
    def span(self) -> float:
        return abs(self.step) * len(self.centres)

    @property
    def width_limits(self) -> tuple[float, float]:
        """The least and greatest FWHM in eV. Anything broader is background, not a band."""
        widest = min(max(1.5, self.span / 10), self.span)
        return 0.3 * abs(self.step), max(widest, 8 * abs(self.step))

    def position(self, energy: np.ndarray) -> np.ndarray:
        """Energies as fractional bin numbers, held within the reach of the tables."""
        bins = len(self.centres)
        return np.clip((energy - float(self.centres[0])) / self.step, -bins / 4, 1.25 * bins)

    def window(self, energies: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The bins within each band's ``reach`` in eV of (band, *rows), as (row, band, 2)."""
        centre = self.position(energies.reshape(len(energies), -1).T)
        bins = np.maximum(reach / abs(self.step), 4).astype(np.float32)
        ends = np.stack([centre - bins + 0.5, centre + bins + 1.5], axis=-1)
        return np.clip(ends, 0, len(self.centres)).astype(np.int32, order="C")

    def width(self, parameter: np.ndarray) -> np.ndarray:
        """The FWHM in eV for a parameter that may take any value."""
        low, high = np.log(self.width_limits)
        return np.exp(low + (high - low) * expit(4 * parameter / (high - low)))

    def width_parameter(self, width: np.ndarray | float) -> np.ndarray:
        low, high = np.log(self.width_limits)
        share = np.clip((np.log(width) - low) / (high - low), 1e-3, 1 - 1e-3)
        return (high - low) / 4 * np.log(share / (1 - share))

    def line_shapes(
        self, width: np.ndarray, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Tables.lines`, `Spectra.shape` and `Spectra.departure` for the lines' parameters.

        ``width`` is (row, band) and ``share`` is (band,).
        """
        low, high = map(float, np.log(self.width_limits))
        part, share = 0.5 + 0.5 * np.tanh(width * (2 / (high - low))), expit(share)
        log_width = low + (high - low) * part
        level = np.rint(log_width / _WIDTH_STEP)
        mix = np.clip(np.rint(share / _SHARE_STEP), 0, 1 / _SHARE_STEP)
        departure = np.empty((*width.shape, 4), np.float32)
        departure[..., 0], departure[..., 1] = (
            log_width - level * _WIDTH_STEP,
            share - mix * _SHARE_STEP,
        )
        departure[..., 2], departure[..., 3] = 4 * part * (1 - part), share * (1 - share)
        firsts, lasts = np.array([(band.min(), band.max()) for band in level.T], int).T
        ranges = list(zip(mix.astype(int).tolist(), firsts, lasts, strict=True))
        needed = sorted({(m, w) for m, first, last in ranges for w in range(first, last + 1)})
        offsets = np.array([needed.index((m, first)) - first for m, first, _ in ranges], np.int32)
        lines = _stacked(len(self.centres), self.step, tuple(needed))
        return lines, level.astype(np.int32) + offsets, departure

    def background_shapes(self, low: float, high: float, width: float) -> np.ndarray:
        """Bumps of unit area that span the energies, too broad to pass for a line."""
        low, high = np.clip([low, high], self.centres.min(), self.centres.max())
        high = max(high, low + abs(self.step))
        spans = int(np.clip((high - low) / (4 * width), 1, MOST_TERMS - 2))
        knots = np.concatenate([[low] * 2, np.linspace(low, high, spans + 1), [high] * 2])
        shapes = BSpline.design_matrix(np.clip(self.centres, low, high), knots, 2).toarray().T
        return (shapes * (spans + 2) * abs(self.step) / (high - low)).astype(np.float32, order="C")

    def tables(self, lines: np.ndarray, shapes: np.ndarray, edge: np.ndarray | None) -> Tables:
        origin = lines.shape[-1] // 2
        return Tables(lines, origin, self.step, shapes, self.edge(edge).astype(np.float32))

    def edge(self, parameters: np.ndarray | None) -> np.ndarray:
        out = np.zeros((1 + EDGE_PARAMETERS, len(self.centres)))
        out[0] = 1
        if parameters is not None:
            thermal = np.hypot(np.exp(parameters[1]), self.step / 5)
            above, left = (self.centres - parameters[0]) / thermal, expit(parameters[2]) + 1e-6
            filled = expit(-above)
            slope = (1 - left) * filled * (1 - filled)
            out[0] = left + (1 - left) * filled
            out[1] = slope / thermal
            out[2] = slope * above * (np.exp(parameters[1]) / thermal) ** 2
            out[3] = left * (1 - left) * (1 - filled)
            out[1:] /= out[0]
        if self.stripes is not None:
            out[0] *= self.stripes
        return out


def voigt(width: np.ndarray | float, share: np.ndarray | float) -> np.ndarray:
    """σ² and γ of a line with this FWHM, of which its Lorentzian's FWHM is ``share``."""
    lorentz = np.multiply(width, share)
    gauss_squared = (width - 0.5346 * lorentz) ** 2 - 0.2166 * lorentz**2
    return np.array([np.maximum(gauss_squared, 0) / 2.3548**2, lorentz / 2])


@lru_cache(maxsize=2)
def _stacked(bins: int, step: float, shapes: tuple[tuple[int, int], ...]) -> np.ndarray:
    return np.array([_line(bins, step, *shape) for shape in shapes])


@lru_cache(maxsize=300)
def _line(bins: int, step: float, mix: int, level: int) -> np.ndarray:
    """A Voigt line averaged over a bin, from its Fourier transform, which is elementary."""
    origin, width, share = int(1.25 * bins) + 2, np.exp(level * _WIDTH_STEP), mix * _SHARE_STEP
    size = PHASES * fft.next_fast_len(2 * origin + 2, real=True)
    t = 2 * np.pi * fft.rfftfreq(size, abs(step) / PHASES)
    exponent, shape = -np.array([t**2 / 2, t]), voigt(width, share)
    line = np.exp(shape @ exponent) * np.sinc(t * step / (2 * np.pi)) * PHASES
    by_share = (shape - voigt(width, share - 1e-5)) / 1e-5
    factors = [1, -1j * t * np.sign(step), (shape * (2, 1)) @ exponent, by_share @ exponent]
    fine = fft.irfft([line * factor for factor in factors], size).astype(np.float32)
    at = (np.arange(2 * origin + 1) - origin) * PHASES - np.arange(PHASES)[:, None]
    return fine.take(at, axis=1, mode="wrap")

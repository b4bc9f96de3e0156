"""The shapes along energy from which every spectrum is built, tabulated for the kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline
from scipy.special import expit

#: Lines are tabulated at this many positions within an energy bin.
PHASES = 8
#: The Fermi edge's parameters: its energy, log kT, and the logit of what is left above it.
EDGE_PARAMETERS = 3
MOST_TERMS = 10


class Tables(NamedTuple):
    """A line at bin ``i + phase / PHASES`` has ``lines[band, :, phase, origin - i + j]`` in bin j.

    The second axis holds the value and its derivatives by energy, width and Lorentzian share.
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

    def voigt(self, width: np.ndarray, share: np.ndarray) -> np.ndarray:
        """σ² and γ from the parameters of the width and of the Lorentzian share."""
        full = self.width(width)
        lorentz = full * expit(share)
        gauss_squared = np.maximum((full - 0.5346 * lorentz) ** 2 - 0.2166 * lorentz**2, 0)
        return np.array([gauss_squared / 2.3548**2, lorentz / 2])

    def background_shapes(self, low: float, high: float, width: float) -> np.ndarray:
        """Bumps of unit area that span the energies, too broad to pass for a line."""
        low, high = np.clip([low, high], self.centres.min(), self.centres.max())
        high = max(high, low + abs(self.step))
        spans = int(np.clip((high - low) / (4 * width), 1, MOST_TERMS - 2))
        knots = np.concatenate([[low] * 2, np.linspace(low, high, spans + 1), [high] * 2])
        shapes = BSpline.design_matrix(np.clip(self.centres, low, high), knots, 2).toarray().T
        return (shapes * (spans + 2) * abs(self.step) / (high - low)).astype(np.float32, order="C")

    def tables(
        self, width: np.ndarray, share: np.ndarray, shapes: np.ndarray, edge: np.ndarray | None
    ) -> Tables:
        origin = int(1.25 * len(self.centres)) + 2
        lines = self._lines(width, share, origin)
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
        return out

    def _lines(self, width: np.ndarray, share: np.ndarray, origin: int) -> np.ndarray:
        """Voigt lines averaged over a bin, from their Fourier transform, which is elementary."""
        period = fft.next_fast_len(2 * origin + 2, real=True)
        t = 2 * np.pi * fft.rfftfreq(period * PHASES, abs(self.step) / PHASES)
        exponent = -np.array([t**2 / 2, t])
        shape, nudge = self.voigt(width, share), 1e-5
        line = np.exp(shape.T @ exponent) * np.sinc(t * self.step / (2 * np.pi)) * PHASES
        factors = [
            1,
            -1j * t * np.sign(self.step),
            (self.voigt(width + nudge, share) - shape).T @ exponent / nudge,
            (self.voigt(width, share + nudge) - shape).T @ exponent / nudge,
        ]
        fine = fft.irfft(np.stack([line * factor for factor in factors], axis=1), period * PHASES)
        at = (np.arange(2 * origin + 1) - origin) * PHASES - np.arange(PHASES)[:, None]
        return fine.astype(np.float32).take(at, axis=2, mode="wrap")

"""The one line shape, a pseudo-Voigt line, and what the sample and the analyser do to it.

The compiled passes in `_refine/_kernels` repeat these formulas, and are tested against them.
"""

import math

import numpy as np
import scipy
from scipy.special import expit

#: A Gaussian's full width at half maximum (FWHM) in standard deviations.
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: The FWHM of the Gaussian that has the variance of one bin, in bins.
BIN_FWHM = FWHM_PER_SIGMA / math.sqrt(12)
#: The heights of a Gaussian and a Lorentzian of unit area and unit FWHM.
GAUSS_HEIGHT, LORENTZ_HEIGHT = math.sqrt(4 * math.log(2) / math.pi), 2 / math.pi
#: Lines are fitted to this many FWHM either side. Beyond, they tell little of their position.
REACH = 2.5
#: The Lorentzian part of a Voigt line's FWHM, and the Lorentzian share of the area of the
#: pseudo-Voigt line that matches it (Thompson, Cox and Hastings, J. Appl. Cryst. 20, 79).
_PART = np.linspace(0, 1, 101)
_SHARE = 1.36603 * _PART - 0.47719 * _PART**2 + 0.11116 * _PART**3


def pseudo_voigt(offset: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """A line of unit area at ``offset``, in FWHM. ``share`` of its area is Lorentzian."""
    square = 4 * np.square(offset)
    gauss = GAUSS_HEIGHT * np.exp(-math.log(2) * np.minimum(square, 100))
    return (1 - share) * gauss + share * LORENTZ_HEIGHT / (1 + square)


def voigt_width(sigma: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The FWHM of a Voigt line (Olivero and Longbothum's formula)."""
    gauss, lorentz = FWHM_PER_SIGMA * sigma, 2 * gamma
    return 0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + gauss**2)


def lorentzian_share(sigma: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """The ``share`` of the pseudo-Voigt line that matches a Voigt line."""
    return np.interp(2 * gamma / voigt_width(sigma, gamma), _PART, _SHARE)


def voigt_parameters(width: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """σ and γ of the Voigt line that matches a pseudo-Voigt line."""
    lorentz = width * np.interp(share, _SHARE, _PART)
    gauss_squared = (width - 0.5346 * lorentz) ** 2 - 0.2166 * lorentz**2
    return np.sqrt(np.maximum(gauss_squared, 0)) / FWHM_PER_SIGMA, lorentz / 2


def occupation(above: np.ndarray, thermal: float, left: float) -> np.ndarray:
    """The Fermi function at energies ``above`` its level, falling to ``left`` instead of zero."""
    return left + (1 - left) * expit(-above / thermal)


def loss_tail(spectra: np.ndarray, step: float, length: float) -> np.ndarray:
    """``spectra``, taken to go on level above their end, after each electron has lost an
    exponential ``length``. ``step`` is signed."""
    keep, down = math.exp(-abs(step) / length), slice(None, None, -1 if step > 0 else 1)
    falling = spectra[..., down]
    tail = scipy.signal.lfilter([0, 1 - keep], [1, -keep], falling, zi=falling[..., :1])[0]
    return tail[..., down]

"""A band as the sum of its largest Zernike terms."""

from dataclasses import dataclass

import numpy as np

from ._zernike import ZernikeBasis


@dataclass(frozen=True, eq=False)
class Approximation:
    """Entry n of each error is that of the n + 1 largest terms."""

    #: All the band's coefficients, in the basis's order.
    coefficients: np.ndarray
    #: The sum of the terms kept, NaN outside the basis's region.
    energy: np.ndarray
    #: The RMS error in eV, and that over the RMS of the band's own energy.
    average_error: np.ndarray
    relative_error: np.ndarray


def largest_terms(band: np.ndarray, basis: ZernikeBasis, count: int) -> Approximation:
    coefficients = basis.coefficients(band[None])[0]
    largest = np.argsort(-np.abs(coefficients), kind="stable")[:count]
    kept = np.zeros_like(coefficients)
    kept[largest] = coefficients[largest]
    power = basis.area @ band[basis.region] ** 2
    # The terms are orthonormal, so each takes its own square off the mean square error.
    error = np.sqrt(np.maximum(power - np.cumsum(coefficients[largest] ** 2), 0))
    return Approximation(coefficients, basis.surface(kept), error, error / (np.sqrt(power) or 1.0))

"""The Fermi edge of one window, from the spectrum of all momenta together."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

#: The edge is fitted to this many of its widths either side, and to at least as many bins.
_REACH = 7.0
#: Bins cannot tell the width of an edge that is narrower than this many of them.
_SHARPEST = 0.1
#: The step must stand this many of its errors above the counts beyond it.
_STANDS_OUT = 5.0
#: A warm edge looks like a slope in the range that suits a cold one, so wider ones are tried.
_WIDER = (1, 3, 9)


@dataclass(frozen=True)
class Edge:
    """In eV, with the errors of independent electrons. ``width`` is kT, resolution included."""

    level: float
    width: float
    level_error: float
    width_error: float


def find_edge(
    spectrum: np.ndarray,
    energy: np.ndarray,
    near: tuple[float, ...],
    width: float,
    trust: np.ndarray | float = 1.0,
) -> Edge | None:
    """The steepest fall at or between the energies ``near``, if a Fermi function fits it."""
    step = abs(energy[1] - energy[0])
    reach = _REACH * max(width, step)
    levels = np.arange(min(near) - reach / 2, max(near) + reach / 2, step)
    x = (energy - levels[:, None]) / (reach / 4)
    seen = np.sqrt(np.maximum(spectrum, 0))
    fall = -(x * np.exp(-(x**2)) * (seen - seen[np.abs(x).argmin(axis=1), None])).sum(axis=1)
    for wider in _WIDER:
        edge: Edge | None = Edge(float(levels[fall.argmax()]), wider * width, np.nan, np.nan)
        # The range follows the edge, so that what the model gets wrong is the same after a shift.
        for _ in range(3):
            edge = edge and fit_edge(spectrum, energy, edge, edge.width, trust)
        if edge:
            break
    return edge


def fit_edge(
    spectrum: np.ndarray, energy: np.ndarray, start: Edge, width: float, trust: np.ndarray | float
) -> Edge | None:
    """A Fermi function times a sloping density of states, over the range that suits ``width``.

    ``trust`` weights the bins, from 0 to 1.
    """
    step = abs(energy[1] - energy[0])
    reach = _REACH * max(width, step)
    trust = np.broadcast_to(trust, energy.shape)
    near = (np.abs(energy - start.level) < reach) & (trust > 0)
    x, data = (energy[near] - start.level) / reach, np.maximum(spectrum[near], 0)
    if min(np.sum(x < 0), np.sum(x > 0)) < 2 or len(x) < 8 or not data.any():
        return None
    half, taper, height = step / reach / 2, trust[near] * (1 - x**4), data[x < 0].mean()

    def residuals(p: np.ndarray) -> np.ndarray:
        low, high = (np.logaddexp(0, (p[0] - x + side) / p[1]) for side in (half, -half))
        model = height * np.maximum((p[2] + p[3] * x) * (low - high) * p[1] / (2 * half) + p[4], 0)
        # The square root gives counts a variance of one.
        return 2 * taper * (np.sqrt(model + 3 / 8) - np.sqrt(data + 3 / 8))

    least = 2 * half * _SHARPEST
    guess = [0, np.clip(start.width / reach, 2 * least, 0.5), 1, 0, 0]
    bounds = np.full((2, 5), np.inf) * [[-1], [1]]
    bounds[:, :2] = (-1, least), (1, 1)
    best = least_squares(residuals, guess, bounds=bounds, x_scale="jac", max_nfev=50)
    solve = np.linalg.solve(best.jac.T @ best.jac + 1e-6 * np.eye(5), best.jac.T * taper)
    errors = np.linalg.norm(solve, axis=1)
    if best.x[2] < _STANDS_OUT * errors[2] or best.x[1] > 0.5:
        return None
    level, own = reach * best.x[:2]
    return Edge(float(start.level + level), float(own), *map(float, reach * errors[:2]))

"""The place and width of a Fermi edge, with their errors, from the spectrum around it alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from .._search import find_edge

#: The edge is fitted to this many of its widths either side, and to at least as many bins.
_REACH = 7.0
#: Five parameters need this many bins.
_FEWEST_BINS = 8
#: Bins cannot tell the width of an edge that is narrower than this many of them.
_SHARPEST = 0.1
#: The step must stand this many of its errors above the counts beyond it.
_STANDS_OUT = 5.0
#: A warm edge looks like a slope in the range that suits a cold one, so wider ones are tried.
_WIDER = (1, 3, 9)
#: Above an edge, at most this share of the intensity is left: dark counts and higher orders.
_LEFT = 0.5
#: An intensity is weighted as if its highest bin held this many electrons, since its noise need
#: not vanish in the dark.
_AS_ELECTRONS = 8.0
#: The spectra are compared in this many groups. Dimmer ones than this share of the mean are masked.
_GROUPS, _DIM = 16, 0.2


@dataclass(frozen=True)
class EdgeFit:
    """The intensity falls as 1 / (exp((E − level) / width) + 1): an ideal edge's width is kT."""

    level: float
    width: float
    level_error: float = np.nan
    width_error: float = np.nan


def measure_edge(
    energy: np.ndarray, spectrum: np.ndarray, near: EdgeFit | None = None
) -> EdgeFit | None:
    """The edge of any intensity, where the cold search finds one. ``energy`` rises evenly.

    ``near`` is a like spectrum's edge. The same stretch is then fitted, so that the two compare.
    """
    if len(energy) < 2 * _FEWEST_BINS or not np.ptp(spectrum) > 0:
        return None
    if near:
        return fit_edge(spectrum, energy, near, near.width, counted=False)
    # The search squares the values, which may be of any size.
    found = find_edge(spectrum[None] / np.ptp(spectrum), energy)
    return found and _settled(spectrum, energy, EdgeFit(found.level, found.thermal), counted=False)


def follow_edge(
    spectrum: np.ndarray,
    energy: np.ndarray,
    near: tuple[float, ...],
    width: float,
    trust: np.ndarray | float = 1.0,
) -> EdgeFit | None:
    """The steepest fall at or between the energies ``near``, if a Fermi function fits it."""
    step = abs(energy[1] - energy[0])
    reach = _REACH * max(width, step)
    levels = np.arange(min(near) - reach / 2, max(near) + reach / 2, step)
    x = (energy - levels[:, None]) / (reach / 4)
    seen = np.sqrt(np.maximum(spectrum, 0))
    fall = -(x * np.exp(-(x**2)) * (seen - seen[np.abs(x).argmin(axis=1), None])).sum(axis=1)
    level = float(levels[fall.argmax()])
    tries = (_settled(spectrum, energy, EdgeFit(level, wider * width), trust) for wider in _WIDER)
    return next(filter(None, tries), None)


def shared_edge(energy: np.ndarray, spectra: np.ndarray) -> EdgeFit | None:
    """The edge of (place, energy), if it cuts off most places alike, as no band's top does."""
    edge = measure_edge(energy, spectra.sum(axis=0))
    if edge is None:
        return None
    groups = _grouped(spectra)[1]
    away = (energy - edge.level) / max(edge.width, energy[1] - energy[0])
    below, above = (groups[:, abs(away - at) <= 1.5].sum(axis=1) for at in (-2.5, 2.5))
    return edge if np.mean(above < _LEFT * below) >= 2 / 3 else None


def edge_curve(energy: np.ndarray, spectra: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """The level of (place, energy) as a parabola in ``places``, its constant term first."""
    members, groups = _grouped(spectra)
    edges = [measure_edge(energy, group) for group in groups]
    found = [
        (places[m].mean(), e.level, e.level_error) for m, e in zip(members, edges, strict=True) if e
    ]
    if len(found) < max(len(edges) / 2, 3):
        return None
    at, level, error = np.array(found).T
    scale = np.maximum(error, np.median(error)) + 1e-6 * (energy[1] - energy[0])
    basis = np.polynomial.polynomial.polyvander(at, 2)
    start = np.linalg.lstsq(basis, level)[0]
    return least_squares(lambda terms: (basis @ terms - level) / scale, start, loss="soft_l1").x


def _grouped(spectra: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    members = np.array_split(np.arange(len(spectra)), min(_GROUPS, len(spectra)))
    groups = np.array([spectra[rows].sum(axis=0) for rows in members])
    bright = np.flatnonzero(groups.sum(axis=1) >= _DIM * groups.sum(axis=1).mean())
    return [members[i] for i in bright], groups[bright]


def _settled(
    spectrum: np.ndarray,
    energy: np.ndarray,
    edge: EdgeFit | None,
    trust: np.ndarray | float = 1.0,
    counted: bool = True,
) -> EdgeFit | None:
    """The range follows the edge, so that what the model gets wrong is the same after a shift."""
    for _ in range(3):
        edge = edge and fit_edge(spectrum, energy, edge, edge.width, trust, counted)
    return edge


def fit_edge(
    spectrum: np.ndarray,
    energy: np.ndarray,
    start: EdgeFit,
    width: float,
    trust: np.ndarray | float = 1.0,
    counted: bool = True,
) -> EdgeFit | None:
    """A Fermi function times a sloping density of states, over the range that suits ``width``.

    ``trust`` weights the bins, from 0 to 1. The errors are those of independent electrons if they
    are ``counted``, and otherwise follow from the misfit.
    """
    step = abs(energy[1] - energy[0])
    reach = _REACH * max(width, step)
    trust = np.broadcast_to(trust, energy.shape)
    near = (np.abs(energy - start.level) < reach) & (trust > 0)
    x, data = (energy[near] - start.level) / reach, np.maximum(spectrum[near], 0)
    if min(np.sum(x < 0), np.sum(x > 0)) < 2 or len(x) < _FEWEST_BINS or not data.any():
        return None
    scale = 1.0 if counted else _AS_ELECTRONS / data.max()
    data = scale * data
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
    if not counted:
        # A few stray counts may fit a step exactly, so the noise is at least that of counting.
        counting = scale * np.diff(np.unique(spectrum)).min()
        errors *= np.sqrt(max(2 * best.cost / max(np.sum(taper**2) - len(guess), 1), counting))
        # With no solver to vouch for it, the step must lie whole in the range, and end the light.
        side = 2 * max(best.x[1], 3 * half)
        if not (
            x[0] + side < best.x[0] < x[-1] - 2 * best.x[1]
            and best.x[4] < _LEFT * (best.x[2] + best.x[4])
        ):
            return None
    if best.x[2] < _STANDS_OUT * errors[2] or best.x[1] > 0.5:
        return None
    level, own = reach * best.x[:2]
    return EdgeFit(float(start.level + level), float(own), *map(float, reach * errors[:2]))

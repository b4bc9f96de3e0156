"""The place and width of a Fermi edge. Lengths are counted in bins, or in the edge's own width."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

#: The fit reaches this many widths to either side, where the step is complete to 0.03 %.
_REACH = 8.0
#: Five parameters need at least this many bins to either side.
_LEAST_BINS = 6
#: A step is believed from this many standard errors.
_SIGNIFICANCE = 5.0
#: Above an edge, at most this share of the intensity is left: dark counts and higher orders.
_LEFT = 0.5
#: The spectra are compared in this many groups. Dimmer ones than this share of the mean are masked.
_GROUPS, _DIM = 16, 0.2


@dataclass(frozen=True)
class Edge:
    """The intensity falls as 1 / (exp((E − level) / width) + 1): an ideal edge's width is kT."""

    level: float
    level_error: float
    width: float
    width_error: float


def fit_edge(energy: np.ndarray, spectrum: np.ndarray, near: Edge | None = None) -> Edge | None:
    """The highest step after which the intensity ends for good. ``energy`` rises evenly.

    ``near`` is a like spectrum's edge. The same stretch is then fitted, so that the two compare.
    """
    if len(energy) < 2 * _LEAST_BINS or not np.ptp(spectrum) > 0:
        return None
    if near:
        return _fitted(energy, spectrum, near)
    edge = start = _steepest_end(energy, spectrum)
    if start is None:
        return None
    for _ in range(4):
        edge = edge and _fitted(energy, spectrum, edge)
    # The flank of a strong band can hide the weak edge of the background above it.
    above = energy > (edge or start).level + _REACH / 2 * (edge or start).width
    return fit_edge(energy[above], spectrum[above]) or edge


def shared_edge(energy: np.ndarray, spectra: np.ndarray) -> Edge | None:
    """The edge of (place, energy), if it cuts off most places alike, as no band's top does."""
    edge = fit_edge(energy, spectra.sum(axis=0))
    if edge is None:
        return None
    groups = _grouped(spectra)[1]
    away = (energy - edge.level) / max(edge.width, energy[1] - energy[0])
    below, above = (groups[:, abs(away - at) <= 1.5].sum(axis=1) for at in (-2.5, 2.5))
    return edge if np.mean(above < _LEFT * below) >= 2 / 3 else None


def edge_curve(energy: np.ndarray, spectra: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """The level of (place, energy) as a parabola in ``places``, its constant term first."""
    members, groups = _grouped(spectra)
    edges = [fit_edge(energy, group) for group in groups]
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


def _steepest_end(energy: np.ndarray, spectrum: np.ndarray) -> Edge | None:
    """Of steps of all widths, the sharpest above which the intensity never recovers."""
    best, edge = 0.0, None
    for side in 2 ** np.arange(1, np.log2(len(energy) / 4)).astype(int):
        # In the root, the noise is the same at any intensity.
        level = np.sqrt(np.maximum(ndimage.uniform_filter1d(spectrum.astype(float), side), 0))
        below, above = level[: -2 * side], np.maximum.accumulate(level[::-1])[::-1][2 * side :]
        drop = np.where(above**2 < _LEFT * below**2, below - above, 0) / np.sqrt(side)
        if drop.max() > best:
            width = side * (energy[1] - energy[0]) / 2
            best, edge = drop.max(), Edge(energy[drop.argmax() + side], 0, width, 0)
    return edge


def _fitted(energy: np.ndarray, spectrum: np.ndarray, start: Edge) -> Edge | None:
    """A sloping intensity times the step, averaged over each bin, on a constant floor."""
    step = energy[1] - energy[0]
    reach = max(_REACH * start.width / step, _LEAST_BINS)
    x = (energy - start.level) / step
    x, y = x[abs(x) <= reach], spectrum[abs(x) <= reach]
    if len(x) <= _LEAST_BINS or not y.max() > 0:
        return None
    # A few stray counts may fit a step exactly, so the noise is at least that of counting.
    least_variance, y = np.diff(np.unique(spectrum)).min() / y.max(), y / y.max()
    noise = np.sqrt(np.maximum(y, 0) + 0.05)

    def misfit(values: np.ndarray) -> np.ndarray:
        level, width, height, slope, floor = values
        low, high = (np.logaddexp(0, (level - x + half) / width) for half in (0.5, -0.5))
        return ((height + slope * (x - level) / reach) * width * (low - high) + floor - y) / noise

    first = [np.clip(0, x[0], x[-1]), np.clip(start.width / step, 0.1, reach), 1, 0, 0]
    bounds = [x[0], 0.05, 0, -np.inf, -np.inf], [x[-1], reach, np.inf, np.inf, np.inf]
    fit = least_squares(misfit, first, bounds=bounds)
    variance = max(2 * fit.cost / (len(x) - len(first)), least_variance)
    errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac))) * variance)
    level, width, height, _, floor = fit.x
    whole = x[0] < level - max(2 * width, _LEAST_BINS / 2) and level + 2 * width < x[-1]
    if not (whole and height > _SIGNIFICANCE * errors[2] and floor < _LEFT * (height + floor)):
        return None
    return Edge(start.level + level * step, errors[0] * step, width * step, errors[1] * step)

"""Where the intensity ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.special import expit

#: A step counts if it is this share of the brightest energy, and this many times its noise.
_LEAST_STEP, _SIGNIFICANT = 0.02, 8
#: At most this share of the intensity below an edge is found anywhere above it, or the second
#: share above a plain edge, which may stand on dark counts and second-order light.
_MOST_LEFT = (0.3, 0.75)
#: The Fermi function is within a percent of its limits this many kT from its level.
_SIDE = 5
#: A line's own flank falls like a Fermi function whose kT is a seventh of the line's FWHM.
SHARP = 7
#: The median square of a second difference of white noise, over the noise's variance.
MEDIAN_BEND = 6 * 0.455


class Edge(NamedTuple):
    level: float
    error: float
    thermal: float  # kT in eV, the resolution included
    left: float  # the share of the intensity that goes on above it
    #: Whether it cuts off the background at one energy everywhere, as no top of a band does.
    plain: bool = False
    #: Whether it falls alike in most places, which tells a hot edge from a spread of band tops.
    even: bool = False

    @property
    def shoulder(self) -> float:
        """The energy below which the edge takes less than an eighth."""
        return self.level - 2 * self.thermal

    def occupation(self, energy: np.ndarray) -> np.ndarray:
        return expit((self.level - energy) / self.thermal)


def find_edge(spectra: np.ndarray, energy: np.ndarray) -> Edge | None:
    """The highest plain Fermi edge of (*nodes, energy), or else where its intensity ends."""
    patches = spectra
    for axis, length in enumerate(spectra.shape[:-1]):
        firsts = np.unique(np.linspace(0, length, 5 if spectra.ndim > 2 else 12, False, dtype=int))
        parts = np.split(patches, firsts[1:], axis)
        patches = np.stack([part.sum(axis, float) for part in parts], axis)
    patches = patches.reshape(-1, len(energy))
    total = patches.sum(axis=0)
    # Data with their mean taken off may sum to less than nothing.
    usual = np.median(patches.sum(axis=1))
    patches = patches[patches.sum(axis=1) >= min(0.2 * usual, usual)]
    found = [_fitted(total, energy, *drop) for drop in _drops(total)[:3]]
    edges = [
        edge._replace(plain=_is_plain(patches, energy, edge), even=_is_even(patches, energy, edge))
        for edge in found
    ]
    edges = [edge for edge in edges if edge.left < _MOST_LEFT[edge.plain]]
    # What a pump has excited may lie above the edge, but then well clear of it.
    below = [edge for edge in edges[1:] if edge.level + _SIDE * edge.thermal < edges[0].level]
    return max(edges[:1] + below, key=lambda edge: edge.plain, default=None)


def _drops(total: np.ndarray) -> list[tuple[int, float]]:
    """The bins at which the spectrum falls most steeply, highest first, and the scale in bins."""
    level = np.maximum(ndimage.gaussian_filter1d(total, 2.0), 1e-3 * total.max() + 1e-300)
    gain = np.median(np.diff(total, 2) ** 2 / level[1:-1]) / MEDIAN_BEND
    out: list[tuple[int, float]] = []
    for sigma in 2.0 ** np.arange(max(np.log2(len(total) / 12), 1)):
        drop = -ndimage.gaussian_filter1d(total, sigma, order=1, mode="nearest") * sigma * 2.5
        noise = np.sqrt(gain * level / sigma)
        clear = _SIGNIFICANT * noise
        height = np.maximum(clear, _LEAST_STEP * level.max())
        for at in _peaks(drop, height, clear / 2):
            if all(abs(at - other) > 2 * sigma for other, _ in out):
                out.append((int(at), float(sigma)))
    return sorted(out, reverse=True)


def _peaks(values: np.ndarray, height: np.ndarray, prominence: np.ndarray) -> Iterator[int]:
    """As scipy's ``find_peaks``, whose import would delay the first bands by half a second."""
    tops = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (values >= height)[1:-1]
    for at in (1 + np.flatnonzero(tops)).tolist():
        sides = values[at::-1], values[at:]
        base = max(side[np.maximum.accumulate(side) <= values[at]].min() for side in sides)
        if values[at] - base >= prominence[at] and values[at] > base:
            yield at


def _fitted(total: np.ndarray, energy: np.ndarray, at: int, sigma: float) -> Edge:
    """A constant plus a sloping Fermi step, fitted to the bins around it."""
    bins, guess = np.arange(len(total)), np.array([at, np.log(sigma)])

    def residual(p: np.ndarray, near: np.ndarray) -> np.ndarray:
        x = (bins[near] - p[0]) / np.exp(p[1])
        shapes = np.array([np.ones(len(x)), expit(-x), x * expit(-x)]).T
        return (total[near] - shapes @ np.linalg.lstsq(shapes, total[near])[0]) / np.abs(
            total
        ).max()

    for _ in range(3):
        near = np.abs(bins - guess[0]) <= _SIDE * np.exp(guess[1]) + 4
        limits = (max(at - 4 * sigma, 0), -1.5), (at + 4 * sigma, np.log(len(total) / 8 + sigma))
        best = optimize.least_squares(residual, guess, bounds=limits, args=(near,), max_nfev=15)
        guess = best.x
    variance = np.linalg.pinv(best.jac.T @ best.jac)[0, 0] * 2 * best.cost / max(near.sum() - 5, 1)
    level, thermal, step = guess[0], np.exp(guess[1]), energy[1] - energy[0]
    smooth = ndimage.gaussian_filter1d(total, max(thermal, 1), mode="nearest")
    above = smooth[min(int(level + _SIDE * thermal) + 2, len(total) - 1) :]
    left = above.max() / (np.interp(level - 3 * thermal - 1, bins, smooth) + 1e-300)
    error = float(np.sqrt(variance) * step)
    return Edge(float(energy[0] + level * step), error, float(thermal * step), float(left))


def _is_plain(patches: np.ndarray, energy: np.ndarray, edge: Edge) -> bool:
    """Whether the patches that are dimmest near it, which hold the background, step there too."""
    side = max(4 * edge.thermal, 2 * (energy[1] - energy[0]))
    # One stretch above the edge, one on it, and five below it.
    middles = np.clip(edge.level + side * np.arange(1.0, -6, -1), energy[0], energy[-1])
    inside = np.abs(energy - middles[:, None]) <= side / 2
    levels = patches @ inside.T / inside.sum(axis=1)
    near = levels[:, 2:5].sum(axis=1)
    for weight in near, near / (patches.sum(axis=1) + 1e-30):
        dim = levels[weight <= np.quantile(weight, 0.3)].sum(axis=0)
        on, under = dim[1] - dim[0], dim[2:] - dim[0]
        steps = dim[0] < _MOST_LEFT[True] * dim[2] and on > 0.25 * under[0]
        if steps and under.min() > 0.55 * under[0] > 0.3 * under[1]:
            return True
    return False


def _is_even(patches: np.ndarray, energy: np.ndarray, edge: Edge) -> bool:
    """Within 2 kT, a Fermi edge leaves 0.4 times as much above its level as below it."""
    away = (energy - edge.level) / max(edge.thermal, (energy[1] - energy[0]) / 2)
    weights = np.array([np.abs(away - at) <= 1 for at in (-1, 1, min(_SIDE, away[-1]))])
    below, above, dark = (patches @ weights.T / weights.sum(axis=1).clip(1)).T
    alike = (above - dark > 0.2 * (below - dark)) & (above - dark < 0.7 * (below - dark))
    return bool(alike.mean() > 2 / 3)


def find_cutoff(total: np.ndarray, energy: np.ndarray, line: float) -> float:
    """The lowest energy of use, which is above the cutoff where the slowest electrons begin.

    That is told from the lowest band by being much sharper than a ``line``, with nothing below it.
    """
    edge = find_edge(total[None, ::-1], -energy[::-1])
    if edge is None or edge.left > _LEAST_STEP or 2 * SHARP * edge.thermal > line:
        return float(energy[0])
    return -edge.level + _SIDE * edge.thermal

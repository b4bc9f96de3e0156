"""Which band is which. Bands come first in every array, and ``unit`` is `Scales.unit`."""

import numpy as np
from scipy.optimize import linear_sum_assignment

#: A band that varies by less than this many units is a flat seed, which says nothing of shape.
FLAT = 0.005
#: By how many units a theory's errors may put two bands in the wrong order.
_OVERLAP = 0.8
#: A theory's band is typically shifted by so many units. Its shape is wrong in so many independent
#: ways, and by at least so many units.
_SHIFT, _SHAPE_NUMBERS, _CLOSEST = 1.5, 4, 0.05


def seed_order(seed: np.ndarray, unit: float) -> np.ndarray | None:
    """The bands from lowest to highest, unless they cross in ``seed``, (band, ...)."""
    order = np.argsort(seed.reshape(len(seed), -1).mean(axis=1), kind="stable")
    crossed = np.diff(seed[order], axis=0) < -0.05 * unit
    return order if crossed.sum() <= 1e-3 * crossed.size else None


def listed_order(seed: np.ndarray, unit: float) -> np.ndarray | None:
    """The bands from lowest to highest as they are listed, if a theory's errors could explain
    wherever ``seed``, (band, ...), departs from that."""
    seed, order = seed.reshape(len(seed), -1) / unit, np.arange(len(seed))
    if len(seed) < 2 or seed.std(axis=1).max() < FLAT:
        return None
    order = order if seed[-1].mean() > seed[0].mean() + _OVERLAP else order[::-1]
    least, usual, most = np.quantile(np.diff(seed[order], axis=0), [0.02, 0.5, 0.98], axis=1)
    # Bands that part by a good share of a line on either side are meant to cross.
    crossing = np.any(np.minimum(-least, most) > _OVERLAP / 2)
    return None if crossing or least.min() < -1.75 * _OVERLAP or usual.min() < -_OVERLAP else order


def by_shape(seed: np.ndarray, bands: np.ndarray, weight: np.ndarray, unit: float) -> np.ndarray:
    """For each seed, the one of (band, cell) that it most likely is, shifted and stretched."""
    weight = (weight + 1e-30) / np.sum(weight + 1e-30, axis=1, keepdims=True)
    both = np.array(np.broadcast_arrays(seed[:, None] / unit, bands / unit))
    means = np.sum(both * weight, axis=-1, keepdims=True)
    theory, found = (both - means) * np.sqrt(weight)
    stretch = np.sum(theory * found, axis=-1) / (np.sum(theory**2, axis=-1) + FLAT**2)
    left = np.sum((found - stretch.clip(0.7, 1.4)[..., None] * theory) ** 2, axis=-1)
    moved = (means[0] - means[1])[..., 0]
    cost = _SHAPE_NUMBERS * np.log(left + _CLOSEST**2) + np.square(moved / _SHIFT)
    return linear_sum_assignment(cost)[1]


def in_order(bands: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each of (band, ...), which band to take in its place so that none cross."""
    return np.argsort(bands, axis=0)[np.argsort(order)]


def nearest_neighbour(bands: np.ndarray) -> np.ndarray:
    """How close in eV another band comes to each of (band, cell), over a quarter of the cells."""
    bands = bands[:, :: max(1, bands.shape[1] // 500)]
    apart = np.abs(bands[:, None] - bands) + np.diag(np.full(len(bands), 1e30))[..., None]
    return np.quantile(apart.min(axis=1), 0.25, axis=1)


def nearest_to_seed(
    seed: np.ndarray, bands: np.ndarray, weight: np.ndarray, width: float
) -> np.ndarray:
    """An order of ``bands`` in which no bystander is clearly nearer a seed than that seed's band.

    A line that first sprawled over two bands may have settled on the wrong one.
    """
    order, moved = np.arange(len(bands)), np.median(bands[: len(seed)] - seed, axis=1)
    for i, band in enumerate(seed):
        shift = np.median(np.delete(moved, i)) if len(seed) > 2 else 0.0
        away = np.average(np.abs(bands[order] - band - shift), axis=1, weights=weight + 1e-9)
        rival = len(seed) + int(np.argmin(away[len(seed) :]))
        if away[rival] < away[i] - width / 4:
            order[[i, rival]] = order[[rival, i]]
    return order

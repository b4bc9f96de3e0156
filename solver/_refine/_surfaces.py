"""Putting a model's bands where they are wanted, and keeping them apart."""

from itertools import combinations

import numpy as np

from ._model import OWN, Model
from ._smoothness import loosen


def lay(model: Model, bands: np.ndarray, weight: np.ndarray, tolerance: float) -> None:
    """Set the model's energies near (band, cell), with as few modes as come within tolerance."""
    domain, away = model.domain, bands - model.seed.mean(axis=2)
    sites = domain.sites(1400).cells
    for band in range(model.bands):
        wanted, trust = away[band, sites], weight[band, sites] + 1e-30
        trust = trust / trust.mean()
        size = max(float(np.sqrt(np.cov(wanted, aweights=trust, ddof=0))), 0.05)
        for count in (24, 60, 150, 375):
            count = min(count, domain.modes.shape[1])
            loosen(model, slice(band, band + 1), size, count)
            modes, prior = domain.modes_at(sites, count), model.variance[band, OWN : OWN + count]
            modes, robust = modes.astype(float), trust
            for _ in range(3):
                matrix = (modes.T * robust) @ modes + np.diag(tolerance**2 / prior)
                coefficients = np.linalg.solve(matrix, modes.T @ (robust * wanted))
                missed = np.abs(wanted - modes @ coefficients)
                robust = trust / (1 + (missed / (3 * tolerance)) ** 2)
            if np.mean(trust * (missed > 2 * tolerance)) < 0.12:
                break
        model.coefficients[band, : OWN + count] = [*[0] * OWN, *coefficients]


def seed_order(seed: np.ndarray) -> np.ndarray | None:
    """The bands from lowest to highest, unless they cross in ``seed``, (band, ...)."""
    order = np.argsort(seed.reshape(len(seed), -1).mean(axis=1), kind="stable")
    crossed = np.diff(seed[order], axis=0) < -0.01
    return order if crossed.sum() <= 1e-3 * crossed.size else None


def listed_order(seed: np.ndarray) -> np.ndarray | None:
    """The bands from lowest to highest as they are listed, if a theory's errors could explain
    wherever ``seed``, (band, ...), departs from that."""
    seed, order = seed.reshape(len(seed), -1), np.arange(len(seed))
    if len(seed) < 2 or seed.std(axis=1).max() < 1e-3:
        return None
    order = order if seed[-1].mean() > seed[0].mean() + 0.16 else order[::-1]
    least, usual = np.quantile(np.diff(seed[order], axis=0), [0.02, 0.5], axis=1)
    return order if least.min() > -0.28 and usual.min() > -0.16 else None


def in_order(bands: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each of (band, ...), which band to take in its place so that none cross."""
    return np.argsort(bands, axis=0)[np.argsort(order)]


def nearest_neighbour(bands: np.ndarray) -> np.ndarray:
    """How close in eV another band comes to each of (band, cell), over a quarter of the cells."""
    bands = bands[:, :: max(1, bands.shape[1] // 500)]
    apart = np.abs(bands[:, None] - bands) + 1e3 * np.eye(len(bands))[..., None]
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


def doubles(model: Model, count: int, separate: bool) -> list[int]:
    """Those of the first bands that have left their place in the seed to share another's line.

    Where bands are meant to be ``separate``, also the weaker of any two that are not.
    """
    stride = max(1, model.domain.cells // 500)
    fitted, seed = (maps[:count, ::stride].mean(axis=2) for maps in (model.energies(), model.seed))
    moved, out = np.median(fitted - seed, axis=1), set()
    for a, b in combinations(range(count), 2):
        width = min(model.widths[a], model.widths[b])
        apart, seeded = (np.median(np.abs(bands[a] - bands[b])) for bands in (fitted, seed))
        if apart < 0.5 * width and seeded > max(width, 3 * apart):
            out.add(a if abs(moved[a]) > abs(moved[b]) else b)
        elif separate and apart < 0.7 * width:
            out.add(min(a, b, key=lambda band: model.constant[model.amplitude][band]))
    return sorted(out)

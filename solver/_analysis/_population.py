"""How many electrons each band holds at each delay, from the raw counts."""

import numpy as np

from .._core import REACH, BandFit, Counts, Lines, lorentzian_share, pseudo_voigt

#: The nodes of each band at which the overlap of lines and backgrounds is summed.
_SAMPLED_NODES = 64
#: Momenta and energies are cut into this many parts each, to see where the pump changes nothing.
_PARTS = 8
#: In deviations: what a steady cell may change by. Chance costs a twentieth of the cells.
_STEADY = 2.0


def _exposure(counts: Counts, per_electron: float) -> tuple[np.ndarray, np.ndarray]:
    """Each delay's exposure, and what an electron adds to it as (flat node, part of the energies).

    Only the cells that the pump leaves alone count. Otherwise a pocket that fills would make every
    other band seem to empty.
    """
    kx, ky = (np.arange(size) * _PARTS // size for size in counts.shape[:2])
    tile, edges = kx[:, None] * _PARTS + ky, -(-np.arange(_PARTS + 1) * counts.shape[3] // _PARTS)
    cells = np.zeros((_PARTS**2, _PARTS, counts.shape[2]))
    for part in range(_PARTS):
        np.add.at(cells[:, part], tile, counts.per_node(*edges[part : part + 2]) / per_electron)
    totals = (cells := np.maximum(cells, 0)).sum(axis=2)
    steady = lit = totals > 0
    for _ in range(3):
        exposure = cells[steady].sum(axis=0)
        expected = totals[..., None] * exposure / exposure.sum()
        residuals = (cells - expected) / np.sqrt(expected + 1)
        # Judged along the pump's own course in delay, a small change stands out from the noise.
        misfit = abs(residuals @ np.linalg.svd(residuals[lit], full_matrices=False)[2][0])
        steady = lit & (misfit <= max(_STEADY, float(np.median(misfit[lit]))))
    worth = totals.sum() / totals[steady].sum()
    return worth * cells[steady].sum(axis=0), worth * steady[tile.ravel()]


def populations(
    counts: Counts, per_electron: float, energy: np.ndarray, fit: BandFit, lines: Lines
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each band's share of the electrons and its error as (band, delay), and each delay's exposure.

    A band is read at the same momenta at every delay. One line and one flat background for each
    band are fitted to all those spectra together, so that neighbours do not count for each other.
    """
    bands, delays, step = len(fit.energy), counts.shape[2], abs(energy[1] - energy[0])
    exposure, worth = _exposure(counts, per_electron)
    widths, energy = np.maximum(lines.width, step).astype(np.float32), energy.astype(np.float32)
    surfaces = _surfaces(fit, energy, widths).reshape(bands, -1, delays)
    present = np.flatnonzero(np.isfinite(surfaces[..., 0]).any(axis=1))
    surfaces, widths = surfaces[present], widths[present, None]
    tails = lorentzian_share(lines.sigma, lines.gamma).astype(np.float32)[present, None]

    def shapes(offsets: np.ndarray) -> np.ndarray:
        """Each band's line and then each one's background, at (band, voxel) offsets in eV."""
        near = (abs(offsets) < REACH * widths).astype(np.float32)
        line = near * pseudo_voigt(offsets / widths, tails)
        return np.concatenate([line, near / np.maximum(near.sum(axis=0), 1)])

    rng = np.random.default_rng(0)
    nodes = [rng.permutation(np.flatnonzero(np.isfinite(one[:, 0]))) for one in surfaces]
    within_reach = 2 * REACH * pseudo_voigt(np.linspace(-REACH, REACH, 201), tails).mean(axis=1)
    share, error = np.full((2, bands, delays), np.nan)
    for delay in np.flatnonzero(exposure).tolist() if len(present) else ():
        at = np.ascontiguousarray(surfaces[..., delay])
        # Sums over all voxels: of the products of two shapes, and of each line.
        overlap, area = np.empty((2 * len(at), 2 * len(at))), np.empty(len(at))
        for band, own in enumerate(nodes):
            sample = own[:_SAMPLED_NODES]
            node, bins = np.nonzero(abs(energy - at[band, sample, None]) < REACH * widths[band])
            there = shapes(energy[bins] - at[:, sample[node]])
            overlap[band :: len(at)] = there[band :: len(at)] @ there.T * (len(own) / len(sample))
            area[band] = there[band].sum() * len(own) / len(sample) / within_reach[band]
        unmix = np.linalg.pinv(overlap)[: len(at)] * np.where(area > 0, area, np.nan)[:, None]
        node, bins, values = _entries(counts, delay)
        values = values / per_electron
        weights = unmix.astype(np.float32) @ shapes(energy[bins] - at.take(node, axis=1))
        found = weights @ values / exposure[delay]
        # One electron more, so that a band with none is not known to have exactly none.
        floor = np.diag(unmix) ** 2
        exposing = worth[node, bins.astype(int) * _PARTS // len(energy)]
        variance = (weights - found[:, None] * exposing) ** 2 @ np.abs(values) + floor
        share[present, delay], error[present, delay] = found, np.sqrt(variance) / exposure[delay]
    return share, error, exposure


def delay_spectra(counts: Counts) -> np.ndarray:
    """(delay, energy): the sum over all momenta."""
    entries = (_entries(counts, delay)[1:] for delay in range(counts.shape[2]))
    return np.array([np.bincount(*entry, counts.shape[3]) for entry in entries], float)


def _surfaces(fit: BandFit, energy: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Where to read the bands; infinite at the momenta where one is not read.

    Delays that do not support a node get the mean of those that do. A band that is too faint for
    any support is read where the solver expects it, as far as that is clear of the others.
    """
    weight = np.where(fit.supported, np.maximum(fit.uncertainty, 1e-6) ** -2.0, 0)
    total = weight.sum(axis=-1)
    mean = np.full(total.shape, np.inf)
    np.divide(np.sum(weight * fit.energy, axis=-1), total, out=mean, where=total > 0)
    for band in np.flatnonzero(~total.any(axis=(1, 2))):
        guess = fit.energy[band].mean(axis=-1)
        clear = (abs(mean - guess) > REACH * widths[:, None, None]).all(axis=0)
        inside = (guess > energy.min()) & (guess < energy.max())
        mean[band] = np.where(clear & inside, guess, np.inf)
    return np.where(fit.supported, fit.energy, mean[..., None]).astype(np.float32)


def _entries(counts: Counts, delay: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat momentum node, the energy bin and the value of each occupied voxel at a delay."""
    first = counts.start[delay : -1 : counts.shape[2]]
    sizes = counts.start[delay + 1 :: counts.shape[2]] - first
    node = np.repeat(np.arange(len(sizes)), sizes)
    at = np.arange(len(node)) + (first - np.cumsum(sizes) + sizes)[node]
    return node, counts.bin[at], counts.value[at]

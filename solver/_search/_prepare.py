"""Making measured data fit to be fitted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .._core import Counts, Domain, Problem, merge_rows

#: A node is hot where its sum of squares is this many times that of its neighbours.
_HOT = 40
#: A patch is dark where this many electrons are missing, and a spectrum where this many bins are.
_MISSING, _EMPTY_BINS = 20, 3


@dataclass(frozen=True, eq=False)
class Prepared:
    counts: Counts
    #: Whether the values are electrons, whose noise is at least Poisson's.
    counted: bool
    #: What was added to every voxel.
    pedestal: float
    #: How many nodes were emptied as detector faults.
    hot_nodes: int
    #: (node, 2): the bins that lie on the detector, where its outline cuts through the spectra.
    outline: np.ndarray | None


def ascending(problem: Problem, counts: Counts) -> tuple[Problem, Counts]:
    """The same problem and counts, with the lowest energy first."""
    if problem.energy[0] < problem.energy[-1]:
        return problem, counts
    ends = np.repeat(counts.start[:-1] + counts.start[1:] - 1, np.diff(counts.start))
    at = ends - np.arange(len(ends))
    bins = (counts.shape[-1] - 1 - counts.bin[at]).astype(np.uint16)
    turned = Counts(counts.shape, counts.start, bins, counts.value[at])
    return replace(problem, energy=problem.energy[::-1]), turned


def prepare(counts: Counts) -> Prepared:
    counted = counts.are_counts
    counts, hot = _without_hot_nodes(counts)
    counts, outline = _within_outline(counts)
    counts, pedestal = (counts, 0.0) if counted else _on_pedestal(counts)
    return Prepared(counts, counted, pedestal, hot, outline)


def lit_nodes(totals: np.ndarray, gain: float) -> np.ndarray:
    """The nodes outside every dark patch too large to be chance."""
    typical = np.sum(totals * np.maximum(totals - gain, 0), dtype=float) / max(
        float(totals.sum()), 1e-300
    )
    size = int(np.ceil((_MISSING / max(typical / gain, 1e-3)) ** (1 / totals.ndim))) | 1
    dark = ndimage.maximum_filter(totals, size, mode="nearest") <= 1e-3 * typical
    return ~ndimage.maximum_filter(dark, size, mode="nearest")


def _within_outline(counts: Counts) -> tuple[Counts, np.ndarray | None]:
    """Converting angles to momenta leaves empty corners, whose rim would pass for a steep band.

    They are left out of the fit, and filled with the usual spectrum for the search.
    """
    sizes, bins = np.diff(counts.start), counts.shape[-1]
    lit = sizes > 0
    if len(counts.value) < 0.5 * lit.sum() * bins:
        return counts, None
    ends = np.tile([0, bins], (len(lit), 1))
    ends[lit, 0] = counts.bin[counts.start[:-1][lit]]
    ends[lit, 1] = counts.bin[counts.start[1:][lit] - 1].astype(int) + 1
    # Chance empties a bin now and then. It does not empty several where the rest have no gap.
    inside = np.cumsum(np.bincount(ends[lit, 0], minlength=bins + 1)) - np.cumsum(
        np.bincount(ends[lit, 1], minlength=bins + 1)
    )
    occupied = np.bincount(counts.bin, minlength=bins)
    full = np.cumsum(np.r_[0, (occupied > 0.98 * inside[:-1]) & (occupied > 0.3 * lit.sum())])
    cut = np.column_stack([full[ends[:, 0]], full[-1] - full[ends[:, 1]]]) >= _EMPTY_BINS
    if not cut.any():
        return counts, None
    # The bins on the rim are only partly covered.
    lost = np.where(cut, np.abs(ends - [0, bins]) + 1, 0).reshape(*counts.nodes, 2)
    lost = ndimage.maximum_filter(lost, 3, axes=range(len(counts.nodes))[:2]).reshape(-1, 2)
    ends = np.column_stack([lost[:, 0], bins - lost[:, 1]]).clip(0, bins)
    cube, on = (
        counts.dense().reshape(-1, bins),
        (ends[:, :1] <= range(bins)) & (ends[:, 1:] > range(bins)),
    )
    some = np.flatnonzero(lit)[:: lit.sum() // 500 + 1]
    usual = np.ma.median(np.ma.masked_array(cube[some], ~on[some]), axis=0).filled(0)
    cube = np.where(on, cube, usual) * (lit & on.any(axis=1))[:, None]
    return Counts.from_dense(cube.reshape(counts.shape)), ends


def _without_hot_nodes(counts: Counts) -> tuple[Counts, int]:
    """One hot pixel would set the noise scale for all. The fit can do without any node."""
    lit = np.diff(counts.start) > 0
    if lit.sum() < 25:
        return counts, 0
    power = np.zeros(len(lit))
    # In parts, since a full window has tens of millions of values.
    for nodes in np.array_split(
        np.flatnonzero(lit), min(1 + len(counts.value) // 2**20, lit.sum())
    ):
        firsts = counts.start[nodes]
        squares = np.square(counts.value[firsts[0] : counts.start[nodes[-1] + 1]], dtype=float)
        power[nodes] = np.add.reduceat(squares, firsts - firsts[0])
    hot = power > _HOT * np.median(power[lit])
    if hot.any():
        around = ndimage.median_filter(
            power.reshape(counts.nodes), 3, axes=range(len(counts.nodes))[:2]
        )
        hot &= power > _HOT * around.ravel()
    if not hot.any():
        return counts, 0
    sizes = np.diff(counts.start)
    kept, start = np.repeat(~hot, sizes), np.concatenate([[0], np.cumsum(sizes * ~hot)])
    return Counts(counts.shape, start, counts.bin[kept], counts.value[kept]), int(hot.sum())


def _on_pedestal(counts: Counts) -> tuple[Counts, float]:
    """In an image that has been processed, noise does not vanish where the intensity does, and
    values may be negative. On a pedestal its dark parts get no more weight than they deserve."""
    sample = counts.value[:: len(counts.value) // 100_000 | 1]
    lit, pedestal = np.diff(counts.start) > 0, 0.0
    if len(counts.value) > 0.5 * lit.sum() * counts.shape[-1]:
        pedestal = 0.3 * float(np.abs(sample).mean(dtype=float))
    if np.mean(sample < 0) > 0.01:
        pedestal = max(pedestal, -6 * float(np.median(sample[sample < 0])))
    if not pedestal:
        return replace(counts, value=np.maximum(counts.value, 0)), 0.0
    cube = counts.dense()
    cube += np.float32(pedestal) * lit.reshape(*counts.nodes, 1)
    return Counts.from_dense(np.maximum(cube, 0, out=cube)), pedestal


def pool_slices(counts: Counts, domain: Domain, step: float) -> tuple[Counts, np.ndarray]:
    """The sum over a fourth axis, and each slice's shift in eV that was taken out first.

    Only shifts large enough to double the lines are looked for; the fit finds the rest.
    """
    nodes, bins = len(domain.cell_of), counts.shape[-1]
    slices = (len(counts.start) - 1) // nodes
    if slices == 1:
        return Counts((*domain.shape, bins), counts.start, counts.bin, counts.value), np.zeros(1)
    patch = domain.sites(100).of_cell[domain.cell_of]
    target = patch[:, None] * slices + np.arange(slices)
    coarse = merge_rows(counts, target, (patch.max() + 1, slices, bins)).dense().astype(float)
    fine, broad = max(bins / 120, 1), max(bins / 24, 4)
    ridges = ndimage.gaussian_filter1d(coarse, fine) - ndimage.gaussian_filter1d(coarse, broad)
    waves, brightest = fft.rfft(ridges, 2 * bins), coarse.sum(axis=(0, 2)).argmax()
    match = fft.irfft(np.einsum("psw,pw->sw", waves, waves[:, brightest].conj()))
    sizes = np.sqrt(np.square(ridges).sum(axis=(0, 2)))
    best = match.max(axis=1)
    clear = (best > 1.5 * match[:, 0]) & (best > 0.4 * sizes * sizes[brightest])
    moves = np.where(clear, (match.argmax(axis=1) + bins) % (2 * bins) - bins, 0)
    if moves.any():
        moved = counts.bin - np.repeat(
            np.tile(moves.astype(np.int32), nodes), np.diff(counts.start)
        )
        value = counts.value * ((moved >= 0) & (moved < bins))
        counts = replace(counts, bin=(moved % bins).astype(np.uint16), value=value)
    return merge_rows(counts, np.arange(nodes).repeat(slices), (*domain.shape, bins)), moves * step

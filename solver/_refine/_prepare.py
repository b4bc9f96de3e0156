"""Making measured data fit to be fitted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .._core import Counts, Domain, merge_rows

#: A node is hot where its sum of squares is this many times that of its neighbours.
_HOT = 40


@dataclass(frozen=True, eq=False)
class Prepared:
    counts: Counts
    #: Whether the values are electrons, whose noise is at least Poisson's.
    counted: bool
    #: What was added to every voxel.
    pedestal: float
    #: How many nodes were emptied as detector faults.
    hot_nodes: int


def prepare(counts: Counts) -> Prepared:
    counted = counts.are_counts
    counts, hot = _without_hot_nodes(counts)
    counts, pedestal = (counts, 0.0) if counted else _on_pedestal(counts)
    return Prepared(counts, counted, pedestal, hot)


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
    fine, broad = (max(size / abs(step), least) for size, least in ((0.03, 1), (0.15, 4)))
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

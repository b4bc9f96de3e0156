"""Counts and template on a coarse momentum grid, which is small enough to compare and to keep."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from .._core import FWHM_PER_SIGMA, Counts, pseudo_voigt
from ._template import THIN_SLICE, Template

#: Nodes are joined until they hold this many electrons, and the cube no more voxels than this.
_NODE_ELECTRONS, _MOST_VOXELS = 100, 400_000
#: Energy bins are joined into about this many to a line's width, within these numbers on the axis.
_BINS_A_WIDTH, ROWS = 4, (40, 160)


@dataclass(frozen=True, eq=False)
class CoarseCounts:
    """A plane counts as a single slice."""

    cube: np.ndarray  # (kept slice, x, y, energy)
    #: (slice,): which are kept, and the electrons in each.
    kept: np.ndarray
    exposure: np.ndarray
    #: (kx, ky): the electrons at each of the window's own nodes; NaN where it was masked.
    totals: np.ndarray
    #: How many of those nodes are joined along each momentum.
    block: int

    @classmethod
    def of(
        cls, counts: Counts, kept: np.ndarray, masked: np.ndarray, block: int = 0
    ) -> "CoarseCounts":
        nodes, bins = counts.node_totals.reshape(*masked.shape, -1), counts.shape[-1]
        if not block:
            most = min(nodes.sum() / _NODE_ELECTRONS, _MOST_VOXELS / bins / kept.sum())
            fewer = masked.size / max(most, 1)
            block = math.ceil(math.sqrt(fewer) if min(masked.shape) > 1 else fewer)
        i, j, part = np.indices(nodes.shape)
        shape = (kept.sum(), *(math.ceil(size / block) for size in masked.shape))
        target = ((np.cumsum(kept)[part] - 1) * shape[1] + i // block) * shape[2] + j // block
        cube = np.zeros((math.prod(shape), bins), np.float32)
        _add_rows(counts.start, counts.bin, counts.value, np.where(kept, target, -1).ravel(), cube)
        # What is left of a partly masked node would have another spectrum than the whole.
        cube[target[masked][:, kept]] = 0
        totals = np.where(masked, np.nan, nodes.sum(axis=2))
        return cls(cube.reshape(*shape, bins), kept, nodes.sum(axis=(0, 1)), totals, block)

    def filled_in(self, other: "CoarseCounts") -> "CoarseCounts":
        """With those of ``other``'s slices in which this has hardly any electrons."""
        least = THIN_SLICE * np.minimum(other.exposure, self.exposure.max())
        thin = self.kept & (self.exposure < least)
        if not thin.any():
            return self
        cube = np.where(thin[self.kept, None, None, None], other.cube, self.cube)
        return replace(self, cube=cube, exposure=np.where(thin, other.exposure, self.exposure))

    def unshared(self, other: "CoarseCounts", shared: int) -> float:
        """The share of the noise of a difference that is left when ``shared`` electrons cancel."""
        room = np.minimum(self.exposure, other.exposure)
        both = shared * room[self.kept].sum() / max(room.sum(), 1)
        return 1 - 2 * both / max((self.exposure + other.exposure)[self.kept].sum(), 1)

    def summed(self, other: "CoarseCounts") -> np.ndarray:
        """The spectrum of all momenta, no slice counting for more than it does in ``other``."""
        weights = np.minimum(other.exposure / np.maximum(self.exposure, 1), 1)[self.kept]
        return weights / (weights.max() or 1.0) @ self.cube.sum(axis=(1, 2), dtype=float)


class CoarseTemplate:
    """A template on the nodes of some counts, in rows of joined energy bins."""

    def __init__(
        self, template: Template, axes: tuple[np.ndarray, ...], like: CoarseCounts
    ) -> None:
        self.template, self._kept, self._block = template, like.kept, like.block
        bins, step = len(template.energy), float(template.energy[1] - template.energy[0])
        rows = np.clip(_BINS_A_WIDTH * bins * template.step / template.width.min(), *ROWS)
        self._group = max(round(bins / rows), 1)
        self._first = np.arange(0, bins - self._group + 1, self._group)
        self.energy = template.energy[0] + (self._first + (self._group - 1) / 2) * step
        self.step = self._group * step
        self.momenta = _block_means(np.array(np.meshgrid(*axes[:2], indexing="ij")), like.block)
        # Nodes in no cell have the number -1, and so get the mean of all cells.
        cover = np.zeros((*like.cube.shape[1:3], len(template.share) + 1))
        np.add.at(cover, (*np.indices(template.cell.shape) // like.block, template.cell), 1.0)
        cover /= cover.sum(axis=2, keepdims=True)
        self._share, background = (
            cover @ np.vstack([of_cells, of_cells.mean(axis=0)])
            for of_cells in (template.share, self.joined(template.background))
        )
        lines = self.lines(template)
        parts = np.concatenate([lines, np.broadcast_to(background, lines[:1].shape)], dtype="f4")
        #: (slice, x, y, row): the whole spectrum.
        self.total = parts.sum(axis=0)
        #: (component, slice, x, y, row): each band's share of it, then the background's.
        self.shares = parts / self.total

    def whole_rows(self, shift: float) -> slice:
        """An end row that ``shift`` eV has left partly filled would seem to have lost electrons."""
        moved, bins = shift / self.step * self._group, len(self.template.energy)
        ends = 1 - min(moved, 0), bins - 1 - self._group - max(moved, 0)
        return slice(np.sum(self._first < ends[0]), np.sum(self._first <= ends[1]))

    def joined(self, spectra: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """(..., bin) to (..., row), moved back by ``shift`` eV."""
        at = np.arange(len(self.template.energy))[:, None]
        low = self._first + shift / self.step * self._group
        overlaps = np.maximum(np.minimum(at + 1, low + self._group) - np.maximum(at, low), 0)
        return np.tensordot(spectra, overlaps.astype(np.float32), 1)

    def at_nodes(self, maps: np.ndarray) -> np.ndarray:
        """(band, kx, ky, slice) to (band, kept slice, x, y, 1)."""
        return np.moveaxis(_block_means(maps[..., self._kept], self._block), 3, 1)[..., None]

    def lines(self, t: Template, shift: float = 0.0) -> np.ndarray:
        """(band, slice, x, y, row): the lines of ``t``, moved back by ``shift`` eV."""
        bands, per_band = t.bands.astype(float), (-1, 1, 1, 1, 1)
        centre = self.at_nodes(bands)
        spread = self.at_nodes(bands**2) - centre**2 + self.step**2 / 12
        width = np.sqrt(t.width.reshape(per_band) ** 2 + FWHM_PER_SIGMA**2 * spread)
        offset = ((self.energy + shift - centre) / width).astype(np.float32)
        lines = pseudo_voigt(offset, t.lorentzian.reshape(per_band).astype(np.float32))
        lines *= np.moveaxis(self._share, 2, 0)[:, None, :, :, None] * abs(self.step) / width
        return lines


def block_sums(maps: np.ndarray, block: int) -> np.ndarray:
    """(any, kx, ky, ...) summed over blocks of nodes. The last of a row may be smaller."""
    for axis in (1, 2) if block > 1 else ():
        maps = np.add.reduceat(maps, np.arange(0, maps.shape[axis], block), axis)
    return maps


def _block_means(maps: np.ndarray, block: int) -> np.ndarray:
    return block_sums(maps, block) / block_sums(np.ones_like(maps[:1]), block)


@njit(cache=True, nogil=True)
def _add_rows(
    start: np.ndarray, bins: np.ndarray, values: np.ndarray, target: np.ndarray, out: np.ndarray
) -> None:
    for node, row in enumerate(target):
        if row >= 0:
            for at in range(start[node], start[node + 1]):
                out[row, bins[at]] += values[at]

"""A window's counts on a coarse momentum grid, which is small enough to keep as a reference."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from .._core import Counts

#: Nodes are joined until they hold this many electrons, and the cube no more voxels than this.
_NODE_ELECTRONS, _MOST_VOXELS = 100, 400_000
#: A slice with less than this share of the fullest one's electrons is replaced by a later one.
_THIN = 0.25


@dataclass(frozen=True, eq=False)
class Spectra:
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
    def of(cls, counts: Counts, kept: np.ndarray, masked: np.ndarray, block: int = 0) -> "Spectra":
        nodes, bins = counts.per_node().reshape(*masked.shape, -1), counts.shape[-1]
        if not block:
            most = min(nodes.sum() / _NODE_ELECTRONS, _MOST_VOXELS / bins / kept.sum())
            fewer = masked.size / max(most, 1)
            block = math.ceil(math.sqrt(fewer) if min(masked.shape) > 1 else fewer)
        i, j, part = np.indices(nodes.shape)
        shape = (kept.sum(), *(math.ceil(size / block) for size in masked.shape))
        target = ((np.cumsum(kept)[part] - 1) * shape[1] + i // block) * shape[2] + j // block
        cube = np.zeros((math.prod(shape), bins))
        _add_rows(counts.start, counts.bin, counts.value, np.where(kept, target, -1).ravel(), cube)
        # What is left of a partly masked node would have another spectrum than the whole.
        cube[target[masked][:, kept]] = 0
        totals = np.where(masked, np.nan, nodes.sum(axis=2))
        cube = cube.reshape(*shape, bins).astype(np.float32)
        return cls(cube, kept, nodes.sum(axis=(0, 1)), totals, block)

    def filled_in(self, other: "Spectra") -> "Spectra":
        """With those of ``other``'s slices in which this has hardly any electrons."""
        thin = self.kept & (self.exposure < _THIN * np.minimum(other.exposure, self.exposure.max()))
        if not thin.any():
            return self
        cube = np.where(thin[self.kept, None, None, None], other.cube, self.cube)
        return replace(self, cube=cube, exposure=np.where(thin, other.exposure, self.exposure))

    def unshared(self, other: "Spectra", shared: int) -> float:
        """The share of the noise of a difference that is left when ``shared`` electrons cancel."""
        room = np.minimum(self.exposure, other.exposure)
        both = shared * room[self.kept].sum() / max(room.sum(), 1)
        return 1 - 2 * both / max((self.exposure + other.exposure)[self.kept].sum(), 1)

    def summed(self, other: "Spectra") -> np.ndarray:
        """The spectrum of all momenta, no slice counting for more than it does in ``other``."""
        weights = np.minimum(other.exposure / np.maximum(self.exposure, 1), 1)[self.kept]
        return weights / (weights.max() or 1.0) @ self.cube.sum(axis=(1, 2), dtype=float)


def block_sums(maps: np.ndarray, block: int) -> np.ndarray:
    """(any, kx, ky, ...) summed over blocks of nodes. The last of a row may be smaller."""
    for axis in (1, 2):
        maps = np.add.reduceat(maps, np.arange(0, maps.shape[axis], block), axis)
    return maps


def block_means(maps: np.ndarray, block: int) -> np.ndarray:
    return block_sums(maps, block) / block_sums(np.ones_like(maps), block)


@njit(cache=True, nogil=True)
def _add_rows(
    start: np.ndarray, bins: np.ndarray, values: np.ndarray, target: np.ndarray, out: np.ndarray
) -> None:
    for node, row in enumerate(target):
        if row >= 0:
            for at in range(start[node], start[node + 1]):
                out[row, bins[at]] += values[at]

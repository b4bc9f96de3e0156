"""How one slice is preprocessed, in terms that both back ends share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Recipe:
    """Sizes are in bins along (kx, ky, energy); a cut has one bin of ky."""

    shape: tuple[int, int, int]
    #: Each output node as a weighted sum of the nodes of one slice of the counts.
    images: sparse.csr_array
    #: Which slice, along the fourth axis.
    slice_index: int = 0
    #: MCLAHE's tile, or None to leave the contrast alone.
    kernel_size: tuple[int, ...] | None = None
    n_bins: int = 256
    clip_limit: float = 0.15
    #: The top of MCLAHE's range at most, so that a hot pixel cannot squeeze the rest into one bin.
    ceiling: float = np.inf
    smoothing: tuple[float, ...] = (0.0, 0.0, 0.0)


class Tiles(NamedTuple):
    """MCLAHE's tiles along one axis."""

    source: np.ndarray  # (tile, size): the cells that each histogram counts, mirrored at the ends
    first: np.ndarray  # (cell,): a cell blends this tile's map with the next one's
    weight: np.ndarray  # (cell,): the share of the next one

    @classmethod
    def along(cls, cells: int, size: int) -> "Tiles":
        extra = -cells % size
        front = (extra + 1) // 2
        padding = (front + size // 2, extra // 2 + (size + 1) // 2)
        source = np.pad(np.arange(cells, dtype=np.uint32), padding, "symmetric")
        first, within = np.divmod(np.arange(cells) + front, size)
        weight = (within + (0 if size % 2 else 0.5)) / size
        return cls(source.reshape(-1, size), first.astype(np.uint32), weight.astype(np.float32))


def gaussian_taps(sigma: float) -> np.ndarray:
    """The weights that ``scipy.ndimage.gaussian_filter`` uses."""
    radius = int(4 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma if radius else 1)) ** 2)
    return (taps / taps.sum()).astype(np.float32)


def mirrored(cells: int, taps: np.ndarray) -> np.ndarray:
    """The cell numbers of an axis, mirrored far enough at each end for ``taps``."""
    return np.pad(np.arange(cells), len(taps) // 2, "symmetric")


def filter_matrix(cells: int, taps: np.ndarray) -> np.ndarray:
    """The matrix that applies ``taps`` along an axis mirrored at its ends."""
    matrix = np.zeros((cells, cells), np.float32)
    sources = np.lib.stride_tricks.sliding_window_view(mirrored(cells, taps), len(taps))
    np.add.at(matrix, (np.arange(cells)[:, None], sources), taps[None])
    return matrix

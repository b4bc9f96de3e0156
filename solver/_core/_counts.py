"""An immutable histogram that stores only its occupied voxels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numba.cpython.unsafe.numbers import trailing_zeros

from ._errors import InputError
from ._threads import in_blocks

MAX_ENERGY_BINS = 65_535
_WORD = 64  # bits


@dataclass(frozen=True, eq=False)
class Counts:
    """Spectra on a grid of nodes, shaped ``(*nodes, energy)``, in compressed rows.

    Nodes are numbered in C order. Node ``i`` owns the entries ``start[i]:start[i + 1]`` of
    ``bin`` (uint16, ascending) and ``value`` (float32). Most voxels of a live window are empty, so
    this is far smaller than the cube, and several windows can be held at once.
    """

    shape: tuple[int, ...]
    start: np.ndarray
    bin: np.ndarray
    value: np.ndarray

    @classmethod
    def from_dense(cls, cube: np.ndarray) -> "Counts":
        """Copy the non-zero voxels of ``cube``, whose last axis is energy. NaN counts as zero."""
        if cube.shape[-1] > MAX_ENERGY_BINS:
            raise InputError(f"{cube.shape[-1]} energy bins exceed the limit of {MAX_ENERGY_BINS}")
        if cube.dtype != np.uint32:
            cube = np.nan_to_num(cube.astype(np.float32), copy=False, posinf=0, neginf=0)
        rows = np.ascontiguousarray(cube).reshape(-1, cube.shape[-1])
        start = np.zeros(len(rows) + 1, np.int64)
        marks = np.empty((len(rows), -(-rows.shape[1] // _WORD)), np.uint64)
        in_blocks(
            lambda a, b: _mark_occupied(rows[a:b], marks[a:], start[a + 1 :]), len(rows), 4096
        )
        np.cumsum(start, out=start)
        bins, values = np.empty(start[-1], np.uint16), np.empty(start[-1], np.float32)
        in_blocks(
            lambda a, b: _compress(rows[a:b], marks[a:], start[a], bins, values), len(rows), 4096
        )
        return cls(cube.shape, start, bins, values)

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.shape[:-1]

    @cached_property
    def total(self) -> float:
        return float(self.value.sum(dtype=np.float64))

    @cached_property
    def node_totals(self) -> np.ndarray:
        """`per_node` over all energies. It is shared, and must not be changed."""
        return self.per_node()

    @cached_property
    def are_counts(self) -> bool:
        """Whether the values are whole and not negative, as counted electrons are."""
        # In parts, since a full window has tens of millions of values.
        parts = np.array_split(self.value, 1 + len(self.value) // 2**18)
        return all(np.all((part >= 0) & (part == np.rint(part))) for part in parts)

    def spectra(self, nodes: np.ndarray) -> np.ndarray:
        """The float32 spectra at flat node numbers, shaped ``(*nodes.shape, energy)``."""
        flat = np.asarray(nodes, np.int64).ravel()
        if flat.size and not 0 <= flat.min() <= flat.max() < len(self.start) - 1:
            raise IndexError("node number outside the grid")
        out = np.zeros((flat.size, self.shape[-1]), np.float32)
        _expand(self.start, self.bin, self.value, flat, out)
        return out.reshape(*np.shape(nodes), self.shape[-1])

    def dense(self) -> np.ndarray:
        return self.spectra(np.arange(math.prod(self.nodes)).reshape(self.nodes))

    def per_node(self, first: int = 0, stop: int = MAX_ENERGY_BINS) -> np.ndarray:
        """Each node's sum over the energy bins ``first`` to ``stop - 1``."""
        return _sum_rows(self.start, self.bin, self.value, first, stop).reshape(self.nodes)

    def merged(self, factor: int) -> "Counts":
        """Every ``factor`` energy bins as one. The first few are left out if they are left over."""
        if factor == 1:
            return self
        bins, spare = divmod(self.shape[-1], factor)
        target = (np.arange(self.shape[-1]) - spare) // factor
        out = np.zeros_like(self.start), np.empty_like(self.bin), np.zeros_like(self.value)
        _merge_bins(self.start, self.bin, self.value, target, *out)
        return Counts((*self.nodes, bins), out[0], out[1][: out[0][-1]], out[2][: out[0][-1]])


@njit(cache=True, nogil=True)
def _merge_bins(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    target: np.ndarray,
    out_start: np.ndarray,
    out_bins: np.ndarray,
    out_values: np.ndarray,
) -> None:
    used = 0
    for node in range(len(start) - 1):
        last = -1
        for at in range(start[node], start[node + 1]):
            new = target[bins[at]]
            if new >= 0:
                used += new != last
                out_bins[used - 1], last = new, new
                out_values[used - 1] += values[at]
        out_start[node + 1] = used


@njit(cache=True, nogil=True)
def _mark_occupied(rows: np.ndarray, marks: np.ndarray, out: np.ndarray) -> None:
    """Set one bit for each occupied voxel, and count those of each row."""
    for i in range(len(rows)):
        occupied = 0
        for word in range(marks.shape[1]):
            part, bits = rows[i, word * _WORD : (word + 1) * _WORD], np.uint64(0)
            for j in range(len(part)):
                bits |= np.uint64(part[j] != 0) << np.uint64(j)
                occupied += part[j] != 0
            marks[i, word] = bits
        out[i] = occupied


@njit(cache=True, nogil=True)
def _compress(
    rows: np.ndarray, marks: np.ndarray, at: int, bins: np.ndarray, values: np.ndarray
) -> None:
    for i in range(len(rows)):
        for word in range(marks.shape[1]):
            bits = marks[i, word]
            while bits:
                j = np.uint64(word * _WORD) + trailing_zeros(bits)
                bins[at], values[at] = j, rows[i, j]
                at, bits = at + 1, bits & (bits - np.uint64(1))


@njit(cache=True, nogil=True)
def _expand(
    start: np.ndarray, bins: np.ndarray, values: np.ndarray, nodes: np.ndarray, out: np.ndarray
) -> None:
    for i, node in enumerate(nodes):
        for at in range(start[node], start[node + 1]):
            out[i, bins[at]] = values[at]


@njit(cache=True, nogil=True)
def _sum_rows(
    start: np.ndarray, bins: np.ndarray, values: np.ndarray, first: int, stop: int
) -> np.ndarray:
    out = np.zeros(len(start) - 1)
    for node in range(len(out)):
        for at in range(start[node], start[node + 1]):
            if first <= bins[at] < stop:
                out[node] += values[at]
    return out

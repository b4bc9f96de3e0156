"""The momentum grid folded by its symmetry, and smooth functions on it."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from numba import njit
from scipy.spatial.distance import cdist

from ._counts import Counts
from ._geometry import Symmetry, frame_of
from ._problem import Problem
from ._threads import in_blocks

#: The most lattice points that carry the modes, by dimension. Their eigenproblem is cubic.
_LATTICE = {1: 600, 2: 1200}
#: The numbers of some cells, or `EVERY_CELL`.
Cells = np.ndarray | slice
EVERY_CELL = slice(None)
#: Whoever wants a domain that is being built waits for it, and does not build another.
_BUILDING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Sites:
    """A subset of the cells, each of which stands for those around it."""

    cells: np.ndarray
    of_cell: np.ndarray

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Sum (cell, column) over the cells of each site."""
        out = np.zeros((self.of_cell.max() + 1, values.shape[1]))
        _add_rows(np.ascontiguousarray(values), self.of_cell, out)
        return out


@njit(cache=True, nogil=True)
def _add_rows(values: np.ndarray, target: np.ndarray, out: np.ndarray) -> None:
    for i, row in enumerate(target):
        for j in range(values.shape[1]):
            out[row, j] += values[i, j]


@njit(cache=True, nogil=True, fastmath=True)
def _interpolate(
    knots: np.ndarray, weights: np.ndarray, lattice: np.ndarray, out: np.ndarray, back: bool
) -> None:
    """Add to (cell, field) from (knot, field), or ``back`` by the transpose."""
    for i in range(len(knots)):
        for k in range(knots.shape[1]):
            knot, weight = knots[i, k], weights[i, k]
            if back:
                for j in range(out.shape[1]):
                    lattice[knot, j] += weight * out[i, j]
            else:
                for j in range(out.shape[1]):
                    out[i, j] += weight * lattice[knot, j]


class Domain:
    """Nodes that the symmetry maps exactly onto each other form one *cell*.

    Other images of a node fall between nodes, and adding their spectra would blur steep bands. They
    stay cells of their own, and are tied by the *modes*: symmetric functions of unit RMS, ordered
    from the constant to the roughest. Either way each electron enters the likelihood once.
    """

    def __init__(self, axes: tuple[np.ndarray, ...], symmetry: Symmetry) -> None:
        self.shape, self.dimension = tuple(map(len, axes)), len(axes)
        steps = [abs(a[-1] - a[0]) / (len(a) - 1) if len(a) > 1 else 0.0 for a in axes]
        self._step = max(steps) or 1.0
        #: The distance between nodes along each axis, and the length of the longest axis.
        self.steps = np.array([step or self._step for step in steps])
        self.size = float(np.max(self.steps * self.shape))
        if self.dimension == 1:
            # The axis of a cut may double back; only the order of its nodes counts.
            points, group = self._step * np.arange(len(axes[0]))[:, None], np.ones((1, 1, 1))
        else:
            mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
            points = (mesh - symmetry.centre) @ np.linalg.inv(frame_of(symmetry))
            group = symmetry.operations()
        self.symmetric = len(group) > 1
        turn = np.argmax(points @ (np.array([1.0, 0.0137])[: self.dimension] @ group).T, axis=1)
        folded = np.einsum("nij,nj->ni", group[turn], points)
        self.node_of = self.cell_of = np.arange(len(points))
        if self.symmetric:
            first, cell = _distinct(np.rint(folded / self._step * 64 + 0.237))
            self.node_of, self.cell_of = np.unique(first[cell], return_inverse=True)
        self.points = folded[self.node_of]
        self.cells = len(self.points)
        lattice, self._knots, self._weights = _lattice(self.points, self._step)
        share = np.bincount(self._knots.ravel(), self._weights.ravel()) / self.cells
        self.modes = _modes(lattice, group, share)
        #: Cells that the symmetry brings within a node's distance of each other.
        self.orbits = Sites(*_distinct(self._boxes(self._step)))
        #: The length of a cut, or the area of the wedge, in the axes' units.
        self.extent = self._step**self.dimension * len(self.orbits.cells)
        self._sites: dict[int, Sites] = {}

    def sites(self, count: int) -> Sites:
        """At least about ``count`` evenly spread sites, or every cell if that is hardly more."""
        level = int(np.ceil(2 * np.log2(max(count, 1))))
        if level not in self._sites:
            cells = of_cell = np.arange(self.cells)
            wanted = 2 ** (level / 2)
            spacing = (self.extent / wanted) ** (1 / self.dimension)
            if self.cells > 1.5 * wanted:
                of_cell = _distinct(self._boxes(spacing))[1]
                members = np.bincount(of_cell)
                middle = Sites(cells, of_cell).gather(self.points) / members[:, None]
                away = np.square(self.points - middle[of_cell]).sum(axis=1)
                cells = np.lexsort((away, of_cell))[np.cumsum(members) - members]
            self._sites[level] = Sites(cells, of_cell)
        return self._sites[level]

    @property
    def sample(self) -> slice:
        """Some hundreds of cells, which are enough for a median or a share."""
        return slice(None, None, max(1, self.cells // 500))

    def modes_at(self, cells: Cells, count: int) -> np.ndarray:
        """The first ``count`` modes as (cell, mode)."""
        return self._from_lattice(np.ascontiguousarray(self.modes[:, :count]), cells)

    def field(self, coefficients: np.ndarray, cells: Cells) -> np.ndarray:
        """Sums of modes as (cell, field), from (field, mode)."""
        used = self.modes[:, : coefficients.shape[1]]
        return self._from_lattice(used @ coefficients.T.astype(np.float32), cells)

    def project(self, values: np.ndarray, count: int, cells: Cells) -> np.ndarray:
        """The transpose of `field`: (field, mode) from (cell, field)."""
        lattice = np.zeros((len(self.modes), values.shape[1]), np.float32)
        _interpolate(self._knots[cells], self._weights[cells], lattice, values, True)
        return lattice.T @ self.modes[:, :count]

    def _from_lattice(self, lattice: np.ndarray, cells: Cells) -> np.ndarray:
        knots = self._knots[cells]
        out = np.zeros((len(knots), lattice.shape[1]), np.float32)
        _interpolate(knots, self._weights[cells], lattice, out, False)
        return out

    def fold(self, counts: Counts) -> Counts:
        """The counts as (cell, slice, energy), with one slice if there is no fourth axis."""
        slices = (len(counts.start) - 1) // len(self.cell_of)
        shape = (self.cells, slices, counts.shape[-1])
        if self.cells == len(self.cell_of):
            return Counts(shape, counts.start, counts.bin, counts.value)
        return merge_rows(counts, (self.cell_of[:, None] * slices + np.arange(slices)), shape)

    def unfold(self, maps: np.ndarray, nodes: tuple[int, ...]) -> np.ndarray:
        """(map, cell, slice) as (map, *nodes)."""
        return maps.take(self.cell_of, axis=1).reshape(len(maps), *nodes)

    def average(self, maps: np.ndarray) -> np.ndarray:
        """The mean of (map, *nodes) over each cell, as (map, cell, slice)."""
        maps = maps.reshape(len(maps), len(self.cell_of), -1)
        merge = Sites(self.node_of, self.cell_of)
        return np.array([merge.gather(one) for one in maps]) / np.bincount(self.cell_of)[:, None]

    def gradient(self, maps: np.ndarray) -> np.ndarray:
        """The derivatives of (map, cell) along each axis, at each cell's first node."""
        at = np.array(np.unravel_index(self.node_of, self.shape))
        out = np.zeros((self.dimension, *maps.shape), np.float32)
        for axis, move in enumerate(np.eye(self.dimension, dtype=int)[..., None]):
            ends = [np.ravel_multi_index(at + way * move, self.shape, "clip") for way in (1, -1)]
            nodes = 2 - (at[axis] == 0) - (at[axis] == self.shape[axis] - 1)
            after, before = (maps.take(self.cell_of[end], axis=1) for end in ends)
            out[axis] = (after - before) / (nodes.clip(1) * self.steps[axis]).astype(np.float32)
        return out

    def slopes(self, maps: np.ndarray) -> np.ndarray:
        """The size of the gradient of (map, cell)."""
        return np.linalg.norm(self.gradient(maps), axis=0)

    def _boxes(self, spacing: float) -> np.ndarray:
        return np.floor((self.points - self.points.min(axis=0) + self._step / 2.01) / spacing)


def steepest(maps: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The size of the gradient of (map, *nodes), whose nodes are ``steps`` apart."""
    squares = np.zeros(maps.shape, np.float32)
    for axis, step in enumerate(steps, 1):
        if maps.shape[axis] > 1:
            squares += np.gradient(maps, float(step), axis=axis) ** 2
    return np.sqrt(squares)


def domain_of(problem: Problem) -> Domain:
    with _BUILDING:
        return _cached(tuple(tuple(map(float, a)) for a in problem.axes[:2]), problem.symmetry)


@lru_cache(maxsize=6)
def _cached(axes: tuple[tuple[float, ...], ...], symmetry: Symmetry) -> Domain:
    return Domain(tuple(map(np.array, axes)), symmetry)


def merge_rows(counts: Counts, target: np.ndarray, shape: tuple[int, ...]) -> Counts:
    """Add the spectrum of each node to the node ``target`` of a new histogram."""
    target = target.ravel()
    order = np.argsort(target, kind="stable")
    first = np.searchsorted(target[order], np.arange(np.prod(shape[:-1]) + 1))
    room = np.minimum(np.bincount(target, np.diff(counts.start), len(first) - 1), shape[-1])

    def block(a: int, b: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = int(room[a:b].sum()) + 1
        out = np.empty(b - a, np.int64), np.empty(size, np.uint16), np.empty(size, np.float32)
        used = _merge(counts.start, counts.bin, counts.value, order, first[a:], shape[-1], *out)
        return out[0], out[1][:used], out[2][:used]

    sizes, bins, values = map(np.concatenate, zip(*in_blocks(block, len(room), 2048), strict=True))
    return Counts(shape, np.concatenate([[0], np.cumsum(sizes)]), bins, values)


@njit(cache=True, nogil=True)
def _merge(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    length: int,
    sizes: np.ndarray,
    out_bins: np.ndarray,
    out_values: np.ndarray,
) -> int:
    spectrum, used = np.zeros(length, np.float32), 0
    for row in range(len(sizes)):
        for member in range(first[row], first[row + 1]):
            for at in range(start[order[member]], start[order[member] + 1]):
                spectrum[bins[at]] += values[at]
        before = used
        for j in range(length):
            out_bins[used], out_values[used] = j, spectrum[j]
            used += spectrum[j] != 0
            spectrum[j] = 0
        sizes[row] = used - before
    return used


def _distinct(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row of whole numbers, and each row's place among those."""
    index = (index - index.min(axis=0)).astype(np.int64)
    key = np.ravel_multi_index(tuple(index.T), index.max(axis=0) + 1)
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def cubic_spline(away: np.ndarray) -> np.ndarray:
    """Six times the cubic B-spline, so many knots ``away`` from its middle."""
    return np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3


def _lattice(points: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lattice around the points; and each point's knots in it, with their B-spline weights."""
    count, dimension = points.shape
    if count <= _LATTICE[dimension]:
        return points, np.arange(count)[:, None], np.ones((count, 1), np.float32)
    corners = np.array(list(product(range(-1, 3), repeat=dimension)))
    origin, spacing = points.min(axis=0), step
    while True:
        below = np.floor((points - origin) / spacing)
        first, box = _distinct(below)
        around = (below[first, None] + corners).reshape(-1, dimension)
        knots, knot = _distinct(around)
        if len(knots) <= _LATTICE[dimension]:
            break
        spacing *= max(1.02, (len(knots) / _LATTICE[dimension]) ** (1 / dimension))
    away = np.abs(((points - origin) / spacing - below)[:, None] - corners)
    weight = (cubic_spline(away).prod(axis=2) / 6**dimension).astype(np.float32)
    return origin + spacing * around[knots], knot.reshape(-1, len(corners))[box], weight


def _modes(lattice: np.ndarray, group: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Eigenvectors of a symmetrised Matérn kernel. Unlike cosines they leave the edges free.

    ``weight`` is the share of the cells that each point of the lattice stands for.
    """
    reach = np.ptp(lattice, axis=0).max() / 4 or 1.0
    kernel = np.zeros((len(lattice), len(lattice)))
    for operation in group:
        r = cdist(lattice, lattice @ operation.T) / reach
        # In one dimension the smoother kernel's eigenvalues would sink into rounding error.
        kernel += (1 + r + (lattice.shape[1] - 1) * r**2 / 3) * np.exp(-r)
    kernel -= kernel @ weight[:, None]
    kernel -= weight @ kernel
    root = np.sqrt(np.maximum(weight, 1e-3 * weight.max()))
    values, vectors = np.linalg.eigh(kernel * root * root[:, None])
    useful = min(np.sum(values > 1e-13 * values[-1]), np.sum(weight > 0.2 * weight.max()) - 1)
    modes = vectors[:, ::-1][:, :useful] / root[:, None]
    return np.column_stack([np.ones(len(lattice)), modes]).astype(np.float32)

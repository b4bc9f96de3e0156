"""Symmetrisation as a sparse matrix onto a box of nodes around one wedge of the grid.

Maps on the box are shaped (band, slice, kx, ky). A cut has one ky, and a cube one slice.
"""

import math

import numpy as np
from scipy import ndimage, sparse

from .._core import Symmetry

#: A wedge's box must be at most this share of the grid to be worth interpolating back from.
_WORTHWHILE = 0.7
#: The weight of an image off the detector: it counts only where there is no other.
_DARK = 1e-4


class Fold:
    """``margin`` is how many nodes the box keeps around the wedge; None keeps the whole grid."""

    def __init__(
        self, axes: tuple[np.ndarray, ...], symmetry: Symmetry, margin: int | None = None
    ) -> None:
        self.nodes = tuple(map(len, axes))
        plane = [np.asarray(a, float) for a in (*axes, np.zeros(1))[:2]]
        self.grid = (len(plane[0]), len(plane[1]))
        self.slices = math.prod(self.nodes[2:])
        self.symmetry = symmetry if min(self.grid) > 1 else Symmetry()
        self.margin = margin
        self.axes = [axis - c for axis, c in zip(plane, self.symmetry.centre, strict=True)]
        points, self._back = _points(self.axes), None
        grid_axes = self.axes
        if self.symmetry.order > 1 and margin is not None:
            wedge = _into_wedge(points, self.symmetry)
            box = [_covering(a, k, margin) for a, k in zip(self.axes, wedge, strict=True)]
            if len(box[0]) * len(box[1]) < _WORTHWHILE * math.prod(self.grid):
                self.axes, self._back, points = box, _bilinear(box, wedge), _points(box)
        self.shape = (len(self.axes[0]), len(self.axes[1]))
        self._sum = sparse.eye_array(points.shape[1], dtype=np.float32, format="csr")
        if self.symmetry.order > 1:
            images = (_bilinear(grid_axes, op @ points) for op in self.symmetry.operations())
            self._sum = sum(images, start=next(images))

    def images(self, measured: np.ndarray) -> sparse.csr_array:
        """The mean over those images that lie on the grid and where ``measured`` (kx, ky) holds."""
        trust = np.where(measured.ravel(), np.float32(1), np.float32(_DARK))
        total = self._sum
        weights = total.data * trust[total.indices]
        weights /= np.repeat(total @ trust, np.diff(total.indptr))
        return sparse.csr_array((weights, total.indices, total.indptr), total.shape)

    def add(self, maps: np.ndarray) -> np.ndarray:
        """Maps shaped (any, *nodes), summed over the images of each node of the box."""
        columns = np.moveaxis(maps.reshape(len(maps), -1, self.slices), 0, 1)
        total = self._sum @ columns.reshape(len(columns), -1)
        return np.ascontiguousarray(total.T).reshape(len(maps), self.slices, *self.shape)

    def mean(self, maps: np.ndarray) -> np.ndarray:
        """As `add`, but averaged. A node with no image takes the nearest that has one."""
        images = self._sum.sum(axis=1).reshape(self.shape)
        i, j = ndimage.distance_transform_edt(
            images == 0, return_distances=False, return_indices=True
        )
        return self.add(maps)[..., i, j] / images[i, j]

    def unfold(self, maps: np.ndarray) -> np.ndarray:
        """Maps on the box as (band, *nodes)."""
        flat = maps.reshape(len(maps) * self.slices, -1)
        if self._back is not None:
            flat = (self._back @ flat.T).T
        spread = flat.reshape(len(maps), self.slices, -1).swapaxes(1, 2)
        return np.ascontiguousarray(spread).reshape(len(maps), *self.nodes)

    def copies(self, sigma: float) -> np.ndarray:
        """How often a Gaussian of ``sigma`` nodes meets each electron: more than once near axes."""
        if self.symmetry.order == 1:
            return np.ones(self.shape)
        points, step = _points(self.axes), np.array([[_step(axis)] for axis in self.axes])
        apart = (((op @ points - points) / step) ** 2 for op in self.symmetry.operations())
        return np.reshape(sum(np.exp(-d.sum(axis=0) / (4 * sigma**2)) for d in apart), self.shape)


def _points(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)


def _step(axis: np.ndarray) -> float:
    return float(np.ptp(axis) / (len(axis) - 1))


def _into_wedge(points: np.ndarray, symmetry: Symmetry) -> np.ndarray:
    """Each point's image in whichever wedge has the smallest bounding box."""
    sector = 2 * np.pi / symmetry.rotation
    radius, angle = np.hypot(*points), np.arctan2(points[1], points[0])

    def folded(start: float, every: int = 1) -> np.ndarray:
        within = (angle[::every] - start) % sector
        if symmetry.mirror:
            within = np.minimum(within, sector - within)
        return radius[::every] * np.array([np.cos(start + within), np.sin(start + within)])

    starts = np.radians(np.arange(0, 360, 15))
    if symmetry.mirror:
        starts = np.radians(symmetry.mirror_angle) + sector / 2 * np.arange(2 * symmetry.rotation)
    every = 1 + 2 * (len(radius) // 4000)
    return folded(min(starts, key=lambda start: np.ptp(folded(start, every), axis=1).prod()))


def _covering(axis: np.ndarray, k: np.ndarray, margin: int) -> np.ndarray:
    """``axis`` cut or continued so that it spans ``k`` with a margin."""
    step = _step(axis)
    first, last = (k.min() - axis[0]) / step, (k.max() - axis[0]) / step
    return axis[0] + step * np.arange(math.floor(first) - margin, math.ceil(last) + margin + 1)


def _bilinear(axes: list[np.ndarray], points: np.ndarray) -> sparse.csr_array:
    """Interpolation at ``points``; one beyond the outer bin edges gets an empty row."""
    inside = np.ones(points.shape[1], bool)
    cells, shares = [], []
    for axis, k in zip(axes, points, strict=True):
        order, half = np.argsort(axis), _step(axis) / 2
        inside &= (axis.min() - half <= k) & (k <= axis.max() + half)
        # Rounding lets an image that lands on a node take that node alone.
        at = np.interp(k, axis[order], order).round(4)
        cell = np.minimum(at.astype(int), len(axis) - 2)
        cells.append(np.column_stack([cell, cell + 1]))
        shares.append(np.column_stack([cell + 1 - at, at - cell]))
    columns = cells[0][:, :, None] * len(axes[1]) + cells[1][:, None]
    weights = shares[0][:, :, None] * shares[1][:, None] * inside[:, None, None]
    matrix = sparse.csr_array(
        (weights.ravel().astype(np.float32), columns.ravel(), 4 * np.arange(len(inside) + 1)),
        (len(inside), len(axes[0]) * len(axes[1])),
    )
    matrix.eliminate_zeros()
    return matrix

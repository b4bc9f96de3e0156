"""The TensorFlow back end. Cubes stay on the device; only maps of nodes come back.

Every function has one signature with free sizes, so it is traced once. XLA compiles again only
for a new shape, and the number of occupied voxels, which changes every window, stays outside it.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import sparse

from ..._core import Counts
from ._lattice import Lattice
from ._recipe import Recipe, Tiles, filter_matrix, gaussian_taps

_TINY = float(np.finfo(np.float32).tiny)


def _floats(rank: int) -> tf.TensorSpec:
    return tf.TensorSpec([None] * rank, tf.float32)


def _ints(rank: int) -> tf.TensorSpec:
    return tf.TensorSpec([None] * rank, tf.int32)


def _compiled(*signature: Any, xla: bool = True) -> Callable[[Callable], Any]:
    return tf.function(input_signature=signature, jit_compile=xla, autograph=False)


class TensorFlowBackend:
    name = "tensorflow"

    def __init__(self) -> None:
        gpus = tf.config.list_physical_devices("GPU")
        for gpu in gpus:
            # Leave the rest of the card to others. It cannot be set once TensorFlow is in use.
            with contextlib.suppress(RuntimeError):
                tf.config.experimental.set_memory_growth(gpu, True)
        self.device = "GPU" if gpus else "CPU"

    def symmetrise(self, counts: Counts, recipe: Recipe) -> tf.Tensor:
        shape = (len(counts.start) - 1, counts.shape[-1])
        voxels = sparse.csr_array((counts.value, counts.bin, counts.start), shape)
        voxels = voxels[recipe.slice_index :: math.prod(counts.nodes[2:])].tocoo()
        images = recipe.images.tocoo()
        return _sum_images(
            np.column_stack(voxels.coords).astype(np.int32),
            voxels.data,
            np.column_stack(images.coords).astype(np.int32),
            images.data.astype(np.float32),
            np.array([*recipe.shape, images.shape[1]], np.int32),
        )

    def reduce(self, cube: tf.Tensor, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _along_momenta(cube, x, y).numpy()

    def enhance(self, cube: tf.Tensor, recipe: Recipe) -> tf.Tensor:
        if recipe.kernel_size:
            tiles = tuple(
                (axis.source.astype(np.int32), axis.first.astype(np.int32), axis.weight)
                for axis in map(Tiles.along, recipe.shape, recipe.kernel_size)
            )
            limit = recipe.clip_limit * math.prod(recipe.kernel_size)
            cube = _equalise(cube, tiles, recipe.n_bins, limit, recipe.ceiling)
        return _smooth(
            cube, *map(filter_matrix, recipe.shape, map(gaussian_taps, recipe.smoothing))
        )

    def landscape(self, slices: Iterable[Any], count: int, floor: float) -> "TensorFlowLandscape":
        return TensorFlowLandscape(tf.concat([_logarithm(cube, floor) for cube in slices], 0))


class TensorFlowLandscape:
    def __init__(self, log_intensity: tf.Tensor) -> None:
        self._log = log_intensity

    def at(self, bins: np.ndarray) -> np.ndarray:
        return _gather(self._log, bins.T.astype(np.int32)).numpy().T

    def icm(
        self, lattice: Lattice, start: np.ndarray, low: np.ndarray, high: np.ndarray, epochs: int
    ) -> np.ndarray:
        # With the nodes sorted by colour, a move replaces one half of the state without a scatter.
        order = np.argsort(lattice.odd, kind="stable").astype(np.int32)
        rank = np.argsort(order).astype(np.int32)
        colours = np.split(order, [np.count_nonzero(~lattice.odd)])
        graph = tuple(
            tuple(map(tf.constant, (nodes, rank[lattice.neighbour[nodes]], lattice.weight[nodes])))
            for nodes in colours
        )
        # Rounded up, so that windows which differ a little share one compiled program.
        width = min(2 ** int((high - low).max()).bit_length(), self._log.shape[1])
        window, start = np.arange(width, dtype=np.int32), np.clip(start, low, high)
        found = [
            _icm(self._log, graph, *(np.int32(a) for a in bins), window, stiffness, epochs)
            for *bins, stiffness in zip(start, low, high, lattice.stiffness, strict=True)
        ]
        return tf.stack(found).numpy()[:, rank]


@_compiled(_ints(2), _floats(1), _ints(2), _floats(1), _ints(1), xla=False)
def _sum_images(
    voxels: tf.Tensor, values: tf.Tensor, images: tf.Tensor, weights: tf.Tensor, sizes: tf.Tensor
) -> tf.Tensor:
    spectra = tf.scatter_nd(voxels, values, [sizes[3], sizes[2]])
    shape = tf.cast([sizes[0] * sizes[1], sizes[3]], tf.int64)
    matrix = tf.SparseTensor(tf.cast(images, tf.int64), weights, shape)
    return tf.reshape(tf.sparse.sparse_dense_matmul(matrix, spectra), sizes[:3])


@_compiled(_floats(3), ((_ints(2), _ints(1), _floats(1)),) * 3, _ints(0), _floats(0), _floats(0))
def _equalise(
    cube: tf.Tensor, tiles: Any, n_bins: tf.Tensor, limit: tf.Tensor, ceiling: tf.Tensor
) -> tf.Tensor:
    low, high = tf.reduce_min(cube), tf.minimum(tf.reduce_max(cube), ceiling)
    bins = tf.cast(n_bins, tf.float32)
    scaled = tf.where(high > low, (cube - low) / (high - low), 0.0)
    level = tf.cast(tf.minimum(scaled * bins, bins - 1), tf.int32)

    def spread(values: tf.Tensor, axis: int) -> tf.Tensor:
        return tf.reshape(values, [-1 if other == axis else 1 for other in range(3)])

    counts = [tf.shape(source)[0] for source, _, _ in tiles]
    strides = [counts[1] * counts[2] * n_bins, counts[2] * n_bins, n_bins]
    cell = level
    for axis, (source, _, _) in enumerate(tiles):
        cell = tf.gather(cell, tf.reshape(source, [-1]), axis=axis)
        cell += spread(tf.range(tf.size(source)) // tf.shape(source)[1] * strides[axis], axis)
    ones = tf.ones_like(cell, tf.float32)
    histogram = tf.math.unsorted_segment_sum(ones, cell, counts[0] * strides[0])
    histogram = tf.reshape(histogram, [-1, n_bins])
    clipped = tf.minimum(histogram, limit)
    rising = tf.cumsum(clipped + tf.reduce_mean(histogram - clipped, 1, keepdims=True), axis=1)
    rising -= rising[:, :1]
    maps = tf.reshape(tf.math.divide_no_nan(rising, rising[:, -1:]), [-1])

    def blend(at: tf.Tensor, axis: int) -> tf.Tensor:
        if axis == 3:
            return tf.gather(maps, at)
        _, first, weight = tiles[axis]
        at += spread(first * strides[axis], axis)
        near, far = blend(at, axis + 1), blend(at + strides[axis], axis + 1)
        return near + spread(weight, axis) * (far - near)

    return blend(level, 0)


@_compiled(_floats(3), _floats(2), _floats(2))
def _along_momenta(cube: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    return tf.matmul(y, tf.tensordot(x, cube, 1))


@_compiled(_floats(3), _floats(2), _floats(2), _floats(2))
def _smooth(cube: tf.Tensor, x: tf.Tensor, y: tf.Tensor, energy: tf.Tensor) -> tf.Tensor:
    """As matrices, the widths are data, and a new width needs no new program."""
    return tf.tensordot(_along_momenta(cube, x, y), energy, [[2], [1]])


@_compiled(_floats(3), _floats(0))
def _logarithm(cube: tf.Tensor, floor: tf.Tensor) -> tf.Tensor:
    lift = tf.maximum(floor * tf.reduce_mean(cube), _TINY)
    return tf.reshape(tf.math.log(tf.maximum(cube + lift, lift)), [-1, tf.shape(cube)[2]])


@_compiled(_floats(2), _ints(2))
def _gather(log: tf.Tensor, bins: tf.Tensor) -> tf.Tensor:
    return tf.gather(log, bins, batch_dims=1)


@_compiled(
    _floats(2),
    ((_ints(1), _ints(2), _floats(2)),) * 2,
    *[_ints(1)] * 4,
    tf.TensorSpec([], tf.float64),
    _ints(0),
)
def _icm(
    log: tf.Tensor,
    graph: Any,
    start: tf.Tensor,
    low: tf.Tensor,
    high: tf.Tensor,
    window: tf.Tensor,
    stiffness: tf.Tensor,
    epochs: tf.Tensor,
) -> tf.Tensor:
    """One band's bins, the even nodes first. Scores are float64, to break ties as numba does."""
    # Past its corridor a node repeats its last bin, which can only tie with that bin.
    bins = tf.minimum(low[:, None] + window, high[:, None])
    values = tf.gather(log, bins, batch_dims=1)

    def mover(nodes: tf.Tensor, neighbour: tf.Tensor, weight: tf.Tensor) -> Callable:
        own, first = tf.gather(values, nodes), tf.gather(low, nodes)
        last = tf.gather(high, nodes)
        weight = tf.cast(weight, tf.float64)
        total = tf.reduce_sum(weight, 1, keepdims=True)

        def move(even: tf.Tensor, odd: tf.Tensor) -> tf.Tensor:
            around = tf.cast(tf.gather(tf.concat([even, odd], 0), neighbour), tf.float64)
            mean = tf.reduce_sum(weight * around, 1, keepdims=True) / tf.maximum(total, 1e-30)
            choices = tf.cast(tf.minimum(first[:, None] + window, last[:, None]), tf.float64)
            score = tf.cast(own, tf.float64) - stiffness * total * tf.square(choices - mean)
            return tf.minimum(first + tf.argmax(score, 1, tf.int32), last)

        return move

    move_even, move_odd = (mover(*colour) for colour in graph)

    def epoch(done: tf.Tensor, _: tf.Tensor, even: tf.Tensor, odd: tf.Tensor) -> tuple:
        new_even = move_even(even, odd)
        new_odd = move_odd(new_even, odd)
        # The even nodes answer only to the odd ones, so nothing moves again once those rest.
        return done + 1, tf.reduce_any(new_odd != odd), new_even, new_odd

    state = [tf.gather(start, nodes) for nodes, _, _ in graph]
    *_, even, odd = tf.while_loop(
        lambda done, moved, *_: moved & (done < epochs), epoch, (0, True, *state)
    )
    return tf.concat([even, odd], 0)

"""Patterns in units of the noise, less whatever is free to change without being news."""

import numpy as np
from numba import njit

#: Keep free patterns that are empty or coincide from making their equations singular: in
#: electrons, and as the least share that single precision can resolve.
_RIDGE, _RESOLVED = 1e-3, 1e-5
#: Vectors are padded to a multiple of the numbers that the processor takes in one turn of a loop.
_LANES = 32


class Projection:
    def __init__(self, variance: np.ndarray, at_nodes: np.ndarray, rows: np.ndarray) -> None:
        """Free are each of the patterns ``at_nodes`` in each node, and each of ``rows`` in all."""
        self.root, self._rows = np.sqrt(variance), rows
        root = self.root.reshape(-1, len(rows))
        # Each pattern has a further entry of its own, which is its ridge.
        own, length = np.arange(len(at_nodes)), len(rows) + len(at_nodes)
        self._free = np.zeros((len(root), len(own), length + -length % _LANES), np.float32)
        self._free[:, own, len(rows) + own] = np.sqrt(_RIDGE)
        free = self._free[..., : len(rows)]
        np.multiply(at_nodes.reshape(len(own), *root.shape), root, out=free.swapaxes(0, 1))
        _orthonormalise(self._free)
        #: What is left of each voxel's unit variance.
        self.variance = 1 - np.einsum("nie,nie->ne", free, free).reshape(variance.shape)
        overlap = (free[..., rows] * root[:, None, rows]).astype(float)
        whole = variance[..., rows].sum(axis=(0, 1, 2), dtype=float) * (1 + _RESOLVED) + _RIDGE
        shared = np.tensordot(overlap, overlap, ((0, 1), (0, 1)))
        self._row_inverse = np.linalg.inv(np.diag(whole) - shared)

    def __call__(self, pattern: np.ndarray) -> np.ndarray:
        left = self._at_nodes(pattern)
        if self._rows.any():
            level = np.zeros(len(self._rows))
            sums = (self.root * left).sum(axis=(0, 1, 2), dtype=float)
            level[self._rows] = self._row_inverse @ sums[self._rows]
            left -= self._at_nodes(level)
        return left.ravel()

    def _at_nodes(self, pattern: np.ndarray) -> np.ndarray:
        values = np.multiply(self.root, pattern, dtype=np.float32, order="C")
        _project(values.reshape(len(self._free), -1), self._free)
        return values


def inverse_products(columns: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of the products of (pattern, voxel) columns, whatever their units."""
    products = columns @ columns.T
    sizes = np.maximum(np.sqrt(products.diagonal()), 1e-30)
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(products / scale, 1e-9, hermitian=True) / scale


@njit(cache=True, nogil=True, fastmath=True)
def _orthonormalise(free: np.ndarray) -> None:
    for node in range(len(free)):
        for i in range(free.shape[1]):
            vector = free[node, i]
            _take_off(vector, free[node, :i])
            scale = 1 / np.sqrt(np.dot(vector, vector))
            for e in range(len(vector)):
                vector[e] *= scale


@njit(cache=True, nogil=True, fastmath=True)
def _project(values: np.ndarray, free: np.ndarray) -> None:
    padded, rows = np.empty(free.shape[2], np.float32), values.shape[1]
    for node in range(len(free)):
        for e in range(len(padded)):
            padded[e] = values[node, e] if e < rows else np.float32(0)
        _take_off(padded, free[node])
        for e in range(rows):
            values[node, e] = padded[e]


@njit(cache=True, fastmath=True, inline="always")
def _take_off(vector: np.ndarray, orthonormal: np.ndarray) -> None:
    for i in range(len(orthonormal)):
        overlap = np.float32(0)
        for e in range(len(vector)):
            overlap += orthonormal[i, e] * vector[e]
        for e in range(len(vector)):
            vector[e] -= overlap * orthonormal[i, e]

"""A large positive definite system in single precision, solved without stopping other threads.

scipy's wrappers of LAPACK hold the interpreter's lock, which would halt ingest, the page and any
rival fit for as long as a factorisation takes.
"""

import ctypes
import threading

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg.blas import strsv


def _lapack(name: str, matrix: np.ndarray, *flags: bytes) -> bool:
    """Run a routine in place on a square float32 matrix, and say whether it succeeded."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    given = *flags, size, matrix.ctypes.data, size, ctypes.byref(failed)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(given))(address)(*given)
    return not failed.value


class Cholesky:
    """Of the upper triangle of ``matrix``, with a ``diagonal`` in double precision for its own.

    Raises `FloatingPointError` unless that is definite.
    """

    def __init__(self, matrix: np.ndarray, diagonal: np.ndarray) -> None:
        if not np.all(diagonal > 0):
            raise FloatingPointError
        # The priors span more orders of magnitude than single precision has.
        self._scale = diagonal**-0.5
        scale = self._scale.astype(np.float32)
        self._upper = upper = np.multiply(matrix, scale, dtype=np.float32, order="C")
        upper *= scale[:, None]
        upper *= ~np.tri(len(upper), dtype=bool)
        np.fill_diagonal(upper, 1)
        if not (_lapack("spotrf", upper, b"L") and np.isfinite(upper.diagonal()).all()):
            raise FloatingPointError
        self._lock = threading.Lock()
        self._inverse: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, vector: np.ndarray) -> np.ndarray:
        half = strsv(self._upper.T, vector * self._scale, lower=True)
        return strsv(self._upper.T, half, lower=True, trans=True) * self._scale

    def quadratic(self, vector: np.ndarray) -> float:
        return float(np.sum(np.square(self._upper @ (vector / self._scale).astype(np.float32))))

    @property
    def root_diagonal(self) -> np.ndarray:
        """Its product is the root of the determinant."""
        return self._upper.diagonal() / self._scale

    @property
    def inverse_diagonal(self) -> np.ndarray:
        return self._inverted()[1]

    def inverse_among(self, places: np.ndarray) -> np.ndarray:
        rows = self._inverted()[0][places] * self._scale[places, None]
        return rows @ rows.T

    def _inverted(self) -> tuple[np.ndarray, np.ndarray]:
        """The factor's inverse, and the diagonal of the matrix's."""
        with self._lock:
            if self._inverse is None:
                root = self._upper.copy()
                # An unknown that its prior holds tightly has a pivot all but one. What the data
                # tell of it lies in the difference, so pivots are kept out of single sums.
                taken, pivots = _beside_diagonal(root.T), np.square(root.diagonal(), dtype=float)
                _lapack("strtri", root, b"L", b"N")
                variances = 1 / np.where(taken < pivots, 1 - taken, pivots) + _beside_diagonal(root)
                self._inverse = root, variances * self._scale**2
            return self._inverse


def _beside_diagonal(matrix: np.ndarray) -> np.ndarray:
    """Each row's sum of squares, less its element on the diagonal."""
    diagonal = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0)
    sums = np.einsum("ij,ij->i", matrix, matrix)
    np.fill_diagonal(matrix, diagonal)
    return sums.astype(float)

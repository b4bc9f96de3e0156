"""The CPU back end, with an exact ICM that scans only the bins that could win."""

from collections.abc import Iterable

import numpy as np
from numba import njit
from scipy import sparse

from ..._core import Counts, in_blocks
from ._lattice import Lattice
from ._numba_preprocess import correlate, equalise, symmetrise
from ._recipe import Recipe, gaussian_taps

_TINY = np.finfo(np.float32).tiny
#: Spectra that stay in the cache between the steps of taking the logarithm.
_CHUNK = 256


class NumbaBackend:
    name = "numba"
    device = "CPU"

    def symmetrise(self, counts: Counts, recipe: Recipe) -> np.ndarray:
        return symmetrise(counts, recipe)

    def reduce(self, cube: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # Each row of x is a narrow Gaussian, so a sparse product does a fraction of the work.
        rows = sparse.csr_array(x) @ cube.reshape(len(cube), -1)
        return y @ rows.reshape(len(x), *cube.shape[1:])

    def enhance(self, cube: np.ndarray, recipe: Recipe) -> np.ndarray:
        if recipe.kernel_size:
            equalise(cube, recipe.kernel_size, recipe.n_bins, recipe.clip_limit, recipe.ceiling)
        return correlate(cube, [gaussian_taps(sigma) for sigma in recipe.smoothing])

    def landscape(self, slices: Iterable[np.ndarray], count: int, floor: float) -> "NumbaLandscape":
        for index, cube in enumerate(slices):
            rows = np.asarray(cube, np.float32).reshape(-1, cube.shape[-1])
            if index == 0:
                logs = np.empty((count, *rows.shape), np.float32)
                tops = np.empty(logs.shape[:2], np.float32)
            _logarithm(rows, floor, logs[index], tops[index])
        return NumbaLandscape(logs.reshape(tops.size, -1), tops.ravel())


def _logarithm(rows: np.ndarray, floor: float, out: np.ndarray, top: np.ndarray) -> None:
    lift = np.float32(max(floor * rows.mean(), _TINY) if floor else _TINY)

    def work(first: int, last: int) -> None:
        for a in range(first, last, _CHUNK):
            span = slice(a, min(a + _CHUNK, last))
            chunk = np.add(rows[span], lift, out=out[span])
            np.log(np.maximum(chunk, lift, out=chunk), out=chunk).max(axis=1, out=top[span])

    in_blocks(work, len(rows), 4 * _CHUNK)


class NumbaLandscape:
    def __init__(self, log_intensity: np.ndarray, top: np.ndarray) -> None:
        self._log, self._top = log_intensity, top

    def at(self, bins: np.ndarray) -> np.ndarray:
        return self._log.take(np.arange(len(self._log)) * self._log.shape[1] + bins)

    def icm(
        self, lattice: Lattice, start: np.ndarray, low: np.ndarray, high: np.ndarray, epochs: int
    ) -> np.ndarray:
        state = np.clip(start, low, high).astype(np.int32)
        graph = lattice.neighbour, lattice.weight, lattice.odd

        def work(first: int, last: int) -> None:
            for b in range(first, last):
                stiffness = lattice.stiffness[b]
                _icm(self._log, self._top, *graph, stiffness, low[b], high[b], epochs, state[b])

        in_blocks(work, len(state))
        return state


@njit(cache=True, nogil=True, error_model="numpy")
def _icm(
    log: np.ndarray,
    top: np.ndarray,
    neighbour: np.ndarray,
    weight: np.ndarray,
    odd: np.ndarray,
    stiffness: float,
    low: np.ndarray,
    high: np.ndarray,
    epochs: int,
    state: np.ndarray,
) -> None:
    """A node's score is log I − pull · (bin − mean)², about the mean of its neighbours.

    No bin beats the present score unless the spectrum's top would, which bounds the search, and
    a node whose neighbours have not moved has nothing new to find.
    """
    waiting = np.empty((2, len(state) + 1), np.int32)
    size = np.zeros(2, np.int64)
    listed = np.ones(len(state), np.bool_)
    for node in range(len(state)):
        side = int(odd[node])
        waiting[side, size[side]] = node
        size[side] += 1
    for turn in range(2 * epochs):
        side = turn % 2
        due, size[side] = size[side], 0
        for node in waiting[side, :due]:
            listed[node] = False
            total = mean = 0.0
            for link in range(neighbour.shape[1]):
                total += weight[node, link]
                mean += np.float64(weight[node, link]) * state[neighbour[node, link]]
            mean /= max(total, 1e-30)
            pull, now = stiffness * total, state[node]
            slack = np.float64(top[node]) - log[node, now] + pull * (now - mean) ** 2
            reach = min(np.sqrt(slack / max(pull, 1e-30)), 1e6) + 1e-6
            first = max(low[node], int(np.ceil(mean - reach))) if pull else low[node]
            last = min(high[node], int(mean + reach)) if pull else high[node]
            best, winner = -np.inf, now
            for e in range(first, last + 1):
                score = log[node, e] - pull * (e - mean) ** 2
                if score > best:
                    best, winner = score, e
            if winner != now:
                state[node] = winner
                for other in neighbour[node]:
                    if other != node and not listed[other]:
                        listed[other] = True
                        waiting[1 - side, size[1 - side]] = other
                        size[1 - side] += 1
        if size[0] + size[1] == 0:
            return

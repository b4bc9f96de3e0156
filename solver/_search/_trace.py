"""Following ridges with a Markov random field, solved by dynamic programming.

Iterated conditional modes moves one node at a time, and so keeps to the ridge nearest its start.
Messages passed along whole rows and columns carry a band across the grid instead.
"""

import numpy as np
from numba import njit
from scipy import ndimage

from ._sketch import Sketch


def trace(score: np.ndarray, eta: float) -> np.ndarray:
    """The labels that collect most of ``score``, (*nodes, label), and differ least from neighbours.

    A difference of ``eta`` labels costs half a unit of score, rising linearly beyond.
    """
    jumps = np.arange(1, int(np.clip(3 * eta, 2, max(score.shape[-1] - 1, 2))) + 1) / eta
    cost = np.where(jumps < 1, jumps**2 / 2, jumps - 0.5).astype(np.float32)
    if score.ndim == 2:
        return _sweep(score, 0, cost).argmax(axis=-1)
    rows, columns = (_sweep(_sweep(score, a, cost) / 2, 1 - a, cost) for a in (0, 1))
    return (rows + columns).argmax(axis=-1)


def _sweep(score: np.ndarray, axis: int, cost: np.ndarray) -> np.ndarray:
    """The best total along ``axis`` of any path through each label, less the best of all."""
    score = np.moveaxis(score, axis, 0)
    both = np.ascontiguousarray(np.stack([score, score[::-1]], axis=1), np.float32)
    _pass_messages(both.reshape(len(both), -1, both.shape[-1]), cost)
    total = both[:, 0] + both[::-1, 1] - score
    return np.moveaxis(total - total.max(axis=-1, keepdims=True), 0, axis)


@njit(cache=True, nogil=True, fastmath=True)
def _pass_messages(score: np.ndarray, cost: np.ndarray) -> None:
    """Add to each of (step, chain, label) the best that the steps before it can pass on."""
    labels = score.shape[2]
    message = np.empty(labels, np.float32)
    for step in range(1, len(score)):
        for chain in range(score.shape[1]):
            previous, current = score[step - 1, chain], score[step, chain]
            for j in range(labels):
                message[j] = previous[j]
            for jump in range(1, min(len(cost) + 1, labels)):
                price, sent, got = cost[jump - 1], previous[jump:], message[jump:]
                for j in range(labels - jump):
                    message[j] = max(message[j], sent[j] - price)
                for j in range(labels - jump):
                    got[j] = max(got[j], previous[j] - price)
            top = message[0]
            for j in range(labels):
                top = max(top, message[j])
            for j in range(labels):
                current[j] += message[j] - top


def trace_together(sketch: Sketch, bands: np.ndarray, reach: float, eta: float) -> np.ndarray:
    """Bend all bands alike by up to ``reach`` eV, then each alone between its neighbours."""
    shifts = sketch.shifts(reach)
    # Any clear ridge is as good as another, so that the nearest wins and not the strongest.
    clear = np.tanh(2 * sketch.ridge)
    score = sum(sketch.along(band[None], shifts, clear)[0] for band in bands) / len(bands)
    score -= np.float32(0.5) * np.tanh(np.abs(shifts * sketch.step)).astype(np.float32)
    bands = bands + sketch.step * shifts[trace(score, eta / sketch.step)]
    if len(bands) == 1:
        return bands
    shifts, out = sketch.shifts(2 * sketch.width), bands.copy()
    for i, band in enumerate(bands):
        apart = np.delete(bands, i, axis=0) - band
        above = np.where(apart >= 0, apart, np.inf).min(axis=0)[..., None] / 2
        below = np.where(apart <= 0, apart, -np.inf).max(axis=0)[..., None] / 2
        moves = shifts * sketch.step
        score = sketch.along(band[None], shifts, sketch.ridge)[0]
        score -= ((moves > above) | (moves < below)) + 0.1 * np.abs(moves) / sketch.width
        out[i] += moves[trace(score, eta / sketch.step)]
    return out


def unexplained(sketch: Sketch, bands: np.ndarray) -> np.ndarray:
    """The sketch's ridges, without those that ``bands`` lie on."""
    ridge = sketch.ridge.copy()
    for band in bands:
        ridge[np.abs(sketch.energy - band[..., None]) < 0.8 * sketch.width] = -0.1
    return ridge


def trace_strongest(sketch: Sketch, count: int, bias: np.ndarray | float, eta: float) -> np.ndarray:
    """The ``count`` strongest separate ridges, highest first. ``bias`` is added along energy."""
    bands = np.empty((0, *sketch.shape))
    for _ in range(count):
        score = unexplained(sketch, bands) + np.float32(bias)
        bands = np.concatenate([bands, sketch.energy[trace(score, eta / sketch.step)][None]])
    return ndimage.median_filter(np.sort(bands, axis=0)[::-1], 3, axes=range(1, bands.ndim))

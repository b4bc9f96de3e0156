"""Following ridges with a Markov random field, solved by dynamic programming.

Iterated conditional modes moves one node at a time, and so keeps to the ridge nearest its start.
Messages passed along whole rows and columns carry a band across the grid instead.
"""

import numpy as np
from numba import njit
from scipy import ndimage

from .._core import steepest
from ._ridge_map import RidgeMap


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


def across(
    ridges: RidgeMap, band: np.ndarray, slant: np.ndarray, reach: float, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``ridge`` beside a band as (*nodes, move), and the moves, which are square to the band.

    A move changes the band's energy by ``slant`` times as much.
    """
    shifts = ridges.shifts(reach)
    at = np.rint(slant[..., None] * shifts).astype(np.int32)
    return ridges.along(band[None], at, ridge)[0], (shifts * ridges.step).astype(np.float32)


def trace_together(ridges: RidgeMap, bands: np.ndarray, reach: float, eta: float) -> np.ndarray:
    """Bend all bands alike by up to ``reach`` eV, then each alone between its neighbours."""
    # Any clear ridge is as good as another, so that the nearest wins and not the strongest.
    clear, slants = np.tanh(2 * ridges.ridge), ridges.slant(bands)
    slant, moves = slants.mean(axis=0), ridges.shifts(reach) * ridges.step
    score = sum(across(ridges, band, slant, reach, clear)[0] for band in bands) / len(bands)
    score -= np.float32(0.5) * np.tanh(np.abs(moves) / (5 * ridges.unit)).astype(np.float32)
    bands = bands + slant * moves[trace(score, eta / ridges.step)]
    if len(bands) == 1:
        return bands
    out = bands.copy()
    for i, (band, slant) in enumerate(zip(bands, slants, strict=True)):
        apart = (np.delete(bands, i, axis=0) - band) / slant
        above = np.where(apart >= 0, apart, np.inf).min(axis=0)[..., None] / 2
        below = np.where(apart <= 0, apart, -np.inf).max(axis=0)[..., None] / 2
        score, moves = across(ridges, band, slant, 2 * ridges.width, ridges.ridge)
        score -= ((moves > above) | (moves < below)) + 0.1 * np.abs(moves) / ridges.width
        out[i] += slant * moves[trace(score, eta / ridges.step)]
    return out


def unexplained(ridges: RidgeMap, bands: np.ndarray) -> np.ndarray:
    """The ridges, without those that ``bands`` lie on."""
    ridge = ridges.ridge.copy()
    for band, slant in zip(bands, ridges.slant(bands), strict=True):
        ridge[
            np.abs(ridges.energy - band[..., None]) < 0.8 * ridges.width * slant[..., None]
        ] = -0.1
    return ridge


def trace_strongest(
    ridges: RidgeMap, count: int, bias: np.ndarray | float, eta: float
) -> np.ndarray:
    """The ``count`` strongest separate ridges, highest first. ``bias`` is added along energy."""
    bands = np.empty((0, *ridges.shape))
    seen = ridges.energy[ridges.energy <= max(ridges.top, ridges.energy[1])]
    labels = np.concatenate([[seen[0] - ridges.step], seen, [seen[-1] + 2 * ridges.step]])
    # A band may leave the picture, and would rather do that than follow the noise.
    noise = min(1.5 * float(np.median(np.abs(ridges.ridge[..., : len(seen)]))), 0.15)
    for _ in range(count):
        score = (unexplained(ridges, bands) + np.float32(bias))[..., : len(seen)]
        outside = np.broadcast_to(bias, len(ridges.energy))[[0, len(seen) - 1]] + noise
        score = np.pad(score, [(0, 0)] * len(ridges.shape) + [(1, 1)])
        score[..., [0, -1]] = outside * ridges.weight[..., None]
        found = ndimage.median_filter(labels[trace(score, eta / ridges.step)], 3)
        bands = np.concatenate([bands, _continued(ridges, found)[None]])
    return np.sort(bands, axis=0)[::-1]


def _continued(ridges: RidgeMap, band: np.ndarray) -> np.ndarray:
    """``band``, going on beyond the picture as steeply as it left."""
    out, slope = band.copy(), steepest(band[None], ridges.spacing)[0]
    for sign, limit in (1, ridges.top), (-1, ridges.energy[0]):
        beyond = sign * (band - limit)
        # Next to the rim, the ridges are bent by the rim itself.
        gone = beyond > -ridges.width / 2
        if np.any(beyond > 0) and not gone.all():
            inside = ndimage.distance_transform_edt(~gone, ridges.spacing)
            rim = ~gone & (inside <= 3 * ridges.spacing.max())
            away = ndimage.distance_transform_edt(gone, ridges.spacing) - ridges.spacing.min() / 2
            out[gone] = limit + sign * (np.median(slope[rim]) * away[gone] - ridges.width / 2)
    return out

"""Following ridges with a Markov random field, solved by dynamic programming.

Iterated conditional modes moves one node at a time, and so keeps to the ridge nearest its start.
Messages passed along whole rows and columns carry a band across the grid instead.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import njit
from scipy import ndimage

from .._core import map_on_cores, steepest
from ._ridge_map import RidgeMap

_Passing = Callable[[np.ndarray, np.ndarray], None]
#: The toll for moving along a clear ridge, as a share of that for crossing plain background.
_LEAST_TOLL = 0.005
#: So many chains at a time fit in the processor's nearest cache.
_CHAINS = 16


def trace(score: np.ndarray, eta: float) -> np.ndarray:
    """The labels that collect most of ``score``, (*nodes, label), and differ least from neighbours.

    A difference of ``eta`` labels costs half a unit of score, rising linearly beyond.
    """
    hops = _hops(eta, score.shape[-1])
    return _best_labels(score, lambda both, _: _pass_messages(both, *hops), score)


def _hops(eta: float, labels: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and prices, of which the cheapest choice for each jump is that jump's cost.

    The cost is convex, so unit hops that rise in price will do. Where it is linear, so will hops of
    doubling length.
    """
    longest = int(np.clip(3 * eta, 2, max(labels - 1, 2)))
    ends, curved = [0], math.ceil(eta)
    while ends[-1] < longest:
        ends.append(min(ends[-1] + max(ends[-1] - curved + 1, 1), longest))
    jumps = np.divide(ends, eta)
    cost = np.where(jumps < 1, jumps**2 / 2, jumps - 0.5)
    return np.diff(ends), np.diff(cost).astype(np.float32)


def _best_labels(score: np.ndarray, passing: _Passing, toll: np.ndarray) -> np.ndarray:
    def sweep(score: np.ndarray, axis: int) -> np.ndarray:
        """The best total along ``axis`` of any path through each label, less the best of all."""
        score, tolls = np.moveaxis(score, axis, 0), np.moveaxis(toll, axis, 0)
        both, tolls = (np.stack([a, a[::-1]], axis=1, dtype=np.float32) for a in (score, tolls))
        chains = np.ascontiguousarray(both).reshape(len(both), -1, both.shape[-1])
        passing(chains, tolls.reshape(chains.shape))
        both = chains.reshape(both.shape)
        total = both[:, 0] + both[::-1, 1] - score
        return np.moveaxis(total - total.max(axis=-1, keepdims=True), 0, axis)

    if score.ndim == 2:
        return sweep(score, 0).argmax(axis=-1)
    rows, columns = (sweep(sweep(score, a) / 2, 1 - a) for a in (0, 1))
    return (rows + columns).argmax(axis=-1)


@njit(cache=True, nogil=True)
def _pass_tolls(score: np.ndarray, toll: np.ndarray) -> None:
    """As `_pass_messages`, for paths that pay the ``toll`` of each label that they pass."""
    for step in range(1, len(score)):
        for chain in range(score.shape[1]):
            message = score[step - 1, chain].copy()
            price = np.minimum(toll[step - 1, chain], toll[step, chain])
            for j in range(1, len(message)):
                message[j] = max(message[j], message[j - 1] - price[j])
            for j in range(len(message) - 2, -1, -1):
                message[j] = max(message[j], message[j + 1] - price[j + 1])
            score[step, chain] += message - message.max()


@njit(cache=True, nogil=True, fastmath=True)
def _pass_messages(score: np.ndarray, hops: np.ndarray, prices: np.ndarray) -> None:
    """Add to each of (step, chain, label) the best that the steps before it can pass on.

    From one step to the next, a path may take each of ``hops`` once, at its price.
    """
    labels, rim = score.shape[2], hops.max() * _CHAINS
    size = labels * _CHAINS
    # With the chains side by side, a hop is one long loop.
    old = np.full(size + 2 * rim, -1e30, np.float32)
    new = old.copy()
    for first in range(0, score.shape[1], _CHAINS):
        chains = score[:, first : first + _CHAINS]
        for step in range(1, len(score)):
            for chain in range(chains.shape[1]):
                previous, message = score[step - 1, first + chain], old[rim + chain :: _CHAINS]
                for j in range(labels):
                    message[j] = previous[j]
            for i in range(len(hops)):
                hop = hops[i] * _CHAINS
                _hop(old[rim - hop :], old[rim:], old[rim + hop :], prices[i], new[rim:-rim])
                old, new = new, old
            for chain, current in enumerate(chains[step]):
                message, top = old[rim + chain : -rim : _CHAINS], np.float32(-1e30)
                for j in range(labels):
                    top = max(top, message[j])
                for j in range(labels):
                    current[j] += message[j] - top


@njit(cache=True, nogil=True, fastmath=True)
def _hop(
    below: np.ndarray, here: np.ndarray, above: np.ndarray, price: float, out: np.ndarray
) -> None:
    for j in range(len(out)):
        out[j] = max(here[j], max(below[j], above[j]) - price)


def across(
    ridges: RidgeMap, band: np.ndarray, slant: np.ndarray, reach: float, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``ridge`` beside a band as (*nodes, move), and the moves, which are square to the band.

    A move changes the band's energy by ``slant`` times as much.
    """
    shifts = ridges.shifts(reach)
    return ridges.along(band, shifts, ridge, slant), (shifts * ridges.step).astype(np.float32)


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

    def alone(i: int) -> np.ndarray:
        band, slant = bands[i], slants[i]
        apart = (np.delete(bands, i, axis=0) - band) / slant
        above = np.where(apart >= 0, apart, np.inf).min(axis=0)[..., None] / 2
        below = np.where(apart <= 0, apart, -np.inf).max(axis=0)[..., None] / 2
        score, moves = across(ridges, band, slant, 2 * ridges.width, ridges.ridge)
        score -= (moves > above) | (moves < below)
        score -= np.float32(0.1) * np.abs(moves) / np.float32(ridges.width)
        return band + slant * moves[trace(score, eta / ridges.step)]

    return np.array(map_on_cores(alone, range(len(bands))))


def unexplained(ridges: RidgeMap, bands: np.ndarray) -> np.ndarray:
    """The ridges, without those that ``bands`` lie on."""
    return np.where(ridges.near(bands, 0.8), np.float32(-0.1), ridges.ridge)


def trace_strongest(
    ridges: RidgeMap, count: int, bias: np.ndarray | float = 0.0, clear_at: float = 0.5
) -> np.ndarray:
    """The ``count`` clearest separate ridges, highest first. ``bias`` is added along energy.

    Climbing along a ridge is nearly free, and crossing a valley to another costs its length. A
    ridge counts as clear from the height ``clear_at``, if that is above the noise.
    """
    bands, ends = np.empty((0, *ridges.shape)), [(0, 0)] * len(ridges.shape) + [(1, 1)]
    seen = ridges.energy[ridges.energy <= max(ridges.top, ridges.energy[1])]
    labels = np.concatenate([[seen[0] - ridges.step], seen, [seen[-1] + 2 * ridges.step]])
    bias = np.pad(np.broadcast_to(bias, len(ridges.energy))[: len(seen)], 1, "edge")
    # A band may leave the picture, and would rather do that than follow the noise.
    noise = min(3 * float(np.median(np.abs(ridges.ridge[..., : len(seen)]))), 0.2)
    length = ridges.step / (2 * ridges.scales.aspect * ridges.spacing.mean())
    for _ in range(count):
        ridge = np.pad(unexplained(ridges, bands)[..., : len(seen)], ends, "edge")
        clear = np.tanh(ridge / max(clear_at, noise))
        score, toll = clear + clear_at * ridge, length * (np.square(1 - clear) + _LEAST_TOLL)
        score[..., [0, -1]] = noise * ridges.weight[..., None]
        found = ndimage.median_filter(labels[_best_labels(score + bias, _pass_tolls, toll)], 3)
        found = ndimage.gaussian_filter(_continued(ridges, found), 0.7, mode="nearest")
        bands = np.concatenate([bands, found[None]])
    return np.sort(bands, axis=0)[::-1]


def _continued(ridges: RidgeMap, band: np.ndarray) -> np.ndarray:
    """``band``, going on beyond the picture as steeply as it left."""
    out, slope = band.copy(), steepest(band[None], ridges.spacing)[0]
    for sign, limit in (1, ridges.top), (-1, ridges.energy[0]):
        beyond = sign * (band - limit)
        # Next to the rim, the ridges are bent by the rim itself.
        gone = beyond > -ridges.width / 2
        if gone.all() and np.any(beyond > 0):
            out[:] = limit + sign * ridges.scales.span
        elif np.any(beyond > 0):
            inside = ndimage.distance_transform_edt(~gone, ridges.spacing)
            rim = ~gone & (inside <= 3 * ridges.spacing.max())
            away = ndimage.distance_transform_edt(gone, ridges.spacing) - ridges.spacing.min() / 2
            out[gone] = limit + sign * (np.median(slope[rim]) * away[gone] - ridges.width / 2)
    return out

"""Where the bands may lie, judging by the ridge map alone. Maps are (band, *ridges nodes)."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from .._core import REACH, map_on_cores
from ._align import OWN_REACH, find_shifts, shift_profiles
from ._order import FLAT, in_order, listed_order, nearest_neighbour
from ._ridge_map import RidgeMap
from ._smoothing import smoothed
from ._trace import across, trace, trace_strongest, trace_together, unexplained

_MOST_BYSTANDERS = 4
#: They are looked for in ridges averaged along a band by a Gaussian of this many nodes.
_ALONG = 1.4
#: Up to this many bands may each be expected to have a ridge of its own.
_FEW = 6
#: The heights in the ridge map from which a strong and a faint ridge count as clear.
_CLEAR_AT = 0.5, 0.08


@dataclass(frozen=True, eq=False)
class Guess:
    bands: np.ndarray
    #: Whether to begin with broad lines of equal strength, which sort out crowded bands.
    broad: bool = False


def guess_blindly(ridges: RidgeMap, count: int) -> list[Guess]:
    """The strongest ridges, and those that run furthest however faint they become."""
    return _promising(ridges, [Guess(trace_strongest(ridges, count, 0, at)) for at in _CLEAR_AT])


def guess_from(
    seed: np.ndarray, ridges: RidgeMap, shifts: np.ndarray | None, eta: float
) -> list[Guess]:
    """The seed shifted band by band, shifted as a whole, and bent onto the ridges."""
    count, column = len(seed), (-1, *[1] * len(ridges.shape))
    if shifts is None:
        common, rigid = find_shifts(ridges, seed)
        together = seed + common
    else:
        seed = rigid = together = seed + shifts.reshape(column)
    guesses = [Guess(rigid)]
    if count > 1:
        guesses += [Guess(together), Guess(together, broad=True)]
    if seed.reshape(count, -1).std(axis=1).max() < FLAT * ridges.unit:
        traced = trace_together(ridges, seed, np.ptp(ridges.energy), eta)
        guesses.append(Guess(traced))
        if count > 1:
            guesses += _unlike(ridges, seed.reshape(count, -1)[:, 0], traced)
    else:
        traced = trace_together(ridges, rigid, 3 * ridges.unit, eta)
        if ridges.height(rigid).mean() < 0.6 * ridges.height(traced).mean():
            guesses.append(Guess(traced))
        if shifts is None and 1 < count <= _FEW:
            guesses.append(Guess(_one_by_one(ridges, together)))
    return _promising(ridges, guesses)


def _one_by_one(ridges: RidgeMap, seed: np.ndarray) -> np.ndarray:
    """Each band shifted to a ridge that no other has taken, even where the seeds coincide."""
    shifts, out, left = ridges.shifts(OWN_REACH * ridges.unit), seed.copy(), list(range(len(seed)))
    moves = shifts * ridges.step
    while left:
        ridge = np.tanh(2 * unexplained(ridges, np.delete(out, left, axis=0)))
        profiles, shapes = shift_profiles(ridges, seed[left], shifts, ridge)
        profiles /= 5 + np.abs(moves) / ridges.unit
        pick, shape, move = np.unravel_index(profiles.argmax(), profiles.shape)
        out[left.pop(pick)] = shapes[pick, shape] + moves[move]
    order = listed_order(seed, ridges.unit)
    return out if order is None else np.take_along_axis(out, in_order(out, order), axis=0)


def _unlike(ridges: RidgeMap, levels: np.ndarray, traced: np.ndarray) -> list[Guess]:
    """Bands of unlike shapes from flat seeds, unless they are other bands than those meant."""
    away = np.abs(ridges.energy[:, None] - levels).min(axis=1)
    found = trace_strongest(ridges, len(levels), -0.03 * away / ridges.unit)
    found = found[np.argsort(np.argsort(-levels))]

    def missed(bands: np.ndarray) -> np.ndarray:
        seen = bands.reshape(len(levels), -1)[:, ridges.weight.ravel() >= 0.1 * ridges.weight.max()]
        return np.quantile(np.abs(seen - levels[:, None]), 0.1, axis=1)

    meant = np.all(missed(found) < np.maximum(missed(traced), ridges.unit) + ridges.width)
    return [Guess(found)] if meant else []


def _promising(ridges: RidgeMap, guesses: list[Guess]) -> list[Guess]:
    """Leave out repeats, and narrow lines far from any ridge, which cannot find their way."""
    heights = [ridges.height(guess.bands).mean() for guess in guesses]
    kept: list[Guess] = []
    for guess, height in zip(guesses, heights, strict=True):
        seen, slant = ridges.in_view(guess.bands), ridges.slant(guess.bands)
        apart = [np.abs(other.bands - guess.bands) / slant for other in kept if not other.broad]
        repeat = any(np.sum(seen & (d > ridges.width / 2)) <= 0.02 * seen.sum() for d in apart)
        if guess.broad or (height >= max(heights) - 0.5 * abs(max(heights)) and not repeat):
            kept.append(guess)
    return kept or guesses[:1]


def choose(ridges: RidgeMap, seed: np.ndarray, fits: list[np.ndarray]) -> int:
    """Which of several fits, likeliest first, shows the bands that the seed meant.

    Lines can also raise the likelihood by sprawling over unseeded bands, or moving to a stronger.
    """
    lit = ridges.weight >= 0.5 * ridges.weight.max()
    heights = np.array([ridges.height(bands) for bands in fits])
    top = heights.mean(axis=1).max()
    best = int(np.argmax(heights.mean(axis=1) >= top - 0.4 * abs(top)))
    away = [np.abs(bands - seed)[:, lit].mean() for bands in fits]
    shared = [np.sum(nearest_neighbour(bands[:, lit]) < 0.7 * ridges.width) for bands in fits]
    for other, bands in enumerate(fits):
        apart = np.quantile(np.abs(bands - fits[best])[:, lit], 0.25, axis=1).max()
        # Two lines on one ridge may well be nearer their seeds, but have missed a band.
        sound = heights[other].min() > 0.3 * top and shared[other] <= shared[best]
        if apart > ridges.width and sound and away[other] < away[best]:
            best = other
    return best


def find_bystanders(ridges: RidgeMap, bands: np.ndarray, eta: float) -> np.ndarray:
    """Bands that nobody seeded, but that come close enough to ``bands`` to pull at them."""
    known, reach, slants = bands, max(7.5 * ridges.unit, 6 * ridges.width), ridges.slant(bands)
    lit = ridges.weight >= 0.5 * ridges.weight.max()
    least = 0.2 * max(float(np.median(ridges.height(bands))), 0.3)
    near = ridges.near(bands, REACH + 1)

    def beside(ridge: np.ndarray, band: int) -> tuple[float, np.ndarray]:
        """Averaging along a band's own shape keeps a neighbour and loses the noise."""
        stack, moves = across(ridges, bands[band], slants[band], reach, ridge)
        stack = smoothed(stack, [_ALONG] * lit.ndim)[lit]
        profile = np.maximum(stack - np.float32(least), 0).mean(axis=0)
        return profile.max(), bands[band] + slants[band] * moves[profile.argmax()]

    for _ in range(_MOST_BYSTANDERS):
        ridge = unexplained(ridges, known)
        best, parallel = max(
            map_on_cores(partial(beside, ridge * near), range(len(bands))), key=itemgetter(0)
        )
        if best < 0.03 * least:
            break
        slant = ridges.slant(parallel[None])[0]
        score, moves = across(ridges, parallel, slant, reach, ridge)
        score -= least * np.abs(moves) / np.float32(5 * ridges.unit)
        found = parallel + slant * moves[trace(score, eta / ridges.step / np.sqrt(5 * least))]
        under = ridges.along(found[None], np.zeros(1, np.int32), ridge * near)[0, ..., 0]
        if np.mean(smoothed(under, [_ALONG] * lit.ndim)[lit] > least) < 0.08:
            break
        known = np.concatenate([known, found[None]])
    return known[len(bands) :]

"""Where the bands may lie, judging by the sketch alone. Maps are (band, *sketch nodes)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._search import (
    OWN_REACH,
    Sketch,
    find_shifts,
    trace,
    trace_strongest,
    trace_together,
    unexplained,
)
from ._model import REACH
from ._surfaces import in_order, listed_order, nearest_neighbour

_MOST_BYSTANDERS = 4
#: Up to this many bands may each be expected to have a ridge of its own.
_FEW = 6


@dataclass(frozen=True, eq=False)
class Guess:
    bands: np.ndarray
    #: Whether to begin with broad lines of equal strength, which sort out crowded bands.
    broad: bool = False


def guess_from(
    seed: np.ndarray, sketch: Sketch, shifts: np.ndarray | None, eta: float
) -> list[Guess]:
    """The seed shifted band by band, shifted as a whole, and bent onto the ridges."""
    count, column = len(seed), (-1, *[1] * len(sketch.shape))
    if shifts is None:
        common, own = find_shifts(sketch, seed)
        rigid, together = seed + own.reshape(column), seed + common
    else:
        seed = rigid = together = seed + shifts.reshape(column)
    guesses = [Guess(rigid)]
    if count > 1:
        guesses += [Guess(together), Guess(together, broad=True)]
    if seed.reshape(count, -1).std(axis=1).max() < 1e-3:
        traced = trace_together(sketch, seed, np.ptp(sketch.energy), eta)
        guesses.append(Guess(traced))
        if count > 1:
            guesses += _unlike(sketch, seed.reshape(count, -1)[:, 0], traced, eta)
    else:
        traced = trace_together(sketch, rigid, max(0.6, 3 * sketch.width), eta)
        if sketch.height(rigid).mean() < 0.6 * sketch.height(traced).mean():
            guesses.append(Guess(traced))
        if shifts is None and 1 < count <= _FEW:
            guesses.append(Guess(_one_by_one(sketch, together)))
    return _promising(sketch, guesses)


def _one_by_one(sketch: Sketch, seed: np.ndarray) -> np.ndarray:
    """Each band shifted to a ridge that no other has taken, even where the seeds coincide."""
    shifts, out, left = sketch.shifts(OWN_REACH), seed.copy(), list(range(len(seed)))
    moves, mean = shifts * sketch.step, seed.mean(axis=tuple(range(1, seed.ndim)), keepdims=True)
    shapes = np.array([mean + stretch * (seed - mean) for stretch in (0.8, 1.0, 1.25)])
    while left:
        ridge = np.tanh(2 * unexplained(sketch, np.delete(out, left, axis=0)))
        stacks = (sketch.along(shapes[:, band], shifts, ridge) for band in left)
        profiles = np.array([stack.reshape(3, -1, len(shifts)).mean(axis=1) for stack in stacks])
        profiles /= 1 + np.abs(moves)
        pick, shape, move = np.unravel_index(profiles.argmax(), profiles.shape)
        band = left.pop(pick)
        out[band] = shapes[shape, band] + moves[move]
    order = listed_order(seed)
    return out if order is None else np.take_along_axis(out, in_order(out, order), axis=0)


def _unlike(sketch: Sketch, levels: np.ndarray, traced: np.ndarray, eta: float) -> list[Guess]:
    """Bands of unlike shapes from flat seeds, unless they are other bands than those meant."""
    away = np.abs(sketch.energy[:, None] - levels).min(axis=1)
    found = trace_strongest(sketch, len(levels), -0.15 * away, eta)
    found = found[np.argsort(np.argsort(-levels))]

    def missed(bands: np.ndarray) -> np.ndarray:
        seen = bands.reshape(len(levels), -1)[:, sketch.weight.ravel() >= 0.1 * sketch.weight.max()]
        return np.quantile(np.abs(seen - levels[:, None]), 0.1, axis=1)

    meant = np.all(missed(found) < np.maximum(missed(traced), 0.2) + sketch.width)
    return [Guess(found)] if meant else []


def _promising(sketch: Sketch, guesses: list[Guess]) -> list[Guess]:
    """Leave out repeats, and narrow lines far from any ridge, which cannot find their way."""
    heights = [sketch.height(guess.bands).mean() for guess in guesses]
    kept: list[Guess] = []
    for guess, height in zip(guesses, heights, strict=True):
        repeat = any(
            not other.broad and np.mean(np.abs(other.bands - guess.bands) > sketch.width / 2) < 0.02
            for other in kept
        )
        if guess.broad or (height >= max(heights) - 0.5 * abs(max(heights)) and not repeat):
            kept.append(guess)
    return kept or guesses[:1]


def choose(sketch: Sketch, seed: np.ndarray, fits: list[np.ndarray]) -> int:
    """Which of several fits, likeliest first, shows the bands that the seed meant.

    Lines can also raise the likelihood by sprawling over unseeded bands, or moving to a stronger.
    """
    lit = sketch.weight >= 0.5 * sketch.weight.max()
    heights = np.array([sketch.height(bands) for bands in fits])
    top = heights.mean(axis=1).max()
    best = int(np.argmax(heights.mean(axis=1) >= top - 0.4 * abs(top)))
    away = [np.abs(bands - seed)[:, lit].mean() for bands in fits]
    shared = [np.sum(nearest_neighbour(bands[:, lit]) < 0.7 * sketch.width) for bands in fits]
    for other, bands in enumerate(fits):
        apart = np.quantile(np.abs(bands - fits[best])[:, lit], 0.25, axis=1).max()
        # Two lines on one ridge may well be nearer their seeds, but have missed a band.
        sound = heights[other].min() > 0.3 * top and shared[other] <= shared[best]
        if apart > sketch.width and sound and away[other] < away[best]:
            best = other
    return best


def retrace(sketch: Sketch, bands: np.ndarray, top: float, eta: float) -> np.ndarray | None:
    """``bands``, bent from where they are off their ridge onto one that continues it, if any.

    Above ``top`` and beyond the range no ridge is expected.
    """
    shifts, out = sketch.shifts(max(2.0, 8 * sketch.width)), bands.copy()
    moves, still = shifts * sketch.step, np.zeros(1, np.int32)
    lit = sketch.weight >= 0.5 * sketch.weight.max()
    for i, band in enumerate(bands):
        height = sketch.along(band[None], still, sketch.ridge)[0, ..., 0]
        usual = np.median(height[lit])
        ridge = unexplained(sketch, np.delete(out, i, axis=0))
        alone = sketch.along(band[None], still, ridge)[0, ..., 0] == height
        seen = lit & (band > sketch.energy[0]) & (band < top - sketch.width / 2)
        lost = ndimage.median_filter(alone & seen & (height < 0.25 * usual), 3)
        if usual < 0.1 or lost.sum() < 0.004 * lit.sum():
            continue
        score = np.tanh(sketch.along(band[None], shifts, ridge)[0] / np.float32(usual))
        score -= np.float32(0.1) * np.abs(moves).astype(np.float32)
        # Where the band is sound it stays, so that it cannot defect to a neighbour.
        score[ndimage.minimum_filter(~alone | (height > 0.5 * usual), 5)] -= 3 * (shifts != 0)
        found = band + moves[trace(score, 2 * eta / sketch.step)]
        gained = sketch.along(found[None], still, ridge)[0, ..., 0][lost] > 0.5 * usual
        # Leaving a faint ridge for a strong one is no repair.
        left = height[lit & (np.abs(found - band) > sketch.width)]
        bare = np.sum(left < 0.15 * usual) > 0.7 * left.size
        if bare and gained.sum() >= 0.004 * lit.sum() and gained.mean() > 0.3:
            out[i] = found
    return None if np.array_equal(out, bands) else out


def find_bystanders(sketch: Sketch, bands: np.ndarray, eta: float) -> np.ndarray:
    """Bands that nobody seeded, but that come close enough to ``bands`` to pull at them."""
    known, shifts = bands, sketch.shifts(max(1.5, 6 * sketch.width))
    moves, lit = shifts * sketch.step, sketch.weight >= 0.5 * sketch.weight.max()
    least = 0.2 * max(float(np.median(sketch.height(bands))), 0.3)
    near = np.zeros(sketch.ridge.shape, bool)
    for band in bands:
        near |= np.abs(sketch.energy - band[..., None]) < (REACH + 1) * sketch.width
    for _ in range(_MOST_BYSTANDERS):
        ridge = unexplained(sketch, known)
        # Averaging along a band's own shape keeps a neighbour and loses the noise.
        best, parallel = 0.0, bands[0]
        for band in bands:
            stack = sketch.along(band[None], shifts, ridge * near)[0]
            stack = ndimage.uniform_filter(stack, 5, axes=range(band.ndim))[lit]
            profile = np.maximum(stack - least, 0).mean(axis=0)
            if profile.max() > best:
                best, parallel = profile.max(), band + moves[profile.argmax()]
        if best < 0.03 * least:
            break
        score = sketch.along(parallel[None], shifts, ridge)[0]
        score -= (least * np.abs(moves)).astype(np.float32)
        found = parallel + moves[trace(score, eta / sketch.step / np.sqrt(5 * least))]
        under = sketch.along(found[None], np.zeros(1, np.int32), ridge * near)[0, ..., 0]
        if np.mean(ndimage.uniform_filter(under, 5)[lit] > least) < 0.08:
            break
        known = np.concatenate([known, found[None]])
    return known[len(bands) :]

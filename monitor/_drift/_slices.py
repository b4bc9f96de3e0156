"""What a fourth axis adds to a comparison. A plane counts as a single slice."""

import numpy as np

from ...solver._change_scores import Scores
from ...solver._change_template import in_slices
from ...solver._fit import BandFit


def baseline_slices(
    axes: tuple[np.ndarray, ...], time_zero: float, usable: np.ndarray
) -> np.ndarray:
    """The usable slices that lie wholly before time zero, or else the lowest usable one."""
    if len(axes) < 3:
        return np.ones(1, bool)
    before = usable & (axes[2] + _half_bins(axes[2]) * (1 - 1e-6) <= time_zero)
    if not before.any() and usable.any():
        before[np.argmin(np.where(usable, axes[2], np.inf))] = True
    return before


def at_rest(
    axes: tuple[np.ndarray, ...], time_zero: float, maps: np.ndarray, supported: np.ndarray
) -> np.ndarray:
    """(band, kx, ky[, slice]) maps as (band, kx, ky): their mean over the baseline."""
    usable = in_slices(supported).any(axis=(0, 1, 2))
    chosen = baseline_slices(axes, time_zero, usable | ~usable.any())
    return in_slices(maps)[..., chosen].mean(axis=3)


def slice_steps(
    axes: tuple[np.ndarray, ...], time_zero: float, fit: BandFit, width: np.ndarray
) -> np.ndarray:
    """(slice, band): how far each band may move within a slice, going by the slices beside it."""
    inside = fit.supported.any(axis=3)
    level = np.einsum(
        "bxys,bxy->sb", fit.energy, inside / np.maximum(inside.sum((1, 2), keepdims=True), 1)
    )
    steps = _larger_side(np.abs(np.diff(level, axis=0)))
    # The pump's step lies within this slice even where the fit has not seen both sides of it.
    cut = np.abs(axes[2] - time_zero) < _half_bins(axes[2]) * (1 - 1e-6)
    return np.maximum(steps, cut[:, None] * width / 2)


def sweep_doubt(now: Scores, then: Scores, steps: np.ndarray, width: np.ndarray) -> np.ndarray:
    """(slice, band): how far two windows may differ because they cover a slice's span unalike.

    A stage that stops or turns within a slice shows as a change, from one slice to the next, of
    the ratio of the two exposures.
    """
    total = now.per_slice + then.per_slice
    ratio = now.per_slice / np.maximum(total, 1e-9)
    both = (total[:-1] > 0) & (total[1:] > 0)
    unlike = _larger_side(np.abs(np.diff(ratio)) * both)
    # Beside a slice that only one window has seen, no fit can vouch for the step.
    lone = np.pad((total > 0) & (np.abs(ratio - 0.5) > 0.49), 1)
    steps = np.maximum(steps, (lone[:-2] | lone[2:])[:, None] * width / 4)
    return unlike[:, None] * steps


def _half_bins(centres: np.ndarray) -> np.ndarray:
    return np.abs(np.gradient(centres)) / 2 if len(centres) > 1 else np.zeros(1)


def _larger_side(between: np.ndarray) -> np.ndarray:
    """From values between neighbouring slices, the larger of each slice's two."""
    none = np.zeros((1, *between.shape[1:]))
    return np.maximum(np.concatenate([none, between]), np.concatenate([between, none]))

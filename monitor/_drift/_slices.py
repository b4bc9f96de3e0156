"""What a fourth axis adds to a comparison. A plane counts as a single slice."""

import numpy as np

from ...solver._change import ChangeModel, Scores, in_slices

#: In line widths: the step assumed between slices that no window spans, and at time zero.
_UNSEEN_STEP, _PUMP_STEP = 0.25, 0.5


def before_time_zero(axes: tuple[np.ndarray, ...], time_zero: float) -> np.ndarray | None:
    """Which bins of a fourth axis lie wholly before time zero; None without such an axis."""
    return axes[2] + _half_bins(axes[2]) * (1 - 1e-6) <= time_zero if len(axes) > 2 else None


def baseline_slices(
    axes: tuple[np.ndarray, ...], time_zero: float, usable: np.ndarray
) -> np.ndarray:
    """The usable slices that lie wholly before time zero, or else the lowest usable one."""
    before = usable & np.array(before_time_zero(axes, time_zero))
    if not before.any() and usable.any():
        before[np.argmin(np.where(usable, axes[2], np.inf))] = True
    return before


def at_rest(
    axes: tuple[np.ndarray, ...], time_zero: float, maps: np.ndarray, supported: np.ndarray
) -> np.ndarray:
    """(band, kx, ky[, slice]) maps as (band, kx, ky): their mean over the baseline."""
    if len(axes) < 3:
        return maps
    usable = in_slices(supported).max(axis=(0, 1, 2))
    chosen = baseline_slices(axes, time_zero, usable | ~usable.any())
    return in_slices(maps)[..., chosen].mean(axis=3)


class Sweep:
    """Tells how far two windows may differ in a slice merely by covering its span unalike."""

    def __init__(self, centres: np.ndarray, time_zero: float, model: ChangeModel) -> None:
        template = model.template
        self._width = template.width
        self._levels = template.bands[:, template.cell >= 0].mean(axis=1, dtype=float).T
        self._slope = np.einsum("scbb->scb", model.scorer.slope)[..., : len(self._width)]
        self._cut = np.abs(centres - time_zero) < _half_bins(centres) * (1 - 1e-6)

    def doubt(self, now: Scores, then: Scores) -> np.ndarray:
        """(slice, band) in eV: the step to the slices beside it, times how unalike the cover is.

        A stage that stops or turns within a slice shows as a change, from one slice to the next,
        of the ratio of the two exposures.
        """
        total = now.per_slice + then.per_slice
        visited = (total[:-1] > 0) & (total[1:] > 0)
        unlike = np.abs(np.diff(now.per_slice / np.maximum(total, 1e-9))) * visited
        steps = np.fmax(self._steps(now), self._steps(then))
        steps = np.where(np.isnan(steps), _UNSEEN_STEP * self._width * visited[:, None], steps)
        # The pump's step lies within this slice, whether or not both sides have been seen.
        steps = np.maximum(_larger_side(steps), self._cut[:, None] * _PUMP_STEP * self._width)
        return _larger_side(unlike)[:, None] * steps

    def _steps(self, scores: Scores) -> np.ndarray:
        """Between neighbouring slices, beyond noise; NaN where the electrons do not tell."""
        information = np.sum(self._slope * scores.brightness, axis=1)
        information[information < (_UNSEEN_STEP * self._width / 2) ** -2] = np.nan
        levels = self._levels + scores.score[..., : len(self._width)].sum(axis=1) / information
        noise = 1 / information[:-1] + 1 / information[1:]
        return np.sqrt(np.maximum(np.diff(levels, axis=0) ** 2 - noise, 0))


def _half_bins(centres: np.ndarray) -> np.ndarray:
    return np.abs(np.gradient(centres)) / 2 if len(centres) > 1 else np.zeros(1)


def _larger_side(between: np.ndarray) -> np.ndarray:
    """From values between neighbouring slices, the larger of each slice's two."""
    none = np.zeros((1, *between.shape[1:]))
    return np.maximum(np.concatenate([none, between]), np.concatenate([between, none]))

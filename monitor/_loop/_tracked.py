"""The gaps, masses and energies that the config asks to follow."""

import math
from collections.abc import Sequence

import numpy as np

from ...solver._analysis import (
    Measured,
    Surface,
    best_covered,
    equivalents,
    fit_local,
    gap,
    surfaces,
)
from ...solver._core import BandFit, InputError, serial_blas
from .._contracts import Settings, Tracked
from .._drift import before_time_zero

_UNKNOWN = (math.nan, math.nan)


def check_tracked(settings: Settings, count: int) -> None:
    """Refuse, before the run, what could never be measured with a seed of ``count`` bands."""
    for name, tracked in settings.track.items():
        try:
            equivalents(tracked.at, settings.zone)
        except InputError as error:
            raise InputError(f"track.{name}.at: {error}") from None
        if not 0 <= min(tracked.bands) <= max(tracked.bands) < count:
            raise InputError(f"track.{name}.bands: the bands are numbered 0 to {count - 1}")


@serial_blas
def measure_tracked(
    settings: Settings,
    fit: BandFit,
    bands: Sequence[int] = (),
    axes: tuple[np.ndarray, ...] | None = None,
) -> dict[str, Measured]:
    """Values and errors in eV or electron masses; NaN for what this fit does not cover.

    ``bands`` gives the seed's number for each band of the fit. With a fourth axis the values are
    those of the bins before time zero. ``axes`` are the nodes', by default the config's.
    """
    if not settings.track:
        return {}
    axes = axes or settings.grid.node_axes
    slices = before_time_zero(axes, settings.drift.time_zero)
    found = surfaces(fit, axes, settings.symmetry, slices)
    numbered = dict(zip(bands or range(len(found)), found, strict=True))
    return {
        name: _measure(tracked, numbered, equivalents(tracked.at, settings.zone))
        for name, tracked in settings.track.items()
    }


def _measure(tracked: Tracked, bands: dict[int, Surface], places: np.ndarray) -> Measured:
    if not set(tracked.bands) <= set(bands):
        return _UNKNOWN
    at = best_covered(bands[tracked.bands[0]], places, tracked.radius)
    try:
        fits = [fit_local(bands[number], at, tracked.radius) for number in tracked.bands]
    except InputError:
        return _UNKNOWN
    if tracked.kind == "gap":
        return gap(*fits)
    return fits[0].mass() if tracked.kind == "mass" else fits[0].energy()

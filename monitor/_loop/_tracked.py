"""The gaps, masses, Fermi crossings and other quantities that the config asks to follow."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...solver._analysis import (
    Contour,
    Measured,
    Surface,
    best_covered,
    equivalents,
    fermi_contours,
    fit_local,
    gap,
    surfaces,
    widths,
)
from ...solver._core import BandFit, InputError, serial_blas
from .._contracts import Settings, Tracked
from .._drift import before_time_zero

_UNKNOWN = (math.nan, math.nan)
_AT_FERMI_LEVEL = ("k_fermi", "velocity", "density")


def check_tracked(settings: Settings, count: int) -> None:
    """Refuse, before the run, what could never be measured with a seed of ``count`` bands."""
    for name, tracked in settings.track.items():
        try:
            _places(tracked, settings, settings.grid.node_axes if settings.axes else ())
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
    """Values and errors in eV, Å, electron masses or 1/cm²; NaN for what this fit does not cover.

    ``bands`` gives the seed's number for each band of the fit. With a fourth axis the values are
    those of the bins before time zero. ``axes`` are the nodes', by default the config's.
    """
    if not settings.track:
        return {}
    axes = axes or settings.grid.node_axes
    slices = before_time_zero(axes, settings.drift.time_zero)
    found = surfaces(fit, axes, settings.symmetry, slices)
    crossed = any(tracked.kind in _AT_FERMI_LEVEL for tracked in settings.track.values())
    contours = fermi_contours(fit, axes, settings.symmetry, slices) if crossed else []
    numbers = list(bands or range(len(found)))
    values = dict.fromkeys(settings.track, _UNKNOWN)
    for name, tracked in settings.track.items():
        if not set(tracked.bands) <= set(numbers):
            continue
        chosen = [numbers.index(band) for band in tracked.bands]
        with suppress(InputError):  # The place is not measured.
            places = _places(tracked, settings, axes)
            at = best_covered(found[chosen[0]], places, tracked.radius)
            if tracked.kind in _AT_FERMI_LEVEL:
                own = [contour for contour in contours if contour.band in chosen]
                values[name] = _at_fermi_level(tracked, own, places)
            elif tracked.kind != "width":
                values[name] = _local(tracked, [found[i] for i in chosen], at)
            elif lines := widths(fit, axes, slices):
                values[name] = _mean(lines[chosen[0]], at, tracked.radius)
    return values


def _places(tracked: Tracked, settings: Settings, axes: tuple[np.ndarray, ...]) -> np.ndarray:
    """The points that ``at`` may mean, as (point, axis). A cut has one axis."""
    is_cut = len(axes) == 1 or 1 in map(len, axes[:2])
    if is_cut and tracked.kind == "density":
        raise InputError("a density needs a map, and these data are a cut")
    if isinstance(tracked.at, float):
        if axes and not is_cut:
            raise InputError("a point on a map is a name or [kx, ky]")
        return np.array([[tracked.at]])
    places = equivalents(tracked.at, settings.zone)
    if not is_cut:
        return places
    # A point of the plane counts only if the cut is known to pass it.
    if len(axes) == 1:
        return np.full((1, 1), np.nan)
    along = int(len(axes[0]) == 1)
    passed = np.abs(places[:, 1 - along] - axes[1 - along]) <= tracked.radius
    return np.where(passed, places[:, along], np.nan)[:, None]


def _local(tracked: Tracked, bands: list[Surface], at: np.ndarray) -> Measured:
    fits = [fit_local(band, at, tracked.radius) for band in bands]
    if tracked.kind == "gap":
        return gap(*fits)
    return fits[0].mass() if tracked.kind == "mass" else fits[0].energy()


def _mean(width: Surface, at: np.ndarray, radius: float) -> Measured:
    if not (near := width.near(at, radius)).any():
        return _UNKNOWN
    return float(width.energy[near].mean()), float(width.uncertainty[near].mean())


def _at_fermi_level(tracked: Tracked, contours: list[Contour], places: np.ndarray) -> Measured:
    """On a cut, of the nearest crossing. On a map, of the smallest pocket around the point."""
    if places.shape[1] == 1:
        apart = np.array([np.fmin.reduce(np.abs(places - c.k), axis=None) for c in contours])
        if not (apart <= tracked.radius).any():
            return _UNKNOWN
        crossing = contours[np.nanargmin(apart)]
        if tracked.kind == "velocity":
            return crossing.velocity.item(), crossing.velocity_error.item()
        return crossing.k.item(), crossing.k_error.item()
    from skimage.measure import points_in_poly

    around = [c.pocket for c in contours if c.pocket and points_in_poly(places, c.k).any()]
    if not around:
        return _UNKNOWN
    pocket = min(around, key=lambda pocket: pocket.area)
    return pocket.mean_velocity if tracked.kind == "velocity" else getattr(pocket, tracked.kind)

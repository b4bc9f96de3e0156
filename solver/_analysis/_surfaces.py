"""A reconstruction's bands one by one, with what is known of their errors' correlation."""

from dataclasses import replace

import numpy as np

from .._core import BandFit, Symmetry
from ._local import Surface

#: A band's widths are averaged in this many equal steps of its energy.
_WIDTH_STEPS = 24


def surfaces(
    fit: BandFit,
    axes: tuple[np.ndarray, ...],
    symmetry: Symmetry | None = None,
    slices: np.ndarray | None = None,
) -> list[Surface]:
    """A fourth axis is averaged over the ``slices`` that are true, or over all if none is.

    A map of one row becomes a cut.
    """
    energy, error, supported = fit.energy, fit.uncertainty, fit.supported
    if len(axes) > 2:
        used = supported & slices if slices is not None and slices.any() else supported
        share = used / np.maximum(used.sum(axis=-1, keepdims=True), 1)
        # Coupled slices share their errors, so their mean is taken to be no better than each.
        energy, error = (np.sum(np.where(used, x, 0) * share, axis=-1) for x in (energy, error))
        supported = used.sum(axis=-1) > 0
    axes = axes[:2]
    if len(axes) == 2 and 1 in energy.shape[1:]:
        axes = (max(axes, key=len),)
        energy, error, supported = (x.reshape(len(x), -1) for x in (energy, error, supported))
    return [
        Surface(axes, energy[i], error[i], supported[i], max(float(nodes), 1.0), symmetry)
        for i, nodes in enumerate(correlated_nodes(fit))
    ]


def correlated_nodes(fit: BandFit) -> np.ndarray:
    """For each band, how many nodes of one momentum map share an independent error."""
    return np.broadcast_to(fit.tuning.get("correlated_nodes", 1.0), len(fit.energy))


def widths(
    fit: BandFit, axes: tuple[np.ndarray, ...], slices: np.ndarray | None = None
) -> list[Surface]:
    """Each line's full width at half maximum in place of its energy; none if it was not fitted."""
    if fit.lines is None or fit.lines.width_map is None or fit.lines.width_error is None:
        return []
    wide = replace(fit, energy=fit.lines.width_map, uncertainty=fit.lines.width_error)
    return surfaces(wide, axes, None, slices)


def width_against_energy(
    fit: BandFit, axes: tuple[np.ndarray, ...], slices: np.ndarray | None = None
) -> np.ndarray:
    """Energy, width and the width's error as (3, band, step); NaN where nothing is measured.

    Widths vary smoothly, so a mean over nodes is taken to be no better known than each.
    """
    table = np.full((3, len(fit.energy), _WIDTH_STEPS), np.nan)
    pairs = zip(surfaces(fit, axes, None, slices), widths(fit, axes, slices), strict=False)
    for i, (band, width) in enumerate(pairs):
        if (good := band.supported & np.isfinite(band.energy)).any():
            values = [x[good] for x in (band.energy, width.energy, width.uncertainty)]
            low, span = values[0].min(), np.ptp(values[0]) or 1.0
            step = np.minimum((values[0] - low) / span * _WIDTH_STEPS, _WIDTH_STEPS - 1).astype(int)
            nodes, *sums = (np.bincount(step, x, _WIDTH_STEPS) for x in (None, *values))
            table[:, i] = sums / np.where(nodes, nodes, np.nan)
    return table

"""A reconstruction's bands one by one, with what is known of their errors' correlation."""

import numpy as np

from .._core import BandFit, Symmetry
from ._local import Surface


def surfaces(
    fit: BandFit,
    axes: tuple[np.ndarray, ...],
    symmetry: Symmetry | None = None,
    slices: np.ndarray | None = None,
) -> list[Surface]:
    """A fourth axis is averaged over the ``slices`` that are true, or over all if none is."""
    energy, error, supported = fit.energy, fit.uncertainty, fit.supported
    if len(axes) > 2:
        used = supported & slices if slices is not None and slices.any() else supported
        share = used / np.maximum(used.sum(axis=-1, keepdims=True), 1)
        # Coupled slices share their errors, so their mean is taken to be no better than each.
        energy, error = (np.sum(np.where(used, x, 0) * share, axis=-1) for x in (energy, error))
        supported = used.sum(axis=-1) > 0
    return [
        Surface(axes[:2], energy[i], error[i], supported[i], max(float(nodes), 1.0), symmetry)
        for i, nodes in enumerate(correlated_nodes(fit))
    ]


def correlated_nodes(fit: BandFit) -> np.ndarray:
    """For each band, how many nodes of one momentum map share an independent error."""
    return np.broadcast_to(fit.tuning.get("correlated_nodes", 1.0), len(fit.energy))

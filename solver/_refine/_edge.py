"""Recognising a Fermi edge, and judging its level."""

import numpy as np

from .._search import SHARP, Edge
from ._optimise import Optimiser


def is_fermi_edge(fit: Optimiser, summed: Edge) -> bool:
    """Whether a fitted edge is sharp, has a band pass through it, or ends a background.

    Measured lines never quite have the model's shape, so an edge at the top of a valence band
    always improves the fit a little. It would also push that band up, by far more than its error.
    """
    model, scales, edge = fit.model, fit.model.scales, fit.model.edge
    assert edge is not None
    doubt = np.sqrt(fit.posterior.block(model.places(slice(model.thermal, model.left)))[0, 0])
    above, widths = model.energies()[..., 0] - edge.level, model.widths
    low, high = np.quantile(above / widths, [0.02, 0.98], axis=1)
    nearest = np.take_along_axis(widths, np.abs(above).argmin(axis=1)[:, None], axis=1)[:, 0]
    sharp = SHARP * edge.thermal * np.exp(2 * doubt) < nearest.min()
    amplitude = fit.score.gain @ model.spectra(fit.data.cells)[0].amplitude
    terms = model.shapes[:, np.abs(scales.energy - edge.level).argmin()]
    background = amplitude[model.bands : -1] @ terms
    ends_background = background > 0.25 * np.max(amplitude[: model.bands] / nearest) * scales.step
    crossed = np.any((low < -0.5) & (high > 0.3))
    of_background = (summed.plain or summed.even) and ends_background
    return bool(sharp or crossed or of_background or (summed.plain and high.max() < -1))


def compare_edges(fit: Optimiser, summed: Edge | None) -> tuple[float, float]:
    """How far in eV to move the fitted level towards the summed spectrum's, and to doubt it.

    A line's misfit just below the edge moves the fitted level in all spectra alike. An edge that
    ends the background everywhere needs no line, so the summed spectrum is the better judge of it.
    """
    if summed is None or fit.model.edge is None:
        return 0.0, 0.0
    apart = float(summed.level - fit.model.edge.level)
    return apart * (summed.plain and summed.even), abs(apart)

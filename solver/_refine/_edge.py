"""Recognising a Fermi edge."""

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

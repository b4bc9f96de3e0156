"""Recognising a Fermi edge."""

import numpy as np

from ._model import OWN, Model
from ._optimise import Climb

#: The kT in eV of an edge at room temperature, seen with a resolution of 0.1 eV.
_SHARP = 0.036


def add_edge(model: Model, parameters: np.ndarray) -> None:
    model.has_edge = True
    model.mean[model.edge] = model.constant[model.edge] = parameters
    model.variance[model.edge, OWN] = np.square([0.3, 1.0, 2.0])
    model.resize(model.edge, 1)


def is_fermi_edge(climb: Climb, plain: bool) -> bool:
    """Whether a fitted edge is sharp, has a band pass through it, or ends a background.

    Measured lines are never quite Voigt lines, so an edge at the top of a valence band always
    improves the fit a little. It would also push that band upward, by far more than its error.
    """
    model = climb.model
    level, thermal = model.constant[model.edge][:2]
    doubt = np.sqrt(climb.posterior.block(model.places(model.edge))[1, 1])
    low, high = np.quantile(model.energies()[..., 0] - level, [0.02, 0.98], axis=1) / model.widths
    sharp = np.exp(thermal + 2 * doubt) < min(_SHARP, model.widths.min() / 4)
    weight = climb.score.electrons / np.maximum(climb.score.area, 1e-30)
    lines, terms = np.split(weight @ model.spectra()[0].amplitude, [model.bands])
    background = terms @ model.shapes[:, np.abs(model.axis.centres - level).argmin()]
    ends_background = background > 0.25 * np.max(lines / model.widths) * abs(model.axis.step)
    crossed = np.any((low < -0.5) & (high > 0.3))
    return bool(sharp or crossed or (plain and (ends_background or high.max() < -1)))

"""The fitted spectrum at every node of the unsymmetrised data."""

import numpy as np
from scipy import ndimage
from scipy.special import expit

from .._core import Counts, EnergyAxis, Lines, Problem, domain_of, per_band, serial_blas, voigt
from .._search import Sketch
from ._edge import add_edge
from ._kernels import choose_engine
from ._model import REACH, Model
from ._optimise import Climb, Data
from ._prepare import Prepared, prepare
from ._smoothness import loosen, loosen_steps


@serial_blas
def fit_lines(problem: Problem, counts: Counts, band_energy: np.ndarray) -> Lines:
    """Amplitudes, widths and a background for bands whose (band, *nodes) energies are held."""
    domain = domain_of(problem)
    prepared = prepare(counts)
    usable = prepared.counts
    data = Data(domain.fold(usable), choose_engine(problem.options.backend), prepared.counted)
    span = float(band_energy.min()), float(band_energy.max())
    given = per_band("width", problem.options.width, len(band_energy))
    sketch = Sketch(problem, usable, span, None if given is None else float(np.median(given)))
    axis, width = EnergyAxis(np.asarray(problem.energy, float), sketch.stripes), sketch.width
    shapes = axis.background_shapes(span[0] - REACH * width, span[1] + REACH * width, width)
    model = Model(domain, axis, domain.average(band_energy), shapes, data.counts.shape[1])
    model.mean[model.width] = axis.width_parameter(width if given is None else given)
    model.constant[model.width] = model.mean[model.width]
    model.resize(model.width, int(given is None))
    model.resize(model.share, 1)
    if sketch.has_edge and sketch.edge is not None:
        add_edge(model, sketch.edge)
    loosen(model, slice(model.bands, model.width.start), 0.3, 10)
    if model.slices > 1:
        loosen_steps(model, 1)
    model.window = axis.window(model.seed, np.full(model.bands, REACH * width))
    climb = Climb(model, data)
    climb.settle(5)
    return lines_of(climb, prepared, np.arange(model.bands), model.bands)


def lines_of(climb: Climb, prepared: Prepared, present: np.ndarray, bands: int) -> Lines:
    """The lines of ``bands`` bands, scaled to each node's own electrons.

    The model's first bands are those numbered ``present``, and the others get no weight.

    The fit shares its amplitudes between images, but a matrix element need not be symmetric. So
    each node's neighbourhood says how far every component departs from the shared value there.
    """
    model, domain, score = climb.model, climb.model.domain, climb.score
    counts, pedestal = prepared.counts, prepared.pedestal
    spectra, tables = model.spectra()
    if domain.symmetric:
        rows = (domain.cell_of[:, None] * model.slices + np.arange(model.slices)).ravel()
        spectra = spectra.take(rows)
        score = climb.data.engine.score(counts, spectra, tables, len(model.axis.centres))
    scale = (score.electrons / np.maximum(score.area, 1e-30)).astype(np.float32)
    amplitude = (spectra.amplitude * scale[:, None]).T.reshape(-1, *counts.nodes)
    if domain.symmetric:
        excess = score.gradient[:, model.bands : model.width.start].T.reshape(amplitude.shape)
        each = score.electrons.mean() / climb.noise / model.bands
        size = int(np.sqrt(300 / max(each, 1e-3))) | 1
        for line, extra in zip(amplitude[: model.bands], excess, strict=False):
            both = ndimage.uniform_filter(np.array([extra, line]), size, axes=(1, 2))
            line *= np.clip(1 + both[0] / (np.maximum(both[1], 0) + 1e-30), 0.02, 10)

    constant, background, shapes = model.constant, amplitude[model.bands :], model.shapes
    if pedestal:
        background = np.concatenate([background, np.full_like(background[:1], -pedestal)])
        shapes = np.vstack([shapes, np.ones(shapes.shape[1])])
    shape = voigt(model.widths, expit(constant[model.share]))[:, : len(present)]
    variance, gamma = widths = np.tile(np.median(shape, axis=1, keepdims=True), bands)
    widths[:, present] = shape
    edge = model.axis.edge(constant[model.edge] if model.has_edge else None)[0]
    lines = np.zeros((bands, *counts.nodes), np.float32)
    lines[present] = amplitude[: len(present)]
    return Lines(lines, np.sqrt(variance), gamma, np.array(background), shapes, edge)

"""The fitted spectrum at every node of the unsymmetrised data."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import expit

from .._core import (
    BIN_FWHM,
    LINES_DIMENSIONS,
    Counts,
    Lines,
    Problem,
    Seed,
    in_blocks,
    occupation,
    serial_blas,
    voigt_parameters,
)
from .._search import ascending, prepare
from ._attempts import Attempts, free_trends
from ._kernels import choose_engine
from ._local import SITES
from ._model import Model
from ._optimise import Optimiser
from ._smoothness import loosen, loosen_steps
from ._view import Data

#: A line's departure from its symmetric weight is averaged over this many of its electrons.
_ELECTRONS = 300


@serial_blas
def fit_lines(problem: Problem, counts: Counts, band_energy: np.ndarray) -> Lines:
    """Amplitudes, widths and a background for bands whose (band, *nodes) energies are held."""
    options = replace(problem.options, shift=None)
    rising, counts = ascending(replace(problem, seed=Seed.of(band_energy), options=options), counts)
    prepared, engine = prepare(counts), choose_engine(options.backend, problem.clock)
    pooled = Attempts(rising, prepared, engine)
    data, bands = (
        Data(prepared, pooled.domain, engine, pooled.scales),
        pooled.domain.average(band_energy),
    )
    mean = bands.mean(axis=2)
    model = pooled.model(mean, pooled.common_view([mean]), pooled.first_edge)
    model.slices = bands.shape[2]
    model.steps = np.zeros((model.slices - 1, model.fields, 1))
    model.set_seed(bands)
    model.resize(model.share, 1)
    loosen(model, slice(model.bands, model.dark), 0.3, 10)
    if model.slices > 1:
        loosen_steps(model, 1)
    model.aim(data, model.reach(model.bands))
    free_trends(model)
    fit = Optimiser(model, data)
    fit.settle(5)
    lines = lines_of(fit, np.arange(model.bands), model.bands)
    return lines if rising.energy is problem.energy else turned(lines)


def turned(lines: Lines) -> Lines:
    """The lines for an energy axis that runs the other way."""
    along = [name for name, dimensions in LINES_DIMENSIONS.items() if "energy_bin" in dimensions]
    parts = {name: getattr(lines, name) for name in along}
    return replace(lines, **{name: a[..., ::-1] for name, a in parts.items() if a is not None})


def lines_of(fit: Optimiser, present: np.ndarray, bands: int) -> Lines:
    """The lines of ``bands`` bands, scaled to each node's own electrons.

    The model's first bands are those numbered ``present``, and the others get no weight.
    """
    model, scales, nodes = fit.model, fit.model.scales, fit.data.prepared.counts.nodes
    count, edge, own = len(present), model.edge, scales.unmerged
    spectra, tables = fit.unfolded()[0]

    def each(values: np.ndarray, blank: float) -> np.ndarray:
        out = np.full((bands, *values.shape[1:]), blank, values.dtype)
        out[present] = values[:count]
        return out

    def at_nodes(rows: np.ndarray) -> np.ndarray:
        return _at_nodes(model, rows, nodes)

    amplitude = _amplitudes(fit)
    narrowing = np.interp(spectra.position, np.arange(len(scales.energy)), tables.trends[1])
    # The lines are given in the data's own bins, which broaden them less than merged ones.
    width = np.sqrt(spectra.width**2 - BIN_FWHM**2 * (1 - scales.factor**-2)) * scales.step
    width = (width / (1 + spectra.steepness * (narrowing - 1))).astype(np.float32)
    typical = np.average(model.widths**2, axis=1, weights=model.arc_length() + 1e-9)
    typical = np.sqrt(np.maximum(typical - (BIN_FWHM * scales.step) ** 2, 1e-4 * typical))
    shape = voigt_parameters(typical, expit(model.constant[model.share]))
    sigma, gamma = (each(part, np.median(part[:count])) for part in shape)
    dark = (amplitude[-1] / scales.factor - np.float32(fit.data.prepared.pedestal)) * (
        amplitude[-1] > 0
    )
    lines = Lines(
        each(amplitude, 0),
        sigma,
        gamma,
        amplitude[model.bands : -1],
        scales.spread(model.shapes) / scales.factor,
        np.ones(len(own.energy)) if own.stripes is None else own.stripes,
        width_map=each(at_nodes(width), np.median(typical[:count])),
        width_error=each(at_nodes(width[:, :count] * _width_errors(fit, count)), np.nan),
        tail=np.array(model.tail) if model.has_tail else None,
        dark=dark,
    )
    if len(tables.trends) > 2:
        heights, narrowing = scales.spread(tables.trends[:2])
        steepness = each(at_nodes(spectra.steepness), 0)
        lines = replace(lines, steepness=steepness, height_trend=heights, width_trend=narrowing)
    if edge is not None:
        level = at_nodes(spectra.level[:, None])[0] * scales.step + float(scales.energy[0])
        filled = occupation(own.energy - level.mean(), edge.thermal, edge.left)
        step = np.array([edge.thermal, edge.left])
        lines = replace(lines, edge=lines.edge * filled, level=level, step=step)
    return lines


def _at_nodes(model: Model, rows: np.ndarray, nodes: tuple[int, ...]) -> np.ndarray:
    """(row, map) as (map, *nodes)."""
    maps = np.ascontiguousarray(rows.T).reshape(-1, model.domain.cells, model.slices)
    return model.domain.unfold(maps, nodes)


def _amplitudes(fit: Optimiser) -> np.ndarray:
    """`Spectra.amplitude` as (part, *nodes), times each node's gain.

    The fit shares its amplitudes between images, but a matrix element need not be symmetric. So
    each node's neighbourhood says how far every line departs from the shared value there.
    """
    model, domain, counts = fit.model, fit.model.domain, fit.data.prepared.counts
    (spectra, _), score = fit.unfolded()
    amplitude = _at_nodes(model, spectra.amplitude, counts.nodes)
    amplitude *= score.gain.astype(np.float32).reshape(counts.nodes)
    if domain.symmetric:
        excess = score.gradient[:, model.amplitude].T.reshape(-1, *counts.nodes)
        each = score.electrons.mean() / fit.noise / model.bands
        size = int(np.sqrt(_ELECTRONS / max(each, 1e-3))) | 1

        def work(a: int, b: int) -> None:
            for line, extra in zip(amplitude[a:b], excess[a:b], strict=True):
                both = ndimage.uniform_filter(np.array([extra, line]), size, axes=(1, 2))
                line *= np.clip(1 + both[0] / (np.maximum(both[1], 0) + 1e-30), 0.02, 10)

        in_blocks(work, model.bands)
    return amplitude


def _width_errors(fit: Optimiser, count: int) -> np.ndarray:
    """The relative error of the first bands' widths, as (row, band), trends included."""
    model, posterior = fit.model, fit.posterior
    sites = model.domain.sites(SITES // 4)
    spectra, tables = model.spectra(sites.cells)
    spectra = spectra.take(slice(model.slices // 2, None, model.slices))
    modes = model.domain.modes_at(sites.cells, max(model.sizes[model.width].max(), 1))
    bins = np.rint(spectra.position).astype(int).clip(0, len(tables.stripes) - 1)
    out = np.zeros((len(sites.cells), count), np.float32)
    for band in range(count):
        own, terms = model.width.start + band, range(model.narrowing.start, model.narrowing.stop)
        columns = {own: spectra.chain[:, band, :1] * modes[:, : model.sizes[own]]}
        columns[model.blur] = spectra.chain[:, band, 1:]
        for term, shape in zip(terms, model.trend_shapes, strict=False):
            columns[term] = -(spectra.steepness[:, band] * shape[bins[:, band]])[:, None]
        mine = model.free & np.isin(np.arange(model.parameters), list(columns))[:, None]
        if mine.any():
            slopes = np.hstack([columns[p] for p in np.flatnonzero(mine.any(axis=1)).tolist()])
            covariance = posterior.block(np.flatnonzero(mine[model.free]))
            out[:, band] = np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0))
    return np.repeat(out[sites.of_cell], model.slices, axis=0)

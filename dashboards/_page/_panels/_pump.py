"""What the pump does: pumped minus unpumped, each population, and a metal's temperature."""

import numpy as np
from bokeh.plotting import figure
from scipy import ndimage

from ....monitor._contracts import Dynamics
from ....monitor._drift import before_time_zero
from .._view import Choice, NothingToDraw, Scene, measured
from . import _plots as plots
from ._data import ALONG, CUT_ENERGIES, ENERGY, chosen_path, over_energy, strip_nodes
from ._drawing import Drawing, panel

DELAY = "delay (ps)"
#: The colours end at this many deviations.
_LOUDEST = 6
#: Single voxels are mostly empty, so differences are summed over this share of an axis.
_SUMMED = 0.04


def _dynamics(scene: Scene) -> tuple[Dynamics, np.ndarray]:
    if (delays := scene.grid.delays) is None:
        raise NothingToDraw("no delay axis\nIt is named delay, or has a unit of time.")
    if scene.fit and scene.result and scene.result.dynamics:
        return scene.result.dynamics, delays
    raise NothingToDraw("this run file holds no populations")


def _curves_plot(theme: plots.Theme) -> figure:
    plot = plots.make_plot(theme, DELAY, "")
    plot.vspan("x", source=plots.source("zero", "x"), color=theme.text, line_dash="dashed")
    points = plots.source("points", "x", "y", "low", "high", "colour", "alpha")
    plot.segment("x", "low", "x", "high", source=points, color="colour", alpha="alpha")
    plot.scatter("x", "y", source=points, color="colour", alpha="alpha", size=5)
    plots.add_lines(plot, "fits", line_width=2)
    return plot


def _curves(found: Dynamics, delays: np.ndarray, curves: list[tuple]) -> dict[str, dict]:
    """From (values, errors, fit, colour). Curves without a fit are faint."""
    points = [
        (x, y, y - error, y + error, colour, 1 if np.isfinite(fit).any() else 0.3)
        for values, errors, fit, colour in curves
        for x, y, error in zip(delays, values, errors, strict=True)
        if np.isfinite(y)
    ]
    return {
        "points": plots.columns(points, "x", "y", "low", "high", "colour", "alpha"),
        "fits": plots.columns([(delays, *curve[2:]) for curve in curves], "xs", "ys", "colour"),
        "zero": {"x": [found.time_zero] if np.isfinite(found.time_zero) else []},
    }


@panel("population", "Population", _curves_plot)
def _draw_population(scene: Scene, choice: Choice) -> Drawing:
    (found, delays), curves, legend = _dynamics(scene), [], []
    rest = found.exposure * (found.unpumped | ~found.unpumped.any())
    for i, band in enumerate(scene.latest_bands(choice).numbers):
        values, fit, colour = found.population[i], found.population_fit[i], plots.band_colour(band)
        level = np.nansum(values * rest) / (rest.sum() or 1)
        curves.append(
            (100 * (values - level), 100 * found.population_error[i], 100 * (fit - level), colour)
        )
        lifetime = f": τ {measured(found.lifetime[i], found.lifetime_error[i], 'ps')}"
        legend.append((colour, "dot", scene.label(band) + lifetime * bool(found.lifetime[i] > 0)))
    zero = f"time zero {measured(found.time_zero, found.time_zero_error, 'ps')}"
    reading = zero if np.isfinite(found.time_zero) else "time zero not found yet"
    label = {"y_axis": {"axis_label": "change (% of electrons)"}}
    return Drawing(_curves(found, delays, curves), label, reading=reading, legend=legend)


@panel("temperature", "Electron temperature", _curves_plot)
def _draw_temperature(scene: Scene, choice: Choice) -> Drawing:
    found, delays = _dynamics(scene)
    if np.isnan(found.temperature).all():
        raise NothingToDraw("no Fermi edge is resolved")
    curve = (found.temperature, found.temperature_error, found.temperature_fit, plots.PICKED)
    cooling = f"cools in {measured(found.cooling_time, found.cooling_time_error, 'ps')}"
    label = {"y_axis": {"axis_label": "temperature (K)"}}
    return Drawing(
        _curves(found, delays, [curve]), label, caption=cooling * bool(found.cooling_time > 0)
    )


def _pumped_plot(theme: plots.Theme) -> figure:
    return plots.image_plot(theme, DELAY, ENERGY, "RdBu_r", "σ")


def _cut(scene: Scene, k: np.ndarray, delay: int) -> np.ndarray:
    numbers = np.ravel_multi_index((*strip_nodes(scene, k), delay), scene.grid.shape[:-1])
    return _summed(scene.counts.spectra(numbers).sum(axis=1) * scene.covers(*k)[:, None], 0)


def _summed(values: np.ndarray, axis: int) -> np.ndarray:
    box = np.ones(round(_SUMMED * values.shape[axis]) | 1)
    return np.maximum(ndimage.convolve1d(values, box, axis, mode="constant"), 0)


@panel("pumped", "Pumped − unpumped", _pumped_plot, ("pumped", "line", "delay"))
def _draw_pumped(scene: Scene, choice: Choice) -> Drawing:
    """The difference at equal exposure, in units of its noise."""
    found, delays = _dynamics(scene)
    early, zero = found.unpumped, "time zero"
    if not early.any():
        early = np.array(before_time_zero(scene.grid.node_axes, scene.settings.drift.time_zero))
        zero = "drift.time_zero"
    if not (exposure := found.exposure[early].sum()):
        raise NothingToDraw("no baseline yet\nThe bins before time zero need electrons first.")
    if choice.pumped == "cut":
        path, index = chosen_path(scene, choice), scene.slice_index(choice) or 0
        k, ratio = path.at(path.samples(scene)), found.exposure[index] / exposure
        pumped = _cut(scene, k, index)
        rest = np.sum([_cut(scene, k, i) for i in np.flatnonzero(early).tolist()], axis=0)
        left, width, label, what = path.start, path.length, ALONG, scene.slice_words(choice)
    else:
        pumped, rest = found.spectrum, found.spectrum[early].sum(axis=0)
        ratio, step = found.exposure[:, None] / exposure, np.ptp(delays) / max(len(delays) - 1, 1)
        left, width, label, what = delays[0] - step / 2, step * len(delays), DELAY, "all momenta"
    pumped, rest = _summed(pumped, -1), _summed(rest, -1)
    variance = (scene.fit.tuning.get("noise_scale") or 1.0) * ratio * (pumped + rest + 1)
    deviations = (pumped - ratio * rest) / np.sqrt(np.where(variance > 0, variance, np.nan))
    return Drawing(
        over_energy(scene, plots.thinned(deviations, CUT_ENERGIES), left, width),
        {"colours": {"low": -_LOUDEST, "high": _LOUDEST}, "x_axis": {"axis_label": label}},
        caption=f"{what}, less the bins before {zero}",
    )

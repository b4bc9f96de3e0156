"""The bands against the fourth axis, relative to its bins before time zero."""

import numpy as np
from bokeh.plotting import figure

from ....monitor._contracts import DelayResponse
from .._view import Choice, NothingToDraw, Scene
from . import _plots as plots
from ._bands import Maps, gallery, gallery_plot
from ._drawing import Drawing, panel


def _response(scene: Scene) -> DelayResponse:
    if scene.grid.fourth is None:
        raise NothingToDraw("this run has no fourth axis")
    if scene.fit and scene.result and scene.result.response is not None:
        return scene.result.response
    raise NothingToDraw("no baseline yet\nThe bins before time zero need electrons first.")


def _response_plot(theme: plots.Theme) -> figure:
    plot = plots.make_plot(theme, "", "")
    strips = plots.source("baseline", "start", "end")
    plot.vstrip(
        "start", "end", source=strips, fill_color=plots.QUIET, fill_alpha=0.15, line_color=None
    )
    plot.vspan("x", source=plots.source("chosen", "x"), color=theme.text, line_dash="dashed")
    plot.line("x", "y", source=plots.source("zero", "x", "y"), color=theme.text, alpha=0.5)
    plots.add_lines(plot, "floors", line_dash="dotted", line_width=1.5)
    return plots.add_curves(plot)


@panel("response", "Band shift", _response_plot, ("delay",), quantity="shift")
@panel("reshaping", "Distance from the baseline", _response_plot, ("delay",), quantity="distance")
def _draw_response(scene: Scene, choice: Choice, quantity: str) -> Drawing:
    response, name = _response(scene), scene.grid.fourth or ""
    axis, bands = scene.grid.axes[name], scene.latest_bands(choice).numbers
    x, colours = axis.centres, [plots.band_colour(band) for band in bands]
    values, errors = getattr(response, quantity), getattr(response, f"{quantity}_error")
    lines = [(x, *curve) for curve in zip(1000 * values, 1000 * errors, colours, strict=True)]
    before = x[response.baseline.astype(bool)]
    sources = plots.curves(*lines, dots=True) | {
        "baseline": {"start": before - axis.step / 2, "end": before + axis.step / 2},
        "chosen": {"x": [scene.sliced(x, choice).item()]},
        "zero": {"x": [axis.min, axis.max], "y": [0, 0]},
    }
    legend = [*plots.band_legend(scene, bands), (plots.QUIET, "area", "baseline")]
    caption, unit = "", scene.grid.unit(name)
    if quantity == "distance":
        floors = [(x, 1000 * f, c) for f, c in zip(response.noise_floor, colours, strict=True)]
        sources["floors"] = plots.columns(floors, "xs", "ys", "colour")
        legend.append((plots.QUIET, "dotted", "noise floor"))
    elif blank := int(np.isnan(values).all(axis=0).sum()):
        caption = f"{blank} of {axis.bins} bins have too few electrons"
    labels = {
        "x_axis": {"axis_label": plots.plain_label(f"{name} ({unit})" if unit else name)},
        "y_axis": {"axis_label": f"{quantity} (meV)"},
    }
    return Drawing(sources, labels, legend=legend, caption=caption, extra={"centres": x})


@panel("difference", "Difference from the baseline", gallery_plot, ("delay", "aspect"))
def _draw_difference(scene: Scene, choice: Choice) -> Drawing:
    before, fit = _response(scene).baseline.astype(bool), scene.fit
    weight = fit.supported[..., before] / np.maximum(fit.uncertainty[..., before], 1e-6) ** 2
    with np.errstate(invalid="ignore"):
        baseline = (weight * fit.energy[..., before]).sum(axis=-1) / weight.sum(axis=-1)
    bands = scene.latest_bands(choice)
    maps = Maps.of_change(scene, bands, bands.energy - baseline, "minus baseline (meV)")
    return gallery(scene, choice, maps)

"""How well the lines fit: data, model and residual along the cut, and a momentum curve."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from bokeh.plotting import figure

from .._view import Choice, NothingToDraw, Scene, number
from . import _data as data
from . import _plots as plots
from ._drawing import Drawing, panel

Kind = Literal["data", "model", "residual"]
#: The lines are summed in this many parts, since all at once could take a gigabyte.
_PARTS = 10


@dataclass(frozen=True, eq=False)
class Strip:
    """Electrons as (point, energy) along the chosen path; NaN off the grid."""

    path: data.Path
    distance: np.ndarray
    counts: np.ndarray
    #: (band + 1, point, energy): each line and the background, NaN where nothing was fitted.
    parts: np.ndarray | None


def _strip(scene: Scene, choice: Choice) -> Strip:
    path = data.chosen_path(scene, choice)
    distance = path.samples(scene)
    k = path.at(distance)
    nodes = data.node_numbers(scene, choice, data.strip_nodes(scene, k))
    covered = np.where(scene.covers(*k), 1, np.nan)[:, None]
    counts, parts = covered * scene.counts.spectra(nodes).sum(axis=1), None
    if scene.has_fit and (lines := scene.fit.lines):
        given = scene.fit.energy, scene.grid.energy
        sums = [
            lines.components(*given, some.ravel()).reshape(*some.shape, -1, len(given[1])).sum(1)
            for some in np.array_split(nodes, min(_PARTS, len(nodes)))
        ]
        fitted = lines.fitted(*given, nodes[:, nodes.shape[1] // 2])
        parts = np.where(fitted, covered * np.concatenate(sums).swapaxes(0, 1), np.nan)
    return Strip(path, distance, counts, parts)


def _shared_strip(scene: Scene, choice: Choice) -> Strip:
    return scene.kept("strip", (choice.line, choice.delay), lambda: _strip(scene, choice))


def _image_plot(theme: plots.Theme, colours: str = "inferno") -> figure:
    plot = plots.image_plot(theme, data.ALONG, data.ENERGY, colours, "electrons")
    cross = plots.source("cross", "x", "y")
    plot.vspan("x", source=cross, color="#35c08a", line_dash="dashed")
    plot.hspan("y", source=cross, color="#35c08a", line_dash="dashed")
    return plot


@panel("measured", "Data", _image_plot, data.PLACE, kind="data")
@panel("model", "Model", _image_plot, data.PLACE, kind="model")
@panel("residual", "Residual", partial(_image_plot, colours="RdBu_r"), data.PLACE, kind="residual")
def _draw_image(scene: Scene, choice: Choice, kind: Kind) -> Drawing:
    strip = _shared_strip(scene, choice)
    image = partial(data.pooled_like, strip.counts, limits=(data.CUT_POINTS, data.CUT_ENERGIES))
    values = image(strip.counts)
    limits = 0.0, plots.ceiling(values, 99.8)
    if kind != "data":
        if scene.fit.lines is None or strip.parts is None:
            raise NothingToDraw(f"the method {scene.fit.method} fits no lines")
        model = image(strip.parts.sum(axis=0))
        values = model if kind == "model" else values - model
    if kind == "residual":
        limits = -plots.ceiling(values), plots.ceiling(values)
    stations, first, stop = strip.path.stations, *data.chosen_slab(scene, choice)
    apart = np.hypot(*(strip.path.at(strip.distance).T - data.chosen_point(scene, choice)).T)
    # The spectrum may be that of a point elsewhere on the map.
    on_path = apart.min() <= np.ptp(strip.distance[:2]) + 1e-9
    cross = {
        "x": [strip.distance[apart.argmin()] if on_path else np.nan],
        "y": [scene.grid.energy[first:stop].mean()],
    }
    return Drawing(
        data.over_energy(scene, values, stations[0], np.ptp(stations)) | {"cross": cross},
        {"colours": {"low": limits[0], "high": limits[1]}},
        reading="data − model" if kind == "residual" else "–".join(filter(None, strip.path.names)),
        caption=scene.slice_words(choice) if kind == "data" else "blank where nothing was fitted",
        extra={"stations": stations, "corners": strip.path.corners.tolist()},
    )


@panel("mdc", "Momentum curve", data.spectrum_plot, ("line", "energy", "delay"))
def _draw_mdc(scene: Scene, choice: Choice) -> Drawing:
    strip, slab = _shared_strip(scene, choice), slice(*data.chosen_slab(scene, choice))
    sources = {"counts": {"x": strip.distance, "y": strip.counts[:, slab].sum(axis=1)}}
    legend = [(plots.QUIET, "dot", "data")]
    if strip.parts is not None:
        fitted, named = data.fitted_lines(scene, strip.distance, strip.parts[..., slab].sum(-1))
        sources, legend = sources | fitted, legend + named
    return Drawing(
        sources,
        {"x_axis": {"axis_label": data.ALONG}},
        reading=f"at {number(scene.grid.energy[slab].mean(), 3)} eV",
        caption=scene.slice_words(choice),
        legend=legend,
    )

"""The Fermi surface over the data and in numbers, and the lines' widths against energy."""

from dataclasses import replace

import numpy as np
from bokeh.plotting import figure

from ....solver._analysis import Contour, fermi_contours, width_against_energy
from .._view import Choice, NothingToDraw, Scene, measured, mev
from . import _data as data
from . import _plots as plots
from ._drawing import Drawing, panel


def _slices(scene: Scene, choice: Choice) -> np.ndarray | None:
    index, axes = scene.slice_index(choice), scene.grid.node_axes
    return None if index is None else np.arange(len(axes[-1])) == index


def _contours(scene: Scene, choice: Choice) -> list[Contour]:
    if "fermi_level" not in scene.fit.tuning:
        raise NothingToDraw("no Fermi edge\nThe fit found none in this energy range.")
    given = scene.fit, scene.grid.node_axes, scene.settings.symmetry, _slices(scene, choice)
    return scene.kept("contours", choice.delay, lambda: fermi_contours(*given))


def _contour_plot(theme: plots.Theme) -> figure:
    plot = data.slice_plot(theme)
    plots.add_lines(plot, "contours", line_width=2)
    return plot


@panel("contour", "Fermi contour", _contour_plot, ("delay",))
def _draw_contour(scene: Scene, choice: Choice) -> Drawing:
    contours, numbers = _contours(scene, choice), scene.latest_bands(choice).numbers
    if scene.grid.is_cut:
        raise NothingToDraw("a cut has crossings, but no contour")
    at_level = Choice(energy=scene.fit.tuning["fermi_level"], delay=choice.delay)
    drawing = data.draw_slice(scene, at_level)
    sources = {k: v for k, v in drawing.sources.items() if k in ("image", "zone", "points")}
    lines = [(*c.k.T, plots.band_colour(numbers[c.band])) for c in contours]
    sources["contours"] = plots.columns(lines, "xs", "ys", "colour")
    crossing = sorted({numbers[contour.band] for contour in contours})
    return replace(drawing, sources=sources, legend=plots.band_legend(scene, crossing))


def _words(contour: Contour) -> str:
    if pocket := contour.pocket:
        density = measured(pocket.density[0] / 1e13, pocket.density[1] / 1e13, "× 10¹³")
        return (
            f"{density} {'holes' if pocket.holes else 'electrons'} per cm², for two spins\n"
            f"area {measured(*pocket.area, '1/Å²')}\n"
            f"mean k_F {measured(*pocket.k_fermi, '1/Å')}\n"
            f"mean v_F {measured(*pocket.mean_velocity, 'eV Å')}"
        )
    velocity = measured(contour.velocity.mean(), contour.velocity_error.mean(), "eV Å")
    if contour.k.shape[1] > 1:
        return f"an open contour\nmean v_F {velocity}"
    return f"k_F {measured(contour.k.item(), contour.k_error.item(), '1/Å')}\nv_F {velocity}"


@panel("crossings", "At the Fermi level", uses=("delay",))
def _draw_crossings(scene: Scene, choice: Choice) -> Drawing:
    contours, tuning = _contours(scene, choice), scene.fit.tuning
    level = mev(tuning["fermi_level"], tuning.get("fermi_level_error", np.nan))
    numbers = scene.latest_bands(choice).numbers
    rows = [(scene.label(numbers[contour.band]), _words(contour)) for contour in contours]
    return Drawing(
        table=[("Fermi level", level), *(rows or [("no band", "is seen to cross it")])],
        caption=scene.slice_words(choice),
    )


def _widths_plot(theme: plots.Theme) -> figure:
    return plots.add_curves(plots.make_plot(theme, data.ENERGY, "full width (meV)"))


@panel("widths", "Line width", _widths_plot, ("delay",))
def _draw_widths(scene: Scene, choice: Choice) -> Drawing:
    table = width_against_energy(scene.fit, scene.grid.node_axes, _slices(scene, choice))
    if np.isnan(table).all():
        raise NothingToDraw("no line widths were fitted")
    numbers, lines = scene.latest_bands(choice).numbers, []
    for band, steps in zip(numbers, table.swapaxes(0, 1), strict=True):
        energy, width, error = steps[:, np.isfinite(steps[0])]
        lines.append((energy, 1000 * width, 1000 * error, plots.band_colour(band)))
    caption = "along energy, with the resolution"
    return Drawing(plots.curves(*lines), legend=plots.band_legend(scene, numbers), caption=caption)

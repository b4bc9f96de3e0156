"""The bands as a gallery of maps, and as one large map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh.models import FixedTicker
from bokeh.plotting import figure
from matplotlib.ticker import MaxNLocator

from .._view import COARSE, Bands, Choice, NothingToDraw, Scene, mev, number
from . import _plots as plots
from ._drawing import Drawing, panel

KX, KY = "kx (1/Å)", "ky (1/Å)"
#: About how many nodes the gallery holds, over all its bands.
GALLERY_NODES = 120_000
MAP_SIDE = 256
#: The gap between tiles over their width, and the height of a title over the gallery's.
TILE_GAP, TITLE_ROOM = 0.06, 0.055


@dataclass(frozen=True, eq=False)
class Maps:
    """One quantity for each band, NaN where unsupported. Without ``limits`` each has its own."""

    numbers: Sequence[int]
    values: np.ndarray
    label: str
    colours: str
    limits: tuple[float, float] | None
    caption: str

    @classmethod
    def of_change(cls, scene: Scene, bands: Bands, change: np.ndarray, label: str) -> "Maps":
        values = 1000 * bands.masked(change)
        reach = max(plots.ceiling(values[:, scene.in_zone]), 1.0)
        return cls(bands.numbers, values, label, "coolwarm", (-reach, reach), bands.caption)


def chosen_maps(scene: Scene, choice: Choice) -> Maps:
    bands = scene.bands(choice)
    if choice.quantity == "energy":
        energy = bands.masked(bands.energy)
        return Maps(bands.numbers, energy, "energy (eV)", "viridis", None, bands.caption)
    if scene.coarse is not None:
        raise NothingToDraw(f"{COARSE}, so there are no errors or differences")
    if choice.quantity == "uncertainty":
        if bands.uncertainty is None:
            raise NothingToDraw("the uncertainty of past bands is not kept")
        error = 1000 * bands.masked(bands.uncertainty)
        limits = 0, plots.ceiling(error[:, scene.in_zone], 98)
        return Maps(bands.numbers, error, "uncertainty (meV)", "plasma", limits, bands.caption)
    result = scene.result
    if result is None or result.reference is None:
        raise NothingToDraw("no reference yet")
    if tuple(bands.numbers) != result.bands:
        raise NothingToDraw("the reference holds other bands")
    return Maps.of_change(scene, bands, bands.energy - result.reference, "minus reference (meV)")


def span(values: np.ndarray) -> tuple[float, float]:
    """The lowest and highest finite value, kept apart for a flat or empty map."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    return (low, high) if high - low > 1e-3 else (low - 5e-4, high + 5e-4)


def momentum_plot(theme: plots.Theme, colours: str, unit: str) -> figure:
    """An image over kx and ky, under the zone's outline and points."""
    plot = plots.image_plot(theme, KX, KY, colours, unit, match_aspect=True)
    outline = plots.source("zone", "xs", "ys")
    plot.multi_line("xs", "ys", source=outline, color="#10151d", line_width=3, alpha=0.45)
    plot.multi_line("xs", "ys", source=outline, color="white", line_width=1.2)
    points = plots.add_labels(plot, "points", x_offset=5, y_offset=-4, **plots.BACKED)
    plot.scatter("x", "y", source=points.data_source, size=5, color="white", line_color="#10151d")
    return plot


def zone_marks(scene: Scene, offsets: Sequence[tuple[float, float]] = ((0, 0),)) -> dict[str, Any]:
    """The sources of `momentum_plot`'s outline and points, as far as the grid reaches."""
    zone = scene.settings.zone
    if zone is None:
        return {}
    corners = zone.outline()
    steps = np.linspace(0, len(corners), 361)
    x, y = (np.interp(steps, np.arange(len(c)), c, period=len(c)) for c in corners.T)
    x = np.where(scene.covers(x, y), x, np.nan)
    points = [(*at, name) for name, at in scene.points.items()]
    # In a crowded gallery the first tile's names serve for all.
    named = len(offsets) if len(offsets) <= 6 else 1
    marks = [
        (kx + dx, ky + dy, name if tile < named else "", "white")
        for tile, (dx, dy) in enumerate(offsets)
        for kx, ky, name in points
    ]
    return {
        "zone": plots.columns([(x + dx, y + dy) for dx, dy in offsets], "xs", "ys"),
        "points": plots.columns(marks, "x", "y", "text", "colour"),
    }


def colour_scale(maps: Maps, limits: tuple[float, float]) -> dict[str, dict[str, Any]]:
    colours = {"palette": plots.palette(maps.colours), "low": limits[0], "high": limits[1]}
    return {"colours": colours, "bar": {"title": maps.label, "visible": True}}


def gallery_plot(theme: plots.Theme) -> figure:
    plot = momentum_plot(theme, "viridis", "")
    # Invisible corners make room for the titles of the top row.
    room = plot.scatter("x", "y", source=plots.source("room", "x", "y"), alpha=0)
    plot.y_range.update(renderers=[plot.renderers[0], room])
    plots.add_labels(plot, "titles", y_offset=-2, text_font_size=plots.SMALL)
    for axis, name in ((plot.xaxis, "x_ticks"), (plot.yaxis, "y_ticks")):
        axis.ticker = FixedTicker(ticks=[], name=name)
    return plot


def gallery(scene: Scene, choice: Choice, maps: Maps) -> Drawing:
    """All bands in one plot, which a browser draws far faster than a plot for each."""
    left, bottom, width, height = scene.box
    count, step_x = len(maps.numbers), (1 + TILE_GAP) * width
    room, across = min(
        (max(n * step_x / choice.aspect, math.ceil(count / n) * height * 1.15), n)
        for n in range(1, count + 1)
    )
    step_y = height + min(TITLE_ROOM * room, 0.4 * height)
    offsets = [(i % across * step_x, -(i // across) * step_y) for i in range(count)]
    side = int(math.sqrt(GALLERY_NODES / count))
    roomy = width / room > 0.33
    tiles, titles = [], []
    for band, values, (dx, dy) in zip(maps.numbers, maps.values, offsets, strict=True):
        tile, title = plots.thinned(values, side, side), scene.label(band)
        brief = scene.label(band, "")
        if not np.isfinite(values).any():
            title = f"{title}: no support" if roomy else f"{brief}: none"
        elif maps.limits is None:
            low, high = span(values)
            tile = (tile - low) / (high - low)
            title = f"{brief}:  {number(low, 2)} … {number(high, 2)}" if roomy else title
        tiles.append((tile, left + dx, bottom + dy, width, height))
        titles.append((left + dx, bottom + height + dy, title, plots.band_colour(band)))

    models = colour_scale(maps, maps.limits or (0, 1))
    models["bar"]["visible"] = maps.limits is not None
    models |= _ticks("x", left, width, sorted({dx for dx, _ in offsets}))
    models |= _ticks("y", bottom, height, sorted({dy for _, dy in offsets}))
    scale = "each from its lowest (dark) to its highest energy" + (", in eV" if roomy else "")
    sources = zone_marks(scene, offsets) | plots.images(*tiles)
    sources["titles"] = plots.columns(titles, "x", "y", "text", "colour")
    sources["room"] = {"x": [left], "y": [bottom + step_y]}
    return Drawing(
        sources,
        models,
        caption=maps.caption or ("" if maps.limits else scale),
        shape=(across * step_x - step_x + width) / (math.ceil(count / across) * step_y),
        extra={"tiles": [(b, *tile[1:]) for b, tile in zip(maps.numbers, tiles, strict=True)]},
    )


def _ticks(axis: str, start: float, length: float, offsets: list[float]) -> dict[str, Any]:
    """The same round momenta under every tile."""
    locator = MaxNLocator(4 if len(offsets) < 4 else 2, steps=[1, 2, 5, 10])
    values = np.array(locator.tick_values(start, start + length))
    values = values[(values > start + 0.03 * length) & (values < start + 0.97 * length)].round(9)
    labels = {float(k + by): f"{k:zg}".replace("-", "−") for by in offsets for k in values}
    return {
        f"{axis}_ticks": {"ticks": list(labels)},
        f"{axis}_axis": {"major_label_overrides": labels},
    }


@panel("gallery", "Band maps", gallery_plot, ("quantity", "aspect", "delay", "past"), early=True)
def _draw_gallery(scene: Scene, choice: Choice) -> Drawing:
    return gallery(scene, choice, chosen_maps(scene, choice))


def _map_plot(theme: plots.Theme) -> figure:
    plot = momentum_plot(theme, "viridis", "")
    plots.add_hover(plot, (KX, "$x{0.000}"), (KY, "$y{0.000}"), ("value", "@image{0.000}"))
    return plot


@panel("map", "Map", _map_plot, ("quantity", "band", "delay", "past"), early=True)
def _draw_map(scene: Scene, choice: Choice) -> Drawing:
    maps = chosen_maps(scene, choice)
    at = next((i for i, band in enumerate(maps.numbers) if band == choice.band), 0)
    values, (_, _, width, height) = maps.values[at], scene.box
    image = plots.thinned(values, MAP_SIDE, MAP_SIDE)
    reading = scene.label(maps.numbers[at])
    if not np.isfinite(values).any():
        raise NothingToDraw(f"the data support {reading} nowhere")
    if choice.past is None and scene.has_fit:
        reading += f", known to {mev(scene.fit.band_precision[at])}"
    return Drawing(
        sources=zone_marks(scene) | plots.images((image, *scene.box)),
        models=colour_scale(maps, maps.limits or span(values)),
        reading=reading,
        shape=width / height,
        caption=maps.caption or "blank where the data do not support the band",
    )

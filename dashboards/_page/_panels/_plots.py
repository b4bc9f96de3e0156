"""The look that all plots share, and the pieces they are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from bokeh.models import (
    ColumnDataSource,
    ContinuousTicker,
    DataRange1d,
    HoverTool,
    LinearColorMapper,
    PanTool,
    WheelZoomTool,
)
from bokeh.models.annotations.legends import ColorBar
from bokeh.models.renderers.glyph_renderer import GlyphRenderer
from bokeh.plotting import figure
from matplotlib import colormaps, colors

from .._view import Scene

FONT = "system-ui, 'Segoe UI', 'Liberation Sans', sans-serif"
SMALL, MEDIUM = "0.82rem", "0.9rem"
ALARM, QUIET, ACCENT, PICKED = "#f2555a", "#8794a7", "#3fa7f0", "#e9a820"
#: For labels that lie on an image.
BACKED = {
    "background_fill_color": "#10151d",
    "background_fill_alpha": 0.8,
    "padding": (2, 0),
    "border_radius": 3,
}
BAND_COLOURS = (
    *("#3fa7f0", "#f59235", "#35c08a", "#e070c0", "#d4bd2a", "#9b87f5", "#2cc5d3"),
    *("#ee7f78", "#8fc141", "#c79a6b", "#6f8cf7", "#f5a3c7", "#6fb3a0", "#b765e8"),
)


#: x, y, the error of y, and a colour.
Curve = tuple[np.ndarray, np.ndarray, np.ndarray | None, str]


@dataclass(frozen=True)
class Theme:
    """The colours of text, of grid lines, and of a curve that must stand out."""

    text: str
    grid: str
    ink: str


DARK, LIGHT = Theme("#aab6c6", "#283140", "white"), Theme("#3d4757", "#e1e5ec", "black")


def band_colour(band: int) -> str:
    return BAND_COLOURS[band % len(BAND_COLOURS)]


def band_legend(scene: Scene, bands: Sequence[int]) -> list[tuple[str, str, str]]:
    prefix = "band " if len(bands) <= 4 else ""
    return [(band_colour(b), "line", scene.label(b, prefix)) for b in bands]


@cache
def palette(name: str) -> list[str]:
    return [colors.to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 256))]


def source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def make_plot(theme: Theme, x_label: str, y_label: str, **options: Any) -> figure:
    """Its ranges follow the data until someone zooms, and again after a reset."""
    zoom = WheelZoomTool()
    plot = figure(
        tools=[PanTool(), zoom],
        active_scroll=zoom,
        toolbar_location=None,
        sizing_mode="stretch_both",
        x_range=DataRange1d(name="x"),
        y_range=DataRange1d(name="y"),
        x_axis_label=x_label,
        y_axis_label=y_label,
        background_fill_color=None,
        border_fill_color=None,
        outline_line_color=None,
        min_border_top=10,
        min_border_right=12,
        **options,
    )
    plot.min_border_left = 62
    plot.xaxis.name, plot.yaxis.name = "x_axis", "y_axis"
    plot.grid.grid_line_color = theme.grid
    for axis in plot.axis:
        axis.update(axis_line_color=None, minor_tick_line_color=None, major_tick_in=0)
        axis.update(major_tick_line_color=theme.text, major_tick_out=4)
        axis.update(**_font("major_label", theme, SMALL), **_font("axis_label", theme, MEDIUM))
    for ticker in plot.select(ContinuousTicker):
        ticker.update(desired_num_ticks=5)
    return plot


def image_plot(
    theme: Theme, x_label: str, y_label: str, colours: str, unit: str, **options: Any
) -> figure:
    """An image that sets the plot's extent, with a colour bar. `images` fills it."""
    plot = make_plot(theme, x_label, y_label, **options)
    mapper = LinearColorMapper(
        palette=palette(colours), low=0, high=1, nan_color="#0000", name="colours"
    )
    data = source("image", "image", "x", "y", "dw", "dh")
    image = plot.image("image", "x", "y", "dw", "dh", source=data)
    image.glyph.update(color_mapper=mapper)
    plot.grid.visible = False
    for span in (plot.x_range, plot.y_range):
        span.update(renderers=[image], range_padding=0)
    bar = ColorBar(color_mapper=mapper, title=unit, name="bar", width=10, padding=4)
    bar.update(background_fill_color=None, major_tick_line_color=None)
    bar.update(**_font("major_label", theme, SMALL), **_font("title", theme, SMALL))
    plot.add_layout(bar, "right")
    return plot


def add_labels(plot: figure, name: str, **options: Any) -> GlyphRenderer:
    data = source(name, "x", "y", "text", "colour")
    style: dict[str, Any] = {
        "text_font": {"value": FONT},
        "text_font_size": MEDIUM,
        "text_font_style": "bold",
    }
    return plot.text("x", "y", "text", text_color="colour", source=data, **style | options)


def add_lines(plot: figure, name: str, **style: Any) -> None:
    plot.multi_line("xs", "ys", source=source(name, "xs", "ys", "colour"), color="colour", **style)


def add_curves(plot: figure, width: float = 2) -> figure:
    """Lines over their error ribbons, filled by `curves`."""
    ribbons = source("ribbons", "xs", "ys", "colour")
    plot.patches("xs", "ys", source=ribbons, fill_color="colour", fill_alpha=0.28, line_color=None)
    add_lines(plot, "lines", line_width=width, line_join="round")
    plot.scatter("x", "y", source=source("dots", "x", "y", "colour"), color="colour", size=5)
    return plot


def add_hover(plot: figure, *tips: tuple[str, str]) -> None:
    """Values under the pointer, for the first thing that was drawn."""
    hover = HoverTool(tooltips=list(tips))
    hover.update(renderers=plot.renderers[:1])
    plot.add_tools(hover)


def curves(*lines: Curve, dots: bool = False) -> dict[str, dict[str, Any]]:
    """The sources of `add_curves`. NaN breaks a line.

    A point with no neighbour would not show, so it gets a dot; with ``dots`` every point does.
    """
    ribbons, marked = [], []
    for x, y, error, colour in lines:
        known = np.pad(np.isfinite(y), 1)
        alone = known[1:-1] & (dots | ~(known[:-2] | known[2:]))
        marked += [(a, b, colour) for a, b in zip(x[alone], y[alone], strict=True)]
        if error is None:
            continue
        edges = np.flatnonzero(np.diff(np.pad(np.isfinite(y + error), 1)))
        for part in map(slice, edges[::2], edges[1::2]):
            around = np.append((y - error)[part], (y + error)[part][::-1])
            ribbons.append((np.append(x[part], x[part][::-1]), around, colour))
    return {
        "lines": columns([(x, y, colour) for x, y, _, colour in lines], "xs", "ys", "colour"),
        "ribbons": columns(ribbons, "xs", "ys", "colour"),
        "dots": columns(marked, "x", "y", "colour"),
    }


def columns(rows: list[tuple], *names: str) -> dict[str, Any]:
    return {name: [row[i] for row in rows] for i, name in enumerate(names)}


def images(*tiles: tuple) -> dict[str, Any]:
    """The sources of `image_plot` from (values indexed [x, y], left, bottom, width, height)."""
    rows = [(values.T, *box) for values, *box in tiles]
    return {"image": columns(rows, "image", "x", "y", "dw", "dh")}


def thinned(values: np.ndarray, *limits: int) -> np.ndarray:
    """Block means, so that the last axes are no longer than ``limits``. The extent is kept."""
    for axis, limit in enumerate(limits, values.ndim - len(limits)):
        size = values.shape[axis]
        if size > limit:
            blocks = math.ceil(size / math.ceil(size / limit))
            edges = np.linspace(0, size, blocks + 1).round().astype(int)
            widths = np.diff(edges).reshape(-1, *[1] * (values.ndim - axis - 1))
            values = np.add.reduceat(values, edges[:-1], axis, np.float64) / widths
    return values


def ceiling(values: np.ndarray, percentile: float = 99) -> float:
    """A round number above nearly all of ``abs(values)``, so that colours hold still."""
    sizes = np.abs(values[np.isfinite(values)])
    top = float(np.percentile(sizes, percentile) or sizes.max()) if sizes.size else 0.0
    if top <= 0:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(top))
    return decade * next(
        step for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step >= top / decade - 1e-9
    )


def plain_label(text: str) -> str:
    """Bokeh would read a user's dollars and backslashes as TeX."""
    return text.replace("$", "＄").replace("\\", "＼")


def _font(part: str, theme: Theme, size: str) -> dict[str, str]:
    style = {"font": FONT, "font_size": size, "font_style": "normal", "color": theme.text}
    return {f"{part}_text_{name}": value for name, value in style.items()}

"""First light: the detector's image and the flight-time spectrum, in the detector's own steps."""

import numpy as np
from bokeh.models import BasicTickFormatter
from bokeh.plotting import figure

from ....monitor._contracts import RawView
from .._view import Choice, NothingToDraw, Scene
from . import _plots as plots
from ._drawing import Drawing, panel


def _raw(scene: Scene) -> RawView:
    if scene.result is None or scene.result.raw is None or not scene.result.raw.events:
        raise NothingToDraw("no raw events in the window")
    return scene.result.raw


def _caption(raw: RawView, shown: float) -> str:
    return f"the last {int(raw.events):,} events, of which {1 - shown / raw.events:.1%} lie outside"


def _detector_plot(theme: plots.Theme) -> figure:
    plot = plots.image_plot(theme, "x (steps)", "y (steps)", "viridis", "events", match_aspect=True)
    plots.add_hover(plot, ("x", "$x{0}"), ("y", "$y{0}"), ("events", "@image{0}"))
    return plot


@panel("detector", "Detector image", _detector_plot)
def _draw_detector(scene: Scene, choice: Choice) -> Drawing:
    raw = _raw(scene)
    width, height = float(np.ptp(raw.x)), float(np.ptp(raw.y))
    return Drawing(
        plots.images((raw.image, raw.x[0], raw.y[0], width, height)),
        {"colours": {"high": plots.ceiling(raw.image, 99.8)}},
        caption=_caption(raw, raw.image.sum()),
        shape=width / height,
    )


def _flight_plot(theme: plots.Theme) -> figure:
    plot = plots.make_plot(theme, "flight time (steps)", "events")
    plot.xaxis.formatter = BasicTickFormatter(use_scientific=False)
    return plots.add_curves(plot, 1.5)


@panel("flight", "Flight-time spectrum", _flight_plot)
def _draw_flight(scene: Scene, choice: Choice) -> Drawing:
    raw = _raw(scene)
    curve = plots.curves(((raw.tof[1:] + raw.tof[:-1]) / 2, raw.spectrum, None, plots.ACCENT))
    return Drawing(curve, caption=_caption(raw, raw.spectrum.sum()))

"""A finished run as one self-contained HTML file."""

import json
from collections.abc import Iterable
from importlib.metadata import version
from typing import NamedTuple

from bokeh.resources import Resources
from markupsafe import Markup

from ...monitor._contracts import MonitorView
from .._page import (
    LIGHT,
    PANELS,
    Choice,
    Scene,
    TraceKeeper,
    clock,
    describe,
    duration,
    empty_plots,
    render,
)

FORMAT_VERSION = 1
_MAPS = ("surfaces", "gallery", "slice", "difference")


class LogbookView(NamedTuple):
    panel: str
    #: What the panel is to show, and a title in place of its usual one.
    choice: Choice = Choice()
    title: str | None = None


def _sections(tracked: Iterable[str]) -> dict[str, LogbookView]:
    def usual(*panels: str) -> dict[str, LogbookView]:
        return {panel: LogbookView(panel) for panel in panels}

    return {
        **usual("detector", "flight", "alarms", "surfaces", "gallery"),
        "uncertainty": LogbookView("gallery", Choice(quantity="uncertainty"), "Uncertainty"),
        "change": LogbookView(
            "gallery", Choice(quantity="difference"), "Change from the reference"
        ),
        "along": LogbookView("change"),
        **usual("cut", "slice", "measured", "model", "residual", "spectrum", "mdc"),
        **usual("contour", "widths", "crossings", "distance", "shift", "traces", "rate"),
        **usual("evidence_cut", "evidence_map", "fermi_level", "fermi_width"),
        **{
            f"tracked-{i}": LogbookView("tracked", Choice(tracked=name), name)
            for i, name in enumerate(tracked)
        },
        **usual("population", "pumped", "temperature"),
        **usual("response", "reshaping", "difference", "terms", "solver", "settings"),
    }


def report_html(view: MonitorView) -> str:
    """The page's own panels, filled once. Those with nothing to show are left out."""
    status, history = view.status(), TraceKeeper(view)
    scene = Scene(view.settings, view.latest(), history.update(status.epoch), history.row)
    sections, drawings = [], {}
    for key, (name, choice, title) in _sections(view.settings.track).items():
        if scene.grid.is_cut and name in _MAPS:
            continue
        drawing = PANELS[name].render(scene, choice)
        if not drawing.note or key in ("alarms", "gallery"):
            sections.append((key, name, title))
            drawings[key] = json.loads(drawing.to_json())
    times = scene.traces["time"]
    period = "no refreshes"
    if len(times):
        first, last = clock(times[0], date=True), clock(times[-1], date=True)
        period = f"{first} to {last} {scene.local_time[1]} ({duration(times[-1] - times[0])})"
    return render(
        "report.html",
        status=describe(view),
        period=period,
        sections=sections,
        drawings=drawings,
        plots=empty_plots(LIGHT),
        bokeh=Markup(Resources("inline", components=["bokeh"], log_level="warn").render_js()),
        version=version("bandwatch"),
        format_version=FORMAT_VERSION,
    )

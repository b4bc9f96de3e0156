"""A finished run as one self-contained HTML file."""

import json
from importlib.metadata import version

from bokeh.resources import Resources
from markupsafe import Markup

from ..monitor._commands import MonitorView
from ._page._choice import Choice
from ._page._history import History
from ._page._html import empty_plots, render
from ._page._panels import PANELS
from ._page._plots import LIGHT
from ._page._scene import Scene
from ._page._status import describe
from ._page._words import clock, duration

FORMAT_VERSION = 1
#: Each section of the report: its panel, what that is to show, and a title unless the usual one.
SECTIONS = {
    "alarms": ("alarms", {}, None),
    "surfaces": ("surfaces", {}, None),
    "gallery": ("gallery", {}, "Band energies"),
    "uncertainty": ("gallery", {"quantity": "uncertainty"}, "Uncertainty"),
    "change": ("gallery", {"quantity": "difference"}, "Difference from the reference"),
} | {
    name: (name, {}, None)
    for name in ("cut", "slice", "distance", "shift", "traces", "rate", "response", "reshaping")
}
CLOSING = {name: (name, {}, None) for name in ("difference", "terms", "solver", "settings")}


def report_html(view: MonitorView) -> str:
    """The page's own panels, filled once. Those with nothing to show are left out."""
    status, history = view.status(), History(view)
    scene = Scene(view.settings, view.latest(), history.update(status.epoch), history.row)
    wanted = SECTIONS | {
        f"tracked-{i}": ("tracked", {"tracked": name}, f"Tracked: {name}")
        for i, name in enumerate(view.settings.track)
    }
    sections, drawings = [], {}
    for key, (name, chosen, title) in (wanted | CLOSING).items():
        drawing = PANELS[name].render(scene, Choice(aspect=1.1, **chosen))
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

"""A small real monitor that tests feed by hand, and a browser tab that watches for faults."""

import math
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._simulator._catalogue import pumped, square_grid, wse2_crystal
from bandwatch.adapters._simulator._simulator import Change, Simulator
from bandwatch.monitor._contracts._settings import Settings
from bandwatch.monitor._loop._monitor import Monitor

START, RATE = 1_700_000_000.0, 60_000
HOSTILE = '</script><img src=x onerror="window.hacked=1"><b>$$x$$</b>{{7*7}}'
WALL, LAPTOP = {"width": 1920, "height": 1080}, {"width": 1366, "height": 768}


class Beamline:
    """Two WSe2-like bands, refreshed each second. They rise by 30 meV at ``charging`` seconds."""

    def __init__(self, out=None, delays=0, charging=math.inf, run="cleave 3", **config):
        crystal = wse2_crystal(2, square_grid(1.5, 24, -2.6, -0.2, 60))
        if delays:
            crystal = pumped(crystal, delays)
            crystal = replace(crystal, pump=replace(crystal.pump, sweep_seconds=1.0))
        self.crystal = crystal
        usual = {"window": {"seconds": 1}, "refresh": {"seconds": 1}, "zone": crystal.zone}
        settings = Settings(axes=crystal.grid.axes, symmetry=crystal.symmetry, **usual | config)
        self.monitor = Monitor(settings, crystal.seed, archive=out and RunArchive(out))
        script = [Change("charging", at=charging, size=0.03)] if charging < math.inf else []
        self.simulator = Simulator(crystal, RATE * max(delays, 1), script, 0, START, run)
        self.monitor.feed()

    def measure(self, seconds=1):
        """The first call runs a little longer, so that each later second ends with a refresh."""
        extra = 0 if self.monitor.status().counters.received else 0.1
        self.monitor.feed(self.simulator.advance(seconds + extra))
        return self.monitor.latest()


class Tab:
    def __init__(self, page):
        self.page = page

    def text(self, name):
        return self.page.locator(f'[data-text="{name}"]')

    def view(self, name):
        self.page.get_by_role("radio", name=name, exact=True).check()

    def evaluate(self, panel, expression):
        """``expression`` sees the panel's ``plot``, and ``model(name)`` for its named parts."""
        return self.page.evaluate(self._script(panel, expression))

    def until(self, panel, expression):
        self.page.wait_for_function(self._script(panel, expression))

    def click(self, panel, x, y):
        """Click a plot at a point given in its own units."""
        self.page.mouse.click(*self.place(panel, x, y))

    def place(self, panel, x, y):
        self.until(panel, "view.is_idle")
        return self.evaluate(
            panel,
            f"[view.el.getBoundingClientRect().x + view.frame.x_scale.compute({x}),"
            f" view.el.getBoundingClientRect().y + view.frame.y_scale.compute({y})]",
        )

    def picture(self):
        return self.page.evaluate("document.querySelector('#surfaces canvas').toDataURL()")

    @staticmethod
    def _script(panel, expression):
        return f"""() => {{
            const view = window.Bokeh?.index.roots.find((root) => root.el.closest("#{panel}"));
            if (!view) return false;
            const plot = view.model, model = (name) => plot.document.get_model_by_name(name);
            return {expression};
        }}"""


@contextmanager
def opened(browser, url, size=LAPTOP, tolerated=()):
    """A tab that fails the test on any console error, or any request to another host."""
    context = browser.new_context(viewport=size, ignore_https_errors=True)
    context.set_default_timeout(60_000)
    page, faults = context.new_page(), []

    def heard(message):
        if message.type == "error" and not any(words in message.text for words in tolerated):
            faults.append(message.text)

    def asked(request):
        parts = urlsplit(request.url)
        if parts.scheme not in ("data", "blob") and parts.netloc != urlsplit(url).netloc:
            faults.append(f"outside request: {request.url}")

    page.on("console", heard)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", asked)
    page.on("websocket", asked)
    try:
        page.goto(url)
        yield Tab(page)
        assert page.evaluate("window.hacked") is None
    finally:
        context.close()
        assert not faults, faults

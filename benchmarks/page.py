"""How soon five viewers see a full-size result, and what 100 closed tabs leave behind.

The monitor, its solver and all the browsers share this machine. Needs Chromium and Linux.
"""

import ctypes
import gc
import shutil
import threading
import time
import urllib.request

import click
import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from bandwatch.adapters._simulator._catalogue import full_size_crystal
from bandwatch.adapters._simulator._simulator import Simulator
from bandwatch.dashboards._page._server._server import PageServer
from bandwatch.monitor._contracts._result import Result
from bandwatch.monitor._contracts._settings import Settings
from bandwatch.monitor._loop._monitor import Monitor

VIEWERS, WINDOW_ELECTRONS, REFRESH_SECONDS = 5, 2_000_000, 4.0
TARGET_SECONDS, TARGET_GROWTH_MB = 1.0, 10.0
VIEWS = ("overview", "bands", "data", "drift")

#: Notes when every visible panel shows a result, and the frames that paint it have passed.
STOPWATCH = """
window.shown = {};
new MutationObserver(() => {
    const panels = [...document.querySelectorAll("[data-panel]:not([hidden])")];
    const number = Math.min(...panels.map((panel) => panel.dataset.result ?? 0));
    const after = (frames) => frames
        ? requestAnimationFrame(() => setTimeout(after, 0, frames - 1))
        : (window.shown[number] ??= Date.now() / 1000);
    after(2);
}).observe(document, {subtree: true, attributeFilter: ["data-result"]});
"""


class Run:
    """A full-size monitor, and the time at which it published each result."""

    def __init__(self) -> None:
        crystal = full_size_crystal()
        span = {"seconds": REFRESH_SECONDS}
        settings = Settings.model_validate(
            {"axes": crystal.grid.axes, "symmetry": crystal.symmetry, "zone": crystal.zone}
            | {"window": span, "refresh": span}
        )
        self.monitor = Monitor(settings, crystal.seed, sinks=[self])
        self.published: dict[int, float] = {}
        self._simulator = Simulator(
            crystal, WINDOW_ELECTRONS / REFRESH_SECONDS, start_time=time.time()
        )
        self.monitor.feed(self._simulator.advance(2.1 * REFRESH_SECONDS))

    def write(self, result: Result) -> None:
        if result.fit is None:
            raise SystemExit(f"no bands to show: {result.note}")
        self.published[result.row.number] = time.time()

    def play(self, refreshes: int) -> None:
        for _ in range(refreshes):
            began = time.monotonic()
            self.monitor.feed(self._simulator.advance(REFRESH_SECONDS))
            time.sleep(max(0, began + REFRESH_SECONDS - time.monotonic()))


def open_tab(browser: Browser, url: str, number: int) -> Page:
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.add_init_script(STOPWATCH)
    page.goto(url)
    page.wait_for_function(f"window.shown[{number}]", timeout=120_000)
    return page


def delays(browser: Browser, url: str, run: Run, refreshes: int) -> np.ndarray:
    """Seconds from each result to each viewer's screen; infinite where one never showed it."""
    first = max(run.published)
    pages = [open_tab(browser, url, first) for _ in range(VIEWERS)]
    player = threading.Thread(target=run.play, args=(refreshes,))
    player.start()
    player.join()
    time.sleep(2 * TARGET_SECONDS)
    seen = [page.evaluate("window.shown") for page in pages]
    for page in pages:
        page.close()
    new = {number: at for number, at in run.published.items() if number > first}
    return np.array([shown.get(str(n), np.inf) - at for n, at in new.items() for shown in seen])


def metric(url: str, name: str) -> float:
    with urllib.request.urlopen(f"{url}metrics") as answer:
        families = text_string_to_metric_families(answer.read().decode())
        return next(family.samples[0].value for family in families if family.name == name)


def settled_megabytes(url: str) -> float:
    while metric(url, "bandwatch_viewers"):
        time.sleep(0.1)
    gc.collect()
    # Otherwise what the solver freed earlier could hide a leak.
    ctypes.CDLL(None).malloc_trim(0)
    return metric(url, "process_resident_memory_bytes") / 1e6


def visit(browser: Browser, url: str, run: Run, tabs: int) -> None:
    for tab in range(tabs):
        open_tab(browser, f"{url}#{VIEWS[tab % len(VIEWS)]}", max(run.published)).close()


@click.command()
@click.option("--refreshes", default=20, show_default=True)
@click.option("--tabs", default=100, show_default=True)
def main(refreshes: int, tabs: int) -> None:
    run = Run()
    with PageServer(run.monitor, port=0) as server, sync_playwright() as playwright:
        executable = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=executable)
        seconds = delays(browser, server.url, run, refreshes)
        visit(browser, server.url, run, len(VIEWS))
        before = settled_megabytes(server.url)
        visit(browser, server.url, run, tabs)
        after = settled_megabytes(server.url)
        browser.close()

    click.echo(f"256 × 256 × 470, 14 bands, {VIEWERS} viewers, {refreshes} refreshes")
    click.echo(f"result to screen, median    {np.median(seconds):6.2f} s")
    click.echo(f"result to screen, slowest   {seconds.max():6.2f} s   target {TARGET_SECONDS:g}")
    click.echo(f"within the target           {np.mean(seconds <= TARGET_SECONDS):6.0%}")
    click.echo(f"memory before               {before:6.1f} MB")
    click.echo(
        f"growth after {tabs:3} tabs       {after - before:+6.1f} MB  target {TARGET_GROWTH_MB:g}"
    )
    if seconds.max() > TARGET_SECONDS or after - before > TARGET_GROWTH_MB:
        raise SystemExit("a target was missed")


if __name__ == "__main__":
    main()

"""Measured spectra, redrawn as electrons and sent through ZeroMQ to the real ``bandwatch run``.

The live bands must be those that `reconstruct` finds in the spectrum itself, and windows of an
unchanged sample must raise no alarm. Screenshots and run files are kept, to be looked at.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import yaml
from playwright.sync_api import sync_playwright

from bandwatch.adapters import (
    ControlClient,
    Publisher,
    load_settings,
    open_run,
    read_bands,
    read_cube,
)
from bandwatch.adapters._simulator import MeasuredSpecimen
from bandwatch.monitor import reconstruct
from bandwatch.solver import BandFit, TooFewElectrons
from benchmarks import DATA
from benchmarks._processes import await_line, started, verdict

Check = tuple[str, str, bool]

MEASURED = DATA / "measured"
BATCHES_A_WINDOW = 20
VIEWS = ("overview", "fit", "fermi")
#: The share of the offline support that the live bands must have, and of nodes that may differ.
LEAST_SHARED, MOST_APART = 0.8, 0.05


def write_config(name: str, scene: MeasuredSpecimen, seconds: float, folder: Path) -> Path:
    """The case's own config, with its grid, and with windows that share no electron."""
    config = yaml.safe_load((MEASURED / f"{name}.yaml").read_text())
    config["bands"]["seed"] = str((MEASURED / config["bands"]["seed"]).resolve())
    config["axes"] = {key: a.model_dump(exclude_none=True) for key, a in scene.grid.axes.items()}
    config |= {"window": {"seconds": seconds}, "refresh": {"seconds": seconds}}
    (path := folder / "config.yaml").write_text(yaml.safe_dump(config))
    return path


@contextmanager
def streaming(
    sender: Publisher, scene: MeasuredSpecimen, electrons: float, seconds: float
) -> Iterator[None]:
    """Sends fresh electrons at a steady rate, whatever the monitor is doing."""
    stop, rng, step = threading.Event(), np.random.default_rng(0), seconds / BATCHES_A_WINDOW

    def send() -> None:
        due = time.time()
        while not stop.wait(max(0, due - time.time())):
            sender.send(scene.draw(rng.poisson(electrons / BATCHES_A_WINDOW), rng), due)
            due += step

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def full_windows(control: str, wanted: int) -> list[dict[str, Any]]:
    """The first ``wanted`` refreshes of full windows."""
    with ControlClient(control, timeout=60) as client:
        while len(rows := [row for row in client.read(0)["rows"] if row["full"]]) < wanted:
            time.sleep(1)
    return rows[:wanted]


def photograph(url: str, folder: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for view in VIEWS:
            page = browser.new_page(viewport={"width": 1600, "height": 900})
            page.goto(f"{url}#{view}")
            page.wait_for_function(
                """() => [...document.querySelectorAll("[data-panel]:not([hidden])")]
                    .every((panel) => panel.dataset.result > 0)""",
                timeout=120_000,
            )
            page.screenshot(path=folder / f"{view}.png")
            page.close()
        browser.close()


def against_offline(name: str, live: BandFit | None) -> list[Check]:
    settings = load_settings(MEASURED / f"{name}.yaml")
    try:
        cube = read_cube(MEASURED / f"{name}.h5")
        offline = reconstruct(cube, read_bands(settings.bands.seed), settings)
    except TooFewElectrons as refusal:
        return [(f"{name}: offline", str(refusal), False)]
    if live is None:
        return [(f"{name}: live", "no bands in the last window", False)]
    offline = offline.sortby(list(offline["energy"].dims[1:]))
    energy, error, supported = (
        offline[key].to_numpy().reshape(live.energy.shape)
        for key in ("energy", "uncertainty", "supported")
    )
    both = supported & live.supported
    if not both.any():
        return [(f"{name}: live and offline", "share no supported node", False)]
    apart, shared = np.abs(live.energy - energy)[both], both.sum() / supported.sum()
    beyond = np.mean(apart > 3 * np.hypot(error, live.uncertainty)[both])
    rms, more = 1e3 * np.sqrt(np.mean(apart**2)), (live.supported & ~supported).sum()
    return [
        (
            f"{name}: offline nodes that are supported live",
            f"{shared:.0%} of {supported.sum()}, and {more} others",
            shared >= LEAST_SHARED,
        ),
        (
            f"{name}: apart by over three errors",
            f"{beyond:.1%}; {rms:.1f} meV RMS",
            beyond <= MOST_APART,
        ),
    ]


def run_case(
    name: str, folder: Path, electrons: float, seconds: float, windows: int
) -> list[Check]:
    scene, anywhere = MeasuredSpecimen.of(read_cube(MEASURED / f"{name}.h5")), "tcp://127.0.0.1:0"
    words = ["--config", write_config(name, scene, seconds, folder), "--control", anywhere]
    words += ["--port", 0, "--out", "run.h5", "--overwrite"]
    with (
        Publisher(anywhere, name) as sender,
        started(folder, "run", "--connect", sender.address, *words) as running,
    ):
        url = await_line(*running, r"page is at (\S+)")[1]
        control = await_line(*running, r"control channel is at (\S+)")[1]
        sender.wait_for_monitor()
        with streaming(sender, scene, electrons, seconds):
            # The first is the reference.
            rows = full_windows(control, windows + 1)[1:]
            photograph(url, folder)
        sender.end_run()
        await_line(*running, "run has ended")
    alarms = [row["alarm_text"] for row in rows if row["alarm"]]
    judged = sum(np.isfinite(row["shift"]) for row in rows)
    for text in dict.fromkeys(alarms):
        print(f"{name}: {text}")
    return [
        (
            f"{name}: windows compared with the reference",
            f"{judged} of {windows}",
            judged == windows,
        ),
        (f"{name}: alarms", str(len(alarms)), not alarms),
        *against_offline(name, open_run(folder / "run.h5").latest().fit),
    ]


@click.command()
@click.option("--only", multiple=True, metavar="NAME", help="Run this case alone.")
@click.option("--out", default="measured-live", type=Path, help="A folder for each case goes here.")
@click.option("--electrons", default=1e6, show_default=True, help="In each window.")
@click.option("--seconds", default=2.0, show_default=True, help="The length of a window.")
@click.option("--windows", default=20, show_default=True)
def main(only: tuple[str, ...], out: Path, electrons: float, seconds: float, windows: int) -> None:
    cases = sorted(path.name.split(".")[0] for path in MEASURED.glob("*.seed.h5"))
    if not cases or not set(only) <= set(cases):
        raise click.UsageError(f"the cases with a seed in {MEASURED} are: {', '.join(cases)}")
    missed = 0
    for name in only or cases:
        (folder := out.resolve() / name).mkdir(parents=True, exist_ok=True)
        missed |= verdict(run_case(name, folder, electrons, seconds, windows))
    print(f"The screenshots are under {out}.")
    sys.exit(missed)


if __name__ == "__main__":
    main()

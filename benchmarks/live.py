"""The real ``bandwatch run`` under load: event rate, memory, 4D refresh time, and start-up."""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import yaml
from playwright.sync_api import sync_playwright

from bandwatch.adapters import Publisher, open_run
from bandwatch.adapters._simulator._catalogue import (
    full_size_crystal,
    pumped,
    square_grid,
    wse2_crystal,
)
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.monitor import Settings
from benchmarks._processes import BANDWATCH, await_line, gigabytes, started, verdict

Rows = list[tuple[str, str, bool]]
BATCH_SECONDS = 0.02


def write_config(folder: Path, crystal: Crystal, events: int) -> Path:
    with h5py.File(folder / "seed.h5", "w") as file:
        file["bands"] = crystal.seed.energy
        file["kx"], file["ky"] = crystal.seed.axes
    sections = {"axes": crystal.grid.axes, "symmetry": crystal.symmetry, "zone": crystal.zone}
    settings = Settings.model_validate(
        sections | {"bands": {"seed": "seed.h5"}, "window": {"events": events}}
    )
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(settings.model_dump(mode="json", exclude_defaults=True)))
    return path


@contextmanager
def viewer(url: str) -> Iterator[None]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(url)
        yield
        assert page.locator("[data-text=received]").first.inner_text() != "0"
        browser.close()


def stream(
    folder: Path, crystal: Crystal, window: int, rate: float, seconds: float
) -> tuple[int, float, list[float], float]:
    """Events sent, the rate achieved, the monitor's memory each second, and its peak in GB."""
    size, rng = round(rate * BATCH_SECONDS), np.random.default_rng(0)
    # Drawn beforehand, and more than a window holds, so that no window has an electron twice.
    pool = [
        {name: column.astype(np.float32) for name, column in crystal.draw(size, rng).items()}
        for _ in range(round(1.05 * window / size))
    ]
    config, memory = write_config(folder, crystal, window), []
    with Publisher("tcp://127.0.0.1:0") as sender:
        words = ("--config", config, "--connect", sender.address, "--port", 0, "--out", "run.h5")
        with started(folder, "run", *words) as (process, log):
            with viewer(await_line(process, log, r"page is at (\S+)")[1]):
                sender.wait_for_monitor()
                start, batches = time.time(), round(seconds / BATCH_SECONDS)
                for i in range(batches):
                    time.sleep(max(0, start + i * BATCH_SECONDS - time.time()))
                    sender.send(pool[i % len(pool)], start + i * BATCH_SECONDS)
                    if i % round(1 / BATCH_SECONDS) == 0:
                        memory.append(gigabytes(process.pid))
                achieved = batches * size / (time.time() - start + BATCH_SECONDS)
                sender.end_run()
                await_line(process, log, "run has ended")
            peak = gigabytes(process.pid, "VmHWM")
    return batches * size, achieved, memory, peak


def outcome(folder: Path, crystal: Crystal, label: str) -> tuple[str, str, bool]:
    run = open_run(folder / "run.h5")
    rows, fit = [row for row in run.history() if row.full], run.latest().fit
    error = np.sqrt(np.mean((fit.energy - crystal.truth())[fit.supported] ** 2)) if fit else np.nan
    solve = statistics.median(row.solve_seconds for row in rows)
    counters = run.status().counters
    figure = f"{solve:.1f} s, {1000 * error:.1f} meV, {counters.skipped_refreshes} skipped"
    return f"{label}: median refresh, error", figure, bool(fit) and not counters.failed_refreshes


def sustained(folder: Path, seconds: float) -> Rows:
    crystal = full_size_crystal()
    sent, rate, memory, peak = stream(folder, crystal, 100_000_000, 5e6, seconds)
    binned = open_run(folder / "run.h5").status().counters.binned
    third = len(memory) // 3
    middle, last = np.median(memory[third : 2 * third]), np.median(memory[2 * third :])
    return [
        (
            f"full size over TCP for {seconds:.0f} s, with a viewer",
            f"{rate:.3g} events/s, {sent - binned:,} lost",
            rate > 4.99e6 and sent == binned,
        ),
        ("window of 1e8 events: peak memory", f"{peak:.2f} GB", peak < 2),
        (
            "memory in the middle and last third",
            f"{middle:.2f}, {last:.2f} GB",
            last < 1.05 * middle,
        ),
        outcome(folder, crystal, "full size"),
    ]


def time_resolved(folder: Path, seconds: float) -> Rows:
    crystal = pumped(wse2_crystal(4, square_grid(1.6, 128, -4.0, 0.0, 200)), delays=32)
    *_, peak = stream(folder, crystal, 5_000_000, 2.5e5, min(seconds, 90))
    return [
        ("128 × 128 × 200 × 32, 4 bands, 5e6 events: peak memory", f"{peak:.2f} GB", peak < 4),
        outcome(folder, crystal, "4D"),
    ]


def start_up(folder: Path, seconds: float) -> Rows:
    def timed_help() -> float:
        began = time.perf_counter()
        subprocess.run([*BANDWATCH, "--help"], check=True, capture_output=True)
        return time.perf_counter() - began

    def timed_demo() -> float:
        began = time.perf_counter()
        with started(folder, "demo", "--port", 0, "--out", "demo.h5", "--overwrite") as running:
            await_line(*running, "Bands found")
            return time.perf_counter() - began

    # The median leaves out a first run that had to compile.
    helping, demo = (statistics.median(t() for _ in range(3)) for t in (timed_help, timed_demo))
    return [
        ("bandwatch --help", f"{helping:.2f} s", helping <= 0.5),
        ("the demo's first bands", f"{demo:.1f} s", demo <= 10),
    ]


PARTS = {"start-up": start_up, "sustained": sustained, "time-resolved": time_resolved}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seconds", type=float, default=600)
    options = parser.parse_args()
    rows: Rows = []
    for name in [options.only] if options.only else PARTS:
        with tempfile.TemporaryDirectory() as folder:
            rows += PARTS[name](Path(folder), options.seconds)
    return verdict(rows)


if __name__ == "__main__":
    raise SystemExit(main())

"""Installs the last commit as a wheel and from a git URL, and runs each outside the checkout."""

import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks import ROOT
from benchmarks._processes import await_line, started, verdict


def run(folder: Path, *words: object) -> str:
    return subprocess.check_output(list(map(str, words)), cwd=folder, text=True)


def check(folder: Path, name: str, source: object) -> list[tuple[str, str, bool]]:
    folder.mkdir()
    run(folder, sys.executable, "-m", "venv", "env")
    run(folder, folder / "env/bin/pip", "install", "--quiet", source)
    bandwatch, began = folder / "env/bin/bandwatch", time.perf_counter()
    with started(folder, "demo", "--port", 0, "--out", "demo.h5", program=[bandwatch]) as demo:
        with urllib.request.urlopen(await_line(*demo, r"page is at (\S+)")[1]) as page:
            served = page.status == 200
        await_line(*demo, "Bands found")
        bands = time.perf_counter() - began
        await_line(*demo, "All bands moved")
        drift = time.perf_counter() - began
    simulate = ("simulate", "--model", "three-band", "--duration", 5, "--out", "events.parquet")
    run(folder, bandwatch, *simulate, "--write-config", "config.yaml")
    replay = ("replay", "events.parquet", "--config", "config.yaml", "--headless")
    closing = run(folder, bandwatch, *replay, "--out", "run.h5").splitlines()[-1]
    return [
        (
            f"{name}: first demo, compiling",
            f"bands {bands:.0f} s, drift {drift:.0f} s",
            served and drift < 60,
        ),
        (f"{name}: replay", closing, "refreshes are in" in closing),
    ]


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(folder, "git", "clone", "--quiet", ROOT, "clone")
        run(folder, sys.executable, "-m", "build", "--wheel", "-o", "dist", "clone")
        rows = check(folder / "wheel", "wheel", next(folder.glob("dist/*.whl")))
        return verdict(rows + check(folder / "git", "git URL", f"git+{ROOT.as_uri()}"))


if __name__ == "__main__":
    raise SystemExit(main())

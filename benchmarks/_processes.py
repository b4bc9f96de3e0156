"""Running the command line as users do, and watching its memory."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

BANDWATCH = (sys.executable, "-m", "bandwatch.dashboards")


@contextmanager
def started(
    folder: Path, *words: object, program: Sequence[object] = BANDWATCH
) -> Iterator[tuple[subprocess.Popen[bytes], Path]]:
    """A process in ``folder`` and its log. It is stopped, and must end cleanly, on leaving."""
    log = folder / f"{words[0]}.log"
    with log.open("w") as output:
        command = list(map(str, (*program, *words)))
        process = subprocess.Popen(command, stdout=output, stderr=output, cwd=folder)
    try:
        yield process, log
    finally:
        process.terminate()
        if process.wait(120):
            raise RuntimeError(log.read_text())


def await_line(process: subprocess.Popen[bytes], log: Path, pattern: str) -> re.Match[str]:
    deadline = time.monotonic() + 300
    while not (match := re.search(pattern, log.read_text())):
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"no {pattern!r} in:\n{log.read_text()}")
        time.sleep(0.02)
    return match


def gigabytes(pid: int | str = "self", field: str = "VmRSS") -> float:
    """Resident memory now, or with ``VmHWM`` at its peak. Linux only."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e9


def verdict(rows: Sequence[tuple[str, str, bool]]) -> int:
    """Print (what, figure, met) rows, and return the exit code."""
    for what, figure, met in rows:
        print(f"{what:58} {figure:44} {'ok' if met else 'MISSED'}")
    return int(not all(met for *_, met in rows))

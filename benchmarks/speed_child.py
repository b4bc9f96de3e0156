"""What every measuring process shares. It imports nothing of ours, since the peers use it too."""

import json
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class Stages(defaultdict):
    """Wall-clock seconds by name."""

    def __init__(self) -> None:
        super().__init__(float)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[name] += time.perf_counter() - began

    def watch(self, owner: Any, attribute: str, name: str) -> None:
        """Time every call of a function of a class or module."""
        setattr(owner, attribute, self.timing(name)(getattr(owner, attribute)))


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def serve(*cases: Callable[..., dict[str, Any]]) -> None:
    """Run ``CASE FOLDER JSON`` from the command line, and leave the figures in the folder."""
    name, folder, arguments = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    figures = {case.__name__: case for case in cases}[name](folder, **arguments)
    (folder / "figures.json").write_text(json.dumps(figures | {"peak": peak_bytes()}))

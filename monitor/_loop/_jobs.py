"""The hand-over from ingest to the solver."""

import threading
from collections import deque
from dataclasses import dataclass

from .._contracts import Command, Counters, Settings, Window

# Only a run's last window, or one before a command, ever waits behind another.
_MOST_WINDOWS = 3


@dataclass(frozen=True, eq=False)
class Job:
    """A window to solve, a command to obey or (None) the run's end, with ingest's state then."""

    task: Window | Command | None
    settings: Settings
    counters: Counters
    time: float
    ticket: int
    run: str
    run_id: str | None


class Jobs:
    """A queue in which a newer window replaces the one still waiting, so ingest never waits."""

    def __init__(self) -> None:
        self._queue: deque[Job] = deque()
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, job: Job) -> None:
        with self._changed:
            self._queue.append(job)
            self._changed.notify()

    def make_room(self, needs_reference: bool) -> bool:
        """Let go of a window that the next one makes stale, and say whether there was one.

        The first full window is spared while it is wanted as the reference. A later one might
        already hold the very change that is to be detected.
        """
        with self._changed:
            windows = [job for job in self._queue if isinstance(job.task, Window)]
            full = (job for job in windows if isinstance(job.task, Window) and job.task.full)
            if needs_reference and (spared := next(full, None)):
                windows.remove(spared)
            if windows and windows[-1] is self._queue[-1]:
                self._queue.pop()
            elif len(windows) >= _MOST_WINDOWS:
                self._queue.remove(windows[0])
            else:
                return False
            return True

    def get(self, timeout: float) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue, timeout)
            return self._queue.popleft() if self._queue else None

"""The hand-over from ingest to the solver."""

import threading
from collections import deque

from ._solving import Job
from ._window import Window

# Only a run's last window, or one before a command, ever waits behind another.
_MOST_WINDOWS = 3


class Jobs:
    """A queue in which a newer window replaces the one still waiting, so ingest never waits."""

    def __init__(self) -> None:
        self._queue: deque[Job] = deque()
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, job: Job, needs_reference: bool) -> bool:
        """Queue a job, and say whether a window was skipped for it.

        The first full window is spared while it is wanted as the reference. A later one might
        already hold the very change that is to be detected.
        """
        with self._changed:
            windows = [waiting for waiting in self._queue if isinstance(waiting.task, Window)]
            full = (w for w in windows if isinstance(w.task, Window) and w.task.full)
            if needs_reference and (spared := next(full, None)):
                windows.remove(spared)
            stale = None
            if isinstance(job.task, Window) and windows:
                if windows[-1] is self._queue[-1]:
                    stale = windows[-1]
                elif len(windows) >= _MOST_WINDOWS:
                    stale = windows[0]
            if stale:
                self._queue.remove(stale)
            self._queue.append(job)
            self._changed.notify()
        return stale is not None

    def get(self, timeout: float) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue, timeout)
            return self._queue.popleft() if self._queue else None

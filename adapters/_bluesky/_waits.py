"""Statuses that finish on a monitor's rows, or fail when none come."""

from collections.abc import Callable
from dataclasses import dataclass

from ophyd import DeviceStatus

from ...monitor._contracts import Link, Reading
from ._acquisition import Acquisition, Row


@dataclass
class _Wait:
    #: More than one where a suspension made bluesky ask again.
    statuses: list[DeviceStatus]
    acquisition: Acquisition
    ready: Callable[[Row | None], bool]
    due: float


class Waits:
    """At most one wait of each name. The RunEngine's thread adds, and the device's settles."""

    def __init__(self, silence: float, timeout: float, clock: Callable[[], float]) -> None:
        self._silence, self._timeout, self._clock = silence, timeout, clock
        self._waits: dict[str, _Wait] = {}
        self._working_at = clock()
        self._held = False

    def add(
        self,
        name: str,
        status: DeviceStatus,
        acquisition: Acquisition,
        ready: Callable[[Row | None], bool],
        seconds: float = 0.0,
    ) -> DeviceStatus:
        """Finish ``status`` once ``ready`` accepts the latest fresh row, due in ``seconds``."""
        earlier = self._waits[name].statuses if name in self._waits else []
        self.hold(False)
        self._waits[name] = _Wait([status, *earlier], acquisition, ready, self._clock() + seconds)
        return status

    def discard(self, name: str) -> None:
        self._waits.pop(name, None)

    def hold(self, held: bool) -> None:
        """No deadline runs while a plan is paused, and each starts again afterwards."""
        now = self._working_at = self._clock()
        for wait in list(self._waits.values()):
            wait.due = max(wait.due, now)
        self._held = held

    def advance(self, link: Link, reading: Reading) -> None:
        for name, wait in list(self._waits.items()):
            wait.acquisition.request(link, reading)
            row = reading["latest"] if wait.acquisition.is_fresh(reading["latest"]) else None
            if self._waits.get(name) is wait and wait.ready(row):
                self._settle(name)

    def expire(self, working: bool, cause: str) -> None:
        now = self._clock()
        if working:
            self._working_at = now
        for name, wait in [] if self._held else list(self._waits.items()):
            if now - self._working_at > self._silence:
                self._settle(name, TimeoutError(f"the monitor is silent or in trouble: {cause}"))
            elif now - wait.due > self._timeout:
                self._settle(name, TimeoutError(f"the monitor gave no result: {cause}"))

    def fail(self, error: Exception) -> None:
        for name in list(self._waits):
            self._settle(name, error)

    def _settle(self, name: str, error: Exception | None = None) -> None:
        wait = self._waits.pop(name, None)
        for status in wait.statuses if wait else ():
            status.set_exception(error) if error else status.set_finished()

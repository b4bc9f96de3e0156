"""Waiting for results that are made only of electrons detected after the request."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ophyd import DeviceStatus

from ...monitor._contracts import Command, Link, Reading, Reset

Row = dict[str, Any]


class Acquisition:
    """Resets the monitor's window, and from then on tells fresh rows from stale ones."""

    def __init__(self, preparation: Sequence[Command] = ()) -> None:
        self._commands = (*preparation, Reset())
        self._instance: str | None = None
        self._ticket = math.inf

    def request(self, link: Link, reading: Reading) -> None:
        """Send the commands, unless the monitor that gave ``reading`` has had them."""
        if reading["instance"] != self._instance:
            self._ticket = math.inf
            self._ticket = [link.submit(command) for command in self._commands][-1]
            self._instance = reading["instance"]

    def is_fresh(self, row: Row | None) -> bool:
        return row is not None and row["ticket"] >= self._ticket


class FlyScan(Acquisition):
    """Gathers every fresh row until it is told to land."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self.landed = False
        #: The last row number seen.
        self.after = 0
        self._history: tuple[str, int] | None = None

    def gather(self, reading: Reading) -> None:
        history = (reading["instance"], reading["epoch"])
        if history != self._history and self.after:
            # The rows are numbered afresh, so they were asked for from the wrong place.
            self.after = 0
        elif reading["rows"]:
            self.rows += filter(self.is_fresh, reading["rows"])
            self.after = reading["rows"][-1]["number"]
        self._history = history


@dataclass
class _Wait:
    #: More than one where a suspension made bluesky ask again.
    statuses: list[DeviceStatus]
    acquisition: Acquisition
    ready: Callable[[Row | None], bool]
    due: float


class Waits:
    """Statuses that finish on a monitor's rows, or fail when none come.

    There is at most one wait of each name. The RunEngine's thread adds, and the device's settles.
    """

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

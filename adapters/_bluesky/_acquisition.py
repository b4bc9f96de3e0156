"""Waiting for a result that is made only of electrons detected after the request."""

import math
from collections.abc import Sequence
from typing import Any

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

"""Driving a monitor from recorded events."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from ...solver._core import InputError
from .._contracts import Command, Item, NewRun, Playback, Result, Row, RunEnd, Settings, Status
from .._ingest import PAUSE_SECONDS
from ._effects import effect_of
from ._monitor import MOST_WAITING_COMMANDS, Monitor
from ._pacing import Pace

_POLL_SECONDS = 0.05


class _Interrupted(Exception):
    """Unwinds a pass through the recording, for a seek or a stop."""


class Replay:
    """Feeds a monitor from ``recording``, which runs from ``start`` to ``end`` in Unix seconds.

    The speed only decides how long to wait before each refresh, so it cannot change a result.
    ``recording`` is read again from its beginning after a seek. Unless ``strict``, a batch that
    cannot be binned is counted and skipped, as it is live.
    """

    def __init__(
        self,
        monitor: Monitor,
        recording: Iterable[Item | Command],
        start: float | None,
        end: float | None,
        speed: float = math.inf,
        name: str = "",
        strict: bool = True,
        clock: Callable[[], float] = time.monotonic,
        wait: Callable[[float], object] | None = None,
    ) -> None:
        self._monitor, self._recording, self._strict = monitor, recording, strict
        start = start if start is not None and math.isfinite(start) else 0.0
        # An end that is not known grows with the position.
        self._playback = Playback(start, max(start, end or start), start, speed)
        monitor.name_run(name)
        self._pace = Pace(speed, clock)
        self._stop = threading.Event()
        self._wait = wait or self._stop.wait
        self._controls: queue.Queue[Command] = queue.Queue()
        self._seek: float | None = None

    @property
    def settings(self) -> Settings:
        return self._monitor.settings

    def latest(self) -> Result | None:
        return self._monitor.latest()

    def history(self, after: int = 0) -> Sequence[Row]:
        return self._monitor.history(after)

    def status(self) -> Status:
        status = replace(self._monitor.status(), playback=self._playback)
        if self._monitor.held and status.state != "ended":
            return replace(status, state="paused", message="The replay is paused.")
        return status

    def submit(self, command: Command) -> int:
        if isinstance(command, NewRun):
            raise InputError("a replay is one run")
        if not effect_of(command).player:
            return self._monitor.submit(command)
        if self._controls.qsize() >= MOST_WAITING_COMMANDS:
            raise InputError("too many commands are waiting")
        self._controls.put(command)
        return 0

    def stop(self) -> None:
        """Make `run` return, from any thread."""
        self._stop.set()

    def run(self, linger: bool = False) -> None:
        """Play to the end. With ``linger``, stay to obey commands until `stop` is called."""
        while not self._stop.is_set():
            try:
                self._pace.restart(self._playback.position)
                for item in self._recording:
                    self._play(item)
                self._play(RunEnd())
                self._playback = replace(self._playback, position=self._playback.end)
                while linger:
                    self._idle()
                return
            except _Interrupted:
                if self._seek is not None:
                    self._monitor.rewind(self._seek)
                    self._playback = replace(self._playback, position=self._seek)
        self._monitor.abandon()

    # ---- What commands do, in the thread that plays

    def hold(self, paused: bool) -> None:
        self._monitor.held = paused

    def seek(self, time: float) -> None:
        self._seek = min(max(time, self._playback.start), self._playback.end)
        raise _Interrupted

    def set_speed(self, speed: float | None) -> None:
        self._pace.speed = speed or math.inf
        self._playback = replace(self._playback, speed=self._pace.speed)

    def _play(self, item: Item | Command) -> None:
        self._obey()
        if not isinstance(item, Item):
            self._monitor.submit(item)
            self._monitor.feed()
            return
        for window in self._monitor.take(item, self._strict):
            # After a seek the first window shows at once, even while paused.
            if self._seek is None:
                self._wait_for(window.end)
            self._seek = None
            start, end = self._playback.start, max(self._playback.end, window.end)
            if not 0 <= window.start - start < PAUSE_SECONDS:
                start = window.start
            self._playback = replace(self._playback, start=start, position=window.end, end=end)
            self._monitor.work_off()
            while self._monitor.held:
                self._idle()
        self._monitor.work_off()

    def _idle(self) -> None:
        self._wait(_POLL_SECONDS)
        self._obey()
        self._monitor.work_off()

    def _wait_for(self, event_time: float) -> None:
        self._obey()
        while not self._monitor.held and (left := self._pace.wait_for(event_time)) > 0:
            self._wait(min(left, _POLL_SECONDS))
            self._obey()

    def _obey(self) -> None:
        if self._stop.is_set():
            self._seek = None
            raise _Interrupted
        self._monitor.obey(self._monitor.waiting_commands())
        while not self._controls.empty():
            command = self._controls.get()
            self._monitor.record(command)
            if step := effect_of(command).player:
                step(self)
            self._pace.restart(self._playback.position)

"""Driving a monitor from a live source."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Self

from ...solver._core import InputError
from .._contracts import Command, EventBatch, Item, Lull, RunEnd, Source
from ._effects import effect_of
from ._monitor import Monitor
from ._supply import SOCKET_PATIENCE

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
# How long to wait for the batch that was being gathered when a reset was asked for.
_STRADDLE_SECONDS = 1.0
_CATCH_UP_SECONDS = 30.0
_SHUTDOWN_SECONDS = 5.0


class Live:
    """A context in which one thread ingests and another solves, so that ingest never waits.

    Leaving it ends the run: what has arrived gets a last refresh and is stored. After ``patience``
    seconds without a batch the source counts as silent. ``recorder`` is given every item
    and command, in the order in which they take effect.
    """

    def __init__(
        self,
        monitor: Monitor,
        source: Source,
        patience: float = SOCKET_PATIENCE,
        recorder: Callable[[Item | Command], None] | None = None,
    ) -> None:
        self._monitor, self._source, self._recorder = monitor, source, recorder
        monitor.patience = patience
        self._clock = monitor.clock
        self._events_at = math.inf
        self._stop = threading.Event()
        self._ingest = self._thread("ingest", self._run_ingest)
        self._solver = self._thread("solver", self._run_solver)
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        self._ingest.start()
        self._solver.start()
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._stop.set()
        self._ingest.join()
        self._solver.join(_SHUTDOWN_SECONDS)
        if self._solver.is_alive():
            log.warning("Finishing the last refresh. Another Ctrl-C gives it up.")
            self._solver.join()
        if error is None:
            self.check()

    def check(self) -> None:
        """Raise whatever has stopped either thread, so that a dead monitor never looks alive."""
        if self._error:
            raise self._error

    def _thread(self, name: str, run: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                run()
            except Exception as error:
                self._error = error
                self._stop.set()

        return threading.Thread(target=guarded, name=f"bandwatch-{name}", daemon=True)

    def _run_ingest(self) -> None:
        monitor = self._monitor
        while not self._stop.is_set():
            self._receive(_POLL_SECONDS)
            if self._clock() - self._events_at > SOCKET_PATIENCE:
                self._events_at = math.inf
                self._take(Lull())
            commands = monitor.waiting_commands()
            if any(effect_of(command).empties for _, command in commands):
                self._catch_up()
            with monitor.busy():
                for _, command in commands:
                    self._record(command)
                monitor.obey(commands)
        self._drain(_STRADDLE_SECONDS)
        list(monitor.take(RunEnd()))

    def _catch_up(self) -> None:
        """Take in every electron that was detected before now, so that a reset is rid of them."""
        self._drain(_CATCH_UP_SECONDS)
        deadline = time.monotonic() + _STRADDLE_SECONDS
        while not self._monitor.silent and (left := deadline - time.monotonic()) > 0:
            if isinstance(self._receive(left), EventBatch):
                return

    def _drain(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._receive(0) is not None and time.monotonic() < deadline:
            pass

    def _receive(self, timeout: float) -> Item | None:
        item = self._source.receive(timeout)
        if item is not None:
            self._take(item)
            if isinstance(item, EventBatch) and len(item):
                self._events_at = self._clock()
        return item

    def _take(self, item: Item) -> None:
        with self._monitor.busy():
            self._record(item)
            list(self._monitor.take(item, strict=False))

    def _record(self, item: Item | Command) -> None:
        try:
            if self._recorder:
                self._recorder(item)
        except (OSError, InputError) as error:
            self._monitor.notices.post("recording", str(error), lasting=True)

    def _run_solver(self) -> None:
        timeout = self._monitor.settings.refresh.timeout
        while self._ingest.is_alive():
            self._monitor.work(_POLL_SECONDS, timeout)
        while self._monitor.work(0, timeout):
            pass
        # A process that ends while a thread is in compiled code may crash.
        self._monitor.wait_for_search()

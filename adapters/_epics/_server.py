"""Serving a monitor's readings over Channel Access."""

import asyncio
import logging
import os
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from caproto import AlarmSeverity, CaprotoError
from caproto.asyncio.server import Context

from ...monitor._contracts import LocalLink, MonitorView, live_values, value_unit
from ...solver._core import InputError
from .._io import is_loopback
from ._channels import channel, show

_POLL_SECONDS = 0.1
#: These tell of the monitor itself, so they hold when its results do not.
_ALWAYS_VALID = ("state", "healthy")


class EpicsServer:
    """Serves each signal of a `BandMonitor` as the read-only PV ``prefix`` + its name.

    Use it as a context manager. On a loopback ``interface`` its beacons stay there too; on another
    they follow the ``EPICS_CAS_*`` variables. The port is ``EPICS_CA_SERVER_PORT``.
    """

    def __init__(self, monitor: MonitorView, prefix: str, *, interface: str = "127.0.0.1") -> None:
        if not re.fullmatch(r"[\w:;<>\[\]{}+-]+", prefix, re.ASCII):
            raise InputError(f"{prefix!r} cannot begin a PV's name; try one like BL1:BANDS:")
        self._link, self._prefix = LocalLink(monitor), prefix
        self._interface = "127.0.0.1" if interface == "localhost" else interface
        self._values = live_values(self._link.read(), {})
        self._started: Future[None] = Future()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="bandwatch-epics", daemon=True)

    def __enter__(self) -> Self:
        logging.getLogger("caproto.ctx").addFilter(_worth_logging)
        with _beacons_to(self._interface) if is_loopback(self._interface) else nullcontext():
            self._thread.start()
            try:
                self._started.result()
            except (OSError, CaprotoError) as error:
                cause = error.__cause__ or error
                raise InputError(f"EPICS cannot be served on {self._interface}: {cause}") from None
        return self

    def __exit__(self, *details: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        channels = {name: channel(name, v, value_unit(name)) for name, v in self._values.items()}
        served = {self._prefix + name: one for name, one in channels.items()}
        serving = asyncio.current_task()

        async def follow(library: object) -> None:
            shown: dict[str, str] = {}
            while not self._stop.is_set():
                self._values = live_values(self._link.read(), self._values)
                for name, value in self._values.items():
                    severity = _severity(name, self._values)
                    # Compared as text, since NaN never equals itself.
                    if shown.get(name) != (text := repr((value, severity))):
                        shown[name] = text
                        await show(channels[name], value, severity)
                if not self._started.done():
                    self._started.set_result(None)
                await asyncio.sleep(_POLL_SECONDS)
            assert serving is not None
            serving.cancel()

        await Context(served, [self._interface]).run(startup_hook=follow)


def _severity(name: str, values: dict[str, Any]) -> AlarmSeverity:
    if (name == "alarm" and values[name]) or (name == "healthy" and not values[name]):
        return AlarmSeverity.MAJOR_ALARM
    valid = values["healthy"] or name in _ALWAYS_VALID
    return AlarmSeverity.NO_ALARM if valid else AlarmSeverity.INVALID_ALARM


@contextmanager
def _beacons_to(host: str) -> Iterator[None]:
    """caproto broadcasts its beacons unless the environment says otherwise while it starts."""
    wanted = {"EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO", "EPICS_CAS_BEACON_ADDR_LIST": host}
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


def _worth_logging(record: logging.LogRecord) -> bool:
    """A host with no repeater refuses every beacon, which harms nobody."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error and error.__cause__, ConnectionRefusedError)

"""Serving a monitor's readings over Channel Access."""

import asyncio
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from caproto import AlarmSeverity, AlarmStatus, CaprotoError, ChannelData, ChannelType
from caproto.asyncio.server import Context
from caproto.server import PVSpec

from ...monitor._contracts import LocalLink, MonitorView, live_values, value_unit
from ...solver._core import InputError
from .._io import Service, is_loopback

_POLL_SECONDS = 0.1
#: Bytes. An EPICS string holds 40, so texts are arrays of UTF-8, which end with a zero.
_TEXT_LENGTH = 2048
_FLAGS = ("no", "yes")
#: These tell of the monitor itself, so they hold when its results do not.
_ALWAYS_VALID = ("state", "healthy")


class EpicsServer(Service):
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

    def __enter__(self) -> Self:
        logging.getLogger("caproto.ctx").addFilter(_worth_logging)
        with _beacons_to(self._interface) if is_loopback(self._interface) else nullcontext():
            try:
                return super().__enter__()
            except (OSError, CaprotoError) as error:
                cause = error.__cause__ or error
                raise InputError(f"EPICS cannot be served on {self._interface}: {cause}") from None

    def _serve(self) -> None:
        asyncio.run(self._answer())

    async def _answer(self) -> None:
        channels = {name: _channel(name, value) for name, value in self._values.items()}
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
                        await _show(channels[name], value, severity)
                self._started.set()
                await asyncio.sleep(_POLL_SECONDS)
            assert serving is not None
            serving.cancel()

        await Context(served, [self._interface]).run(startup_hook=follow)


def _channel(name: str, value: Any) -> ChannelData:
    """Counts are doubles too, since an EPICS integer has 32 bits."""
    if isinstance(value, bool):
        spec = PVSpec(dtype=bool, value=_FLAGS[0], cls_kwargs={"enum_strings": _FLAGS})
    elif name == "state":
        spec = PVSpec(dtype=ChannelType.STRING, value=value)
    elif isinstance(value, str):
        kept = {"strip_null_terminator": False}
        spec = PVSpec(dtype=bytes, value=b"\0", max_length=_TEXT_LENGTH, cls_kwargs=kept)
    else:
        display = {"units": value_unit(name), "precision": 0 if isinstance(value, int) else 4}
        spec = PVSpec(dtype=float, value=value, cls_kwargs=display)
    return spec._replace(name=name, read_only=True).create()


async def _show(channel: ChannelData, value: Any, severity: AlarmSeverity) -> None:
    if isinstance(value, bool):
        value = _FLAGS[value]
    elif channel.data_type == ChannelType.CHAR:
        value = value.encode()[: _TEXT_LENGTH - 1].decode(errors="ignore").encode() + b"\0"
    status = AlarmStatus.STATE if severity else AlarmStatus.NO_ALARM
    await channel.write(value, verify_value=False, status=status, severity=severity)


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

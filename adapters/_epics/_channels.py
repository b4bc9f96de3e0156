"""Read-only Channel Access channels for each kind of value."""

from typing import Any

import caproto
from caproto import AccessRights, AlarmSeverity, AlarmStatus

#: Bytes. An EPICS string holds 40, so texts are arrays of UTF-8, which end with a zero.
_TEXT_LENGTH = 2048


class _ReadOnly:
    def check_access(self, hostname: str, username: str) -> AccessRights:
        return AccessRights.READ


class _Number(_ReadOnly, caproto.ChannelDouble): ...


class _Flag(_ReadOnly, caproto.ChannelEnum): ...


class _Word(_ReadOnly, caproto.ChannelString): ...


class _Text(_ReadOnly, caproto.ChannelByte): ...


def channel(name: str, value: Any, unit: str) -> caproto.ChannelData:
    """Counts are doubles too, since an EPICS integer has 32 bits."""
    if isinstance(value, bool):
        return _Flag(value="no", enum_strings=("no", "yes"))
    if name == "state":
        return _Word(value=value)
    if isinstance(value, str):
        return _Text(value=b"\0", max_length=_TEXT_LENGTH, strip_null_terminator=False)
    return _Number(value=value, units=unit, precision=0 if isinstance(value, int) else 4)


async def show(to: caproto.ChannelData, value: Any, severity: AlarmSeverity) -> None:
    if isinstance(to, _Flag):
        value = to.enum_strings[value]
    elif isinstance(to, _Text):
        value = value.encode()[: _TEXT_LENGTH - 1].decode(errors="ignore").encode() + b"\0"
    status = AlarmStatus.STATE if severity else AlarmStatus.NO_ALARM
    await to.write(value, verify_value=False, status=status, severity=severity)

"""Numbers as people read them."""

import math
from datetime import UTC, datetime

UNKNOWN = "–"


def number(value: float, digits: int = 1, signed: bool = False) -> str:
    if not math.isfinite(value):
        return UNKNOWN
    return f"{value:{'+' if signed else ''}z,.{digits}f}".replace("-", "−")


def mev(ev: float, error: float = math.nan, signed: bool = False) -> str:
    if not math.isfinite(ev):
        return UNKNOWN
    return measured(1000 * ev, 1000 * error, "meV", signed)


def measured(value: float, error: float, unit: str, signed: bool = False) -> str:
    """A value with as many decimals as its error, or else its size, deserves."""
    known = math.isfinite(error) and error > 0
    digits = digits_for(error if known else abs(value) / 3)
    spread = f" ± {number(error, digits)}" if known else ""
    return f"{number(value, digits, signed)}{spread} {unit}".strip()


def digits_for(step: float) -> int:
    """The decimals that show ``step`` to one or two figures."""
    return min(5, max(0, -math.floor(math.log10(step / 3)))) if 0 < step < math.inf else 1


def duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return UNKNOWN
    for unit, length, until in (("s", 1, 99.5), ("min", 60, 99.5), ("h", 3600, 47.5)):
        if seconds / length < until:
            return f"{number(seconds / length, 1 if unit == 'h' else 0)} {unit}"
    return f"{number(seconds / 86_400, 0)} days"


def local(time: float) -> datetime:
    """A Unix time on the server's clock, which is the beamline's."""
    try:
        return datetime.fromtimestamp(time, UTC).astimezone()
    except (OverflowError, ValueError, OSError):
        return datetime.fromtimestamp(0, UTC)


def clock(time: float, date: bool = False) -> str:
    return local(time).strftime("%Y-%m-%d %H:%M:%S" if date else "%H:%M:%S")

"""Plans that measure for as long as the bands need, and no longer."""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any

from bluesky import plan_stubs, plans, preprocessors
from bluesky.protocols import Movable, Readable

from ...solver._core import InputError
from ._device import BandMonitor

Plan = Generator[Any, Any, Any]


def acquire_until(
    monitor: BandMonitor,
    mev: float,
    time_limit: float = 600.0,
    *,
    detectors: Sequence[Readable] = (),
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """Gather electrons until every band is known to ``mev``, or for ``time_limit`` seconds.

    The event's ``target_reached`` says which of the two it was.
    """
    about = _about("acquire_until", mev, time_limit, md)
    plan = plans.count([monitor, *detectors], md=about)
    return (yield from _with_target(plan, monitor, mev, time_limit))


def scan_until(
    monitor: BandMonitor,
    motor: Movable,
    positions: Iterable[float],
    mev: float,
    time_limit: float = 600.0,
    *,
    detectors: Sequence[Readable] = (),
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """Step ``motor`` through ``positions``, and at each do as `acquire_until` does."""
    about = _about("scan_until", mev, time_limit, md)
    plan = plans.list_scan([monitor, *detectors], motor, list(map(float, positions)), md=about)
    return (yield from _with_target(plan, monitor, mev, time_limit))


def _about(name: str, mev: float, limit: float, md: Mapping[str, Any] | None) -> dict[str, Any]:
    if not (0 < mev < math.inf and 0 < limit < math.inf):
        raise InputError("the precision and the time limit must be positive and finite")
    return {"plan_name": name, "target_mev": mev, "time_limit": limit, **(md or {})}


def _with_target(plan: Plan, monitor: BandMonitor, mev: float, limit: float) -> Plan:
    def setting(target: float, seconds: float) -> Plan:
        yield from plan_stubs.mv(monitor.target_mev, target, monitor.time_limit, seconds)

    before = monitor.target_mev.get(), monitor.time_limit.get()
    yield from setting(float(mev), float(limit))
    return (yield from preprocessors.finalize_wrapper(plan, setting(*before)))

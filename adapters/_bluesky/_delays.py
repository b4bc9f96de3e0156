"""Plans for pump and probe: waiting for time zero, and measuring where it tells most."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from bluesky import plan_stubs, preprocessors
from bluesky.protocols import Movable, Readable

from ...solver._core import InputError
from ._device import BandMonitor
from ._plans import Plan
from ._waits import Row

_POLL_SECONDS = 0.1
#: The stage stops this often within a bin, since the fit takes each bin for evenly covered.
_STOPS = 5
#: A variance counts by this power of its ratio to the target, so the one that lags leads.
_URGENCY = 2


def wait_for_time_zero(monitor: BandMonitor, time_limit: float = 600.0) -> Plan:
    """Wait, while something else moves the stage, until time zero is found. Returns it in ps."""
    monitor.delay_edges()
    deadline = monitor.clock() + time_limit
    while math.isnan(found := monitor.time_zero.get()) or not monitor.healthy.get():
        if not monitor.clock() < deadline:
            raise TimeoutError(f"time zero was not found in {time_limit:g} s")
        yield from plan_stubs.checkpoint()
        yield from plan_stubs.sleep(_POLL_SECONDS)
    return found


def scan_delays(
    monitor: BandMonitor,
    motor: Movable,
    time_zero_error: float,
    lifetime_error: float,
    time_limit: float = 600.0,
    *,
    dwell: float = 1.0,
    band: int | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """Measure where it most lowers the two errors, until both are down to these, in ps.

    ``motor`` moves in the unit of the monitor's delay axis, and crosses a bin in ``dwell`` seconds.
    The lifetime is that of ``band``, or else the best known one, a metal's cooling time included.
    The last event's ``target_reached`` is false if ``time_limit`` seconds ended the scan.
    """
    targets = np.array([time_zero_error, lifetime_error], float)
    if not all(0 < value < math.inf for value in (*targets, time_limit, dwell)):
        raise InputError("the errors, the time limit and the dwell must be positive and finite")
    edges, count = monitor.delay_edges(), len(monitor.lifetime.get())
    if band is not None and not 0 <= band < count:
        raise InputError(f"band: the bands are numbered 0 to {count - 1}")
    stops = np.linspace(edges[:-1], edges[1:], 2 * _STOPS + 1)[1::2].T.tolist()
    guide = _Guide(len(stops), targets, band, dwell)

    def scan() -> Plan:
        deadline = monitor.clock() + time_limit
        yield from plan_stubs.mv(motor, stops[0][0])
        while not guide.reached and monitor.clock() < deadline:
            result = monitor.accumulate(guide.judge)
            # The stage never waits for the solver: parked, it would weight one end of a bin.
            while not result.done and monitor.clock() < deadline:
                yield from plan_stubs.checkpoint()
                for stop in stops[guide.next_bin()]:
                    yield from plan_stubs.mv(motor, stop)
                    yield from plan_stubs.sleep(dwell / _STOPS)
            if result.done and (error := result.exception()):
                raise error
            yield from plan_stubs.create()
            for device in (monitor, motor) if isinstance(motor, Readable) else (monitor,):
                yield from plan_stubs.read(device)
            yield from plan_stubs.save()

    about = {"plan_name": "scan_delays", "targets_ps": targets.tolist(), "time_limit": time_limit}
    run = preprocessors.run_wrapper(scan(), md={**about, **(md or {})})
    return (yield from preprocessors.stage_wrapper(run, [monitor]))


class _Guide:
    """Names the bin to cross next: each in turn until a decay shows, and then the most telling."""

    def __init__(self, bins: int, targets: np.ndarray, band: int | None, dwell: float) -> None:
        self._turns, self._targets = cycle(range(bins)), targets
        self._band, self._dwell = band, dwell
        self._worth: np.ndarray | None = None
        self.reached = False

    def judge(self, row: Row) -> bool:
        decays = row.get("decays")
        worth = None
        if decays:
            errors = np.where(np.isnan(decays["errors"]), np.inf, decays["errors"])
            chosen = [0, 1 + (int(errors[1:].argmin()) if self._band is None else self._band)]
            behind = (errors[chosen] / self._targets) ** 2
            self.reached = bool(behind.max() <= 1)
            if np.isfinite(behind).all():
                worth = behind**_URGENCY / self._targets**2 @ np.array(decays["benefit"])[chosen]
                # In crossings: what each bin holds, and what it has been given since.
                self._held = 1 + np.array(decays["exposure"]) / (1 + row["rate"] * self._dwell)
                self._given = np.zeros(len(worth))
        self._worth = worth
        return self.reached

    def next_bin(self) -> int:
        if (worth := self._worth) is None:
            return next(self._turns)
        # A variance falls as 1/N, so the worth of one more electron falls as 1/N².
        best = int(np.argmax(worth / (1 + self._given / self._held) ** 2))
        self._given[best] += 1
        return best

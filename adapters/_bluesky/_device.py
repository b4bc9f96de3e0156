"""A monitor as an ophyd device."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ophyd import Component, Device, DeviceStatus, Signal
from ophyd.signal import InternalSignal

from ...monitor._contracts import (
    Command,
    Link,
    LocalLink,
    MonitorView,
    Reading,
    SetReference,
    SetTarget,
    SetWindow,
    WindowSettings,
    has_bands,
    live_values,
    row_values,
    tracked_key,
    value_unit,
)
from ...solver._core import InputError
from .._zmq import ControlClient, Keys
from ._waits import Acquisition, FlyScan, Row, Waits

DRIFT, BEAM_LOSS, SILENCE = "drift", "beam loss", "a silent monitor"
_POLL_SECONDS = 0.05
_RESTORE_SECONDS = 5.0


def _number() -> Component:
    return Component(InternalSignal, value=math.nan)


class BandMonitor(Device):
    """A monitor in this process, or the address of one started with ``--control``.

    The signals follow the monitor all the time, for suspenders and displays. `trigger` empties the
    window and finishes with the first full one after that, which `read` then returns. With
    ``target_mev`` set, it instead keeps all electrons until that precision or ``time_limit``.

    A trigger fails after ``silence`` seconds without a working monitor, or with no result
    ``timeout`` seconds after one was due, unless a suspender has paused the plan.
    """

    rate = _number()
    electrons = Component(InternalSignal, value=0)
    distance = Component(InternalSignal, value=math.nan, kind="hinted")
    distance_error = _number()
    noise_floor = _number()
    shift = Component(InternalSignal, value=math.nan, kind="hinted")
    shift_error = _number()
    uncertainty = Component(InternalSignal, value=math.nan, kind="hinted")
    seconds_to_target = _number()
    band_distance = Component(InternalSignal, value=())
    band_shift = Component(InternalSignal, value=())
    band_shift_error = Component(InternalSignal, value=())
    width_change = Component(InternalSignal, value=())
    time_zero = _number()
    time_zero_error = _number()
    time_zero_found = Component(InternalSignal, value=False)
    lifetime = Component(InternalSignal, value=())
    lifetime_error = Component(InternalSignal, value=())
    alarm = Component(InternalSignal, value=False)
    alarm_text = Component(InternalSignal, value="")
    state = Component(InternalSignal, value="waiting")
    healthy = Component(InternalSignal, value=False)
    #: Every present reason to hold a plan, joined by commas.
    trouble = Component(InternalSignal, value=SILENCE, kind="omitted")
    target_mev = Component(Signal, value=0.0, kind="config")
    time_limit = Component(Signal, value=600.0, kind="config")

    def __init__(
        self,
        monitor: MonitorView | str,
        *,
        name: str,
        keys: Keys | None = None,
        silence: float = 30.0,
        timeout: float = 600.0,
        clock: Callable[[], float] = time.monotonic,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self._link: Link
        if isinstance(monitor, str):
            self._link, self._source = ControlClient(monitor, keys=keys), f"bandwatch:{monitor}"
        else:
            self._link, self._source = LocalLink(monitor), "bandwatch:local"
        self.clock = clock
        #: A signal for each gap, mass or energy under the config's ``track``.
        self.tracked: dict[str, InternalSignal] = {}
        self._reading: Reading | None = None
        self._shown: dict[str, Any] = {}
        self._result: dict[str, Any] | None = None
        self._waits = Waits(silence, timeout, clock)
        self._flight: FlyScan | None = None
        # While a target is set, the commands that give the monitor its own settings back.
        self._borrowed: list[Command] = []
        self._accumulation: Acquisition | None = None
        self._answered, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="bandwatch-device", daemon=True)
        self._thread.start()

    def wait_for_connection(self, all_signals: bool = False, timeout: float = 10.0) -> None:
        if not self._answered.wait(timeout):
            raise TimeoutError(f"{self._source} does not answer")

    def submit(self, command: Command) -> None:
        """Send the monitor a command, such as ``Save()`` or ``Pause()``."""
        self._link.submit(command)

    def set_reference(self) -> None:
        """Measure drift from the latest result."""
        self.submit(SetReference())

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        if isinstance(self._link, ControlClient):
            self._link.close()
        self._show(None)
        self._waits.fail(RuntimeError(f"{self.name} was closed"))

    # ---- As a detector

    def trigger(self) -> DeviceStatus:
        target, limit = float(self.target_mev.get()), float(self.time_limit.get())
        began, self._result = self.clock(), None
        if target:
            self._borrowed = self._borrowed or self._own_settings()
            commands: list[Command] = [SetTarget(mev=target), SetWindow(window=WindowSettings())]
        else:
            commands, self._borrowed = self._borrowed, []

        def ready(row: Row | None) -> bool:
            if row is None:
                return False
            enough = row["uncertainty"] <= target / 1000 if target else row["full"]
            done = has_bands(row) and enough
            if done or (target and self.clock() - began >= limit):
                self._result = self._values(row) | {"target_reached": bool(done and target)}
                return True
            return False

        expected = limit if target else self._latest()["window"]["seconds"] or 0.0
        acquisition = Acquisition(commands)
        return self._waits.add("trigger", DeviceStatus(self), acquisition, ready, expected)

    def accumulate(self, enough: Callable[[Row], bool]) -> DeviceStatus:
        """Finish with the next refresh. All electrons are kept from the first call to `unstage`."""
        if self._accumulation is None:
            self._borrowed = self._borrowed or self._own_settings()
            self._accumulation = Acquisition([SetWindow(window=WindowSettings())])
        seen = (self._latest()["latest"] or {}).get("number")

        def ready(row: Row | None) -> bool:
            if row is None or row["number"] == seen:
                return False
            self._result = self._values(row) | {"target_reached": enough(row)}
            return True

        return self._waits.add("trigger", DeviceStatus(self), self._accumulation, ready)

    def delay_edges(self) -> np.ndarray:
        """The edges of the monitor's delay bins, in its axis's own unit."""
        if not (axis := self._latest().get("delay_axis")):
            raise InputError("the monitor has no fourth axis with a unit of time, such as delay")
        return np.linspace(axis["min"], axis["max"], axis["bins"] + 1)

    def read(self) -> dict[str, Any]:
        values, self._result, now = self._result or self._present(), None, time.time()
        return {f"{self.name}_{k}": {"value": v, "timestamp": now} for k, v in values.items()}

    def describe(self) -> dict[str, Any]:
        return self._described(self._present())

    def unstage(self) -> list[object]:
        self._waits.discard("trigger")
        self._accumulation = None
        own, self._borrowed = self._borrowed, []
        with contextlib.suppress(TimeoutError):
            for command in own:
                self.submit(command)
            # The next plan must not take the borrowed settings for the monitor's own.
            deadline = time.monotonic() + _RESTORE_SECONDS
            while own and self._own_settings() != own and time.monotonic() < deadline:
                self._closed.wait(_POLL_SECONDS)
        return super().unstage()

    def pause(self) -> None:
        self._waits.hold(True)

    def resume(self) -> None:
        self._waits.hold(False)

    # ---- As a flyer

    def kickoff(self) -> DeviceStatus:
        """Begin gathering one event for each refresh."""
        self._flight = FlyScan()
        return self._waits.add("kickoff", DeviceStatus(self), self._flight, lambda row: True)

    def complete(self) -> DeviceStatus:
        """Finish with the next refresh."""
        if (flight := self._flight) is None:
            raise RuntimeError("complete() needs a kickoff() before it")
        seen = flight.after

        def ready(row: Row | None) -> bool:
            flight.landed = flight.landed or (row is not None and flight.after != seen)
            return flight.landed

        return self._waits.add("complete", DeviceStatus(self), flight, ready)

    def describe_collect(self) -> dict[str, Any]:
        return {self.name: self._described(row_values(None, self._latest()))}

    def collect(self) -> Iterator[dict[str, Any]]:
        flight = self._flight
        while flight and flight.rows and self._reading:
            row = flight.rows.pop(0)
            data = {f"{self.name}_{k}": v for k, v in row_values(row, self._reading).items()}
            yield {
                "time": row["time"],
                "data": data,
                "timestamps": dict.fromkeys(data, row["time"]),
            }

    # ---- Following the monitor

    def _latest(self) -> Reading:
        self.wait_for_connection()
        assert self._reading is not None
        return self._reading

    def _own_settings(self) -> list[Command]:
        """The commands that would bring back the monitor's present target and window."""
        reading = self._latest()
        return [SetTarget(mev=reading["target_mev"]), SetWindow(window=reading["window"])]

    def _values(self, row: Row | None) -> dict[str, Any]:
        return row_values(row, self._latest()) | {"healthy": bool(self.healthy.get())}

    def _present(self) -> dict[str, Any]:
        row = self._latest()["latest"] if self.healthy.get() else None
        return self._values(row) | {"state": self.state.get(), "target_reached": False}

    def _described(self, values: dict[str, Any]) -> dict[str, Any]:
        return {f"{self.name}_{k}": _data_key(k, v, self._source) for k, v in values.items()}

    def _run(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            flight = self._flight if self._flight and not self._flight.landed else None
            try:
                reading = self._link.read(flight.after if flight else None)
                self._reading = reading
                self._show(reading)
                self._answered.set()
                if flight:
                    flight.request(self._link, reading)
                    flight.gather(reading)
                self._waits.advance(self._link, reading)
            except TimeoutError:
                self._show(None)
            except InputError as error:
                self._show(None)
                self._flight = None
                self._waits.fail(error)
            last = None if self.state.get() == "silent" else self._reading
            cause = last["message"] if last else "it does not answer"
            self._waits.expire(SILENCE not in self.trouble.get(), cause)

    def _show(self, reading: Reading | None) -> None:
        values: dict[str, Any] = {"state": "silent", "healthy": False, "rate": math.nan}
        if reading:
            values = self._shown = live_values(reading, self._shown)
            for name in reading["tracked"]:
                key = tracked_key(name)
                if name not in self.tracked:
                    self.tracked[name] = InternalSignal(name=f"{self.name}_{key}")
                _update(self.tracked[name], values[key])
        for name in values.keys() & set(self.component_names):
            _update(getattr(self, name), values[name])
        lost = reading is not None and reading["state"] == "beam lost"
        # Beam loss is unhealthy too, but has its own switch. Older monitors send one key for both.
        working = reading is not None and reading.get("working", reading["healthy"])
        reasons = {DRIFT: self.alarm.get(), BEAM_LOSS: lost, SILENCE: not working}
        # Pushed even when unchanged: a suspender that misses one update must get another.
        self.trouble.put(", ".join(name for name, on in reasons.items() if on), internal=True)


def _update(signal: InternalSignal, value: Any) -> None:
    # Compared as text, since NaN never equals itself.
    if repr(signal.get()) != repr(value):
        signal.put(value, internal=True)


def _data_key(name: str, value: Any, source: str) -> dict[str, Any]:
    kinds = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array"}
    key = {"source": f"{source}:{name}", "dtype": kinds[type(value)], "shape": []}
    if isinstance(value, list):
        return key | {"shape": [len(value)], "units": value_unit(name), "dtype_numpy": "<f8"}
    return key | ({"units": value_unit(name), "precision": 4} if value_unit(name) else {})

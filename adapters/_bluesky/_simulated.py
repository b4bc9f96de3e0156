"""A beamline to try plans on."""

import math
import threading
import time
from typing import Any

import numpy as np
from ophyd import Component, Device, Signal, SoftPositioner
from ophyd.signal import InternalSignal

from ...monitor._contracts import Settings
from .._simulator import Conditions, Crystal, Excited, Pump, settings_for
from .._simulator import model as catalogue
from .._zmq import Publisher

_BATCH_SECONDS = 0.05


class SimulatedDetector(Device):
    """A delay-line detector on a model crystal, which sends its electrons over a real socket.

    Below ``transition`` kelvin the top band sinks by up to ``gap`` eV, as in a mean-field phase
    transition. At a positive ``delay`` it is pumped. ``charging`` moves all bands, in eV.
    Electrons flow between `start` and `close`, or one batch for each call of `step`.
    """

    temperature = Component(SoftPositioner, init_pos=300.0, egu="K", kind="normal")
    delay = Component(SoftPositioner, init_pos=-1.0, egu="ps", kind="normal")
    rate = Component(Signal, value=1e5, kind="config")
    shutter_open = Component(Signal, value=True)
    charging = Component(Signal, value=0.0, kind="omitted")
    events = Component(InternalSignal, value=0)

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:0",
        *,
        name: str,
        model: str | Crystal = "three-band",
        transition: float = 150.0,
        gap: float = 0.05,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.crystal = catalogue(model) if isinstance(model, str) else model
        self._transition, self._gap = transition, gap
        self._rng = np.random.default_rng(seed)
        self._publisher = Publisher(address, run="simulated")
        self.address = self._publisher.address
        self._time = time.time()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="bandwatch-detector", daemon=True)

    def settings(self, seconds: float = 1.0) -> Settings:
        """A monitor's settings for this crystal, with a window and a refresh of ``seconds``."""
        return settings_for(self.crystal, seconds, seconds)

    def conditions(self) -> Conditions:
        """The truth at the motors' present positions."""
        order = math.sqrt(max(0.0, 1 - self.temperature.position / self._transition))
        own = isinstance(self.crystal, Excited)
        pumped = 0.0 if own else float(Pump().response(np.asarray(self.delay.position)))
        return Conditions(shift=self.charging.get(), band_shifts={0: pumped - self._gap * order})

    def step(self, seconds: float = _BATCH_SECONDS) -> None:
        crystal, rng, delay = self.crystal, self._rng, self.delay.position
        expected = self.rate.get() * seconds * bool(self.shutter_open.get())
        if isinstance(crystal, Excited):
            count = rng.poisson(expected * float(crystal.brightness(delay)))
            columns = crystal.draw_at(np.full(count, delay), rng, self.conditions())
        else:
            columns = crystal.draw(count := rng.poisson(expected), rng, self.conditions())
        self._publisher.send(columns, self._time)
        self._time += seconds
        self.events.put(self.events.get() + int(count), internal=True)

    def wait_for_monitor(self, timeout: float | None = None) -> bool:
        """For use with `step`; once started, the socket belongs to the detector's thread."""
        return self._publisher.wait_for_monitor(timeout)

    def start(self) -> None:
        self._time = time.time()
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
        self._publisher.close()

    def _run(self) -> None:
        while not self._closed.wait(max(0.0, self._time - time.time())):
            self.step()

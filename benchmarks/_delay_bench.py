"""A pumped sample, a monitor and a RunEngine, in which time passes only while a plan sleeps."""

import asyncio
import time
from contextlib import ExitStack
from typing import Any

from bluesky import RunEngine

from bandwatch.adapters import BandMonitor, Crystal, SimulatedDetector, Subscriber
from bandwatch.monitor import Monitor, Settings


class DelayBench:
    """The electrons come over a real socket."""

    def __init__(
        self, stack: ExitStack, crystal: Crystal, rate: float, refresh: float, seed: int = 0
    ) -> None:
        self.now, self.events = 0.0, list[dict[str, Any]]()
        self.detector = SimulatedDetector(name="dld", model=crystal, seed=seed)
        stack.callback(self.detector.close)
        self.detector.rate.put(rate)
        self.source = stack.enter_context(Subscriber(self.detector.address))
        self.detector.wait_for_monitor(60)
        settings = Settings(
            axes=crystal.grid.axes, window={"seconds": 600}, refresh={"seconds": refresh}
        )
        self.monitor = Monitor(settings, crystal.seed, clock=lambda: self.now)
        self.device = BandMonitor(self.monitor, name="bands", clock=lambda: self.now)
        stack.callback(self.device.close)
        self.engine = RunEngine(context_managers=[])
        self.engine.register_command("sleep", self._sleep)
        self.engine.register_command("unstage", self._unstage)
        self.engine.subscribe(lambda _, event: self.events.append(event["data"]), "event")

    def expose(self, seconds: float) -> None:
        latest, received = self.monitor.latest(), self.detector.events.get
        self.detector.step(seconds)
        self.now += seconds
        while self.monitor.status().counters.received < received():
            self.monitor.feed(self.source.receive(1.0))
        if self.monitor.latest() is not latest or self.now == seconds:
            # The device follows the monitor in real time, and must not fall behind this one.
            for _ in range(2):
                reading = self.device._reading
                while self.device._reading is reading:
                    time.sleep(0.005)

    async def _sleep(self, message: Any) -> None:
        self.expose(message.args[0])

    async def _unstage(self, message: Any) -> None:
        """The device waits for the monitor to take its own settings back."""
        unstaged = asyncio.ensure_future(asyncio.to_thread(message.obj.unstage))
        while not unstaged.done():
            self.monitor.feed()
            await asyncio.sleep(0.01)

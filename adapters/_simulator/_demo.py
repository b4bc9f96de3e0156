"""The demo's detector: a model crystal that goes through the same troubles again and again."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace

from .._io import Service
from .._zmq import Publisher
from ._catalogue import model
from ._scene import settings_for
from ._simulator import Change, Simulator

_BATCH_SECONDS = 0.05
_CYCLE_SECONDS = 150.0
_TROUBLES = (
    Change("charging", at=8, size=0.02, ramp=15, until=45),
    Change("shape", at=70, size=0.02, until=95),
    Change("beam_loss", at=115, until=125),
)
_STORY = (
    "Soon after the reference is taken the sample charges by 20 meV and recovers; later its bands "
    "change shape, and then the beam is lost. Ctrl-C stops the demo."
)


class Demo(Service):
    """Sends from ``address`` once it is entered. The troubles wait until ``ready`` says so.

    On the first start the solver has to be compiled, and a reference taken after the sample had
    begun to change would turn the story upside down.
    """

    def __init__(self, time_resolved: bool, ready: Callable[[], bool]) -> None:
        self._crystal = crystal = model("wse2-pumped" if time_resolved else "wse2")
        self.seed, self._ready = crystal.seed, ready
        self.story = "The top band drops by 40 meV at time zero. " * time_resolved + _STORY
        # One whole sweep of the stage, where there is one.
        window, refresh = (10, 2) if time_resolved else (6, 1)
        track = {"gap at K": {"kind": "gap", "at": "K", "bands": (0, 1)}}
        self.settings = settings_for(crystal, window, refresh, track=track)

    def _serve(self) -> None:
        with Publisher("tcp://127.0.0.1:0", run="demo") as publisher:
            self.address = publisher.address
            self._started.set()
            self._send(publisher)

    def _send(self, publisher: Publisher) -> None:
        while not publisher.wait_for_monitor(0.1):
            if self._stop.is_set():
                return
        now, sent = time.time(), 0
        for cycle in itertools.count():
            simulator = Simulator(self._crystal, 1e5, _TROUBLES if cycle else (), cycle, now)
            while simulator.elapsed < _CYCLE_SECONDS if cycle else not self._ready():
                batch = simulator.advance(_BATCH_SECONDS)
                now = simulator.start_time + simulator.elapsed
                if self._stop.wait(max(0.0, now - time.time())):
                    return
                publisher.send_batch(replace(batch, first_event=sent))
                sent += len(batch)

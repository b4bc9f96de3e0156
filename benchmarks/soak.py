"""A day of event time through a real socket, the solver and the run file, with faults all along."""

import argparse
import itertools
import logging
import resource
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import zmq

from bandwatch.adapters import Subscriber
from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._simulator._catalogue import square_grid, three_band_crystal
from bandwatch.adapters._simulator._simulator import Change, Simulator
from bandwatch.adapters._zmq._wire import Message, encode
from bandwatch.monitor import Monitor, Settings
from bandwatch.monitor._contracts._events import EventBatch, RunEnd
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._fit import BandFit
from bandwatch.solver._core._problem import Problem
from bandwatch.solver._tracker._choice import make_tracker
from benchmarks._processes import gigabytes, verdict

REFRESH_SECONDS = 8
CRYSTAL = replace(three_band_crystal(), grid=square_grid(1.0, 16, -3.6, 0.0, 90))
#: Each fault comes once in this many refreshes. They are primes, so that faults also coincide.
PERIODS = {
    "garbage": 13,
    "duplicate": 37,
    "stray time": 53,
    "gap": 101,
    "solver": 211,
    "restart": 307,
    "disk": 401,
}


class FailsOnCue:
    cue = False

    def __init__(self, problem: Problem, start: BandFit | None) -> None:
        self._tracker = make_tracker(problem, start)

    def fit(self, counts: Counts) -> BandFit:
        if FailsOnCue.cue:
            raise MemoryError
        return self._tracker.fit(counts)


class Sender:
    """Sends each batch with the faults that are due, and keeps its own books."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._socket, self._stream, self._sequence = socket, 0, itertools.count()
        self.expected: Counter[str] = Counter()

    def send(self, batch: EventBatch, faults: set[str]) -> None:
        if "restart" in faults:
            self._stream, self._sequence = self._stream + 1, itertools.count()
        elif "gap" in faults:
            next(self._sequence)
            self.expected["lost_messages"] += 1
        if "garbage" in faults:
            self._socket.send_multipart([b"\xc1 garbage", b"\0"])
            self.expected["rejected_messages"] += 1
        if "stray time" in faults and len(batch):
            batch.columns["timeStamp"][0] += 1e8
            self.expected["retimed"] += 1
        frames = encode(Message(str(self._stream), next(self._sequence), batch))
        self._socket.send_multipart(frames)
        self.expected.update(received=len(batch), binned=len(batch))
        if "duplicate" in faults:
            self._socket.send_multipart(frames)
            self.expected.update(received=len(batch), rejected=len(batch), rejected_messages=1)
        # An empty batch closes each step, so that the receiver can tell when it has had it all.
        mark = EventBatch({}, batch.time, {"last": 1})
        self._socket.send_multipart(encode(Message(str(self._stream), next(self._sequence), mark)))


def soak(path: Path, hours: float) -> list[tuple[str, str, bool]]:
    sections = {"window": {"seconds": 2 * REFRESH_SECONDS}, "refresh": {"seconds": REFRESH_SECONDS}}
    settings = Settings.model_validate(sections | {"axes": CRYSTAL.grid.axes})
    monitor = Monitor(settings, CRYSTAL.seed, archive=RunArchive(path), make_tracker=FailsOnCue)
    losses = [Change("beam_loss", at=t, until=t + 60) for t in range(1800, 86_400, 3600)]
    simulator = Simulator(CRYSTAL, 2000, losses, start_time=1.7e9)
    truth, samples = CRYSTAL.truth(), []
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        port, sender = socket.bind_to_random_port("tcp://127.0.0.1"), Sender(socket)
        with Subscriber(f"tcp://127.0.0.1:{port}", pull=True) as source:
            for step in range(1, round(hours * 3600 / REFRESH_SECONDS) + 1):
                faults = {name for name, period in PERIODS.items() if step % period == 0}
                sender.send(simulator.advance(REFRESH_SECONDS), faults)
                FailsOnCue.cue = "solver" in faults
                _limit_files(10_000 if "disk" in faults else resource.RLIM_INFINITY)
                began, item = time.process_time(), None
                while not (isinstance(item, EventBatch) and item.values):
                    monitor.feed(item := source.receive(60))
                latest = monitor.latest()
                if latest and latest.fit:
                    error = np.sqrt(np.mean((latest.fit.energy - truth) ** 2))
                    samples.append((gigabytes(), time.process_time() - began, 1000 * error))
    _limit_files(resource.RLIM_INFINITY)
    monitor.feed(RunEnd())
    with h5py.File(path) as file:
        numbers, alarms = file["history/number"][()], file["history/alarm"][()]
    counters = vars(monitor.status().counters)
    # The first half fills the page's bounded history.
    early, late = (np.median(part, axis=0) for part in np.array_split(samples, 10)[4::5])
    first = np.median(samples[: len(samples) // 10], axis=0)
    return [
        (
            f"refreshes stored in {hours:g} h",
            f"{len(numbers):,}, {counters['failed_refreshes']} failed, {alarms.sum()} with alarm",
            len(numbers) >= hours / 24 * 10_000 and bool(np.all(np.diff(numbers) == 1)),
        ),
        (
            "counters equal the sender's books",
            f"{counters['received']:,} events",
            all(counters[name] == count for name, count in sender.expected.items()),
        ),
        (
            "memory: first, fifth and last tenth",
            f"{first[0]:.3f}, {early[0]:.3f}, {late[0]:.3f} GB",
            late[0] < 1.02 * early[0],
        ),
        (
            "CPU time of a refresh: first and last tenth",
            f"{1000 * first[1]:.0f}, {1000 * late[1]:.0f} ms",
            late[1] < 1.2 * first[1],
        ),
        (
            "RMS error: first and last tenth",
            f"{first[2]:.2f}, {late[2]:.2f} meV",
            late[2] < 1.05 * first[2],
        ),
    ]


def _limit_files(size: int) -> None:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        return verdict(soak(Path(folder) / "run.h5", parser.parse_args().hours))


if __name__ == "__main__":
    raise SystemExit(main())

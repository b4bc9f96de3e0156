"""A small crystal, and monitors and processes to put it through."""

import re
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import yaml

from bandwatch.adapters._simulator._catalogue import square_grid, three_band_crystal
from bandwatch.adapters._simulator._simulator import Simulator
from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._settings import Settings
from bandwatch.monitor._loop._monitor import Monitor
from tests.support import eventually

START = 1.7e9
RATE = 60_000
CRYSTAL = replace(three_band_crystal(1), grid=square_grid(1.0, 24, -3.6, 0.0, 120))
SECTIONS = {
    "axes": {name: axis.model_dump(exclude_none=True) for name, axis in CRYSTAL.grid.axes.items()},
    "window": {"seconds": 1},
    "refresh": {"seconds": 1},
}


class Clock:
    """Stands still until it is told to sleep."""

    def __init__(self):
        self.now = 0.0

    def __call__(self):
        return self.now

    def sleep(self, seconds):
        self.now += max(seconds, 1e-6)


def settings(**sections):
    return Settings.model_validate(SECTIONS | sections)


def monitor(sections=None, **options):
    return Monitor(settings(**sections or {}), CRYSTAL.seed, **options)


def simulator(*script, rate=RATE, run="", start=START, seed=0):
    return Simulator(CRYSTAL, rate, script, seed, start, run)


def batches(seconds, *script, **options):
    source = simulator(*script, **options)
    return [source.advance(0.25) for _ in range(round(4 * seconds))]


def events_at(times, energy=-1.0, run=""):
    """Electrons in the middle of the grid, at seconds after START."""
    times = START + np.asarray(times, float)
    zeros = np.zeros(len(times))
    columns = {"kx": zeros, "ky": zeros, "energy": zeros + energy, "timeStamp": times}
    return EventBatch(columns, run=run)


def error_mev(energy):
    return 1000 * float(np.sqrt(np.mean((energy - CRYSTAL.truth()) ** 2)))


def adds_up(counters):
    parts = counters.binned + counters.outside + counters.rejected + counters.dropped
    return counters.received == parts


def write_config(folder, **sections):
    with h5py.File(folder / "seed.h5", "w") as file:
        file["bands"] = CRYSTAL.seed.energy
        file["kx"], file["ky"] = CRYSTAL.seed.axes
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(SECTIONS | {"bands": {"seed": "seed.h5"}} | sections))
    return path


def write_events(path, parts):
    with h5py.File(path, "w") as file:
        for name in parts[0].columns:
            file[name] = np.concatenate([part.columns[name] for part in parts])
    return path


def history(path):
    with h5py.File(path, "r", locking=False) as file:
        return {name: dataset[()] for name, dataset in file["history"].items()}


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Process:
    """``bandwatch WORDS`` as a real process, killed on leaving the context.

    ``program`` is Python source that plants a fault and then starts the command line.
    """

    def __init__(self, folder, *words, program=None):
        self._log = folder / f"{words[0]}-{len(list(folder.glob('*.log')))}.log"
        start = ("-c", program) if program else ("-m", "bandwatch.dashboards")
        command = [sys.executable, *start, *map(str, words)]
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)

    @property
    def output(self):
        return self._log.read_text()

    def says(self, pattern):
        """The first match in the output, once there is one."""

        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, self.output
            return match

        return eventually(found, 240)

    def stop(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        return self.wait()

    def wait(self):
        code = self.popen.wait(240)
        assert "Traceback" not in self.output, self.output
        return code

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.popen.kill()
        self.popen.wait()

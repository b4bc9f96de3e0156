"""A real monitor process meets each fault, and then gives correct results again unaided."""

import contextlib
import json
import resource
import select
import shutil
import signal
import socket
import subprocess
import threading
from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import h5py
import numpy as np
import pytest
import zmq

from bandwatch.adapters._runfile._view import open_run
from bandwatch.adapters._simulator._simulator import Change
from bandwatch.adapters._zmq._control import ControlClient
from bandwatch.adapters._zmq._publisher import Publisher
from bandwatch.adapters._zmq._wire import MAX_MESSAGE_BYTES, Message, encode
from bandwatch.monitor._contracts._events import EventBatch
from bandwatch.monitor._contracts._result import Counters
from tests import rig
from tests.bad_messages import BAD, header
from tests.rig import START, Process
from tests.support import eventually

pytestmark = pytest.mark.slow


class Running(Process):
    def __init__(self, folder, address, *words, out="run.h5", program=None, **sections):
        config = rig.write_config(folder, **sections)
        self.out = folder / out
        super().__init__(
            folder,
            *("run", "--config", config, "--connect", address, "--headless", "--out", self.out),
            *("--control", "tcp://127.0.0.1:0", *words),
            program=program,
        )
        self.client = ControlClient(self.says(r"channel is at (\S+)")[1], timeout=120)

    def counters(self):
        return Counters(**self.client.read()["counters"])

    def row_after(self, seconds):
        """The first refresh seen whose window ends at or after this."""

        def late_enough():
            row = self.client.read()["latest"]
            return row and row["time"] >= START + seconds and row

        return eventually(late_enough, 240)

    def play(self, sender, source, seconds):
        """Send up to that many seconds, slowly enough for no refresh to be skipped."""
        assert sender.wait_for_monitor(120)
        while source.elapsed < seconds:
            for _ in range(4):
                sender.send_batch(source.advance(0.25))
            sender.send({}, source.start_time + source.elapsed + 0.01)
            row = self.row_after(source.start_time - START + source.elapsed)
        return row

    def __exit__(self, *details):
        self.client.close()
        super().__exit__(*details)


def test_a_headless_monitor_given_a_port_serves_its_health_and_no_page(tmp_path):
    with (
        Publisher("tcp://127.0.0.1:0") as sender,
        Running(tmp_path, sender.address, "--port", "0") as monitor,
    ):
        url = monitor.says(r"are at (\S+)healthz")[1]
        fetch = build_opener(ProxyHandler({})).open
        assert json.load(fetch(f"{url}healthz"))["state"] == "waiting"
        assert b"bandwatch_healthy 0.0" in fetch(f"{url}metrics").read()
        with pytest.raises(HTTPError, match="404"):
            fetch(url)


def is_right(row, shift=0.0):
    return (
        row["electrons"] == pytest.approx(rig.RATE, rel=0.03) and abs(row["shift"] - shift) < 0.004
    )


def test_a_sender_that_starts_late_is_killed_and_comes_back(tmp_path):
    address = rig.free_address()
    events = rig.write_events(
        tmp_path / "events.h5", rig.batches(30, rate=20_000, start=START - 100)
    )
    with Running(tmp_path, address) as monitor:
        assert monitor.client.read()["state"] == "waiting"
        words = ("publish", events, "--config", "config.yaml", "--bind", address, "--run", "a")
        with Process(tmp_path, *words) as first:
            monitor.row_after(-98)
            first.stop(signal.SIGKILL)
        eventually(lambda: not monitor.client.read()["healthy"])
        monitor.says("Nothing has arrived")
        with Publisher(address, "a") as again:
            row = monitor.play(
                again, rig.simulator(Change("charging", size=0.02), start=START - 60.001), 3
            )
            assert is_right(row, 0.02)
            assert monitor.client.read()["healthy"]
            again.run, source = "b", rig.simulator()
            monitor.play(again, source, 1)
            again.run = "a"
            again.send_batch(rig.events_at([1.5] * 77))
            again.run = "b"
            assert is_right(monitor.play(again, source, 2))
        assert monitor.stop() == 0
    counters = open_run(tmp_path / "run-b.h5").status().counters
    assert (counters.binned, counters.rejected) == (source.events, 77)


class Relay:
    """Forwards TCP. `stall` makes its present connections swallow all data without closing."""

    def __init__(self, target):
        self._target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._peers, self._stalled, self._stop = {}, set(), threading.Event()
        self.connections = 0
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def stall(self):
        self._stalled = set(self._peers)

    def _run(self):
        while not self._stop.is_set():
            for ready in select.select(
                [self._listener, *self._peers.keys() - self._stalled], [], [], 0.05
            )[0]:
                if ready is self._listener:
                    near, far = ready.accept()[0], socket.create_connection(self._target)
                    self._peers |= {near: far, far: near}
                    self.connections += 1
                elif ready not in self._stalled:
                    with contextlib.suppress(OSError):
                        if data := ready.recv(2**16):
                            self._peers[ready].sendall(data)
                            continue
                    self._stalled |= {ready, self._peers[ready]}

    def close(self):
        self._stop.set()
        self._thread.join()
        for each in (self._listener, *self._peers):
            each.close()


def test_a_link_that_falls_silent_behind_a_relay_that_never_closes(tmp_path):
    source = rig.simulator()
    with (
        Publisher("tcp://127.0.0.1:0") as sender,
        contextlib.closing(Relay(sender.address)) as relay,
        Running(tmp_path, relay.address) as monitor,
    ):
        monitor.play(sender, source, 1)
        relay.stall()
        sender.send_batch(source.advance(1))
        eventually(lambda: sender.send({}, START + 2) or monitor.counters().lost_messages)
        assert relay.connections > 1
        assert is_right(monitor.play(sender, source, 4))


def test_bad_messages_among_good_ones(tmp_path):
    source, sequence = rig.simulator(), iter(range(10**6))
    with zmq.Context() as context, context.socket(zmq.XPUB) as raw:
        raw.linger, raw.xpub_verbose = 0, True
        port = raw.bind_to_random_port("tcp://127.0.0.1")

        def send(batch, times=1):
            frames = encode(
                Message("good", next(sequence), replace(batch, time=batch.time or START))
            )
            for _ in range(times):
                raw.send_multipart(frames)

        def subscribed():
            eventually(lambda: raw.poll(100) and raw.recv() == b"\x01")

        with Running(tmp_path, f"tcp://127.0.0.1:{port}") as monitor:
            subscribed()
            send(source.advance(1.1))
            monitor.row_after(1)
            raw.send_multipart([header(), bytes(MAX_MESSAGE_BYTES + 1)])
            subscribed()
            for frames, _ in BAD.values():
                raw.send_multipart(frames)
                send(source.advance(0.01))
            duplicated = source.advance(0.1)
            send(duplicated, times=2)
            send(EventBatch({"unheard of": np.zeros(11)}))
            for stray in (-1e6, 1e9):
                send(rig.events_at([stray] * 5))
                send(source.advance(0.1))
            next(sequence)
            for _ in range(8):
                batch = source.advance(0.25)
                send(
                    replace(
                        batch,
                        columns={**batch.columns, "timeStamp": batch.columns["timeStamp"] * 1e3},
                    )
                )
            assert is_right(monitor.row_after(3))
            assert monitor.stop(signal.SIGINT) == 0
    counters = open_run(monitor.out).status().counters
    assert counters.rejected_messages == len(BAD) + 2
    assert (counters.lost_messages, counters.retimed) == (1, 10)
    assert (counters.binned, counters.rejected) == (source.events + 10, len(duplicated) + 11)
    assert rig.adds_up(counters)


FAULTY_SOLVER = """
import pathlib, threading
import numpy
from bandwatch.dashboards._cli import main
from bandwatch.solver._refine._tracker import RefinedTracker

real, order = RefinedTracker.fit, pathlib.Path("fault")
faults = {
    "raise": lambda: 1 / 0,
    "memory": lambda: numpy.empty(2**60, "u1"),
    "hang": threading.Event().wait,
}

def fit(self, counts):
    if order.exists():
        fault = faults[order.read_text()]
        order.unlink()
        fault()
    return real(self, counts)

RefinedTracker.fit = fit
main()
"""


def test_ingest_goes_on_while_the_solver_raises_runs_out_of_memory_and_hangs(tmp_path):
    source, refresh = rig.simulator(), {"seconds": 1, "timeout": 8}
    with (
        Publisher("tcp://127.0.0.1:0") as sender,
        Running(tmp_path, sender.address, program=FAULTY_SOLVER, refresh=refresh) as monitor,
    ):
        # Compiling the solver may itself outlast so short a timeout.
        while monitor.play(sender, source, source.elapsed + 1)["state"] != "live":
            pass
        for fault, words in [
            ("raise", "division"),
            ("memory", "out of memory"),
            ("hang", "no answer"),
        ]:
            (tmp_path / "fault").write_text(fault)
            assert monitor.play(sender, source, source.elapsed + 1)["state"] == "fault"
            monitor.says(words)
            assert monitor.counters().binned == source.events
            assert is_right(monitor.play(sender, source, source.elapsed + 1))
        assert monitor.stop() == 0


OVERLOADED = """
from bandwatch.adapters._zmq._subscriber import Subscriber
from bandwatch.dashboards._cli import main

Subscriber.__init__.__kwdefaults__["backlog_bytes"] = 4_000_000
main()
"""


def test_under_overload_the_counts_add_up(tmp_path):
    source, flood, flooded = rig.simulator(), rig.events_at(np.full(50_000, 2.5)), 0
    with (
        Publisher("tcp://127.0.0.1:0", lossless=True) as sender,
        Running(tmp_path, sender.address, program=OVERLOADED) as monitor,
    ):
        monitor.play(sender, source, 2)
        while not (counters := monitor.counters()).dropped:
            assert rig.adds_up(counters)
            assert flooded < 10**9
            for _ in range(50):
                sender.send_batch(flood)
            flooded += 50 * len(flood)
        eventually(lambda: monitor.counters().received == flooded + source.events)
        assert "faster than they can be binned" in " ".join(monitor.client.read()["warnings"])
        row = monitor.play(sender, source, 5)
        assert is_right(row)
        assert row["state"] == "live"
        assert monitor.stop() == 0
    stored = open_run(monitor.out)
    assert rig.adds_up(stored.status().counters)
    assert rig.error_mev(stored.latest().fit.energy) < 20


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk], capture_output=True
    ).returncode:
        yield None
        return
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("how", ["full", "quota"])
def test_results_are_kept_while_the_disk_refuses_them(tmp_path, small_disk, how):
    if how == "full" and small_disk is None:
        pytest.skip("mounting a small disk needs root")
    source, out = rig.simulator(), "disk/run.h5" if how == "full" else "run.h5"

    def refuse(on):
        if how == "quota":
            limit = 20_000 if on else resource.RLIM_INFINITY
            resource.prlimit(
                monitor.popen.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY)
            )
        else:
            (small_disk / "ballast").write_bytes(bytes(on * shutil.disk_usage(small_disk).free))

    with (
        Publisher("tcp://127.0.0.1:0") as sender,
        Running(tmp_path, sender.address, out=out) as monitor,
    ):
        monitor.play(sender, source, 2)
        refuse(True)
        assert is_right(monitor.play(sender, source, 5))
        assert "cannot be stored" in " ".join(monitor.client.read()["warnings"])
        assert rig.history(monitor.out)["number"].tolist() == [1, 2]
        refuse(False)
        monitor.play(sender, source, 6)
        assert "cannot be stored" not in " ".join(monitor.client.read()["warnings"])
        assert monitor.stop() == 0
    assert rig.history(monitor.out)["number"].tolist()[:6] == [1, 2, 3, 4, 5, 6]


def test_kill_9_loses_no_finished_refresh_and_resume_carries_on(tmp_path):
    source, rng = rig.simulator(Change("charging", at=2, size=0.02)), np.random.default_rng(0)
    address, seen = rig.free_address(), 0
    for _ in range(3):
        with Publisher(address) as sender, Running(tmp_path, address, "--resume") as monitor:
            row = monitor.play(sender, source, source.elapsed + 3)
            assert is_right(row, 0.02)
            assert row["number"] >= seen + 3
            # Kill it while the next refresh is being written.
            twin = tmp_path / ".run.h5.twin"
            written = twin.stat().st_mtime_ns
            sender.send_batch(source.advance(1))
            sender.send({}, START + source.elapsed + 0.01)
            with contextlib.suppress(FileNotFoundError):
                while twin.stat().st_mtime_ns == written:
                    pass
            threading.Event().wait(rng.uniform(0, 0.01))
            monitor.stop(signal.SIGKILL)
        numbers = [stored.number for stored in open_run(monitor.out).history()]
        assert numbers == list(range(1, len(numbers) + 1))
        assert (seen := numbers[-1]) >= row["number"]


def test_a_recording_replays_to_the_same_results(tmp_path, cli):
    source = rig.simulator(Change("charging", at=2, size=0.02))
    with (
        Publisher("tcp://127.0.0.1:0") as sender,
        Running(tmp_path, sender.address, "--record", "events.rec", "--exit-on-end") as monitor,
    ):
        monitor.play(sender, source, 2)
        sender.send({"unheard of": np.zeros(3)}, START + 2)
        monitor.play(sender, source, 3)
        sender.end_run()
        assert monitor.wait() == 0
    again = tmp_path / "again.h5"
    words = ("replay", tmp_path / "events.rec", "--config", tmp_path / "config.yaml", "--headless")
    assert cli(*words, "--out", again).exit_code == 0
    live, replayed = rig.history(monitor.out), rig.history(again)
    for name in ("time", "electrons", "alarm", "shift", "distance", "coefficients"):
        np.testing.assert_allclose(replayed[name], live[name], rtol=0, atol=1e-7)
    with h5py.File(again) as file:
        assert rig.error_mev(file["bands/energy"][()] - 0.02) < 20

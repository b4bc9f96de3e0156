"""Events and commands over real sockets on loopback, with and without CURVE."""

import json
import re
import stat
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from bandwatch.adapters._zmq._control import ControlClient, ControlServer
from bandwatch.adapters._zmq._documents import RunFollower
from bandwatch.adapters._zmq._keys import Keys
from bandwatch.adapters._zmq._publisher import Publisher
from bandwatch.adapters._zmq._sending import send_paced
from bandwatch.adapters._zmq._sockets import bound
from bandwatch.adapters._zmq._subscriber import Subscriber
from bandwatch.monitor._contracts._commands import ChooseBands, Pause
from bandwatch.monitor._contracts._events import EventBatch, RunEnd
from bandwatch.solver._core._errors import InputError
from tests import rig
from tests.support import eventually

ANY_PORT = "tcp://127.0.0.1:0"
COLUMNS = {"X": np.arange(5, dtype=np.uint16)}


@pytest.fixture
def keys(tmp_path, cli):
    assert cli("keys", "daq", "monitor", "wall", "stranger", "--out", tmp_path).exit_code == 0

    def load(name, server=None, allow=(), view=()):
        def public(names):
            return [tmp_path / f"{each}.key" for each in names]

        trusted = server and tmp_path / f"{server}.key"
        return Keys.load(tmp_path / f"{name}.key_secret", trusted, public(allow), public(view))

    return load


@pytest.mark.parametrize("push", [False, True])
def test_batches_and_the_end_of_the_run_arrive(push):
    with (
        Publisher(ANY_PORT, "r1", push=push) as sender,
        Subscriber(sender.address, pull=push) as source,
    ):
        assert sender.wait_for_monitor(60)
        sender.send(COLUMNS, 12.5, {"sampleBias": 19.3})
        sender.send(COLUMNS)
        sender.end_run()
        first, second, _, end = (source.receive(60) for _ in range(4))
    assert (first.time, first.values, first.run) == (12.5, {"sampleBias": 19.3}, "r1")
    assert (second.columns["X"].tolist(), second.first_event) == ([0, 1, 2, 3, 4], 5)
    assert end == RunEnd("r1")


def test_the_manuals_plain_sender_waits_so_that_its_first_message_arrives():
    pages = (Path(__file__).parents[2] / "docs").rglob("*.md")
    blocks = (
        b for page in pages for b in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    )
    opening, rest = next(b for b in blocks if "zmq.XPUB" in b).split("socket.recv()")
    names = {}
    exec(opening.replace("tcp://127.0.0.1:5556", ANY_PORT), names)
    with names["socket"] as socket, Subscriber(socket.last_endpoint.decode()) as source:
        exec(f"socket.recv(){rest}", names)
        batch = source.receive(60)
    assert (batch.run, batch.columns["X"].tolist()) == ("Scan0030", [651, 1094])


def test_a_subscriber_that_never_reads_does_not_slow_the_sender():
    with Publisher(ANY_PORT) as sender, zmq.Context() as context, context.socket(zmq.SUB) as stuck:
        stuck.rcvhwm, stuck.linger = 1, 0
        stuck.subscribe(b"")
        stuck.connect(sender.address)
        assert sender.wait_for_monitor(60)
        for _ in range(3000):
            sender.send({"X": np.zeros(10_000, np.uint16)})
        assert sum(1 for _ in iter(lambda: stuck.poll(500) and stuck.recv_multipart(), 0)) < 3000


def test_a_stuck_monitor_holds_a_limited_number_of_bytes_and_takes_nothing_from_another():
    limit, batch = 2**24, np.arange(2**17, dtype=np.uint64)
    with (
        Publisher(ANY_PORT, buffer_bytes=limit) as sender,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stuck,
        Subscriber(sender.address) as sound,
    ):
        assert sender.wait_for_monitor(60)
        stuck.rcvhwm, stuck.rcvbuf, stuck.linger = 1, 4096, 0
        stuck.subscribe(b"")
        stuck.connect(sender.address)
        eventually(lambda: sender.send({}) or stuck.poll(10))
        for number in range(50):
            sender.send({"X": batch})
            seen = 0
            while seen < len(batch):
                if len(piece := sound.receive(60)):
                    assert piece.first_event == number * len(batch) + seen
                    assert np.array_equal(piece.columns["X"], batch[seen : seen + len(piece)])
                    seen += len(piece)
        kept = iter(lambda: stuck.poll(1000) and stuck.recv_multipart(), 0)
        # The system's own buffer for the connection holds up to 4 MiB more.
        assert limit / 2 < sum(len(frames[-1]) for frames in kept) < limit + batch.nbytes + 2**22


def test_a_push_sender_without_a_monitor_counts_what_it_drops():
    with Publisher(ANY_PORT, push=True) as sender:
        sender.send(COLUMNS)
    assert sender.dropped == 1


def test_paced_sending_keeps_the_recorded_speed_and_fills_a_pause_with_empty_batches():
    clock, items = rig.Clock(), []
    with Publisher(ANY_PORT, lossless=True) as sender, Subscriber(sender.address) as source:
        assert sender.wait_for_monitor(60)
        events = rig.events_at([-rig.START, 0, 0, 0, 1e9, 1, 2, 2, 2, 20, 20, 20])
        send_paced(sender, [events], 4, clock=clock, sleep=clock.sleep)
        while isinstance(item := source.receive(60), EventBatch):
            items.append(item)
    assert clock.now == pytest.approx(5, abs=0.01)
    assert sum(map(len, items)) == 12
    assert sum(2 < item.time - rig.START < 20 for item in items if not len(item)) >= 5


@pytest.mark.parametrize(
    ("address", "words"), [("nonsense", "looks like"), (None, "already in use")]
)
def test_an_address_that_cannot_be_bound_is_named(address, words):
    with Publisher(ANY_PORT) as first, pytest.raises(InputError, match=words):
        Publisher(address or first.address)


def test_events_reach_a_listed_key_and_not_an_unknown_one(keys):
    with (
        Publisher(ANY_PORT, keys=keys("daq", allow=["monitor"])) as sender,
        Subscriber(sender.address, keys=keys("stranger", "daq")) as stranger,
    ):
        assert "refuses the link" in stranger.receive(60).reason
        assert not sender.wait_for_monitor(0)
        with Subscriber(sender.address, keys=keys("monitor", "daq")) as known:
            assert sender.wait_for_monitor(60)
            sender.send(COLUMNS)
            assert len(known.receive(60)) == 5
        assert not any(
            isinstance(item, EventBatch) for item in iter(lambda: stranger.receive(0), None)
        )


def announce(proxy, kind, **document):
    proxy.send(f" {kind} {json.dumps(document)}".encode())


def test_a_documents_link_that_is_down_or_refused_is_named_and_remade(keys):
    address, clock, runs, said = rig.free_address(), rig.Clock(), [], [""]
    with RunFollower(address, runs.append, said.append, keys=keys("monitor", "daq"), clock=clock):
        clock.sleep(4)
        eventually(lambda: "does not answer" in said[-1])
        with bound(zmq.XPUB, address, keys("daq", allow=["wall"])):
            eventually(lambda: "refuses the link" in said[-1])
        with bound(zmq.XPUB, address, keys("daq", allow=["monitor"])) as proxy:
            assert proxy.poll(60_000)
            announce(proxy, "start", uid="abc")
            assert eventually(lambda: runs)[0].name == "abc"
            assert "is linked now" in said[-1]
        eventually(lambda: clock.sleep(1) or "does not answer" in said[-1])


@pytest.mark.parametrize(
    ("kind", "parent"),
    [("descriptor", "run_start"), ("event", "descriptor"), ("stop", "run_start")],
)
def test_a_scan_joined_late_is_flagged_and_a_whole_one_is_not(kind, parent):
    runs, said = [], []
    with (
        bound(zmq.XPUB, address := rig.free_address(), None) as proxy,
        RunFollower(address, runs.append, said.append, clock=rig.Clock()),
    ):
        assert proxy.poll(60_000)
        announce(proxy, "start", uid="whole")
        announce(proxy, "descriptor", uid="d", run_start="whole")
        announce(proxy, "event", descriptor="d")
        announce(proxy, "stop", run_start="whole")
        announce(proxy, kind, **{parent: "unknown"})
        announce(proxy, "start", uid="next")
        eventually(lambda: len(runs) == 2)
    assert ["joined late" in text for text in said] == [True]


def test_secret_keys_are_private_and_never_overwritten(keys, tmp_path, cli):
    assert stat.S_IMODE((tmp_path / "daq.key_secret").stat().st_mode) == 0o600
    assert "never overwritten" in cli("keys", "daq", "--out", tmp_path).output
    with pytest.raises(InputError, match="no secret key"):
        Keys.load(tmp_path / "daq.key")
    with pytest.raises(InputError, match="no key is allowed"):
        Publisher(ANY_PORT, keys=keys("daq"))


def test_the_control_channel_reads_commands_and_survives_nonsense():
    monitor = rig.monitor()
    with (
        ControlServer(monitor, ANY_PORT) as server,
        ControlClient(server.address, timeout=60) as client,
    ):
        with zmq.Context() as context, context.socket(zmq.REQ) as raw:
            raw.connect(server.address)
            for request in (b"", msgpack.packb({"version": 1, "command": {"command": "explode"}})):
                raw.send(request)
                assert "error" in msgpack.unpackb(raw.recv())
        with pytest.raises(InputError, match="seed's 3"):
            client.submit(ChooseBands(bands=(9,)))
        for part in rig.batches(2.25):
            monitor.feed(part)
        assert client.submit(Pause()) == 1
        monitor.feed()
        reading = client.read(after=1)
    assert (reading["state"], [row["number"] for row in reading["rows"]]) == ("paused", [2])
    assert reading["latest"]["shift"] == monitor.latest().row.drift.shift


def test_viewing_and_control_are_separate_rights(keys):
    guard = keys("monitor", allow=["daq"], view=["wall"])
    with ControlServer(rig.monitor(), ANY_PORT, keys=guard) as server:
        with ControlClient(server.address, keys=keys("daq", "monitor"), timeout=60) as client:
            assert client.submit(Pause()) == 1
        with ControlClient(server.address, keys=keys("wall", "monitor"), timeout=60) as client:
            assert client.read()["state"] == "waiting"
            with pytest.raises(InputError, match="not control"):
                client.submit(Pause())
        for unknown in (keys("stranger", "monitor"), None):
            with (
                ControlClient(server.address, keys=unknown, timeout=0.5) as client,
                pytest.raises(TimeoutError),
            ):
                client.read()


def test_the_control_channel_is_not_opened_beyond_loopback_without_keys():
    # Refused in the constructor, before anything is bound.
    with pytest.raises(InputError, match="--insecure"):
        ControlServer(rig.monitor(), "tcp://*:5557")


def test_a_follower_that_fails_says_so(caplog):
    def submit(run):
        raise RuntimeError("the monitor is gone")

    with (
        bound(zmq.XPUB, address := rig.free_address(), None) as proxy,
        RunFollower(address, submit, print, clock=rig.Clock()),
    ):
        assert proxy.poll(60_000)
        announce(proxy, "start", uid="abc")
        eventually(lambda: "The RunFollower has stopped" in caplog.text)
    assert "the monitor is gone" in caplog.text

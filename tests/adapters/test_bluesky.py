"""Devices, plans and the suspender under a real RunEngine, with a live monitor on real sockets."""

import threading
from contextlib import ExitStack

import bluesky.plan_stubs as stubs
import bluesky.plans as plans
import event_model
import numpy as np
import pytest
import zmq
from bluesky import RunEngine
from bluesky.utils import FailedStatus

from bandwatch.adapters import (
    BandMonitor,
    SimulatedDetector,
    SuspendOnTrouble,
    acquire_until,
    document_publisher,
    scan_until,
)
from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._runfile._view import open_run
from bandwatch.adapters._zmq._control import ControlServer
from bandwatch.adapters._zmq._documents import RunFollower
from bandwatch.adapters._zmq._subscriber import Subscriber
from bandwatch.monitor._loop._live import Live
from tests import rig
from tests.support import eventually

TRACK = {"track": {"gap.1": {"kind": "gap", "at": (0, 0), "bands": (0, 1)}}}


class Beamline:
    """The detector sends only as fast as the monitor refreshes, so machine load changes nothing."""

    def __init__(self, stack, folder):
        self.clock, self.stack = rig.Clock(), stack
        self.detector = SimulatedDetector(name="dld", model=rig.CRYSTAL)
        stack.callback(self.detector.close)
        self.detector.rate.put(rig.RATE)
        self.monitor = rig.monitor(TRACK, archive=RunArchive(folder / "run.h5"), clock=self.clock)
        source = stack.enter_context(Subscriber(self.detector.address))
        assert self.detector.wait_for_monitor(60)
        stack.enter_context(Live(self.monitor, source))
        self.sending, self._stop = True, threading.Event()
        thread = threading.Thread(target=self._send)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)
        eventually(self.monitor.latest)
        self.engine, self.documents = RunEngine(context_managers=[]), []
        self.engine.subscribe(self._validate)

    def _send(self):
        while not self._stop.wait(0.04):
            if self.sending and self.monitor._solving.solving_since is None:
                self.detector.step(0.25)

    def _validate(self, name, document):
        event_model.schema_validators[event_model.DocumentNames(name)].validate(document)
        self.documents.append((name, document))

    def device(self, address=None, **options):
        device = BandMonitor(address or self.monitor, name="bands", **options)
        self.stack.callback(device.close)
        eventually(device.healthy.get)
        return device

    def column(self, key):
        values = []
        for name, document in self.documents:
            if name in ("event", "event_page") and key in document["data"]:
                values += document["data"][key] if name == "event_page" else [document["data"][key]]
        return values


@pytest.fixture
def beamline(tmp_path):
    with ExitStack() as stack:
        yield Beamline(stack, tmp_path)


@pytest.mark.parametrize("remote", [False, True])
def test_each_point_of_a_scan_holds_only_electrons_from_after_the_move(beamline, remote):
    server = beamline.stack.enter_context(ControlServer(beamline.monitor, "tcp://127.0.0.1:0"))
    device, detector = beamline.device(server.address if remote else None), beamline.detector
    beamline.engine(plans.list_scan([device, detector], detector.charging, [0.04, -0.04, 0.0]))
    assert beamline.column("bands_shift") == pytest.approx([0.04, -0.04, 0], abs=0.004)
    assert beamline.column("bands_alarm")[:2] == [True, True]
    assert beamline.column("bands_electrons") == pytest.approx([rig.RATE] * 3, rel=0.03)
    assert all(0.2 < gap < 0.45 for gap in beamline.column("bands_tracked_gap_1"))
    assert device.tracked["gap.1"].get() > 0.2


def test_as_a_flyer_it_gives_an_event_for_each_refresh(beamline):
    device = beamline.device()
    before = beamline.monitor.latest().row.time

    def fly():
        yield from stubs.open_run()
        yield from stubs.kickoff(device, wait=True)
        for _ in range(2):
            yield from stubs.complete(device, wait=True)
            yield from stubs.collect(device)
            yield from stubs.kickoff(device, wait=True)
        yield from stubs.close_run()

    beamline.engine(fly())
    beamline.engine(plans.fly([device]))
    times = [t for name, page in beamline.documents if name == "event_page" for t in page["time"]]
    assert len(times) >= 3
    assert np.all(np.diff([before, *times]) > 0)
    assert all(0 < error < 0.03 for error in beamline.column("bands_uncertainty"))


def test_acquire_until_stops_with_the_true_error_near_the_target(beamline):
    device, results = beamline.device(), {}
    beamline.detector.rate.put(15_000)
    beamline.monitor._solving._sinks = [
        type("Keep", (), {"write": lambda _, r: results.update({r.row.electrons: r})})()
    ]
    beamline.engine(acquire_until(device, mev=7))
    [electrons], [stated] = beamline.column("bands_electrons"), beamline.column("bands_uncertainty")
    assert beamline.column("bands_target_reached") == [True]
    assert electrons > 2 * 15_000
    assert 0.0055 < stated <= 0.007
    errors = results[electrons].fit.energy - rig.CRYSTAL.truth()
    assert 0.004 < np.sqrt(np.mean(errors**2, axis=(1, 2))).max() < 0.010
    assert beamline.monitor.settings.window.seconds == 1
    assert (beamline.monitor.settings.target_mev, device.target_mev.get()) == (5, 0)


def test_acquire_until_gives_up_at_its_time_limit(beamline):
    device = beamline.device(clock=lambda: beamline.detector._time)
    beamline.engine(acquire_until(device, mev=0.001, time_limit=3))
    assert beamline.column("bands_target_reached") == [False]
    assert rig.RATE * 0.9 < beamline.column("bands_electrons")[0] < rig.RATE * 10


def test_scan_until_finds_the_phase_transition(beamline):
    device, temperature = beamline.device(), beamline.detector.temperature
    beamline.engine(scan_until(device, temperature, [200, 160, 120, 30], mev=10))
    top = [shifts[0] for shifts in beamline.column("bands_band_shift")]
    assert top == pytest.approx([0, 0, -0.0224, -0.0447], abs=0.005)
    assert beamline.column("dld_temperature") == [200, 160, 120, 30]


@pytest.mark.parametrize("trouble", ["drift", "beam loss", "a silent monitor"])
def test_the_suspender_pauses_and_resumes_a_plan(beamline, trouble):
    device, detector, seen = beamline.device(), beamline.detector, []

    def cause(on):
        detector.charging.put(0.03 * on * (trouble == "drift"))
        detector.shutter_open.put(not (on and trouble == "beam loss"))
        beamline.sending = not (on and trouble == "a silent monitor")
        if not beamline.sending:
            eventually(lambda: beamline.clock.sleep(1) or beamline.monitor.silent)

    def while_suspended():
        seen.append((device.trouble.get(), len(beamline.column("bands_shift"))))
        cause(False)
        yield from stubs.null()

    def after_the_first_point(name, document):
        if name == "event" and document["seq_num"] == 1 and not seen:
            threading.Thread(target=cause, args=(True,)).start()

    beamline.engine.install_suspender(SuspendOnTrouble(device, pre_plan=while_suspended))
    beamline.engine(plans.count([device], 4), after_the_first_point)
    assert trouble in seen[0][0]
    assert 1 <= seen[0][1] < 4
    assert len(beamline.column("bands_shift")) >= 4
    assert abs(beamline.column("bands_shift")[-1]) < 0.004
    assert beamline.documents[-1][1]["exit_status"] == "success"


def test_healthy_falls_when_a_remote_monitor_dies_and_rises_when_it_returns(beamline):
    clock = rig.Clock()
    with ControlServer(beamline.monitor, "tcp://127.0.0.1:0") as server:
        device = beamline.device(server.address, clock=clock)
    eventually(lambda: not device.healthy.get())
    assert np.isnan(device.read()["bands_shift"]["value"])
    beamline.engine.msg_hook = lambda message: clock.sleep(100)
    with pytest.raises(FailedStatus) as failure:
        beamline.engine(plans.count([device]))
    assert "silent" in str(failure.value.__cause__)
    beamline.engine.msg_hook = None
    with ControlServer(beamline.monitor, server.address):
        beamline.engine(plans.count([device]))
    assert beamline.column("bands_healthy") == [True]


def test_runs_announced_through_the_proxy_name_the_files_and_store_their_metadata(
    beamline, tmp_path
):
    stack, warnings = beamline.stack, []
    context = stack.enter_context(zmq.Context())
    inlet, outlet, steer, brake = (
        stack.enter_context(context.socket(kind)) for kind in (zmq.SUB, zmq.PUB, zmq.PAIR, zmq.PAIR)
    )
    inlet.subscribe(b"")
    ports = [socket.bind_to_random_port("tcp://127.0.0.1") for socket in (inlet, outlet)]
    steer.bind("inproc://steer")
    brake.connect("inproc://steer")
    proxy = threading.Thread(target=zmq.proxy_steerable, args=(inlet, outlet, None, steer))
    proxy.start()
    stack.callback(proxy.join)
    stack.callback(brake.send, b"TERMINATE")
    stack.enter_context(
        RunFollower(f"tcp://127.0.0.1:{ports[1]}", beamline.monitor.submit, warnings.append)
    )
    publisher = document_publisher(f"127.0.0.1:{ports[0]}")
    stack.callback(publisher.close)

    eventually(lambda: publisher("start", {"no": "uid"}) or warnings)
    publisher("event", {"descriptor": "of a run that began earlier"})
    publisher("novelty", {"uid": "x"})
    publisher("start", {"uid": "never-stopped"})
    beamline.engine.subscribe(publisher)
    [uid] = beamline.engine(
        plans.count([beamline.device()], 2, md={"sample": "WSe2", "T": np.float32(80)})
    )

    stored = open_run(tmp_path / f"run-scan1-{uid[:8]}.h5")
    assert stored.status().metadata["uid"] == uid
    assert (stored.status().metadata["sample"], stored.status().metadata["T"]) == ("WSe2", 80)
    assert stored.history()[0].number == 1

"""Our plans, queued by name in a real bluesky-queueserver with a real Redis, on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
import redis
from bluesky_queueserver import ZMQCommSendThreads

from bandwatch.adapters._zmq._control import ControlServer
from bandwatch.monitor._loop._live import Live
from benchmarks._delay_bench import DelayBench
from tests import rig
from tests.adapters.test_bluesky import Beamline
from tests.adapters.test_delay_plans import POCKET, RATE, sweep
from tests.support import eventually, missing

STARTUP = """
import json
from bluesky import RunEngine
from ophyd import Signal, SoftPositioner
from bandwatch.adapters import BandMonitor, acquire_until, scan_delays, scan_until
from bandwatch.adapters import wait_for_time_zero

RE = RunEngine()
bands = BandMonitor({address!r}, name="bands")
pumped = BandMonitor({pumped!r}, name="pumped")
stage, diode = SoftPositioner(name="stage", init_pos=0.0), Signal(name="diode", value=7.0)
RE.subscribe(lambda _, event: print(json.dumps(event["data"]), file=open("events", "a")), "event")
"""
PERMISSIONS = {
    "user_groups": {
        group: {"allowed_plans": [None], "allowed_devices": [None]} for group in ("root", "primary")
    }
}


@contextmanager
def running(folder, *words):
    """A program in a process group of its own, which ends with the context."""
    with (folder / "log").open("a") as log:
        process = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log, process_group=0)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def queueserver(folder, startup):
    """Yields a function that sends a request and returns the reply."""
    if not shutil.which("redis-server"):
        missing("redis-server is not on the PATH")
    (folder / "startup.py").write_text(startup)
    (folder / "permissions.yaml").write_text(json.dumps(PERMISSIONS))
    port, control = rig.free_address().rpartition(":")[2], rig.free_address()

    def redis_answers():
        with suppress(redis.ConnectionError), redis.Redis("127.0.0.1", int(port)) as store:
            return store.ping()

    with ExitStack() as stack:
        words = f"redis-server --bind 127.0.0.1 --port {port}"
        stack.enter_context(running(folder, *words.split(), "--save", ""))
        eventually(redis_answers)
        words = (
            f"--redis-addr 127.0.0.1:{port} --zmq-control-addr {control} "
            f"--zmq-info-addr {rig.free_address()} --startup-script startup.py "
            "--user-group-permissions permissions.yaml --existing-plans-devices existing.yaml"
        )
        manager = Path(sys.executable).with_name("start-re-manager")
        stack.enter_context(running(folder, manager, *words.split()))
        link = ZMQCommSendThreads(zmq_server_address=control, timeout_recv=120_000)
        stack.callback(link.close)
        yield lambda method, **params: link.send_message(method=method, params=params)


@pytest.mark.slow
def test_the_plans_run_from_the_queue_with_devices_given_by_name(tmp_path):
    items = [
        ("acquire_until", ["bands", 30], {"detectors": ["diode"], "md": {"sample": "stage"}}),
        ("scan_until", ["bands", "stage", [1, 2.5], 30], {"detectors": ["diode"]}),
        ("wait_for_time_zero", ["pumped"], {}),
        ("scan_delays", ["pumped", "stage", 0.01, 0.03, 0.1], {"dwell": 0.1}),
    ]
    with ExitStack() as stack:
        beamline = Beamline(stack, tmp_path)
        beamline.sending = False
        server = stack.enter_context(ControlServer(beamline.monitor, "tcp://127.0.0.1:0"))
        bench = DelayBench(stack, POCKET, RATE, refresh=8)
        sweep(bench, 9)
        pumped = stack.enter_context(ControlServer(bench.monitor, "tcp://127.0.0.1:0"))
        stack.enter_context(Live(bench.monitor, bench.source))
        startup = STARTUP.format(address=server.address, pumped=pumped.address)
        ask = stack.enter_context(queueserver(tmp_path, startup))
        assert ask("environment_open")["success"]
        eventually(lambda: ask("status")["manager_state"] == "idle")
        # The manager fetches the worker's plans only after it has become idle.
        eventually(lambda: ask("plans_allowed", user_group="primary")["plans_allowed"])
        for name, args, kwargs in items:
            item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
            reply = ask("queue_item_add", item=item, user="test", user_group="primary")
            assert reply["success"], reply["msg"] + (tmp_path / "log").read_text()
        beamline.sending = True
        assert ask("queue_start")["success"]
        eventually(lambda: ask("status")["manager_state"] == "idle")
        results = [item["result"] for item in ask("history_get")["items"]]
    assert [result["exit_status"] for result in results] == ["completed"] * len(items), results
    *events, stopped = [json.loads(line) for line in (tmp_path / "events").read_text().splitlines()]
    assert [(e.get("stage"), e["diode"]) for e in events] == [(None, 7), (1, 7), (2.5, 7)]
    assert all(event["bands_target_reached"] for event in events)
    assert stopped["pumped_target_reached"] is False and -0.8 < stopped["stage"] < -0.6

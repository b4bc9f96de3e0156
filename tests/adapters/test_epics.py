"""A real Channel Access client reads the monitor, with all traffic on loopback."""

import logging
import os
import socket

import caproto
import pytest
from caproto import AlarmSeverity
from caproto.sync import client

from bandwatch.adapters import Change, EpicsServer
from bandwatch.monitor import RunEnd
from bandwatch.solver import InputError
from tests import rig
from tests.support import eventually


@pytest.fixture
def repeater(monkeypatch):
    """Confines the client to loopback, and gives the socket that beacons arrive at."""
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(60)
        for name, value in {
            "EPICS_CA_ADDR_LIST": "127.0.0.1",
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_SERVER_PORT": rig.free_address().rpartition(":")[2],
            "EPICS_CA_REPEATER_PORT": listener.getsockname()[1],
            "EPICS_CAS_BEACON_PORT": listener.getsockname()[1],
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
            "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
        }.items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(caproto, "get_local_address", lambda: "127.0.0.1")
        yield listener


def get(name, kind="time"):
    return client.read(
        f"BL1:{name}", data_type=kind, timeout=60, repeater=False, force_int_enums=True
    )


def test_a_client_reads_a_charging_alarm_and_cannot_write(repeater):
    monitor = rig.monitor({"track": {"gap.1": {"kind": "gap", "at": (0, 0), "bands": (0, 1)}}})
    batches = rig.batches(3.25, Change("charging", at=2, size=0.03))
    with EpicsServer(monitor, "BL1:"):
        assert get("shift").metadata.severity == AlarmSeverity.INVALID_ALARM
        for batch in batches[:9]:
            monitor.feed(batch)
        eventually(lambda: get("state").data == [b"live"])
        assert (get("alarm").data[0], get("alarm").metadata.severity) == (0, 0)
        for batch in batches[9:]:
            monitor.feed(batch)
        eventually(lambda: get("state").data == [b"alarm"])
        assert (get("alarm").data[0], get("alarm").metadata.severity) == (1, 2)
        text = bytes(get("alarm_text").data).rstrip(b"\0").decode()
        assert text == monitor.status().message
        assert "charging" in text
        assert get("shift").data[0] == pytest.approx(0.03, abs=0.004)
        assert get("shift", "control").metadata.units == b"eV"
        assert get("band_shift").data == pytest.approx([0.03] * 3, abs=0.008)
        assert get("electrons").data[0] == monitor.latest().row.electrons
        assert 0.2 < get("tracked_gap_1").data[0] < 0.45
        with pytest.raises(caproto.ErrorResponseReceived, match="cannot write"):
            client.write("BL1:alarm", 0, notify=True, timeout=60, repeater=False)
        monitor.feed(RunEnd())
        eventually(lambda: get("healthy").data[0] == 0)
        assert get("shift").metadata.severity == AlarmSeverity.INVALID_ALARM


def test_on_loopback_the_beacons_ignore_the_list_of_the_site(repeater, monkeypatch, caplog):
    monkeypatch.setenv("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.2")
    with caplog.at_level(logging.DEBUG, "caproto.ctx"), EpicsServer(rig.monitor(), "BL1:"):
        data, sender = repeater.recvfrom(100)
    [beacon] = caproto.Broadcaster(caproto.CLIENT).recv(data, sender)
    assert beacon.address == "127.0.0.1"
    assert f"beacons to ['127.0.0.1:{repeater.getsockname()[1]}']" in caplog.text
    assert os.environ["EPICS_CAS_BEACON_ADDR_LIST"] == "127.0.0.2"


def test_a_taken_port_and_a_bad_prefix_are_named(repeater):
    with pytest.raises(InputError, match="cannot begin a PV"):
        EpicsServer(rig.monitor(), "BL 1.")
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", int(os.environ["EPICS_CA_SERVER_PORT"])))
        with pytest.raises(InputError, match="in use"), EpicsServer(rig.monitor(), "BL1:"):
            pass

"""Real METIS, FLASH and SXP files against what sed-processor 1.2.2 makes of them."""

from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import yaml

from bandwatch.adapters._config._sed_config import load_sed_config, parse_sed_config
from bandwatch.adapters._events import _reader, _trains
from bandwatch.adapters._events._binning import bin_files
from bandwatch.adapters._events._files import EventFiles
from bandwatch.adapters._zmq._subscriber import Subscriber
from bandwatch.monitor._contracts._events import EventBatch, RunEnd
from bandwatch.monitor._ingest._binner import Binner
from tests.event_samples import grid_of, split, write_config
from tests.rig import free_address

CASES = ["mpes_plain", "mpes_full", "flash_43878", "flash_43879", "sxp"]


def events_of(data, case, config=None):
    expected = np.load(data / "events" / f"{case}.npz")
    config = config or load_sed_config(data / "events" / f"{case}.yaml", merge=False)
    return EventFiles([data / "events" / str(expected["raw_file"])], config), expected


def assert_agrees(files, expected, received=None):
    grid = grid_of(**({"delay": (0, 1, 1)} if "delay" in expected else {}))
    binner = Binner(grid, files.config.calibration, jitter=False)
    batches = [item for item in received or files if isinstance(item, EventBatch) and len(item)]
    found, _ = split(EventBatch({**b.columns, **binner.coordinates(b)}) for b in batches)
    assert len(found["kx"]) == expected["n_events"]
    k = 1e-4 if "x_corrected" in expected else 1e-6
    roles = files.config.calibration.roles
    names = {"timestamp": "timeStamp", "x": roles.x, "y": roles.y, "train_id": "trainId"}
    names |= {"pulse_id": "pulseId", "sector_id": roles.sector_id}
    tolerances = {"kx": k, "ky": k, "energy": 1e-4, "delay": 2e-4, "timestamp": 1e-6}
    for key in (tolerances.keys() | names.keys()) & set(expected):
        np.testing.assert_allclose(
            found[names.get(key, key)][expected["index"]], expected[key], 0, tolerances.get(key, 0)
        )


@pytest.mark.parametrize("batch_events", [1 << 20, 3001])
@pytest.mark.parametrize("case", CASES)
def test_events_agree(data, case, batch_events, monkeypatch):
    for module in (_reader, _trains):
        monkeypatch.setattr(module, "BATCH_EVENTS", batch_events)
    assert_agrees(*events_of(data, case))


@pytest.mark.parametrize("case", CASES[1:])
def test_events_agree_through_publish_and_a_socket(cli, data, tmp_path, case):
    files, expected = events_of(data, case)
    config, address = write_config(tmp_path, dict(files.config.document)), free_address()
    command = "publish", *files.paths, "--config", config, "--bind", address, "--speed", "max"
    with ThreadPoolExecutor(1) as pool, Subscriber(address) as source:
        sending = pool.submit(cli, *command)
        received = []
        while not isinstance(item := source.receive(60), RunEnd | None):
            received.append(item)
        assert sending.result().exit_code == 0
    assert received
    assert_agrees(files, expected, received)


@pytest.mark.parametrize(("case", "allowed"), [("mpes_plain", 0), ("mpes_full", 100)])
def test_histograms_agree(data, case, allowed):
    sed = np.load(data / "events" / f"{case}_hist.npz")
    edges = {name: sed[f"{name}_edges"] for name in ("kx", "ky", "energy")}
    grid = grid_of(**{name: (e[0], e[-1], len(e) - 1) for name, e in edges.items()})
    binned = bin_files(events_of(data, case)[0], grid, jitter=False)
    assert binned.events == 297_398
    assert np.abs(binned.counts.astype(int) - sed["counts"]).sum() <= allowed


def test_sxp_counts_every_hit_that_sed_leaves_out(data):
    files, _ = events_of(data, "sxp")
    with h5py.File(files.paths[0]) as file:
        hits = np.count_nonzero(file[files.config.channels["dldTimeSteps"].dataset])
    columns, losses = split(files)
    assert len(columns["dldPosX"]) + sum(loss.rejected_events for loss in losses) == hits


def as_old(data, case):
    document = yaml.safe_load((data / "events" / f"{case}.yaml").read_text())
    dataframe = document["dataframe"]
    dataframe |= {f"{role}_column": name for role, name in dataframe.pop("columns").items()}
    dataframe["tof_binning"] = int(np.log2(dataframe["tof_binning"]))
    return document, dataframe


def test_an_old_mpes_config_gives_the_same_events(data):
    document, dataframe = as_old(data, "mpes_full")
    streams = {c["dataset_key"]: name for name, c in dataframe.pop("channels").items()}
    dataframe |= {"hdf5_groupnames": list(streams)[:4], "hdf5_aliases": streams, "adc_binning": 3}
    dataframe["ms_markers_group"] = dataframe.pop("ms_markers_key")
    document["energy"]["calibration"]["E0"] += 19.299592971801758
    assert_agrees(*events_of(data, "mpes_full", parse_sed_config(document)))
    del dataframe["hdf5_aliases"]  # The streams then go by the names that the file gives them.
    assert_agrees(*events_of(data, "mpes_full", parse_sed_config(document)))


def test_an_old_flash_config_gives_the_same_events(data):
    document, dataframe = as_old(data, "flash_43879")
    for channel in dataframe["channels"].values():
        channel["group_name"] = channel.pop("index_key").removesuffix("index")
        del channel["dataset_key"]
    auxiliary = dataframe["channels"]["dldAux"]
    slots = {name: entry["slice"] for name, entry in auxiliary.pop("sub_channels").items()}
    auxiliary |= {"dldAuxChannels": slots, "format": "per_pulse"}
    offsets = document["energy"]["offsets"]
    offsets |= offsets.pop("columns") | {"sampleBias": {"weight": 1}}
    assert_agrees(*events_of(data, "flash_43879", parse_sed_config(document)))

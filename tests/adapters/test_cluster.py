"""A real Dask cluster on loopback gives the histogram of one process, exactly."""

import os
import signal

import numpy as np
import pytest

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.adapters._dask._cluster import dask_client
from bandwatch.adapters._events import _binning
from bandwatch.adapters._events._binning import _shares, bin_files
from bandwatch.adapters._events._files import EventFiles
from bandwatch.solver._core._errors import InputError
from tests.event_samples import FLASH, MPES, grid_of, write_config, write_flash, write_mpes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with dask_client(workers=2) as client:
        yield client


def assert_same(files, grid, client, progress=lambda events: None):
    alone = bin_files(files, grid)
    spread = bin_files(files, grid, client=client, progress=progress)
    np.testing.assert_array_equal(spread.counts, alone.counts)
    assert +spread.tally == +alone.tally
    return alone.tally


def test_it_listens_on_loopback_only(client):
    import psutil

    family = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}


def test_means_and_slow_channels_cross_the_files(client, tmp_path):
    for n, stage in enumerate([{1: 0.2}, None, {21: 0.9}, None]):
        write_flash(
            tmp_path / f"f{n}.h5", {10 * n + i: [(900, 5), (70, 2)] for i in range(3)}, stage
        )
    offsets = {"offsets": {"columns": {"stage": {"preserve_mean": True}}}}
    config = parse_sed_config(FLASH | {"energy": FLASH["energy"] | offsets})
    tally = assert_same(EventFiles([tmp_path], config), grid_of(delay=(0, 1, 4)), client)
    assert (tally["binned"], tally["invalid"], tally["left_out"]) == (11, 1, 12)


def test_bad_input_on_a_worker_is_an_ordinary_message(client, cli, tmp_path):
    path, address = write_mpes(tmp_path / "a.h5", [1]), client.scheduler.address
    options = "--config", write_config(tmp_path), "--out", tmp_path / "c.h5"
    result = cli("bin", path, *options, "--scheduler", address)
    assert result.exit_code == 1
    assert "no column 'kx'" in result.output


def test_a_worker_killed_midway_changes_nothing(client, tmp_path, monkeypatch):
    # With a task for each file, most of the work is still to do when the first is back.
    monkeypatch.setattr(_binning, "_shares", lambda sizes, *_: [[n] for n in range(len(sizes))])
    rng = np.random.default_rng(0)
    for n in range(12):
        write_mpes(tmp_path / f"Scan1_{n}.h5", rng.integers(0, 2100, 20_000))
    (tmp_path / "Scan1_5.h5").write_bytes(b"")
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(events):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    files = EventFiles([tmp_path], parse_sed_config(MPES))
    tally = assert_same(files, grid_of(kx=(-1, 1, 3000)), client, kill_once)
    assert not victims
    assert (tally["binned"] + tally["outside"], tally["skipped_files"]) == (220_000, 1)


@pytest.mark.parametrize("bins", [1, 30_000], ids=["full cube", "sparse cube"])
def test_many_files_and_counts_beyond_a_byte_add_up(client, tmp_path, bins):
    for n in range(7):
        write_mpes(tmp_path / f"Scan1_{n}.h5", np.full(40_000, 1000 + n))
    files = EventFiles([tmp_path], parse_sed_config(MPES))
    assert assert_same(files, grid_of(kx=(-1, 1, bins)), client)["binned"] == 280_000


def test_files_are_shared_evenly_and_a_large_cube_is_sent_once_by_each_worker():
    sizes = [900, 100, 0, 400, 500, 100]
    assert sorted(_shares(sizes, 2, 1000)) == [[0, 1, 2], [3, 4, 5]]
    assert sorted(_shares(sizes, 2, 1)) == [[n] for n in range(6)]
    assert _shares([5], 8, 1000) == [[0]]


def test_local_workers_share_the_cores(client):
    def cores():
        from bandwatch.solver._core import CORES

        return CORES

    assert set(client.run(cores).values()) == {max(1, cores() // 2)}


def test_two_clusters_are_one_too_many():
    with pytest.raises(InputError, match="not both"), dask_client("tcp://127.0.0.1:1", 2):
        pass

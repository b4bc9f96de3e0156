"""Runs of raw files: order, joins between channels and files, damage and memory."""

import os
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.adapters._events import _reader
from bandwatch.adapters._events._files import EventFiles
from bandwatch.solver._core._errors import InputError
from tests.event_samples import FLASH, MPES, START, channel, split, write_flash, write_mpes


def read(paths, config=MPES):
    return split(EventFiles(paths, parse_sed_config(config)))


def test_files_come_in_natural_order_once_each_with_their_own_event_numbers(tmp_path):
    paths = [write_mpes(tmp_path / f"Scan1_{n}.h5", [n, n]) for n in (10, 2, 1)]
    files = EventFiles([*paths, tmp_path])
    assert list(split(files)[0]["X"]) == [1, 1, 2, 2, 10, 10]
    assert [batch.first_event for batch in files] == [0, 1 << 40, 2 << 40]
    assert files.size() == (6, START, START)


def test_times_come_from_the_markers_or_else_the_files_date(tmp_path):
    path = write_mpes(tmp_path / "a.h5", [1, 2], [], [3])
    np.testing.assert_allclose(read([path])[0]["timeStamp"] - START, [0, 0, 0.002], atol=1e-6)
    with h5py.File(path, "r+") as file:
        del file.attrs["FirstEventTimeStamp"]
    os.utime(path, (0, START + 50))
    assert read([path])[0]["timeStamp"][0] - START == pytest.approx(49.997, abs=1e-6)


@pytest.mark.parametrize("keep", [0, 3, 0.5, 0.99])
def test_an_empty_or_cut_off_file_is_named_and_the_rest_kept(tmp_path, caplog, keep):
    paths = [write_mpes(tmp_path / f"Scan1_{n}.h5", [n]) for n in range(3)]
    os.truncate(paths[1], keep if keep in (0, 3) else int(keep * paths[1].stat().st_size))
    columns, (loss,) = read(paths)
    assert list(columns["X"]) == [0, 2]
    assert loss.skipped_files == 1
    assert "Scan1_1.h5 is skipped" in caplog.text
    with pytest.raises(InputError, match=r"Scan1_1.h5: (it is empty|cut off)"):
        read(paths[1:2])


def test_a_missing_file_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"nope\.h5: no such file"):
        EventFiles([tmp_path / "nope.h5"])


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(_reader, "BATCH_EVENTS", 10_000)
    files = EventFiles([write_mpes(tmp_path / "a.h5", np.arange(1_000_000))])
    tracemalloc.start()
    events = sum(map(len, files))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert events == 1_000_000
    assert peak < events


def test_flash_channels_are_joined_by_train_id_and_carry_into_the_next_file(tmp_path):
    write_flash(
        tmp_path / "run1_file1.h5",
        {10: [(1, 7), (2, 5), (9, 4)], 11: [(3, 6)], 13: [(4, 5)]},
        stage={11: 1.5, 12: 2.5, 13: np.nan, 99: 7.0},
        bam={10: [0, 20, np.nan], 11: [30, 0, 40]},
    )
    write_flash(tmp_path / "run1_file2.h5", {20: [(5, 5)], 21: [(6, 5)]}, stage={21: 3.5})
    columns, (loss,) = read([tmp_path], FLASH)
    assert list(columns["X"]) == [2, 1, 3, 4, 5, 6]
    np.testing.assert_array_equal(columns["stage"], [np.nan, np.nan, 1.5, 2.5, 2.5, 3.5])
    np.testing.assert_array_equal(columns["bam"], [np.nan, 20, 30, 40, 40, 40])
    assert loss.rejected_events == 1


def test_every_batch_brings_the_mean_over_the_whole_run(tmp_path):
    write_flash(tmp_path / "f1.h5", {1: [(1, 5)], 2: [(1, 5)]}, stage={2: 1.0})
    write_flash(tmp_path / "f2.h5", {3: [(1, 5)] * 2, 4: [(1, 5)]}, stage={4: 5.0})
    config = FLASH | {"delay": {"offsets": {"columns": {"stage": {"preserve_mean": True}}}}}
    files = EventFiles([tmp_path], parse_sed_config(config))
    assert [batch.values for batch in files] == [{"mean_stage": 2.0}] * 2


def read_sxp(folder, counter, **rules):
    x = np.arange(1, len(counter) + 1)
    with h5py.File(folder / "RAW-R1-DA03-S0.h5", "w") as file:
        for name, values in {"pulseId": counter, "X": x, "Y": 2 * x, "t": 3 * x}.items():
            file[f"{name}/index"] = [100]
            file[f"{name}/value"] = np.array([[*values, 0, 0]], np.uint64)
    with h5py.File(folder / "RAW-R1-DA01-S0.h5", "w") as file:
        file["stage/index"], file["stage/value"] = [99, 100, 102], [9.0, 1.0, 2.0]
    channels = {name: channel("per_electron", name) for name in ("pulseId", "X", "Y", "t")}
    channels["stage"] = channel("per_train", "stage", daq="DA01")
    dataframe = {"channels": channels, "ubid_offset": 0, **rules}
    return read([folder], {"core": {"loader": "sxp"}, "dataframe": dataframe})


def test_sxp_rows_split_into_trains_where_the_counter_resets(tmp_path):
    columns, (loss,) = read_sxp(tmp_path, [1, 3, 2, 9, 2, 8, 1, 5])
    assert list(columns["X"]) == [1, 3, 2, 5, 7]
    assert list(columns["trainId"]) == [100, 100, 100, 101, 102]
    assert list(columns["stage"]) == [1, 1, 1, 1, 2]
    assert loss.rejected_events == 3


@given(st.lists(st.integers(0, 9), max_size=20), st.integers(0, 3), st.integers(0, 5))
def test_sxp_invents_no_event_and_loses_none_uncounted(tmp_path_factory, rest, trains, pulses):
    counter = [3, 4, 9, *rest]
    columns, losses = read_sxp(
        tmp_path_factory.mktemp("sxp"), counter, num_trains=trains, num_pulses=pulses
    )
    assert len(set(columns["X"])) == len(columns["X"])
    np.testing.assert_array_equal([columns["Y"] / 2, columns["t"] / 3], [columns["X"]] * 2)
    assert len(columns["X"]) + sum(loss.rejected_events for loss in losses) == len(counter)

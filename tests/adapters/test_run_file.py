"""RUN.h5 and recordings: layout, reading back, resuming, and readers that hold the file open."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from bandwatch.adapters._runfile import _disk, _twin
from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._runfile._recording import Recorder, Recording
from bandwatch.adapters._runfile._view import newest_of_series, open_run, read_resume
from bandwatch.adapters._simulator._simulator import Change
from bandwatch.monitor._contracts._commands import ChooseBands, NewRun, NudgeSeed, Reset, Save
from bandwatch.monitor._contracts._events import Loss, RunEnd
from bandwatch.solver._core._errors import InputError
from tests import rig

TRACK = {"track": {"gap/1": {"kind": "gap", "at": (0, 0), "bands": (0, 1)}}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def run(path, items, sections=None):
    monitor = rig.monitor(sections, archive=RunArchive(path))
    for item in items:
        monitor.feed(item) if not hasattr(item, "command") else monitor.submit(item)
    monitor.feed()
    return monitor


def test_the_file_has_the_fixed_layout_and_reads_back_as_the_monitor_showed_it(path):
    script = Change("beam_loss", at=1.001, until=2.001), Change("charging", at=2, size=0.03)
    monitor = run(path, [*rig.batches(3.5, *script), RunEnd()], TRACK)
    live, stored = monitor.latest(), open_run(path)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["settings"])["window"]["seconds"] == 1
        assert file["bands/energy"].shape == file["bands/uncertainty"].shape == (3, 24, 24)
        assert np.array_equal(file["axes/kx"], rig.CRYSTAL.grid.node_axes[0])
        assert file["history/alarm"][()].tolist() == [False, False, True, True]
        assert file["history/coefficients"].shape == (4, 3, 28)
        for name in ("distance", "noise_floor", "shift"):
            assert np.isnan(file["history"][name][()]).tolist() == [False, True, False, False]
    assert np.array_equal(stored.latest().fit.energy, live.fit.energy)
    assert np.array_equal(stored.latest().counts.dense(), live.counts.dense())
    assert stored.status().counters == monitor.status().counters
    assert stored.settings == monitor.settings
    for found, row in zip(stored.history(), monitor.history(), strict=True):
        np.testing.assert_equal(vars(found) | {"drift": 0}, vars(row) | {"drift": 0})
        np.testing.assert_equal(found.drift and vars(found.drift), row.drift and vars(row.drift))
    assert [file.name for file in path.parent.iterdir()] == ["run.h5"]


def test_old_bands_are_kept_but_not_passed_off_as_the_latest(path):
    run(path, rig.batches(2.25, Change("beam_loss", at=1)))
    with h5py.File(path) as file:
        assert np.isnan(file["bands/energy"]).all()
        assert rig.error_mev(file["last_fit/bands/energy"][()]) < 20
    assert open_run(path).latest().fit is None


def test_commands_are_recorded_and_bands_keep_their_numbers(path):
    parts = rig.batches(2.25)
    run(path, [*parts[:5], ChooseBands(bands=(2,)), *parts[5:], Save()])
    with h5py.File(path) as file:
        assert json.loads(file["commands/command"][0]) == {"command": "choose_bands", "bands": [2]}
        assert np.isfinite(file["history/coefficients"][:, :, 0]).tolist() == [
            [True] * 3,
            [False, False, True],
        ]
    assert open_run(path.with_name("run-snapshot-2.h5")).latest().bands == (2,)


def test_each_run_gets_a_file_and_no_name_leaves_the_folder(path):
    names = ["../<b>é", "../<b>é"]
    items = rig.batches(0.5)
    for name in names:
        items += [NewRun(name=name, metadata={"who": name}), *rig.batches(0.5)]
    run(path, [*items, RunEnd()])
    assert sorted(file.name for file in path.parent.iterdir()) == [
        "run-b-2.h5",
        "run-b.h5",
        "run.h5",
    ]
    assert newest_of_series(path).name == "run-b-2.h5"
    status = open_run(path.with_name("run-b.h5")).status()
    assert (status.run, status.metadata) == (names[0], {"who": names[0]})


def test_a_reader_neither_blocks_the_monitor_nor_sees_the_file_change(path):
    parts = rig.batches(5.25, rate=100)
    monitor = run(path, parts[:9])
    with h5py.File(path) as reader:
        for part in parts[9:]:
            monitor.feed(part)
        assert len(reader["history/time"][()]) == 2
    assert rig.history(path)["number"].tolist() == [1, 2, 3, 4, 5]


def count_up(twin, numbers):
    for number in numbers:
        with twin.update() as (file, _):
            file.attrs["number"] = number


@pytest.mark.parametrize("reader", ["open", "link"])
def test_a_reader_that_takes_no_lock_keeps_its_version(path, reader):
    twin = _twin.TwinFile(path)
    count_up(twin, range(3))
    before = path.read_bytes()
    if reader == "link":
        os.link(path, path.with_name("backup"))
    with path.open("rb") if reader == "open" else Path(os.devnull).open() as held:
        count_up(twin, range(3, 7))
        assert (held.read() or path.with_name("backup").read_bytes()) == before
    with h5py.File(path) as file:
        assert file.attrs["number"] == 6


def test_on_a_local_disk_without_readers_nothing_is_copied(path, monkeypatch):
    monkeypatch.setattr(_disk, "file_system", lambda _: "xfs")
    twin = _twin.TwinFile(path)
    count_up(twin, range(2))
    monkeypatch.delattr(_twin.shutil, "copyfile")
    count_up(twin, range(2, 6))
    with h5py.File(path) as file:
        assert file.attrs["number"] == 5


def test_the_kind_of_file_system_is_read():
    with Path("/proc/version").open() as file:
        assert _disk.file_system(file.fileno()) == "proc"


@pytest.mark.parametrize("kind", ["nfs4", "gpfs"])
def test_on_a_shared_disk_a_version_never_changes_and_outlives_its_name(path, monkeypatch, kind):
    monkeypatch.setattr(_disk, "file_system", lambda _: kind)
    twin = _twin.TwinFile(path)
    count_up(twin, range(3))
    # A reader on another machine holds no more than the file's number.
    handle, before = path.stat().st_ino, path.read_bytes()
    count_up(twin, range(3, 33))
    assert [f.read_bytes() for f in path.parent.iterdir() if f.stat().st_ino == handle] == [before]
    count_up(twin, range(33, 40))
    assert len(list(path.parent.iterdir())) == 31
    _twin.TwinFile(path, carry_on=True).tidy()
    assert list(path.parent.iterdir()) == [path]


def test_a_refresh_reaches_the_disk_before_its_name_does(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    count_up(_twin.TwinFile(path), [0])
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


def test_the_file_grows_by_its_rows_alone(path):
    parts = rig.batches(40.25)
    monitor = run(path, parts[:41], {"solver": {"method": "mrf"}})
    before = path.stat().st_size
    for part in parts[41:]:
        monitor.feed(part)
    assert (path.stat().st_size - before) / 30 < 8000


def test_resuming_keeps_the_reference_the_history_and_the_nudges(path):
    parts = rig.batches(4.25, Change("charging", at=2, size=0.02))
    run(path, [NudgeSeed(band=1, ev=0.01), *parts[:9]])
    resume, rows = read_resume(path, rig.settings(), 3)
    monitor = rig.monitor(archive=RunArchive(path, (path, rows)), resume=resume)
    for part in parts[12:]:
        monitor.feed(part)
    monitor.feed(RunEnd())
    stored = rig.history(path)
    assert stored["number"].tolist() == [row.number for row in monitor.history()] == [1, 2, 3, 4]
    assert stored["shift"][2] == pytest.approx(0.02, abs=0.003)
    assert read_resume(path, rig.settings(), 3)[0].checkpoint.nudges == (0, 0.01, 0)
    for change in ({"symmetry": {"rotation": 2}}, {"drift": {"reference": "seed"}}):
        with pytest.raises(InputError, match=f"{next(iter(change))}.* has changed"):
            read_resume(path, rig.settings(**change), 3)


def test_a_later_format_and_a_foreign_file_are_refused(path):
    with h5py.File(path, "w"):
        pass
    with pytest.raises(InputError, match="not a run file"):
        open_run(path)
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="version 2"):
        open_run(path)


def test_a_recording_cut_short_keeps_its_whole_records_and_can_go_on(path):
    first, second = rig.batches(0.5)
    with Recorder(path) as record:
        for item in (first, Reset(), Loss("gap", lost_messages=1), second):
            record(item)
    path.write_bytes(path.read_bytes()[:-10])
    batch, command, gap, cut = Recording([path])
    assert np.array_equal(batch.columns["kx"], first.columns["kx"])
    assert (command, gap.lost_messages, cut.rejected_messages) == (Reset(), 1, 1)
    with Recorder(path, carry_on=True) as record:
        record(second)
    assert len(list(Recording([path]))) == 5
    assert Recording([path]).size()[0] == len(first) + len(second)

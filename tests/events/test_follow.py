"""A followed folder delivers each event once, whatever the writer does. The clock is a fake."""

import subprocess
import sys

import h5py
import pytest

from bandwatch.adapters._events._follow import FolderSource
from tests.event_samples import append, append_mpes, create_mpes, split, write_mpes


class Follower:
    def __init__(self, folder):
        self.now, self.items = 0.0, []
        self.source = FolderSource(folder, clock=lambda: self.now, sleep=self.sleep)

    def sleep(self, seconds):
        self.now += seconds

    def after(self, seconds, column="X"):
        """Everything delivered so far."""
        until = self.now + seconds
        while (item := self.source.receive(until - self.now)) is not None:
            self.items.append(item)
        columns, self.losses = split(self.items)
        return list(columns.get(column, []))


@pytest.fixture
def follower(tmp_path):
    follower = Follower(tmp_path)
    with follower.source:
        yield follower


def test_old_and_new_files_come_once_and_in_order(tmp_path, follower):
    for n in (10, 2):
        write_mpes(tmp_path / f"Scan1_{n}.h5", [n])
    write_mpes(tmp_path / ".Scan1_3.h5", [3])
    (tmp_path / "notes.txt").write_text("cleaved at 3")
    assert follower.after(2) == [2, 10]
    write_mpes(tmp_path / "Scan1_11.h5", [11])
    (tmp_path / "Scan1_2.h5").touch()
    (tmp_path / "Scan1_10.h5").rename(tmp_path / "Scan2_10.h5")
    assert follower.after(100) == [2, 10, 11]
    assert follower.losses == []


def test_a_file_that_never_rests_is_read_but_not_its_unfilled_rows(tmp_path, follower):
    with h5py.File(tmp_path / "Scan1_0.h5", "w") as file:
        create_mpes(file)
        follower.after(0.1)
        for x in range(1, 9):
            append_mpes(file, [0])
            follower.after(0.5)
            file["Stream_0"][-1] = x
        assert follower.after(0)[:5] == [1, 2, 3, 4, 5]
        append(file["Stream_0"], [9])
    assert follower.after(5) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert [batch.first_event for batch in follower.items][:3] == [0, 1, 2]


def test_a_file_being_copied_holds_up_the_next_until_it_is_whole(tmp_path, follower):
    path = write_mpes(tmp_path / "Scan1_0.h5", [1, 2])
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    write_mpes(tmp_path / "Scan1_1.h5", [3])
    assert follower.after(3) == []
    path.write_bytes(whole)
    assert follower.after(3) == [1, 2, 3]
    assert follower.losses == []


def test_a_broken_file_is_named_once_and_still_read_if_it_heals(tmp_path, follower):
    (tmp_path / "Scan1_0.h5").touch()
    write_mpes(tmp_path / "Scan1_1.h5", [3])
    assert follower.after(100) == [3]
    write_mpes(tmp_path / "Scan1_0.h5", [1])
    assert follower.after(100) == [3, 1]
    assert ["Scan1_0.h5" in loss.reason for loss in follower.losses] == [True]


def test_half_a_line_waits_for_its_other_half(tmp_path, follower):
    with (tmp_path / "events_1.csv").open("wb", buffering=0) as file:
        for piece, expected in [
            ("kx,ky,en", []),
            ("ergy\n0,0,1\n0,0,2", [1]),
            ("5\n0,0,3", [1, 25]),
        ]:
            file.write(piece.encode())
            assert follower.after(20, "energy") == expected
    (tmp_path / "events_2.csv").write_text("kx,ky,energy\n0,0,4\n")
    assert follower.after(20, "energy") == [1, 25, 3, 4]


def test_a_folder_that_vanishes_is_reported_and_awaited(tmp_path, follower):
    tmp_path.rmdir()
    follower.after(9)
    tmp_path.mkdir()
    write_mpes(tmp_path / "Scan1_0.h5", [1])
    assert follower.after(9) == [1]
    assert len(follower.losses) == 1


@pytest.mark.parametrize("forced", [False, True])
def test_the_writer_can_open_a_file_in_the_middle_of_our_read(
    tmp_path, follower, monkeypatch, forced
):
    if forced:
        monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    path = write_mpes(tmp_path / "Scan1_0.h5", [1])
    assert len(follower.source.receive(5)) == 1
    opener = "import h5py, sys; h5py.File(sys.argv[1], 'r+', locking=True).close()"
    assert subprocess.run([sys.executable, "-c", opener, path], check=False).returncode == 0


SWMR_WRITER = """
import h5py, sys
file = h5py.File(sys.argv[1], "w", libver="latest")
columns = [file.create_dataset(n, (0,), "f8", maxshape=(None,)) for n in ("kx", "ky", "energy")]
file.swmr_mode = True
for line in sys.stdin:
    for column in columns:
        column.resize((len(column) + 1,))
        column[-1] = float(line)
    file.flush()
    print(flush=True)
"""


def test_a_swmr_writer_in_another_process_is_followed(tmp_path, follower):
    command = [sys.executable, "-c", SWMR_WRITER, tmp_path / "events.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        for expected in ([1], [1, 2]):
            writer.stdin.write(b"%d\n" % expected[-1])
            writer.stdin.flush()
            writer.stdout.readline()
            assert follower.after(3, "kx") == expected
    assert follower.after(3, "kx") == [1, 2]

"""Each event counts once, and no row that nobody wrote, however a file comes to be."""

import os
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.adapters._events import _reader, _resuming
from bandwatch.adapters._events._files import EventFiles
from bandwatch.solver._core._errors import InputError
from tests.event_samples import FLASH, START, append, split, write_flash
from tests.events.test_follow import Follower

NAMES = ("kx", "ky", "energy")


def events(start, stop):
    """kx numbers them from 1."""
    number = np.arange(start, stop) + 1.0
    return {"kx": number, "ky": number / 8, "energy": -number / 4}


def numbers(items):
    columns = split(items)[0] or events(0, 0)
    np.testing.assert_array_equal([8 * columns["ky"], -4 * columns["energy"]], [columns["kx"]] * 2)
    return sorted(columns["kx"].astype(int) - 1)


def text(start, stop):
    return pd.DataFrame(events(start, stop)).to_csv(index=False, float_format="%.3f").encode()


def save(path, start, stop):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(events(start, stop))
    elif path.suffix == ".parquet":
        pd.DataFrame(events(start, stop)).to_parquet(path)
    else:
        path.write_bytes(text(start, stop))


class Writer:
    """Keeps one file holding the events from ``first`` to ``next``, and pauses where it can."""

    def __init__(self, folder, kind, pause):
        self.kind, self.pause, self.names = kind, pause, 0
        self.path = folder / f"run_0.{kind.split()[0]}"
        self.first = self.next = 0
        self.begin()

    def begin(self):
        self.first = self.next
        if self.kind == "h5 growing":
            self.create(shape=(0,), maxshape=(None,), chunks=(16,))
        elif self.kind.startswith("h5 sized"):
            more = {"chunks": (16,), "fillvalue": np.nan} if "chunks" in self.kind else {}
            self.create(shape=(500,), **more)
        else:
            self.path.write_bytes(b"")
        self.add(3)

    def create(self, **options):
        with h5py.File(self.path, "w") as file:
            for name in NAMES:
                file.create_dataset(name, dtype="f8", **options)

    def add(self, count):
        start, self.next = self.next, self.next + count
        if self.kind == "csv growing":
            rest = text(self.first, self.next)[self.path.stat().st_size :]
            for piece in (rest[: 7 * count], rest[7 * count :]):
                with self.path.open("ab") as file:
                    file.write(piece)
                self.pause()
        elif self.kind.endswith("replaced"):
            save(draft := self.path.with_name(f".draft{self.path.suffix}"), self.first, self.next)
            draft.replace(self.path)
        elif self.kind.endswith("copied"):
            save(draft := self.path.with_name(f".draft{self.path.suffix}"), self.first, self.next)
            self.path.write_bytes(draft.read_bytes()[: 9 * count])
            self.pause()
            shutil.copyfile(draft, self.path)
        else:
            for name, values in events(start, self.next).items():
                with h5py.File(self.path, "r+") as file:
                    if self.kind == "h5 growing":
                        append(file[name], values)
                    else:
                        file[name][start - self.first : self.next - self.first] = values
                self.pause()

    def name(self):
        self.names += 1
        return self.path.with_stem("name" + "x" * self.names)


KINDS = ["csv growing", "h5 growing", "h5 sized", "h5 sized in chunks"] + [
    f"{suffix} {way}" for suffix in ("csv", "h5", "parquet") for way in ("replaced", "copied")
]
STEPS = st.integers(1, 40) | st.sampled_from(["rename", "link", "symlink", "rewrite", "rotate"])


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=int(os.environ.get("WRITERS", 4)), phases=[Phase.generate])
@given(st.lists(STEPS, min_size=3, max_size=7), st.randoms(use_true_random=False))
def test_each_event_of_any_writer_is_counted_once(tmp_path_factory, kind, steps, random):
    folder = tmp_path_factory.mktemp("writer")
    follower = Follower(folder)

    def pause(seconds=None):
        # Writes follow each other faster here than the file system's clock ticks.
        for path in filter(os.path.exists, folder.iterdir()):
            if contents.get(path) != (content := path.read_bytes()):
                contents[path] = content
                os.utime(path, (0, START + follower.now))
        follower.after(seconds or random.choice([0.01, 0.5, 2]))

    contents = {}
    writer = Writer(folder, kind, pause)
    for step in steps:
        if step in ("rewrite", "rotate"):
            pause(2)
            if step == "rotate":
                writer.path.rename(writer.name())
            writer.begin()
        elif step == "rename":
            writer.path = writer.path.rename(writer.name())
        elif step == "symlink":
            writer.name().symlink_to(writer.path)
        elif step == "link":
            # Replacing a linked file leaves two files, and only one that was read shows their tie.
            pause(2 if "replaced" in kind else None)
            writer.name().hardlink_to(writer.path)
        else:
            writer.add(step)
        pause()
    pause(8)
    assert numbers(follower.items) == list(range(writer.next))


@pytest.mark.parametrize("suffix", ["csv", "h5", "parquet"])
@pytest.mark.parametrize("size", [50, 100, 300])
def test_a_rewritten_file_gives_its_new_events_and_says_so(tmp_path, monkeypatch, suffix, size):
    monkeypatch.setattr(_resuming, "MOST_MARKS", 16)
    follower, path = Follower(tmp_path), tmp_path / f"a.{suffix}"
    for start, stop in [(0, 70), (0, 100), (100, 100 + size)]:
        save(path, start, stop)
        os.utime(path, (0, stop))
        follower.after(3)
    assert numbers(follower.items) == list(range(100 + size))
    assert ["was rewritten" in loss.reason for loss in follower.losses] == [True]


def test_a_file_given_under_three_names_is_read_once(tmp_path):
    save(tmp_path / "b.csv", 0, 5)
    (tmp_path / "a.csv").symlink_to("b.csv")
    (tmp_path / "c.csv").hardlink_to(tmp_path / "b.csv")
    assert EventFiles([tmp_path]).paths == [tmp_path / "b.csv"]


@pytest.mark.parametrize("batch", [64, 1 << 20])
@pytest.mark.parametrize("layout", [{}, {"chunks": (7,)}, {"chunks": (300,), "fillvalue": -1}])
def test_rows_that_are_filled_out_of_order(tmp_path, monkeypatch, layout, batch):
    monkeypatch.setattr(_reader, "BATCH_EVENTS", batch)
    follower, written = Follower(tmp_path), []
    for start, stop in [(400, 450), (0, 100), (480, 490), (100, 400), (450, 480)]:
        with h5py.File(tmp_path / "a.h5", "a") as file:
            for name, values in events(start, stop).items():
                file.require_dataset(name, (999,), "f8", **layout)[start:stop] = values
        os.utime(tmp_path / "a.h5", (0, stop))
        written = sorted([*written, *range(start, stop)])
        follower.after(3)
        assert numbers(follower.items) == numbers(EventFiles([tmp_path])) == written
    (loss,) = split(EventFiles([tmp_path]))[1]
    assert loss.reason == "a.h5: 509 rows were never written and are passed over"
    assert loss.rejected_events == 0


def test_true_zeros_are_events(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"kx": rng.integers(-1, 2, 999), "ky": np.zeros(999), "energy": np.arange(999) % -3}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in columns.items():
            file.create_dataset(name, (2000,), "f8", chunks=(100,))[:999] = values
        file.create_dataset("spare", (2000,), "f8")
    found = split(EventFiles([tmp_path]))[0]
    assert {name: list(v) for name, v in columns.items()} == {n: list(found[n]) for n in NAMES}


def test_a_file_of_which_a_column_was_never_written_is_refused(tmp_path):
    save(tmp_path / "a.h5", 0, 5)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["ky"]
        file.create_dataset("ky", (5,), "f8")
    with pytest.raises(InputError, match="5 rows were never written"):
        list(EventFiles([tmp_path]))


@pytest.mark.parametrize("place", [".", "parts"])
@pytest.mark.parametrize("pieces", [np.s_[:5, 5:], np.s_[::2, 1::2]])
def test_a_virtual_table_has_the_events_of_the_sources_that_exist(tmp_path, pieces, place):
    (tmp_path / "parts").mkdir()
    with h5py.File(tmp_path / "master.h5", "w") as file:
        for name in NAMES:
            layout = h5py.VirtualLayout((10,), "f8")
            for i, piece in enumerate(pieces):
                layout[piece] = h5py.VirtualSource(f"{place}/part_{i}.h5", name, (5,))
            file.create_virtual_dataset(name, layout)
    follower = Follower(tmp_path)
    save(tmp_path / place / "part_1.h5", 0, 5)
    follower.after(9)
    assert numbers(EventFiles([tmp_path])) == numbers(follower.items) == list(range(5))
    assert "part_0.h5 is missing" in split(EventFiles([tmp_path]))[1][0].reason
    save(tmp_path / place / "part_0.h5", 5, 10)
    follower.after(9)
    assert numbers(EventFiles([tmp_path])) == numbers(follower.items) == list(range(10))


def test_raw_files_made_at_full_size(tmp_path):
    with h5py.File(tmp_path / "Scan1_0.h5", "w") as file:
        file.attrs["FirstEventTimeStamp"] = "2023-11-14T22:13:20+00:00"
        for i, name in enumerate("XYt"):
            file.create_dataset(f"Stream_{i}", (99,), "u2")[:3] = [4, 5, 6]
            file[f"Stream_{i}"].attrs["Name"] = name
        file.create_dataset("msMarkers", (99,), "u8")[:1] = [2]
    found = split(EventFiles([tmp_path / "Scan1_0.h5"]))[0]
    assert (list(found["X"]), list(found["timeStamp"])) == ([4, 5, 6], [START, START, START + 1e-3])
    with h5py.File(write_flash(tmp_path / "f.h5", {1: [(7, 5)], 2: [(8, 5)]}), "r+") as file:
        file["dld/value"][1] = 0
    found, losses = split(EventFiles([tmp_path / "f.h5"], parse_sed_config(FLASH)))
    assert (list(found["X"]), losses) == ([7], [])


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "json", "zeros"])
def test_text_cut_at_any_byte_gives_its_whole_rows(tmp_path, form):
    lines = text(0, 4).decode()
    if form == "json":
        lines = pd.DataFrame(events(0, 4)).to_json(orient="records", lines=True)
    encoding, path = "utf-16" if form == "utf-16" else "utf-8", tmp_path / "a.csv"
    content = lines.encode(encoding)
    save(other := tmp_path / "b.csv", 9, 10)
    ends = [len(lines[:at].encode(encoding)) for at, letter in enumerate(lines) if letter == "\n"]
    for size in range(len(content) + 1):
        path.write_bytes(content[:size] + bytes(99 * (form == "zeros")))
        whole = sum(end <= size for end in ends[-4:])
        assert numbers(EventFiles([path, other])) == [*range(whole), 9], content[:size]


def test_two_files_that_are_alike_are_two(tmp_path):
    follower = Follower(tmp_path)
    for name in ("a.csv", "b.csv"):
        save(tmp_path / name, 0, 2)
        follower.after(3)
    assert numbers(follower.items) == numbers(EventFiles([tmp_path])) == [0, 0, 1, 1]

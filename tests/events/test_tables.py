"""Event tables as people save them: the clean file's events, or a message with the cause."""

import os
from contextlib import suppress
from itertools import islice

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.adapters._events._files import EventFiles
from bandwatch.adapters._events._tables import _text
from bandwatch.monitor._contracts._events import EventBatch, Loss
from bandwatch.solver._core._errors import InputError
from tests.event_samples import SCALES, START, split, write_mpes

CLEAN = "kx,ky,energy,timeStamp\n0.5,-0.25,-1.125,1700000000.5\n1e-2,1,-0.75,1700000002\n"
EVENTS = {
    "kx": [0.5, 0.01],
    "ky": [-0.25, 1],
    "energy": [-1.125, -0.75],
    "timeStamp": [START + 0.5, START + 2],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
JSON = pd.DataFrame(EVENTS).to_json(orient="records", lines=True)


def read(folder, content, name="events.csv", config=None):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    columns, losses = split(EventFiles([folder / name], config))
    return {name: list(values) for name, values in columns.items()}, losses


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "code page": f"Messung bei 20 °C\n{CLEAN}".encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1700000", "1.700.000."),
    "quoted commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "letter case": CLEAN.replace("kx,ky,energy,timeStamp", "KX,Ky,Energy,TIMESTAMP"),
    "units": CLEAN.replace("kx,ky,energy", "kx (1/Å),ky [1/A],Energy (eV)"),
    "row of units": CLEAN.replace("timeStamp", "Time Stamp\n1/Å,1/Å,[eV],-"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": f"sep=,\nWSe2 events: kx ky energy,,,\n\n{CLEAN}",
    "trailing commas": CLEAN.replace("5\n", "5,\n").replace("2\n", "2,,\n"),
    "joined files": CLEAN.replace("5\n", "5\nkx,ky,energy,timeStamp\n"),
    "minus signs": CLEAN.replace(",-", ",−"),
    "index and notes": ",note,kx,ky,energy,timeStamp\n0,a b,{}\n1,,{}".format(*CLEAN.split()[1:]),
    "milliseconds": CLEAN.replace("0.5\n", "0500\n").replace("2\n", "2000\n"),
    "nanoseconds": CLEAN.replace("0.5\n", "0.5e9\n").replace("2\n", "2000000000\n"),
    "dates": CLEAN.replace("1700000000.5", "2023-11-14T23:13:20.5+01:00").replace(
        "1700000002", "2023-11-14 22:13:22Z"
    ),
    "json": JSON,
    "json with a comment": f"// run 7\n{JSON}",
    "json from windows": JSON.replace("\n", "\r\n\r\n").upper().encode("utf-16"),
    "json with text": JSON.replace(":0.5,", ':"0,5","tags":["a"],'),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_result(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == (EVENTS, [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(".", ",") * 2, "with decimal commas, separate the columns by semicolons"),
        ("kx;ky;energy\n1,250;2,500;-1,125\n", "1,250 in the column 'kx' is ambiguous"),
        (CLEAN.replace("-0.75", "low"), "'energy' holds 'low', which is not a number"),
        (CLEAN.replace("kx,ky", "Kx,KX"), "two columns are named 'kx'"),
        (CLEAN.replace("1700000002", "01/02/2024"), "'01/02/2024'.*use Unix seconds or dates"),
        (CLEAN.replace("17000", "1700000"), "no date in Unix seconds"),
        (CLEAN.partition("\n")[2], "no header names the columns"),
        ("kx,ky,energy\n", "holds no events"),
        ('[{"kx": 1}]', "save it as JSON Lines"),
        ('{"kx": ' * 100_000, "not a JSON record"),
        (bytes(range(256)), "not an event table"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_for_sure_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"events\.csv: .*({message})"):
        read(tmp_path, content)


@pytest.mark.parametrize("content", [CLEAN + "0.1,0.", JSON + '{"kx":0.1,"k'])
def test_a_cut_off_last_row_is_counted(tmp_path, content):
    events, (loss,) = read(tmp_path, content)
    assert events == EVENTS
    assert loss.rejected_events == 1


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!"])
def test_a_blank_cell_is_nan(tmp_path, cell):
    assert np.isnan(read(tmp_path, CLEAN.replace("1e-2", cell))[0]["kx"][1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_split_no_row(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(_text, "BLOCK_BYTES", 202)
    events, losses = read(tmp_path, (GERMAN * 20).replace("\n", "\r\n").encode(encoding))
    assert (events, losses) == ({name: values * 20 for name, values in EVENTS.items()}, [])


def test_parquet_with_dates_and_hdf5_with_metadata(tmp_path):
    frame = pd.DataFrame(EVENTS, index=[7, 3]).assign(note="a")
    frame["timeStamp"] = pd.to_datetime(frame["timeStamp"], unit="s", utc=True)
    assert read(tmp_path, frame.to_parquet(), "a.parquet") == (EVENTS, [])
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.update({name.upper(): values for name, values in EVENTS.items()} | {"lens": [1, 2, 3]})
    assert read(tmp_path, (tmp_path / "b.h5").read_bytes(), "c.h5") == (EVENTS, [])


def test_a_raw_table_is_read_under_the_sed_configs_names(tmp_path):
    config = parse_sed_config({"dataframe": {"columns": {"timestamp": "when"}}, **SCALES})
    events, _ = read(tmp_path, "X,Y,t,when\n1,2,3,1700000000\n", config=config)
    assert events == {"X": [1], "Y": [2], "t": [3], "timeStamp": [START]}


def test_events_without_times_run_on_from_the_first_files_date(tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("kx,ky,energy\n0,0,0\n1,1,1\n")
    os.utime(tmp_path / "a.csv", (0, START))
    times = split(EventFiles([tmp_path]))[0]["timeStamp"]
    np.testing.assert_allclose(times - START, np.arange(4) * 1e-5, atol=1e-6)
    assert EventFiles([tmp_path / "a.csv"]).size() == (2, START, times[1])


PIECES = st.sampled_from([*map(str.encode, ',;\t\n\r"#{}[]:.-e0 \0'), b"\xff", b"kx", b"null"])
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), PIECES | st.binary(max_size=4)))
SAMPLES = {name: text.encode() if isinstance(text, str) else text for name, text in SAVED.items()}
SAMPLES["parquet"] = pd.DataFrame(EVENTS).to_parquet()


@settings(max_examples=300)
@given(st.sampled_from(list(SAMPLES)), EDITS)
def test_damage_gives_events_or_an_input_error(tmp_path_factory, form, edits):
    content = SAMPLES[form]
    for where, cut, piece in edits:
        at = int(where * len(content))
        content = content[:at] + piece + content[at + cut :]
    with suppress(InputError):
        events, _ = read(tmp_path_factory.getbasetemp(), content)
        assert len(set(map(len, events.values()))) == 1


@settings(max_examples=100)
@given(st.booleans(), st.lists(st.tuples(st.integers(8, 3000), st.integers(0, 255)), max_size=4))
def test_a_damaged_hdf5_file_gives_events_or_an_input_error(tmp_path_factory, raw, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.h5"
    if raw:
        write_mpes(path, [1, 2])
    else:
        with h5py.File(path, "w") as file:
            file.update(EVENTS)
    content = bytearray(path.read_bytes())
    for at, byte in edits:
        content[at % len(content)] = byte
    path.write_bytes(content)
    with suppress(InputError):
        assert all(isinstance(item, EventBatch | Loss) for item in islice(EventFiles([path]), 3))

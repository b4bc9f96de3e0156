"""Where a table keeps its columns and states their units, and folders with a bad file."""

import gzip
import io
import json

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.adapters._events._files import EventFiles
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.monitor._ingest._binner import Binner
from bandwatch.solver._core._errors import InputError
from tests.event_samples import SCALES, grid_of, split, write_config

RIGHT = pd.DataFrame(
    {"kx": [0.5, 0.25], "ky": [-0.25, 1], "energy": [-1.5, -0.75], "delay": [1, 2.0]}
).assign(timeStamp=[0.5, 2])
UNITS = dict(zip(RIGHT, ["1/nm", "nm^-1", "meV", "fs", "ms"], strict=True))
STATED = RIGHT * [10, 10, 1000, 1000, 1000]
ROWS = STATED.to_csv(index=False, header=False)
NAMES, LISTED = ",".join(UNITS), ",".join(UNITS.values())


def labels(form, between=","):
    return between.join(form.format(*pair) for pair in UNITS.items())


def hdf5(fill):
    with h5py.File(content := io.BytesIO(), "w") as file:
        fill(file)
    return content.getvalue()


def parquet(own=False, shared=None):
    fields = [
        pa.field(n, pa.float64(), metadata={"unit": UNITS[n]} if own else None) for n in UNITS
    ]
    table = pa.table(dict(STATED), pa.schema(fields, shared))
    pq.write_table(table, content := io.BytesIO())
    return content.getvalue()


def columns(group, shape=(2,), key="units", **options):
    for name, unit in UNITS.items():
        data = STATED[name].to_numpy().reshape(shape)
        group.create_dataset(name, data=data, **options).attrs[key] = np.bytes_(unit)


def whole(file, data, **attributes):
    file.create_dataset("run/events", data=data).attrs.update(attributes)


def packed(file):
    file.update(dict(RIGHT.assign(energy=np.array([2, 5], "i2"))))
    file["energy"].attrs.update(scale_factor=0.25, add_offset=-2.0)


def binding(file, **attributes):
    file.update(dict(RIGHT.assign(energy=-RIGHT.energy)))
    file["energy"].attrs.update(attributes)


FORMS = {
    "brackets": f"{labels('{} ({})')}\n{ROWS}",
    "slashes": f"{labels('{} / {}')}\n{ROWS}",
    "suffixes": f"{labels('{}_{}')}\n{ROWS}",
    "spaces": f"# {labels('{} [{}]', ' ')}\n{ROWS.replace(',', ' ')}",
    "row": f"{NAMES}\n{LISTED}\n{ROWS}",
    "comment below": f"# {NAMES}\n# {LISTED}\n{ROWS}",
    "list above": f"# units: {LISTED}\n{NAMES}\n{ROWS}",
    "phrases above": f"# photon energy in keV\n# {labels('{} in {}')}\n\n{NAMES}\n{ROWS}",
    "keys above": labels("# {}_unit = {}", "\n") + f"\n{NAMES}\n{ROWS}",
    "binding": RIGHT.assign(energy=-RIGHT.energy).to_csv().replace("energy", "Binding Energy (eV)"),
    "two delays": RIGHT.assign(d=3)
    .to_csv()
    .replace("delay", "delay (ps)")
    .replace(",d\n", ",delay (mm)\n"),
    "scale in brackets": RIGHT.assign(energy=-RIGHT.energy).to_csv().replace("gy", "gy (binding)"),
    "E-E_F": RIGHT.to_csv().replace("energy", "E-E_F [eV]"),
    "json": STATED.rename(columns=lambda n: f"{n} ({UNITS[n]})").to_json(
        None, orient="records", lines=True
    ),
    "parquet fields": parquet(own=True),
    "parquet schema": parquet(shared={"units": json.dumps(UNITS)}),
    "pandas attrs": parquet(shared={"PANDAS_ATTRS": json.dumps({"units": UNITS})}),
    "root": hdf5(lambda file: columns(file, key="Unit")),
    "lz4": hdf5(lambda file: columns(file, **hdf5plugin.LZ4())),
    "nexus": hdf5(lambda file: columns(file.create_group("entry/events"))),
    "upright": hdf5(lambda file: columns(file, (2, 1))),
    "lying": hdf5(lambda file: columns(file, (1, 2))),
    "records": hdf5(lambda file: whole(file, STATED.to_records(index=False), units=LISTED)),
    "matrix": hdf5(lambda file: whole(file, STATED, columns=list(UNITS), units=LISTED.split(","))),
    "pandas": hdf5(lambda f: f.update({"df/block0_values": RIGHT, "df/block0_items": list(RIGHT)})),
    "packed": hdf5(packed),
    "binding type": hdf5(lambda file: binding(file, type="binding", units="eV")),
    "binding name": hdf5(lambda file: binding(file, long_name="Binding energy")),
}


def saved(folder, content, name="events.dat"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(tmp_path, form):
    found, losses = split(EventFiles([saved(tmp_path, FORMS[form])]))
    np.testing.assert_allclose([found[name] for name in RIGHT], RIGHT.T)
    assert losses == []


def unknown_filter(file):
    for name in UNITS:
        data = file.create_dataset(name, (2,), "f8", compression=399, allow_unknown_filter=True)
        data.id.write_direct_chunk((0,), bytes(16))


def cube(file):
    file.update({f"entry/data/{name}": [1, 2] for name in UNITS} | {"entry/v": np.ones((2, 2, 2))})


REFUSED = {
    "'kx' is in 'deg', which is a unit of angle": "kx (deg),ky,energy\n1,2,3\n",
    "'energy' is in 'channels'": "kx,ky,energy\n-,-,channels\n1,2,3\n",
    "'timeStamp' is in 'ticks'": "kx,ky,energy,timeStamp [ticks]\n1,2,3,4\n",
    "said to be in eV and meV": "kx,ky,energy (eV)\n,,meV\n1,2,3\n",
    "do not have the header's 3 columns$": "kx,ky,energy\n" + "1.5,2,3,4\n" * 3,
    "'energy' holds 'low'": "kx,ky,energy\n1,2,low\n",
    "compressed with gzip": gzip.compress(ROWS.encode()),
    "HDF5 filter 399": hdf5(unknown_filter),
    "binned cube": hdf5(cube),
    r"several event tables \(/a, /b\)": hdf5(lambda f: [columns(f.create_group(g)) for g in "ab"]),
    "link to gone.h5": hdf5(lambda f: f.update({"kx": h5py.ExternalLink("gone.h5", "kx")})),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        list(EventFiles([saved(tmp_path, REFUSED[cause])]))


@pytest.mark.parametrize("command", [["bin"], ["replay", "--headless"], ["init"]])
def test_bad_files_do_not_stop_a_folder(cli, tmp_path, caplog, command):
    (folder := tmp_path / "run").mkdir()
    for number, content in enumerate([*REFUSED.values(), "delay,energy\n1,2\n"]):
        saved(folder, content, f"{number}.csv")
    saved(folder, FORMS["row"], "5a.csv")
    config = write_config(tmp_path)
    config.write_text(config.read_text() + "bands: {energies: [-1]}")
    options = [] if command == ["init"] else ["--config", config]
    result = cli(*command, folder, *options, "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    assert "11.csv is skipped: the events have no column 'kx'" in caplog.text + result.output
    assert command == ["init"] or "2 binned" in result.output


def test_a_delay_in_an_unknown_unit_is_named_and_not_used(tmp_path, caplog):
    found, _ = split(EventFiles([saved(tmp_path, "kx,ky,energy,delay (mm)\n1,2,3,4\n")]))
    assert "delay" not in found
    assert "'delay' is in 'mm'" in caplog.text


@pytest.mark.parametrize(("unit", "value"), [(None, 293.15), ("mK", 293_150), ("°C", 20)])
def test_a_further_column_comes_in_the_unit_of_its_axis(tmp_path, unit, value):
    binner = Binner(Grid(dict(grid_of().axes) | {"sample": Axis(min=0, max=1, bins=1, unit=unit)}))
    path = saved(tmp_path, "kx,ky,energy,sample (°C)\n1,2,3,20\n")
    (batch,) = EventFiles([path], columns=binner.columns)
    assert binner.coordinates(batch)["sample"] == pytest.approx([value])


def test_raw_columns_must_be_in_the_calibrations_units(tmp_path):
    tube = {"energy": {"calibration": {"d": 1, "t0": 0, "E0": 0}}}
    path = saved(tmp_path, "X (px),Y (px),t (ns),sampleBias (mV)\n1,2,3,500\n")
    with pytest.raises(InputError, match="'t' is in ns, but the sed config has steps of 4"):
        list(EventFiles([path], parse_sed_config(SCALES | tube)))
    config = parse_sed_config(SCALES | tube | {"dataframe": {"tof_binwidth": 1e-9}})
    found, _ = split(EventFiles([path], config))
    assert [found[name][0] for name in ("X", "t", "sampleBias")] == [1, 3, 0.5]


def test_a_first_row_without_numbers_is_no_row_of_units(tmp_path):
    found, _ = split(EventFiles([saved(tmp_path, "kx,ky,energy\nnan,NaN,n/a\n1,2,3\n")]))
    np.testing.assert_array_equal(found["kx"], [np.nan, 1])

"""Small event files and sed configs for the tests of readers and calibration."""

import h5py
import numpy as np
import yaml

from bandwatch.monitor._contracts._events import EventBatch, Loss
from bandwatch.monitor._contracts._grid import Axis, Grid

START = 1_700_000_000.0
SCALES = {
    "momentum": {
        "calibration": {
            **dict.fromkeys(["kx_scale", "ky_scale"], 0.001),
            **dict.fromkeys(["x_center", "y_center"], 1000),
            **dict.fromkeys(["rstart", "cstart"], 0),
            **dict.fromkeys(["rstep", "cstep"], 1),
        }
    },
    "energy": {"calibration": {"coeffs": [0.001], "E0": -2.0}},
}
AXES = {"kx": (-1, 1, 16), "ky": (-1, 1, 12), "energy": (-2, 0, 20)}


def grid_of(**axes):
    return Grid({name: Axis(min=a, max=b, bins=n) for name, (a, b, n) in (AXES | axes).items()})


def write_config(folder, sed=None, **axes):
    config = {"axes": {n: a.model_dump(exclude_none=True) for n, a in grid_of(**axes).axes.items()}}
    if sed is not None:
        (folder / "sed.yaml").write_text(yaml.safe_dump(sed))
        config["calibration"] = "sed.yaml"
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def split(items):
    """All batches' columns joined, and the losses."""
    items = list(items)
    batches = [item for item in items if isinstance(item, EventBatch)]
    names = batches[0].columns if batches else ()
    columns = {name: np.concatenate([b.columns[name] for b in batches]) for name in names}
    return columns, [item for item in items if isinstance(item, Loss)]


MPES = {"core": {"loader": "mpes"}, "dataframe": {"columns": {"x": "X"}}, **SCALES}


def create_mpes(file):
    file.attrs["FirstEventTimeStamp"] = np.bytes_("2023-11-14T23:13:20.000+0100")
    for i, name in enumerate(["X", "Y", "t"]):
        stream = file.create_dataset(f"Stream_{i}", (0,), "u2", maxshape=(None,), chunks=(500,))
        stream.attrs["Name"] = np.bytes_(name)
    file.create_dataset("msMarkers", (0,), "u8", maxshape=(None,))


def append(dataset, values):
    dataset.resize((len(dataset) + len(values),))
    dataset[len(dataset) - len(values) :] = values


def append_mpes(file, x):
    """One more millisecond, with events at these x."""
    x = np.asarray(x)
    for i, values in enumerate([x, x * 7 % 2000, x * 13 % 2000]):
        append(file[f"Stream_{i}"], values)
    append(file["msMarkers"], [len(file["Stream_0"])])
    file.flush()


def write_mpes(path, *milliseconds):
    with h5py.File(path, "w") as file:
        create_mpes(file)
        for x in milliseconds:
            append_mpes(file, x)
    return path


def channel(kind, group, **more):
    return {
        "format": kind,
        "index_key": f"/{group}/index",
        "dataset_key": f"/{group}/value",
        **more,
    }


FLASH = {
    "core": {"loader": "flash"},
    "dataframe": {
        "columns": {"delay": "stage"},
        "channels": {
            **{
                name: channel("per_electron", "dld", slice=i)
                for i, name in enumerate(["Y", "X", "pulseId", "t"])
            },
            "timeStamp": channel("per_train", "clock"),
            "stage": channel("per_train", "stage"),
            "bam": channel("per_pulse", "bam"),
        },
    },
    **SCALES,
}


def write_flash(path, hits, stage=None, bam=None):
    """``hits`` maps a train to its (x, pulse id) pairs; the others map trains to readings."""
    detector = np.full((len(hits), 5, max(map(len, hits.values())) + 1), np.nan, np.float32)
    for row, pairs in zip(detector, hits.values(), strict=True):
        for slot, (x, pulse) in enumerate(pairs):
            row[:4, slot] = 1000, x, pulse, 1500
    groups = {
        "dld": dict(zip(hits, detector, strict=True)),
        "clock": {train: START + train / 10 for train in hits},
        "stage": stage or {0: np.nan},
        "bam": bam or {0: [np.nan]},
    }
    with h5py.File(path, "w") as file:
        for name, readings in groups.items():
            file[f"{name}/index"], file[f"{name}/value"] = list(readings), list(readings.values())
    return path

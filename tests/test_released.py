"""The two promises: programs written for a released version still run, and its files still open.

Each folder in ../shared/released holds one version's public surface and files that it wrote.
"""

import importlib
import inspect
import json
import shutil
from dataclasses import replace
from functools import reduce
from inspect import Parameter

import click
import h5py
import numpy as np
import pytest

from bandwatch.adapters import load_seed, load_settings, open_run, read_bands, read_cube
from bandwatch.adapters._runfile import Recording
from bandwatch.dashboards._cli import main
from bandwatch.dashboards._cli._wiring import build_monitor
from bandwatch.monitor import EventBatch, RunEnd, Settings
from benchmarks import DATA
from tests import rig
from tests.support import missing

RELEASED = DATA.parent / "released"
# A better solver may move a shift by this much, in eV, and still keep the promise.
SHIFT_TOLERANCE = 0.004
BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
GATHERING = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


@pytest.fixture(params=sorted(path.parent.name for path in RELEASED.glob("*/*.json")) or [None])
def release(request):
    if request.param is None:
        missing(f"no released version is in {RELEASED}")
    return RELEASED / request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def breaks(released, function):
    """Each way in which a call that suited the ``released`` parameters could fail today."""
    now = {k: v for k, v in inspect.signature(function).parameters.items() if k != "self"}
    positions = [name for name, parameter in now.items() if parameter.kind in BY_POSITION]
    for position, (name, kind, _) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in (parameter.kind.name for parameter in now.values()):
                yield f"no longer gathers {name}"
        elif name not in now:
            yield f"has lost {name}"
        elif kind.startswith("POSITIONAL") and positions[position : position + 1] != [name]:
            yield f"has moved {name}"
    required = {name for name, _, needed in released if needed}
    for name, parameter in now.items():
        optional = parameter.default is not Parameter.empty or parameter.kind in GATHERING
        if not optional and name not in required:
            yield f"now needs {name}"


def test_the_check_of_parameters_sees_each_kind_of_break():
    released = [["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]]
    assert list(breaks(released, lambda a, b=1, c=2: 0)) == []
    assert list(breaks(released, lambda a: 0)) == ["has lost b"]
    assert list(breaks(released, lambda a, c=2, b=1: 0)) == ["has moved b"]
    assert list(breaks(released, lambda a, b, *, c: 0)) == ["now needs b", "now needs c"]


def test_its_names_take_the_same_calls(surface):
    broken = []
    for name, parameters in surface["names"].items():
        package, *path = name.split(".")
        try:
            found = reduce(getattr, path, importlib.import_module(f"bandwatch.{package}"))
        except AttributeError:
            broken.append(f"{name} is gone")
            continue
        # The record gives no parameters for class methods, so an empty list proves nothing there.
        if parameters or inspect.isfunction(found):
            broken += [f"{name} {how}" for how in breaks(parameters, found)]
    assert broken == []


def test_its_commands_have_their_flags(surface):
    absent = set()
    for name, flags in surface["flags"].items():
        command = main.get_command(click.Context(main), name)
        options = command.get_params(click.Context(command))
        known = {flag for option in options for flag in option.opts + option.secondary_opts}
        absent |= {(name, flag) for flag in flags if flag not in known}
    # The record was read off --help, where the senders' --push speaks of the monitor's --pull.
    assert absent <= {("publish", "--pull"), ("simulate", "--pull")}


def test_its_config_keys_are_known(surface):
    schema = Settings.model_json_schema()

    def keys(part):
        part = schema["$defs"][part["$ref"].rpartition("/")[2]] if "$ref" in part else part
        for name, inner in part.get("properties", {}).items():
            yield name
            yield from (f"{name}.{key}" for key in keys(inner))
        for inner in (*part.get("anyOf", ()), part.get("additionalProperties")):
            yield from keys(inner) if isinstance(inner, dict) else ()

    assert set(surface["config"]) - set(keys(schema)) == set()


def test_its_cube_and_bands_open_whole(release):
    with h5py.File(release / "cube.h5") as file:
        cube = read_cube(release / "cube.h5")
        np.testing.assert_array_equal(cube, file["binned/BinnedData"])
        for i, name in enumerate(cube.dims):
            np.testing.assert_allclose(cube[name], file[f"axes/ax{i}"], atol=1e-12)
    for name in ("bands.h5", "run.h5"):
        with h5py.File(release / name) as file:
            bands = read_bands(release / name)
            for part in ("energy", "uncertainty", "supported"):
                np.testing.assert_array_equal(bands[part], file["bands"][part])


def test_its_run_opens_whole(release, cli, tmp_path):
    run, stored = open_run(release / "run.h5"), rig.history(release / "run.h5")
    rows, latest = run.history(), run.latest()
    for name in ("number", "time", "start", "electrons", "rate", "precision", "alarm"):
        np.testing.assert_array_equal([getattr(row, name) for row in rows], stored[name])
    for name in ("distance", "noise_floor", "shift", "shift_error", "band_shift"):
        np.testing.assert_array_equal([getattr(row.drift, name) for row in rows], stored[name])
    np.testing.assert_array_equal([list(row.tracked.values()) for row in rows], stored["tracked"])
    with h5py.File(release / "run.h5") as file:
        for name in ("energy", "uncertainty", "supported"):
            np.testing.assert_array_equal(getattr(latest.fit, name), file["bands"][name])
        np.testing.assert_array_equal(latest.reference, file["reference/energy"])
        assert dict(file["counters"].attrs).items() <= vars(run.status().counters).items()
    assert latest.counts.dense().sum() == latest.row.electrons
    assert run.settings.axes == load_settings(release / "config.yaml").axes
    assert cli("report", release / "run.h5", "--out", tmp_path / "run.html").exit_code == 0


def test_its_run_resumes_with_its_history_and_its_reference(release, tmp_path):
    out = shutil.copyfile(release / "run.h5", tmp_path / "run.h5")
    before, settings = rig.history(out), load_settings(release / "config.yaml")
    monitor, _ = build_monitor(settings, None, load_seed(settings), out, resume=True)
    # The run's last window comes again, a minute later, and must show the same shift.
    for item in Recording([release / "recording.rec"]):
        if isinstance(item, EventBatch) and len(item) and item.times()[-1] > before["start"][-1]:
            item = item.rows(np.searchsorted(item.times(), before["start"][-1]), len(item))
            monitor.feed(replace(item, columns={**item.columns, "timeStamp": item.times() + 60}))
    monitor.feed(RunEnd())
    after, old = rig.history(out), len(before["number"])
    for name, column in before.items():
        np.testing.assert_array_equal(after[name][:old], column, err_msg=name)
    assert {len(column) for column in after.values()} == {len(open_run(out).history())}
    assert (after["number"][old], after["alarm"][old]) == (old + 1, before["alarm"][-1])
    assert after["shift"][old] == pytest.approx(before["shift"][-1], abs=SHIFT_TOLERANCE)


def test_its_recording_replays_to_the_same_results(release, cli, tmp_path):
    words = ("replay", release / "recording.rec", "--config", release / "config.yaml", "--headless")
    assert cli(*words, "--out", tmp_path / "run.h5").exit_code == 0
    then, now = rig.history(release / "run.h5"), rig.history(tmp_path / "run.h5")
    for name in ("number", "time", "electrons", "alarm"):
        np.testing.assert_array_equal(now[name], then[name], err_msg=name)
    np.testing.assert_allclose(now["shift"], then["shift"], rtol=0, atol=SHIFT_TOLERANCE)

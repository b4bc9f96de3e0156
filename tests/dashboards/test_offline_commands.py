"""simulate, reconstruct and compare, as a user types them."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from bandwatch.adapters import (
    Subscriber,
    load_seed,
    load_settings,
    model,
    read_bands,
    save_bands,
    simulate_cube,
    theory_bands,
    write_cube,
)
from bandwatch.adapters._events._files import EventFiles
from bandwatch.adapters._simulator._catalogue import MODELS, pumped, square_grid, wse2_crystal
from bandwatch.monitor._contracts._events import RunEnd
from tests.rig import Process

CRYSTAL = wse2_crystal(2, square_grid(1.6, 48, -2.5, 0.0, 100))
GEOMETRY = "symmetry: {rotation: 6, mirror: true}\nzone: {shape: hexagon, lattice_constant: 3.28}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cube("cube.h5", simulate_cube(CRYSTAL, 3e5))
    save_bands("theory.h5", theory_bands(CRYSTAL))
    (tmp_path / "config.yaml").write_text(GEOMETRY + "bands: {seed: theory.h5}\n")
    return tmp_path


@pytest.fixture
def run(cli):
    def succeed(line):
        result = cli(*line.split())
        assert result.exit_code == 0, result.output
        return result.output

    return succeed


def events(path):
    batches = list(EventFiles([path]))
    return {name: np.concatenate([b.columns[name] for b in batches]) for name in batches[0].columns}


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "h5"])
def test_every_table_format_holds_the_same_events(run, folder, suffix):
    for end in ("parquet", suffix):
        assert "3,000 events" in run(f"simulate --model wse2-pumped --events 3e3 --out e.{end}")
    first, second = events(folder / "e.parquet"), events(folder / f"e.{suffix}")
    assert set(first) == {"kx", "ky", "energy", "delay", "timeStamp"}
    for name, column in first.items():
        assert np.abs(column - second[name]).max() < 1e-6


@pytest.mark.parametrize("name", ["wse2", "graphene", "kink", "three-band-pumped"])
def test_the_written_config_describes_the_model(run, name):
    run(f"simulate --model {name} --events 10 --out e.csv --write-config sim.yaml")
    settings, scene = load_settings("sim.yaml"), model(name)
    assert (settings.grid, settings.symmetry, settings.zone) == (
        scene.grid,
        scene.symmetry,
        scene.zone,
    )
    assert np.allclose(load_seed(settings).energy, scene.seed.energy)


def test_the_help_names_every_model(run):
    words = "".join(run("simulate --help").split())
    assert all(name in words for name in MODELS)


@pytest.mark.slow
def test_the_wire_carries_every_simulated_event(folder):
    words = "simulate --model rashba --events 30000 --speed max --bind tcp://127.0.0.1:0"
    received = []
    with (
        Process(folder, *words.split()) as sender,
        Subscriber(sender.says(r"tcp://[\d.:]+")[0]) as source,
    ):
        while not isinstance(item := source.receive(120), RunEnd):
            assert item is not None
            received.append(item)
        assert sender.wait() == 0
    assert sum(map(len, received)) == 30_000


def test_a_redrawn_cube_replays_with_its_scripted_shift(run, folder):
    run(
        "simulate --cube cube.h5 --duration 20 --change charging:at=10,size=0.03 --out e.h5 "
        "--write-config sim.yaml"
    )
    config = (folder / "sim.yaml").read_text()
    (folder / "sim.yaml").write_text(config.replace("seconds: 2.0", "seconds: 10"))
    run("replay e.h5 --config sim.yaml --speed max --headless --out run.h5")
    with h5py.File("run.h5") as file:
        assert file["history/shift"][-1] == pytest.approx(0.03, abs=0.004)
    assert "Distance" in run("compare run.h5 theory.h5")


@pytest.mark.parametrize(
    "options", ["--seed theory.h5", "--config config.yaml", "--count 2", "--energies -1.2,-1.7"]
)
def test_any_one_source_of_bands_is_enough(run, options):
    assert "supported" in run(f"reconstruct cube.h5 {options} --out bands.h5")
    with h5py.File("bands.h5") as file:
        assert np.sqrt(np.mean((file["bands/energy"] - CRYSTAL.truth()) ** 2)) < 0.012
        assert file["bands/uncertainty"].shape == (2, 48, 48)
        assert np.allclose(file["axes/kx"], CRYSTAL.grid.node_axes[0])


def test_tidying_a_path_a_figure_and_local_parameters(run, folder):
    with (folder / "config.yaml").open("a") as config:
        config.write("track: {split: {kind: gap, at: K, bands: [0, 1], radius: 0.2}}\n")
    output = run(
        "reconstruct cube.h5 --config config.yaml --symmetrise --smooth 0.001 --path G-M-K-G "
        "--at K --radius 0.2 --figure bands.png --out bands.h5"
    )
    bands = read_bands("bands.h5")
    assert {"symmetrised", "total_variation", "width"} <= set(json.loads(bands.attrs["tuning"]))
    truth = CRYSTAL.bands(bands["path_kx"], bands["path_ky"])
    assert np.sqrt(np.mean((bands["path_energy"] - truth) ** 2)) < 0.01
    tracked = next(line for line in output.splitlines() if line.startswith("split"))
    assert float(tracked.split()[1]) == pytest.approx(0.43, abs=0.01)
    assert "warping" in output
    assert imread("bands.png")[..., :3].std() > 0.1


def test_a_cut_from_a_tiled_wedge(run):
    save_bands("wedge.h5", theory_bands(CRYSTAL).sel(kx=slice(-0.1, 0.8), ky=slice(-0.1, None)))
    run(
        "reconstruct cube.h5 --config config.yaml --seed wedge.h5 --tile --cut GMKG "
        "--out cut.h5 --figure cut.svg"
    )
    bands = read_bands("cut.h5")
    assert np.abs(bands["energy"] - CRYSTAL.bands(bands["kx"], bands["ky"])).mean() < 0.015


@pytest.mark.parametrize("layout", ["a map of one row", "a result along kx"])
def test_seeds_for_a_cut_that_does_not_say_where_it_runs(run, layout):
    row = simulate_cube(CRYSTAL, 3e6).isel(ky=24, drop=True)
    write_cube("cut.h5", row)
    truth = CRYSTAL.truth()[:, :, 24]
    with h5py.File("seed.h5", "w") as file:
        file["axes/kx"] = row["kx"]
        if layout == "a map of one row":
            file["bands"], file["axes/ky"] = truth[..., None] + 0.05, [0.0]
        else:
            file["bands/energy"] = truth + 0.05
    run("reconstruct cut.h5 --seed seed.h5 --out bands.h5")
    assert np.abs(read_bands("bands.h5")["energy"] - truth).mean() < 0.01


def test_a_time_resolved_cube_stores_its_response(run):
    crystal = pumped(replace(CRYSTAL, grid=square_grid(1.6, 32, -2.5, 0.0, 80)), 4)
    write_cube("4d.h5", simulate_cube(crystal, 4e5))
    run("reconstruct 4d.h5 --config config.yaml --out bands.h5 --figure bands.png")
    with h5py.File("bands.h5") as file:
        assert file["bands/energy"].shape == (2, 32, 32, 4)
        expected = crystal.pump.response(file["axes/delay"][()])
        assert file["response/shift"][0] == pytest.approx(expected, abs=0.005)
    run("reconstruct cube.h5 --seed bands.h5 --out static.h5")


def test_compare_prints_draws_and_stores(run, folder):
    moved = theory_bands(CRYSTAL) + np.array([0.11, 0.09])[:, None, None]
    save_bands("$\\moved$.h5", moved)
    output = run("compare theory.h5 $\\moved$.h5 --terms 5 --at max --figure c.png --out c.json")
    stored = json.loads((folder / "c.json").read_text())
    assert (stored["distance"][0][1], stored["shift"][0][1]) == pytest.approx((0.01, 0.1))
    for words in ("10.0 ± 0.0", "100.0", "1.0000", "relative error", "mass"):
        assert words in output
    assert imread("c.png")[..., :3].std() > 0.1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate --out e.csv", "--model or --cube"),
        ("simulate --model wse2", "--out or --bind"),
        ("simulate --model gold --out e.csv", "choose from wse2"),
        ("simulate --model wse2 --out e.xlsx", "must end in"),
        ("simulate --model wse2 --out cube.h5", "exists"),
        (
            "simulate --model wse2 --out e.csv --change band:band=9,size=1",
            "--change: there is no band 9",
        ),
        ("simulate --cube theory.h5 --out e.csv", "theory.h5: no binned spectra"),
        ("reconstruct cube.h5 --out b.h5", "give one of --seed"),
        ("reconstruct cube.h5 --seed cube.h5 --out b.h5", "cube.h5: no bands found"),
        ("reconstruct cube.h5 --count 2 --out theory.h5", "exists"),
        ("reconstruct cube.h5 --count 2 --out cube.h5 --overwrite", "input"),
        ("reconstruct cube.h5 --count 0 --out b.h5", "bands.count"),
        ("reconstruct cube.h5 --energies low --out b.h5", "bands.energies"),
        ("reconstruct cube.h5 --seed theory.h5 --select 0-5 --out b.h5", "from 0 to 1"),
        ("reconstruct cube.h5 --count 2 --at K --out b.h5", "--at: the point K needs a zone"),
        ("reconstruct cube.h5 --count 2 --symmetrise --out b.h5", "a symmetry in the config"),
        ("reconstruct cube.h5 --count 2 --figure f.doc --out b.h5", "must end in"),
        ("reconstruct cube.h5 --count 2 --energy-range 5 6 --out b.h5", "0 energies"),
        ("compare theory.h5", "at least two"),
        ("compare theory.h5 config.yaml", "config.yaml: neither"),
        ("compare theory.h5 theory.h5 --select 4", "its bands are 0, 1"),
    ],
)
def test_bad_input_names_the_cause_and_writes_nothing(cli, folder, line, cause):
    before = set(folder.iterdir())
    result = cli(*line.split())
    assert result.exit_code != 0
    assert cause in result.output
    assert set(folder.iterdir()) == before

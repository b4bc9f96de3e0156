"""The xarray way in: any reasonable cube gives the same bands. Then the paper's cases."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import model, simulate_cube, theory_bands
from bandwatch.adapters._dask._cluster import dask_client
from bandwatch.adapters._simulator._catalogue import pumped, square_grid, three_band_crystal
from bandwatch.monitor import cut, reconstruct
from bandwatch.solver import InputError
from benchmarks import synthetic

CRYSTAL = replace(three_band_crystal(2), grid=square_grid(1.0, 24, -3.6, 0.0, 120))
THEORY = theory_bands(CRYSTAL)


@pytest.fixture(scope="module")
def cube():
    return simulate_cube(CRYSTAL, 3e5)


def error_mev(bands, crystal=CRYSTAL):
    like = bands["energy"].isel(band=0)
    points = [bands[k].broadcast_like(like).values for k in ("kx", "ky", "delay") if k in bands]
    wrong = (bands["energy"] - crystal.bands(*points)).where(bands["supported"])
    return 1e3 * float(np.sqrt((wrong**2).mean()))


def test_names_order_direction_and_units_do_not_matter(cube):
    plain = reconstruct(cube, THEORY)
    other = cube.isel(kx=slice(None, None, -1), energy=slice(None, None, -1)).T
    other = other.assign_coords(energy=("energy", 1e3 * other.energy.values, {"units": "meV"}))
    bands = reconstruct(other.rename(energy="E", ky="k_y"), THEORY.T)
    assert np.array_equal(bands["kx"], other["kx"])
    xr.testing.assert_allclose(bands["energy"].sortby("kx"), plain["energy"], atol=1e-4)
    assert error_mev(plain) < 6


@pytest.mark.parametrize(
    "spoil",
    [
        lambda cube: cube * 1.3e-7,
        lambda cube: cube.where(cube > 0),
        lambda cube: cube.where(np.random.default_rng(0).random(cube.shape) > 0.05),
        lambda cube: cube.where(cube.energy < -0.2),
        lambda cube: cube.isel(energy=np.r_[0:12:2, 12:120]),
    ],
    ids=["not counts", "NaN for zero", "scattered NaN", "NaN energies", "uneven energies"],
)
def test_imperfect_cubes(cube, spoil):
    bands = reconstruct(spoil(cube), THEORY)
    assert bands["supported"].mean() > 0.95
    assert error_mev(bands) < 7


def test_spectra_of_nan_are_unsupported(cube):
    bands = reconstruct(cube.where(cube.kx < 0.4), THEORY)
    assert not bands["supported"].sel(kx=slice(0.6, None)).any()
    assert np.isfinite(bands["energy"]).all()
    assert error_mev(bands) < 7


@pytest.mark.parametrize(
    "take",
    [
        lambda c: c.isel(ky=[5]),
        lambda c: c.isel(kx=7),
        lambda c: cut(c, [(-0.9, -0.8), (0.9, 0.5)]),
    ],
    ids=["one row", "selected", "path"],
)
def test_a_cut_takes_its_seed_from_the_map(cube, take):
    bands = reconstruct(take(cube), THEORY)
    assert bands["energy"].dims == ("band", "k")
    assert error_mev(bands) < 15


def test_selected_bands_keep_their_numbers_and_the_settings_are_stored(cube):
    bands = reconstruct(cube, THEORY, bands={"select": [2]}, solver={"method": "mrf"})
    assert list(bands["band"]) == [2]
    assert np.abs(bands["energy"][0] - CRYSTAL.truth()[2]).mean() < 0.02
    assert json.loads(bands.attrs["settings"])["solver"]["method"] == bands.attrs["method"] == "mrf"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: reconstruct(c), "no bands to look for"),
        (lambda c: reconstruct(c.values, 2), "must be an xarray.DataArray"),
        (lambda c: reconstruct(c.drop_vars("kx"), 2), "kx axis has no coordinates"),
        (lambda c: reconstruct(c * np.nan, 2), "only NaN"),
        (lambda c: reconstruct(c * 0, 2), "0 everywhere"),
        (lambda c: reconstruct(c[..., :3], 2), "3 energies"),
        (lambda c: reconstruct(c, 2, solver={"method": "best"}), "solver.method"),
        (lambda c: reconstruct(c, 2, along="mdc"), "needs a cut"),
        (lambda c: reconstruct(c[3], [-1.0], along="mdc"), "is flat"),
        (lambda c: reconstruct(c[3].drop_vars("kx"), THEORY), "does not say where"),
    ],
)
def test_bad_calls_say_why(cube, call, cause):
    with pytest.raises(InputError, match=cause):
        call(cube)


@pytest.fixture(scope="module")
def delayed():
    crystal = pumped(CRYSTAL, 8)
    return crystal, simulate_cube(crystal, 6e5)


def assert_follows_the_pump(bands, crystal):
    expected = crystal.pump.response(bands["delay"].values) * np.array([[1], [0], [0]])
    assert bands["energy"].dims == ("band", "kx", "ky", "delay")
    assert np.abs(bands["response_shift"] - expected).max() < 0.008
    assert error_mev(bands, crystal) < 8


def test_a_fourth_axis_gives_the_response(delayed):
    assert_follows_the_pump(reconstruct(delayed[1], THEORY), delayed[0])


@pytest.mark.slow
def test_a_cluster_splits_delays_or_mrf_bands_and_nothing_else(cube, delayed):
    with dask_client(workers=2) as client:
        blocks = reconstruct(delayed[1], THEORY, client=client)
        groups = reconstruct(cube, THEORY, client=client, solver={"method": "mrf"})
        whole = reconstruct(cube, THEORY, client=client)
    assert_follows_the_pump(blocks, delayed[0])
    assert error_mev(groups) < 1.2 * error_mev(reconstruct(cube, THEORY, solver={"method": "mrf"}))
    assert all(len(json.loads(b.attrs["tuning"])["pieces"]) == 2 for b in (blocks, groups))
    xr.testing.assert_allclose(whole["energy"], reconstruct(cube, THEORY)["energy"], atol=1e-4)


@pytest.mark.parametrize("name", synthetic.ELECTRONS)
def test_the_synthetic_cases(name):
    error, limit = synthetic.case_error(name)
    assert error <= limit


@pytest.mark.parametrize("step", synthetic.PAPER_RASHBA)
def test_the_rashba_table_beats_the_papers(step):
    for sigma, paper in synthetic.PAPER_RASHBA[step].items():
        assert synthetic.rashba_error(sigma, step, None) <= paper


def test_a_kink_is_followed_better_along_mdcs():
    assert synthetic.kink_error("mdc") <= min(synthetic.KINK_LIMIT, synthetic.kink_error("edc") / 2)


def test_an_mdc_result_seeds_the_next_one():
    cube = simulate_cube("kink", 3e5)
    first = reconstruct(cube, 1, along="mdc")
    again = reconstruct(cube, first, along="mdc")
    assert np.abs(again["mdc_k"] - first["mdc_k"]).sel(energy_bin=slice(None, 0)).max() < 0.005


def test_both_flanks_of_a_parabola_are_joined_again_after_mdcs():
    def steep(kx, ky):
        return np.array([-1.9 + 4 * kx**2])

    crystal = replace(model("multi-sinusoid"), dispersion=steep)
    seed = xr.DataArray(0.9 * crystal.truth()[0, :, 0] - 0.15, {"k": crystal.grid.node_axes[0]})
    bands = reconstruct(simulate_cube(crystal, 3e5), seed, along="mdc")
    flanks = bands.isel(k=(abs(bands.k) > 0.3) & (abs(bands.k) < 0.65))
    assert list(bands["mdc_band"]) == [0, 0]
    assert flanks["supported"].all()
    assert error_mev(flanks, crystal) < 10


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docs, names = Path(__file__).parents[2] / "docs", {}
    examples = [
        example
        for page in ("how-to/offline.md", "how-to/simulator.md")
        for example in re.findall(r"```python\n(.*?)```", (docs / page).read_text("utf-8"), re.S)
    ]
    assert len(examples[0].splitlines()) < 10
    exec(examples[0], names)
    assert names["at_k"]["gap"][0] == pytest.approx(0.43, abs=0.01)
    for example in examples[1:]:
        exec(example, names)

"""Populations, temperatures and their decays, against the simulator's truth."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr

from bandwatch.adapters import open_run, read_bands, save_bands, simulate_cube, theory_bands
from bandwatch.adapters._runfile._archive import RunArchive
from bandwatch.adapters._simulator._catalogue import hot_metal_crystal, pocket_crystal
from bandwatch.adapters._simulator._scene import histogram
from bandwatch.monitor import Monitor, Settings, reconstruct
from bandwatch.monitor._contracts._events import EventBatch, RunEnd
from bandwatch.monitor._contracts._grid import Axis, Grid
from bandwatch.solver._analysis._decay import bin_means, fit_decays
from bandwatch.solver._analysis._temperature import electron_temperatures
from benchmarks.pump_probe import bin_means as true_population
from benchmarks.pump_probe import with_true_bands

POCKET = pocket_crystal(0, bins=20)
DELAYS = POCKET.grid.node_axes[2]
STORED = [f"{n}{e}" for n in ("population", "lifetime", "time_zero") for e in ("", "_error")]


@pytest.fixture(scope="module")
def cube():
    return histogram(POCKET, POCKET.grid, 8e5, np.random.default_rng(0))


@pytest.mark.parametrize("where", ["nowhere", "filled", "everywhere"])
def test_the_pocket_is_measured_wherever_the_solver_supports_it(cube, where):
    kx, ky, _ = POCKET.grid.node_axes
    truth = true_population(POCKET)
    filled = (POCKET.occupation(kx[:, None], ky) > 0.02)[..., None] & (truth > 0.005)
    found = with_true_bands(POCKET, cube, filled if where == "filled" else where == "everywhere")
    missed = found.population[0] - truth
    # A curved background leaves the same small offset at every delay.
    assert abs(missed.mean()) < 0.05 * truth.max()
    assert 0.5 < np.std(missed / found.population_error[0]) < 1.5
    assert abs(found.time_zero - POCKET.time_zero) < 3 * found.time_zero_error < 0.1
    assert abs(found.lifetime[0] - POCKET.lifetime) < 3 * found.lifetime_error[0] < 0.25
    assert np.isnan(found.lifetime[1:]).all() and np.isnan(found.temperature).all()
    assert found.unpumped[:3].all() and not found.unpumped[4:].any()


def test_neither_uneven_exposure_nor_scaled_intensities_change_the_answer(cube):
    kept = np.where(np.arange(16) % 3, 1, 0.3) * (np.arange(16) != 9)
    uneven = np.random.default_rng(0).binomial(cube, kept[:, None])
    counted = with_true_bands(POCKET, uneven, False)
    scaled = with_true_bands(POCKET, 0.37 * uneven, False, noise_scale=0.37)
    assert np.isnan(counted.population[:, 9]).all() and np.isnan(counted.lifetime[1:]).all()
    assert abs(counted.lifetime[0] - POCKET.lifetime) < 3 * counted.lifetime_error[0]
    for name in STORED:
        np.testing.assert_allclose(getattr(scaled, name), getattr(counted, name), rtol=0.01)


def test_without_a_pump_nothing_is_found():
    cube = histogram(replace(POCKET, filling=0), POCKET.grid, 3e5, np.random.default_rng(1))
    found = with_true_bands(POCKET, cube, False)
    assert np.isnan([found.time_zero, *found.lifetime, *found.population[0]]).all()
    assert np.isfinite(found.population[1:]).all() and not found.unpumped.any()


def decay_of(curve, noise, rng):
    values = (curve + noise * rng.normal(size=len(curve)))[None]
    return fit_decays(DELAYS, values, np.full(values.shape, noise), np.ones(16), np.zeros(1))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_errors_of_a_decay_are_true_whichever_way_the_stage_runs(direction):
    rng, pulls = np.random.default_rng(0), []
    for zero in rng.uniform(0, 0.2, 12):
        curve = bin_means((DELAYS - zero) / 0.2, 0.25, np.array(0.2 / 0.6))[::direction]
        found, zero = decay_of(curve, 0.02, rng), zero if direction > 0 else 1.6 - zero
        pulls.append((found.time_zero - zero) / found.time_zero_error)
        pulls.append((found.lifetime[0] - 0.6) / found.lifetime_error[0])
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_a_step_has_no_lifetime_and_a_scan_that_starts_late_has_no_time_zero():
    rng = np.random.default_rng(0)
    step = decay_of(1.0 * (DELAYS > 0.2), 0.02, rng)
    assert step.time_zero == pytest.approx(0.2, abs=0.03) and np.isnan(step.lifetime[0])
    assert np.isnan(decay_of(np.exp(-(DELAYS + 1) / 0.6), 0.01, rng).time_zero)


@pytest.mark.parametrize("resolution", [0, 0.04])
def test_a_metals_temperature_is_told_from_the_resolution(resolution):
    metal, rng = hot_metal_crystal(), np.random.default_rng(0)
    axis, delays = metal.grid.axes["energy"], np.array([-0.5, 0.2, 0.6, 1.5])
    energies = (metal.draw_at(np.full(60_000, delay), rng)["energy"] for delay in delays)
    blurred = (rng.normal(energy, resolution) for energy in energies)
    spectra = np.array([np.histogram(e, axis.bins, (axis.min, axis.max))[0] for e in blurred])
    spectra = np.vstack([spectra, 0 * spectra[0]])
    kelvin, error, _ = electron_temperatures(spectra, axis.centres, -0.01, 0.16)
    truth = metal.electron_temperature(delays)
    assert np.all(abs(kelvin[:4] - truth) < 3 * error[:4]) and np.all(error[:4] < 0.2 * truth)
    assert np.isnan(kelvin[4])


def test_a_hot_metals_bands_file_holds_its_temperature(tmp_path):
    metal = hot_metal_crystal()
    coarse = dict.fromkeys(("kx", "ky"), Axis(min=-1, max=1, bins=20))
    metal = replace(metal, grid=Grid({**metal.grid.axes, **coarse}))
    bands = reconstruct(simulate_cube(metal, 3e5), theory_bands(metal))
    save_bands(tmp_path / "bands.h5", bands)
    with h5py.File(tmp_path / "bands.h5") as file:
        stored = {name: data[()] for name, data in file["response"].items()}
    assert [stored[name].shape for name in STORED] == [(1, 16)] * 2 + [(1,)] * 2 + [()] * 2
    assert stored["time_zero"] == pytest.approx(0, abs=0.06)
    assert stored["cooling_time"] == pytest.approx(metal.lifetime, rel=0.2)
    pulls = (stored["temperature"] - metal.electron_temperature(DELAYS)) / stored[
        "temperature_error"
    ]
    assert np.abs(np.delete(pulls, [3, 4])).max() < 3.5
    again = read_bands(tmp_path / "bands.h5")
    xr.testing.assert_equal(again["response_time_zero"], bands["response_time_zero"])


def test_a_run_in_femtoseconds_stores_its_decay_in_picoseconds(tmp_path):
    axes = {**POCKET.grid.axes, "delay": Axis(min=-800, max=2400, bins=16, unit="fs")}
    monitor = Monitor(Settings(axes=axes), POCKET.seed, archive=RunArchive(tmp_path / "run.h5"))
    columns = POCKET.draw(600_000, np.random.default_rng(0))
    columns |= {"delay": 1000 * columns["delay"], "timeStamp": np.linspace(1e9, 1e9 + 1, 600_000)}
    monitor.feed(EventBatch(columns))
    monitor.feed(RunEnd())
    with h5py.File(tmp_path / "run.h5") as file:
        assert {*STORED, "shift"} <= set(file["response"])
        assert file["response/time_zero"][()] == pytest.approx(POCKET.time_zero, abs=0.06)
        assert file["response/lifetime"][0] == pytest.approx(POCKET.lifetime, rel=0.3)
    live, stored = monitor.latest(), open_run(tmp_path / "run.h5").latest()
    np.testing.assert_equal(vars(stored.dynamics), vars(live.dynamics))
    np.testing.assert_equal(stored.row.lifetime, live.dynamics.lifetime)
    assert stored.row.time_zero == live.dynamics.time_zero


def test_electrons_that_cross_the_fermi_level_do_not_pass_for_exposure():
    metal = hot_metal_crystal()
    cube = histogram(metal, metal.grid, 1e6, np.random.default_rng(0))
    deep = cube[..., metal.grid.energy < -0.4].sum(axis=(0, 1, 3))
    share = deep / with_true_bands(metal, cube, True).exposure
    assert share[4:6].mean() == pytest.approx(share[:3].mean(), rel=0.012)

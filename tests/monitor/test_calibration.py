"""The compiled pass against the equations in plain numpy. test_sed_reference has real data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from bandwatch.adapters._config._sed_config import parse_sed_config
from bandwatch.monitor._contracts._events import INVALID, OUTSIDE, EventBatch
from bandwatch.monitor._ingest import _kernel
from bandwatch.monitor._ingest._binner import Binner, describe_misses
from bandwatch.monitor._ingest._scatter import scatter
from bandwatch.solver._core._errors import InputError
from tests.event_samples import SCALES, grid_of

seeds = st.integers(0, 2**32)


def calibration(momentum=(), energy=(), **sections):
    momentum, energy = SCALES["momentum"] | dict(momentum), SCALES["energy"] | dict(energy)
    return parse_sed_config({"momentum": momentum, "energy": energy, **sections}).calibration


def raw(n=1500, seed=0, **values):
    rng = np.random.default_rng(seed)
    columns = {name: rng.integers(300, 1700, n).astype("u2") for name in ("X", "Y", "t", "ADC")}
    return EventBatch(columns | {"z": rng.normal(3, 1, n)}, values=values)


def plain_voxels(grid, columns):
    places = [
        np.round((columns[name] - grid.axes[name].min) / grid.axes[name].step, 11)
        for name in grid.names
    ]
    places, shape = np.array(places), np.array(grid.shape)[:, None]
    inside = ((places >= 0) & (places <= shape)).all(axis=0)
    index = np.minimum(np.where(inside, places, 0).astype(int), shape - 1)
    voxels = np.where(inside, np.ravel_multi_index(index, grid.shape), OUTSIDE)
    return np.where(np.isnan(places).any(axis=0), INVALID, voxels)


@given(seeds, st.integers(0, 1300), st.booleans())
def test_voxels_match_numpy_on_edges_and_beyond(seed, n, fourth):
    rng = np.random.default_rng(seed)
    grid = grid_of(**({"temperature": (10, 31, 7)} if fourth else {}))
    columns = {}
    for name, axis in grid.axes.items():
        odd = [*np.linspace(axis.min, axis.max, axis.bins + 1), np.nan, np.inf, -np.inf, 1e200]
        usual = rng.uniform(axis.min - 0.2, axis.max + 0.2, n)
        columns[name] = np.where(rng.random(n) < 0.3, rng.choice(odd, n), usual)
    np.testing.assert_array_equal(
        Binner(grid).voxels(EventBatch(columns)), plain_voxels(grid, columns)
    )


@given(seeds, st.integers(0, 10_000))
def test_scatter_matches_bincount_and_undoes_itself(seed, n):
    voxels = np.random.default_rng(seed).choice([*range(50), OUTSIDE, INVALID], n).astype("u4")
    cube = np.zeros(50, np.uint32)
    assert scatter(cube, voxels) == (np.sum(voxels == OUTSIDE), np.sum(voxels == INVALID))
    np.testing.assert_array_equal(cube, np.bincount(voxels[voxels < 50], minlength=50))
    scatter(cube, voxels, -1)
    assert not cube.any()


def lorentzian(a, gamma, q):
    return 1e5 * a / (np.pi * gamma) * (gamma**2 / (q + gamma**2) - 1)


@pytest.mark.parametrize(
    ("kind", "shift"),
    [
        ("spherical", lambda x2, y2: -250 * (1 - np.sqrt(1 - (x2 + y2) / 800**2))),
        ("Lorentzian", lambda x2, y2: lorentzian(2.5, 900, x2 + y2)),
        ("Lorentzian_asymmetric", lambda x2, y2: lorentzian(2.5, 900, y2) + lorentzian(1, 600, x2)),
        (
            "Gaussian",
            lambda x2, y2: 5e4 / (700 * np.sqrt(2 * np.pi)) * np.expm1(-(x2 + y2) / 980_000),
        ),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_energy_follows_the_equations(kind, shift, sign):
    correction = {"correction_type": kind, "amplitude": 2.5, "center": [950, 1020], "gamma": 900}
    correction |= {"diameter": 800, "sigma": 700, "amplitude2": 1, "gamma2": 600}
    scale = {"d": 1.1, "t0": -1e-6, "E0": -4, "energy_scale": "kinetic" if sign > 0 else "binding"}
    offsets = {"constant": 0.3, "columns": {"z": {"weight": -2, "preserve_mean": True}}}
    steps = calibration(
        energy={"correction": correction, "calibration": scale, "offsets": offsets},
        dataframe={"tof_binwidth": "1e-10", "tof_binning": 3},
    )
    batch = raw(sampleBias=19.0)
    x, y, tof, z = (batch.columns[name].astype(float) for name in ("X", "Y", "t", "z"))
    with np.errstate(invalid="ignore"):
        seconds = (tof + shift((x - 950) ** 2, (y - 1020) ** 2)) * 3e-10 + 1e-6
    expected = -4 + sign * (2.84281e-12 * (1.1 / seconds) ** 2 + 19.3 - 2 * (z - z.mean()))
    found = Binner(grid_of(), steps, jitter=False).coordinates(batch)["energy"]
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_polynomial_has_no_sign_but_its_bias_has():
    scale = {"coeffs": [1e-6, -2e-3], "E0": 5, "offset": 99, "energy_scale": "binding"}
    batch = raw(sampleBias=2.0)
    found = Binner(grid_of(), calibration(energy={"calibration": scale}), False).coordinates(batch)
    tof = batch.columns["t"].astype(float)
    np.testing.assert_allclose(found["energy"], np.polyval([1e-6, -2e-3, 3], tof))


@pytest.mark.parametrize(
    ("given", "ends"),
    [
        ({}, (0, -20)),
        ({"delay_range": [-1, 3]}, (-1, 3)),
        ({"delay_range_mm": [1, 4], "time0": 2.5}, (-10, 10)),
    ],
)
def test_delay_from_the_adc_then_offsets_then_flip(given, ends):
    offsets = {"constant": 1, "flip_delay_axis": True}
    offsets["columns"] = {"z": {"weight": 2, "reduction": "mean"}}
    delay = {"adc_range": [400, 8000], "calibration": given, "offsets": offsets}
    steps = calibration(delay=delay, dataframe={"adc_binning": 4})
    batch = raw(delay_p1=15.0, delay_p2=12.0, delay_t0=15.0)
    found = Binner(grid_of(delay=(0, 1, 2)), steps).coordinates(batch)["delay"]
    stage = np.interp(batch.columns["ADC"], [100, 2000], ends)
    np.testing.assert_allclose(found, -(stage + 1 + 2 * batch.columns["z"].mean()))


def test_distortion_inverts_the_spline_and_invents_no_position():
    turns = np.radians([135, 45, -45, -135])
    ideal = 256 + 100 * np.column_stack([np.cos(turns), np.sin(turns)])
    measured = ideal + np.array([[0, 0], [6, -3], [-2, 5], [-4, -2]])
    correction = {"feature_points": measured[[2, 0, 3, 1]].tolist(), "rotation_symmetry": 4}
    steps = calibration(
        {"correction": correction, "transformations": {"scale": 1.05, "xtrans": -9}}
    )
    spline = RBFInterpolator([*ideal, [256, 256]], [*measured, [256, 256]])
    final = np.random.default_rng(0).uniform(120, 400, (500, 2))
    x, y = (-256 + 4 * spline((final - [-9, 0]) / 1.05 * 512 / 511)).T
    x[:3] = -1, 1900, np.nan
    found = Binner(grid_of(), steps).coordinates(EventBatch({"X": x, "Y": y, "t": x}))
    expected = (-256 + 4 * final - 1000) / 1000
    expected[:3] = np.nan
    np.testing.assert_allclose(np.column_stack([found["kx"], found["ky"]]), expected, atol=2e-5)


def test_an_unknown_sector_is_invalid():
    steps = calibration(dataframe={"sector_delays": [0, 100]})
    columns = dict.fromkeys("XYt", np.full(5, 1000)) | {
        "dldSectorID": np.array([0, 1, 2, -1, np.nan])
    }
    found = Binner(grid_of(), steps, jitter=False).coordinates(EventBatch(columns))["energy"]
    np.testing.assert_allclose(found, [-1, -1.1, np.nan, np.nan, np.nan])


def test_jitter_is_uniform_independent_and_only_on_whole_steps():
    batch = raw(50_000)
    batch = replace(batch, columns={**batch.columns, "Y": batch.columns["Y"] + 0.25})
    shaken, still = (Binner(grid_of(), calibration(), j).coordinates(batch) for j in (True, False))
    dx, dy, dt = (1000 * (shaken[name] - still[name]) for name in ("kx", "ky", "energy"))
    assert not dy.any()
    counts = np.histogram2d(dx, dt, 5, [(-0.5, 0.5)] * 2)[0]
    assert counts.sum() == 50_000
    assert np.abs(counts - 2000).max() < 4 * np.sqrt(2000)
    assert abs(np.corrcoef(dx[1:], dx[:-1])[0, 1]) < 0.02


@given(st.lists(st.integers(0, 1500), max_size=5), st.integers(0, 2**63))
def test_batching_does_not_change_the_voxels(cuts, first):
    batch = replace(raw(), first_event=first)
    binner = Binner(grid_of(kx=(-1, 1, 6000)), calibration())
    edges = [0, *sorted(cuts), 1500]
    parts = [binner.voxels(batch.rows(*edges[i : i + 2])) for i in range(len(edges) - 1)]
    np.testing.assert_array_equal(np.concatenate(parts), binner.voxels(batch))


def test_threads_do_not_change_the_voxels():
    batch, binner = raw(250_001), Binner(grid_of(kx=(-1, 1, 6000)), calibration())
    np.testing.assert_array_equal(
        binner.voxels(batch)[-70_000:], binner.voxels(batch.rows(180_001, 250_001))
    )


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<i2", "<u4", "<i8", "<u8", "<f4", ">f4", "<f8"])
def test_any_wire_column_goes_through_one_compiled_signature(dtype):
    batch, binner = raw(), Binner(grid_of(), calibration())
    misaligned = {
        name: np.frombuffer(b"\0" + column.astype(dtype).tobytes(), dtype, offset=1)
        for name, column in batch.columns.items()
    }
    np.testing.assert_array_equal(binner.voxels(EventBatch(misaligned)), binner.voxels(batch))
    assert len(_kernel.calibrate.signatures) == 1


def test_calibrated_events_are_left_alone():
    columns = dict.fromkeys(["kx", "ky", "energy", "delay"], np.array([0.0, -1.0]))
    steps = calibration(energy={"offsets": {"constant": 5}}, delay={"offsets": {"constant": 5}})
    batch = EventBatch({**raw(2).columns, **columns}, values={"sampleBias": 9.0})
    found = Binner(grid_of(delay=(-2, 2, 4)), steps).coordinates(batch)
    assert {name: list(values) for name, values in found.items()} == {
        name: [0, -1] for name in columns
    }


def test_a_per_batch_value_can_be_the_fourth_axis():
    grid = grid_of(temperature=(0, 100, 10))
    voxels = Binner(grid, calibration()).voxels(raw(Temperature=77.0))
    assert set(np.unravel_index(voxels, grid.shape)[2]) == {7}


def test_the_mean_runs_unless_the_source_gives_it():
    steps = calibration(energy={"offsets": {"columns": {"z": {"reduction": "mean"}}}})
    binner = Binner(grid_of(), steps, jitter=False)

    def batch(*z, **values):
        columns = dict.fromkeys("XYt", np.full(len(z), 2000)) | {"z": np.array(z)}
        return EventBatch(columns, values=values)

    binner.voxels(batch(1.0, np.nan, 2.0))
    for _ in range(2):
        assert binner.coordinates(batch(6.0))["energy"] == pytest.approx(3)
    assert binner.coordinates(batch(6.0, mean_z=-7.0))["energy"] == pytest.approx(-7)


@pytest.mark.parametrize(
    ("binner", "message"),
    [
        (lambda: Binner(grid_of()), "no column 'kx' and no momentum calibration.*X, Y, t"),
        (lambda: Binner(grid_of(heat=(0, 1, 2)), calibration()), "no column 'heat'"),
        (lambda: Binner(grid_of(delay=(0, 1, 2)), calibration()), "stage's range is unknown"),
    ],
)
def test_what_is_missing_is_named(binner, message):
    with pytest.raises(InputError, match=message):
        binner().voxels(raw())


def test_misses_are_explained_by_the_axes_at_fault():
    places = {"kx": np.zeros(101), "ky": np.full(101, np.nan), "energy": np.linspace(20, 30, 101)}
    text = describe_misses(grid_of(), places)
    assert "energy from 20.5 to 29.5 eV, and the axis runs from -2 to 0" in text
    assert "ky is NaN for 100%" in text
    assert "kx" not in text

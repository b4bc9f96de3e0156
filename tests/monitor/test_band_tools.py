"""Cuts, tiling, tidying, local parameters and comparison, on bands given by formulas."""

import json

import numpy as np
import pytest
import xarray as xr

from bandwatch.monitor import (
    Settings,
    approximate,
    compare,
    cut,
    local_parameters,
    smooth,
    symmetrise,
    tile,
)
from bandwatch.monitor._loop._tracked import check_tracked, measure_tracked
from bandwatch.monitor._offline._labelled import fit_of
from bandwatch.monitor._offline._seeding import choose_seed
from bandwatch.solver import InputError
from bandwatch.solver._analysis._path import k_path
from bandwatch.solver._core._geometry import Zone
from bandwatch.solver._core._models import FREE_ELECTRON, wse2

ZONE = Zone("hexagon", 3.28)
SIXFOLD = {"rotation": 6, "mirror": True}
K = 4 * np.pi / (3 * 3.28)


def mapped(formula, kx=(-1.6, 1.6, 81), ky=None):
    kx, ky = np.linspace(*kx), np.linspace(*(ky or kx))
    energy = np.array(formula(*np.meshgrid(kx, ky, indexing="ij")))
    return xr.DataArray(energy, {"band": np.arange(len(energy)), "kx": kx, "ky": ky}, name="energy")


def measured(energy, error, **tuning):
    bands = energy.to_dataset(name="energy").assign(uncertainty=xr.full_like(energy, error))
    return bands.assign_attrs(tuning=json.dumps(tuning))


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


@pytest.mark.parametrize("words", ["G-M-K-G", "ΓMKΓ", "gamma, m, k, Gamma", "Γ–M–K–Γ"])
def test_a_named_path_has_the_zones_legs(words):
    path = k_path(words, ZONE, 0.01)
    assert path.labels == ("Γ", "M", "K", "Γ")
    assert np.diff(path.corners) == pytest.approx([K * 3**0.5 / 2, K / 2, K])


@pytest.mark.parametrize(
    ("words", "zone", "cause"),
    [
        ("G-X", ZONE, "no point X"),
        ("G-K", None, "needs a zone"),
        ("G", ZONE, "two points"),
        ("(0,0) (1;2)", None, "not a momentum"),
        ("(5,5) (6,-6)", None, "outside"),
    ],
)
def test_a_bad_path_says_why(words, zone, cause):
    with pytest.raises(InputError, match=cause):
        cut(mapped(wse2), words, zone)


def test_bands_and_cubes_are_cut_along_the_same_points():
    bands = mapped(wse2)
    line = cut(bands, "G-M-K'-(0,-3)", ZONE)
    inside = np.abs(line["ky"].to_numpy()) < 1.6
    assert np.abs(line - wse2(line["kx"].values, line["ky"].values))[:, inside].max() < 0.004
    assert line[:, -1].isnull().all()
    cube = bands.rename(None).rename(band="E").assign_coords(E=[0.0, 1.0])
    assert np.allclose(cut(cube, "G-M-K'-(0,-3)", ZONE), line.T, equal_nan=True)


@pytest.mark.parametrize("ragged", [False, True])
def test_a_wedge_tiles_the_zone_and_beyond(ragged):
    wedge = mapped(wse2, (0, 0.7, 57), (0, 1.3, 105))
    if ragged:
        wedge = wedge.where(wedge.kx <= wedge.ky * np.tan(np.pi / 6) + 0.013)
    whole = tile(wedge, SIXFOLD, ZONE)
    assert np.abs(whole.values - wse2(*np.meshgrid(whole.kx, whole.ky, indexing="ij"))).max() < 0.01
    axes = (np.linspace(-2.5, 2.5, 40),) * 2
    settings = Settings(bands={"seed": "wedge.h5", "tile": True}, symmetry=SIXFOLD, zone=ZONE)
    seed = choose_seed(settings, wedge, axes).on(axes)
    assert np.abs(seed - wse2(*np.meshgrid(*axes, indexing="ij"))).max() < 0.01
    with pytest.raises(InputError, match="needs a symmetry"):
        tile(wedge, None)


def test_symmetrising_averages_noise_and_fills_what_was_not_measured():
    truth = mapped(wse2)
    noisy = truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
    hole = (abs(truth.kx - 0.5) < 0.2) & (abs(truth.ky) < 0.2)
    bands = measured(noisy.where(~hole, 9.0), 0.02).assign(supported=~hole & (truth < 0))
    result = symmetrise(bands, SIXFOLD)
    assert result["supported"].all()
    assert rms((result["energy"] - truth).where(np.hypot(truth.kx, truth.ky) < 1.5)) < 0.006
    assert np.allclose(result["uncertainty"], 0.02)


def test_total_variation_removes_noise_and_keeps_a_step():
    truth = mapped(lambda kx, ky: [0.3 * (kx > 0) + 0.05 * ky])
    bands = measured(truth + np.random.default_rng(0).normal(0, 0.02, truth.shape), 0.02)
    smoothed = smooth(bands)["energy"]
    assert rms(smoothed - truth) < 0.005
    assert (smoothed[0, 41] - smoothed[0, 40]).mean() > 0.9 * 0.3


def valley(kx, ky):
    q = kx - 0.03 + 1j * (ky + 0.02)
    warped = (q**3 * np.exp(0.7j)).real
    pairs = ((-0.7, -0.62, 5.3), (-1.12, -0.74, 4.0))
    return [top + FREE_ELECTRON * abs(q) ** 2 / mass + c * warped for top, mass, c in pairs]


@pytest.mark.parametrize("at", ["max", (0.0, 0.0)])
def test_masses_warping_and_gap_at_a_maximum_that_is_off_centre(at):
    found = local_parameters(mapped(valley, (-0.2, 0.2, 30)), at, 0.13)
    assert (found["kx"], found["ky"]) == pytest.approx((0.03, -0.02), abs=1e-4)
    assert found["mass"].values == pytest.approx([-0.62, -0.74], rel=1e-3)
    assert found["warping"].values == pytest.approx([5.3, 4.0], rel=1e-3)
    assert found["gap"].values == pytest.approx([0.42, np.nan], abs=1e-5, nan_ok=True)


def test_a_saddle_has_two_masses_and_a_direction():
    def saddle(kx, ky):
        q = (kx + 1j * ky) * np.exp(-1j * np.radians(30))
        return [FREE_ELECTRON * (q.real**2 / 0.71 - q.imag**2 / 1.6)]

    found = local_parameters(mapped(saddle, (-0.3, 0.3, 31)), (0.05, 0.05)).isel(band=0)
    assert [found[n] for n in ("mass_1", "mass_2", "angle")] == pytest.approx([0.71, -1.6, 30])


def test_a_mass_on_a_cut():
    line = mapped(lambda kx, ky: [FREE_ELECTRON * (kx - 0.1) ** 2 / 0.4]).isel(ky=0, drop=True)
    found = local_parameters(line.rename(kx="k"), 0.0, 0.3)
    assert (found["k"], found["mass"].item()) == pytest.approx((0.1, 0.4))


@pytest.mark.parametrize("correlated", [1, 30])
def test_local_errors_match_the_scatter_of_correlated_noise(correlated):
    truth, rng = mapped(valley, (-0.3, 0.3, 40)), np.random.default_rng(1)
    cycles = np.hypot(*np.meshgrid(*[np.fft.fftfreq(40)] * 2))
    passed = cycles**2 <= 1 / (np.pi * correlated) if correlated > 1 else np.ones((40, 40))
    pulls, exact = [], local_parameters(truth, (0, 0), search=False)
    for _ in range(40):
        noise = np.fft.ifft2(np.fft.fft2(rng.normal(size=truth.shape)) * passed).real
        noisy = truth + 0.002 * noise / np.sqrt(passed.mean())
        found = local_parameters(
            measured(noisy, 0.002, correlated_nodes=correlated), (0, 0), search=False
        )
        pulls.append(
            [(found[n] - exact[n]) / found[f"{n}_error"] for n in ("energy", "mass", "warping")]
        )
    assert np.sqrt(np.mean(np.square(pulls), axis=(0, 2))) == pytest.approx([1, 1, 1], abs=0.25)


def test_a_point_without_data_is_refused():
    with pytest.raises(InputError, match="too few measured nodes"):
        local_parameters(mapped(wse2), (1.72, 0))


def test_tracked_values_use_whichever_k_point_is_measured():
    track = {
        "split": {"kind": "gap", "at": "K", "bands": [4, 5]},
        "top": {"kind": "energy", "at": "K", "bands": [4]},
        "elsewhere": {"kind": "mass", "at": "G", "bands": [4]},
        "not chosen": {"kind": "mass", "at": "K", "bands": [0]},
    }
    patch, settings = (
        mapped(wse2, (-0.2, 0.2, 21), (-1.5, -1.1, 21)),
        Settings(zone=ZONE, track=track),
    )
    found = measure_tracked(settings, fit_of(patch), (4, 5), (patch.kx.values, patch.ky.values))
    expected = [0.43, -0.7, np.nan, np.nan]
    assert [value for value, _ in found.values()] == pytest.approx(expected, abs=1e-3, nan_ok=True)
    with pytest.raises(InputError, match=r"track\.split\.bands"):
        check_tracked(settings, 2)


def test_distances_are_rms_energies_on_any_grids_and_leave_out_the_shift():
    def bent(kx, ky):
        return wse2(kx, ky) + 0.1 + np.array([0.02, 0.04])[:, None, None] * ky / 0.583

    first, second = mapped(wse2), mapped(bent, (1.5, -1.5, 150), (-1.4, 1.4, 131))
    pair = compare({"a": first, "b": second}, ZONE, order=8).sel(first="a", second="b")
    # The RMS of ky over the hexagon is 0.583 1/Å.
    assert pair["band_distance"].values == pytest.approx([0.02, 0.04], rel=0.03)
    assert [pair[n] for n in ("distance", "error", "shift")] == pytest.approx(
        [0.03, 0.01, 0.1], rel=0.03
    )
    assert (pair["cosine"] > 0.95).all()


def test_only_what_every_structure_measured_is_compared():
    bands = mapped(wse2, (-1.6, 1.6, 31))
    spoilt = bands.where(bands.kx < 0.5, 5.0)
    masked = measured(spoilt, 0).assign(supported=spoilt < 0)
    assert compare([bands, spoilt], order=4)["distance"].max() > 0.1
    assert compare([bands, spoilt, masked], order=4)["distance"].max() < 1e-9
    mirrored = compare([bands, -bands[:1]], order=4)
    assert mirrored["cosine"][0, 1].values == pytest.approx([-1])
    with pytest.raises(InputError, match="no band is measured at the same momenta"):
        compare([bands, bands.assign_coords(kx=bands.kx + 9)])
    assert compare([bands.isel(ky=[3]), bands.isel(ky=3)], order=4)["distance"].max() < 1e-9
    with pytest.raises(InputError, match="is a cut"):
        compare([bands, cut(bands, "G-K", ZONE)])


def test_the_largest_terms_approximate_a_band_with_the_stated_errors():
    bands = mapped(wse2, (-1.6, 1.6, 41))
    result = approximate(bands, 6, ZONE, order=12)
    residual = result["energy"] - bands
    average = np.sqrt((residual**2).mean(["kx", "ky"]))
    size = np.sqrt((bands.where(residual.notnull()) ** 2).mean(["kx", "ky"]))
    assert np.allclose(result["average_error"].sel(terms=6), average)
    assert np.allclose(result["relative_error"].sel(terms=6), average / size)
    assert (result["average_error"].diff("terms") < 0).all()
    assert (average < result["average_error"].sel(terms=1) / 5).all()


@pytest.mark.parametrize(("unit", "factor"), [("eV", 1), ("meV", 1000)])
def test_errors_are_taken_in_the_unit_that_they_state(unit, factor):
    energy = mapped(valley, (-0.2, 0.2, 30))
    expected = local_parameters(measured(energy, 0.002), (0, 0))
    bands = measured((factor * energy).assign_attrs(units=unit), 2.0)
    bands["uncertainty"].attrs["units"] = "meV"
    xr.testing.assert_allclose(local_parameters(bands, (0, 0)), expected)
    xr.testing.assert_allclose(local_parameters(smooth(bands, 0), (0, 0)), expected)


@pytest.mark.parametrize("note", ["by hand", "3", 3])
def test_another_programs_notes_are_passed_over(note):
    bands = measured(mapped(valley, (-0.2, 0.2, 30)), 0.002)
    found = local_parameters(smooth(bands.assign_attrs(tuning=note, settings=note), 0), (0, 0))
    xr.testing.assert_allclose(found, local_parameters(bands, (0, 0)))

"""Crossings, pockets and widths of bands whose truth is known, and the honesty of their errors."""

import json
import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from bandwatch.adapters import read_bands, save_bands
from bandwatch.dashboards._reports import metal_tables
from bandwatch.monitor import Settings, fermi_surface, line_widths, local_parameters
from bandwatch.monitor._loop import check_tracked, measure_tracked
from bandwatch.monitor._offline import label_fit
from bandwatch.solver import BandFit, InputError
from bandwatch.solver._analysis import fermi_contours
from bandwatch.solver._core import Lines

K = np.linspace(-1, 1, 64)
KX, KY = np.meshgrid(K, K, indexing="ij")
#: An ellipse with half axes 0.5 and 0.25 around (0.1, 0), and a cut that crosses at ± 0.5.
POCKET, AREA = 0.25 * ((KX - 0.1) ** 2 / 0.25 + KY**2 / 0.0625 - 1), math.pi / 8
CUT = K**2 - 0.25


def fit_to(energy, top=0.0, error=1e-3, **tuning):
    """One band, supported below ``top``. Elsewhere it is nonsense, which must not matter."""
    good = energy[None] < top
    shown = np.where(good, energy, -0.3)
    return BandFit(
        shown, np.full(good.shape, error), good, shown, "", "", {"fermi_level": 0.0} | tuning
    )


def labelled(fit, k=K):
    axes = {"k": k} if fit.energy.ndim == 2 else {"kx": k, "ky": k}
    return label_fit(fit, axes, Settings(), numbers=[4])


def with_widths(fit, **more):
    """Widths of 20 meV plus a tenth of the depth."""
    one, width = np.ones((1, *fit.energy.shape[1:])), 0.02 - 0.1 * fit.energy
    lines = Lines(one, np.ones(1), np.ones(1), one, np.ones((1, 8)), np.ones(8), width, 2e-3 * one)
    return replace(fit, lines=replace(lines, **more))


def noise(rng, shape, nodes):
    """Of unit variance, with about ``nodes`` nodes to each independent value."""
    cycles = np.linalg.norm(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"), axis=0)
    passed = np.exp(-((cycles * nodes ** (1 / len(shape)) / 0.57) ** 4))
    return fft.ifftn(fft.fftn(rng.normal(size=shape)) * np.sqrt(passed / passed.mean())).real


@pytest.mark.parametrize("top", [-0.015, 0, 0.05])
@pytest.mark.parametrize("order", [1, -1])
def test_a_cut_gives_k_fermi_and_velocity_wherever_its_support_ends(top, order):
    found = fermi_surface(labelled(fit_to(CUT, top), K[::order])).sortby("k")
    np.testing.assert_allclose(found["k"], [-0.5, 0.5], atol=1e-4)
    np.testing.assert_allclose(found["velocity"], 1, atol=2e-3)
    assert found["band"].values.tolist() == [4, 4]


@pytest.mark.parametrize("scale", [0.05, 20])
def test_no_threshold_is_in_ev_or_angstrom(scale):
    plain = fermi_surface(labelled(fit_to(CUT)))
    scaled = fermi_surface(labelled(fit_to(scale * CUT, error=scale * 1e-3), K / scale))
    np.testing.assert_allclose(scaled["k_error"], plain["k_error"] / scale, rtol=1e-6)
    np.testing.assert_allclose(scaled["velocity"], plain["velocity"] * scale**2)


@pytest.mark.parametrize(
    "fit",
    [
        fit_to(CUT, top=-0.12),
        fit_to(-(K**2) - 0.02),
        fit_to(1e-3 * np.sin(9 * K), top=1),
        fit_to(1e-3 * np.sin(9 * KX) * np.cos(7 * KY), top=1),
        fit_to(CUT, top=-9),
    ],
    ids=["ends far below", "turns back", "lies along it", "a map along it", "unsupported"],
)
def test_a_band_that_is_not_seen_to_cross_has_no_crossing(fit):
    assert not fermi_surface(labelled(fit)).sizes["crossing"]
    assert "No band is seen to cross" in metal_tables(labelled(fit))[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pocket_gives_its_area_as_a_density(sign):
    found = fermi_surface(labelled(fit_to(sign * POCKET)))
    assert found["area"].item() == pytest.approx(AREA, rel=2e-4)
    assert found["density"].item() == pytest.approx(1.9894e14, rel=2e-4)
    assert found["holes"].item() == (sign < 0)


def test_a_pocket_closes_where_its_support_ends_a_node_short():
    found = fermi_surface(labelled(fit_to(KX**2 + KY**2 - 0.25, top=-0.03)))
    assert found["area"].item() == pytest.approx(math.pi / 4, rel=2e-4)


def test_a_pocket_with_an_unmeasured_side_has_a_contour_but_no_area():
    fit = fit_to(POCKET)
    found = fermi_surface(labelled(replace(fit, supported=fit.supported & (KX < 0.3))))
    assert (found.sizes["pocket"], set(found["contour"].values)) == (0, {0})
    np.testing.assert_allclose(np.hypot(2 * found["kx"] - 0.2, 4 * found["ky"]), 1, atol=5e-3)


@pytest.mark.parametrize("nodes", [1, 8])
def test_errors_are_the_scatter(nodes):
    rng, pulls = np.random.default_rng(0), []
    for _ in range(40):
        level, stated = rng.normal(0, 3e-4), {"fermi_level_error": 3e-4, "error": 2e-3}
        cut, pocket = (
            fermi_contours(
                fit_to(
                    truth + 2e-3 * noise(rng, truth.shape, nodes**truth.ndim),
                    0.03,
                    **stated | {"fermi_level": level, "correlated_nodes": nodes**truth.ndim},
                ),
                (K,) * truth.ndim,
            )[-1]
            for truth in (CUT, KX**2 + KY**2 - 0.25)
        )
        pairs = (cut.k.item(), cut.k_error.item()), (cut.velocity[0], cut.velocity_error[0])
        values, errors = np.transpose([*pairs, pocket.pocket.area, pocket.pocket.mean_velocity])
        pulls.append((values - [0.5, 1, math.pi / 4, 1]) / errors)
    of_crossing, of_pocket = np.sqrt(np.mean(np.square(pulls), axis=0)).reshape(2, 2)
    np.testing.assert_allclose(of_crossing, 0.95, atol=0.35)
    assert np.all(of_pocket < 1)


def test_a_band_that_is_off_by_its_error_everywhere_has_an_area_within_about_its_own():
    found = fermi_surface(labelled(fit_to(POCKET + 1e-3, top=0.05, correlated_nodes=100)))
    assert (AREA - found["area"].item()) / found["area_error"].item() == pytest.approx(1, abs=0.1)


@given(st.integers(0, 1000), st.lists(st.integers(1, 14), min_size=1, max_size=2))
def test_ragged_bands_give_finite_crossings_or_none(seed, shape):
    rng = np.random.default_rng(seed)
    fit = fit_to(rng.choice([-1, -0.5, 0, 0.5, 1, np.nan], shape), top=rng.choice([0, 0.7, 2]))
    fit = replace(fit, uncertainty=rng.choice([0, 0.01, 0.01, 1, np.nan], fit.energy.shape))
    for contour in fermi_contours(fit, tuple(np.arange(n) for n in shape)):
        assert np.isfinite([*contour.k.T, contour.k_error, contour.velocity_error]).all()
        assert np.all((contour.k > -2) & (contour.k < np.add(shape, 1)))
        assert not contour.pocket or np.isfinite(contour.pocket.k_fermi).all()


def test_a_curved_edge_is_followed():
    sag = -0.04 * K**2
    found = fermi_surface(labelled(with_widths(fit_to(CUT + sag), level=sag)))
    np.testing.assert_allclose(found["k"], [-0.5, 0.5], atol=1e-4)


def test_bands_without_an_edge_need_a_level():
    theory = labelled(fit_to(CUT, top=9))["energy"]
    with pytest.raises(InputError, match="give the level"):
        fermi_surface(theory)
    np.testing.assert_allclose(fermi_surface(theory, -0.09)["k"], [-0.4, 0.4], atol=1e-4)


def test_files_and_tables_hold_the_fermi_surface_and_the_widths(tmp_path):
    bands = labelled(with_widths(fit_to(POCKET)))
    save_bands(tmp_path / "bands.h5", bands)
    with h5py.File(tmp_path / "bands.h5") as file:
        assert file["fermi/area"][0] == pytest.approx(AREA, rel=2e-4)
        assert json.loads(file["fermi/kx"].attrs["dimensions"]) == ["crossing"]
        np.testing.assert_allclose(file["widths/width"], 0.02 - 0.1 * file["widths/energy"][()])
    widths = line_widths(read_bands(tmp_path / "bands.h5"))
    np.testing.assert_allclose(widths["width_error"].dropna("step"), 2e-3)
    pockets, widths = metal_tables(bands)
    assert "4, electrons" in pockets and "19.89" in pockets
    assert "± 2.0" in widths


def tracked(fit, axes, **given):
    settings = Settings(track={"it": {"bands": [4], **given}})
    return measure_tracked(settings, with_widths(fit), [4], axes)["it"][0]


def test_all_can_be_tracked_on_maps_and_cuts():
    on_map = fit_to(POCKET), (K, K)
    assert tracked(*on_map, kind="density", at=(0, 0)) == pytest.approx(1.9894e14, rel=2e-4)
    assert tracked(*on_map, kind="k_fermi", at=(0, 0)) == pytest.approx(8**-0.5, rel=2e-4)
    assert math.isnan(tracked(*on_map, kind="velocity", at=(0.9, 0)))
    for on_cut in ((fit_to(CUT), (K,)), (fit_to(CUT[:, None]), (K, np.zeros(1)))):
        assert tracked(*on_cut, kind="k_fermi", at=-0.45) == pytest.approx(-0.5, abs=1e-4)
        assert tracked(*on_cut, kind="velocity", at=0.45) == pytest.approx(1, abs=2e-3)
        assert tracked(*on_cut, kind="width", at=0) == pytest.approx(0.044, abs=5e-4)
        assert tracked(*on_cut, kind="mass", at=0) == pytest.approx(3.81, abs=0.01)
        assert math.isnan(tracked(*on_cut, kind="k_fermi", at=0.1))
        assert math.isnan(tracked(*on_cut, kind="mass", at=(0, 0.9)))


@pytest.mark.parametrize(("rows", "at", "cause"), [(1, (0, 0), "needs a map"), (8, 0, "a name or")])
def test_what_cannot_be_tracked_is_refused_before_the_run(rows, at, cause):
    axis = {"min": -1, "max": 1, "bins": 16}
    axes = {"kx": axis, "ky": axis | {"bins": rows}, "energy": axis}
    with pytest.raises(InputError, match=cause):
        check_tracked(
            Settings(axes=axes, track={"n": {"kind": "density", "at": at, "bands": [0]}}), 1
        )


def test_masses_warping_and_energies_inherit_the_error_bars_and_their_correlation():
    def errors(**given):
        found = local_parameters(labelled(fit_to(POCKET, 9, **given)), (0.1, 0), 0.3)
        return np.array([found[f"{name}_error"].item() for name in ("energy", "mass", "warping")])

    np.testing.assert_allclose(errors(error=3e-3), 3 * errors(), rtol=1e-4)
    assert np.all(errors(correlated_nodes=25) > 3 * errors())
    assert errors(correlated_nodes=K.size**2)[0] == pytest.approx(1e-3, rel=0.05)

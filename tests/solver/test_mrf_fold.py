"""Symmetrisation on awkward grids, and the picture that the page shows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._errors import InputError
from bandwatch.solver._core._geometry import Symmetry
from bandwatch.solver._core._problem import Preprocessing, Problem, SolverOptions
from bandwatch.solver._core._seed import Seed
from bandwatch.solver._mrf._display import preprocess_for_display
from bandwatch.solver._mrf._fold import Fold
from bandwatch.solver._mrf._survey import on_detector

AXES = np.linspace(-0.8013, 1.2, 61), np.linspace(0.9017, -0.7, 40)
KX, KY = np.meshgrid(*AXES, indexing="ij")
RAW = SolverOptions(preprocessing=Preprocessing(equalise=False, smoothing=(0, 0, 0)))

symmetries = st.builds(
    Symmetry,
    st.integers(1, 8),
    st.booleans(),
    st.floats(0, 180),
    st.tuples(st.floats(-1.5, 1.5), st.floats(-0.5, 0.5)),
)


def shown(cube, symmetry, options=RAW, axes=AXES, index=None):
    problem = Problem(axes, np.arange(cube.shape[-1]), Seed(1), symmetry, options)
    return preprocess_for_display(problem, Counts.from_dense(cube), index)


@given(symmetries)
def test_symmetrising_is_the_mean_of_the_images_on_the_grid(symmetry):
    cube = np.random.default_rng(0).uniform(1, 2, (*KX.shape, 3))
    sample = RegularGridInterpolator(AXES, cube)
    low, high = np.min([KX, KY], axis=(1, 2)), np.max([KX, KY], axis=(1, 2))
    half = (high - low) / (np.array(KX.shape) - 1) / 2
    total, images = 0, 0
    for operation in symmetry.operations():
        k = (np.stack([KX, KY], -1) - symmetry.centre) @ operation.T + symmetry.centre
        inside = np.all((k >= low - half) & (k <= high + half), axis=-1)[..., None]
        total, images = total + inside * sample(np.clip(k, low, high)), images + inside
    np.testing.assert_allclose(shown(cube, symmetry), total / images, atol=1e-3)


@given(symmetries)
def test_a_symmetric_surface_survives_the_wedge(symmetry):
    z = (KX - symmetry.centre[0] + 1j * (KY - symmetry.centre[1])) / 3
    z *= np.exp(-1j * np.radians(symmetry.mirror_angle))
    warp = z**symmetry.rotation
    surface = np.abs(z) ** 2 + (warp.real if symmetry.mirror else warp.imag)
    fold = Fold(AXES, symmetry, margin=4)
    error = np.abs(fold.unfold(fold.mean(surface[None]))[0] - surface)
    assert error[2:-2, 2:-2].max() < 0.01


def test_sixfold_with_mirrors_solves_under_a_third_of_the_nodes():
    k = np.linspace(-1.9, 1.9, 256)
    assert np.prod(Fold((k, k), Symmetry(6, True), margin=8).shape) < 256**2 / 3


def test_images_off_the_detector_do_not_darken():
    lit = np.hypot(KX - 0.3, KY) < 0.65
    cube = np.repeat(50 * lit[..., None], 4, axis=2).astype(np.uint32)
    np.testing.assert_allclose(shown(cube, Symmetry(6, True))[lit], 50, rtol=0.01)


@pytest.mark.parametrize("rate", [0.5, 5, 500])
def test_chance_gaps_stray_counts_and_a_hot_pixel_leave_the_detector_plain(rate):
    radius = np.hypot(KX, KY)
    electrons = np.random.default_rng(1).poisson(np.where(radius < 0.6, rate, rate / 500))
    electrons[30, 20] = 10**7
    lit = on_detector(electrons)
    assert lit[radius < 0.5].all()
    assert lit[radius > 0.8].mean() < 0.02


def test_the_picture_of_a_fourth_axis_is_one_slice_or_their_sum():
    cube = np.random.default_rng(0).poisson(3, (*KX.shape, 3, 5)).astype(np.uint32)
    axes = (*AXES, np.arange(3.0))
    np.testing.assert_allclose(shown(cube, Symmetry(), axes=axes), cube.sum(axis=2), rtol=1e-5)
    np.testing.assert_allclose(
        shown(cube, Symmetry(), axes=axes, index=1), cube[:, :, 1], rtol=1e-5
    )
    with pytest.raises(InputError, match="no slice 3"):
        shown(cube, Symmetry(), axes=axes, index=3)


def test_an_empty_window_gives_a_blank_picture():
    assert not shown(np.zeros((*KX.shape, 30)), Symmetry(4), SolverOptions()).any()

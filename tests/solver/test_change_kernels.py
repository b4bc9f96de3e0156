"""The compiled filters and projections against scipy and plain least squares."""

import numpy as np
import pytest
from scipy import ndimage

from bandwatch.solver._change._filters import blurred, box_sums
from bandwatch.solver._change._projection import Projection

#: A map in two slices, and a cut, whose second momentum is shorter than any filter.
SHAPES = [(2, 5, 4, 30), (1, 12, 1, 21)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("axis", "order"), [(0, 0), (1, 1), (2, 1), (3, 1), (3, 2)])
def test_the_blur_agrees_with_scipy(shape, axis, order):
    values, orders = np.random.default_rng(0).random(shape), order * (np.arange(4) == axis)
    plain = ndimage.gaussian_filter(values, (0, 1.8, 1.8, 0.8), orders, mode="nearest")
    np.testing.assert_allclose(blurred(values, (1.8, 0.8), axis, order), plain, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_box_sums_agree_with_scipy(shape):
    values = np.random.default_rng(0).random(shape[1:])
    plain = ndimage.correlate(values, np.ones((3, 5, 7)), mode="constant")
    np.testing.assert_allclose(box_sums(values, [3, 5, 7]), plain, rtol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("electrons", [1e2, 1e5])
def test_a_projection_leaves_what_least_squares_leaves(shape, electrons):
    rng, rows = np.random.default_rng(0), np.arange(shape[3]) >= shape[3] - 4
    variance = (electrons * rng.uniform(0.5, 1, shape)).astype(np.float32)
    variance[0, 0] = 0
    lines, pattern = rng.random((2, *shape)).astype(np.float32), rng.normal(size=shape)
    nodes = np.eye(np.prod(shape[:3])).reshape(-1, *shape[:3], 1)
    free = [*(node * line for node in nodes for line in lines), *np.eye(shape[3])[rows]]
    design = np.array([(np.sqrt(variance) * one).ravel() for one in free]).T
    scaled = (np.sqrt(variance) * pattern).ravel()
    plain = scaled - design @ np.linalg.lstsq(design, scaled)[0]
    # Two bands on one line, and one off the energy axis, take nothing more away.
    found = Projection(variance, np.array([*lines, lines[0], 0 * lines[0]]), rows)(pattern)
    np.testing.assert_allclose(found, plain, atol=1e-3 * np.sqrt(electrons))

"""The basis is Zernike's on a circle and orthonormal anywhere; the distance is an RMS energy."""

import numpy as np
import pytest

from bandwatch.solver._analysis._distance import coefficient_distance, cosine_similarity
from bandwatch.solver._analysis._zernike import zone_basis
from bandwatch.solver._core._errors import InputError
from bandwatch.solver._core._geometry import Zone

K = np.linspace(-1.3, 1.3, 61)
AXES = (K, K)
KX, KY = np.meshgrid(K, K, indexing="ij")
HEXAGON = Zone("hexagon", 3.28)


def gram(basis):
    return basis.values.T @ (basis.values * basis.area[:, None])


def test_on_a_circle_the_terms_are_nolls():
    k = np.linspace(-1, 1, 300)
    basis = zone_basis((k, k), Zone("circle", radius=1.0), 4)
    x, y = (c[basis.region] for c in np.meshgrid(k, k, indexing="ij"))
    r2 = x**2 + y**2
    noll = {
        2: 2 * x,
        3: 2 * y,
        4: 3**0.5 * (2 * r2 - 1),
        5: 6**0.5 * 2 * x * y,
        6: 6**0.5 * (x**2 - y**2),
        7: 8**0.5 * (3 * r2 - 2) * y,
        10: 8**0.5 * (x**3 - 3 * x * y**2),
        11: 5**0.5 * (6 * r2**2 - 6 * r2 + 1),
    }
    for number, expected in noll.items():
        np.testing.assert_allclose(basis.values[:, number - 1], expected, atol=0.02)
    assert basis.names[3] == "Z(2,0) bowl"


def test_on_a_hexagon_the_bowl_is_mahajans():
    k = np.linspace(-1, 1, 400)
    basis = zone_basis((k, k), Zone("hexagon", 4 * np.pi / 3), 2)
    r2 = np.add.outer(k**2, k**2)[basis.region]
    np.testing.assert_allclose(basis.values[:, 3], (5 / 43) ** 0.5 * (12 * r2 - 5), atol=0.01)


@pytest.mark.parametrize(
    ("zone", "measured", "order"),
    [
        (HEXAGON, None, 24),
        (Zone("rectangle", (3.0, 5.0), angle=20), None, 12),
        (HEXAGON, np.hypot(KX, KY - 1.2) < 0.4, 8),
        (None, np.abs(KX - KY) < 0.3, 12),
        (None, np.abs(np.hypot(KX, KY) - 1) < 0.1, 12),
    ],
)
def test_terms_are_orthonormal_and_span_the_polynomials(zone, measured, order):
    basis = zone_basis(AXES, zone, order, measured)
    np.testing.assert_allclose(gram(basis), np.eye(len(basis.names)), atol=1e-9)
    band = np.cos(order * np.arccos((0.6 * KX - 0.4 * KY) / 1.31))[None]
    rebuilt = basis.surface(basis.coefficients(band))
    np.testing.assert_allclose(rebuilt[:, basis.region], band[:, basis.region], atol=1e-6)
    assert np.isnan(rebuilt[:, ~basis.region]).all()


@pytest.mark.parametrize(
    ("measured", "rank"),
    [(KX == KY, 7), (np.hypot(KX, KY) < 0.01, 1), (np.maximum(abs(KX), abs(KY)) < 0.05, 9)],
)
def test_terms_that_the_nodes_cannot_carry_are_zero(measured, rank):
    products = gram(zone_basis(AXES, None, 6, measured))
    np.testing.assert_allclose(products, np.diag(np.round(np.diag(products))), atol=1e-9)
    assert round(np.trace(products)) == rank


def test_a_cut_gets_legendre_polynomials():
    k = np.linspace(-1, 1, 2001)
    basis = zone_basis((k,), HEXAGON, 2)
    np.testing.assert_allclose(basis.values[:, 2], 5**0.5 * (1.5 * k**2 - 0.5), atol=0.01)


def test_a_fourth_axis_stays_last():
    bands = np.arange(3.0) + np.zeros((2, 61, 61, 1))
    coefficients = zone_basis((K, K, np.arange(3)), HEXAGON, 2).coefficients(bands)
    assert coefficients.shape == (2, 6, 3)
    np.testing.assert_allclose(coefficients[1, 0], [0, 1, 2])


def test_a_zone_off_the_grid_is_refused():
    with pytest.raises(InputError, match="does not overlap"):
        zone_basis(AXES, Zone("circle", radius=0.5, centre=(9, 9)))


def test_distance_is_the_mean_rms_after_the_rigid_shift():
    first = np.array([np.cos(KX), KX * KY, -np.cos(KX)])
    change = 0.1 + np.array([0.02 * KX, 0.03 * KY**2, 0 * KX])
    terms = zone_basis(AXES, HEXAGON, 6).coefficients
    found = coefficient_distance(terms(first), terms(first + change))
    inside = change[:, HEXAGON.contains(KX, KY)]
    each = np.sqrt(np.mean((inside - inside.mean()) ** 2, axis=1))
    np.testing.assert_allclose(found.band_distance, each)
    assert found.shift == pytest.approx(inside.mean())
    assert found.distance == pytest.approx(each.mean())
    assert found.error == pytest.approx(each.std(ddof=1) / 3**0.5)


def test_a_band_that_is_not_known_is_left_out_of_the_distance():
    bands, terms = np.array([KX, KY, KX * KY]), zone_basis(AXES, None, 6).coefficients
    second = terms(bands + 0.01)
    second[2] = np.nan
    found = coefficient_distance(terms(bands), second)
    np.testing.assert_allclose(found.band_distance, [0, 0, np.nan], atol=1e-12)
    assert found.shift == pytest.approx(0.01)


def test_cosine_ignores_offset_and_size():
    bands = np.array([KX**2, 3 * KX**2 - 1, -(KX**2), KY, 0 * KX + 2])
    similarity = cosine_similarity(zone_basis(AXES, HEXAGON).coefficients(bands))
    np.testing.assert_allclose(similarity[0], [1, 1, -1, 0, np.nan], atol=1e-9)

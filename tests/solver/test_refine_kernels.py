"""The voxel passes of both back ends against plain numpy, and the algebra built on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from scipy.special import expit, xlogy

from bandwatch.solver._core import (
    BIN_FWHM,
    Counts,
    Domain,
    Symmetry,
    loss_tail,
    merge_rows,
    occupation,
    pseudo_voigt,
)
from bandwatch.solver._refine._kernels import Layout, Wanted, choose_engine
from bandwatch.solver._refine._kernels._cholesky import Cholesky
from bandwatch.solver._refine._local import _inverse, around
from bandwatch.solver._refine._model import OWN, Model
from bandwatch.solver._refine._posterior import Posterior
from bandwatch.solver._refine._smoothness import loosen, loosen_steps
from bandwatch.solver._refine._view import View, background_shapes
from bandwatch.solver._search import Edge, Scales
from bandwatch.solver._search._edge import _peaks
from bandwatch.solver._search._smoothing import smoothed
from bandwatch.solver._search._trace import _hops, _pass_messages, trace

seeds = st.integers(0, 2**31)


def random_model(rng, slices=1):
    """Every part of the model is in use: edge, tail, trends, stripes and a held gain."""
    scales = Scales(np.linspace(-2, 0, 81), 0.1, 0.2, 0.25, 1.0, rng.uniform(0.5, 1.5, 81))
    domain = Domain((np.linspace(-1, 1, 4), np.linspace(0, 1, 3)), Symmetry())
    seed = np.array([-0.7, -1.2])[:, None, None] + rng.normal(0, 0.05, (2, domain.cells, 1))
    rows = domain.cells * slices
    window = np.tile(np.int32([[10, 40], [45, 81], [0, 0]]), (rows, 1, 1))
    view = View(window, np.float32(rng.choice([0, 30], rows)), np.full(rows, 100, np.float32))
    model = Model(domain, scales, seed, background_shapes(scales, view, None), slices)
    model.view, model.has_blur = view, True
    model.add_edge(Edge(-0.5, 0, 0.04, 0.1))
    model.add_tail()
    model.resize(slice(model.fields, None), 1)
    loosen(model, slice(model.fields), 0.1, 3)
    model.free[model.energy, :OWN] = True
    if slices > 1:
        loosen_steps(model, 2)
    model.follow_slopes()
    return model.moved(rng.normal(0, 0.05, len(model.vector)))


def parameters(model):
    values = model.values().reshape(-1, model.fields).astype(float)
    values[:, model.energy] /= model.unit
    return np.hstack([values, np.tile(model.constant[model.fields :], (len(values), 1))])


def plain_spectra(model, nudge=0.0):
    """Each row's expected counts, from the one line shape, with parameters moved by nudge."""
    p, scales, unit = parameters(model) + nudge, model.scales, model.unit
    energy, shared, steep = scales.energy, p[0], model.steepness.T[..., None]
    sideways = model.slope.T * np.exp(shared[model.blur]) * scales.width / scales.aspect
    width = np.hypot(
        np.hypot(4 * unit * expit(p[:, model.width]), sideways), BIN_FWHM * scales.step
    )
    tall, narrow = (
        1 + steep * np.expm1(shared[terms] @ model.trend_shapes[: terms.stop - terms.start])
        for terms in (model.heights, model.narrowing)
    )
    offset = (energy - unit * p[:, model.energy, None]) * narrow / width[..., None]
    lines = tall * pseudo_voigt(offset, expit(shared[model.share])[:, None])
    spectra = np.einsum("rb,rbe->re", np.exp(p[:, model.amplitude]) * scales.step / width, lines)
    spectra += np.exp(p[:, model.background]) @ model.shapes
    thermal = np.hypot(unit * np.exp(shared[model.thermal]), scales.step / 5)
    spectra *= occupation(energy - unit * p[:, [model.level]], thermal, expit(shared[model.left]))
    loss, length = np.exp(shared[[model.loss, model.length]])
    spectra += loss * loss_tail(spectra, scales.step, (0.6 + length) * scales.width)
    spectra += np.exp(p[:, [model.dark]]) / len(energy)
    bins, window = np.arange(len(energy)), model.view.window
    inside = ((window[..., :1] <= bins) & (bins < window[..., 1:])).any(axis=1)
    return 100 * spectra * inside * scales.stripes


def wanted(tables, rows=None):
    return Wanted(np.arange(Layout(len(tables.share), len(tables.shapes)).parameters), 3, rows)


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, atol=share * np.abs(expected).max())


@pytest.fixture(scope="module", params=["numba", "tensorflow"])
def engine(request):
    pytest.importorskip(request.param)
    return choose_engine(request.param)


@settings(max_examples=8)
@given(seeds)
def test_the_passes_match_plain_numpy(engine, seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    spectra, tables = model.spectra()
    mean, trust = plain_spectra(model), model.view.trust[:, None]
    cube = rng.poisson(rng.choice([0, 0.3, 5], (len(mean), 1)), mean.shape)
    cube[0, 30] = 3
    nudges = 1e-6 * np.eye(model.parameters)
    slopes = np.stack([plain_spectra(model, nudge) - mean for nudge in nudges], 1) / 1e-6
    slopes /= np.where(mean > 0, mean, 1)[:, None]
    seen, area = cube * (mean > 0), mean.sum(axis=1, keepdims=True)
    electrons = seen.sum(axis=1, keepdims=True)
    gain = np.where(electrons > 0, (electrons + trust) / (area + trust), 0)
    excess, chance = seen - gain * mean, mean / area

    score = engine.score(Counts.from_dense(cube), spectra, tables, wanted(tables))

    assert np.array_equal(score.electrons, electrons[:, 0])
    likelihood = np.sum(xlogy(seen, gain * mean / np.maximum(seen, 1)) + excess, axis=1)
    held = trust * (gain > 0)
    assert_close(score.likelihood, likelihood + (xlogy(held, gain) + held * (1 - gain))[:, 0], 1e-4)
    for ours, plain in zip(score.gradient.T, np.einsum("rpe,re->pr", slopes, excess), strict=True):
        assert_close(ours, plain, 5e-3)
    assert_close(score.misfit, np.square(excess.reshape(len(mean), -1, 3).sum(axis=2)).sum(1), 1e-3)
    scaling = np.einsum("rpe,re->rp", slopes, chance) * np.sqrt(area / (area + trust))
    information = np.einsum("rpe,rqe,re->rpq", slopes, slopes, chance)
    information -= scaling[:, None] * scaling[..., None]
    everything = np.arange(model.parameters)
    assert_close(engine.information(spectra, tables, everything), information, 2e-3)


def test_the_curvature_and_variance_over_slices_match_a_plain_jacobian():
    model, engine = random_model(np.random.default_rng(0), slices=3), choose_engine("numba")
    electrons = np.random.default_rng(1).uniform(50, 100, (model.domain.cells, 3))
    moves = np.eye(len(model.vector))
    jacobian = np.stack([parameters(model.moved(m)) - parameters(model) for m in moves], axis=2)
    local = engine.information(*model.spectra(), np.arange(model.parameters))
    local *= electrons.reshape(-1, 1, 1)
    curvature = np.sum(jacobian.transpose(0, 2, 1) @ local @ jacobian, axis=0)
    prior = model.add_precision(curvature)
    curvature += np.diag(prior)
    variance = np.sum(jacobian[:, 1] @ np.linalg.inv(curvature) * jacobian[:, 1], axis=1)
    pull = np.random.default_rng(2).normal(size=jacobian.shape[:2]).astype(np.float32)

    posterior = Posterior(model, engine, electrons)
    modes = model.domain.modes_at(posterior.sites.cells, 3)

    assert_close(posterior.variance(1, posterior.sites, modes).ravel(), variance, 0.01)
    assert_close(model.chain(pull), np.einsum("rp,rpu->u", pull, jacobian), 1e-4)


@given(seeds)
def test_merging_rows_adds_their_spectra(seed):
    rng = np.random.default_rng(seed)
    cube, target = rng.poisson(rng.uniform(0, 2), (9, 7)), rng.integers(0, 4, 9)
    expected = np.zeros((4, 7))
    np.add.at(expected, target, cube)
    assert np.array_equal(merge_rows(Counts.from_dense(cube), target, (4, 7)).dense(), expected)


@given(seeds)
def test_merging_bins_adds_them_from_the_top(seed):
    rng = np.random.default_rng(seed)
    cube, factor = rng.poisson(rng.uniform(0, 2), (5, 23)), int(rng.integers(1, 6))
    expected = cube[:, 23 % factor :].reshape(5, -1, factor).sum(axis=2)
    assert np.array_equal(Counts.from_dense(cube).merged(factor).dense(), expected)


def test_the_likelihood_of_a_billion_electrons_is_exact_to_a_fraction_of_one(engine):
    rng = np.random.default_rng(0)
    model = random_model(rng)
    spectra, tables = model.spectra()
    counts = Counts.from_dense(rng.poisson(1e6 * plain_spectra(model)))
    spectra = spectra._replace(trust=0 * spectra.trust)
    brighter = [spectra._replace(amplitude=spectra.amplitude * np.float32(x)) for x in (1, 1.3, 7)]
    totals = [
        engine.score(counts, one, tables, wanted(tables)).likelihood.sum() for one in brighter
    ]
    assert counts.total > 3e8
    assert np.ptp(totals) < 0.2


def test_the_local_algebra_matches_numpy_and_scipy():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(37, 6, 4)).astype(np.float32)
    matrices = roots @ roots.transpose(0, 2, 1)
    ridged = matrices + 0.01 * matrices * np.eye(6)
    assert_close(_inverse(matrices) @ ridged, np.tile(np.eye(6), (37, 1, 1)), 2e-3)
    domain = Domain((np.arange(12.0), np.arange(9.0)), Symmetry())
    maps = rng.normal(size=(1, 1, domain.cells))
    sums = signal.convolve2d(maps.reshape(12, 9), np.ones((3, 3)), "valid")
    assert_close(around(domain, maps, np.array([[12]])).reshape(12, 9)[1:-1, 1:-1], sums, 1e-5)


@pytest.mark.parametrize("shape", [(9, 7, 30), (5, 800)])
def test_smoothing_matches_scipy(shape):
    values, sigmas = np.random.default_rng(0).normal(size=shape), (1.3, 4, 0)[: len(shape)]
    expected = ndimage.gaussian_filter(values, sigmas, mode="nearest")
    assert_close(smoothed(values, sigmas), expected, 1e-9)


def test_folding_keeps_every_electron_once():
    k = np.linspace(-1, 1, 12)
    domain = Domain((k, k), Symmetry(6, mirror=True))
    counts = Counts.from_dense(np.random.default_rng(0).poisson(1, (12, 12, 5)))
    assert domain.cells == 36
    assert domain.fold(counts).total == counts.total


@given(seeds)
def test_messages_carry_the_best_path_to_each_label(seed):
    rng = np.random.default_rng(seed)
    score, eta = rng.normal(size=rng.integers(1, 40, 3)).astype(np.float32), rng.uniform(0.7, 12)
    labels = np.arange(score.shape[2])
    jumps = np.abs(labels - labels[:, None]) / eta
    price = np.where(jumps > 3, np.inf, np.where(jumps < 1, jumps**2 / 2, jumps - 0.5))
    expected = score.astype(float)
    for step in range(1, len(score)):
        message = np.max(expected[step - 1][:, None] - price, axis=2)
        expected[step] += message - message.max(axis=1, keepdims=True)
    _pass_messages(score, *_hops(eta, len(labels)))
    np.testing.assert_allclose(score, expected, atol=1e-4)


def test_tracing_follows_a_ridge_past_a_brighter_speck():
    ridge = np.rint(20 + 12 * np.sin(np.linspace(0, 5, 30))[:, None] * np.ones(8)).astype(int)
    score = np.exp(-np.square(np.arange(40) - ridge[..., None], dtype=np.float32))
    score[10, 4, 2] = 3
    assert np.array_equal(trace(score, 3.0), ridge)


def test_a_step_that_was_tried_corrects_the_next():
    rng = np.random.default_rng(0)
    model = random_model(rng, slices=1)
    posterior = Posterior(model, choose_engine("numba"), np.full((model.domain.cells, 1), 80.0))
    variances, fall = posterior.variances.copy(), rng.normal(size=len(model.vector))
    posterior.learn(step := posterior.solve(fall) / 3, fall)
    assert_close(posterior.solve(fall), step, 1e-4)
    np.testing.assert_array_equal(posterior.variances, variances)


def test_single_precision_keeps_what_the_data_tell_under_any_prior():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 60)) + rng.normal(size=(200, 1))
    data, prior = design.T @ design, np.append(np.geomspace(1e-2, 1e8, 58), [1e30, 1e45])
    whole, vector = data + np.diag(prior), rng.normal(size=60)
    factor, inverse = Cholesky(np.triu(data), np.diag(whole)), np.linalg.inv(whole)
    told, expected = ((1 / v - prior)[:58] for v in (factor.inverse_diagonal, np.diag(inverse)))
    np.testing.assert_allclose(told, expected, 1e-3)
    assert_close(factor.solve(vector), inverse @ vector, 1e-4)
    assert_close(factor.inverse_among(np.arange(5)), inverse[:5, :5], 1e-4)
    with pytest.raises(FloatingPointError):
        Cholesky(data, np.diag(data) / 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_scipys_peaks_and_smooths_as_scipy_does(seed):
    rng = np.random.default_rng(seed)
    values, height, prominence = rng.normal(size=(3, 300)) + np.array([[0], [0], [1.5]])
    expected = signal.find_peaks(values, height=height, prominence=prominence)[0]
    assert list(_peaks(values, height, prominence)) == expected.tolist()
    cube, sigmas = rng.normal(size=(60, 7, 130)), rng.uniform(0.3, 9, 3)
    assert_close(
        smoothed(cube, sigmas), ndimage.gaussian_filter(cube, sigmas, mode="nearest"), 1e-9
    )

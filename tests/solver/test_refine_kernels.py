"""The voxel passes of both back ends against plain numpy, and the algebra built on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, voigt_profile

from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._domain import Domain, merge_rows
from bandwatch.solver._core._geometry import Symmetry
from bandwatch.solver._core._spectrum import EnergyAxis, voigt
from bandwatch.solver._refine._edge import add_edge
from bandwatch.solver._refine._kernels import choose_engine
from bandwatch.solver._refine._model import OWN, Model
from bandwatch.solver._refine._posterior import Posterior
from bandwatch.solver._refine._smoothness import loosen, loosen_steps
from bandwatch.solver._search._trace import _pass_messages, trace

seeds = st.integers(0, 2**31)


def random_model(rng, slices=1):
    axis = EnergyAxis(np.linspace(-2, 0, 81)[:: rng.choice([-1, 1])])
    domain = Domain((np.linspace(-1, 1, 4), np.linspace(0, 1, 3)), Symmetry())
    seed = np.array([-0.7, -1.2])[:, None, None] + rng.normal(0, 0.05, (2, domain.cells, 1))
    model = Model(domain, axis, seed, axis.background_shapes(-2, 0, 0.2), slices)
    loosen(model, slice(model.fields), 0.1, 3)
    model.resize(model.share, 1)
    model.free[model.energy, :OWN] = True
    add_edge(model, np.array([-0.5, np.log(0.04), -3]))
    model.constant[model.width] = axis.width_parameter(rng.uniform(0.15, 0.3, 2))
    if slices > 1:
        loosen_steps(model, 2)
    model = model.moved(rng.normal(0, 0.02, len(model.vector)))
    model.window = axis.window(model.energies(), np.array([0.4, 0.3]))
    return model


def plain_probability(model, nudge=0.0):
    """Each row's normalised spectrum from scipy's Voigt profile, with parameters moved by nudge."""
    values, axis = model.values().reshape(-1, model.fields).astype(float), model.axis
    p = np.hstack([values, np.tile(model.constant[model.fields :], (len(values), 1))]) + nudge
    variance, gamma = voigt(axis.width(p[:, model.width]), expit(p[:, model.share]))[
        ..., None, None
    ]
    within = axis.centres[:, None] + axis.step * np.linspace(-3 / 7, 3 / 7, 7)
    lines = voigt_profile(within - p[:, model.energy, None, None], np.sqrt(variance), gamma)
    spectra = np.einsum("rb,rbe->re", np.exp(p[:, model.amplitude]), lines.mean(axis=-1))
    spectra = spectra * abs(axis.step) + np.exp(p[:, model.background]) @ model.shapes
    bins = np.arange(len(axis.centres))
    inside = ((model.window[..., :1] <= bins) & (bins < model.window[..., 1:])).any(axis=1)
    spectra *= inside * axis.edge(p[0, model.edge])[0]
    return spectra / spectra.sum(axis=1, keepdims=True)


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
    p = plain_probability(model)
    cube = rng.poisson(rng.choice([0, 0.3, 5], (len(p), 1)), p.shape)
    cube[0, 40] = 3
    nudges = 1e-5 * np.eye(spectra.parameters)
    slopes = np.stack([plain_probability(model, nudge) - p for nudge in nudges], 1) / 1e-5
    slopes /= np.where(p > 0, p, 1)[:, None]
    seen = cube * (p > 0)
    excess = seen - seen.sum(axis=1, keepdims=True) * p

    score = engine.score(Counts.from_dense(cube), spectra, tables, 3)

    assert np.array_equal(score.electrons, seen.sum(axis=1))
    assert_close(score.likelihood, np.sum(seen * np.log(np.where(p > 0, p, 1)), axis=1), 2e-3)
    assert_close(score.gradient, np.einsum("rpe,re->rp", slopes, seen), 0.05)
    assert_close(score.misfit, np.square(excess.reshape(len(p), -1, 3).sum(axis=2)).sum(1), 0.01)
    # Derivatives are those of the nearest tabulated shape, up to 2 % away in width, and squared.
    information = np.einsum("rpe,rqe,re->rpq", slopes, slopes, p)
    assert_close(engine.information(spectra, tables), information, 0.1)


def test_the_curvature_and_variance_over_slices_match_a_plain_jacobian():
    model, engine = random_model(np.random.default_rng(0), slices=3), choose_engine("numba")
    electrons = np.random.default_rng(1).uniform(50, 100, (model.domain.cells, 3))

    def parameters(model):
        values = model.values().reshape(-1, model.fields)
        return np.hstack([values, np.tile(model.constant[model.fields :], (len(values), 1))])

    moves = np.eye(len(model.vector))
    jacobian = np.stack([parameters(model.moved(m)) - parameters(model) for m in moves], axis=2)
    local = engine.information(*model.spectra()) * electrons.reshape(-1, 1, 1)
    curvature = np.sum(jacobian.transpose(0, 2, 1) @ local @ jacobian, axis=0)
    model.add_precision(curvature)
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


def test_folding_keeps_every_electron_once():
    k = np.linspace(-1, 1, 12)
    domain = Domain((k, k), Symmetry(6, mirror=True))
    counts = Counts.from_dense(np.random.default_rng(0).poisson(1, (12, 12, 5)))
    assert domain.cells == 36
    assert domain.fold(counts).total == counts.total


@given(seeds)
def test_messages_carry_the_best_path_to_each_label(seed):
    rng = np.random.default_rng(seed)
    score = rng.normal(size=rng.integers(1, 12, 3)).astype(np.float32)
    cost = rng.uniform(0, 2, rng.integers(1, 14)).astype(np.float32)
    labels = np.arange(score.shape[2])
    price = np.concatenate([[0], cost, np.full(12, np.inf)])[np.abs(labels - labels[:, None])]
    expected = score.astype(float)
    for step in range(1, len(score)):
        message = np.max(expected[step - 1][:, None] - price, axis=2)
        expected[step] += message - message.max(axis=1, keepdims=True)
    _pass_messages(score, cost)
    np.testing.assert_allclose(score, expected, atol=1e-4)


def test_tracing_follows_a_ridge_past_a_brighter_speck():
    ridge = np.rint(20 + 12 * np.sin(np.linspace(0, 5, 30))[:, None] * np.ones(8)).astype(int)
    score = np.exp(-np.square(np.arange(40) - ridge[..., None], dtype=np.float32))
    score[10, 4, 2] = 3
    assert np.array_equal(trace(score, 3.0), ridge)

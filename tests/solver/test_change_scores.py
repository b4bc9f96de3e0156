"""The compiled sums against plain numpy, and the properties that the drift tests rest on."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandwatch.solver._change._scores import Scorer, _line_table
from bandwatch.solver._change._template import Template
from bandwatch.solver._core._counts import Counts

ENERGY = np.linspace(-2, 0, 90)


def random_template(rng, energy=ENERGY, slices=2):
    cell = np.array([[0, 0, 1], [-1, 1, 2]], np.int32)
    return Template(
        energy=energy,
        bands=(
            np.array([-0.7, -1.1])[:, None, None, None] + rng.normal(0, 0.05, (2, 2, 3, slices))
        ).astype(np.float32),
        cell=cell,
        share=rng.uniform(0.2, 0.5, (3, 2)),
        background=np.full((3, len(energy)), 0.2 / len(energy)),
        shapes=np.array([np.ones_like(energy), energy]) / len(energy),
        edge=np.ones_like(energy),
        lorentzian=rng.uniform(0, 1, 2),
        width=rng.uniform(0.1, 0.25, 2),
    )


def plain_columns(t):
    """(kx, ky, slice, energy, band, column): the line table at every voxel, per electron."""
    x = (t.energy[:, None] - np.moveaxis(t.bands, 0, -1)[..., None, :]) / t.width
    columns = np.empty((*x.shape, 5))
    for band, part in enumerate(t.lorentzian):
        for k, column in enumerate(_line_table(part).T):
            columns[..., band, k] = np.interp(
                x[..., band], np.linspace(-8, 8, len(column)), column, 0, 0
            )
    columns[..., :4] *= (t.share[t.cell] * t.step / t.width)[:, :, None, None, :, None]
    columns[..., :3] /= t.width[:, None]
    return columns


def expected_cube(t, brightness=(1.0, 1.0), background=1.0):
    return plain_columns(t)[..., 3] @ brightness + background * t.background[t.cell][:, :, None]


@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([1, 3]))
def test_the_kernel_agrees_with_numpy(seed, descending, slices):
    rng = np.random.default_rng(seed)
    t = random_template(rng, ENERGY[::-1].copy() if descending else ENERGY, slices)
    cube = rng.poisson(400 * expected_cube(t)).astype(np.uint32)
    columns = plain_columns(t)
    shapes = np.broadcast_to(np.column_stack([0 * ENERGY, t.shapes.T]), (*cube.shape, 3))
    rows = np.concatenate([*np.moveaxis(columns[..., :4], -1, 0), shapes], axis=-1)
    rows *= (columns[..., 4].max(axis=-1) / expected_cube(t))[..., None]
    scorer = Scorer(t)
    sums, products = scorer._sum(Counts.from_dense(cube), *scorer._nodes)
    for cell in range(3):
        n, u = cube[t.cell == cell], rows[t.cell == cell]
        np.testing.assert_allclose(sums[:, cell], np.einsum("nse,nsei->si", n, u), 1e-3, 0.05)
        plain = np.einsum("nse,nsei,nsej->sij", n, u, u)
        np.testing.assert_allclose(products[:, cell], plain, 1e-3, 1e-5 * plain.max())


def test_scores_answer_to_a_move_and_not_to_brightness():
    t = random_template(np.random.default_rng(1))
    scorer, move = Scorer(t), np.array([0.002, -0.001])

    def match(cube):
        scores = scorer.scores(Counts.from_dense(1e4 * cube))
        slope = scorer.slope * np.tile(scores.brightness, 3)[..., None, :]
        return np.linalg.solve(slope.sum(axis=(0, 1)), scores.score.sum(axis=(0, 1)))[:2]

    np.testing.assert_allclose(match(expected_cube(t, (3.0, 0.4), 2.0)), 0, atol=2e-5)
    moved = replace(t, bands=t.bands + move[:, None, None, None])
    np.testing.assert_allclose(match(expected_cube(moved, (3.0, 0.4))), move, atol=5e-5)


def test_the_stated_variance_holds_where_the_template_is_wrong():
    rng = np.random.default_rng(2)
    scorer, truth = Scorer(random_template(rng)), 300 * expected_cube(random_template(rng))
    draws = [
        scorer.scores(Counts.from_dense(rng.poisson(truth).astype(np.uint32))) for _ in range(300)
    ]
    stated = np.mean([np.einsum("scii->sci", scores.variance) for scores in draws], axis=0)
    found = np.var([scores.score for scores in draws], axis=0)
    assert np.mean(found / stated) == pytest.approx(1, abs=0.05)

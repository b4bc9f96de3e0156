"""The default method on whole problems. The slow sweeps are in benchmarks/accuracy*.py."""

from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters._simulator._catalogue import (
    pumped,
    square_grid,
    theory,
    three_band_crystal,
    wse2_crystal,
)
from bandwatch.adapters._simulator._scene import UNDISTURBED, Conditions
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._errors import InputError, TooFewElectrons
from bandwatch.solver._core._geometry import Symmetry, rotation_matrix
from bandwatch.solver._core._problem import Problem
from bandwatch.solver._core._seed import Seed
from bandwatch.solver._refine._lines import fit_lines
from bandwatch.solver._refine._tracker import RefinedTracker
from bandwatch.solver._search._find import find_bands
from benchmarks import accuracy, accuracy_delay
from benchmarks.accuracy import coverage, problem_for, rms

SMALL = replace(three_band_crystal(0), grid=square_grid(1.0, 32, -3.6, 0.0, 120))
TRUTH = SMALL.truth()
#: In meV. Where bands nearly coincide, rounding chooses among fits, so those have more room.
PAPER_LIMITS = {"K point": (0.6, 1.5, 19, 21), "high-symmetry line": (1.0, 2.6, 8, 11)}


def draw(crystal=SMALL, electrons=1e5, conditions=UNDISTURBED, seed=0):
    return crystal.counts(crystal.grid, electrons, np.random.default_rng(seed), conditions)


def fit(crystal=SMALL, electrons=1e5, seed=None, **options):
    return RefinedTracker(problem_for(crystal, seed, **options)).fit(draw(crystal, electrons))


def supported_error(result, truth=TRUTH):
    return rms((result.energy - truth)[result.supported])


@pytest.mark.parametrize(("electrons", "limit"), [(1e5, 6.0), (1e6, 2.4)])
def test_three_bands_are_accurate_and_their_error_bars_honest(electrons, limit):
    error, covered = accuracy.crystal_errors(1, electrons)
    assert error <= limit
    assert 0.55 <= covered <= 0.85


@pytest.mark.parametrize(
    "case", ["high-symmetry line", pytest.param("K point", marks=pytest.mark.slow)]
)
def test_the_papers_benchmarks(data, case):
    assert np.all(np.less_equal(accuracy.paper_errors(case, data), PAPER_LIMITS[case]))


@pytest.mark.parametrize(
    "seed",
    [
        theory(SMALL.dispersion, SMALL.grid, 0.8, np.array([-0.2, 0.2, -0.2])),
        theory(SMALL.dispersion, SMALL.grid, 0.8, np.array([-0.15, 0.17, 0.1])),
        theory(SMALL.dispersion, SMALL.grid, 0.8, np.array([0.9, 0.7, 1.1])),
        theory(SMALL.dispersion, SMALL.grid, 0.8, np.array([-0.27, 0.27, -0.27])),
        theory(SMALL.dispersion, SMALL.grid, 0.8, np.array([0.27, -0.27, 0.27])),
        Seed.of(TRUTH.mean(axis=(1, 2))),
        Seed(3),
    ],
    ids=["swapped", "coincident", "far", "crossed high", "crossed low", "flat", "count"],
)
def test_poor_seeds(seed):
    assert rms(fit(seed=seed).energy - TRUTH) < 9


def test_a_turned_scaled_and_moved_seed_is_placed():
    axes = (np.linspace(-1.6, 1.6, 41),) * 2
    k = 1.1 * np.tensordot(rotation_matrix(20), np.meshgrid(*axes, indexing="ij"), 1)
    result = fit(seed=Seed.of(0.85 * SMALL.dispersion(k[0] + 0.1, k[1]), axes))
    assert result.tuning["k_scale"] == pytest.approx(1.1, abs=0.03)
    assert result.tuning["k_angle"] == pytest.approx(20, abs=1.5)
    assert result.tuning["k_offset"] == pytest.approx([0.1, 0], abs=0.02)
    assert rms(result.energy - TRUTH) < 9


def test_an_unseeded_stronger_neighbour_neither_pulls_nor_is_taken():
    result = fit(seed=Seed.of(SMALL.seed.energy[:1], SMALL.seed.axes))
    assert rms(result.energy - TRUTH[:1]) < 9
    assert result.tuning["unseeded_bands"] == 1


def test_a_faint_band_does_not_defect_to_an_unseeded_one():
    crystal = wse2_crystal()
    result = fit(crystal, 5e5, Seed.of(crystal.seed.energy[:2], crystal.seed.axes))
    assert rms(result.energy - crystal.truth()[:2]) < 4


def test_a_band_that_is_not_there_is_unsupported():
    result = fit(replace(SMALL, amplitude=(1, 0, 1)))
    assert result.supported.mean(axis=(1, 2)) == pytest.approx([1, 0, 1], abs=0.02)
    assert supported_error(result) < 9
    assert np.isfinite(result.energy).all()


@pytest.mark.parametrize(("background", "electrons"), [(0.2, 0), (0.2, 400), (1.0, 1e6)])
def test_without_evidence_there_are_no_bands(background, electrons):
    with pytest.raises(TooFewElectrons):
        fit(replace(SMALL, background=background), electrons)


def test_nothing_is_supported_above_the_fermi_level_or_off_the_detector():
    result = fit(replace(SMALL, fermi_level=-0.85, detector_radius=0.85), 2e5)
    radius = np.hypot(*np.meshgrid(*SMALL.grid.node_axes))
    assert result.tuning["fermi_level"] == pytest.approx(-0.85, abs=0.01)
    assert not result.supported[(TRUTH > -0.8) | (radius > 0.95)].any()
    assert result.supported[(TRUTH < -0.95) & (radius < 0.8)].mean() > 0.97
    assert supported_error(result) < 7


def spoiled(cube):
    hot = cube.copy()
    hot[5, 9, 80] += 5000
    noise = np.random.default_rng(0).normal(0, 0.5, cube.shape)
    stripes = np.random.default_rng(0).binomial(cube.astype(int), [1, 0.5, 0.5] * 40)
    return {
        "gain": 100 * cube,
        "float": cube / 7e9,
        "zero mean": cube - cube.mean() + noise,
        "hot": hot,
        "stripes": stripes,
    }


@pytest.mark.parametrize("flaw", ["gain", "float", "zero mean", "hot", "stripes"])
def test_flawed_data(flaw):
    counts = Counts.from_dense(spoiled(draw(electrons=3e5).dense())[flaw])
    result = RefinedTracker(problem_for(SMALL)).fit(counts)
    assert rms(result.energy - TRUTH) < 6
    assert 0.5 < coverage(result, TRUTH) < 0.9


def test_results_repeat_and_do_not_depend_on_the_energys_direction():
    problem, first = problem_for(SMALL), fit()
    assert np.array_equal(fit().energy, first.energy)
    tracker = RefinedTracker(replace(problem, energy=problem.energy[::-1]))
    assert rms(tracker.fit(Counts.from_dense(draw().dense()[..., ::-1])).energy - first.energy) < 1


def test_tensorflow_agrees_with_numba():
    pytest.importorskip("tensorflow")
    ours, theirs = fit(backend="numba"), fit(backend="tensorflow")
    assert theirs.backend == "tensorflow"
    assert rms(ours.energy - theirs.energy) < 0.5
    np.testing.assert_allclose(ours.uncertainty, theirs.uncertainty, rtol=0.1)


def test_overrides_are_honoured_and_reported():
    given = {"width": (0.18, 0.2, 0.25), "shift": (-0.1, 0.05, -0.1), "eta": 0.1, "k_scale": 1.02}
    result = fit(smoothness=0.25, **given)
    for name, value in given.items():
        assert result.tuning[name] == pytest.approx(value, rel=2e-3)
    assert result.tuning["smoothness"] == pytest.approx([0.25] * 3, rel=0.2)
    with pytest.raises(InputError, match=r"solver\.width needs .* each of 3 bands"):
        fit(width=(0.1, 0.2))
    with pytest.raises(TooFewElectrons, match="200000"):
        fit(min_electrons=2e5)


def test_a_tracker_follows_shifts_and_jumps_and_outlives_an_empty_window():
    tracker = RefinedTracker(problem_for(SMALL))
    for i, shift in enumerate([0, 0.02, 0.33, -0.3]):
        result = tracker.fit(draw(conditions=Conditions(shift=shift), seed=i))
        assert np.mean(result.energy - TRUTH) == pytest.approx(shift, abs=0.003)
        assert rms(result.energy - TRUTH - shift) < 9
        with pytest.raises(TooFewElectrons):
            tracker.fit(draw(electrons=10))


def test_warm_refreshes_are_as_accurate_as_cold_ones_while_the_electrons_grow():
    tracker = RefinedTracker(problem_for(SMALL))
    for i, electrons in enumerate([1e5, 1e5, 2e5, 4.5e5]):
        warm = tracker.fit(counts := draw(electrons=electrons, seed=i))
    cold = RefinedTracker(problem_for(SMALL)).fit(counts)
    assert not warm.tuning["cold_start"]
    assert supported_error(warm) < 1.1 * supported_error(cold)
    assert warm.precision == pytest.approx(cold.precision, rel=0.1)


def test_a_wrong_start_does_not_decide_the_result():
    wrong = replace(right := fit(), energy=right.energy[::-1] + 0.1)
    assert rms(RefinedTracker(problem_for(SMALL), wrong).fit(draw()).energy - right.energy) < 2


def test_symmetry_gains_accuracy_without_counting_copies_and_lines_keep_the_tilt():
    crystal = wse2_crystal(2, square_grid(1.6, 48, -2.5, 0.0, 125))
    folded, plain = fit(crystal, 5e4), fit(replace(crystal, symmetry=Symmetry()), 5e4)
    assert rms(folded.energy - crystal.truth()) < 0.7 * rms(plain.energy - crystal.truth())
    assert 0.5 < coverage(folded, crystal.truth()) < 0.9
    nodes = np.arange(48 * 48).reshape(2, -1)
    for half in nodes:
        lines = folded.lines.components(folded.energy, crystal.grid.energy, half)
        assert lines.sum() == pytest.approx(draw(crystal, 5e4).spectra(half).sum(), rel=0.08)


def test_lines_and_bands_for_the_other_method():
    lines = fit_lines(problem_for(SMALL), draw(), TRUTH)
    assert lines.width == pytest.approx(2 * 1.638 * np.array(SMALL.gamma), rel=0.15)
    assert np.median(np.abs(find_bands(problem_for(SMALL, Seed(3)), draw()) - TRUTH)) < 0.03


def test_the_step_at_time_zero_is_kept():
    error, worst_mean, covered = accuracy_delay.delay_errors(0, coupled=True)
    assert error <= 4.0
    assert worst_mean <= 4.8
    assert 0.55 <= covered <= 0.85


@pytest.mark.parametrize("coupled", [True, False])
def test_empty_delays_are_unsupported_and_dim_ones_less_certain(coupled):
    crystal, exposure = pumped(SMALL, 4), np.array([1, 0, 0.25, 1])[:, None]
    cube = np.random.default_rng(0).binomial(draw(crystal, 3e5).dense().astype(int), exposure)
    result = RefinedTracker(problem_for(crystal, coupled=coupled)).fit(Counts.from_dense(cube))
    assert result.supported.mean(axis=(0, 1, 2)) == pytest.approx([1, 0, 1, 1], abs=0.02)
    assert result.uncertainty[..., 2].mean() > result.uncertainty[..., 3].mean()
    assert supported_error(result, crystal.truth()) < (6 if coupled else 10)
    assert result.lines.amplitude.shape == result.energy.shape


def test_slices_may_lie_further_apart_than_the_bands():
    shifts, problem = np.array([0, 0, 0.33, 0.33]), problem_for(SMALL)
    cubes = [draw(SMALL, 4e4, Conditions(shift=s), i).dense() for i, s in enumerate(shifts)]
    tracker = RefinedTracker(replace(problem, axes=(*problem.axes, np.arange(4.0))))
    result = tracker.fit(Counts.from_dense(np.stack(cubes, axis=2)))
    assert rms(result.energy - TRUTH[..., None] - shifts) < 7


@pytest.fixture
def patch(data):
    """The problem and the chance of each voxel, for the measured K patch above some energy."""
    cube, energy, *axes = accuracy.read("kpoint_symmetrized.h5", "V", "E", "kx", "ky", data=data)

    def above(lowest, seeds=(-0.8, -1.2)):
        kept = cube[..., energy > lowest].astype(float)
        return Problem(tuple(axes), energy[energy > lowest], Seed.of(seeds)), kept / kept.sum()

    return above


@pytest.mark.parametrize(("lowest", "electrons"), [(-2, 3e4), (-2, 3e6), (-8, 1e6)])
def test_the_measured_gap_from_flat_seeds(patch, lowest, electrons):
    problem, chance = patch(lowest)
    counts = Counts.from_dense(np.random.default_rng(0).poisson(electrons * chance))
    result = RefinedTracker(problem).fit(counts)
    top = result.energy[0].argmax()
    assert 0.409 <= result.energy[0].flat[top] - result.energy[1].flat[top] <= 0.456
    assert "fermi_level" not in result.tuning


def test_a_seed_in_a_measured_gap_finds_nothing(patch):
    problem, chance = patch(-4, (-0.8, -1.2, -2.2))
    counts = Counts.from_dense(np.random.default_rng(0).poisson(5e5 * chance))
    assert RefinedTracker(problem).fit(counts).supported.any(axis=(1, 2)).tolist() == [1, 1, 0]


def test_two_hundred_windows_do_not_wander_and_a_shift_shows_at_once(patch):
    problem, chance = patch(-2)
    tracker, rng = RefinedTracker(problem), np.random.default_rng(0)
    fits = [tracker.fit(Counts.from_dense(rng.poisson(1.35e5 * chance))).energy for _ in range(200)]
    reference = RefinedTracker(problem).fit(Counts.from_dense(rng.poisson(1e7 * chance))).energy
    assert rms(np.array(fits[-40:]) - reference) < 1.15 * rms(np.array(fits[:40]) - reference) < 9
    step = problem.energy[1] - problem.energy[0]
    moved = tracker.fit(Counts.from_dense(rng.poisson(1.35e5 * np.roll(chance, 1, axis=-1))))
    assert np.mean(moved.energy - np.mean(fits, axis=0)) == pytest.approx(step, abs=0.003)

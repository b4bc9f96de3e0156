"""The MRF method from counts to bands: cold, warm, on measured data, and on awkward input."""

from dataclasses import replace
from importlib.util import find_spec

import h5py
import numpy as np
import pytest
from scipy import ndimage

from bandwatch.adapters._simulator._catalogue import (
    model,
    pumped,
    square_grid,
    three_band_crystal,
    wse2_crystal,
)
from bandwatch.adapters._simulator._scene import Conditions
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._errors import InputError, TooFewElectrons
from bandwatch.solver._core._problem import Preprocessing, Problem, SolverOptions
from bandwatch.solver._core._seed import Seed
from bandwatch.solver._mrf._tracker import MrfTracker, reconstruct_mrf
from tests.support import missing

SMALL = replace(three_band_crystal(1), grid=square_grid(1.0, 31, -3.6, 0.0, 121))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def problem_of(crystal, **options):
    grid, options = crystal.grid, SolverOptions(method="mrf", **options)
    return Problem(grid.node_axes, grid.energy, crystal.seed, crystal.symmetry, options)


def draw(crystal, electrons, rng, **conditions):
    return crystal.counts(crystal.grid, electrons, rng, Conditions(**conditions))


def mev(difference):
    return 1000 * np.sqrt(np.mean(difference**2))


class Patch:
    """The measured WSe2 spectra around K, which can be redrawn as electrons."""

    def __init__(self, path):
        with h5py.File(path) as file:
            top = file["E"][()] > -2.5
            self.cube = file["V"][()][..., top].clip(0).astype(float)
            axes, energy = (file["kx"][()], file["ky"][()]), file["E"][top]
        self.problem = Problem(axes, energy, Seed.of(np.array([-0.8, -1.2])))
        self.bands = reconstruct_mrf(self.problem, Counts.from_dense(self.cube)).energy

    def draw(self, per_spectrum, rng, shift=0.0):
        cube, step = self.cube, np.diff(self.problem.energy).mean()
        if shift:
            cube = ndimage.shift(cube, (0, 0, shift / step), mode="nearest").clip(0)
        return Counts.from_dense(rng.poisson(cube / cube.sum(axis=2).mean() * per_spectrum))


@pytest.fixture(scope="module")
def patch(data):
    return Patch(data / "wse2" / "kpoint_symmetrized.h5")


@pytest.mark.parametrize("per_spectrum", [100, 1000, 10_000])
def test_flat_seeds_give_the_gap_at_k(patch, rng, per_spectrum):
    upper, lower = MrfTracker(patch.problem).fit(patch.draw(per_spectrum, rng)).energy
    assert 0.409 < (upper - lower).flat[upper.argmax()] < 0.456
    # In the corners the upper band lies at the lower one's seed.
    assert (upper - lower).min() > 0.2


@pytest.mark.parametrize(("per_spectrum", "eta"), [(150, None), (15, 0.1)])
def test_two_hundred_windows_do_not_wander(patch, rng, per_spectrum, eta):
    tracker = MrfTracker(replace(patch.problem, options=SolverOptions(eta=eta)))
    fits = (tracker.fit(patch.draw(per_spectrum, rng)) for _ in range(200))
    errors = [mev(fit.energy - patch.bands) for fit in fits]
    assert np.mean(errors[-30:]) < 1.1 * np.mean(errors[:30]) < 40


@pytest.mark.parametrize(("shift", "eta"), [(0.02, None), (-0.02, 0.03), (0.35, None)])
def test_a_shift_reads_true_in_the_next_window(patch, rng, shift, eta):
    tracker = MrfTracker(replace(patch.problem, options=SolverOptions(eta=eta)))
    before = [tracker.fit(patch.draw(500, rng)) for _ in range(3)][-1]
    after = tracker.fit(patch.draw(500, rng, shift))
    assert np.mean(after.energy - before.energy) == pytest.approx(shift, abs=0.003, rel=0.02)


@pytest.mark.parametrize("how", ["theory", "flat", "shift"])
def test_a_faint_band_is_not_traded_for_its_bright_neighbour(patch, rng, how):
    seed, options = {
        "theory": (patch.bands[1:] + 0.06, SolverOptions()),
        "flat": (np.array([-1.3]), SolverOptions()),
        "shift": (patch.bands[:1], SolverOptions(shift=-0.4)),
    }[how]
    tracker = MrfTracker(replace(patch.problem, seed=Seed.of(seed), options=options))
    for _ in range(3):
        error = tracker.fit(patch.draw(300, rng)).energy - patch.bands[1]
        # A lone flat seed cannot say which band it means where the other passes through it.
        assert np.mean(np.abs(error) < 0.1) > (0.85 if how == "flat" else 0.99)


@pytest.mark.parametrize(("electrons", "most"), [(10**4, 50), (10**5, 22), (10**6, 14)])
def test_a_poor_seed_gives_bands_with_honest_errors(rng, electrons, most):
    for crystal in map(three_band_crystal, range(3)):
        fit = MrfTracker(problem_of(crystal)).fit(draw(crystal, electrons, rng))
        error = fit.energy - crystal.truth()
        assert mev(error) < most
        assert fit.supported.mean() > 0.7
        assert 0.55 < np.mean((np.abs(error) < fit.uncertainty)[fit.supported]) < 0.9


@pytest.mark.parametrize("name", ["griewank", "graphene"])
def test_flat_seeds_follow_bands_that_disperse_by_electronvolts(rng, name):
    crystal = model(name)
    fit = MrfTracker(problem_of(crystal)).fit(draw(crystal, 10**6, rng))
    assert mev(fit.energy - crystal.truth()) < 25


def test_fourteen_crowded_bands_keep_to_their_own_ridges(data):
    with h5py.File(data / "wse2" / "hsymline_LDA_synth_14.h5") as file:
        image, energy, truth = (file[f"data/{name}"][()] for name in ("kimage", "E", "gt"))
    with h5py.File(data / "wse2" / "hsymline_PBE.h5") as file:
        problem = Problem((np.linspace(0, 3, len(image)),), energy, Seed.of(file["data/kpath"][()]))
    assert mev(MrfTracker(problem).fit(Counts.from_dense(image)).energy - truth) < 70


def test_bands_are_found_from_their_number(rng):
    fit = MrfTracker(replace(problem_of(SMALL), seed=Seed(3))).fit(draw(SMALL, 10**5, rng))
    assert mev(fit.energy - SMALL.truth()) < 25


def test_a_change_of_shape_and_a_bad_window_are_both_left_behind(rng):
    tracker = MrfTracker(problem_of(SMALL, min_electrons=1))
    tracker.fit(draw(SMALL, 10**5, rng))
    changed = tracker.fit(draw(SMALL, 10**5, rng, shape=0.1))
    assert mev(changed.energy - SMALL.truth(None, Conditions(shape=0.1))) < 25
    noise = tracker.fit(Counts.from_dense(rng.poisson(0.86, SMALL.grid.shape)))
    assert not noise.supported.any()
    assert mev(tracker.fit(draw(SMALL, 10**5, rng)).energy - SMALL.truth()) < 22


def test_an_earlier_result_carries_bands_that_have_left_the_seed(rng):
    crystal = replace(SMALL, grid=square_grid(1.0, 31, -5.6, 0.0, 187))
    fit = reconstruct_mrf(problem_of(crystal), draw(crystal, 10**5, rng))
    tracker = MrfTracker(problem_of(crystal), replace(fit, energy=fit.energy - 1.9))
    later = tracker.fit(draw(crystal, 10**5, rng, shift=-2.0))
    assert mev(later.energy + 2.0 - crystal.truth()) < 22


def test_descending_energy_gives_the_same_bands(rng):
    problem, counts = problem_of(SMALL), draw(SMALL, 10**5, rng)
    flipped = Counts.from_dense(counts.dense()[..., ::-1])
    down = reconstruct_mrf(replace(problem, energy=problem.energy[::-1]), flipped)
    assert mev(down.energy - reconstruct_mrf(problem, counts).energy) < 3


def test_a_cut_is_reconstructed(rng):
    problem, truth = problem_of(SMALL), SMALL.truth()[:, :, 15]
    cut = replace(problem, axes=problem.axes[:1], seed=Seed.of(truth + 0.1))
    fit = MrfTracker(cut).fit(Counts.from_dense(draw(SMALL, 10**6, rng).dense()[:, 15]))
    assert fit.energy.shape == fit.uncertainty.shape == fit.supported.shape == (3, 31)
    assert mev(fit.energy - truth) < 20


def test_the_scale_of_an_intensity_and_a_hot_pixel_change_little(rng):
    cube = draw(SMALL, 10**5, rng).dense()
    plain = reconstruct_mrf(problem_of(SMALL), Counts.from_dense(cube))
    hot = cube.copy()
    hot[5, 5, 60] = 10**6
    for other in (cube * 1e-6, cube * 40, hot):
        fit = reconstruct_mrf(problem_of(SMALL), Counts.from_dense(other))
        assert np.median(np.abs(fit.energy - plain.energy)) < 0.004
        assert np.median(fit.uncertainty / plain.uncertainty) == pytest.approx(1, abs=0.25)


def test_symmetry_helps_and_nothing_is_claimed_off_the_detector(rng):
    crystal = replace(wse2_crystal(), detector_radius=1.2)
    problem, counts = problem_of(crystal), draw(crystal, 10**5, rng)
    fit = reconstruct_mrf(problem, counts)
    alone = reconstruct_mrf(replace(problem, symmetry=SMALL.symmetry), counts)
    radius = np.hypot(*np.meshgrid(*problem.axes))
    errors = [mev((each.energy - crystal.truth())[:, radius < 1.1]) for each in (fit, alone)]
    assert errors[0] < min(14, 0.8 * errors[1])
    assert fit.supported[:, radius < 1.1].mean() > 0.95
    assert not fit.supported[:, radius > 1.3].any()


def test_a_dark_band_is_mostly_flagged(rng):
    crystal = replace(SMALL, amplitude=(1.0, 0.7, 0.0))
    share = reconstruct_mrf(problem_of(crystal), draw(crystal, 10**5, rng)).supported.mean((1, 2))
    assert share[2] < 0.1 < 0.9 < share[:2].min()


@pytest.mark.parametrize("coupled", [True, False])
def test_uneven_and_empty_delay_bins_keep_the_step(rng, coupled):
    crystal, kept = pumped(SMALL), [0, 1, 2, 4, 5, 9, 15]
    cube = draw(crystal, 10**6, rng).dense()[:, :, kept]
    cube[:, :, 1] = 0
    problem, truth = problem_of(crystal, coupled=coupled), crystal.truth()[..., kept]
    problem = replace(problem, axes=(*problem.axes[:2], problem.axes[2][kept]))
    fit = MrfTracker(problem).fit(Counts.from_dense(cube))
    bias = np.delete((fit.energy - truth).mean(axis=(1, 2)), 1, axis=1)
    assert np.ptp(bias, axis=1).max() < 0.012
    assert not fit.supported[..., 1].any()
    assert np.isfinite(fit.energy).all()
    assert ("delay_coupling" in fit.tuning) == coupled
    if coupled:
        assert mev((fit.energy - truth)[..., 1]) < 25
        assert fit.tuning["delay_coupling"][-1] < fit.tuning["delay_coupling"][0] / 3


def test_too_few_electrons_give_no_surface_and_cost_no_state(rng):
    tracker, twin = MrfTracker(problem_of(SMALL)), MrfTracker(problem_of(SMALL))
    first, second = draw(SMALL, 10**5, rng), draw(SMALL, 10**5, rng)
    tracker.fit(first), twin.fit(first)
    with pytest.raises(TooFewElectrons, match="500 electrons of the 900"):
        tracker.fit(draw(SMALL, 500, rng))
    with pytest.raises(TooFewElectrons, match="no band stands out"):
        tracker.fit(Counts.from_dense(rng.poisson(3, SMALL.grid.shape)))
    np.testing.assert_array_equal(tracker.fit(second).energy, twin.fit(second).energy)
    with pytest.raises(TooFewElectrons, match="of the 200000"):
        MrfTracker(problem_of(SMALL, min_electrons=2e5)).fit(first)


def test_overrides_are_used_and_recorded(rng):
    given = Preprocessing(kernel_size=(8, 9, 30), smoothing=(1.0, 1.5, 2.0))
    problem = problem_of(SMALL, eta=(0.1, 0.2, 0.3), shift=0.05, preprocessing=given)
    tuning = reconstruct_mrf(problem, draw(SMALL, 10**5, rng)).tuning
    assert tuning["eta"] == pytest.approx([0.1, 0.2, 0.3])
    assert tuning["shift"] == [0.05] * 3
    assert (tuning["kernel_size"], tuning["smoothing"]) == ([8, 9, 30], [1.0, 1.5, 2.0])


def test_the_seed_is_scaled_turned_and_moved_as_told(rng):
    problem = problem_of(SMALL, k_scale=1.2, k_angle=10, k_offset=(0.1, 0), shift=0)
    fit = reconstruct_mrf(problem, draw(SMALL, 10**5, rng))
    np.testing.assert_allclose(fit.seed, SMALL.seed.on(problem.axes, 1.2, 10, (0.1, 0)))


@pytest.mark.parametrize(
    ("name", "value"),
    [("kernel_size", (5, 5)), ("smoothing", (1, 1, -1)), ("n_bins", 1), ("clip_limit", 0)],
)
def test_unusable_preprocessing_is_named(rng, name, value):
    with pytest.raises(InputError, match=name):
        problem = problem_of(SMALL, preprocessing=Preprocessing(**{name: value}))
        reconstruct_mrf(problem, draw(SMALL, 10**4, rng))


@pytest.mark.parametrize("shape", [(1, 1, 40), (1, 7, 3), (2, 2, 1, 9), (3, 50), (5, 4, 2, 30)])
def test_the_smallest_grids_give_finite_bands(rng, shape):
    axes = tuple(np.linspace(-1, 1, size) for size in shape[:-1])
    seed, symmetry = Seed.of(np.array([-0.4, -9.0])), wse2_crystal().symmetry
    problem = Problem(axes, np.linspace(-1, 0, shape[-1]), seed, symmetry)
    fit = reconstruct_mrf(problem, Counts.from_dense(rng.poisson(100, shape)))
    assert np.isfinite([fit.energy, fit.uncertainty]).all()
    assert not fit.supported[1].any()


def test_tensorflow_gives_numbas_bands_and_never_retraces(rng):
    if find_spec("tensorflow") is None:
        missing("TensorFlow is not installed")
    from bandwatch.solver._mrf._kernels import _tensorflow

    crystal = wse2_crystal(2, square_grid(1.6, 49, -2.5, 0.0, 101))
    trackers = [MrfTracker(problem_of(crystal, backend=name)) for name in ("numba", "tensorflow")]
    for electrons in (100_000, 120_000, 30_000):
        counts = draw(crystal, electrons, rng)
        ours, theirs = (tracker.fit(counts) for tracker in trackers)
        assert np.mean(np.abs(ours.energy - theirs.energy) < 1e-3) > 0.99
    assert (ours.backend, theirs.backend) == ("numba", "tensorflow")
    traced = [f for f in vars(_tensorflow).values() if hasattr(f, "input_signature")]
    assert max(f.experimental_get_tracing_count() for f in traced) == 1

"""The simulator draws what it says, when it says. Every accuracy test rests on that."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import voigt_profile

from bandwatch.adapters import Change, Flawed, Flaws, Simulator, model, simulate_cube
from bandwatch.adapters._simulator._catalogue import MODELS, pumped, square_grid, three_band_crystal
from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.adapters._simulator._measured import MeasuredSpecimen
from bandwatch.adapters._simulator._scene import Conditions
from bandwatch.solver import InputError
from bandwatch.solver._core._fit import Lines
from bandwatch.solver._core._seed import Seed

SHARP = Crystal(
    lambda kx, ky: np.array([-0.5 - 0.2 * kx**2 + 0.1 * ky, -1.5 + 0.1 * kx * ky]),
    square_grid(1.0, 16, -2.0, 0.0, 50),
    Seed(2),
    amplitude=(3, 1),
    sigma=0.0,
    gamma=0.0,
    tilt=(0.4, 0.0),
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def misfit(crystal, columns, conditions=None):
    truth = crystal.bands(
        columns["kx"], columns["ky"], columns.get("delay"), conditions or Conditions()
    )
    return np.abs(columns["energy"] - truth).min(axis=0)


@pytest.mark.parametrize(
    "conditions", [Conditions(), Conditions(shift=0.02, band_shifts={1: -0.03}, shape=0.015)]
)
def test_electrons_lie_on_the_true_bands(rng, conditions):
    crystal = pumped(SHARP)
    assert misfit(crystal, crystal.draw(5000, rng, conditions), conditions).max() < 1e-5


def test_lines_are_voigt_profiles_of_the_given_strengths(rng):
    flat = replace(SHARP, dispersion=lambda kx, ky: np.array([0 * kx - 0.5, 0 * kx - 1.5]))
    crystal = replace(flat, sigma=(0.05, 0.08), gamma=(0.04, 0.02))
    counts = crystal.counts(crystal.grid, 2e5, rng, Conditions(broadening=0.02))
    fine = np.linspace(-2, 0, 1001)[:-1] + 0.001
    shape = 3 * voigt_profile(fine + 0.5, 0.05, 0.05) + voigt_profile(fine + 1.5, 0.08, 0.03)
    expected = shape.reshape(50, -1).sum(axis=1) / shape.sum() * 2e5
    assert stats.chisquare(counts.dense().sum(axis=(0, 1), dtype=float), expected).pvalue > 0.001


def test_background_edge_and_detector(rng):
    crystal = replace(SHARP, background=0.2)
    assert np.mean(misfit(crystal, crystal.draw(50_000, rng)) > 1e-4) == pytest.approx(
        0.2, abs=0.01
    )
    cut_off = replace(crystal, fermi_level=-0.55, temperature=10, detector_radius=0.8)
    columns = cut_off.draw(20_000, rng, Conditions(shift=0.1))
    assert columns["energy"].max() == pytest.approx(-0.45, abs=0.012)
    assert np.hypot(columns["kx"], columns["ky"]).max() == pytest.approx(0.8, abs=0.002)


def test_a_change_of_shape_has_its_rms_and_no_mean():
    change = SHARP.truth(square_grid(1, 200, -2, 0, 9), Conditions(shape=0.015))
    change -= SHARP.truth(square_grid(1, 200, -2, 0, 9))
    assert change.std() == pytest.approx(0.015, rel=0.01)
    assert abs(change.mean()) < 2e-4


@pytest.mark.parametrize("seed", range(5))
def test_three_band_crystals_are_the_stated_family(seed):
    crystal = three_band_crystal(seed)
    truth, theory = crystal.truth(), crystal.seed.energy
    widths = Lines(None, np.array(crystal.sigma), np.array(crystal.gamma), None, None, None).width
    assert 0.15 <= widths.min() <= widths.max() <= 0.25
    assert 0.249 < (truth[0] - truth[1]).min() < (truth[0] - truth[1]).max() < 0.401
    assert np.allclose(theory.std(axis=(1, 2)), 0.8 * truth.std(axis=(1, 2)))
    assert 0 < np.abs((theory - truth).mean(axis=(1, 2))).max() <= 0.2
    assert not np.allclose(truth, three_band_crystal(seed + 1).truth(), atol=0.05)


@pytest.mark.parametrize("name", ["wse2", "graphene"])
def test_models_have_the_symmetry_they_claim(rng, name):
    crystal, k = model(name), rng.uniform(-1, 1, (2, 50))
    for operation in crystal.symmetry.operations():
        assert np.allclose(crystal.bands(*(operation @ k)), crystal.bands(*k))
    upper, lower = crystal.bands(*crystal.zone.points()["K"])[:2]
    assert upper - lower == pytest.approx({"wse2": 0.43, "graphene": 0}[name], abs=1e-6)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "wse2-full"])
def test_every_model_fills_its_own_grid(name):
    assert simulate_cube(name, 3000).sum() == 3000


def test_the_script_plays_in_event_time():
    script = [
        Change("charging", at=1, size=0.04, ramp=2),
        Change("flux", at=3.5, size=0.5),
        Change("beam_loss", at=4.25, until=4.75),
        Change("tilt", at=5),
    ]
    batch = Simulator(SHARP, 2e4, script, start_time=100).advance(6)
    time = batch.columns["timeStamp"] - 100
    assert batch.time == 106
    assert (np.diff(time) >= 0).all()
    assert np.allclose(misfit(SHARP, batch.columns), np.interp(time, [1, 3], [0, 0.04]), atol=2e-4)
    edges = [0, 3.5, 4.25, 4.75, 6]
    assert np.histogram(time, edges)[0] / np.diff(edges) == pytest.approx(
        [2e4, 1e4, 0, 1e4], rel=0.04
    )
    assert batch.columns["kx"][time < 5].mean() == pytest.approx(0.4 / 3, abs=0.02)
    assert batch.columns["kx"][time > 5].mean() == pytest.approx(-0.4 / 3, abs=0.02)


def test_the_stage_sweeps_there_and_back():
    columns = Simulator(pumped(SHARP), 500).advance(10).columns
    assert np.allclose(
        columns["delay"], np.interp(columns["timeStamp"], [0, 5, 10], [-0.5, 1.5, -0.5]), atol=1e-6
    )


def test_batches_stop_at_the_count_and_number_their_events():
    batches = list(Simulator(SHARP, 1000).batches(events=2500, longest=1))
    assert [b.first_event for b in batches] == [0, *np.cumsum([len(b) for b in batches[:-1]])]
    assert sum(map(len, batches)) == 2500
    with pytest.raises(InputError, match="lost for good"):
        list(Simulator(SHARP, 1000, [Change("beam_loss", at=1)]).batches(events=2500))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("melting:at=1", "unknown change"),
        ("charging:at=1", "needs a size"),
        ("charging:when=1", "unknown key 'when'"),
        ("flux:size=half", "must be a number"),
        ("flux:size=-1", "negative"),
        ("shape:size=nan", "finite"),
        ("beam_loss:at=5,until=2", "until must follow"),
        ("band:band=7,size=0.1", "no band 7"),
    ],
)
def test_a_bad_change_is_refused_before_the_start(words, cause):
    with pytest.raises(InputError, match=cause):
        Simulator(SHARP, 10, [Change.parse(words)])


def test_a_spectrum_beyond_the_detector_is_an_error_not_a_hang(rng):
    with pytest.raises(InputError, match="outside"):
        SHARP.draw(1, rng, Conditions(shift=50))


def test_a_cube_is_redrawn_in_proportion_and_evenly_within_voxels(rng):
    values = rng.uniform(1, 5, (4, 3, 5))
    values[0, 0, 0], values[1, 1, 1] = np.nan, -3
    axes = {"E": [0.3, 0.2, 0.1, 0.0], "kx": [0.0, 0.5, 1.0], "ky": np.arange(5.0)}
    cube = xr.DataArray(values, axes)
    scene = MeasuredSpecimen.of(cube)
    drawn = simulate_cube(scene, 1e5).to_numpy()
    weights = cube.fillna(0).clip(0).sortby("E").transpose(..., "E").to_numpy()
    assert not drawn[weights == 0].any()
    assert (
        stats.chisquare(drawn[weights > 0], weights[weights > 0] / weights.sum() * 1e5).pvalue
        > 1e-3
    )
    assert stats.kstest((scene.draw(3000, rng)["ky"] + 0.5) % 1, "uniform").pvalue > 1e-3


def test_a_cube_can_charge_and_tilt_but_not_move_one_band(rng):
    scene = MeasuredSpecimen.of(simulate_cube(SHARP, 2e5))
    plain, changed = (scene.draw(50_000, rng, c) for c in (Conditions(), Conditions(0.1, tilt=-1)))
    assert changed["energy"].mean() - plain["energy"].mean() == pytest.approx(0.1, abs=0.01)
    assert changed["kx"].mean() == pytest.approx(-plain["kx"].mean(), abs=0.015)
    with pytest.raises(InputError, match="cannot be moved"):
        Simulator(scene, 10, [Change("band", size=0.01)])


def flawed(rng, words, crystal=SHARP, n=40_000):
    scene = Flawed(crystal, Flaws.parse(words))
    return scene, scene.draw(n, rng)


RAMP = replace(SHARP, dispersion=lambda kx, ky: (0.2 * kx - 0.5)[None], amplitude=1, tilt=(0, 0))


def test_a_share_of_electrons_loses_energy(rng):
    loss = misfit(RAMP, flawed(rng, "loss=0.3,loss_energy=0.1", RAMP)[1])
    assert np.mean(loss > 1e-5) == pytest.approx(0.3, abs=0.01)
    assert loss[loss > 1e-5].mean() == pytest.approx(0.1, rel=0.03)


def test_blur_carries_electrons_in_over_the_rim_as_well_as_out(rng):
    columns = flawed(rng, "blur=0.05", RAMP)[1]
    assert np.sqrt(np.mean(misfit(RAMP, columns) ** 2)) == pytest.approx(0.2 * 0.05, rel=0.02)
    assert stats.chisquare(np.histogram(columns["kx"], 40, (-1, 1))[0]).pvalue > 0.001


def test_the_truth_follows_a_moved_stretched_and_curved_image(rng):
    scene, columns = flawed(rng, "offset_kx=0.1,offset_ky=-0.2,stretch=-0.1,curve=0.05", RAMP)

    def expected(kx):
        return 0.2 * (kx - 0.1) / 0.9 - 0.5 - 0.05 * kx**2

    np.testing.assert_allclose(columns["energy"], expected(columns["kx"]), atol=1e-5)
    np.testing.assert_allclose(scene.truth()[0, :, 3], expected(scene.grid.node_axes[0]))
    assert stats.chisquare(np.histogram(columns["ky"], 40, (-1, 1))[0]).pvalue > 0.001


def test_double_counts_meshes_and_hot_pixels(rng):
    kx = flawed(rng, "twice=0.1")[1]["kx"]
    assert len(kx) / np.count_nonzero(np.diff(kx)) == pytest.approx(1.1, abs=0.01)
    kx = flawed(rng, "mesh=0.5", RAMP)[1]["kx"]
    clear, wire = np.histogram(kx, [-0.125, 0, 0.125])[0]
    assert wire / clear == pytest.approx(0.5, abs=0.04)
    columns = flawed(rng, "hot=0.05")[1]
    false = misfit(SHARP, columns) > 1e-5
    assert false.mean() == pytest.approx(0.05, abs=0.005)
    assert len(set(zip(columns["kx"][false], columns["ky"][false], strict=True))) == 5


def test_a_theory_can_be_wrong_in_shape():
    crystal = three_band_crystal()
    scene = Flawed(crystal, Flaws(theory=0.03))
    for seed, truth in zip(scene.seed.energy, crystal.truth(), strict=True):
        scaled = np.polyval(np.polyfit(truth.ravel(), seed.ravel(), 1), truth)
        assert np.std(seed - scaled) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("words", "cause"),
    [("loss=30", "share"), ("blur=nan", "finite"), ("fog=1", "unknown"), ("curve=1e9", "reaches")],
)
def test_bad_flaws_are_refused(rng, words, cause):
    with pytest.raises(InputError, match=cause):
        flawed(rng, words, n=100)

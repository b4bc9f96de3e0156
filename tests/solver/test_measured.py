"""The default method on measured spectra, and on simulated ones spoiled as measured ones are."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest

from bandwatch.adapters import read_bands, read_cube
from bandwatch.adapters._simulator._catalogue import square_grid, three_band_crystal
from bandwatch.monitor import reconstruct
from bandwatch.solver._core import Counts, Problem, Seed, SolverOptions, Symmetry, TooFewElectrons
from bandwatch.solver._refine import RefinedTracker
from benchmarks import accuracy, robustness

SEEDED_CUTS = "srtio3 graphene_doped cu111 bkbo crossing_bands bi2se3 xe_au111".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def measured(data):
    return data / "measured"


def fit(measured, name, seed=None, scale=1.0, **options):
    """A case from its own seed or another's, or from a count, with its energies scaled."""
    cube = read_cube(measured / f"{name}.h5")
    *axes, energy = (cube[dimension].to_numpy() for dimension in cube.dims)
    if not isinstance(seed, Seed):
        theory = read_bands(measured / f"{seed or name}.seed.h5")["energy"]
        seed = Seed.of(scale * theory.to_numpy(), (theory[theory.dims[1]].to_numpy(),))
    problem = Problem(tuple(axes), scale * energy, seed, options=SolverOptions(**options))
    return RefinedTracker(problem).fit(Counts.from_dense(cube.to_numpy()))


@pytest.mark.parametrize("name", [*SEEDED_CUTS, "silicon", "pocket_map", "wse2_map"])
def test_each_measured_case_scores_ok(measured, name, cli, tmp_path):
    case, out = measured / name, tmp_path / "bands.h5"
    done = cli("reconstruct", f"{case}.h5", "--config", f"{case}.yaml", "--out", out)
    assert done.exit_code == 0, done.output
    score = runpy.run_path(measured / "score.py")
    reference = json.loads(case.with_suffix(".json").read_text())
    verdict, figures = score["judge"](reference, out)
    assert verdict == "ok", figures
    level = score["read_result"](out)[2]
    if "fermi_level" in reference:
        limit = 0.016 if name == "bi2se3" else 0.005
        assert level == pytest.approx(reference["fermi_level"], abs=limit)
    else:
        assert level is None


@pytest.mark.parametrize("seed", [Seed(1), Seed.of([-0.05]), *SEEDED_CUTS])
def test_a_bare_edge_gives_its_level_and_no_band(measured, seed):
    with pytest.raises(TooFewElectrons, match=r"no band .* Fermi level is at -0\.00[0-2]"):
        fit(measured, "soft_xray_edge", seed)


@pytest.mark.parametrize("scale", [0.05, 20])
@pytest.mark.parametrize("name", ["graphene_doped", "xe_au111"])
def test_no_threshold_is_in_electronvolts(measured, name, scale):
    plain, scaled = fit(measured, name), fit(measured, name, scale=scale)
    assert np.mean(plain.supported != scaled.supported) < 0.02
    apart = np.abs(scaled.energy / scale - plain.energy) / plain.uncertainty
    assert np.quantile(apart[plain.supported], 0.95) < 0.5


@pytest.mark.parametrize("name", ["graphene_doped", "bi2se3"])
def test_a_count_finds_the_steep_band_that_the_seed_does(measured, name):
    seeded, counted = fit(measured, name), fit(measured, name, Seed(1))
    both = seeded.supported & counted.supported
    assert both.sum() > 0.8 * seeded.supported.sum()
    assert np.median(np.abs(seeded.energy - counted.energy)[both]) < 0.1 * seeded.lines.width[0]


def test_an_edge_that_is_asked_for_and_not_found_is_named(measured, caplog):
    assert fit(measured, "silicon", Seed(1), fermi_edge=True).tuning["fermi_edge_found"] is False
    assert "ends at no edge" in caplog.text


def test_along_mdcs_a_bare_edge_has_no_band(measured):
    with pytest.raises(TooFewElectrons):
        reconstruct(read_cube(measured / "soft_xray_edge.h5"), 1, along="mdc")


#: About 1.4 times the measured RMS error in meV.
LIMITS = {"metal-seed": 0.7, "metal-count": 0.5, "loss": 3.5, "blur": 3.2, "twice": 3.0}
LIMITS |= {"off-centre": 2.6, "stretch": 2.7}


@pytest.mark.parametrize(("name", "limit"), LIMITS.items())
def test_metals_and_spoiled_spectra(name, limit):
    case = robustness.case(name)
    result = case.fit()
    assert [check for check in robustness.check(case, result) if not check[2]] == []
    assert accuracy.rms((result.energy - case.truth)[result.supported]) < limit
    if name == "off-centre":
        assert result.tuning["symmetry_centre"] == pytest.approx([0.04, 0.03], abs=0.004)
    if name == "stretch":
        assert result.tuning["symmetry_stretch"][0] == pytest.approx(0.02, abs=0.004)


def test_a_sparse_metal_is_not_supported_beyond_its_pocket():
    case = robustness.case("metal-count")
    result = replace(case, cube=np.random.default_rng(0).binomial(case.cube, 0.01)).fit()
    assert result.supported[case.truth < 0].mean() > 0.9
    assert not result.supported[case.truth > 0.05].any()


@pytest.mark.parametrize("rotation", [1, 3])
def test_a_symmetry_that_the_data_lack_is_dropped(rotation, caplog):
    grid = square_grid(1.0, 32, -3.6, 0.0, 120)
    crystal = replace(three_band_crystal(1, Symmetry(rotation)), grid=grid)
    problem = replace(accuracy.problem_for(crystal), symmetry=Symmetry(6))
    result = RefinedTracker(problem).fit(crystal.counts(grid, 5e5, np.random.default_rng(0)))
    assert result.tuning["symmetry_used"] is False
    assert "do not have the symmetry" in caplog.text
    assert accuracy.rms(result.energy - crystal.truth()) < 3.5


@pytest.mark.slow
def test_two_theories_agree_within_the_errors_on_the_measured_cut(data):
    """Rounding chooses among fits of the crowded bands; `benchmarks.accuracy` has the targets."""
    apart, supported, top, error = accuracy.two_theories(data)
    assert apart < 0.12
    assert supported > 0.42
    assert top > 0.9
    assert error < 30


@pytest.mark.slow
def test_refreshes_of_the_measured_patch_stay_warm_and_stand_still(data):
    assert [check for check in accuracy.check_refreshes(data) if not check[2]] == []


def test_a_file_without_resolved_bands_gives_its_edge_alone(data, cli, tmp_path):
    """It has a peak at the secondary cutoff, another at the edge, and a hump of 4 eV between."""
    events, config, cube = data / "events" / "Scan0030_2.h5", tmp_path / "c.yaml", tmp_path / "c.h5"
    cli("init", events, "--calibration", events.with_name("mpes_full.yaml"), "--out", config)
    cli("bin", events, "--config", config, "--out", cube)
    with pytest.raises(TooFewElectrons, match=r"Fermi level is at -?0\.0"):
        reconstruct(read_cube(cube), 1)


def test_along_mdcs_nothing_is_supported_above_the_edge(measured):
    seed = read_bands(measured / "cu111.seed.h5")
    bands = reconstruct(read_cube(measured / "cu111.h5"), seed, along="mdc")
    assert -0.005 < bands["energy"].where(bands["supported"]).max() < 0.001


def test_a_band_that_creeps_between_refreshes_is_not_claimed(measured):
    cube, theory = read_cube(measured / "xe_au111.h5"), read_bands(measured / "xe_au111.seed.h5")
    k, energy = (cube[dimension].to_numpy() for dimension in cube.dims)
    seed = Seed.of(theory["energy"].to_numpy(), (theory[theory["energy"].dims[1]].to_numpy(),))
    tracker, rng = RefinedTracker(Problem((k,), energy, seed)), np.random.default_rng(0)
    mean = 1e6 * cube.to_numpy() / float(cube.sum())
    first, *_, last = (tracker.fit(Counts.from_dense(rng.poisson(mean))) for _ in range(20))
    both = first.supported & last.supported
    apart = np.abs(first.energy - last.energy) / np.hypot(first.uncertainty, last.uncertainty)
    assert both.sum() > 0.7 * first.supported.sum()
    assert np.mean(apart[both] > 3) < 0.03

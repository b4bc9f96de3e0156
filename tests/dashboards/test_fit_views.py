"""The page, the report and the figure show the model beside the data, and where it fails."""

from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from bandwatch.adapters import simulate_cube, theory_bands
from bandwatch.dashboards import PageServer, plot_bands
from bandwatch.dashboards._page import PANELS, Choice
from bandwatch.dashboards._reports import report_html
from bandwatch.dashboards._reports._residuals import fit_images
from bandwatch.monitor import Axis, EventBatch, Monitor, Settings, reconstruct
from bandwatch.solver import Seed
from bandwatch.solver._core import Counts
from tests.dashboards.page_support import START, Beamline, opened
from tests.dashboards.test_page_drawings import scene_of


@pytest.fixture(scope="module")
def monitor():
    beamline = Beamline()
    beamline.measure()
    return beamline.monitor


def images(monitor, shift=0.0):
    result = monitor.latest()
    fit = replace(result.fit, energy=result.fit.energy + shift)
    scene = scene_of(monitor, replace(result, fit=fit))
    drawn = (PANELS[name].render(scene, Choice()) for name in ("measured", "model", "residual"))
    return [drawing.sources["image"]["image"][0] for drawing in drawn]


def test_the_residual_is_noise_until_a_band_is_misplaced(monitor):
    data, model, residual = images(monitor)
    np.testing.assert_allclose(data - model, residual)
    assert np.nansum(residual**2) / np.nansum(model) == pytest.approx(1, abs=0.3)
    _, model, residual = images(monitor, shift=0.1)
    assert np.nansum(residual**2) / np.nansum(model) > 2


def test_a_click_gives_both_curves_with_their_lines(monitor, browser):
    with PageServer(monitor, port=0) as server, opened(browser, f"{server.url}#fit") as tab:
        tab.click("residual", 0.44, -1.22)
        expect(tab.page.locator("#mdc .reading")).to_have_text("at −1.220 eV")
        expect(tab.page.locator("#spectrum .reading")).to_contain_text("at (0.4")
        for panel in ("mdc", "spectrum"):
            tab.until(panel, "model('parts').data.ys.length === 3")


def test_the_page_shows_the_fermi_surface_and_the_widths(monitor):
    result = monitor.latest()
    kx, ky = np.meshgrid(*monitor.settings.grid.node_axes, indexing="ij")
    energy = np.array([kx**2 + ky**2 - 1.5, 0 * kx - 2])
    lines = replace(result.fit.lines, width_map=-energy / 10, width_error=energy**0, level=None)
    fit = replace(result.fit, energy=energy, supported=energy < -0.5, lines=lines)
    scene = scene_of(monitor, replace(result, fit=replace(fit, tuning={"fermi_level": -0.5})))
    contour, crossings, widths = (
        PANELS[name].render(scene, Choice()) for name in ("contour", "crossings", "widths")
    )
    np.testing.assert_allclose(
        np.hypot(*map(contour.sources["contours"].get, ("xs", "ys"))), 1, 1e-5
    )
    assert crossings.table[1][1].startswith("159.")
    assert "electrons per cm²" in crossings.table[1][1]
    curves = widths.sources["lines"]
    np.testing.assert_allclose(curves["ys"][0], -100 * curves["xs"][0])


def test_the_report_holds_the_three_images(monitor):
    html = report_html(monitor)
    assert all(f'id="{name}"' in html for name in ("measured", "model", "residual"))


def test_the_figure_holds_the_three_images_whichever_way_the_axes_run():
    cube = simulate_cube("multi-sinusoid", electrons=1e5).isel(kx=slice(None, None, -1))
    bands = reconstruct(cube, theory_bands("multi-sinusoid"))
    data, model = fit_images(bands, cube.squeeze("ky", drop=True).rename(kx="k"), bands)
    assert np.nansum((data - model) ** 2) / np.nansum(model) == pytest.approx(1, abs=0.15)
    assert "Data − model" in [panel.get_title() for panel in plot_bands(bands, cube).axes]


def test_a_spectrum_without_bands_says_so():
    rng, k = np.random.default_rng(0), {"min": -1, "max": 1, "bins": 16}
    axes = {"kx": k, "ky": k, "energy": {"min": -1, "max": 0.3, "bins": 65}}
    monitor = Monitor(Settings(axes=axes, refresh={"seconds": 1}), Seed(1))
    for second in range(2):
        kx, ky, energy = rng.uniform(-1, 1, (3, 200_000))
        below = energy < rng.logistic(0, 0.02, len(energy))
        columns = {"kx": kx[below], "ky": ky[below], "energy": energy[below]}
        monitor.feed(EventBatch(columns, START + 1.5 * second))
    scene = scene_of(monitor, monitor.latest())
    assert monitor.status().message.startswith("no band")
    assert "the Fermi level is at" in PANELS["crossings"].render(scene, Choice()).note
    assert PANELS["model"].render(scene, Choice()).note.startswith("no band\n")
    assert not PANELS["measured"].render(scene, Choice()).note


def test_the_momentum_curve_of_a_cut_holds_each_node_once():
    axis = {"min": -1, "max": 1, "bins": 16}
    axes = {"kx": axis, "ky": {"min": -0.01, "max": 0.01, "bins": 1}, "energy": axis}
    monitor = Monitor(Settings(axes=axes, refresh={"seconds": 1}), Seed(1))
    for second in (0, 1.5):
        monitor.feed(EventBatch(dict.fromkeys(axes, np.zeros(1)), START + second))
    curve = PANELS["mdc"].render(scene_of(monitor, monitor.latest()), Choice()).sources["counts"]
    np.testing.assert_allclose(curve["x"], monitor.settings.grid.node_axes[0])


def test_the_pumped_difference_of_a_cut_lies_on_the_momenta_of_the_cut():
    beamline = Beamline(delays=4)
    result, axes = beamline.measure(), beamline.monitor.settings.axes
    row = replace(result, counts=Counts.from_dense(result.counts.dense()[:, 12:13]))
    scene = scene_of(beamline.monitor, row, axes=axes | {"ky": Axis(min=0, max=0.125, bins=1)})
    image = PANELS["pumped"].render(scene, Choice(pumped="cut")).sources["image"]
    assert (image["x"], image["dw"]) == ([-1.5], [3.0])

"""The pump's panels in Chromium, while a scan runs."""

from contextlib import ExitStack

import numpy as np
import pytest
from playwright.sync_api import expect

from bandwatch.dashboards._page._server._server import PageServer
from benchmarks._delay_bench import DelayBench
from tests.adapters.test_delay_plans import POCKET, RATE, sweep
from tests.dashboards.page_support import opened

pytestmark = pytest.mark.browser


def test_the_pocket_shows_in_the_difference_and_with_its_fit(browser):
    with ExitStack() as stack:
        bench = DelayBench(stack, POCKET, 2 * RATE, refresh=8)
        server = stack.enter_context(PageServer(bench.monitor, port=0))
        tab = stack.enter_context(opened(browser, server.url))
        tab.view("Time-resolved")
        expect(tab.page.locator("#population .note")).to_contain_text("waiting", timeout=60_000)
        sweep(bench, 9)
        found = bench.monitor.latest().dynamics
        tab.until("population", f"model('zero').data.x[0] == {found.time_zero}")
        expect(tab.page.locator("#population .legend")).to_contain_text("band 0: τ 0.")
        peak = tab.evaluate("population", "Math.max(...model('fits').data.ys[0])")
        assert peak == pytest.approx(4.3, rel=0.2)
        expect(tab.page.locator("#temperature")).to_be_hidden()

        tab.until("pumped", "model('image').data.image.length == 1")
        image = np.reshape(tab.evaluate("pumped", "[...model('image').data.image[0]]"), (-1, 16))
        energy, delay = np.unravel_index(image.argmax(), image.shape)
        assert abs(POCKET.grid.energy[energy] - 0.45) < 0.1 and delay in (4, 5, 6)
        assert 0.7 < image[POCKET.grid.energy < 0, 4:].std() < 1.3
        tab.page.locator("#pumped").get_by_role("radio", name="Cut").check()
        tab.until("pumped", "model('x_axis').axis_label.startsWith('along the cut')")

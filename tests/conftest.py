"""Fixtures for what may be missing on a developer's machine, but never in CI."""

import shutil

import pytest
from click.testing import CliRunner
from hypothesis import settings

from bandwatch.dashboards._cli import main
from benchmarks import DATA
from tests.support import missing

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The reference data, which lie beside the checkout unless BANDWATCH_DATA says otherwise."""
    if not DATA.is_dir():
        missing(f"the reference data are not at {DATA}")
    return DATA


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        missing("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=executable, args=["--disable-quic"])
        yield chromium
        chromium.close()


@pytest.fixture
def cli():
    """Run the command line in this process. An exception that would show a traceback is raised."""
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)

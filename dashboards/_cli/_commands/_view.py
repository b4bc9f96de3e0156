"""``bandwatch view``."""

import threading
from dataclasses import replace
from pathlib import Path

import click

from ....adapters import _runfile
from .._options import INPUT
from .._page_options import PageOptions, page_options
from .._signals import interruptible


@click.command("view")
@click.argument("run", type=INPUT)
@page_options
def command(run: Path, page: PageOptions) -> None:
    """Open a finished run in the page, until Ctrl-C."""

    with interruptible(), replace(page, read_only=True).serving(_runfile.open_run(run)):
        threading.Event().wait()

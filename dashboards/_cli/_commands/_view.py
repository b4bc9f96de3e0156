"""``bandwatch view``."""

import threading
from dataclasses import replace
from pathlib import Path

import click

from .._page_options import PageOptions, page_options
from .._signals import interruptible


@click.command("view")
@click.argument("run", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@page_options
def command(run: Path, page: PageOptions) -> None:
    """Open a finished run in the page, until Ctrl-C."""
    from ....adapters._runfile import open_run

    with interruptible(), replace(page, read_only=True).server(open_run(run)) as server:
        click.echo(f"The page is at {server.url}")
        threading.Event().wait()

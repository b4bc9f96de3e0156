"""``bandwatch view``."""

import signal
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click

from ._page_options import PageOptions, page_options


@click.command("view")
@click.argument("run", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@page_options
def command(run: Path, page: PageOptions) -> None:
    """Open a finished run in the page, until Ctrl-C."""
    from ...adapters._files._run_view import open_run

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), replace(page, read_only=True).server(open_run(run)) as server:
        click.echo(f"The page is at {server.url}")
        threading.Event().wait()

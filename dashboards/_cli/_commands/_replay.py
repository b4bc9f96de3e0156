"""``bandwatch replay``"""

import math
from pathlib import Path

import click

from .._options import (
    FILE_OR_FOLDER,
    cluster_options,
    config_option,
    headless_option,
    out_option,
    overwrite_option,
    speed_of,
)
from .._page_options import PageOptions, page_options


@click.command("replay")
@click.argument("files", nargs=-1, required=True, type=FILE_OR_FOLDER)
@config_option
@click.option(
    "--speed",
    type=speed_of,
    metavar="N|MAX",
    help="A multiple of the recorded speed. [default: 1; headless: max]",
)
@out_option
@overwrite_option
@headless_option
@page_options
@cluster_options
def command(
    files: tuple[Path, ...],
    config: Path | None,
    speed: float | None,
    out: Path | None,
    overwrite: bool,
    headless: bool,
    page: PageOptions,
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Play recorded events through the monitor. The speed does not change the results.

    With --workers or --scheduler, the files are grouped into runs by their names and folders, and
    each run is replayed on its own into a file named after it.
    """
    from .. import _wiring as wiring
    from .._replaying import replay_run, replay_runs

    out = out or wiring.default_output()
    if scheduler or workers:
        if not (headless and config) or (speed and math.isfinite(speed)):
            raise click.UsageError(
                "a replay on a cluster is --headless, at full speed, with --config"
            )
        for lines in replay_runs(files, config, out, overwrite, scheduler, workers):
            click.echo(lines)
        return
    speed = speed or (math.inf if headless else 1.0)
    click.echo(replay_run(files, config, out, overwrite, speed, page, headless))

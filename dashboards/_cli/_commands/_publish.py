"""``bandwatch publish``"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .._options import FILE_OR_FOLDER, config_option
from .._sender import SenderOptions, send, sender_options

if TYPE_CHECKING:
    from ....monitor._contracts import EventBatch


@click.command("publish")
@click.argument("files", nargs=-1, type=FILE_OR_FOLDER)
@config_option
@click.option(
    "--follow", type=FILE_OR_FOLDER, help="Send files as they are written to this folder."
)
@click.option("--run", help="The run's id. [default: the first file's name]")
@sender_options
def command(
    files: tuple[Path, ...],
    config: Path,
    follow: Path | None,
    run: str | None,
    sender: SenderOptions,
) -> None:
    """Send recorded events over ZeroMQ, as a detector would."""
    import math
    from dataclasses import replace

    from ....adapters._zmq import kept_alive
    from .._replaying import follow_folder, open_events
    from .._wiring import read_config

    if bool(files) == bool(follow):
        raise click.UsageError("give event files or --follow, but not both")
    settings, sed = read_config(config)
    if follow:
        with follow_folder(follow, settings, sed) as source:
            # The acquisition sets the pace.
            send(replace(sender, speed=math.inf), kept_alive(source), run or follow.resolve().name)
    else:
        events = open_events(files, settings, sed)
        send(sender, _batches(events), run or files[0].stem, events.size()[0])


def _batches(items: Iterable[object]) -> "Iterator[EventBatch]":
    from ....monitor._contracts import EventBatch, Loss

    for item in items:
        if isinstance(item, EventBatch):
            yield item
        elif isinstance(item, Loss) and not item.skipped_files:
            click.echo(f"Not sent: {item.reason}", err=True)

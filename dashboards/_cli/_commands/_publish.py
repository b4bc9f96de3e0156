"""``bandwatch publish``"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import click

from ....adapters import _zmq
from ....monitor import _contracts
from .._options import FILE, FILE_OR_FOLDER
from .._sender import Sender, sender_options


@click.command("publish")
@click.argument("files", nargs=-1, type=FILE_OR_FOLDER)
@click.option("--config", "-c", type=FILE, required=True, help="The YAML config.")
@click.option(
    "--follow", type=FILE_OR_FOLDER, help="Send files as they are written to this folder."
)
@click.option("--run", help="The run's id. [default: the first file's name]")
@sender_options
def command(
    files: tuple[Path, ...], config: Path, follow: Path | None, run: str | None, sender: Sender
) -> None:
    """Send recorded events over ZeroMQ, as a detector would."""
    from .. import _wiring as wiring

    if bool(files) == bool(follow):
        raise click.UsageError("give event files or --follow, but not both")
    settings, sed = wiring.read_config(config)
    if follow:
        with wiring.follow_folder(follow, settings, sed) as source:
            # The acquisition sets the pace.
            unpaced = replace(sender, speed=math.inf)
            unpaced.send(_zmq.kept_alive(source), run or follow.resolve().name)
    else:
        events = wiring.open_events(files, settings, sed)
        sender.send(_batches(events), run or files[0].stem, events.size()[0])


def _batches(items: Iterable[object]) -> "Iterator[_contracts.EventBatch]":

    for item in items:
        if isinstance(item, _contracts.EventBatch):
            yield item
        elif isinstance(item, _contracts.Loss) and not item.skipped_files:
            click.echo(f"Not sent: {item.reason}", err=True)

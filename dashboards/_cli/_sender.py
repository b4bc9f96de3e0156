"""What ``publish`` and ``simulate --bind`` share."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ._options import Speed, key_options

if TYPE_CHECKING:
    from ...adapters._zmq import Keys
    from ...monitor._contracts import EventBatch


@dataclass(frozen=True)
class SenderOptions:
    bind: str | None
    speed: float
    push: bool
    wait: bool
    keys: "Keys | None"


def sender_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and hands them to the command as one argument, ``sender``."""

    @click.option("--bind", metavar="tcp://…", help="Send the events from this address.")
    @click.option(
        "--speed",
        type=Speed(),
        default="1",
        show_default=True,
        help="A multiple of real time. At max, the sender waits for a slow monitor.",
    )
    @click.option("--push", is_flag=True, help="Use PUSH, for a monitor started with --pull.")
    @click.option(
        "--wait/--no-wait",
        default=True,
        show_default=True,
        help="Hold the first event until a monitor listens.",
    )
    @key_options
    @functools.wraps(command)
    def gathered(
        bind: str | None, speed: float, push: bool, wait: bool, keys: "Keys | None", **values: Any
    ) -> Any:
        return command(sender=SenderOptions(bind, speed, push, wait, keys), **values)

    return gathered


def send(
    options: SenderOptions, batches: "Iterable[EventBatch]", run: str, total: int | None = None
) -> None:
    """Send one run, with a progress bar, until it ends or the user stops it."""
    from tqdm import tqdm

    from ...adapters._zmq import EVENTS_ADDRESS, Publisher, send_paced
    from ._signals import interruptible

    address, lossless = options.bind or EVENTS_ADDRESS, math.isinf(options.speed)
    sent = 0
    with (
        interruptible(),
        Publisher(address, run, push=options.push, lossless=lossless, keys=options.keys) as wire,
    ):
        click.echo(f"Sending from {wire.address}" + (", once a monitor listens" * options.wait))
        while options.wait and not wire.wait_for_monitor(0.2):
            pass
        with tqdm(total=total, unit=" events", unit_scale=True, disable=None) as bar:

            def advance(events: int) -> None:
                nonlocal sent
                sent += events
                bar.update(events)

            send_paced(wire, batches, options.speed, advance)
    click.echo(f"Sent {sent:,} events.")
    if wire.dropped:
        click.echo(f"No monitor took {wire.dropped:,} of the messages.")

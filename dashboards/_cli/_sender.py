"""What ``publish`` and ``simulate --bind`` share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import click
from tqdm import tqdm

from ...adapters import _zmq
from ...monitor import _contracts
from ._options import gathered, key_options, speed_of
from ._signals import interruptible


@dataclass(frozen=True)
class Sender:
    bind: str | None
    speed: float
    push: bool
    wait: bool
    keys: "_zmq.Keys | None"

    def send(
        self, batches: "Iterable[_contracts.EventBatch]", run: str, total: int | None = None
    ) -> None:
        """Send one run, with a progress bar, until it ends or the user stops it."""
        address, lossless, sent = self.bind or _zmq.EVENTS_ADDRESS, math.isinf(self.speed), 0

        def advance(events: int) -> None:
            nonlocal sent
            sent += events
            bar.update(events)

        with (
            interruptible(),
            _zmq.Publisher(address, run, push=self.push, lossless=lossless, keys=self.keys) as wire,
        ):
            click.echo(f"Sending from {wire.address}" + (", once a monitor listens" * self.wait))
            while self.wait and not wire.wait_for_monitor(0.2):
                pass
            with tqdm(total=total, unit=" events", unit_scale=True, disable=None) as bar:
                _zmq.send_paced(wire, batches, self.speed, advance)
        click.echo(f"Sent {sent:,} events.")
        if wire.dropped:
            click.echo(f"No monitor took {wire.dropped:,} of the messages.")


sender_options = gathered(
    "sender",
    Sender,
    click.option("--bind", metavar="tcp://…", help="Send the events from this address."),
    click.option(
        "--speed",
        type=speed_of,
        metavar="N|MAX",
        default="1",
        show_default=True,
        help="A multiple of real time. At max, the sender waits for a slow monitor.",
    ),
    click.option("--push", is_flag=True, help="Use PUSH, for a monitor started with --pull."),
    click.option(
        "--wait/--no-wait",
        default=True,
        show_default=True,
        help="Hold the first event until a monitor listens.",
    ),
    key_options,
)

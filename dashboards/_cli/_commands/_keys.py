"""``bandwatch keys``"""

from pathlib import Path

import click

from ....adapters import _zmq


@click.command("keys")
@click.argument("names", nargs=-1, required=True)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    help="The folder to write to.",
)
def command(names: tuple[str, ...], out: Path) -> None:
    """Make a CURVE key pair for each of NAMES, to encrypt and guard ZeroMQ links."""

    for name in names:
        public, secret = _zmq.make_keys(out, name)
        click.echo(f"Hand out {public}; keep {secret} on the machine that is {name}.")

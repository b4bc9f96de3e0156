"""The options of commands that can spread their work over Dask."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def cluster_options(command: Command) -> Command:
    """Adds ``scheduler`` and ``workers``, which are the arguments of ``dask_client``."""
    command = click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Spread the work over N Dask processes on this machine.",
    )(command)
    return click.option(
        "--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster."
    )(command)

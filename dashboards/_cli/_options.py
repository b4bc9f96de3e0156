"""Options that several commands share."""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ...adapters import _zmq

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(dir_okay=False, path_type=Path)
FILE_OR_FOLDER = click.Path(path_type=Path)
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
INPUT_OR_FOLDER = click.Path(exists=True, path_type=Path)

config_option = click.option(
    "--config",
    "-c",
    type=FILE,
    help="The YAML config. Without one, raw events are shown as they are.",
)
headless_option = click.option(
    "--headless", is_flag=True, help="Serve no page. With --port, serve /healthz and /metrics."
)
out_option = click.option(
    "--out", type=FILE, help="The run file. [default: bandwatch-DATE-TIME.h5 in this folder]"
)
geometry_option = click.option(
    "--geometry",
    "-g",
    metavar="KEY=VALUE",
    multiple=True,
    help="A key of the config's geometry section, such as alpha0=0.5. May be repeated.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing output.")


def speed_of(words: str) -> float:
    """A positive multiple of the recorded speed, or "max" for infinity."""
    with suppress(ValueError):
        if (speed := math.inf if words.lower() == "max" else float(words)) > 0:
            return speed
    raise click.BadParameter(f"{words!r} is neither a positive number nor 'max'")


def _place(words: str) -> str | float | tuple[float, ...]:
    if not any(map(str.isdigit, words)):
        return words
    with suppress(ValueError):
        if len(numbers := tuple(map(float, words.strip("() ").split(",")))) <= 2:
            return numbers if len(numbers) == 2 else numbers[0]
    raise click.BadParameter(f"{words!r} is not a name such as K, nor KX,KY")


def together(*options: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(options), command)


def gathered(name: str, make: Callable[..., object], *options: Decorator) -> Decorator:
    """Adds ``options``, whose values ``make`` turns into the command's one argument ``name``."""

    taken = inspect.signature(make).parameters.keys()

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            own = {key: values.pop(key) for key in taken & values.keys()}
            return command(**{name: make(**own)}, **values)

        return together(*options)(gather)

    return decorate


def _keys(
    secret_key: Path | None,
    allow: tuple[Path, ...],
    server_key: Path | None = None,
    allow_view: tuple[Path, ...] = (),
) -> "_zmq.Keys | None":
    if secret_key is None and (allow or server_key or allow_view):
        raise click.UsageError("keys of others are of no use without --secret-key")
    return _zmq.Keys.load(secret_key, server_key, allow, allow_view) if secret_key else None


key_options = gathered(
    "keys",
    _keys,
    click.option("--secret-key", type=FILE, help="This end's .key_secret file, for CURVE."),
    click.option(
        "--allow",
        type=FILE_OR_FOLDER,
        multiple=True,
        help="A .key file, or a folder of them, that may connect here. May be repeated.",
    ),
)
cluster_options = together(
    click.option("--scheduler", metavar="ADDRESS", help="Spread the work over this Dask cluster."),
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Spread the work over N Dask processes on this machine.",
    ),
)
local_options = together(
    click.option(
        "--at",
        "points",
        type=_place,
        metavar="POINT",
        multiple=True,
        help="Print masses, warping and gaps at the first band's maximum, minimum or saddle near "
        "this point: a name (K), KX,KY, max or min. May be repeated.",
    ),
    click.option(
        "--radius",
        type=click.FloatRange(0, min_open=True),
        default=0.15,
        show_default=True,
        help="The radius of the fit for --at, in 1/Å.",
    ),
)

"""Options that several of the monitor's commands share."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)
FILE_OR_FOLDER = click.Path(path_type=Path)

config_option = click.option("--config", "-c", type=FILE, required=True, help="The YAML config.")
optional_config_option = click.option(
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


class Speed(click.ParamType):
    """A positive multiple of the recorded speed, or "max" for infinity."""

    name = "N|max"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            speed = math.inf if str(value).lower() == "max" else float(value)
        except ValueError:
            speed = math.nan
        if not speed > 0:
            self.fail(f"{value!r} is neither a positive number nor 'max'", param, ctx)
        return speed


def key_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the CURVE options, and hands the command ``keys``: a `Keys`, or None without any."""

    @click.option("--secret-key", type=FILE, help="This end's .key_secret file, for CURVE.")
    @click.option(
        "--allow",
        type=FILE_OR_FOLDER,
        multiple=True,
        help="A .key file, or a folder of them, that may connect here. May be repeated.",
    )
    @functools.wraps(command)
    def gathered(secret_key: Path | None, allow: tuple[Path, ...], **values: Any) -> Any:
        server, viewers = values.pop("server_key", None), values.pop("allow_view", ())
        if secret_key is None:
            if allow or server or viewers:
                raise click.UsageError("keys of others are of no use without --secret-key")
            return command(keys=None, **values)
        from ...adapters._zmq import Keys

        return command(keys=Keys.load(secret_key, server, allow, viewers), **values)

    return gathered

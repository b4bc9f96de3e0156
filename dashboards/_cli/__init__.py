"""The command line.

Its files import other subpackages whole. Those load a name when it is first used, which keeps
--help quick.
"""

import gc
import importlib
import logging
from typing import Any

import click

from ... import solver

COMMANDS = (
    "demo",
    "run",
    "replay",
    "publish",
    "simulate",
    "calibrate",
    "init",
    "bin",
    "convert",
    "reconstruct",
    "compare",
    "view",
    "report",
    "keys",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        return importlib.import_module(f"._commands._{name}", __name__).command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ValueError as error:
            # Named only here, since it loads numba and --help also ends in an exception.
            if not isinstance(error, solver.InputError):
                raise
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            named = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            raise click.ClickException(named) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bandwatch")
@click.option("--verbose", "-v", is_flag=True, help="Log more, tracebacks included.")
def main(verbose: bool) -> None:
    """Live band reconstruction and drift monitoring for photoemission."""
    # Full collections find nothing among the libraries' objects, and took a sixth of the start-up.
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("bandwatch").setLevel(logging.DEBUG if verbose else logging.INFO)

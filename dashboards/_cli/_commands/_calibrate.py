"""``bandwatch calibrate``."""

import math
from contextlib import suppress
from pathlib import Path

import click

from .._arguments import check_outputs
from .._options import FILE, FILE_OR_FOLDER, overwrite_option


def _numbers(words: str) -> tuple[float, ...]:
    with suppress(ValueError):
        if all(map(math.isfinite, numbers := tuple(map(float, words.split(",") if words else ())))):
            return numbers
    raise click.BadParameter(f"{words!r} is not a list of numbers with commas between them")


@click.command("calibrate")
@click.argument("files", nargs=-1, required=True, type=FILE_OR_FOLDER)
@click.option(
    "--lattice-constant",
    type=_numbers,
    default="",
    metavar="A[,B]",
    help="Of the surface, in Å; two for a rectangle. Without it, only the energy is calibrated.",
)
@click.option(
    "--rotation",
    type=click.Choice([2, 3, 4, 6]),
    help="The surface's symmetry: 3 or 6 for a hexagon, 4 for a square, 2 for a rectangle.",
)
@click.option(
    "--bias",
    type=_numbers,
    default="",
    metavar="V,V,…",
    help="The sample bias of each file, in the order given. [default: from the files]",
)
@click.option("--calibration", type=FILE, help="A sed config to start from and to complete.")
@click.option("--out", type=FILE, default="sed.yaml", show_default=True, help="The sed config.")
@click.option("--figure", type=FILE, help="To check it by. [default: as --out, with .png]")
@overwrite_option
def command(
    files: tuple[Path, ...],
    lattice_constant: tuple[float, ...],
    rotation: int | None,
    bias: tuple[float, ...],
    calibration: Path | None,
    out: Path,
    figure: Path | None,
    overwrite: bool,
) -> None:
    """Find the momentum and energy scales from raw events, and write a sed config.

    The energy scale needs a bias series, and the momentum scale an image that reaches beyond the
    sides of the first Brillouin zone.
    """
    if len(lattice_constant) != {None: 0, 2: 2}.get(rotation, 1):
        raise click.UsageError("give --rotation with one --lattice-constant, or two for 2")

    from ....solver._core import Zone
    from .._calibrating import calibrate

    figure, zone = figure or out.with_suffix(".png"), None
    check_outputs([out], figure, [*files, calibration], overwrite)
    if rotation:
        first, last = lattice_constant[0], lattice_constant[-1]
        zone = Zone("hexagon", first) if rotation % 3 == 0 else Zone("rectangle", (first, last))
    for line in calibrate(files, zone, bias, calibration, out, figure):
        click.echo(line)
    click.echo(f"Wrote {out}. Check {figure}, then: bandwatch init {files[0]} --calibration {out}")

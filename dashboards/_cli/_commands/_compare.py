"""``bandwatch compare``."""

from pathlib import Path
from typing import Any

import click

from .._local_options import local_options
from .._options import overwrite_option

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("compare")
@click.argument("files", metavar="BANDS BANDS...", nargs=-1, required=True, type=_INPUT)
@click.option("--config", type=_INPUT, help="Gives the zone. [default: the files' own]")
@click.option("--select", metavar="N,N...", help="Use only these bands, counted from 0.")
@click.option("--order", type=int, help="The highest Zernike order. [default: 20; 40 for cuts]")
@click.option(
    "--terms",
    type=click.IntRange(1),
    help="Also print how well this many of the largest Zernike terms describe each band.",
)
@local_options
@click.option("--figure", type=click.Path(path_type=Path), help="Draw the matrices (.png, .pdf).")
@click.option("--out", type=click.Path(path_type=Path), help="Store the comparison as JSON.")
@overwrite_option
def command(
    files: tuple[Path, ...],
    config: Path | None,
    select: str | None,
    order: int | None,
    terms: int | None,
    points: tuple[Any, ...],
    radius: float,
    figure: Path | None,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Compare band structures: results, run files or theory.

    One file is enough for --terms and --at.
    """
    if len(files) < 2 and (figure or out or not (terms or points)):
        raise click.UsageError("give at least two files to compare")

    from ....adapters._arrays import read_bands, write_comparison
    from ....adapters._config import load_settings
    from ....monitor._offline import approximate, compare, local_parameters, stored_settings
    from ....solver._core import naming
    from ..._reports import approximation_table, comparison_tables, local_table
    from .._offline import band_numbers, check_outputs, selected

    check_outputs([out], figure, [*files, config], overwrite)
    structures = {}
    for name, path in zip(_names(files), files, strict=True):
        bands = read_bands(path)
        with naming(path):
            structures[name] = selected(bands, band_numbers(select)) if select else bands
    zones = [load_settings(config).zone] if config else []
    zones += [stored_settings(bands).zone for bands in structures.values()]
    zone = next(filter(None, zones), None)
    if len(files) > 1:
        comparison = compare(structures, zone, order)
        click.echo(comparison_tables(comparison))
        if out:
            write_comparison(out, comparison)
        if figure:
            from ..._reports import plot_comparison, save_figure

            save_figure(plot_comparison(comparison), figure)
    for name, bands in structures.items():
        with naming(name):
            if terms:
                text = approximation_table(approximate(bands, terms, zone, order))
                click.echo(f"\n{name}: the {terms} largest terms\n{text}")
            for at in points:
                text = local_table(local_parameters(bands, at, radius, zone=zone))
                click.echo(f"\n{name}: {text}")


def _names(files: tuple[Path, ...]) -> list[str]:
    """As short as they can be while they differ."""
    for names in ([path.name for path in files], list(map(str, files))):
        if len(set(names)) == len(names):
            return names
    return [f"{path.name} ({number})" for number, path in enumerate(files, 1)]

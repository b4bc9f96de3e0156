"""``bandwatch compare``."""

from pathlib import Path
from typing import Any

import click

from ....adapters import _arrays, _config
from ....monitor import _offline
from ... import _reports
from .._arguments import band_numbers, check_outputs
from .._options import FILE_OR_FOLDER, INPUT, local_options, overwrite_option


@click.command("compare")
@click.argument("files", metavar="BANDS BANDS...", nargs=-1, required=True, type=INPUT)
@click.option("--config", type=INPUT, help="Gives the zone. [default: the files' own]")
@click.option("--select", metavar="N,N...", help="Use only these bands, counted from 0.")
@click.option("--order", type=int, help="The highest Zernike order. [default: 20; 40 for cuts]")
@click.option(
    "--terms",
    type=click.IntRange(1),
    help="Also print how well this many of the largest Zernike terms describe each band.",
)
@local_options
@click.option("--figure", type=FILE_OR_FOLDER, help="Draw the matrices (.png, .pdf).")
@click.option("--out", type=FILE_OR_FOLDER, help="Store the comparison as JSON.")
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

    from ....solver._core import InputError, naming

    check_outputs([out], figure, [*files, config], overwrite)
    structures = {}
    for name, path in zip(_names(files), files, strict=True):
        bands = _arrays.read_bands(path)
        if select:
            with naming(path):
                numbers, present = band_numbers(select), bands["band"].to_numpy().tolist()
                if not numbers or not set(numbers) <= set(present):
                    raise InputError(f"--select: its bands are {', '.join(map(str, present))}")
            bands = bands.sel(band=list(numbers))
        structures[name] = bands
    zones = [_config.load_settings(config).zone] if config else []
    zones += [_offline.stored_settings(bands).zone for bands in structures.values()]
    zone = next(filter(None, zones), None)
    if len(files) > 1:
        comparison = _offline.compare(structures, zone, order)
        click.echo(_reports.comparison_tables(comparison))
        if out:
            _arrays.write_comparison(out, comparison)
        if figure:
            _reports.save_figure(_reports.plot_comparison(comparison), figure)
    for name, bands in structures.items():
        with naming(name):
            if terms:
                text = _reports.approximation_table(_offline.approximate(bands, terms, zone, order))
                click.echo(f"\n{name}: the {terms} largest terms\n{text}")
            for at in points:
                text = _reports.local_table(_offline.local_parameters(bands, at, radius, zone=zone))
                click.echo(f"\n{name}: {text}")


def _names(files: tuple[Path, ...]) -> list[str]:
    """As short as they can be while they differ."""
    for names in ([path.name for path in files], list(map(str, files))):
        if len(set(names)) == len(names):
            return names
    return [f"{path.name} ({number})" for number, path in enumerate(files, 1)]

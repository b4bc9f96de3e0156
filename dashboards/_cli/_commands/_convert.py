"""``bandwatch convert``"""

from contextlib import suppress
from pathlib import Path

import click

from .... import solver
from ....adapters import _analysers, _arrays, _config
from ....monitor import _angles
from ... import _reports
from .._arguments import check_outputs, with_keys
from .._options import FILE, INPUT_OR_FOLDER, geometry_option, overwrite_option


@click.command("convert")
@click.argument("file", type=INPUT_OR_FOLDER)
@click.option("--config", "-c", type=FILE, help="Gives the geometry section.")
@geometry_option
@click.option("--energy-range", nargs=2, type=float, metavar="LOW HIGH", help="Keep only these eV.")
@click.option("--out", required=True, type=FILE, help="CUBE.h5")
@overwrite_option
def command(
    file: Path,
    config: Path | None,
    geometry: tuple[str, ...],
    energy_range: tuple[float, float] | None,
    out: Path,
    overwrite: bool,
) -> None:
    """Turn an analyser's file, or a folder of slices, into a cube in momenta."""

    check_outputs([out], None, [file, config], overwrite)
    known = with_keys(_config.load_settings(config).geometry if config else None, geometry)
    cube = _analysers.read_any_cube(file, known, energy_range=energy_range)
    _arrays.write_cube(out, cube, overwrite)
    click.echo(f"Wrote {out}: {', '.join(f'{n} {name}' for name, n in cube.sizes.items())} bins")
    with suppress(solver.InputError):  # Not every sample is a metal.
        edge = _angles.fermi_edge(cube, {"energy_scale": "binding_negative_below_fermi"})
        click.echo(_reports.edge_table(edge))

"""``bandwatch convert``"""

from pathlib import Path

import click

from .._options import FILE, geometry_option, overwrite_option


@click.command("convert")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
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
    from contextlib import suppress

    from ....adapters._analysers import read_any_cube
    from ....adapters._arrays import write_cube
    from ....adapters._config import load_settings
    from ....monitor._angles import fermi_edge
    from ....solver._core import InputError
    from ..._reports import edge_table
    from .._offline import check_outputs, with_keys

    check_outputs([out], None, [file, config], overwrite)
    known = with_keys(load_settings(config).geometry if config else None, geometry)
    cube = read_any_cube(file, known, energy_range=energy_range)
    write_cube(out, cube, overwrite)
    click.echo(f"Wrote {out}: {', '.join(f'{n} {name}' for name, n in cube.sizes.items())} bins")
    with suppress(InputError):  # Not every sample is a metal.
        click.echo(edge_table(fermi_edge(cube, {"energy_scale": "binding_negative_below_fermi"})))

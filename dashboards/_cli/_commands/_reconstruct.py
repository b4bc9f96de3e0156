"""``bandwatch reconstruct``."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from .._cluster import cluster_options
from .._local_options import local_options
from .._options import geometry_option, overwrite_option

if TYPE_CHECKING:
    import xarray as xr

    from ....monitor._contracts import Settings

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("reconstruct")
@click.argument("cube_file", metavar="CUBE", type=click.Path(exists=True, path_type=Path))
@click.option("--config", type=_INPUT, help="Gives bands, symmetry, zone, solver and track.")
@click.option(
    "--seed",
    type=click.Path(exists=True, path_type=Path),
    help="Wannier90, VASP, Quantum ESPRESSO or .bxsf output, gridded theory, or an earlier result.",
)
@click.option("--normal", metavar="X,Y,Z", help="A calculation's surface normal. [default: 0,0,1]")
@click.option("--kz", type=float, help="The momentum along the normal, in 1/Å. [default: 0]")
@click.option("--fermi-level", type=float, help="A calculation's, in eV, if its files lack it.")
@click.option("--energies", metavar="E,E...", help="Flat seeds at these energies, in eV.")
@click.option("--count", type=int, help="Find this many of the strongest bands, with no seed.")
@click.option("--select", metavar="N,N...", help="Use only these of the seed's bands, from 0.")
@click.option("--tile", is_flag=True, help="Complete a seed wedge by the symmetry and the zone.")
@click.option("--method", type=click.Choice(["refined", "mrf"]), help="[default: refined]")
@click.option("--axes", metavar="NAME,NAME...", help="The order in which CUBE stores its axes.")
@geometry_option
@click.option("--energy-range", nargs=2, type=float, metavar="LOW HIGH", help="Use only these eV.")
@click.option("--cut", "cut_path", metavar="POINTS", help="Fit only this path, such as G-M-K-G.")
@click.option(
    "--along",
    type=click.Choice(["edc", "mdc"], case_sensitive=False),
    default="edc",
    show_default=True,
    help="mdc fits a cut at constant energies, for steep or kinked bands.",
)
@click.option("--symmetrise", is_flag=True, help="Average the result over the config's symmetry.")
@click.option(
    "--smooth",
    type=click.FloatRange(0),
    metavar="EV",
    help="Total-variation smoothing of the result, with this weight.",
)
@local_options
@click.option("--figure", type=click.Path(path_type=Path), help="Draw the result (.png, .pdf).")
@click.option("--path", metavar="POINTS", help="Also store and draw the bands along this path.")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="BANDS.h5")
@overwrite_option
@cluster_options
def command(
    cube_file: Path,
    config: Path | None,
    axes: str | None,
    geometry: tuple[str, ...],
    energy_range: tuple[float, float] | None,
    cut_path: str | None,
    along: Literal["edc", "mdc"],
    symmetrise: bool,
    smooth: float | None,
    points: tuple[Any, ...],
    radius: float,
    figure: Path | None,
    path: str | None,
    out: Path,
    overwrite: bool,
    scheduler: str | None,
    workers: int | None,
    **overrides: Any,
) -> None:
    """Reconstruct the bands of a binned cube or cut, or of an analyser's file."""
    from ....adapters._analysers import read_any_cube
    from ....adapters._arrays import read_seed, save_bands
    from ....adapters._dask import dask_client
    from ....monitor import _offline as offline
    from ....solver._core import naming
    from .._offline import check_outputs, with_keys

    settings = _settings(config, **overrides)
    seed = settings.bands.seed if settings.bands else None
    check_outputs([out], figure, [cube_file, config, seed], overwrite)
    theory = read_seed(settings)
    known, order = with_keys(settings.geometry, geometry), axes.split(",") if axes else None
    cube = offline.as_cut(read_any_cube(cube_file, known, order, energy_range))
    if energy_range:
        low, high = sorted(energy_range)
        cube = cube.isel(energy=(low <= cube["energy"]) & (cube["energy"] <= high))
    if cut_path:
        with naming("--cut"):
            cube = offline.cut(cube, cut_path, settings.zone)
    _check_requests(cube, settings, path, symmetrise, points)

    with dask_client(scheduler, workers) as client, naming(cube_file):
        bands = offline.reconstruct(cube, theory, settings, along=along, client=client)
    if symmetrise:
        bands = offline.symmetrise(bands)
    if smooth:
        bands = offline.smooth(bands, smooth)
    save_bands(out, _with_path(bands, path) if path else bands, overwrite)
    click.echo(f"Wrote {out} ({bands.attrs['method']}, {bands.attrs['backend']})")
    if figure:
        from ..._reports import plot_bands, save_figure

        save_figure(plot_bands(bands, cube, path), figure)
        click.echo(f"Wrote {figure}")
    _report(bands, settings, points, radius)


def _settings(
    config: Path | None,
    seed: Path | None,
    energies: str | None,
    count: int | None,
    select: str | None,
    tile: bool,
    method: Literal["refined", "mrf"] | None,
    normal: str | None,
    kz: float | None,
    fermi_level: float | None,
) -> "Settings":
    """The config, with what the command line says in its place."""
    from ....adapters._config import load_settings
    from ....monitor._contracts import SEED_KEYS, Settings
    from ....monitor._offline import with_sections
    from .._offline import band_numbers

    settings = load_settings(config) if config else Settings()
    sources = {"seed": seed, "energies": energies and energies.split(","), "count": count}
    given = {name: value for name, value in sources.items() if value is not None}
    if len(given) > 1 or not (given or settings.bands):
        raise click.UsageError("give one of --seed, --energies and --count, or a config with bands")
    bands: dict[str, Any] = dict(settings.bands or {})
    if given:
        bands = (bands if seed else {}) | dict.fromkeys(SEED_KEYS) | given
    plane = {"normal": normal and normal.split(","), "kz": kz, "fermi_level": fermi_level}
    bands |= {name: value for name, value in plane.items() if value is not None}
    if select:
        bands["select"] = band_numbers(select)
    bands["tile"] = tile or bands.get("tile", False)
    solver = replace(settings.solver, method=method or settings.solver.method)
    return with_sections(settings, {"bands": bands, "solver": solver})


def _check_requests(
    cube: "xr.DataArray", settings: "Settings", path: str | None, symmetrise: bool, points: tuple
) -> None:
    """Refuse now what would otherwise fail after the fit."""
    from ....monitor._offline import cut
    from ....solver._analysis import locate
    from ....solver._core import InputError, naming

    if path:
        with naming("--path"):
            cut(cube.isel(energy=slice(2)), path, settings.zone)
    if symmetrise and (settings.symmetry.order == 1 or "k" in cube.dims):
        raise InputError("--symmetrise needs the axes kx and ky, and a symmetry in the config")
    for point in points:
        if isinstance(point, str) and point not in ("max", "min"):
            with naming("--at"):
                locate(point, settings.zone)


def _with_path(bands: "xr.Dataset", path: str) -> "xr.Dataset":
    from ....monitor._offline import cut

    along = cut(bands, path).reset_coords(["kx", "ky"])
    names = ("energy", "uncertainty", "supported", "kx", "ky")
    return bands.assign({f"path_{name}": along[name] for name in names})


def _report(bands: "xr.Dataset", settings: "Settings", points: tuple, radius: float) -> None:
    from ....monitor._loop import measure_tracked
    from ....monitor._offline import fit_of, local_parameters, node_axes
    from ....solver._core import naming
    from ..._reports import local_table, metal_tables, summary, tracked_table

    click.echo("\n\n".join([summary(bands), *metal_tables(bands)]))
    axes = tuple(node_axes(bands).values())
    if settings.track:
        values = measure_tracked(settings, fit_of(bands), bands["band"].to_numpy().tolist(), axes)
        click.echo("\n" + tracked_table(values))
    for at in points:
        with naming("--at"):
            click.echo("\n" + local_table(local_parameters(bands, at, radius)))

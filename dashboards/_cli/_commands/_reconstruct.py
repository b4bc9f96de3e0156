"""``bandwatch reconstruct``."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import click

from ....adapters import _analysers, _arrays, _config, _dask
from ....monitor import _contracts, _loop, _offline
from ....solver import _analysis
from ... import _reports
from .._arguments import band_numbers, check_outputs, with_keys
from .._options import (
    FILE_OR_FOLDER,
    INPUT,
    INPUT_OR_FOLDER,
    cluster_options,
    geometry_option,
    local_options,
    overwrite_option,
)

_STORED_ON_PATH = ("energy", "uncertainty", "supported", "kx", "ky")


@click.command("reconstruct")
@click.argument("cube_file", metavar="CUBE", type=INPUT_OR_FOLDER)
@click.option("--config", type=INPUT, help="Gives bands, symmetry, zone, solver and track.")
@click.option(
    "--seed",
    type=INPUT_OR_FOLDER,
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
@click.option("--figure", type=FILE_OR_FOLDER, help="Draw the result (.png, .pdf).")
@click.option("--path", metavar="POINTS", help="Also store and draw the bands along this path.")
@click.option("--out", required=True, type=FILE_OR_FOLDER, help="BANDS.h5")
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
    from ....solver._core import InputError, naming

    settings = _settings(config, **overrides)
    seed = settings.bands.seed if settings.bands else None
    check_outputs([out], figure, [cube_file, config, seed], overwrite)
    theory = _arrays.read_seed(settings)
    known, order = with_keys(settings.geometry, geometry), axes.split(",") if axes else None
    cube = _offline.as_cut(_analysers.read_any_cube(cube_file, known, order, energy_range))
    if energy_range:
        low, high = sorted(energy_range)
        cube = cube.isel(energy=(low <= cube["energy"]) & (cube["energy"] <= high))
    if cut_path:
        with naming("--cut"):
            cube = _offline.cut(cube, cut_path, settings.zone)
    # What would fail after the fit is refused now.
    if path:
        with naming("--path"):
            _offline.cut(cube.isel(energy=slice(2)), path, settings.zone)
    if symmetrise and (settings.symmetry.order == 1 or "k" in cube.dims):
        raise InputError("--symmetrise needs the axes kx and ky, and a symmetry in the config")
    for point in points:
        if isinstance(point, str) and point not in ("max", "min"):
            with naming("--at"):
                _analysis.locate(point, settings.zone)

    with _dask.dask_client(scheduler, workers) as client, naming(cube_file):
        bands = _offline.reconstruct(cube, theory, settings, along=along, client=client)
    if symmetrise:
        bands = _offline.symmetrise(bands)
    if smooth:
        bands = _offline.smooth(bands, smooth)
    stored = bands
    if path:
        on_path = _offline.cut(bands, path).reset_coords(["kx", "ky"])
        stored = bands.assign({f"path_{name}": on_path[name] for name in _STORED_ON_PATH})
    _arrays.save_bands(out, stored, overwrite)
    click.echo(f"Wrote {out} ({bands.attrs['method']}, {bands.attrs['backend']})")
    if figure:
        _reports.save_figure(_reports.plot_bands(bands, cube, path), figure)
        click.echo(f"Wrote {figure}")

    click.echo("\n\n".join([_reports.summary(bands), *_reports.metal_tables(bands)]))
    if settings.track:
        numbers = bands["band"].to_numpy().tolist()
        nodes = tuple(_offline.node_axes(bands).values())
        values = _loop.measure_tracked(settings, _offline.fit_of(bands), numbers, nodes)
        click.echo("\n" + _reports.tracked_table(values))
    for at in points:
        with naming("--at"):
            click.echo("\n" + _reports.local_table(_offline.local_parameters(bands, at, radius)))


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
) -> "_contracts.Settings":
    """The config, with what the command line says in its place."""

    settings = _config.load_settings(config) if config else _contracts.Settings()
    sources = {"seed": seed, "energies": energies and energies.split(","), "count": count}
    given = {name: value for name, value in sources.items() if value is not None}
    if len(given) > 1 or not (given or settings.bands):
        raise click.UsageError("give one of --seed, --energies and --count, or a config with bands")
    bands: dict[str, Any] = dict(settings.bands or {})
    if given:
        bands = (bands if seed else {}) | dict.fromkeys(_contracts.SEED_KEYS) | given
    plane = {"normal": normal and normal.split(","), "kz": kz, "fermi_level": fermi_level}
    bands |= {name: value for name, value in plane.items() if value is not None}
    if select:
        bands["select"] = band_numbers(select)
    bands["tile"] = tile or bands.get("tile", False)
    solver = replace(settings.solver, method=method or settings.solver.method)
    return _offline.with_sections(settings, {"bands": bands, "solver": solver})

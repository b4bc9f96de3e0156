"""``bandwatch init``"""

import os
from pathlib import Path

import click

from .... import solver
from ....adapters import _analysers, _config, _events, _io
from ....monitor import _contracts, _ingest
from ... import _reports
from .._arguments import with_keys
from .._options import FILE_OR_FOLDER, geometry_option, overwrite_option


@click.command("init")
@click.argument("files", nargs=-1, required=True, type=FILE_OR_FOLDER)
@click.option(
    "--calibration",
    "--sed-config",
    type=FILE_OR_FOLDER,
    help="The sed config, if the events are raw.",
)
@click.option("--no-merge", is_flag=True, help="Use the sed config without sed's other files.")
@click.option(
    "--out",
    default="bandwatch.yaml",
    show_default=True,
    type=click.Path(path_type=Path, allow_dash=True),
    help="The config to write, or - to print it.",
)
@geometry_option
@overwrite_option
def command(
    files: tuple[Path, ...],
    calibration: Path | None,
    no_merge: bool,
    geometry: tuple[str, ...],
    out: Path,
    overwrite: bool,
) -> None:
    """Look at event files or an analyser's, and write a commented config with axes that fit them.

    Raw events without a calibration get a picture, and a config that shows them as they are.
    """

    if sweeps := [] if calibration else _analysers.spectra_among(files, bool(geometry)):
        _io.check_output(out, overwrite or str(out) == "-", inputs=sweeps)
        cube = _analysers.first_cube(sweeps, with_keys(None, geometry))
        text = _config.sweep_config(cube, sweeps[0].name)
    else:
        text = _for_events(files, calibration, no_merge, out, overwrite)
    if str(out) == "-":
        click.echo(text, nl=False)
        return
    with _io.atomic_write(out) as draft:
        draft.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {out}. Try it: bandwatch replay {files[0]} --config {out}")


def _for_events(
    files: tuple[Path, ...], calibration: Path | None, no_merge: bool, out: Path, overwrite: bool
) -> str:

    sed_config = _config.load_sed_config(calibration, not no_merge) if calibration else None
    events = _events.EventFiles(files, sed_config, grid=_contracts.Grid(_ingest.NO_AXES))
    prints = str(out) == "-"
    if not prints:
        _io.check_output(out, overwrite, inputs=[*events.paths, *filter(None, [calibration])])
    steps = sed_config.calibration if sed_config else None
    try:
        raw = _config.take_raw_sample(events, steps)
        sample = None if raw else _config.take_sample(events, steps)
    except solver.InputError as error:
        if calibration or str(error).startswith(str(events.paths[0])):
            raise
        raise solver.InputError(
            f"{error}. If they are raw, name their columns in a --calibration"
        ) from None
    if calibration:
        calibration, folder = calibration.resolve(), out.resolve().parent
        if not prints and calibration.is_relative_to(folder.parent):
            calibration = Path(os.path.relpath(calibration, folder))
    if raw and not prints:
        picture = _io.check_output(out.with_name(f"{out.stem}-raw.png"), overwrite)
        _reports.save_figure(_reports.plot_raw(*raw), picture)
        click.echo(f"There is no calibration yet. {picture} shows {raw[1]}.")
    source = events.paths[0].name, calibration, not no_merge
    if sample:
        return _config.starter_config(sample, *source)
    return _config.first_light_config(*source)

"""``bandwatch init``"""

import os
from pathlib import Path

import click

from .._options import geometry_option, overwrite_option


@click.command("init")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--calibration",
    "--sed-config",
    type=click.Path(path_type=Path),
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
    from ....adapters._analysers import first_cube, spectra_among
    from ....adapters._config import sweep_config
    from ....adapters._io import atomic_write, check_output
    from .._offline import with_keys

    if sweeps := [] if calibration else spectra_among(files, bool(geometry)):
        check_output(out, overwrite or str(out) == "-", inputs=sweeps)
        text = sweep_config(first_cube(sweeps, with_keys(None, geometry)), sweeps[0].name)
    else:
        text = _for_events(files, calibration, no_merge, out, overwrite)
    if str(out) == "-":
        click.echo(text, nl=False)
        return
    with atomic_write(out) as draft:
        draft.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {out}. Try it: bandwatch replay {files[0]} --config {out}")


def _for_events(
    files: tuple[Path, ...], calibration: Path | None, no_merge: bool, out: Path, overwrite: bool
) -> str:
    from ....adapters._config import (
        first_light_config,
        load_sed_config,
        starter_config,
        take_raw_sample,
        take_sample,
    )
    from ....adapters._events import EventFiles
    from ....adapters._io import check_output
    from ....monitor._contracts import Grid
    from ....monitor._ingest import NO_AXES
    from ....solver._core import InputError

    sed_config = load_sed_config(calibration, not no_merge) if calibration else None
    events, prints = EventFiles(files, sed_config, grid=Grid(NO_AXES)), str(out) == "-"
    if not prints:
        check_output(out, overwrite, inputs=[*events.paths, *filter(None, [calibration])])
    steps = sed_config.calibration if sed_config else None
    try:
        raw = take_raw_sample(events, steps)
        sample = None if raw else take_sample(events, steps)
    except InputError as error:
        if calibration or str(error).startswith(str(events.paths[0])):
            raise
        raise InputError(
            f"{error}. If they are raw, name their columns in a --calibration"
        ) from None
    if calibration:
        calibration, folder = calibration.resolve(), out.resolve().parent
        if not prints and calibration.is_relative_to(folder.parent):
            calibration = Path(os.path.relpath(calibration, folder))
    name = events.paths[0].name
    text = (
        starter_config(sample, name, calibration, not no_merge)
        if sample
        else first_light_config(name, calibration, not no_merge)
    )
    if raw and not prints:
        from ..._reports import plot_raw, save_figure

        picture = check_output(out.with_name(f"{out.stem}-raw.png"), overwrite)
        save_figure(plot_raw(*raw), picture)
        click.echo(f"There is no calibration yet. {picture} shows {raw[1]}.")
    return text

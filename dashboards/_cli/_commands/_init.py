"""``bandwatch init``"""

import os
from pathlib import Path

import click

from .._options import overwrite_option


@click.command("init")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--calibration",
    "--sed-config",
    type=click.Path(path_type=Path),
    help="The sed config, if the events are raw.",
)
@click.option(
    "--out",
    default="bandwatch.yaml",
    show_default=True,
    type=click.Path(path_type=Path, allow_dash=True),
    help="The config to write, or - to print it.",
)
@overwrite_option
def command(files: tuple[Path, ...], calibration: Path | None, out: Path, overwrite: bool) -> None:
    """Look at event files and write a commented config with axes that fit them."""
    from ....adapters._config import load_sed_config, starter_config, take_sample
    from ....adapters._events import EventFiles
    from ....adapters._io import atomic_write, check_output
    from ....solver._core import InputError

    sed_config = load_sed_config(calibration) if calibration else None
    events, prints = EventFiles(files, sed_config), str(out) == "-"
    if not prints:
        check_output(out, overwrite, inputs=[*events.paths, *filter(None, [calibration])])
    try:
        sample = take_sample(events, sed_config.calibration if sed_config else None)
    except InputError as error:
        if calibration or str(error).startswith(str(events.paths[0])):
            raise
        raise InputError(f"{error}. For raw events, give --calibration SED_CONFIG") from None
    if calibration:
        calibration, folder = calibration.resolve(), out.resolve().parent
        if not prints and calibration.is_relative_to(folder.parent):
            calibration = Path(os.path.relpath(calibration, folder))
    text = starter_config(sample, events.paths[0].name, calibration)
    if prints:
        click.echo(text, nl=False)
        return
    with atomic_write(out) as draft:
        draft.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {out}. Try it: bandwatch replay {files[0]} --config {out}")

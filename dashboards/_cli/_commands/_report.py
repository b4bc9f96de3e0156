"""``bandwatch report``."""

from pathlib import Path

import click

from ....adapters import _io, _runfile
from ... import _reports
from .._options import FILE_OR_FOLDER, INPUT, overwrite_option


@click.command("report")
@click.argument("run", type=INPUT)
@click.option("--out", type=FILE_OR_FOLDER, help="The HTML file. [default: RUN.html]")
@overwrite_option
def command(run: Path, out: Path | None, overwrite: bool) -> None:
    """Write a run as one self-contained HTML file, for the logbook."""

    out = _io.check_output(out or run.with_suffix(".html"), overwrite, inputs=[run])
    html = _reports.report_html(_runfile.open_run(run))
    with _io.atomic_write(out) as draft:
        draft.write_text(html, encoding="utf-8", errors="replace")
    click.echo(f"Wrote {out}")

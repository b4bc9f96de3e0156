"""``bandwatch report``."""

from pathlib import Path

import click

from .._options import overwrite_option


@click.command("report")
@click.argument("run", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="The HTML file. [default: RUN.html]")
@overwrite_option
def command(run: Path, out: Path | None, overwrite: bool) -> None:
    """Write a run as one self-contained HTML file, for the logbook."""
    from ....adapters._io import atomic_write, check_output
    from ....adapters._runfile import open_run
    from ..._reports import report_html

    out = check_output(out or run.with_suffix(".html"), overwrite, inputs=[run])
    html = report_html(open_run(run))
    with atomic_write(out) as draft:
        draft.write_text(html, encoding="utf-8", errors="replace")
    click.echo(f"Wrote {out}")

"""``bandwatch demo``"""

import tempfile
from pathlib import Path

import click

from ....adapters import _simulator, _zmq
from ....monitor import _loop
from .._options import FILE, overwrite_option
from .._page_options import PageOptions, page_options


@click.command("demo")
@click.option("--time-resolved", is_flag=True, help="Show a pump-probe run with a sweeping stage.")
@click.option("--out", type=FILE, help="The run file. [default: in a new temporary folder]")
@overwrite_option
@page_options
def command(time_resolved: bool, out: Path | None, overwrite: bool, page: PageOptions) -> None:
    """Watch a simulated crystal, through a real socket, as it starts to drift."""

    from .. import _wiring as wiring

    out = out or Path(tempfile.mkdtemp(prefix="bandwatch-demo-")) / "demo.h5"

    def has_reference() -> bool:
        return (result := monitor.latest()) is not None and bool(result.row.drift)

    demo = _simulator.Demo(time_resolved, ready=has_reference)
    monitor, archive = wiring.build_monitor(demo.settings, None, demo.seed, out, overwrite)
    with (
        demo,
        _zmq.Subscriber(demo.address) as source,
        # Last, so that the first electrons gather while Bokeh loads.
        page.serving(monitor),
    ):
        click.echo(demo.story)
        wiring.watch(monitor, _loop.Live(monitor, source))
    click.echo(wiring.conclude(monitor, archive))

"""``bandwatch run``"""

from contextlib import ExitStack
from pathlib import Path

import click

from ....adapters import _events, _io, _runfile, _zmq
from ....monitor import _contracts, _loop
from .._options import (
    FILE,
    FILE_OR_FOLDER,
    config_option,
    headless_option,
    key_options,
    out_option,
    overwrite_option,
)
from .._page_options import PageOptions, page_options


@click.command("run")
@config_option
@click.option("--connect", metavar="tcp://…", help="The sender. [default: tcp://127.0.0.1:5556]")
@click.option("--pull", is_flag=True, help="Use PULL. It takes events away from other receivers.")
@click.option(
    "--follow", type=FILE_OR_FOLDER, help="Read files as they are written to this folder."
)
@out_option
@overwrite_option
@click.option("--resume", is_flag=True, help="Carry on with the run in --out, if there is one.")
@click.option("--record", type=FILE, help="Keep all that is received in this file, for replay.")
@click.option("--exit-on-end", is_flag=True, help="Stop when the sender ends its run.")
@click.option("--control", metavar="tcp://…", help="Serve results and take commands here.")
@click.option("--epics", metavar="PREFIX", help="Serve the readings as PVs, such as BL1:BANDS:.")
@click.option("--epics-interface", metavar="ADDRESS", help="Serve them here. [default: 127.0.0.1]")
@click.option("--documents", metavar="tcp://…", help="Follow runs on this bluesky proxy output.")
@click.option("--documents-prefix", help="Follow only the RunEngine with this prefix.")
@click.option("--documents-key", type=FILE, help="The proxy's .key file, for CURVE.")
@click.option("--server-key", type=FILE, help="The sender's .key file, for CURVE.")
@click.option(
    "--allow-view", type=FILE_OR_FOLDER, multiple=True, help="Like --allow, but without control."
)
@key_options
@headless_option
@page_options
def command(
    config: Path | None,
    connect: str | None,
    pull: bool,
    follow: Path | None,
    out: Path | None,
    overwrite: bool,
    resume: bool,
    record: Path | None,
    exit_on_end: bool,
    control: str | None,
    epics: str | None,
    epics_interface: str | None,
    documents: str | None,
    documents_prefix: str | None,
    documents_key: Path | None,
    keys: "_zmq.Keys | None",
    headless: bool,
    page: PageOptions,
) -> None:
    """Monitor live events or frames from ZeroMQ or from a folder."""
    from .. import _wiring as wiring

    if follow and (connect or pull):
        raise click.UsageError("give --follow or --connect, not both")
    if resume and (overwrite or not out):
        raise click.UsageError("--resume needs --out, and excludes --overwrite")
    if epics_interface and epics is None:
        raise click.UsageError("--epics-interface needs --epics")
    if documents_key and not keys:
        raise click.UsageError("--documents-key needs --secret-key")
    if keys and not (keys.server or documents_key or (control and keys.has_guests)):
        raise click.UsageError("--secret-key needs --server-key, or --control with --allow")
    settings, sed, seed = wiring.read_monitor_config(config)
    if record:
        _io.check_output(record, overwrite or resume)
        if out and record.resolve() == out.resolve():
            raise click.UsageError("--record and --out must be different files")
    out = out or wiring.default_output()
    monitor, archive = wiring.build_monitor(settings, sed, seed, out, overwrite, resume)
    with ExitStack() as stack:
        stack.enter_context(page.serving(monitor, headless))
        if control:
            guard = keys if keys and keys.has_guests else None
            server = _zmq.ControlServer(monitor, control, keys=guard, insecure=page.insecure)
            click.echo(f"The control channel is at {stack.enter_context(server).address}")
        if epics is not None:
            try:
                from ....adapters._epics import EpicsServer
            except ImportError as error:
                raise click.UsageError(f"--epics: {error}") from None
            interface = epics_interface or "127.0.0.1"
            stack.enter_context(EpicsServer(monitor, epics, interface=interface))
            click.echo(f"PVs such as {epics}alarm are served on {interface}")
        if documents:
            follower = _zmq.RunFollower(
                documents,
                monitor.submit,
                lambda text: monitor.notices.post("documents", text),
                None if documents_prefix is None else documents_prefix.encode(),
                keys.towards(documents_key) if keys and documents_key else None,
            )
            stack.enter_context(follower)
        source: _contracts.Source
        if follow:
            source = stack.enter_context(wiring.follow_folder(follow, settings, sed))
            if monitor.resumed_from is not None:
                source = _events.After(source, monitor.resumed_from)
        else:
            connect = connect or _zmq.EVENTS_ADDRESS
            guard = keys if keys and keys.server else None
            source = stack.enter_context(_zmq.Subscriber(connect, pull=pull, keys=guard))
        recorder = stack.enter_context(_runfile.Recorder(record, resume)) if record else None
        click.echo(f"Watching {follow or connect}; results go to {archive.path}")
        patience = _loop.FOLDER_PATIENCE if follow else _loop.SOCKET_PATIENCE
        live = _loop.Live(monitor, source, patience, recorder)
        wiring.watch(monitor, live, lambda: exit_on_end and monitor.status().state == "ended")
    click.echo(wiring.conclude(monitor, archive))

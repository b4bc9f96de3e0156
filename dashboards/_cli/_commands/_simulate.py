"""``bandwatch simulate``."""

import math
import time
from pathlib import Path

import click
from tqdm import tqdm

from ....adapters import _arrays, _simulator
from .._arguments import check_outputs
from .._options import FILE_OR_FOLDER, INPUT, overwrite_option
from .._sender import Sender, sender_options

_POSITIVE = click.FloatRange(0, 1e9, min_open=True)
_FILE_SECONDS = 60.0
#: Files start at a fixed time, so that the same options give the same file.
_FILE_START = 1_700_000_000.0
_WINDOW_SECONDS = 10.0
_WIRE_BATCH_SECONDS = 0.25


@click.command("simulate")
@click.option(
    "--model",
    metavar="NAME",
    help="wse2, wse2-full, wse2-pumped, three-band, three-band-pumped, metal, pocket, hot-metal, "
    "multi-sinusoid, crossing-parabolas, rashba, griewank, graphene or kink.",
)
@click.option("--cube", type=INPUT, help="Draw the electrons from this binned cube or cut.")
@click.option("--axes", metavar="NAME,NAME...", help="The order in which the cube stores its axes.")
@click.option("--out", type=FILE_OR_FOLDER, help="EVENTS.parquet, .csv, .jsonl or .h5")
@click.option("--rate", type=_POSITIVE, default=2e4, show_default=True, help="Electrons a second.")
@click.option("--duration", type=_POSITIVE, help="Seconds. [default: 60, or endless with --bind]")
@click.option("--events", type=click.FloatRange(1, 1e15), help="Stop after this many electrons.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the draw.")
@click.option(
    "--change",
    "changes",
    multiple=True,
    metavar="KIND:KEY=VALUE,...",
    help="As in charging:at=20,size=0.02,ramp=5. Kinds: charging, band, shape, broadening, flux, "
    "tilt, beam_loss. Keys: at, ramp, until (seconds), size (eV; for flux a factor), band. "
    "May be repeated.",
)
@click.option(
    "--flaws",
    metavar="KEY=VALUE,...",
    help="As in loss=0.3,blur=0.04. Keys: loss, twice, mesh, hot, stretch (shares); blur, "
    "offset_kx, offset_ky (1/Å); loss_energy, curve, theory (eV).",
)
@click.option(
    "--write-config",
    type=FILE_OR_FOLDER,
    help="Also write a config, and a seed beside it, with which to monitor these events.",
)
@overwrite_option
@sender_options
def command(
    model: str | None,
    cube: Path | None,
    axes: str | None,
    out: Path | None,
    rate: float,
    duration: float | None,
    events: float | None,
    seed: int,
    changes: tuple[str, ...],
    flaws: str | None,
    write_config: Path | None,
    overwrite: bool,
    sender: Sender,
) -> None:
    """Draw electrons from a model or a measured cube, into a file or onto the wire."""
    if (model is None) == (cube is None):
        raise click.UsageError("give either --model or --cube")
    if (out is None) == (sender.bind is None):
        raise click.UsageError("give either --out or --bind")
    if any(math.isnan(value or 0) for value in (rate, duration, events)):
        raise click.UsageError("--rate, --duration and --events must be numbers")

    from ....solver._core import naming

    seed_file = _simulator.seed_path(write_config) if write_config and model else None
    check_outputs([out, write_config, seed_file], None, [cube], overwrite)
    write = _simulator.table_writer(out) if out else None
    with naming("--change"):
        script = [_simulator.Change.parse(words) for words in changes]
    scene: _simulator.Specimen
    if cube:
        measured = _arrays.read_cube(cube, axes.split(",") if axes else None)
        with naming(cube):
            scene = _simulator.MeasuredSpecimen.of(measured)
    else:
        scene = _simulator.model(str(model))
    if flaws:
        with naming("--flaws"):
            scene = _simulator.Flawed(scene, _simulator.Flaws.parse(flaws))
    with naming("--change"):
        start = _FILE_START if out else time.time()
        simulator = _simulator.Simulator(scene, rate, script, seed, start)
    if write_config:
        _simulator.write_config(write_config, scene, _WINDOW_SECONDS)
        click.echo(f"Wrote {write_config}")

    seconds = duration or (_FILE_SECONDS if out and not events else math.inf)
    limit = int(events) if events else None
    if write is None:
        run = f"simulated {model or Path(str(cube)).stem} {time.strftime('%H:%M:%S')}"
        sender.send(simulator.batches(seconds, limit, _WIRE_BATCH_SECONDS), run, limit)
        return

    write(tqdm(simulator.batches(seconds, limit), unit=" batches", disable=None, delay=1))
    click.echo(f"Wrote {min(simulator.events, limit or simulator.events):,} events to {out}")

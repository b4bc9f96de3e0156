"""``bandwatch bin``"""

import logging
import math
from pathlib import Path

import click
from tqdm import tqdm

from ....adapters import _arrays, _config, _dask, _events, _io
from ....monitor import _ingest
from .._options import FILE_OR_FOLDER, cluster_options, overwrite_option

NEXUS_SUFFIXES = (".nxs", ".nx5", ".nexus")
_FATES = {
    "binned": "binned",
    "outside": "outside the grid",
    "invalid": "with a NaN coordinate",
    "left_out": "left out by the loader",
}

logger = logging.getLogger(__name__)


@click.command("bin")
@click.argument("files", nargs=-1, required=True, type=FILE_OR_FOLDER)
@click.option("--config", required=True, type=FILE_OR_FOLDER, help="The config file.")
@click.option(
    "--out",
    required=True,
    type=FILE_OR_FOLDER,
    help="CUBE.h5 in sed's layout, or CUBE.nxs for NXmpes.",
)
@click.option("--no-jitter", is_flag=True, help="Leave integer detector steps as they are.")
@overwrite_option
@click.option("--sample", default="unknown", help="The sample's name, for NXmpes.")
@click.option(
    "--photon-energy", type=click.FloatRange(0, min_open=True), metavar="EV", help="For NXmpes."
)
@cluster_options
def command(
    files: tuple[Path, ...],
    config: Path,
    out: Path,
    no_jitter: bool,
    overwrite: bool,
    sample: str,
    photon_energy: float | None,
    scheduler: str | None,
    workers: int | None,
) -> None:
    """Calibrate event files, or folders of them, and bin them into a cube."""

    settings = _config.load_settings(config)
    grid, sed = settings.grid, settings.calibration
    sed_config = _config.load_sed_config(sed, settings.merge_calibration) if sed else None
    events = _events.EventFiles(files, sed_config)
    _io.check_output(out, overwrite, inputs=[config, *events.paths])
    with (
        _dask.dask_client(scheduler, workers) as client,
        tqdm(total=events.count(), unit=" events", unit_scale=True, disable=None) as bar,
    ):
        binned = _events.bin_files(events, grid, not no_jitter, client, bar.update)

    tally = {key: binned.tally[key] for key in (*_FATES, "skipped_files")}
    cube = binned.to_xarray().assign_attrs(events=tally, settings=settings.model_dump_json())
    if out.suffix.lower() in NEXUS_SUFFIXES:
        if photon_energy is None:
            logger.warning("without --photon-energy, the incident energy is written as NaN")
        scale = events.config.calibration.energy
        _arrays.write_nexus(
            out,
            cube,
            overwrite,
            title=events.paths[0].stem,
            start_time=events.start_time() or 0.0,
            sample=sample,
            photon_energy_ev=photon_energy or math.nan,
            binding_energy=scale is not None and scale.sign < 0,
        )
    else:
        _arrays.write_cube(out, cube, overwrite)

    fates = ", ".join(f"{tally[key]:,} {words}" for key, words in _FATES.items())
    click.echo(f"{binned.events:,} events: {fates}")
    if tally["skipped_files"]:
        click.echo(f"{tally['skipped_files']:,} of {len(events.paths):,} files skipped")
    for loss in [loss for loss in binned.losses if loss.rejected_events][:3]:
        logger.warning("%s (%s)", loss.reason, f"{loss.rejected_events:,}")
    for loss in dict.fromkeys(binned.losses):
        if not (loss.rejected_events or loss.skipped_files):
            logger.warning("%s", loss.reason)
    if _ingest.nearly_all_miss(tally["binned"], binned.events - tally["left_out"]):
        where = _events.where_events_lie(events, grid)
        click.echo(f"Nearly all events miss the grid: {where}", err=True)
    click.echo(f"Wrote {out}")

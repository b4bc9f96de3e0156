"""Binning the files of a run into one histogram, here or on a Dask cluster."""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...monitor._contracts import EventBatch, Grid, Loss
from ...monitor._ingest import Binner, describe_misses, scatter
from ...solver._core import InputError
from .._config import SedConfig
from .._dask import spread
from ._files import EventFiles, combine, nothing_readable, read_file, survey
from ._joining import Joiner, slow_columns

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

# Clearing, sending and adding a cube costs each task the same, so a task should read this many
# times the cube's bytes.
_READ_PER_CUBE = 16


@dataclass(eq=False)
class Binned:
    """``counts`` has the grid's shape. ``tally`` accounts for each event and file.

    Its keys are binned, outside, invalid (a NaN coordinate), left_out (by the loader) and
    skipped_files.
    """

    grid: Grid
    counts: np.ndarray
    tally: Counter[str] = field(default_factory=Counter)
    losses: list[Loss] = field(default_factory=list)

    @property
    def events(self) -> int:
        return sum(self.tally[key] for key in ("binned", "outside", "invalid", "left_out"))

    def to_xarray(self) -> "xr.DataArray":
        """The counts as (kx, ky, energy[, fourth axis])."""
        import xarray as xr

        axes = {
            name: (name, self.grid.axes[name].centres, {"units": self.grid.unit(name)})
            for name in self.grid.names
        }
        cube = xr.DataArray(self.counts, axes, self.grid.names, "counts", {"units": "counts"})
        return cube.transpose("kx", "ky", "energy", ...)


def bin_files(
    files: EventFiles,
    grid: Grid,
    jitter: bool = True,
    client: Any = None,
    progress: Callable[[int], object] = lambda events: None,
) -> Binned:
    """A Dask ``client`` shares the files out, and the result is the same to the last count."""
    binner = _binner(files.config, grid, jitter)
    try:
        if client is not None:
            return _bin_on_cluster(files, grid, jitter, client, progress)
        return _bin(EventFiles(files.paths, files.config, binner.columns, grid), binner, progress)
    except InputError:
        # Only the needed columns were read. A message about a missing one should list them all.
        binner.coordinates(files.first_batch().rows(0, 1))
        raise


def where_events_lie(files: EventFiles, grid: Grid) -> str:
    binner = _binner(files.config, grid, jitter=False)
    return describe_misses(grid, binner.coordinates(files.first_batch()))


def _binner(config: SedConfig, grid: Grid, jitter: bool) -> Binner:
    return Binner(grid, config.calibration if config.document else None, jitter)


def _bin(
    items: Iterable[EventBatch | Loss], binner: Binner, progress: Callable[[int], object]
) -> Binned:
    result = Binned(binner.grid, np.zeros(binner.grid.shape, np.uint32))

    def add(voxels: np.ndarray) -> None:
        outside, invalid = scatter(result.counts.reshape(-1), voxels)
        result.tally.update(
            binned=len(voxels) - outside - invalid, outside=outside, invalid=invalid
        )

    # The scatter waits on memory, so it runs beside the reading and calibration of the next batch.
    with ThreadPoolExecutor(1, "bandwatch-scatter") as adder:
        adding: Future[None] = adder.submit(lambda: None)
        for item in items:
            if isinstance(item, Loss):
                result.losses.append(item)
                continue
            voxels = binner.voxels(item)
            if binner.doubt and Loss(binner.doubt) not in result.losses:
                result.losses.append(Loss(binner.doubt))
            adding.result()
            adding = adder.submit(add, voxels)
            progress(len(item))
        adding.result()
    for loss in result.losses:
        result.tally.update(left_out=loss.rejected_events, skipped_files=loss.skipped_files)
    return result


def _bin_on_cluster(
    files: EventFiles, grid: Grid, jitter: bool, client: Any, progress: Callable[[int], object]
) -> Binned:
    config, paths = files.config, [path.absolute() for path in files.paths]
    joiners = [Joiner(config, needs_time=False) for _ in paths]
    if config.calibration.averaged or slow_columns(config):
        columns = _binner(config, grid, jitter).columns | config.calibration.averaged
        surveys = dict(spread(client, survey, [(path, config, columns) for path in paths]))
        joiners = combine([surveys[i] for i in range(len(paths))], config)
    result = Binned(grid, np.zeros(grid.shape, np.uint32))
    sizes = [path.stat().st_size if path.exists() else 0 for path in paths]
    shares = _shares(sizes, sum(client.nthreads().values()) or 1, result.counts.nbytes)
    calls = [([(paths[i], i, joiners[i]) for i in share], config, grid, jitter) for share in shares]
    for _, (voxels, part) in spread(client, _bin_share, calls):
        result.counts.reshape(-1)[voxels] += part.counts
        result.tally.update(part.tally)
        result.losses += part.losses
        progress(part.events - part.tally["left_out"])
    skipped = [loss.reason for loss in result.losses if loss.skipped_files]
    if len(skipped) == len(paths) and result.events == result.tally["left_out"]:
        raise nothing_readable(skipped)
    for reason in skipped:
        logger.warning("%s", reason)
    return result


def _shares(sizes: list[int], workers: int, cube_bytes: int) -> list[list[int]]:
    """The files' numbers in tasks of about equal bytes, and equally many for each worker."""
    rounds = max(1, sum(sizes) // (workers * _READ_PER_CUBE * cube_bytes))
    tasks: list[tuple[int, list[int]]] = [(0, []) for _ in range(min(workers * rounds, len(sizes)))]
    for number in sorted(range(len(sizes)), key=lambda i: -sizes[i]):
        load, share = tasks[0]
        heapq.heapreplace(tasks, (load + sizes[number], [*share, number]))
    return [sorted(share) for _, share in tasks if share]


def _bin_share(
    share: list[tuple[Path, int, Joiner]], config: SedConfig, grid: Grid, jitter: bool
) -> tuple[np.ndarray | slice, Binned]:
    """Some voxels, and a result whose flat counts are theirs. Files come with their ordinals."""
    for path, *_ in share:
        if not path.exists():
            raise InputError(f"a worker cannot see {path}; all nodes need the files under one path")
    binner = _binner(config, grid, jitter)
    items = (item for file in share for item in read_file(*file, binner.columns, grid))
    part = _bin(items, binner, lambda events: None)
    counts = part.counts.reshape(-1)
    voxels: np.ndarray | slice = slice(None)
    # A listed voxel takes about five bytes, where a whole cube takes one for each.
    if 5 * np.count_nonzero(counts) < counts.size:
        voxels = np.flatnonzero(counts > 0).astype(np.uint32)
    part.counts = counts[voxels].astype(np.min_scalar_type(counts.max()))
    return voxels, part

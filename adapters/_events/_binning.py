"""Binning the files of a run into one histogram, here or on a Dask cluster."""

import heapq
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...monitor._contracts import Axis, EventBatch, Grid, Loss
from ...monitor._ingest import Binner, describe_misses, scatter
from ...solver._core import InputError
from .._config import parse_sed_config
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
    binner = _binner(files, grid, jitter)
    try:
        if client is not None:
            return _bin_on_cluster(files, binner, jitter, client, progress)
        return _bin(EventFiles(files.paths, files.config, binner.columns, grid), binner, progress)
    except InputError:
        # Only the needed columns were read. A message about a missing one should list them all.
        binner.coordinates(_first_batch(files).rows(0, 1))
        raise


def where_events_lie(files: EventFiles, grid: Grid) -> str:
    return describe_misses(grid, _binner(files, grid, False).coordinates(_first_batch(files)))


def _binner(files: EventFiles, grid: Grid, jitter: bool) -> Binner:
    return Binner(grid, files.config.calibration if files.config.document else None, jitter)


def _first_batch(files: EventFiles) -> EventBatch:
    joiner = Joiner(files.config, needs_time=False)
    items = (item for path in files.paths for item in read_file(path, 0, joiner, None))
    return next((item for item in items if isinstance(item, EventBatch)), EventBatch({}))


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
    files: EventFiles, binner: Binner, jitter: bool, client: Any, progress: Callable[[int], object]
) -> Binned:
    grid, document = binner.grid, dict(files.config.document)
    paths = [str(path.absolute()) for path in files.paths]
    means: dict[str, float] = {}
    inherited: list[dict[str, float]] = [{}] * len(paths)
    if files.config.calibration.averaged or slow_columns(files.config):
        columns = sorted(binner.columns | files.config.calibration.averaged)
        surveys = dict(spread(client, _survey_task, [(p, document, columns) for p in paths]))
        means, inherited = combine(surveys[i] for i in range(len(paths)))
    axes = {name: axis.model_dump() for name, axis in grid.axes.items()}
    result = Binned(grid, np.zeros(grid.shape, np.uint32))
    sizes = [path.stat().st_size if path.exists() else 0 for path in files.paths]
    shares = _shares(sizes, sum(client.nthreads().values()) or 1, result.counts.nbytes)
    calls = [
        ([(paths[i], i, inherited[i]) for i in share], document, axes, jitter, means)
        for share in shares
    ]
    for _, (voxels, counts, tally, losses) in spread(client, _bin_task, calls):
        result.counts.reshape(-1)[voxels] += counts
        result.tally.update(tally)
        result.losses += [Loss(**loss) for loss in losses]
        progress(sum(tally.get(key, 0) for key in ("binned", "outside", "invalid")))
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


def _reachable(path: str) -> Path:
    if not Path(path).exists():
        raise InputError(f"a worker cannot see {path}; all nodes need the files under one path")
    return Path(path)


def _survey_task(path: str, document: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    return survey(_reachable(path), parse_sed_config(document), frozenset(columns))


def _bin_task(
    share: list[tuple[str, int, dict[str, float]]],
    document: dict[str, Any],
    axes: dict[str, dict[str, Any]],
    jitter: bool,
    means: dict[str, float],
) -> tuple[np.ndarray | slice, np.ndarray, dict[str, int], list[dict[str, Any]]]:
    """The voxels, counts, tally and losses of some (path, ordinal, inherited values)."""
    files = EventFiles([_reachable(path) for path, *_ in share], parse_sed_config(document))
    binner = _binner(files, Grid({name: Axis(**axis) for name, axis in axes.items()}), jitter)

    def items() -> Iterator[EventBatch | Loss]:
        for path, ordinal, inherited in share:
            joiner = Joiner(files.config, dict(inherited), means, needs_time=False)
            yield from read_file(Path(path), ordinal, joiner, binner.columns, binner.grid)

    part = _bin(items(), binner, lambda events: None)
    counts = part.counts.reshape(-1)
    voxels: np.ndarray | slice = slice(None)
    # A listed voxel takes about five bytes, where a whole cube takes one for each.
    if 5 * np.count_nonzero(counts) < counts.size:
        voxels = np.flatnonzero(counts > 0).astype(np.uint32)
    counts = counts[voxels].astype(np.min_scalar_type(counts.max()))
    return voxels, counts, dict(part.tally), [vars(loss) for loss in part.losses]

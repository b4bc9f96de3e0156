"""The event files of a run, read as one stream."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ...monitor._contracts import TIME_COLUMN, EventBatch, Grid, Loss
from ...monitor._ingest import Binner, Means
from ...solver._core import InputError
from .._config import SedConfig
from .._io import natural_key
from ._formats import event_files_in, identity, is_companion, reader_for, sources_of
from ._joining import NOMINAL_RATE, Joiner
from ._reader import Unreadable

#: A larger file that cannot count its events is not read through just to find the run's end.
SCAN_BYTES = 50_000_000
_TIME_ALONE = frozenset([TIME_COLUMN])

_Survey = tuple[int, Means, dict[str, float]]

logger = logging.getLogger(__name__)


class EventFiles:
    """Iterates over the batches of files, or of the files in folders, in natural name order.

    A file that cannot be read, or lacks a column that ``grid`` needs, is named in a warning and in
    a ``Loss``; if no file is left, ``InputError`` is raised. Every batch has a ``timeStamp`` column
    unless ``columns``, which names all that the caller needs, leaves it out. Where the calibration
    needs a column's mean, the files are read twice and each batch brings the whole run's.
    """

    def __init__(
        self,
        paths: Iterable[str | Path],
        sed_config: SedConfig | None = None,
        columns: frozenset[str] | None = None,
        grid: Grid | None = None,
    ) -> None:
        self.config, self.columns, self._grid = sed_config or SedConfig(), columns, grid
        self.paths = _expand(list(map(Path, paths)), self.config)

    def __iter__(self) -> Iterator[EventBatch | Loss]:
        needs_time = self.columns is None or TIME_COLUMN in self.columns
        joiner = Joiner(self.config, values=self._means, needs_time=needs_time)
        skipped, found, alone = [], False, len(self.paths) == 1
        for ordinal, path in enumerate(self.paths):
            for item in read_file(path, ordinal, joiner, self.columns, self._grid, alone):
                if isinstance(item, Loss) and item.skipped_files:
                    skipped.append(item.reason)
                    if len(skipped) == len(self.paths) and not found:
                        raise nothing_readable(skipped)
                    logger.warning("%s", item.reason)
                found |= isinstance(item, EventBatch)
                yield item

    def count(self) -> int | None:
        """The number of events, if every file can tell without being read."""
        return None if None in self._counts else sum(filter(None, self._counts))

    def first_batch(self) -> EventBatch:
        """As its file has it: with all columns, and without a made-up time."""
        return next(self._batches(self.paths, None), EventBatch({}))

    def start_time(self) -> float | None:
        batches = self._batches(self.paths, _TIME_ALONE, needs_time=True)
        return next((_finite(batch.columns[TIME_COLUMN][0]) for batch in batches), None)

    def size(self) -> tuple[int | None, float | None, float | None]:
        """The number of events, and the first and last time; None for what is costly to find."""
        events, first, last = self.count(), self.start_time(), None
        for path, count in zip(reversed(self.paths), reversed(self._counts), strict=True):
            if count is None and path.stat().st_size > SCAN_BYTES:
                break
            rows, batch = 0, None
            for batch in self._batches([path], _TIME_ALONE):
                rows += len(batch)
            if batch is None:
                continue
            events = rows if len(self.paths) == 1 else events
            if TIME_COLUMN in batch.columns:
                last = _finite(batch.columns[TIME_COLUMN][-1])
            elif events and first is not None:
                last = first + (events - 1) / NOMINAL_RATE
            break
        return events, first, last

    def _batches(
        self, paths: list[Path], columns: frozenset[str] | None, needs_time: bool = False
    ) -> Iterator[EventBatch]:
        for path in paths:
            items = read_file(path, 0, Joiner(self.config, needs_time=needs_time), columns)
            yield from (item for item in items if isinstance(item, EventBatch))

    @cached_property
    def _counts(self) -> list[int | None]:
        return [_count(path, self.config) for path in self.paths]

    @cached_property
    def _means(self) -> Mapping[str, float]:
        if not (averaged := self.config.calibration.averaged):
            return {}
        surveys = [survey(path, self.config, averaged) for path in self.paths]
        return combine(surveys, self.config)[0].values


def read_file(
    path: Path,
    ordinal: int,
    joiner: Joiner,
    columns: frozenset[str] | None,
    grid: Grid | None = None,
    alone: bool = False,
) -> Iterator[EventBatch | Loss]:
    """The batches of the run's file number ``ordinal``. Wrong content stops only one ``alone``."""
    events = losses = 0
    try:
        for item in reader_for(path, joiner.config, columns).read():
            if isinstance(item, Loss):
                losses += 1
                yield item
            elif len(item):
                if grid and not (events or alone):
                    _check_columns(item.rows(0, 1), grid, joiner.config, joiner.needs_time)
                yield joiner.join(item, path, ordinal)
                events += len(item)
        if not events:
            raise Unreadable("it holds no " + ("usable events" if losses else "events"))
    except (InputError, OSError) as error:
        if alone and not isinstance(error, Unreadable | OSError):
            raise InputError(f"{path}: {error}") from None
        yield skipped(path, error, events)


def _check_columns(batch: EventBatch, grid: Grid, config: SedConfig, shows_raw: bool) -> None:
    roles = config.calibration.roles
    if not (shows_raw and {roles.x, roles.y, roles.tof} <= batch.columns.keys()):
        Binner(grid, config.calibration).coordinates(batch)


def skipped(path: Path, error: Exception, events: int = 0) -> Loss:
    what = f"skipped after {events:,} events" if events else "skipped"
    cause = error.strerror if isinstance(error, OSError) and error.strerror else error
    return Loss(f"{path} is {what}: {cause}", skipped_files=1)


def nothing_readable(reasons: Sequence[str]) -> InputError:
    first = reasons[0].replace(" is skipped:", ":", 1)
    return InputError(first if len(reasons) == 1 else f"none of the files can be read; {first}")


def survey(path: Path, config: SedConfig, columns: frozenset[str]) -> _Survey:
    """A file's events, sums and last slow readings: what the rest of its run needs to know."""
    joiner, means, events = Joiner(config, needs_time=False), Means(), 0
    for item in read_file(path, 0, joiner, columns):
        if isinstance(item, EventBatch):
            means.include(item, config.calibration.averaged)
            events += len(item)
    return events, means, {n: value for n, value in joiner.latest.items() if not math.isnan(value)}


def combine(surveys: Iterable[_Survey], config: SedConfig) -> list[Joiner]:
    """A joiner for each file, with the run's means and what it inherits from the files before."""
    means, inherited = Means(), [dict[str, float]()]
    for events, own, latest in surveys:
        for name, (total, count) in own.sums.items():
            means.add(name, total, count)
            if name in inherited[-1]:
                before_reading = events - count
                means.add(name, before_reading * inherited[-1][name], before_reading)
        inherited.append(inherited[-1] | latest)
    return [Joiner(config, latest, means.values(), needs_time=False) for latest in inherited[:-1]]


def _expand(given: list[Path], config: SedConfig) -> list[Path]:
    paths: dict[object, Path] = {}
    for entry in given:
        if not entry.exists():
            raise InputError(f"{entry}: no such file")
        for path in event_files_in(entry, config) if entry.is_dir() else [entry]:
            if (other := paths.get(identity(path))) is not None:
                logger.warning("%s is given twice, also as %s; reading it once", path, other)
            # A link such as latest.h5 does not tell the file's place in the run.
            if (other is None or other.is_symlink()) and not is_companion(path, config):
                paths[identity(path)] = path
    for path in list(paths.values()) if len(paths) > 1 else ():
        for source in sources_of(path, config):
            if paths.pop(identity(source), None):
                logger.info("%s is read as a part of %s", source, path)
    if not paths:
        raise InputError(f"no event files in {', '.join(map(str, given)) or 'an empty list'}")
    return sorted(paths.values(), key=natural_key)


def _count(path: Path, config: SedConfig) -> int | None:
    with suppress(InputError, OSError):
        return reader_for(path, config).count()
    return 0


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

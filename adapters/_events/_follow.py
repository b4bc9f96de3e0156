"""Following a folder while the acquisition writes to it."""

import itertools
import logging
import re
import time
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...monitor._contracts import EventBatch, Loss
from ...solver._core import InputError
from .._config import SedConfig
from .._io import SETTLE_SECONDS, Follower, natural_key
from ._files import skipped
from ._formats import event_files_in, identity, reader_for
from ._joining import Joiner, slow_columns
from ._reader import Reader, Rewritten, Unreadable
from ._resuming import Ledger

#: How long a file waits for an unfinished one before it, to keep the events in order.
TURN_SECONDS = 5.0
#: The newest file may be unreadable for this long, unchanged, before that is reported.
PATIENCE_SECONDS = 60.0

logger = logging.getLogger(__name__)

#: The identity, size and times of change of a file and of its sources.
Stamp = list[tuple[Hashable, int, int, int]]


@dataclass
class _File:
    stamp: Stamp
    found_at: float
    changed_at: float
    reader: Reader | None = None
    #: The files that a virtual table points to. It changes with them.
    sources: Collection[Path] = ()
    #: What the reader has left out so far.
    left_out: int = 0
    #: The file's stamp, and whether it had a successor, when nothing more was to be had from it.
    exhausted: tuple[Stamp, bool] | None = None
    reported: bool = False


class FolderSource(Follower):
    """A ``Source`` of the events in a folder's files, those already there first.

    Each event is delivered once, however its file grows, is named or is rewritten. No file is
    ever locked.
    """

    def __init__(
        self,
        folder: str | Path,
        sed_config: SedConfig | None = None,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        super().__init__(Path(folder), clock, sleep)
        self._joiner = Joiner(sed_config or SedConfig())
        self._files: dict[Path, _File] = {}
        #: Under each name and identity that a file has had.
        self._ledgers: dict[Hashable, Ledger] = {}
        #: The one name by which each file is read at present.
        self._names: dict[Hashable, Path] = {}
        self._ordinals = itertools.count()

    def _look(self) -> Iterator[EventBatch | Loss]:
        paths, self._names = event_files_in(self.folder, self._joiner.config), {}
        for path in sorted(filter(self._note, paths), key=Path.is_symlink):
            self._names.setdefault(self._files[path].stamp[0][0], path)
        paths = sorted(self._names.values(), key=natural_key)
        newest = {_series(path): path for path in paths}
        waiting: set[str] = set()
        for path in paths:
            file, series = self._files[path], _series(path)
            superseded = newest[series] != path
            if file.exhausted == (file.stamp, superseded):
                continue
            if series in waiting and self._clock() - file.found_at < TURN_SECONDS:
                continue
            # Reading the files before this one may have taken long.
            if self._note(path):
                yield from self._read(path, file, superseded)
            if file.exhausted != (file.stamp, superseded):
                waiting.add(series)

    def _note(self, path: Path) -> bool:
        """Record when the file appeared and changed. False if it has gone."""
        try:
            sources = self._files[path].sources if path in self._files else ()
            parts = path, *filter(Path.exists, sources)
            stamp: Stamp = [
                (identity(p), (s := p.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for p in parts
            ]
        except OSError:
            return False
        now = self._clock()
        file = self._files.setdefault(path, _File(stamp, now, now))
        if file.stamp != stamp:
            if file.stamp[0][0] != stamp[0][0]:
                file.reader = None
            file.stamp, file.changed_at = stamp, now
        return True

    def _new(self, path: Path, file: _File, batch: EventBatch) -> Iterator[EventBatch | Loss]:
        """Inodes are used again and names are swapped, so only its first event proves a file."""
        keys, replaced = (path, file.stamp[0][0]), False
        if not batch.first_event:
            # It may be the file of a name that has gone, but is no other that is still there.
            gone = self._files.keys() - self._names.values()
            known = map(self._ledgers.get, [*keys, *gone])
            same = [ledger for ledger in known if ledger and ledger.begins_with(batch)]
            if not same:
                replaced = path in self._ledgers
                same = [Ledger(next(self._ordinals), slow_columns(self._joiner.config))]
            self._ledgers |= dict.fromkeys(keys, max(same, key=lambda ledger: ledger.events))
        fresh, differs = self._ledgers[path].enter(batch)
        if replaced or differs:
            reason = f"{path} was rewritten and is read anew; any events not yet read are lost"
            logger.warning("%s", reason)
            yield Loss(reason)
        if len(fresh):
            yield self._joiner.join(fresh, path, self._ledgers[path].ordinal)

    def _read(self, path: Path, file: _File, superseded: bool) -> Iterator[EventBatch | Loss]:
        quiet = self._clock() - file.changed_at
        growing = quiet < SETTLE_SECONDS
        try:
            # A file without events so far may yet turn out to be of another format.
            reader = file.reader
            if not (reader and reader.reads_growing and (growing or reader.delivered)):
                file.reader = reader = reader_for(path, self._joiner.config)
                file.left_out = 0
            file.sources = sorted(reader.sources())
            if any(source.parent.resolve() == self.folder.resolve() for source in file.sources):
                raise InputError("it points to files of this folder, which are read by themselves")
            if growing and not reader.reads_growing:
                return
            for item in reader.read(growing, complete=superseded and not growing):
                if not isinstance(item, Loss):
                    yield from self._new(path, file, item) if len(item) else ()
                elif item.rejected_events and reader.delivered:
                    file.left_out += item.rejected_events
                    if (more := file.left_out - self._ledgers[path].left_out) > 0:
                        self._ledgers[path].left_out += more
                        yield replace(item, rejected_events=more)
                else:
                    yield item
            if superseded and not (growing or reader.delivered):
                raise Unreadable("it holds no events")
        except Rewritten:
            file.reader = None
            return
        except (InputError, OSError) as error:
            hopeless = not isinstance(error, Unreadable | OSError)
            if quiet < (TURN_SECONDS if superseded or hopeless else PATIENCE_SECONDS):
                return
            if not file.reported:
                file.reported = True
                loss = skipped(path, error, file.reader.delivered if file.reader else 0)
                logger.warning("%s", loss.reason)
                yield loss
        if not growing:
            file.exhausted = file.stamp, superseded


def _series(path: Path) -> str:
    """Files of one acquisition differ only in their numbers."""
    return re.sub(r"\d+", "", path.name)

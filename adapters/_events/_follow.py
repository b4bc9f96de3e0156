"""Following a folder while the acquisition writes to it."""

import logging
import re
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ...monitor._contracts import EventBatch, Loss
from ...solver._core import InputError
from .._config import SedConfig
from ._files import skipped
from ._formats import event_files_in, reader_for
from ._joining import Joiner
from ._reader import Reader, Unreadable

POLL_SECONDS = 0.5
#: A file that has not changed for this long is read to its end.
SETTLE_SECONDS = 1.0
#: How long a file waits for an unfinished one before it, to keep the events in order.
TURN_SECONDS = 5.0
#: The newest file may be unreadable for this long, unchanged, before that is reported.
PATIENCE_SECONDS = 60.0

logger = logging.getLogger(__name__)

Stamp = tuple[int, int, int]


@dataclass
class _File:
    ordinal: int
    stamp: Stamp
    found_at: float
    changed_at: float
    reader: Reader | None = None
    #: The file's stamp, and whether it had a successor, when nothing more was to be had from it.
    exhausted: tuple[Stamp, bool] | None = None
    reported: bool = False


class FolderSource:
    """A ``Source`` of the events in a folder's files, those already there first.

    Each event is delivered once, however its file grows, and no file is ever locked.
    """

    def __init__(
        self,
        folder: str | Path,
        sed_config: SedConfig | None = None,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        self.folder = Path(folder)
        if not self.folder.is_dir():
            raise InputError(f"{self.folder}: no such folder")
        self._joiner = Joiner(sed_config or SedConfig())
        self._clock, self._sleep = clock, sleep
        self._files: dict[Path, _File] = {}
        self._found = 0
        self._sweep: Generator[EventBatch | Loss] | None = None
        self._next_sweep = clock()
        self._unreachable = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._sweep:
            self._sweep.close()

    def receive(self, timeout: float) -> EventBatch | Loss | None:
        deadline = self._clock() + timeout
        while True:
            if self._sweep is None and self._clock() >= self._next_sweep:
                self._sweep = self._look()
            if self._sweep is not None:
                if (item := next(self._sweep, None)) is not None:
                    return item
                self._sweep, self._next_sweep = None, self._clock() + POLL_SECONDS
            if (now := self._clock()) >= deadline:
                return None
            self._sleep(max(0.0, min(deadline, self._next_sweep) - now))

    def _look(self) -> Generator[EventBatch | Loss]:
        try:
            paths = event_files_in(self.folder, self._joiner.config)
        except OSError as error:
            if not self._unreachable:
                self._unreachable = True
                yield Loss(f"{self.folder} cannot be read ({error.strerror}); waiting for it")
            return
        self._unreachable = False
        present = set(paths)
        paths = [path for path in paths if self._note(path, present)]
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
            if self._note(path, present):
                yield from self._read(path, file, superseded)
            if file.exhausted != (file.stamp, superseded):
                waiting.add(series)

    def _note(self, path: Path, present: set[Path]) -> bool:
        """Record when the file appeared and changed. False if it has gone."""
        try:
            status = path.stat()
        except OSError:
            return False
        stamp, now = (status.st_ino, status.st_size, status.st_mtime_ns), self._clock()
        if path not in self._files:
            gone = (
                old for old in self._files.keys() - present if self._was_renamed(old, path, stamp)
            )
            if old := next(gone, None):
                file = self._files[path] = self._files.pop(old)
                if file.reader:
                    file.reader.path = path
            else:
                self._files[path] = _File(self._found, stamp, now, now)
                self._found += 1
        file = self._files[path]
        if file.stamp != stamp:
            file.stamp, file.changed_at = stamp, now
        return True

    def _was_renamed(self, old: Path, new: Path, stamp: Stamp) -> bool:
        """A deleted file's inode is soon used again, so that alone proves nothing."""
        file = self._files[old]
        if file.stamp == stamp:
            return True
        return (
            file.stamp[0] == stamp[0] and file.stamp[1] <= stamp[1] and _series(old) != _series(new)
        )

    def _read(self, path: Path, file: _File, superseded: bool) -> Iterator[EventBatch | Loss]:
        quiet = self._clock() - file.changed_at
        growing = quiet < SETTLE_SECONDS
        try:
            # A file without events so far may yet turn out to be of another format.
            if file.reader is None or not (growing or file.reader.delivered):
                file.reader = reader_for(path, self._joiner.config)
            if growing and not file.reader.reads_growing:
                return
            for item in file.reader.read(growing, complete=superseded and not growing):
                if isinstance(item, Loss):
                    yield item
                elif len(item):
                    yield self._joiner.join(item, path, file.ordinal)
            if superseded and not (growing or file.reader.delivered):
                raise Unreadable("it holds no events")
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

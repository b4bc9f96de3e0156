"""An analyser's files as the frames of a run, whether they are finished or still being written."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from ...monitor._contracts import EventBatch, Loss, Settings
from ...solver._core import InputError
from .._io import SETTLE_SECONDS, Follower, files_in
from ._formats import is_spectrum, read_file, suffixes

#: An unreadable file is reported after this long without a change.
PATIENCE_SECONDS = 10.0


class Sweeps:
    """One frame for each file. Headers spell dates by locale, so its time is when it was written.

    Times are kept a refresh apart, since the files of a copied folder all have the same.
    """

    def __init__(self, paths: Sequence[Path], settings: Settings) -> None:
        self.paths, self._interval = paths, settings.refresh.seconds
        self._region = settings.geometry.region if settings.geometry else None

    def __iter__(self) -> Iterator[EventBatch | Loss]:
        for path, at in zip(self.paths, self._times(), strict=True):
            try:
                yield EventBatch({}, at, frame=read_file(path, self._region))
            except (InputError, OSError) as error:
                if len(self.paths) == 1:
                    raise
                yield _skipped(error)

    def size(self) -> tuple[None, float, float]:
        """As for event files, but the electrons are not known beforehand."""
        times = self._times()
        return None, times[0], times[-1]

    def _times(self) -> list[float]:
        steps = self._interval * np.arange(len(self.paths))
        written = np.array([path.stat().st_mtime for path in self.paths])
        return (np.maximum.accumulate(written - steps) + steps).tolist()


class SweepFolder(Follower):
    """A `Source` of the sweeps in a folder, those already there first, timed as by `Sweeps`.

    Acquisitions save the sum so far again after each sweep, so of the latest file only what was
    added is passed on.
    """

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        super().__init__(folder, clock, sleep)
        self._settings, self._time = settings, -math.inf
        #: When each state of a file, told by its inode, size and time, was first seen.
        self._seen: dict[tuple[int, int, int], float] = {}
        #: The states that are dealt with. Renaming or linking a file leaves its state as it is.
        self._done: set[tuple[int, int, int]] = set()
        #: Which of the formats that a sweep was saved in has been read.
        self._read: dict[str, Path] = {}
        self._latest: tuple[Path, xr.DataArray] | None = None

    def _look(self) -> Iterator[EventBatch | Loss]:
        for path in files_in(self.folder, suffixes()):
            # A file may vanish meanwhile.
            with suppress(OSError):
                status = path.stat()
                state = status.st_ino, status.st_size, status.st_mtime_ns
                quiet = self._clock() - self._seen.setdefault(state, self._clock())
                if state in self._done or quiet < SETTLE_SECONDS:
                    continue
                try:
                    if self._read.get(path.stem, path) == path and is_spectrum(path, True):
                        yield from self._sweep(path, status.st_mtime)
                except (InputError, OSError) as error:
                    if quiet < PATIENCE_SECONDS:
                        continue
                    yield _skipped(error)
                self._done.add(state)

    def _sweep(self, path: Path, written: float) -> Iterator[EventBatch]:
        geometry = self._settings.geometry
        whole = new = read_file(path, geometry.region if geometry else None)
        if path.stem in self._read:
            if self._latest is None or self._latest[0] != path:
                raise InputError(f"{path}: it was changed after later files had come")
            before = self._latest[1]
            if before.shape == whole.shape and not (whole.data < before.data).any():
                new = whole.copy(data=whole.data - before.data)
        self._read[path.stem], self._latest = path, (path, whole)
        if new is whole or new.any():
            self._time = max(written, self._time + self._settings.refresh.seconds)
            yield EventBatch({}, self._time, frame=new)


def _skipped(error: Exception) -> Loss:
    return Loss(f"A file is skipped. {error}", skipped_files=1)

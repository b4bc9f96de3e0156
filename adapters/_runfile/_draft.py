"""A file for HDF5 to write to that never reports a failure half-way."""

import io
import os
from pathlib import Path
from typing import Any


class Draft(io.FileIO):
    """HDF5 crashes the whole process when a write fails, as on a full disk.

    So a failed write is kept in memory, where HDF5 can read it back, and `commit` raises the error
    once HDF5 has let go.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def commit(self) -> None:
        """Wait until all that was written is on the disk."""
        if self._error:
            raise self._error
        os.fsync(self.fileno())

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), self.tell()
        try:
            while self._error is None and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self._error = error
        if self._error:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for at, data in self._unwritten:
            first, stop = max(at, start), min(at + len(data), start + len(view))
            if first < stop:
                view[first - start : stop - start] = data[first - at : stop - at]
        self.seek(start + len(view), os.SEEK_SET)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

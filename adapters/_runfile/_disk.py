"""What the operating system can promise about a file, and writing one when the disk is full."""

import contextlib
import io
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any

# On any other kind, such as NFS, GPFS or Lustre, a reader may sit on another machine.
_LOCAL = frozenset({"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"})


def file_system(descriptor: int) -> str:
    """The kind of file system that an open file lies on, as Linux names it."""
    mount = re.findall(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_text())
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[:1] == mount:
            return line.partition(" - ")[2].split()[0]
    return ""


def is_local(descriptor: int) -> bool:
    try:
        return file_system(descriptor) in _LOCAL
    except OSError:
        return False


def is_ours_alone(descriptor: int) -> bool:
    """Whether it is certain that nobody else has a local file open, or a link to it.

    Locks cannot tell, since ``cp`` and many HDF5 readers take none. Linux grants a lease only to a
    file's sole user.
    """
    if sys.platform != "linux" or os.fstat(descriptor).st_nlink != 1:
        return False
    import fcntl

    try:
        # Whoever opens a leased file has us sent a signal, and the usual one ends the process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError:
        return False
    return True


def sync_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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

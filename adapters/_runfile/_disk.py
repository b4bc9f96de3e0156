"""What the operating system can promise about a file."""

import contextlib
import os
import re
import signal
import sys
from pathlib import Path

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

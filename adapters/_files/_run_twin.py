"""An HDF5 file that is whole at every moment, at a cost that does not grow with its size."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

# HDF5 copes badly with a write that fails half-way, so none is begun on a nearly full disk.
_SPARE_BYTES = 4 * 2**20


class TwinFile:
    """Keeps a hidden twin that is one update behind, brings it up to date, and swaps the two.

    HDF5 has no journal: a file that is being written when the process dies may never open again.
    Here the visible file is never written to. The twin is remade by copying only when it is
    missing, or still held open by a reader, who then keeps an unchanging file.
    """

    def __init__(self, path: Path, carry_on: bool = False) -> None:
        self.path = path
        self._twin = path.with_name(f".{path.name}.twin")
        self._spare = path.with_name(f".{path.name}.swap")
        # For each copy that can be trusted, the caller's notes on what it holds.
        self._visible: dict[str, Any] | None = {} if carry_on else None
        self._hidden: dict[str, Any] | None = None

    @property
    def written(self) -> bool:
        return self._visible is not None

    @contextlib.contextmanager
    def update(self, size: int) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
        """The copy to write about ``size`` bytes to, and the notes left on it the last time."""
        notes, self._hidden = self._hidden, None
        try:
            file, notes = self._open(notes, size)
            with file:
                yield file, notes
            self._swap(notes)
        except (OSError, RuntimeError) as error:
            self.tidy()
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else str(error)
            raise OSError(f"{self.path}: {cause}") from error

    def tidy(self) -> None:
        """Remove the twin. The next update makes another."""
        self._hidden = None
        for path in (self._twin, self._spare):
            with contextlib.suppress(OSError):
                path.unlink()

    def _open(self, notes: dict[str, Any] | None, size: int) -> tuple[h5py.File, dict[str, Any]]:
        self._need(size)
        if notes is not None:
            with contextlib.suppress(OSError):
                return h5py.File(self._twin, "r+"), notes
        self.tidy()
        if self._visible is None:
            # Without a stored list of free space, each rewritten dataset would enlarge the file.
            return h5py.File(self._twin, "w", fs_strategy="fsm", fs_persist=True), {}
        self._need(size + self.path.stat().st_size)
        shutil.copyfile(self.path, self._twin)
        return h5py.File(self._twin, "r+"), dict(self._visible)

    def _need(self, size: int) -> None:
        if shutil.disk_usage(self.path.parent).free < size + _SPARE_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _swap(self, notes: dict[str, Any]) -> None:
        before = self._visible
        try:
            if before is not None:
                os.link(self.path, self._spare)
        except OSError:
            # A file system without hard links pays for a copy at every update.
            before = None
        self._twin.replace(self.path)
        self._visible = notes
        if before is not None:
            self._spare.replace(self._twin)
            self._hidden = before

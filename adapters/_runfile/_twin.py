"""An HDF5 file that is whole at every moment, at a cost that does not grow with its size."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ._draft import Draft

# Without a stored list of free space, each rewritten dataset would enlarge the file.
_NEW = {"mode": "w", "fs_strategy": "fsm", "fs_persist": True}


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

    @contextlib.contextmanager
    def update(self) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
        """The copy to write to, and the notes that were left on it the last time."""
        notes, self._hidden = self._hidden, None
        try:
            draft, notes = self._open(notes)
            with draft:
                with h5py.File(draft, **_NEW if self._visible is None else {"mode": "r+"}) as file:
                    yield file, notes
                draft.check()
            self._swap(notes)
        except OSError as error:
            self.tidy()
            raise OSError(f"{self.path}: {error.strerror or error}") from error

    def tidy(self) -> None:
        """Remove the twin. The next update makes another."""
        self._hidden = None
        for path in (self._twin, self._spare):
            with contextlib.suppress(OSError):
                path.unlink()

    def _open(self, notes: dict[str, Any] | None) -> tuple[Draft, dict[str, Any]]:
        if notes is not None:
            with contextlib.suppress(OSError):
                return Draft(self._twin, "r+"), notes
        self.tidy()
        if self._visible is None:
            return Draft(self._twin, "w+"), {}
        shutil.copyfile(self.path, self._twin)
        return Draft(self._twin, "r+"), dict(self._visible)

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

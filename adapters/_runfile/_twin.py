"""An HDF5 file that is whole at every moment, and never changes under a reader."""

import contextlib
import glob
import os
import secrets
import shutil
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ._disk import Draft, is_local, is_ours_alone, sync_folder

# Without a stored list of free space, each rewritten dataset would enlarge the file.
_NEW = {"mode": "w", "fs_strategy": "fsm", "fs_persist": True}
# NFS takes a deleted file away from its readers on other machines. So replaced versions are kept
# for a minute of the usual refreshes, or as many as fit in this many bytes.
_KEPT_VERSIONS = 30
_KEPT_BYTES = 2**30


class TwinFile:
    """Keeps a hidden twin that is one update behind, brings it up to date, and swaps the two.

    HDF5 has no journal: a file that is being written when the process dies may never open again.
    Here the visible file is never written to. The twin was once visible too, so it is remade by
    copying unless it is certain that no reader holds it. On a shared file system it never is.
    """

    def __init__(self, path: Path, carry_on: bool = False) -> None:
        self.path = path
        self._twin = path.with_name(f".{path.name}.twin")
        self._spare = path.with_name(f".{path.name}.swap")
        # For each copy that can be trusted, the caller's notes on what it holds.
        self._visible: dict[str, Any] | None = {} if carry_on else None
        self._hidden: dict[str, Any] | None = None
        self._kept: deque[Path] = deque()

    @contextlib.contextmanager
    def update(self) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
        """The copy to write to, and the notes that were left on it the last time."""
        notes, self._hidden = self._hidden, None
        try:
            draft, notes = self._open(notes)
            with draft:
                with h5py.File(draft, **_NEW if self._visible is None else {"mode": "r+"}) as file:
                    yield file, notes
                draft.commit()
                local = is_local(draft.fileno())
            self._swap(notes, local)
        except OSError as error:
            self.tidy()
            raise OSError(f"{self.path}: {error.strerror or error}") from error

    def tidy(self) -> None:
        """Remove all hidden copies, also any that a crash left. The next update makes another."""
        self._hidden = None
        self._kept.clear()
        kept = self.path.parent.glob(f"{glob.escape(self._spare.name)}*")
        _remove(self._twin, *kept)

    def _open(self, notes: dict[str, Any] | None) -> tuple[Draft, dict[str, Any]]:
        if notes is not None:
            with contextlib.suppress(OSError):
                draft = Draft(self._twin, "r+")
                if is_ours_alone(draft.fileno()):
                    return draft, notes
                draft.close()
        _remove(self._twin, self._spare)
        if self._visible is None:
            return Draft(self._twin, "w+"), {}
        shutil.copyfile(self.path, self._twin)
        return Draft(self._twin, "r+"), dict(self._visible)

    def _swap(self, notes: dict[str, Any], local: bool) -> None:
        before = self._visible
        try:
            if before is not None:
                os.link(self.path, self._spare)
        except OSError:
            # A file system without hard links pays for a copy at every update.
            before = None
        self._twin.replace(self.path)
        self._visible = notes
        if before is not None and local:
            self._spare.replace(self._twin)
            self._hidden = before
        elif before is not None:
            self._retire()
        sync_folder(self.path.parent)

    def _retire(self) -> None:
        room = min(_KEPT_VERSIONS, max(1, _KEPT_BYTES // self._spare.stat().st_size))
        self._kept.append(self._spare.replace(f"{self._spare}-{secrets.token_hex(4)}"))
        while len(self._kept) > room:
            _remove(self._kept.popleft())


def _remove(*paths: Path) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()

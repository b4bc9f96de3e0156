"""What the readers of all event formats share."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...monitor._contracts import EventBatch, Loss, split_unit
from ...solver._core import InputError
from .._config import SedConfig
from .._io import naming_filters

BATCH_EVENTS = 1 << 20

logger = logging.getLogger(__name__)


class Unreadable(InputError):
    """A file is empty, damaged or not yet complete. The other files of its run are still good."""


class Rewritten(Unreadable):
    """What was read of a file is no longer in it."""

    def __str__(self) -> str:
        return "it was rewritten while it was read"


class Reader:
    """One file."""

    #: Whether rows can be trusted while the writer is adding more. If so, each call of ``read``
    #: carries on after the events that were delivered, or raises `Rewritten`.
    reads_growing = False

    def __init__(self, path: Path, config: SedConfig, columns: frozenset[str] | None) -> None:
        self.path, self.config = path, config
        self._wanted = None if columns is None else {name.casefold() for name in columns}
        self.delivered = 0

    def read(self, growing: bool = False, complete: bool = True) -> Iterator[EventBatch | Loss]:
        """``growing``: it changed a moment ago. ``complete``: the writer has moved on."""
        raise NotImplementedError

    def count(self) -> int | None:
        """The number of rows, if it can be told without reading them."""
        return None

    def sources(self) -> set[Path]:
        """The other files whose events this one only points to."""
        return set()

    def wants(self, name: str) -> bool:
        spellings = {name.casefold(), split_unit(name)[0].casefold()}
        return self._wanted is None or bool(spellings & self._wanted)

    def choose(self, names: Iterable[str]) -> list[str]:
        """The wanted columns; all of them if none is, so that a message can list them."""
        names = list(names)
        return [name for name in names if self.wants(name)] or names

    def batch(self, columns: dict[str, np.ndarray], values: dict[str, float]) -> EventBatch:
        batch = EventBatch(columns, values=values, first_event=self.delivered)
        self.delivered += len(batch)
        return batch


def fingerprints(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A 32-bit hash of each row."""
    mixed = np.zeros(1, np.uint64)
    for name in sorted(columns):
        bits = np.array(columns[name], np.float64).view(np.uint64)
        mixed = (mixed ^ bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> 32).astype(np.uint32)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open without a lock, which would make the acquisition's next write fail."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(_open_unlocked(path, stack))
            with naming_filters(file):
                yield file
    except InputError:
        raise
    # h5py reports damage under all of these, depending on where the library meets it.
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise Unreadable(f"cut off, damaged or still being written ({error})") from error


def _open_unlocked(path: Path, stack: ExitStack) -> h5py.File:
    swmr = _has_swmr_writer(path)
    # The variable overrides the argument. SWMR readers and writers do not lock each other out.
    if swmr or os.environ.get("HDF5_USE_FILE_LOCKING", "FALSE") in ("FALSE", "0"):
        # This fails if the same process has the file open in another way.
        with suppress(OSError):
            return h5py.File(path, "r", locking=False, swmr=swmr)
    # Through a Python file object there is never a lock.
    return h5py.File(stack.enter_context(path.open("rb")), "r")


def _has_swmr_writer(path: Path) -> bool:
    """Read from the superblock: SWMR mode cannot just be tried, as it accepts cut-off files."""
    with path.open("rb") as file:
        head = file.read(36).ljust(36, b"\0")
    version, flags, end = head[8], head[11], int.from_bytes(head[28:], "little")
    return version >= 3 and bool(flags & 4) and end <= path.stat().st_size


def is_numeric(node: Any, dimensions: int | None = None) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.shape is not None
        and node.dtype.kind in "biuf"
        and dimensions in (None, node.ndim)
    )


@lru_cache(maxsize=64)
def warn_once(message: str) -> None:
    """For what would otherwise be said at each pass over a file."""
    logger.warning("%s", message)

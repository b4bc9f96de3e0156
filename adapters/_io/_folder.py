"""The folder that an acquisition writes to."""

import re
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from ...monitor._contracts import EventBatch, Loss
from ...solver._core import InputError

POLL_SECONDS = 0.5
#: A file that has not changed for this long is read to its end.
SETTLE_SECONDS = 1.0


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts Scan_2 before Scan_10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Hidden files are passed over: copying tools write to one and then rename it."""
    found = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] not in ".~"]
    return sorted(found, key=natural_key)


class Follower(AbstractContextManager):
    """A `Source` that looks at a folder again and again, and waits for it if it vanishes."""

    def __init__(
        self, folder: Path, clock: Callable[[], float], sleep: Callable[[float], object]
    ) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        self.folder, self._clock, self._sleep = folder, clock, sleep
        self._items, self._next_look, self._reachable = self._poll(), clock(), True

    def __exit__(self, *exception: object) -> None:
        self._items.close()

    def receive(self, timeout: float) -> EventBatch | Loss | None:
        deadline = self._clock() + timeout
        while True:
            if self._clock() >= self._next_look:
                if (item := next(self._items, None)) is not None:
                    return item
                self._items, self._next_look = self._poll(), self._clock() + POLL_SECONDS
            if (now := self._clock()) >= deadline:
                return None
            self._sleep(max(0.0, min(deadline, self._next_look) - now))

    def _poll(self) -> Generator[EventBatch | Loss]:
        try:
            yield from self._look()
            self._reachable = True
        except OSError as error:
            if self._reachable:
                self._reachable = False
                yield Loss(f"{self.folder} cannot be read ({error.strerror}); waiting for it")

    def _look(self) -> Iterator[EventBatch | Loss]:
        """What is new. `OSError` is for the folder alone, not for a file in it."""
        raise NotImplementedError

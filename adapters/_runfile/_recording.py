"""Everything that a live monitor received, in a file that is only ever appended to."""

import contextlib
import math
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
from pydantic import TypeAdapter

from ...monitor._contracts import TIME_COLUMN, Command, EventBatch, Item, Loss, Lull, Reset, RunEnd
from ...solver._core import InputError
from .._zmq import Message, decode, encode

_MAGIC = b"bandwatch recording "
_VERSION = b"1\n"
#: Before each record: its bytes, its events, and their first and last time.
_PREFIX = struct.Struct("<QQdd")
_MARKS: dict[str, type[Item]] = {"loss": Loss, "end": RunEnd, "lull": Lull}
_COMMANDS: TypeAdapter[Command] = TypeAdapter(Command)


def is_recording(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC
    return False


def _records(file: BinaryIO, path: Path) -> Iterator[tuple[int, int, float, float]]:
    """Each whole record's prefix, with the file at its body. It ends at the last one's end."""
    if file.read(len(_MAGIC)) != _MAGIC:
        raise InputError(f"{path} is not a bandwatch recording")
    if file.read(len(_VERSION)) != _VERSION:
        raise InputError(f"{path} was recorded in a newer format; upgrade bandwatch")
    at, total = file.tell(), os.fstat(file.fileno()).st_size
    while at + _PREFIX.size <= total:
        prefix = _PREFIX.unpack(file.read(_PREFIX.size))
        if not prefix[0] or at + _PREFIX.size + prefix[0] > total:
            break
        yield prefix
        at = file.seek(at + _PREFIX.size + prefix[0])
    file.seek(at)


class Recorder(contextlib.AbstractContextManager):
    """Appends items and commands. After a failed write the file is whole, and can go on."""

    def __init__(self, path: Path, carry_on: bool = False) -> None:
        self._path, self._missed = path, 0
        carry_on = carry_on and path.exists()
        self._file: BinaryIO = path.open("rb+" if carry_on else "wb", buffering=0)
        if carry_on:
            for _ in _records(self._file, path):
                pass
            self._file.truncate()
            # A resumed monitor starts with an empty window.
            self(Reset())
        else:
            self._file.write(_MAGIC + _VERSION)

    def __call__(self, item: Item | Command) -> None:
        events, first, last = len(item) if isinstance(item, EventBatch) else 0, math.nan, math.nan
        record: dict[str, Any]
        if isinstance(item, EventBatch):
            record = {"batch": encode(Message("", 0, replace(item, time=item.time or 0.0)))}
            times = item.columns.get(TIME_COLUMN, [item.time or math.nan])
            first, last = (times[0], times[-1]) if events else (first, last)
        elif isinstance(item, Item):
            record = {name: asdict(item) for name, kind in _MARKS.items() if type(item) is kind}
        else:
            record = {"command": item.model_dump(mode="json")}
        body = msgpack.packb(record)
        start = self._file.tell()
        data = memoryview(_PREFIX.pack(len(body), events, first, last) + body)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._file.truncate(self._file.seek(start))
            self._missed += events
            raise OSError(
                f"{self._path}: {error.strerror}; {self._missed:,} events are not recorded"
            ) from error

    def __exit__(self, *details: object) -> None:
        self._file.close()


class Recording:
    """The contents of recordings, in order. A record cut short by a crash is reported."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def size(self) -> tuple[int, float, float]:
        """The number of events, and their first and last time."""
        total, start, end = 0, math.nan, math.nan
        for path in self.paths:
            with path.open("rb") as file:
                for _, events, first, last in _records(file, path):
                    total += events
                    start = first if math.isnan(start) else start
                    end = last if events else end
        return total, start, end

    def __iter__(self) -> Iterator[Item | Command]:
        for path in self.paths:
            with path.open("rb") as file:
                for size, events, *_ in _records(file, path):
                    try:
                        item = _item(file.read(size))
                    except (ValueError, TypeError, KeyError, AttributeError):
                        reason = f"{path} holds a damaged record."
                        item = Loss(reason, rejected_messages=1, rejected_events=events)
                    yield item
                if file.read(1):
                    yield Loss(f"{path} ends in the middle of a record.", rejected_messages=1)


def _item(body: bytes) -> Item | Command:
    ((kind, content),) = msgpack.unpackb(body).items()
    if kind == "batch":
        return decode(content).batch
    if kind == "command":
        return _COMMANDS.validate_python(content)
    return _MARKS[kind](**content)

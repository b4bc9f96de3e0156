"""Following a RunEngine through bluesky's ZeroMQ proxy. It needs neither bluesky nor pickle."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import msgpack
import zmq

from ...monitor._contracts import Command, NewRun
from ...solver._core import InputError
from ._keys import Keys
from ._sockets import connected, polling

MAX_START_BYTES = 16 * 2**20


def new_run(message: bytes | memoryview, prefix: bytes | None = None) -> NewRun | None:
    """The run that a message starts. Every other document, known or not, is of no concern."""
    # Only the head is copied: the other documents may hold whole images.
    sender, _, rest = bytes(message[:1024]).partition(b" ")
    if not rest.startswith(b"start ") or prefix not in (None, sender):
        return None
    if len(message) > MAX_START_BYTES:
        raise InputError(f"it exceeds the limit of {MAX_START_BYTES:,} bytes")
    payload = bytes(message[len(sender) + len(b" start ") :])
    try:
        if not payload.lstrip().startswith(b"{"):
            payload = json.dumps(msgpack.unpackb(payload), default=str).encode()
        document: dict[str, Any] = json.loads(payload, parse_constant=str)
        name = str(document["uid"])[:8]
        if "scan_id" in document:
            name = f"scan{str(document['scan_id'])[:40]}-{name}"
        return NewRun(name=name, metadata=document)
    except (ValueError, TypeError, KeyError, RecursionError, msgpack.UnpackException):
        raise InputError(
            "it is not JSON or msgpack with a uid; pickle is never read, so publish with "
            "bandwatch.adapters.document_publisher"
        ) from None


class RunFollower:
    """Begins a new run at each start document. Use it as a context manager.

    A stop document changes nothing, so a missing one does no harm: the monitor goes on until the
    next start. ``warn`` is told of start documents that cannot be used.
    """

    def __init__(
        self,
        address: str,
        submit: Callable[[Command], object],
        warn: Callable[[str], None],
        prefix: bytes | None = None,
        keys: Keys | None = None,
    ) -> None:
        self._address, self._prefix, self._keys = address, prefix, keys
        self._submit, self._warn = submit, warn
        self._last: NewRun | None = None
        self._stack = ExitStack()
        self.skipped = 0

    def __enter__(self) -> Self:
        socket, _ = self._stack.enter_context(connected(zmq.SUB, self._address, self._keys))
        self._stack.enter_context(polling(socket, "documents", self._take))
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    def _take(self, frame: zmq.Frame) -> None:
        try:
            run = new_run(frame.buffer, self._prefix)
            if run is not None and run != self._last:
                self._submit(run)
                self._last = run
        except InputError as error:
            self.skipped += 1
            self._warn(f"{self.skipped} bluesky start document(s) skipped: {error}.")

"""Following a RunEngine through bluesky's ZeroMQ proxy. It needs neither bluesky nor pickle."""

import json
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np
import zmq

from ...monitor._contracts import Command, NewRun
from ...monitor._loop import SOCKET_PATIENCE
from ...solver._core import InputError
from ._keys import Keys
from ._listener import LinkState, Listener

MAX_DOCUMENT_BYTES = 16 * 2**20
#: The key under which each later document of a scan names an earlier one.
_PARENTS = {
    "descriptor": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stop": "run_start",
}
_REMEMBERED = 1000
_UNREADABLE = (ValueError, TypeError, KeyError, RecursionError, msgpack.UnpackException)


def _split(message: bytes | memoryview, prefix: bytes | None) -> tuple[str, memoryview]:
    """A document's kind and its payload. It has no kind if another RunEngine sent it."""
    sender, _, rest = bytes(message[:1024]).partition(b" ")
    kind = rest.partition(b" ")[0] if prefix in (None, sender) else b""
    return kind.decode(errors="replace"), memoryview(message)[len(sender) + len(kind) + 2 :]


def _decode(payload: memoryview) -> dict[str, Any]:
    text = bytes(payload)
    if not text.lstrip().startswith(b"{"):
        plain = msgpack.unpackb(
            text, strict_map_key=False, object_pairs_hook=_plain_map, unicode_errors="replace"
        )
        text = json.dumps(plain, default=_text).encode()
    return dict(json.loads(text, parse_constant=str))


def _plain_map(pairs: list[tuple[Any, Any]]) -> Any:
    """A map with text for keys, or the value that msgpack-numpy has packed as one."""
    fields = {_text(key): value for key, value in pairs}
    if not fields.keys() >= {"nd", "type", "data"}:
        return fields
    try:
        array = np.frombuffer(fields["data"], _text(fields["type"]))
        return array.reshape(fields.get("shape", ())).tolist()
    except (ValueError, TypeError, SyntaxError):
        return "an array that is not of plain values"


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def new_run(message: bytes | memoryview, prefix: bytes | None = None) -> NewRun | None:
    """The run that a message starts, if it is a start document."""
    kind, payload = _split(message, prefix)
    if kind != "start":
        return None
    if len(payload) > MAX_DOCUMENT_BYTES:
        raise InputError(f"it exceeds the limit of {MAX_DOCUMENT_BYTES:,} bytes")
    try:
        document = _decode(payload)
        name = str(document["uid"])[:8]
        if "scan_id" in document:
            name = f"scan{str(document['scan_id'])[:40]}-{name}"
        return NewRun(name=name, metadata=document)
    except _UNREADABLE:
        raise InputError(
            "it is not JSON or msgpack with a uid; pickle is never read, so publish with "
            "bandwatch.adapters.document_publisher"
        ) from None


class RunFollower(Listener):
    """Begins a new run at each start document. Use it as a context manager.

    A stop document changes nothing, so a missing one does no harm: the monitor goes on until the
    next start. ``warn`` is told of start documents that were missed or cannot be used, and again
    and again of a link that is down.
    """

    def __init__(
        self,
        address: str,
        submit: Callable[[Command], object],
        warn: Callable[[str], None],
        prefix: bytes | None = None,
        keys: Keys | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(zmq.SUB, address, keys)
        self._prefix, self._clock = prefix, clock
        self._submit, self._warn = submit, warn
        self._last: NewRun | None = None
        # The uids of the starts that were followed, and of their descriptors.
        self._known: deque[str] = deque(maxlen=_REMEMBERED)
        self._up_at = clock()
        self._trouble: LinkState | None = None
        self.skipped = 0

    def _idle(self, link: LinkState) -> None:
        proxy = f"The bluesky proxy at {self._address}"
        if link is LinkState.UP:
            if self._trouble:
                self._warn(f"{proxy} is linked now. A scan that started meanwhile was missed.")
            self._up_at, self._trouble = self._clock(), None
        elif LinkState.REFUSED in (link, self._trouble):
            self._trouble = LinkState.REFUSED
            self._warn(f"{proxy} refuses the link for documents; check the address and the keys.")
        elif self._clock() - self._up_at > SOCKET_PATIENCE:
            self._trouble = link
            self._warn(f"{proxy} does not answer, so no documents come and scans begin no runs.")

    def _take(self, frames: list[zmq.Frame]) -> None:
        self._idle(LinkState.UP)
        try:
            run = new_run(frames[0].buffer, self._prefix)
            if run is None:
                self._trace(*_split(frames[0].buffer, self._prefix))
            elif run != self._last:
                self._submit(run)
                self._last = run
                self._known.append(str(run.metadata["uid"]))
        except InputError as error:
            self.skipped += 1
            self._warn(f"{self.skipped} bluesky start document(s) skipped: {error}.")

    def _trace(self, kind: str, payload: memoryview) -> None:
        if kind not in _PARENTS or len(payload) > MAX_DOCUMENT_BYTES:
            return
        try:
            document = _decode(payload)
            parent = document[_PARENTS[kind]]
        except _UNREADABLE:
            return
        if parent not in self._known:
            self._warn(
                "A bluesky scan was joined late: its start document was missed, so it began no "
                "run, and its electrons count towards the present one."
            )
        elif kind == "descriptor":
            self._known.append(str(document.get("uid")))

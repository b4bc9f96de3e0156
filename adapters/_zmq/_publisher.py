"""The sending end of the event stream."""

import time as clock
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import zmq

from ...monitor._contracts import TIME_COLUMN, EventBatch
from ._keys import Keys
from ._sockets import EVENTS_ADDRESS, bound
from ._wire import Message, encode

if TYPE_CHECKING:
    import xarray as xr

BUFFER_BYTES = 256 * 2**20
# ZeroMQ's queue for each receiver, which it counts in messages and not in bytes.
_QUEUE = 1000
_LINGER_MS = 5000
_LOSSLESS_LINGER_MS = 60_000


class Publisher:
    """Binds ``address`` and sends batches of events. Use it from one thread, as a context manager.

    By default sending never waits, and a monitor that falls behind misses messages. With
    ``lossless`` the sender waits for it instead, which suits recorded files but not a detector.
    ``push`` serves a monitor started with ``--pull``. Assign to ``run`` to begin another run.

    What waits for a slow monitor takes at most ``buffer_bytes`` and one batch. Once half of that is
    taken, batches go in pieces so small that its queue fills before the other half does. So it
    alone misses events, where refusing to send would take them from every monitor.
    """

    def __init__(
        self,
        address: str = EVENTS_ADDRESS,
        run: str = "",
        *,
        push: bool = False,
        lossless: bool = False,
        keys: Keys | None = None,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        options = {"linger": _LINGER_MS, "sndhwm": _QUEUE}
        if lossless:
            options = {"linger": _LOSSLESS_LINGER_MS, "sndhwm": 16}
            options |= {} if push else {"xpub_nodrop": 1}
        self._half = buffer_bytes // 2
        # The messages larger than a piece that ZeroMQ may still hold, and their sizes.
        self._waiting: list[tuple[zmq.MessageTracker, int]] = []
        self._stack = ExitStack()
        # To subscribers XPUB is PUB, but it also tells the sender when one has joined.
        kind = zmq.PUSH if push else zmq.XPUB
        self._socket = self._stack.enter_context(bound(kind, address, keys, **options))
        self._push, self._flags = push, 0 if lossless else zmq.NOBLOCK
        self._stream = uuid.uuid4().hex
        self._sequence = self._events = 0
        self._time: float | None = None
        self._listening = False
        self.run = run
        #: The address as bound, with the port filled in where it was given as 0 or *.
        self.address: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        #: Frames without room, and messages that PUSH could not take. The monitor counts the rest.
        self.dropped = 0

    def wait_for_monitor(self, timeout: float | None = None) -> bool:
        """Whether a monitor is listening within ``timeout`` seconds. Earlier messages are lost."""
        if not self._listening:
            event = zmq.POLLOUT if self._push else zmq.POLLIN
            wait = None if timeout is None else round(timeout * 1000)
            self._listening = bool(self._socket.poll(wait, event))
        return self._listening

    def send(
        self,
        columns: Mapping[str, np.ndarray],
        time: float | None = None,
        values: Mapping[str, float] | None = None,
    ) -> None:
        """Send equal-length columns, detected at the Unix ``time`` (by default, now).

        ``values`` hold for the whole batch, such as the sample bias. While no electrons come, keep
        sending empty batches: that is how the monitor tells beam loss from a dead sender.
        """
        self.send_batch(EventBatch(columns, time, values or {}, self._events))

    def send_frame(
        self,
        frame: "xr.DataArray",
        time: float | None = None,
        values: Mapping[str, float] | None = None,
    ) -> None:
        """Send an analyser's image that ended at ``time``, holding only the counts since the last.

        It is labelled as `read_spectrum` gives it, or with axes such as "Kinetic Energy [eV]" and
        "Angle [deg]". ``values`` may place it on the monitor's fourth axis.
        """
        self.send_batch(EventBatch({}, time, values or {}, self._events, frame=frame))

    def send_batch(self, batch: EventBatch) -> None:
        self._send(batch, end=False)

    def end_run(self) -> None:
        """Tell monitors that the run is over, so that they refresh a last time and store it."""
        self._send(EventBatch({}, self._time, first_event=self._events), end=True)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *details: object) -> None:
        if kind is not None:
            self._socket.linger = 200
        self.close()

    def _send(self, batch: EventBatch, end: bool) -> None:
        time = batch.time
        if time is None and len(batch) and TIME_COLUMN in batch.columns:
            time = float(batch.columns[TIME_COLUMN][-1])
        self._time = time if time is not None and np.isfinite(time) else clock.time()
        batch = replace(batch, time=self._time, run=self.run)
        frames = encode(Message(self._stream, self._sequence, batch, end))
        size, piece = sum(frame.nbytes for frame in frames[1:]), self._half // _QUEUE
        self._events += len(batch)
        if size <= piece:
            self._put(frames)
        elif self._waiting_bytes() < self._half:
            # Only a frame that is not copied tells when ZeroMQ has let go of it.
            header = zmq.Frame(frames[0], track=True, copy=False)
            self._waiting.append((header.tracker, size))
            self._put([header, *frames[1:]])
        elif batch.frame is not None:
            # A frame cannot go in pieces. The gap in the numbers tells each monitor of its loss.
            self._sequence += 1
            self.dropped += 1
        else:
            rows = max(1, len(batch) * piece // size)
            for start in range(0, len(batch), rows):
                part = batch.rows(start, start + rows)
                self._put(encode(Message(self._stream, self._sequence, part)))
        while not self._push and self._socket.poll(0):
            self._listening = self._socket.recv().startswith(b"\x01")

    def _waiting_bytes(self) -> int:
        self._waiting = [(tracker, size) for tracker, size in self._waiting if not tracker.done]
        return sum(size for _, size in self._waiting)

    def _put(self, frames: list[Any]) -> None:
        self._sequence += 1
        try:
            self._socket.send_multipart(frames, self._flags)
        except zmq.Again:
            self.dropped += 1

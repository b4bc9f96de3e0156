"""The receiving end of the event stream."""

import threading
from collections import Counter, deque
from dataclasses import asdict

import zmq

from ...monitor._contracts import EventBatch, Item, Loss
from ...solver._core import InputError
from ._keys import Keys
from ._listener import LinkState, Listener
from ._sequence import Sequencer
from ._sockets import EVENTS_ADDRESS
from ._wire import MAX_MESSAGE_BYTES, decode

BACKLOG_BYTES = 512 * 2**20
# What an item costs beyond its columns, so that a flood of empty batches is bounded too.
_ITEM_BYTES = 4096


class Backlog:
    """Items waiting for ingest. Past ``limit`` bytes the oldest batches go, and are counted."""

    def __init__(self, limit: int) -> None:
        self._limit, self._bytes = limit, 0
        self._items: deque[Item] = deque()
        self._lost: Counter[str] = Counter()
        self._changed = threading.Condition()

    def put(self, item: Item) -> None:
        with self._changed:
            self._items.append(item)
            self._bytes += _size(item)
            while self._bytes > self._limit and len(self._items) > 1:
                oldest = self._pop()
                if isinstance(oldest, EventBatch):
                    self._lost["dropped_events"] += len(oldest)
                elif isinstance(oldest, Loss):
                    self._lost.update({k: n for k, n in asdict(oldest).items() if k != "reason"})
            self._changed.notify()

    def get(self, timeout: float) -> Item | None:
        with self._changed:
            if self._lost:
                lost, self._lost = self._lost, Counter()
                return Loss(
                    "Events arrive faster than they can be binned; some were dropped.", **lost
                )
            self._changed.wait_for(lambda: self._items, timeout)
            return self._pop() if self._items else None

    def _pop(self) -> Item:
        item = self._items.popleft()
        self._bytes -= _size(item)
        return item


def _size(item: Item) -> int:
    return _ITEM_BYTES + (item.nbytes if isinstance(item, EventBatch) else 0)


class Subscriber(Listener):
    """A `Source` that connects to a sender. Use it as a context manager.

    Its own thread empties the socket at once, so the sender is never slowed, and overload is
    counted in events here and not lost unseen inside ZeroMQ.
    """

    def __init__(
        self,
        address: str = EVENTS_ADDRESS,
        *,
        pull: bool = False,
        keys: Keys | None = None,
        backlog_bytes: int = BACKLOG_BYTES,
    ) -> None:
        super().__init__(zmq.PULL if pull else zmq.SUB, address, keys, maxmsgsize=MAX_MESSAGE_BYTES)
        self._backlog, self._sequencer = Backlog(backlog_bytes), Sequencer()

    def receive(self, timeout: float) -> Item | None:
        if self._error:
            raise RuntimeError("the event socket has failed") from self._error
        return self._backlog.get(timeout)

    def _idle(self, link: LinkState) -> None:
        for item in self._sequencer.settle():
            self._backlog.put(item)
        if link is LinkState.REFUSED:
            self._backlog.put(Loss(f"{self._address} refuses the link; check the keys and --pull."))

    def _take(self, frames: list[zmq.Frame]) -> None:
        try:
            message = decode([frame.buffer for frame in frames])
        except InputError as error:
            self._backlog.put(Loss(f"A message was skipped: {error}.", rejected_messages=1))
            return
        for item in self._sequencer.admit(message):
            self._backlog.put(item)

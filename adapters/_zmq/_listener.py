"""Receiving from an address for as long as it takes, whatever becomes of the link."""

import threading
from collections.abc import Callable
from enum import Enum, auto
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from ._keys import Keys
from ._sockets import POLL_MS, connected

_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED


class LinkState(Enum):
    DOWN = auto()
    UP = auto()
    REFUSED = auto()


class Listener:
    """A context whose thread gives each message to ``take``.

    ``idle`` is told the link's state whenever no message is waiting, and so at each change.
    """

    def __init__(
        self,
        kind: int,
        address: str,
        keys: Keys | None,
        take: Callable[[list[zmq.Frame]], None],
        idle: Callable[[LinkState], None],
        **options: int,
    ) -> None:
        self._connect = lambda: connected(kind, address, keys, _EVENTS, **options)
        self._take, self._idle = take, idle
        self._stop, self._opened = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="bandwatch-socket", daemon=True)
        #: Whatever has stopped the thread.
        self.error: Exception | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        self._opened.wait()
        if self.error:
            raise self.error
        return self

    def __exit__(self, *details: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            # After an oversized frame or a refused key ZeroMQ never reconnects, so the socket is
            # built anew whenever the link drops.
            while not self._stop.is_set():
                with self._connect() as (socket, link):
                    self._opened.set()
                    self._listen(socket, link)
                self._stop.wait(POLL_MS / 1000)
        except Exception as error:
            self.error = error
            self._opened.set()

    def _listen(self, socket: zmq.Socket, link: zmq.Socket) -> None:
        state = LinkState.DOWN
        while not self._stop.is_set():
            if socket.poll(POLL_MS):
                self._take(socket.recv_multipart(copy=False))
            elif link.poll(0) and not socket.poll(0):
                event = recv_monitor_message(link)["event"]
                if event != zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    self._idle(LinkState.REFUSED if event & _REFUSED else LinkState.DOWN)
                    return
                self._idle(state := LinkState.UP)
            else:
                self._idle(state)

"""Receiving from an address for as long as it takes, whatever becomes of the link."""

from enum import Enum, auto

import zmq
from zmq.utils.monitor import recv_monitor_message

from .._io import Service
from ._keys import Keys
from ._sockets import POLL_MS, connected

_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED


class LinkState(Enum):
    DOWN = auto()
    UP = auto()
    REFUSED = auto()


class Listener(Service):
    def __init__(self, kind: int, address: str, keys: Keys | None, **options: int) -> None:
        self._address = address
        self._connect = lambda: connected(kind, address, keys, _EVENTS, **options)

    def _take(self, frames: list[zmq.Frame]) -> None:
        raise NotImplementedError

    def _idle(self, link: LinkState) -> None:
        """Told the link's state whenever no message is waiting, and so at each change."""
        raise NotImplementedError

    def _serve(self) -> None:
        # After an oversized frame or a refused key ZeroMQ never reconnects, so the socket is
        # built anew whenever the link drops.
        while not self._stop.is_set():
            with self._connect() as (socket, link):
                self._started.set()
                self._listen(socket, link)
            self._stop.wait(POLL_MS / 1000)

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

"""The request-and-reply channel for results and commands. docs/reference/wire.md defines it."""

import logging
import threading
from contextlib import ExitStack, suppress
from typing import Any, Self

import msgpack
import zmq
from pydantic import BaseModel

from ...monitor._contracts import Command, LocalLink, MonitorView, Reading
from ...solver._core import InputError
from .._io import Service
from ._keys import Keys
from ._sockets import CONTROL_ADDRESS, POLL_MS, bound, connected, is_local
from ._wire import MAX_HEADER_BYTES, VERSION, unpack

log = logging.getLogger(__name__)


class _Request(BaseModel):
    command: Command | None = None
    after: int | None = None


def _packed(fields: dict[str, Any]) -> bytes:
    return msgpack.packb({"version": VERSION} | fields)


class ControlServer(Service):
    """Answers requests about ``view`` on its own thread. Use it as a context manager.

    Beyond loopback it needs ``keys``, or ``insecure`` to say that anyone there may steer.
    """

    def __init__(
        self,
        view: MonitorView,
        address: str = CONTROL_ADDRESS,
        *,
        keys: Keys | None = None,
        insecure: bool = False,
    ) -> None:
        if not (keys or insecure or is_local(address)):
            raise InputError(
                f"{address} would let anyone on the network control the monitor; "
                "give --secret-key and --allow, or --insecure"
            )
        self._link, self._keys = LocalLink(view), keys
        self.address = address

    def _serve(self) -> None:
        with bound(zmq.REP, self.address, self._keys, maxmsgsize=2 * MAX_HEADER_BYTES) as socket:
            self.address = socket.getsockopt_string(zmq.LAST_ENDPOINT)
            self._started.set()
            while not self._stop.is_set():
                # A socket can wake up for a message that it then discards.
                with suppress(zmq.Again):
                    if socket.poll(POLL_MS):
                        socket.send(self._reply(socket.recv_multipart(zmq.NOBLOCK, copy=False)[0]))

    def _reply(self, frame: zmq.Frame) -> bytes:
        try:
            return _packed(self._answer(frame))
        except InputError as error:
            return _packed({"error": str(error)})
        except Exception as error:
            log.debug("A control request failed", exc_info=True)
            return _packed({"error": f"the monitor failed to answer: {error}"})

    def _answer(self, frame: zmq.Frame) -> dict[str, Any]:
        request = unpack(frame.buffer, _Request)
        if request.command is None:
            return self._link.read(request.after)
        if self._keys and str(frame.get("User-Id")).encode() not in self._keys.allowed:
            raise InputError("this key may view, but not control")
        return {"ticket": self._link.submit(request.command)}


class ControlClient:
    """A `Link` to a monitor started with ``--control``. Any thread may call it.

    A call that gets no answer within ``timeout`` seconds raises `TimeoutError`, and the next one
    tries again.
    """

    def __init__(
        self, address: str = CONTROL_ADDRESS, *, keys: Keys | None = None, timeout: float = 3.0
    ) -> None:
        self._address, self._keys, self._timeout = address, keys, timeout
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._socket = self._connect()

    def read(self, after: int | None = None) -> Reading:
        return self._ask({"after": after})

    def submit(self, command: Command) -> int:
        return self._ask({"command": command.model_dump(mode="json")})["ticket"]

    def close(self) -> None:
        with self._lock:
            self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _connect(self) -> zmq.Socket:
        return self._stack.enter_context(connected(zmq.REQ, self._address, self._keys))[0]

    def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        wait = round(self._timeout * 1000)
        with self._lock:
            socket = self._socket = self._connect() if self._socket.closed else self._socket
            if socket.poll(wait, zmq.POLLOUT):
                socket.send(_packed(request))
            if not socket.poll(wait):
                # A new socket also ensures that a command given up on is not delivered later.
                self._stack.close()
                raise TimeoutError(f"the monitor at {self._address} does not answer")
            reply = msgpack.unpackb(socket.recv())
        if reply.get("version") != VERSION:
            raise InputError(f"the monitor answers in format version {reply.get('version')}")
        if "error" in reply:
            raise InputError(reply["error"])
        return reply

"""Opening and closing sockets the same way everywhere."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import zmq

from ...solver._core import InputError
from .._io import is_loopback
from ._keys import Keys

EVENTS_ADDRESS = "tcp://127.0.0.1:5556"
CONTROL_ADDRESS = "tcp://127.0.0.1:5557"
POLL_MS = 100
HEARTBEAT_MS = 1000
DEAD_AFTER_MS = 5000


def is_local(address: str) -> bool:
    scheme, _, rest = address.partition("://")
    return scheme in ("ipc", "inproc") or is_loopback(rest.rpartition(":")[0].strip("[]"))


@contextmanager
def bound(kind: int, address: str, keys: Keys | None, **options: int) -> Iterator[zmq.Socket]:
    # Its own context, since a context has room for only one authenticator.
    with zmq.Context() as context, ExitStack() as stack:
        socket = stack.enter_context(_opened(context, kind, address, options))
        if keys:
            stack.callback(keys.serve(socket).stop)
        with _naming(address):
            socket.bind(address.replace("://localhost:", "://127.0.0.1:"))
        yield socket


@contextmanager
def connected(
    kind: int, address: str, keys: Keys | None, events: int = 0, **options: int
) -> Iterator[tuple[zmq.Socket, zmq.Socket]]:
    """A socket that notices a dead link, and a second one that reports the link's ``events``."""
    options = {
        "heartbeat_ivl": HEARTBEAT_MS,
        "heartbeat_timeout": DEAD_AFTER_MS,
        "handshake_ivl": DEAD_AFTER_MS,
        "connect_timeout": DEAD_AFTER_MS,
    } | options
    with zmq.Context() as context, _opened(context, kind, address, options) as socket:
        if keys:
            keys.join(socket)
        if kind == zmq.SUB:
            socket.subscribe(b"")
        with socket.get_monitor_socket(events) as link:
            try:
                with _naming(address):
                    socket.connect(address)
                yield socket, link
            finally:
                socket.disable_monitor()


def _opened(context: zmq.Context, kind: int, address: str, options: dict[str, int]) -> zmq.Socket:
    socket = context.socket(kind)
    # The default linger is infinite, which would hang shutdown.
    for name, value in ({"linger": 0, "ipv6": "[" in address} | options).items():
        setattr(socket, name, value)
    return socket


@contextmanager
def _naming(address: str) -> Iterator[None]:
    try:
        yield
    except zmq.ZMQError as error:
        cause = f"{zmq.strerror(error.errno or 0)}; an address looks like {EVENTS_ADDRESS}"
        if error.errno == zmq.EADDRINUSE:
            cause = "the port is already in use"
        raise InputError(f"{address}: {cause}") from None

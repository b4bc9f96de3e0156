"""CURVE keys: making them, reading them, and admitting only the listed ones."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from ...solver._core import InputError

FORMAT_VERSION = 1
_KEY_LENGTH = 40


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key, to hand out, and NAME.key_secret, which only its owner may read."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"the key name {name!r} may hold only letters, digits, '.', '_' and '-'")
    public, secret = folder / f"{name}.key", folder / f"{name}.key_secret"
    for path in (public, secret):
        if path.exists():
            raise InputError(f"{path} exists, and keys are never overwritten")
    folder.mkdir(parents=True, exist_ok=True)
    # Made private before it holds anything.
    os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))
    zmq.auth.create_certificates(folder, name, {"bandwatch-format": str(FORMAT_VERSION)})
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        if any(
            len(key) != _KEY_LENGTH or not z85.decode(key) for key in (public, secret or public)
        ):
            raise ValueError
    except OSError:
        raise InputError(f"{path}: the key file cannot be read") from None
    except Exception:
        raise InputError(f"{path} is not a key file; make one with 'bandwatch keys'") from None
    return public, secret


def _listed(paths: Iterable[str | Path]) -> frozenset[bytes]:
    keys = set()
    for path in map(Path, paths):
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .key file")
        keys |= {_read(file)[0] for file in files}
    return frozenset(keys)


@dataclass(frozen=True, repr=False)
class Keys:
    """One end's CURVE identity, and whom it trusts. Make it with `Keys.load`."""

    public: bytes
    secret: bytes
    server: bytes | None = None
    allowed: frozenset[bytes] = frozenset()
    viewers: frozenset[bytes] = frozenset()

    @classmethod
    def load(
        cls,
        secret: str | Path,
        server: str | Path | None = None,
        allow: Iterable[str | Path] = (),
        allow_view: Iterable[str | Path] = (),
    ) -> "Keys":
        """Read one's own secret key and the public keys of the other ends.

        An end that connects needs the ``server``'s. An end that binds needs those to ``allow``, as
        files or folders. Keys under ``allow_view`` may read results but not send commands.
        """
        public, private = _read(Path(secret))
        if private is None:
            raise InputError(f"{secret} holds no secret key; give the .key_secret file")
        trusted = _read(Path(server))[0] if server else None
        return cls(public, private, trusted, _listed(allow), _listed(allow_view))

    @property
    def has_guests(self) -> bool:
        """Whether any key is allowed to connect to this end."""
        return bool(self.allowed or self.viewers)

    def towards(self, server: Path) -> "Keys":
        """The same identity, for connecting to another server."""
        return replace(self, server=_read(server)[0])

    def callback(self, domain: str, key: bytes) -> bool:
        """The question that pyzmq's authenticator asks about each client."""
        return key in self.allowed or key in self.viewers

    def serve(self, socket: zmq.Socket) -> ThreadAuthenticator:
        """Call before binding: without a running authenticator, CURVE admits anyone."""
        if not self.has_guests:
            raise InputError("no key is allowed to connect; list some with --allow")
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.start()
        authenticator.configure_curve_callback(credentials_provider=self)
        socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
        socket.curve_server = True
        return authenticator

    def join(self, socket: zmq.Socket) -> None:
        if self.server is None:
            raise InputError("the other end's public key is needed; give it with --server-key")
        socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
        socket.curve_serverkey = self.server

"""Who may see the page, and who may steer the monitor from it."""

import hmac
import ipaddress
import secrets
import socket
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import IntEnum
from urllib.parse import urlsplit

from ....adapters._io import is_loopback
from ....solver._core import InputError

MIN_TOKEN_LENGTH = 8
#: Wrong attempts count for this long.
MEMORY_SECONDS = 60
# Enough for a tired person's typing mistakes.
_MOST_FROM_ONE = 10
# Bounds the memory, and a guesser who has many addresses.
_MOST_IN_ALL = 1000


class Right(IntEnum):
    NONE = 0
    VIEW = 1
    CONTROL = 2


@dataclass(frozen=True)
class Access:
    """Without tokens, whoever reaches the page may view and control it.

    Once there is a token, viewing needs either one and control needs ``control_token``.
    ``insecure`` is the opt-out: it allows an address beyond loopback without a token, and lets
    anyone view unless there is a ``view_token``. ``origins`` lists further ``host[:port]`` or URLs
    under which browsers see the page, as they do behind a proxy.
    """

    view_token: str | None = field(default=None, repr=False)
    control_token: str | None = field(default=None, repr=False)
    read_only: bool = False
    insecure: bool = False
    origins: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, token in (("view", self.view_token), ("control", self.control_token)):
            if token is None:
                continue
            if len(token) < MIN_TOKEN_LENGTH:
                raise InputError(f"the {name} token needs at least {MIN_TOKEN_LENGTH} characters")
            if not all("!" <= letter <= "~" for letter in token):
                raise InputError(f"the {name} token must be one word of printable ASCII")
        if self.view_token and self.view_token == self.control_token:
            raise InputError("the view token and the control token must differ")
        for origin in self.origins:
            if _site(origin) is None:
                raise InputError(f"{origin!r} is no origin: give host, host:port or a URL")

    @property
    def has_tokens(self) -> bool:
        return bool(self.view_token or self.control_token)

    def check_address(self, address: str) -> None:
        if not (is_loopback(address) or self.has_tokens or self.insecure):
            raise InputError(
                f"serving the page on {address or 'every address'} needs a token "
                "(--view-token-file, --control-token-file), or --insecure to do without"
            )

    def right(self, token: str | None = None, cookie: str | None = None) -> Right:
        """What a request may do. A wrong token is refused even where none was needed to view."""
        if not self.has_tokens:
            right = Right.CONTROL
        elif token is not None:
            right = self.held(cookie_for(token))
        else:
            anyone = Right.VIEW if self.insecure and not self.view_token else Right.NONE
            right = max(self.held(cookie or ""), anyone)
        return min(right, Right.VIEW) if self.read_only else right

    def allows_origin(self, origin: str, host: str) -> bool:
        """Whether a page from ``origin`` may open the websocket that it asked ``host`` for."""
        site = _site(origin)
        if site is None:
            return False
        for allowed in self.origins:
            same_scheme = "//" not in allowed or urlsplit(allowed).scheme == urlsplit(origin).scheme
            if same_scheme and _site(allowed) == site:
                return True
        # Any web site can point its own name at this machine, so that origin and host agree. It
        # cannot bring a token along, but without one only names known to be ours will do.
        guarded = self.right() is Right.NONE
        return site == _site(host) and (guarded or _is_ours(site[0]))

    def held(self, cookie: str) -> Right:
        for right, token in ((Right.CONTROL, self.control_token), (Right.VIEW, self.view_token)):
            if token and hmac.compare_digest(cookie.encode(), cookie_for(token).encode()):
                return right
        return Right.NONE


class FailedLogins:
    """The wrong attempts of the last minute. Only the server's thread uses this."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._wrong: dict[tuple[str, bool, Hashable], float] = {}
        #: Given to browsers that sign in. They are counted apart, so that a guesser behind the
        #: same proxy cannot lock them out.
        self.badge = secrets.token_hex(16)

    def allowed(self, address: str, known: bool) -> bool:
        since = self._clock() - MEMORY_SECONDS
        self._wrong = {key: at for key, at in self._wrong.items() if at > since}
        alike = [source for source, badged, _ in self._wrong if badged == known]
        return len(alike) < _MOST_IN_ALL and alike.count(address) < _MOST_FROM_ONE

    def fail(self, address: str, known: bool, cookie: str | None) -> None:
        """An outdated cookie comes with every request of its browser, and counts once."""
        self._wrong[address, known, hash(cookie) if cookie else object()] = self._clock()


def cookie_for(token: str) -> str:
    """What a browser keeps instead of the token. It outlasts a restart of the server."""
    return hmac.new(token.encode(errors="replace"), b"bandwatch page", "sha256").hexdigest()


def _is_ours(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in ("localhost", socket.gethostname().lower())
    return True


def _site(origin: str) -> tuple[str, int | None] | None:
    """The host and port, with None for the usual ports of HTTP and HTTPS."""
    try:
        parts = urlsplit(origin if "//" in origin else f"//{origin}")
        name, port = parts.hostname, parts.port
    except ValueError:
        return None
    if not name or "*" in name:
        return None
    return name, None if port in (80, 443) else port

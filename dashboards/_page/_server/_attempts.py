"""A limit on how fast tokens can be guessed."""

import secrets
import time
from collections.abc import Callable, Hashable

#: Wrong attempts count for this long.
MEMORY_SECONDS = 60
# Enough for a tired person's typing mistakes.
_MOST_FROM_ONE = 10
# Bounds the memory, and a guesser who has many addresses.
_MOST_IN_ALL = 1000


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

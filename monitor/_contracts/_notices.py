"""Troubles and news for the page and the log."""

import logging
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

log = logging.getLogger(__name__)

_SHOWN_SECONDS = 60.0
_LONGEST_TEXT = 500


class _Notice(NamedTuple):
    text: str
    until: float
    logged: float


class Notices:
    """One sentence for each topic, the newest last. A repeated one is logged once a minute."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._topics: dict[str, _Notice] = {}

    def post(self, topic: str, text: str, lasting: bool = False, trouble: bool = True) -> None:
        """Show ``text`` for a minute, or if ``lasting`` until the topic is withdrawn."""
        now, text = self._clock(), text[:_LONGEST_TEXT]
        with self._lock:
            logged = self._topics.pop(topic).logged if topic in self._topics else -math.inf
            if not trouble or now - logged >= _SHOWN_SECONDS:
                logged = now
                log.log(logging.WARNING if trouble else logging.INFO, "%s", printable(text))
            until = math.inf if lasting else now + _SHOWN_SECONDS
            self._topics[topic] = _Notice(text, until, logged)

    def hold(self, topic: str, text: str) -> None:
        """Show a trouble for as long as it lasts. No text withdraws the topic."""
        if text:
            self.post(topic, text, lasting=True)
        else:
            self.withdraw(topic)

    def withdraw(self, topic: str) -> None:
        with self._lock:
            self._topics.pop(topic, None)

    def text(self, topic: str) -> str:
        """The last word on a topic, unless it was withdrawn."""
        with self._lock:
            return self._topics[topic].text if topic in self._topics else ""

    def current(self) -> tuple[str, ...]:
        now = self._clock()
        with self._lock:
            return tuple(notice.text for notice in self._topics.values() if notice.until > now)


def printable(text: str) -> str:
    """Text from outside, made unable to forge a log line or steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

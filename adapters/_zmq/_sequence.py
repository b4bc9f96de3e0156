"""Finding gaps, duplicates and stragglers among decoded messages."""

import time as system
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ...monitor._contracts import Item, Loss, RunEnd
from ...monitor._loop import SOCKET_PATIENCE
from ._wire import MAX_MESSAGE_BYTES, Message

_REMEMBERED = 1000


@dataclass
class _Seen:
    sequence: int
    time: float
    events: int = 0
    superseded: bool = False
    #: Numbers that the stream has spent on other runs' stragglers since ``sequence``.
    spent: int = 0

    def restarts_at(self, sequence: int, time: float) -> bool:
        """A lower number at a later time is a sender that began again under the same stream id."""
        return sequence <= (0 if self.superseded else self.sequence) and time > self.time


@dataclass
class _Claim:
    """A new sender's messages for an earlier run: its leftovers, or that run begun again."""

    key: tuple[str, str]
    since: float
    held: list[Message] = field(default_factory=list)
    messages: int = 0
    size: int = 0


class Sequencer:
    """Follows each sender's numbering within each run, and the order of the runs.

    A sender that has left a run cannot go back to it. One that starts with an earlier run is
    held back, and believed only if it goes on while the present run stays silent.
    """

    def __init__(self, clock: Callable[[], float] = system.monotonic) -> None:
        self._clock = clock
        #: In the order in which they began.
        self._seen: dict[tuple[str, str], _Seen] = {}
        self._run: str | None = None
        self._claim: _Claim | None = None

    def admit(self, message: Message) -> Iterator[Item]:
        run = message.batch.run
        key = (message.stream, run)
        seen = self._seen.get(key)
        fresh = seen is None or seen.restarts_at(message.sequence, message.batch.time or 0.0)
        earlier = run != self._run and any(run == known for _, known in self._seen)
        claimed = self._claim is not None and self._claim.key == key
        if claimed or (fresh and earlier and not (message.sequence and self._has_left(*key))):
            yield from self._hold(key, message)
        elif earlier or (seen and seen.superseded and not fresh):
            yield self._straggler(message)
        else:
            yield from self._dismiss()
            yield from self._pass(message, self._begin(message) if fresh or not seen else seen)

    def settle(self) -> Iterator[Item]:
        """Decide on held messages once they have waited long enough. Call it when none come."""
        claim = self._claim
        if claim is None or not claim.held:
            return
        if self._clock() - claim.since < SOCKET_PATIENCE and claim.size < MAX_MESSAGE_BYTES:
            return
        if claim.messages == 1:
            yield self._straggler(claim.held.pop())
            return
        self._claim, seen = None, self._begin(claim.held[0])
        for message in claim.held:
            yield from self._pass(message, seen)

    def _has_left(self, stream: str, run: str) -> bool:
        order = list(dict.fromkeys(known for _, known in self._seen))
        return any((stream, later) in self._seen for later in order[order.index(run) + 1 :])

    def _hold(self, key: tuple[str, str], message: Message) -> Iterator[Item]:
        if self._claim is None or self._claim.key != key:
            yield from self._dismiss()
            self._claim = _Claim(key, self._clock())
        self._claim.held.append(message)
        self._claim.messages += 1
        self._claim.size += message.batch.nbytes
        yield from self.settle()

    def _dismiss(self) -> Iterator[Loss]:
        claim, self._claim = self._claim, None
        yield from map(self._straggler, claim.held if claim else ())

    def _straggler(self, message: Message) -> Loss:
        present = self._seen.get((message.stream, self._run or ""))
        if present and message.sequence > present.sequence:
            present.spent += 1
        return _rejected(f"a batch of the earlier run {message.batch.run!r}", message)

    def _pass(self, message: Message, seen: _Seen) -> Iterator[Item]:
        batch = message.batch
        if message.sequence <= seen.sequence:
            yield _rejected("a duplicate", message)
            return
        if (gap := message.sequence - seen.sequence - seen.spent - 1) > 0:
            yield Loss(f"{gap:,} message(s) from the sender never arrived.", lost_messages=gap)
        yield batch if message.numbered else replace(batch, first_event=seen.events)
        seen.sequence, seen.time, seen.spent = message.sequence, batch.time or 0.0, 0
        seen.events += len(batch)
        if message.end:
            yield RunEnd(batch.run)

    def _begin(self, message: Message) -> _Seen:
        if message.batch.run != self._run:
            self._run = message.batch.run
            for earlier in self._seen.values():
                earlier.superseded = True
        if len(self._seen) >= _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        # Joining in the middle of a run is no loss.
        seen = _Seen(message.sequence - 1, message.batch.time or 0.0)
        self._seen[message.stream, message.batch.run] = seen
        return seen


def _rejected(what: str, message: Message) -> Loss:
    return Loss(f"Rejected {what}.", rejected_messages=1, rejected_events=len(message.batch))

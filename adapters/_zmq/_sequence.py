"""Finding gaps, duplicates and stragglers among decoded messages."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...monitor._contracts import Item, Loss, RunEnd
from ._wire import Message

_REMEMBERED = 1000


@dataclass
class _Seen:
    sequence: int
    time: float
    events: int = 0
    superseded: bool = False

    def restarts_at(self, sequence: int, time: float) -> bool:
        """A lower number at a later time is a sender that began again under the same stream id."""
        return sequence <= (0 if self.superseded else self.sequence) and time > self.time


class Sequencer:
    """Follows each sender's numbering within each run."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], _Seen] = {}
        self._run: str | None = None

    def admit(self, message: Message) -> Iterator[Item]:
        batch, time = message.batch, message.batch.time or 0.0
        key = (message.stream, batch.run)
        seen = self._seen.get(key)
        if seen is None or seen.restarts_at(message.sequence, time):
            seen = self._begin(key, message.sequence, time)
        if seen.superseded or message.sequence <= seen.sequence:
            what = f"a batch of the earlier run {batch.run!r}" if seen.superseded else "a duplicate"
            yield Loss(f"Rejected {what}.", rejected_messages=1, rejected_events=len(batch))
            return
        if gap := message.sequence - seen.sequence - 1:
            yield Loss(f"{gap:,} message(s) from the sender never arrived.", lost_messages=gap)
        yield batch if message.numbered else replace(batch, first_event=seen.events)
        seen.sequence, seen.time, seen.events = message.sequence, time, seen.events + len(batch)
        if message.end:
            yield RunEnd(batch.run)

    def _begin(self, key: tuple[str, str], sequence: int, time: float) -> _Seen:
        if key[1] != self._run:
            self._run = key[1]
            for earlier in self._seen.values():
                earlier.superseded = True
        if len(self._seen) >= _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        # Joining in the middle of a run is no loss.
        self._seen[key] = _Seen(sequence - 1, time)
        return self._seen[key]

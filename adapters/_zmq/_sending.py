"""Putting recorded or simulated events onto the wire at their own pace."""

import math
import time
from collections.abc import Callable, Iterable, Iterator

from ...monitor._contracts import EventBatch, Source
from ...monitor._loop import FOLDER_PATIENCE, Pace, slices
from ._publisher import Publisher

_MESSAGE_SECONDS = 0.05
_MESSAGE_ROWS = 200_000
_HEARTBEAT_SECONDS = 0.5


def send_paced(
    publisher: Publisher,
    batches: Iterable[EventBatch],
    speed: float,
    sent: Callable[[int], object] = lambda events: None,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], object] = time.sleep,
) -> None:
    """Send at ``speed`` times the recorded speed (infinite is flat out), then end the run."""
    pace = Pace(speed, clock)
    for batch in batches:
        for due, piece in slices(batch, _MESSAGE_SECONDS * speed, _MESSAGE_ROWS):
            while math.isfinite(due) and (left := pace.wait_for(due)) > 0:
                sleep(min(left, _HEARTBEAT_SECONDS))
                if left > 2 * _HEARTBEAT_SECONDS:
                    publisher.send({}, pace.position() - _MESSAGE_SECONDS * speed)
            publisher.send_batch(piece)
            sent(len(piece))
    publisher.end_run()


def kept_alive(source: Source, clock: Callable[[], float] = time.monotonic) -> Iterator[EventBatch]:
    """A folder's batches without end, with empty ones between files so as not to seem dead."""
    last, found_at = math.nan, -math.inf
    while True:
        item = source.receive(_HEARTBEAT_SECONDS)
        if isinstance(item, EventBatch) and len(item):
            last, found_at = float(item.times()[-1]), clock()
            yield item
        elif clock() - found_at < FOLDER_PATIENCE:
            yield EventBatch({}, last)

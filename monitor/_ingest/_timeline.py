"""Putting events in order of time, whatever their timestamps claim."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

#: A longer step between events is believed only once later events bear it out.
JUMP_SECONDS = 5.0
#: A longer step forward is a changed clock, not a pause in the measurement.
PAUSE_SECONDS = 30 * 86_400.0
# Unix seconds stay below this until the year 5138; milliseconds have been above it since 1973.
_LARGEST_SECONDS = 1e11
# A batch with more jumps than this holds noise, not pauses.
_MOST_JUMPS = 10_000
# Fewer events than this cannot vouch for their own time.
_WITNESSES = 100


@dataclass(frozen=True, eq=False)
class Stretch:
    """Events whose times ascend. One with no voxels has one time, and only moves the clock."""

    voxels: np.ndarray
    times: np.ndarray
    #: How many of the first times had to be replaced.
    retimed: int = 0
    #: Whether the sender's clock was changed just before, so that earlier times mean nothing now.
    restart: bool = False


class Timeline:
    """Follows the events' own time through pauses, stray timestamps and changed clocks.

    Events after a jump are held back until the next ones show whether time really moved. If it did
    not, they are placed at the present time, so one bad timestamp can neither empty the window nor
    stall it.
    """

    def __init__(self) -> None:
        self.now: float | None = None
        #: What the last timestamps were divided by to give seconds.
        self.unit = 1.0
        #: The longest step back within the last batch, in seconds.
        self.step_back = 0.0
        self._held: Stretch | None = None

    def order(self, voxels: np.ndarray, times: np.ndarray) -> Iterator[Stretch]:
        voxels, times, unusable = self._cleaned(voxels, times)
        jumps: list[int] = []
        if len(times) and times[-1] - times[0] > JUMP_SECONDS:
            jumps = (np.flatnonzero(np.diff(times) > JUMP_SECONDS) + 1).tolist()
        spans = list(pairwise([0, *jumps, len(times)])) if len(times) else []
        if len(jumps) > _MOST_JUMPS:
            unusable, spans = np.concatenate([unusable, voxels]), []
        if self.now is None and spans:
            enough = min(_WITNESSES, max(stop - start for start, stop in spans))
            self.now = next(float(times[a]) for a, b in spans if b - a >= enough)
        if len(unusable):
            yield self._retimed(unusable)
        for start, stop in spans:
            yield from self._place(Stretch(voxels[start:stop], times[start:stop]))

    def jump(self, time: float) -> Stretch:
        """Go to a frame's time. Frames come too far apart to wait for the next one's word."""
        stretch = self._cleaned(np.empty(0, np.uint32), np.array([time]))[:2]
        if not len(stretch[1]):
            return self._retimed(stretch[0])
        steady = self._continues(self.now, stretch[1][0]) or self._is_pause(Stretch(*stretch))
        return self._accepted(Stretch(*stretch), restart=not steady)

    def release(self) -> Iterator[Stretch]:
        """Decide on held events when nothing follows to confirm them."""
        held, self._held = self._held, None
        if held is not None:
            believed = self._is_pause(held) and not 0 < len(held.voxels) < _WITNESSES
            yield self._accepted(held) if believed else self._retimed(held.voxels)

    def _cleaned(
        self, voxels: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sorted, in seconds, and with the voxels of events that have no time set apart."""
        unusable, back = voxels[:0], 0.0
        if not (np.isfinite(times[[0, -1]]).all() and np.all(times[1:] >= times[:-1])):
            order = np.argsort(times, kind="stable")
            order = order[np.abs(times[order]) < 1e30]
            back = -np.diff(times[np.abs(times) < 1e30]).min(initial=0)
            if len(voxels):
                unusable, voxels = np.delete(voxels, order), voxels[order]
            times = times[order]
        if len(times):
            middle = float(times[len(times) // 2])
            self.unit = next((u for u in (1.0, 1e3, 1e6, 1e9) if middle / u < _LARGEST_SECONDS), 0)
            if self.unit == 0 or middle < -_LARGEST_SECONDS:
                self.unit = 1.0
                return voxels[:0], times[:0], np.concatenate([unusable, voxels])
            if self.unit != 1:
                times = times / self.unit
        self.step_back = float(back) / self.unit
        return voxels, times, unusable

    def _place(self, stretch: Stretch) -> Iterator[Stretch]:
        held, start = self._held, float(stretch.times[0])
        if held is not None and self._continues(self.now, start):
            self._held = None
            yield self._retimed(held.voxels)
        elif held is not None and self._continues(float(held.times[-1]), start):
            self._held = None
            yield self._accepted(held, restart=not self._is_pause(held))
        else:
            yield from self.release()
        if self._continues(self.now, start):
            yield self._accepted(stretch)
        else:
            self._held = stretch

    @staticmethod
    def _continues(end: float | None, start: float) -> bool:
        return end is None or abs(start - end) <= JUMP_SECONDS

    def _is_pause(self, stretch: Stretch) -> bool:
        return 0 < stretch.times[0] - (self.now or 0.0) < PAUSE_SECONDS

    def _accepted(self, stretch: Stretch, restart: bool = False) -> Stretch:
        times, late = stretch.times, 0
        if not restart and self.now is not None and times[0] < self.now:
            late = min(int(np.searchsorted(times, self.now)), len(stretch.voxels))
            times = np.maximum(times, self.now)
        self.now = float(times[-1])
        return Stretch(stretch.voxels, times, late, restart)

    def _retimed(self, voxels: np.ndarray) -> Stretch:
        """At the present time; NaN if no event has had a usable time yet."""
        now = np.nan if self.now is None else self.now
        return Stretch(voxels, np.full(max(len(voxels), 1), now), len(voxels))

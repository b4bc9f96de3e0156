"""From batches to windows: binning, the refresh schedule, and the count of every event."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...solver._core import InputError
from .._angles import Frames
from .._contracts import (
    OUTSIDE,
    TIME_COLUMN,
    Counters,
    EventBatch,
    Loss,
    Notices,
    Settings,
    Window,
    WindowSettings,
)
from ._beam import BeamWatch
from ._binner import Binner, describe_misses, nearly_all_miss
from ._clock import Ticks, Turns
from ._first_light import FirstLight
from ._histogram import RollingHistogram
from ._steps import Calibration
from ._timeline import Stretch, Timeline

# A night between two files would otherwise add tens of thousands of empty refreshes.
MOST_EMPTY_REFRESHES = 1000
# Events are judged against the grid in samples of at least this many.
_MISS_SAMPLE = 1000
# Sums of intervals may fall short of a window by this much.
_ROUNDING_SECONDS = 1e-5


class Ingest:
    """One thread calls this. Any thread may read ``counters``, ``rate`` and ``electrons``."""

    def __init__(
        self,
        settings: Settings,
        calibration: Calibration | None,
        notices: Notices,
        make_room: Callable[[], None] = lambda: None,
    ) -> None:
        """``make_room`` is called before each copy of the histogram, which may be large."""
        self._settings, self._notices, self._make_room = settings, notices, make_room
        self._binner = Binner(settings.grid, calibration)
        self._first_light = FirstLight(settings, calibration)
        self._interval = settings.refresh.seconds
        self._histogram = RollingHistogram(settings.grid, settings.window)
        # Events without a time of their own share their batch's, which is no fault of the clock.
        self._own_times = False
        self.frames = Frames(settings, notices)
        self.begin()

    def begin(
        self, counters: Counters | None = None, first: int = 0, quiet_until: float = -math.inf
    ) -> None:
        """Start afresh, numbering electrons from ``first``, with no refresh before a given time."""
        self.rate = 0.0
        #: The time of the last event that has been counted.
        self.counted_until = math.nan
        #: The events' own time between the last two frames; NaN after the first, None for events.
        self.frame_seconds: float | None = None
        self._timeline = Timeline()
        self._quiet_until = quiet_until
        self.trust_rate()
        self.recount(counters)
        self._histogram.first = first

    def recount(self, counters: Counters | None = None) -> None:
        """Begin another run in the same stream, whose clock and beam go on as they were."""
        self.counters = self._judged = counters or Counters()
        self._turns, self._ticks = Turns(), Ticks(self._interval)
        self.reset()

    def trust_rate(self) -> None:
        """Take whatever rate comes next for the usual one."""
        self._beam = BeamWatch(self._settings.drift.beam_loss_fraction)
        self._beam_since = -math.inf

    def reset(self) -> None:
        """Empty the window. The next refresh falls one interval after the next event."""
        self._histogram.clear()
        self._filled_since = math.nan
        self.reschedule()

    def reschedule(self) -> None:
        """Keep the window, but let the time until the next event pass without refreshes."""
        self._origin: float | None = None
        self._refreshes = 0
        self._in_interval = self._frames_in_interval = 0
        self._unseen = False

    def resize(self, window: WindowSettings) -> None:
        before = self._histogram.window
        if window.rolls and not before.rolls:
            self.reset()
        elif before.rolls and self._histogram.oldest is not None:
            self._filled_since = self._histogram.oldest
        self._histogram.resize(window)

    @property
    def electrons(self) -> int:
        return self._histogram.electrons

    @property
    def now(self) -> float | None:
        """The events' own time, which empty batches move too."""
        return self._timeline.now

    def count(self, **more: int) -> None:
        """Add to the counters in one step, so that a reader always sees them add up."""
        totals = {name: getattr(self.counters, name) + n for name, n in more.items()}
        arrived = sum(more.get(name, 0) for name in ("binned", "outside", "rejected", "dropped"))
        self.counters = replace(self.counters, received=self.counters.received + arrived, **totals)

    def lose(self, loss: Loss) -> None:
        self.count(
            lost_messages=loss.lost_messages,
            rejected_messages=loss.rejected_messages,
            rejected=loss.rejected_events,
            dropped=loss.dropped_events,
            skipped_files=loss.skipped_files,
        )
        if loss.skipped_files:
            self._notices.withdraw("file")
        topic = next((name for name, n in vars(loss).items() if isinstance(n, int) and n), "source")
        self._notices.post("file" if loss.skipped_files else topic, loss.reason)

    def take(self, batch: EventBatch, strict: bool = True) -> Iterator[Window]:
        """Bin a batch, pausing at each refresh that falls due."""
        try:
            if batch.frame is not None:
                yield from self._add_frame(*self.frames.electrons(batch), batch.times()[0])
                return
            voxels = self._voxels(batch) if len(batch) else np.empty(0, np.uint32)
        except InputError as error:
            self.count(rejected=len(batch), rejected_messages=1)
            if strict:
                raise
            self._notices.post("batch", f"A batch was rejected: {error}")
            return
        if self._binner.doubt != self._notices.text("calibration"):
            self._notices.hold("calibration", self._binner.doubt)
        self._own_times = TIME_COLUMN in batch.columns
        times = self._turns.unwrap(batch.times())
        self._name_clock("wrap", self._turns.finding)
        for stretch in self._timeline.order(voxels, times):
            yield from self._add(stretch)
        if (back := self._timeline.step_back) > self._interval / 2:
            text = f"Timestamps step back by {back:.3g} s, as when a clock wraps; they are sorted."
            self._name_clock("order", text)
        if self._timeline.unit != 1:
            unit = {1e3: "milli", 1e6: "micro", 1e9: "nano"}[self._timeline.unit]
            self._notices.post("unit", f"Timestamps are not in seconds; read as {unit}seconds.")
        if not self._first_light.active:
            self._judge_grid(batch)

    def _voxels(self, batch: EventBatch) -> np.ndarray:
        was_raw = self._first_light.active
        if self._first_light.take(batch, self.counters.received):
            # They go through the window like any others, for its times and its count.
            return np.zeros(len(batch), np.uint32)
        if was_raw and not self._first_light.active:
            self.reset()
        return self._binner.voxels(batch)

    def flush(self) -> Iterator[Window]:
        """Refresh for the events of an unfinished interval, when no more are coming."""
        for stretch in self._timeline.release():
            yield from self._add(stretch)
        self._name_clock("ticks", self._ticks.close())
        if self._unseen and self._timeline.now is not None:
            yield self._window(self._timeline.now)

    def _name_clock(self, topic: str, finding: str) -> None:
        if finding:
            self._notices.post(topic, finding)

    def _due(self, ahead: int = 1) -> float:
        assert self._origin is not None
        return self._origin + (self._refreshes + ahead) * self._interval

    def _add(self, stretch: Stretch) -> Iterator[Window]:
        voxels, times = stretch.voxels, stretch.times
        if stretch.retimed:
            self._notices.post("time", "Some timestamps are out of order or impossible.")
        if math.isnan(times[0]):
            self.count(rejected=len(voxels))
            return
        if stretch.retimed:
            self.count(retimed=int(np.count_nonzero(voxels[: stretch.retimed] < OUTSIDE)))
        if self._own_times:
            self._name_clock("ticks", self._ticks.add(times[: len(voxels)], self.rate))
        if stretch.restart:
            self._restart()
        while len(times):
            if self._origin is None:
                # After a reset, empty batches must still bring the refresh that shows beam loss.
                if not len(voxels) and math.isnan(self.counted_until):
                    return
                self._origin = float(times[0])
                if math.isnan(self._filled_since):
                    self._filled_since = self._origin
                else:
                    self._beam_since = self._origin
            if times[0] >= self._due():
                yield from self._refresh_until(float(times[0]))
                continue
            stop = int(np.searchsorted(times, self._due()))
            if len(voxels):
                outside, invalid = self._histogram.add(voxels[:stop], times[:stop])
                self.count(binned=stop - outside - invalid, outside=outside, rejected=invalid)
                self._in_interval += stop
                self._unseen, self.counted_until = True, float(times[stop - 1])
            voxels, times = voxels[stop:], times[stop:]

    def _add_frame(self, counts: np.ndarray, outside: int, time: float) -> Iterator[Window]:
        """Refreshes follow the frames, since the time between two is no time without beam."""
        stretch = self._timeline.jump(time)
        time, binned = float(stretch.times[0]), int(counts.sum())
        if math.isnan(time):
            raise InputError("the frame's time is impossible")
        if stretch.restart:
            self._restart()
        self._histogram.add_frame(counts, time)
        self.count(binned=binned, outside=outside)
        text = "Nearly all of a frame misses the grid; check the axes and the geometry section."
        self._notices.hold("grid", text if nearly_all_miss(binned, binned + outside) else "")
        self._in_interval += binned + outside
        self._frames_in_interval += 1
        self.frame_seconds = time - self.counted_until
        self._unseen, self.counted_until = True, time
        if self._origin is None:
            self._origin = time
            if math.isnan(self._filled_since):
                self._filled_since = time
        elif time < self._due() - _ROUNDING_SECONDS:
            return
        # A late sweep is no dim one, so the beam is judged by the electrons in a frame.
        seconds = max(time - self._origin, self._interval)
        self._beam.update(self._in_interval / self._frames_in_interval, seconds)
        if self._beam.lost:
            self._beam_since = time
        window = self._window(time) if time >= self._quiet_until else None
        self.reschedule()
        self._origin = time
        yield from filter(None, [window])

    def _restart(self) -> None:
        self._notices.post(
            "clock", "The sender's clock was changed or wraps, so the window restarts."
        )
        self.reset()

    def _refresh_until(self, time: float) -> Iterator[Window]:
        for _ in range(MOST_EMPTY_REFRESHES):
            # A command applied between two windows may have reset the schedule.
            if self._origin is None or time < self._due():
                return
            end = self._due()
            self.rate = self._in_interval / self._interval
            self._beam.update(self.rate, self._interval)
            if self._beam.lost:
                self._beam_since = end
            self._refreshes += 1
            self._in_interval = 0
            if end >= self._quiet_until:
                yield self._window(end)
            else:
                self._histogram.expire(end)
        if self._origin is not None:
            self._refreshes += max(0, int((time - self._due()) // self._interval))

    def _window(self, end: float) -> Window:
        histogram, length = self._histogram, self._histogram.window
        if histogram.crowded:
            self._notices.post("room", "The window holds too many electrons and was cut short.")
        histogram.expire(end)
        start, full = self._filled_since, True
        if length.seconds:
            full = end - max(start, self._beam_since) >= length.seconds - _ROUNDING_SECONDS
            start = max(start, end - length.seconds)
        elif length.events:
            full = histogram.electrons >= length.events
            start = histogram.oldest or start
        elapsed = end - self._due(0)
        if elapsed > 0 and (not self._refreshes or elapsed > self._interval / 2):
            self.rate = self._in_interval / elapsed
        self._unseen = False
        self._make_room()
        return Window(
            histogram.snapshot(),
            start,
            end,
            histogram.first,
            histogram.electrons,
            full,
            self.rate,
            self._beam.lost,
            self.counters.binned / max(self.counters.binned + self.counters.outside, 1),
            raw=self._first_light.view(self.counters.received, histogram.electrons),
        )

    def _judge_grid(self, batch: EventBatch) -> None:
        now, then = self.counters, self._judged
        seen = (now.received - now.dropped) - (then.received - then.dropped)
        if seen < _MISS_SAMPLE or not len(batch):
            return
        self._judged, text = now, ""
        if nearly_all_miss(now.binned - then.binned, seen):
            sample = self._binner.coordinates(batch.rows(0, _MISS_SAMPLE))
            text = f"Nearly all events miss the grid: {describe_misses(self._binner.grid, sample)}."
        self._notices.hold("grid", text)

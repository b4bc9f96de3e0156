"""The source's side of the monitor: which run the events belong to, and the jobs that they make."""

from collections.abc import Callable, Iterator

from .._angles import as_geometry
from .._contracts import (
    Checkpoint,
    Command,
    EventBatch,
    Item,
    Loss,
    Lull,
    NewRun,
    Notices,
    Settings,
    Window,
    WindowSettings,
)
from .._ingest import Ingest
from ._jobs import Job, Jobs
from ._supply import FOLDER_PATIENCE, Health, Supply

# Values of the geometry section that leave it to the data, which a resumed run has settled already.
_UNSAID = (None, "edge", "mirror")
# A source of frames counts as silent after this many of their intervals.
_MISSED_FRAMES = 3


class Intake:
    """The thread that feeds the monitor calls the methods. Any may read the public attributes."""

    def __init__(
        self,
        settings: Settings,
        ingest: Ingest,
        jobs: Jobs,
        notices: Notices,
        clock: Callable[[], float],
    ) -> None:
        self.settings, self.ingest = settings, ingest
        self._jobs, self._notices = jobs, notices
        #: The run's name for people.
        self.run = ""
        self.supply = Supply(settings.refresh.seconds, clock)
        self.paused = False
        #: Once the run's last event has come, the job that will close it.
        self.end: Job | None = None
        # The id that the run's batches carry; None until one has come.
        self._run_id: str | None = None
        self._announced = False
        self._ticket = 0

    def resume(self, saved: Checkpoint) -> None:
        self.ingest.begin(saved.counters, saved.next_electron)
        self.ingest.counted_until = saved.counted_until
        self.run, self._run_id = saved.run, saved.run_id
        if earlier := saved.settings.geometry:
            given = {k: v for k, v in self.settings.geometry or () if v not in _UNSAID}
            self.ingest.frames.geometry = as_geometry(earlier, given)

    def take(self, item: Item, strict: bool) -> Iterator[Window]:
        if isinstance(item, Loss):
            self.ingest.lose(item)
            if not (item.lost_messages or item.dropped_events):
                refused = item.rejected_messages or item.skipped_files
                self.supply.spoil(Health("fault" if refused else "waiting", item.reason))
        elif isinstance(item, Lull):
            yield from self._queued(self.ingest.flush())
        elif isinstance(item, EventBatch):
            if self.ingest.frame_seconds is not None and item.frame is None and not len(item):
                return  # Between two frames, an empty batch says nothing of the beam.
            if self.paused:
                self.ingest.count(dropped=len(item))
            elif len(item) or (not self.end and item.run == self._run_id):
                yield from self._follow_run(item.run)
                yield from self._bin(item, strict)
            self.supply.hear()
        elif item.run in ("", self._run_id):
            yield from self._end_run()

    def patience(self, usual: float) -> float:
        """The seconds without a batch after which the source counts as silent."""
        if (gap := self.ingest.frame_seconds) is None:
            return usual
        return max(usual, _MISSED_FRAMES * gap if gap >= 0 else FOLDER_PATIENCE)

    def name_run(self, name: str) -> None:
        self.run = name

    def rewind(self, to: float) -> None:
        self.ingest.begin(quiet_until=to)
        self.end = None

    def pause(self, paused: bool) -> None:
        if self.paused and not paused:
            self.ingest.reschedule()
        self.paused = paused

    def set_window(self, window: WindowSettings) -> None:
        self.ingest.resize(window)
        self.configure(window=window)

    def configure(self, **sections: object) -> None:
        self.settings = self.settings.model_copy(update=sections)

    def announce(self, name: str) -> None:
        """Begin a named run. Should the sender begin one before the first refresh, it is this."""
        if self.end:
            self.ingest.begin()
            self._run_id = None
        list(self._end_run())
        self.ingest.recount()
        self.run, self.end, self._announced = name, None, True

    def queue(self, task: Window | Command | None, ticket: int | None = None) -> Job:
        """Hand ``task`` to the solver. A command's ``ticket`` marks it and every later job."""
        if ticket is not None:
            self._ticket = ticket
        counters, now = self.ingest.counters, self.ingest.counted_until
        job = Job(task, self.settings, counters, now, self._ticket, self.run, self._run_id)
        self._jobs.put(job)
        return job

    def _bin(self, batch: EventBatch, strict: bool) -> Iterator[Window]:
        before = self.ingest.counters
        for window in self._queued(self.ingest.take(batch, strict)):
            # A replay stays within one batch for many windows.
            self.supply.batch(self.ingest.now, 0, self.ingest.counters.binned - before.binned)
            yield window
        after = self.ingest.counters
        binned, outside = after.binned - before.binned, after.outside - before.outside
        self.supply.batch(self.ingest.now, binned + outside, binned)
        misses = self._notices.text("grid")
        if after.rejected_messages > before.rejected_messages:
            self.supply.spoil(Health("fault", self._notices.text("batch")))
        elif not binned and outside and misses:
            self.supply.spoil(Health("waiting", misses))
        elif not binned and after.rejected > before.rejected:
            self.supply.spoil(Health("fault", misses or "Coordinates or times are NaN."))

    def _queued(self, windows: Iterator[Window]) -> Iterator[Window]:
        for window in windows:
            self._announced = False
            if (geometry := self.ingest.frames.geometry) != self.settings.geometry:
                self.configure(geometry=geometry)
            self.queue(window)
            yield window

    def _follow_run(self, run_id: str) -> Iterator[Window]:
        if self.end or self._run_id not in (None, run_id):
            if not self._announced:
                yield from self._end_run()
                self.run = run_id
            self.ingest.begin()
            self._run_id, self.end = run_id, None
            if not self._announced:
                self.queue(NewRun(name=run_id))
        self._run_id, self.run = run_id, self.run or run_id

    def _end_run(self) -> Iterator[Window]:
        if not self.end:
            yield from self._queued(self.ingest.flush())
            self.end = self.queue(None)

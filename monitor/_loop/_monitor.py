"""The one pipeline behind live runs, replays and the demo."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from ...solver._core import BandFit, InputError, Seed
from ...solver._tracker import make_tracker
from .._contracts import (
    Archive,
    ChooseBands,
    Command,
    EventBatch,
    Item,
    Loss,
    Lull,
    NewRun,
    Notices,
    NudgeSeed,
    Pause,
    Reset,
    Result,
    Resume,
    Row,
    Save,
    Seek,
    SetReference,
    SetSpeed,
    SetTarget,
    Settings,
    SetWindow,
    Sink,
    State,
    Status,
    Window,
)
from .._ingest import Binner, Calibration, Ingest
from ._jobs import Jobs
from ._refresher import MakeTracker
from ._solving import Job, Solving, describe

MOST_WAITING_COMMANDS = 1000
# A solve is reported as stuck once it has taken this long, and ten times as long as the last.
_SLOW_SECONDS = 30.0


class Monitor:
    """Bins events, reconstructs the bands at each refresh, and shows the outcome to any thread.

    `feed` does all of that in the caller's thread and skips no refresh. `Live` and `Replay` drive
    it from a source. ``reference`` is a saved result on the same grid to measure drift from.
    """

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        calibration: Calibration | None = None,
        sinks: Sequence[Sink] = (),
        *,
        archive: Archive | None = None,
        reference: BandFit | None = None,
        resume: Resume | None = None,
        clock: Callable[[], float] = time.monotonic,
        make_tracker: MakeTracker = make_tracker,
    ) -> None:
        self.settings = settings
        self.notices = Notices(clock)
        self._seed, self._archive, self.clock = seed, archive, clock
        self._ingest = Ingest(
            settings, Binner(settings.grid, calibration), self.notices, self._make_room
        )
        self._solving = Solving(
            settings, seed, reference, make_tracker, sinks, archive, self.notices, clock
        )
        self._jobs = Jobs()
        self._lock = threading.Lock()
        self._commands: list[tuple[int, Command]] = []
        self._issued = self._applied = 0
        # The run's name for people, and the id that its batches carry (None until one has come).
        self._run = ""
        self._run_id: str | None = None
        self._heard: float | None = None
        self._paused = self._ending = self._ended = self._announced = False
        #: Wall-clock seconds without a batch after which the source counts as silent.
        self.patience = math.inf
        #: Set while a replay holds events back.
        self.held = False
        #: The time of the last event that was counted before this run was resumed.
        self.resumed_from = resume.checkpoint.counted_until if resume else None
        if resume:
            self._solving.resume(resume)
            self._ingest.begin(resume.checkpoint.counters, resume.checkpoint.next_electron)
            self._ingest.counted_until = resume.checkpoint.counted_until
            self._run, self._run_id = resume.checkpoint.run, resume.checkpoint.run_id

    # ---- For any thread

    def latest(self) -> Result | None:
        return self._solving.latest

    def history(self, after: int = 0) -> Sequence[Row]:
        return self._solving.history.after(after)

    def submit(self, command: Command) -> int:
        self._check(command)
        with self._lock:
            if len(self._commands) + len(self._jobs) >= MOST_WAITING_COMMANDS:
                raise InputError("too many commands are waiting")
            self._issued += 1
            self._commands.append((self._issued, command))
            return self._issued

    def status(self) -> Status:
        solving, published = self._solving, self._solving.published_at
        state, message = self._state()
        flowing = not (self._ending or self._paused or self.silent)
        return Status(
            state,
            message,
            self._run,
            solving.metadata,
            replace(self._ingest.counters, failed_refreshes=solving.failed),
            self._ingest.rate if flowing else 0.0,
            self._ingest.electrons,
            math.nan if published is None else self.clock() - published,
            self.notices.current(),
            self._seed.count,
            solving.epoch,
            healthy=state != "fault" and flowing and self._heard is not None,
        )

    @property
    def silent(self) -> bool:
        """Whether a live source that was delivering has stopped without ending its run."""
        return self._heard is not None and self.clock() - self._heard > self.patience

    # ---- For the one thread that feeds it

    def feed(self, item: Item | None = None) -> None:
        """Obey waiting commands, take ``item``, and run every refresh that falls due."""
        self.obey(self.waiting_commands())
        for _ in self.take(item) if item is not None else ():
            self.work_off()
        self.work_off()

    def take(self, item: Item, strict: bool = True) -> Iterator[Window]:
        """Ingest an item, queueing each window that falls due and then yielding it.

        A batch that cannot be binned is counted, and raises `InputError` only if ``strict``.
        """
        if isinstance(item, Loss):
            self._ingest.lose(item)
        elif isinstance(item, Lull):
            yield from self._queued(self._ingest.flush())
        elif isinstance(item, EventBatch):
            self._heard = self.clock()
            if self._paused:
                self._ingest.count(dropped=len(item))
            elif len(item) or (not self._ending and item.run == self._run_id):
                yield from self._follow_run(item.run)
                yield from self._queued(self._ingest.take(item, strict))
        elif not self._ending and item.run in ("", self._run_id):
            yield from self._end_run()

    def name_run(self, name: str) -> None:
        """Name the present run, whose events bring no name of their own."""
        self._run = name

    def rewind(self, to: float) -> None:
        """Get ready for the same run from its start, with no refresh before the time ``to``."""
        self.work_off()
        self._ingest.begin(quiet_until=to)
        self._solving.clear()
        self._ending = self._ended = False

    def abandon(self) -> None:
        """Stop in the middle of a run, and store what has been finished."""
        self._queue(None)
        self.work_off()

    def waiting_commands(self) -> list[tuple[int, Command]]:
        with self._lock:
            commands, self._commands = self._commands, []
        return commands

    def obey(self, commands: Sequence[tuple[int, Command]]) -> None:
        for ticket, command in commands:
            match command:
                case Reset():
                    self._ingest.reset()
                case Pause():
                    if self._paused and not command.paused:
                        self._ingest.reschedule()
                    self._paused = command.paused
                case SetWindow():
                    self._ingest.resize(command.window)
                    self.settings = self.settings.model_copy(update={"window": command.window})
                case SetTarget():
                    self.settings = self.settings.model_copy(update={"target_mev": command.mev})
                case NewRun():
                    self._announce(command.name)
                case SetReference():
                    self._ingest.trust_rate()
            self._applied = ticket
            self._queue(command)

    def record(self, command: Command) -> None:
        """Put a command that was obeyed elsewhere into the run file."""
        self._queue(command)

    # ---- For the one thread that solves

    def work(self, wait: float = 0.0, timeout: float | None = None) -> bool:
        """Do one job, if one comes within ``wait`` seconds. A solve may take ``timeout``."""
        job = self._jobs.get(wait)
        if job is None:
            return False
        self._solving.do(job, timeout)
        if job.task is None:
            self._ended = self._ending
        elif not isinstance(job.task, Window | NewRun) and not self._jobs:
            shows = isinstance(job.task, ChooseBands | NudgeSeed | SetReference | SetTarget)
            if shows and (self._ending or self._paused or self.held or self.silent):
                self._solving.repeat(job, timeout)
            if self._ending:
                self._solving.do(replace(job, task=None), timeout)
        return True

    def work_off(self) -> None:
        while self.work():
            pass

    def _check(self, command: Command) -> None:
        count = self._seed.count
        match command:
            case Seek() | SetSpeed():
                raise InputError("only a replay has a speed and a position")
            case Save() if self._archive is None:
                raise InputError("this monitor has nowhere to save to")
            case ChooseBands() | NudgeSeed() | SetReference(to="seed") if self._seed.energy is None:
                raise InputError("there is no seed: the bands are found from the data")
            case ChooseBands(bands=bands) if len(set(bands) & set(range(count))) != len(bands):
                raise InputError(f"choose each band at most once, out of the seed's {count}")
            case NudgeSeed(band=band) if band >= count:
                raise InputError(f"the seed has only {count} bands")

    def _queue(self, task: Window | Command | None) -> None:
        ingest = self._ingest
        now = ingest.counted_until
        job = Job(task, self.settings, ingest.counters, now, self._applied, self._run, self._run_id)
        self._jobs.put(job)

    def _make_room(self) -> None:
        if self._jobs.make_room(self._solving.needs_reference):
            self._ingest.count(skipped_refreshes=1)

    def _queued(self, windows: Iterator[Window]) -> Iterator[Window]:
        for window in windows:
            self._announced = False
            self._queue(window)
            yield window

    def _follow_run(self, run_id: str) -> Iterator[Window]:
        if self._ending or self._run_id not in (None, run_id):
            if not self._announced:
                yield from self._end_run()
                self._run = run_id
            self._ingest.begin()
            self._run_id, self._ending, self._ended = run_id, False, False
            if not self._announced:
                self._queue(NewRun(name=run_id))
        self._run_id, self._run = run_id, self._run or run_id

    def _announce(self, name: str) -> None:
        """Begin a named run. Should the sender begin one before the first refresh, it is this."""
        if self._ending:
            self._ingest.begin()
            self._run_id = None
        list(self._end_run())
        self._ingest.recount()
        self._run, self._ending, self._ended, self._announced = name, False, False, True

    def _end_run(self) -> Iterator[Window]:
        if not self._ending:
            yield from self._queued(self._ingest.flush())
            self._ending = True
            self._queue(None)

    def _state(self) -> tuple[State, str]:
        result, since, now = self.latest(), self._solving.solving_since, self.clock()
        if self._ended:
            if result and result.row.state == "waiting":
                return "ended", f"The run has ended, still {describe(result)}"
            return "ended", "The run has ended."
        if self._paused:
            return "paused", "Paused. Events that arrive now are counted as dropped."
        if result and result.fit and since is not None:
            slow = max(_SLOW_SECONDS, 10 * result.row.solve_seconds)
            if now - since > slow:
                return "fault", f"The solver has not answered for {now - since:.0f} s."
        if self.silent and self._heard is not None and not self._ending:
            return (
                "beam lost",
                f"Nothing has arrived from the source for {now - self._heard:.0f} s.",
            )
        if result is None:
            first = "Reconstructing the first window." if since is not None else None
            return "waiting", first or "waiting for electrons"
        return result.row.state, describe(result)

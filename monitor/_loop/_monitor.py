"""The one pipeline behind live runs, replays and the demo."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from ...solver._core import BandFit, InputError, Seed
from ...solver._tracker import make_tracker
from .._contracts import (
    Archive,
    Command,
    Item,
    Notices,
    Result,
    Resume,
    Row,
    Settings,
    Sink,
    Status,
    Window,
)
from .._ingest import Calibration, Ingest
from ._effects import effect_of, refusal
from ._fitting import MakeTracker
from ._health import diagnose
from ._intake import Intake
from ._jobs import Jobs
from ._refresher import Refresher
from ._solving import Solving

MOST_WAITING_COMMANDS = 1000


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
        self.notices = notices = Notices(clock)
        self._seed, self.clock, self._jobs = seed, clock, Jobs()
        ingest = Ingest(settings, calibration, notices, self._make_room)
        self._intake = Intake(settings, ingest, self._jobs, notices, clock)
        refresher = Refresher(settings, seed, reference, make_tracker, notices, clock)
        self._solving = Solving(refresher, sinks, archive, notices, clock)
        self._lock = threading.Lock()
        self._commands: list[tuple[int, Command]] = []
        self._issued = 0
        #: Wall-clock seconds without a batch after which the source counts as silent.
        self.patience = math.inf
        #: Set while a replay holds events back.
        self.held = False
        #: The time of the last event that was counted before this run was resumed.
        self.resumed_from = resume.checkpoint.counted_until if resume else None
        if resume:
            self._solving.resume(resume)
            self._intake.resume(resume.checkpoint)

    # ---- For any thread

    @property
    def settings(self) -> Settings:
        """As they stand now, after any commands."""
        return self._intake.settings

    def latest(self) -> Result | None:
        return self._solving.latest

    def history(self, after: int = 0) -> Sequence[Row]:
        return self._solving.history.after(after)

    def submit(self, command: Command) -> int:
        if reason := refusal(command, self._seed, self._solving.archive is not None):
            raise InputError(reason)
        with self._lock:
            if len(self._commands) + len(self._jobs) >= MOST_WAITING_COMMANDS:
                raise InputError("too many commands are waiting")
            self._issued += 1
            self._commands.append((self._issued, command))
            return self._issued

    def status(self) -> Status:
        intake, solving = self._intake, self._solving
        patience = intake.patience(self.patience)
        state, message, healthy = diagnose(intake, solving, patience, self.clock())
        flowing = not (intake.end or intake.paused or self.silent)
        return Status(
            state,
            message,
            intake.run,
            solving.metadata,
            replace(intake.ingest.counters, failed_refreshes=solving.failed),
            intake.ingest.rate if flowing else 0.0,
            intake.ingest.electrons,
            self.clock() - solving.published_at,
            self.notices.current(),
            self._seed.count,
            solving.epoch,
            healthy=healthy,
            working=state != "fault" and flowing and intake.supply.heard is not None,
            preview=solving.preview(),
        )

    @property
    def silent(self) -> bool:
        """Whether a live source that was delivering has stopped without ending its run."""
        return self._intake.supply.silence() > self._intake.patience(self.patience)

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
        return self._intake.take(item, strict)

    def busy(self) -> AbstractContextManager[None]:
        """Mark a time in which a live source is not being listened to."""
        return self._intake.supply.busy()

    def name_run(self, name: str) -> None:
        """Name the present run, whose events bring no name of their own."""
        self._intake.name_run(name)

    def rewind(self, to: float) -> None:
        """Get ready for the same run from its start, with no refresh before the time ``to``."""
        self.work_off()
        self._intake.rewind(to)
        self._solving.clear()

    def abandon(self) -> None:
        """Stop in the middle of a run, and store what has been finished."""
        self._intake.queue(None)
        self.work_off()

    def waiting_commands(self) -> list[tuple[int, Command]]:
        with self._lock:
            commands, self._commands = self._commands, []
        return commands

    def obey(self, commands: Sequence[tuple[int, Command]]) -> None:
        for ticket, command in commands:
            if step := effect_of(command).intake:
                step(self._intake)
            self._intake.queue(command, ticket)

    def record(self, command: Command) -> None:
        """Put a command that was obeyed elsewhere into the run file."""
        self._intake.queue(command)

    # ---- For the one thread that solves

    def work(self, wait: float = 0.0, timeout: float | None = None) -> bool:
        """Do one job, if one comes within ``wait`` seconds. A solve may take ``timeout``."""
        job = self._jobs.get(wait)
        if job is None:
            return False
        intake, solving = self._intake, self._solving
        solving.turn_to(job)
        if job.task is None:
            solving.finish()
        elif isinstance(job.task, Window):
            solving.refresh(job.task, timeout)
        else:
            effect = effect_of(job.task)
            solving.obey(job.task, effect.solving)
            idle = not self._jobs and (intake.end or intake.paused or self.held or self.silent)
            if idle and effect.shows and solving.refresher.window:
                solving.refresh(solving.refresher.window, timeout)
            if intake.end and not self._jobs:
                solving.finish()
        return True

    def work_off(self) -> None:
        while self.work():
            pass

    def wait_for_search(self) -> None:
        """Return once no search for a lost band runs beside the refreshes."""
        self._solving.refresher.fitting.wait_for_search()

    def _make_room(self) -> None:
        if self._jobs.make_room(self._solving.refresher.needs_reference):
            self._intake.ingest.count(skipped_refreshes=1)

"""The solver's side of the monitor: it turns jobs into numbered results and stores them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...solver._core import BandFit, InputError, Seed
from .._contracts import (
    Archive,
    Checkpoint,
    ChooseBands,
    Command,
    Counters,
    History,
    NewRun,
    Notices,
    NudgeSeed,
    Result,
    Resume,
    Save,
    SetReference,
    Settings,
    Sink,
    Window,
    printable,
)
from ._refresher import MakeTracker, Refresher, Selection

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Job:
    """A window to solve, a command to obey or (None) the run's end, with ingest's state then."""

    task: Window | Command | None
    settings: Settings
    counters: Counters
    time: float
    ticket: int
    run: str
    run_id: str | None


class Solving:
    """One thread calls the methods. Any thread may read the public attributes."""

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        reference: BandFit | None,
        make_tracker: MakeTracker,
        sinks: Sequence[Sink],
        archive: Archive | None,
        notices: Notices,
        clock: Callable[[], float],
    ) -> None:
        if reference is None and isinstance(settings.drift.reference, Path):
            raise InputError("drift.reference names a file: pass load_reference(settings, seed)")
        self._settings, self._reference, self._make_tracker = settings, reference, make_tracker
        self._sinks, self._archive, self._notices, self._clock = sinks, archive, notices, clock
        bands = (settings.bands and settings.bands.select) or range(seed.count)
        self._select(Selection(seed, tuple(sorted(bands)), (0.0,) * seed.count))
        self.metadata: Mapping[str, object] = {}
        self.epoch = 0
        self.failed = 0
        #: When the latest result was published, and when the present solve began.
        self.published_at: float | None = None
        self.solving_since: float | None = None
        self._number = self._next_electron = 0
        self.clear()

    @property
    def needs_reference(self) -> bool:
        return self._refresher.watch.reference_bands is None

    def clear(self) -> None:
        """Forget what viewers have been shown."""
        self.latest: Result | None = None
        self.history = History()
        self.epoch += 1
        self._window: Window | None = None

    def resume(self, resume: Resume) -> None:
        saved = resume.checkpoint
        self._select(
            Selection(self._refresher.selection.seed, saved.bands, saved.nudges), saved.fit
        )
        self._refresher.watch.restore(dict(saved.drift))
        self.metadata, self.history = saved.metadata, History(resume.rows)
        self.failed = saved.counters.failed_refreshes
        self._number = resume.rows[-1].number if resume.rows else 0

    def do(self, job: Job, timeout: float | None) -> None:
        self._settings = job.settings
        if isinstance(job.task, Window):
            self._refresh(job.task, job, timeout)
        elif job.task is None:
            self._finish(job)
        else:
            try:
                self._obey(job.task, job)
            except InputError as error:
                self._notices.post("command", f"A command was only partly carried out: {error}")

    def repeat(self, job: Job, timeout: float | None) -> None:
        """Solve the last window again, so that a command shows while no electrons come."""
        if self._window is not None:
            self._refresh(self._window, job, timeout)

    def _refresh(self, window: Window, job: Job, timeout: float | None) -> None:
        self.solving_since = began = self._clock()
        self._number += 1
        result = self._refresher.refresh(window, self._number, job.run, job.settings, timeout)
        row = replace(result.row, solve_seconds=self._clock() - began, ticket=job.ticket)
        result = replace(result, row=row)
        self._window, self._next_electron = window, window.first + window.electrons
        self.failed += row.state == "fault"
        self._log_change(result)
        # Stored first, so that whatever anyone has seen survives a crash.
        self._store(lambda archive: archive.write(result, self._checkpoint(job)))
        self.history.append(row)
        self.latest, self.published_at, self.solving_since = result, self._clock(), None
        for sink in self._sinks:
            try:
                sink.write(result)
            except Exception as error:
                log.debug("A sink failed", exc_info=True)
                self._notices.post("sink", f"{type(sink).__name__} failed: {error}")

    def _finish(self, job: Job) -> None:
        if (result := self.latest) is not None:
            self._store(lambda archive: archive.finish(result, self._checkpoint(job)))

    def _obey(self, command: Command, job: Job) -> None:
        selection = self._refresher.selection
        match command:
            case NewRun():
                self.metadata, self._number, self.failed = command.metadata, 0, 0
                self._select(selection)
                self.clear()
                if self._archive:
                    self._archive.begin(command.name)
            case ChooseBands():
                self._select(replace(selection, bands=tuple(sorted(command.bands))))
            case NudgeSeed():
                nudges = list(selection.nudges)
                nudges[command.band] += command.ev
                self._select(replace(selection, nudges=tuple(nudges)))
            case SetReference():
                self._set_reference(command.to)
            case Save():
                self._save(job)
        if self._archive:
            self._archive.log(job.time, command.model_dump_json())

    def _select(self, selection: Selection, start: BandFit | None = None) -> None:
        self._refresher = Refresher(self._settings, selection, self._make_tracker, start)
        if (saved := self._reference) is not None:
            chosen = list(selection.bands)
            self._refresher.watch.reference_from_bands(
                saved.energy[chosen], saved.uncertainty[chosen], saved.supported[chosen]
            )
        elif self._settings.drift.reference == "seed":
            self._set_reference("seed")

    def _set_reference(self, to: str) -> None:
        refresher = self._refresher
        if to == "seed":
            problem = refresher.problem
            refresher.watch.reference_from_bands(problem.seed.on(problem.axes))
        elif to == "now" and refresher.fit and self._window and refresher.window is self._window:
            refresher.watch.set_reference(self._window, refresher.fit)
        else:
            refresher.watch.clear_reference()
            self._notices.post(
                "reference", "The next full window will be the reference.", False, False
            )

    def _save(self, job: Job) -> None:
        if (result := self.latest) is None or result.fit is None:
            self._notices.post("save", "There are no bands to save yet.")
            return

        def save(archive: Archive) -> None:
            name = archive.save(result, self._checkpoint(job))
            self._notices.post("save", f"Saved {name}", trouble=False)

        self._store(save)

    def _store(self, action: Callable[[Archive], None]) -> None:
        if self._archive is None:
            return
        try:
            action(self._archive)
        except OSError as error:
            text = f"Results cannot be stored ({error}). They are kept, and written when possible."
            self._notices.post("disk", text, lasting=True)
        else:
            self._notices.withdraw("disk")

    def _checkpoint(self, job: Job) -> Checkpoint:
        refresher = self._refresher
        return Checkpoint(
            job.run,
            job.run_id,
            self.metadata,
            job.settings,
            replace(job.counters, failed_refreshes=self.failed),
            self._next_electron,
            job.time,
            refresher.selection.bands,
            refresher.selection.nudges,
            refresher.fit,
            refresher.watch.state(),
        )

    def _log_change(self, result: Result) -> None:
        before = self.latest
        if result.fit and not (before and before.fit):
            log.info("Bands found (method %s, back end %s).", result.fit.method, result.fit.backend)
        if before is None or before.row.state != result.row.state:
            calm = result.row.state in ("live", "waiting")
            log.log(logging.INFO if calm else logging.WARNING, "%s", printable(describe(result)))


def describe(result: Result) -> str:
    """The reason for a result's state, in a sentence."""
    row = result.row
    if row.state == "alarm" and row.drift:
        return " ".join(alarm.text for alarm in row.drift.alarms)
    if row.state == "beam lost":
        return f"The beam is lost: {row.rate:,.0f} events a second."
    if row.state == "waiting":
        return f"waiting for electrons: {result.note}"
    if row.state == "fault":
        return result.note
    if row.drift is None:
        return "The bands are live. The first full window will be the reference."
    return "No significant change from the reference."

"""The solver's side of the monitor: it numbers each job's result, stores it, and then shows it."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ...solver._core import InputError
from .._contracts import (
    Archive,
    Checkpoint,
    Command,
    History,
    Notices,
    Result,
    Resume,
    Sink,
    Window,
    printable,
)
from ._jobs import Job
from ._refresher import Refresher

log = logging.getLogger(__name__)

#: Fitted bands give way to coarse ones once a cold start has taken this long. Sooner would flicker.
_STALE_SECONDS = 3.0


class Solving:
    """The thread that solves calls the methods. Any may read the public attributes."""

    #: The job in hand, which says how ingest stood when it was queued.
    job: Job

    def __init__(
        self,
        refresher: Refresher,
        sinks: Sequence[Sink],
        archive: Archive | None,
        notices: Notices,
        clock: Callable[[], float],
    ) -> None:
        self.refresher, self.archive = refresher, archive
        self._sinks, self._notices, self._clock = sinks, notices, clock
        self.metadata: Mapping[str, object] = {}
        self.failed = self.epoch = self._number = self._next_electron = 0
        #: When the present solve began, and when the latest result was published.
        self.solving_since: float | None = None
        self.published_at = math.nan
        self.storing = False
        #: The last job that closed a run.
        self.closed: Job | None = None
        self.clear()

    def clear(self) -> None:
        """Forget the last window, and what viewers have been shown."""
        self.refresher.window = None
        self.latest: Result | None = None
        self.history = History()
        self.epoch += 1

    def resume(self, resume: Resume) -> None:
        self.refresher.resume(resume.checkpoint)
        self.metadata, self.history = resume.checkpoint.metadata, History(resume.rows)
        self.failed = resume.checkpoint.counters.failed_refreshes
        self._number = resume.rows[-1].number if resume.rows else 0

    def begin(self, name: str, metadata: Mapping[str, object]) -> None:
        self._number = self.failed = 0
        self.refresher.restart()
        self.metadata = metadata
        self.clear()
        if self.archive:
            self.archive.begin(name)

    def turn_to(self, job: Job) -> None:
        self.job, self.refresher.settings = job, job.settings

    def refresh(self, window: Window, timeout: float | None) -> None:
        self.solving_since = began = self._clock()
        self._number += 1
        result = self.refresher.refresh(window, self._number, self.job.run, timeout)
        row = replace(result.row, solve_seconds=self._clock() - began, ticket=self.job.ticket)
        self._next_electron = window.first + window.electrons
        self.failed += row.state == "fault"
        self._publish(replace(result, row=row))
        self.solving_since = self.refresher.preview = None

    def preview(self) -> Result | None:
        """The refresh under way, if it has more to show than the last."""
        early, latest, since = self.refresher.preview, self.latest, self.solving_since
        if early is None or latest is None:
            return early
        if early.coarse is None or since is None or latest.row.number == early.row.number:
            return None
        if latest.fit is None:
            # Where there is no band, every refresh starts cold and its guesses come to nothing.
            return None if latest.no_band else early
        return early if self._clock() - since > _STALE_SECONDS else None

    def obey(self, command: Command, step: Callable[["Solving"], None] | None) -> None:
        """Do this side's ``step`` of a command, and put the command into the run file."""
        try:
            if step:
                step(self)
        except InputError as error:
            self._notices.post("command", f"A command was only partly carried out: {error}")
        else:
            if self.archive:
                self.archive.log(self.job.time, command.model_dump_json())

    def save(self) -> None:
        if self.latest is None or self.latest.fit is None:
            self._notices.post("save", "There are no bands to save yet.")
        elif self.archive and (name := self._store(self.archive.save, self.latest)):
            self._notices.post("save", f"Saved {name}", trouble=False)

    def finish(self) -> None:
        """Store the run as it stands, at its end or after a command that followed the end."""
        if self.archive and self.latest:
            self._store(self.archive.finish, self.latest)
        if self.job.task is None:
            self.closed = self.job

    def _publish(self, result: Result) -> None:
        before = self.latest
        if result.fit and not (before and before.fit):
            log.info("Bands found (method %s, back end %s).", result.fit.method, result.fit.backend)
        if before is None or before.row.state != result.row.state:
            calm = result.row.state in ("live", "waiting")
            log.log(logging.INFO if calm else logging.WARNING, "%s", printable(describe(result)))
        # Stored first, so that whatever anyone has seen survives a crash.
        if self.archive:
            self._store(self.archive.write, result)
        self.history.append(result.row)
        self.latest, self.published_at = result, self._clock()
        for sink in self._sinks:
            try:
                sink.write(result)
            except Exception as error:
                log.debug("A sink failed", exc_info=True)
                self._notices.post("sink", f"{type(sink).__name__} failed: {error}")

    def _store(self, write: Callable[[Result, Checkpoint], object], result: Result) -> object:
        """What ``write`` returns, or None if the disk fails."""
        self.storing, answer, text = True, None, ""
        try:
            answer = write(result, self._checkpoint())
        except OSError as error:
            text = f"Results cannot be stored ({error}). They are kept, and written when possible."
        self._notices.hold("disk", text)
        self.storing = False
        return answer

    def _checkpoint(self) -> Checkpoint:
        job, refresher = self.job, self.refresher
        return Checkpoint(
            job.run,
            job.run_id,
            self.metadata,
            job.settings,
            replace(job.counters, failed_refreshes=self.failed),
            self._next_electron,
            job.time,
            refresher.bands,
            refresher.nudges,
            refresher.fit,
            refresher.watch.state(),
        )


def describe(result: Result) -> str:
    """The reason for a result's state, in a sentence."""
    row = result.row
    if row.state == "alarm" and row.drift:
        return " ".join(alarm.text for alarm in row.drift.alarms)
    if row.state == "beam lost":
        return f"The beam is lost: {row.rate:,.0f} events a second."
    if row.state == "waiting" and not result.no_band:
        return f"waiting for {'a calibration' if result.raw else 'electrons'}: {result.note}"
    if row.state in ("waiting", "fault"):
        return result.note
    if row.drift is None:
        return "The bands are live. The first full window will be the reference."
    if row.drift.notices:
        return "Notice: " + " ".join(notice.text for notice in row.drift.notices)
    return "No significant change from the reference."

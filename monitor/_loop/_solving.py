"""The solver's side of the monitor: it takes the jobs in turn, and numbers their results."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ...solver._core import InputError
from .._contracts import Checkpoint, Command, Notices, Result, Resume, Window
from ._jobs import Job
from ._outlet import Outlet
from ._refresher import Refresher

#: Fitted bands give way to coarse ones once a cold start has taken this long. Sooner would flicker.
_STALE_SECONDS = 3.0


class Solving:
    """The thread that solves calls the methods. Any may read the public attributes."""

    _job: Job

    def __init__(
        self, refresher: Refresher, outlet: Outlet, notices: Notices, clock: Callable[[], float]
    ) -> None:
        self.refresher, self.outlet = refresher, outlet
        self._notices, self._clock = notices, clock
        self.failed = 0
        #: When the present solve began.
        self.solving_since: float | None = None
        #: The last job that closed a run.
        self.closed: Job | None = None
        self._number = self._next_electron = 0

    def resume(self, resume: Resume) -> None:
        self.refresher.resume(resume.checkpoint)
        self.outlet.resume(resume)
        self.failed = resume.checkpoint.counters.failed_refreshes
        self._number = resume.rows[-1].number if resume.rows else 0

    def begin(self, name: str, metadata: Mapping[str, object]) -> None:
        self._number = self.failed = 0
        self.refresher.restart()
        self.outlet.begin(name, metadata)

    def rewind(self) -> None:
        self.refresher.forget_window()
        self.outlet.clear()

    def refresh(self, window: Window, job: Job, timeout: float | None) -> None:
        self._turn_to(job)
        self.solving_since = began = self._clock()
        self._number += 1
        result = self.refresher.refresh(window, self._number, job.run, timeout)
        row = replace(result.row, solve_seconds=self._clock() - began, ticket=job.ticket)
        self._next_electron = window.first + window.electrons
        self.failed += row.state == "fault"
        self.outlet.publish(replace(result, row=row), self._checkpoint)
        self.solving_since = self.refresher.preview = None

    def preview(self) -> Result | None:
        """The refresh under way, if it has more to show than the last."""
        early, latest, since = self.refresher.preview, self.outlet.latest, self.solving_since
        if early is None or latest is None:
            return early
        # Where there is no band, every refresh starts cold and its guesses come to nothing.
        if (
            early.coarse is None
            or since is None
            or latest.row.number == early.row.number
            or latest.no_band
        ):
            return None
        return early if latest.fit is None or self._clock() - since > _STALE_SECONDS else None

    def obey(self, command: Command, job: Job, step: Callable[["Solving"], None] | None) -> None:
        """Do this side's ``step`` of a command, and put the command into the run file."""
        self._turn_to(job)
        try:
            if step:
                step(self)
        except InputError as error:
            self._notices.post("command", f"A command was only partly carried out: {error}")
        else:
            self.outlet.log_command(job.time, command.model_dump_json())

    def save(self) -> None:
        self.outlet.save(self._checkpoint)

    def finish(self, job: Job) -> None:
        """Store the run as it stands, at its end or after a command that followed the end."""
        self._turn_to(job)
        self.outlet.finish(self._checkpoint)
        if job.task is None:
            self.closed = job

    def _turn_to(self, job: Job) -> None:
        self._job = job
        self.refresher.configure(job.settings)

    def _checkpoint(self) -> Checkpoint:
        job, refresher = self._job, self.refresher
        return Checkpoint(
            job.run,
            job.run_id,
            self.outlet.metadata,
            job.settings,
            replace(job.counters, failed_refreshes=self.failed),
            self._next_electron,
            job.time,
            refresher.selection.bands,
            refresher.selection.nudges,
            refresher.fit,
            refresher.watch.state(),
        )

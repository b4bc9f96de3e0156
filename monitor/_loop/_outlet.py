"""Where results go: to the run file first, and then to viewers and sinks."""

import logging
from collections.abc import Callable, Mapping, Sequence

from .._contracts import Archive, Checkpoint, History, Notices, Result, Resume, Sink, printable

log = logging.getLogger(__name__)


class Outlet:
    """The thread that solves calls the methods. Any may read the public attributes."""

    def __init__(
        self,
        sinks: Sequence[Sink],
        archive: Archive | None,
        notices: Notices,
        clock: Callable[[], float],
    ) -> None:
        self._sinks, self._archive, self._notices, self._clock = sinks, archive, notices, clock
        self.metadata: Mapping[str, object] = {}
        self.epoch = 0
        #: When the latest result was published.
        self.published_at: float | None = None
        self.storing = False
        self.clear()

    def clear(self) -> None:
        """Forget what viewers have been shown."""
        self.latest: Result | None = None
        self.history = History()
        self.epoch += 1

    def resume(self, resume: Resume) -> None:
        self.metadata, self.history = resume.checkpoint.metadata, History(resume.rows)

    def begin(self, name: str, metadata: Mapping[str, object]) -> None:
        self.metadata = metadata
        self.clear()
        if self._archive:
            self._archive.begin(name)

    def publish(self, result: Result, checkpoint: Callable[[], Checkpoint]) -> None:
        self._log_change(result)
        # Stored first, so that whatever anyone has seen survives a crash.
        self._store(lambda archive: archive.write(result, checkpoint()))
        self.history.append(result.row)
        self.latest, self.published_at = result, self._clock()
        for sink in self._sinks:
            try:
                sink.write(result)
            except Exception as error:
                log.debug("A sink failed", exc_info=True)
                self._notices.post("sink", f"{type(sink).__name__} failed: {error}")

    def log_command(self, time: float, command: str) -> None:
        if self._archive:
            self._archive.log(time, command)

    def finish(self, checkpoint: Callable[[], Checkpoint]) -> None:
        if (result := self.latest) is not None:
            self._store(lambda archive: archive.finish(result, checkpoint()))

    def save(self, checkpoint: Callable[[], Checkpoint]) -> None:
        if (result := self.latest) is None or result.fit is None:
            self._notices.post("save", "There are no bands to save yet.")
            return

        def save(archive: Archive) -> None:
            self._notices.post("save", f"Saved {archive.save(result, checkpoint())}", trouble=False)

        self._store(save)

    def _store(self, action: Callable[[Archive], None]) -> None:
        if self._archive is None:
            return
        self.storing = True
        try:
            action(self._archive)
        except OSError as error:
            text = f"Results cannot be stored ({error}). They are kept, and written when possible."
            self._notices.post("disk", text, lasting=True)
        else:
            self._notices.withdraw("disk")
        self.storing = False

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
    if row.state == "waiting" and not result.no_band:
        return f"waiting for {'a calibration' if result.raw else 'electrons'}: {result.note}"
    if row.state in ("waiting", "fault"):
        return result.note
    if row.drift is None:
        return "The bands are live. The first full window will be the reference."
    if row.drift.notices:
        return "Notice: " + " ".join(notice.text for notice in row.drift.notices)
    return "No significant change from the reference."

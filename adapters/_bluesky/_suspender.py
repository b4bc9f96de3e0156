"""Holding a plan while the monitor reports trouble."""

from typing import Any

from bluesky.suspenders import SuspenderBase

from ._device import BEAM_LOSS, DRIFT, SILENCE, BandMonitor


class SuspendOnTrouble(SuspenderBase):
    """Pauses a plan on drift, beam loss or a silent monitor, and resumes once all have passed.

    It watches a list of reasons and no number, because NaN neither trips nor holds bluesky's
    threshold suspenders. Further arguments, such as ``sleep``, are those of any suspender.
    """

    def __init__(
        self,
        monitor: BandMonitor,
        *,
        drift: bool = True,
        beam_loss: bool = True,
        silence: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(monitor.trouble, **kwargs)
        chosen = {DRIFT: drift, BEAM_LOSS: beam_loss, SILENCE: silence}
        self._monitor, self._reasons = monitor, [name for name, on in chosen.items() if on]

    def _should_suspend(self, value: str) -> bool:
        return any(reason in value for reason in self._reasons)

    def _should_resume(self, value: str) -> bool:
        return not self._should_suspend(value)

    def _get_justification(self) -> str:
        monitor = self._monitor
        text = f"{monitor.name} reports {monitor.trouble.get()}. {monitor.alarm_text.get()}"
        return text.strip() if self.tripped else ""

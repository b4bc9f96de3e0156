"""Window after window against one anchor."""

from dataclasses import replace

import numpy as np

from ...solver._change import Estimate, Evidence
from ...solver._change_scores import Scores
from ...solver._fit import BandFit
from .._settings import DriftSettings
from .._window import Window
from ._causes import Finding, diagnose, looks_per_window, worth_naming
from ._creep import CreepTest
from ._follow import Follower, Reading
from ._reference import Anchor
from ._slices import slice_steps, sweep_doubt

#: The cumulative test's share of the false-alarm rate.
_CREEP_SHARE = 0.2
#: After an alarm this far beyond its threshold, the windows that led up to it are no baseline.
_PLAIN = 4.0


class Comparison:
    def __init__(
        self, anchor: Anchor, axes: tuple[np.ndarray, ...], settings: DriftSettings
    ) -> None:
        self.anchor, self._axes, self._settings = anchor, axes, settings
        self._follower = Follower(anchor.gauge, anchor.scores.per_slice)
        self._creep = CreepTest(self._follower.causes, self._compare)
        self._steps, self._previous, self._looks = anchor.steps, anchor.window, 1.0
        #: What stands, and whether the cumulative test found it.
        self.findings: list[Finding] = []
        self.creeping = False
        if anchor.window:
            self._creep.unseen(anchor.window, anchor.scores, 0)

    def observe(self, window: Window, fit: BandFit) -> Estimate:
        """The change from the reference. Brings ``findings`` up to date."""
        gauge, offset = self.anchor.gauge, self.anchor.offset
        if len(self._axes) > 2:
            steps = slice_steps(self._axes, self._settings.time_zero, fit, gauge.template.width)
            self._steps = np.maximum(self.anchor.steps, steps)
        shared, rate = self.anchor.shared(window), self._rate(window)

        def compare(scores: Scores, slope: np.ndarray) -> Evidence:
            return self._compare(scores, self.anchor.scores, slope, shared)

        reading = self._follower.read(window.counts, fit, compare, rate)
        estimate, findings = reading.estimate, reading.findings
        if (
            shared == window.electrons
            and self.anchor.window
            and shared == self.anchor.window.electrons
        ):
            estimate = replace(estimate, change=np.zeros(gauge.shape))
        if offset:
            evidence = self._from_reference(reading.evidence)
            findings = diagnose(evidence, self._follower.causes, rate)
            findings = findings or _still_apart(reading.findings, evidence)
            estimate = replace(
                estimate,
                change=estimate.change + offset.change,
                covariance=estimate.covariance + offset.covariance,
            )
        if window.beam_lost:
            return estimate
        slow = self._accumulate(window, reading)
        if findings or slow or not self._blind(reading.evidence):
            findings, slow = self._large_enough(findings), self._large_enough(slow)
            self.findings, self.creeping = findings or slow, not findings
        return estimate

    def _compare(
        self, now: Scores, then: Scores, slope: np.ndarray | None = None, shared: float = 0.0
    ) -> Evidence:
        gauge, doubt = self.anchor.gauge, None
        if len(self._axes) > 2:
            doubt = sweep_doubt(now, then, self._steps, gauge.template.width)
        return gauge.compare(now, then, slope, shared, doubt)

    def _from_reference(self, evidence: Evidence) -> Evidence:
        offset = self.anchor.offset
        return evidence.plus(offset.change, offset.covariance) if offset else evidence

    def _rate(self, window: Window) -> float:
        """The false-alarm rate that this refresh may spend."""
        rate, previous = self._settings.false_alarm_rate * (1 - _CREEP_SHARE), self._previous
        if previous is not None:
            fresh = 1 - window.shared(previous) / max(window.electrons, previous.electrons, 1)
            if fresh > 0:
                self._looks = looks_per_window(fresh, rate)
        self._previous = window
        # Holding an alarm is no new chance of a false one, and the gap keeps it from flickering.
        return rate if self.findings and not self.creeping else rate / self._looks

    def _accumulate(self, window: Window, reading: Reading) -> list[Finding]:
        """Feed the cumulative test, and return what it has found."""
        if reading.findings and reading.findings[0].strength > _PLAIN:
            self._creep.forget()
        if reading.scores is None:
            return []
        anchor = self.anchor
        least = anchor.scores.per_slice.sum()
        piece = self._creep.unseen(window, reading.scores, least) if window.full else None
        if piece is not None:
            thin = anchor.thin_slices() & (piece.per_slice > 0)
            if thin.any() and not self.findings and not anchor.shared(window):
                self.anchor, piece = anchor.filled_in(piece.only(thin)), piece.only(~thin)
            rate = self._settings.false_alarm_rate * _CREEP_SHARE
            self._creep.add(piece, self.anchor.scores, rate)
        if (creep := self._creep.present(reading.scores)) is None:
            return []
        evidence = self._from_reference(self._compare(creep.recent, self.anchor.scores))
        return _still_apart(creep.findings, evidence)

    def _blind(self, evidence: Evidence) -> bool:
        """Whether this window could not have seen what stands, and so cannot clear it."""
        if not self.findings or self.creeping or len(self._axes) < 3:
            return False
        share, error = self._from_reference(evidence).along(self.findings[0].change)
        return share + 2 * error > 1 and error > 0.25

    def _large_enough(self, findings: list[Finding]) -> list[Finding]:
        least = self._settings.min_size_mev / 1e3
        return [finding for finding in worth_naming(findings) if abs(finding.size) >= least]


def _still_apart(findings: list[Finding], from_reference: Evidence) -> list[Finding]:
    """Those of the changes since some later time that lead away from the reference, not back."""
    return [finding for finding in findings if from_reference.along(finding.change)[0] > 0.5]

"""Window after window against one reference."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...solver._change import LINE, Estimate, Evidence, Scores
from ...solver._core import BandFit
from .._contracts import DriftSettings, Window
from ._causes import Finding, diagnose, looks_per_window, rigid_shift, worth_naming
from ._creep import CreepTest
from ._follow import Follower, Match
from ._reference import ReferenceWindow, thin_slices
from ._slices import Sweep

#: The cumulative test's share of the false-alarm rate.
_CREEP_SHARE = 0.2
#: After an alarm this far beyond its threshold, the windows that led up to it are no baseline.
_PLAIN = 4.0


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    #: The rigid shift and its error.
    shift: tuple[float, float]
    findings: list[Finding] = field(default_factory=list)
    #: Whether the cumulative test found them.
    creeping: bool = False
    #: False when the spectrum is not the reference's with its bands moved or broadened.
    recognised: bool = True


class Comparison:
    def __init__(
        self, reference: ReferenceWindow, axes: tuple[np.ndarray, ...], settings: DriftSettings
    ) -> None:
        self.reference, self._settings = reference, settings
        self._sweep = Sweep(axes[2], settings.time_zero, reference.model) if len(axes) > 2 else None
        self._filling = np.zeros(len(reference.known), bool)
        self._follower = Follower(reference)
        counted = (reference.extent, reference.scores) if reference.extent else None
        self._creep = CreepTest(self._follower.causes, self._compare, counted)
        self._previous, self._looks = reference.extent, 1.0
        #: What stands, and whether the cumulative test found it.
        self._findings: list[Finding] = []
        self._creeping = False

    def observe(self, window: Window, fit: BandFit) -> Outcome:
        reference, offset, causes = self.reference, self.reference.offset, self._follower.causes
        shared, rate = reference.shared(window), self._rate(window)

        def compare(scores: Scores, slope: np.ndarray) -> Evidence:
            then = reference.scores.converted(reference.model.scorer.slope, slope)
            evidence = self._compare(scores, then, slope, shared)
            # Against itself a window has no change, not even of rounding.
            return (
                replace(evidence, score=0 * evidence.score) if reference.is_of(window) else evidence
            )

        if (match := self._follower.read(window.counts, fit, compare, rate)) is None:
            self._creep.forget()
            return self._unrecognised(fit)
        evidence, findings = self._from_reference(match.evidence), match.findings
        if offset:
            findings = diagnose(evidence, causes, rate) or _still_apart(findings, evidence)
        estimate = reference.model.estimate(evidence, match.move + (offset.change if offset else 0))
        shift = rigid_shift(evidence, causes, findings, estimate.compared)
        if window.beam_lost:
            return Outcome(estimate, shift)
        slow = self._accumulate(window, match)
        if findings or slow or not self._blind(evidence):
            findings, slow = self._large_enough(findings), self._large_enough(slow)
            self._findings, self._creeping = findings or slow, not findings
        return Outcome(estimate, shift, self._findings, self._creeping)

    def _unrecognised(self, fit: BandFit) -> Outcome:
        """All that is left is the solver's word, without errors."""
        model, offset = self.reference.model, self.reference.offset
        seen = self._follower.solver_view(fit)
        compared = model.regions.max(axis=(1, 2)) & (seen is not None)
        change = np.zeros(model.shape) if seen is None else seen + (offset.change if offset else 0)
        change[:, LINE] = np.nan
        estimate = Estimate(change, np.full((change.size,) * 2, np.nan), compared)
        shift = compared @ change[:, 0] / max(compared.sum(), 1)
        return Outcome(estimate, (float(shift), np.nan), recognised=False)

    def _compare(
        self, now: Scores, then: Scores, slope: np.ndarray | None = None, shared: float = 0.0
    ) -> Evidence:
        doubt = self._sweep.doubt(now, then) if self._sweep else None
        return self.reference.model.compare(now, then, slope, shared, doubt)

    def _from_reference(self, evidence: Evidence) -> Evidence:
        offset = self.reference.offset
        return evidence.plus(offset.change, offset.covariance) if offset else evidence

    def _rate(self, window: Window) -> float:
        """The false-alarm rate that this refresh may spend."""
        rate, previous = self._settings.false_alarm_rate * (1 - _CREEP_SHARE), self._previous
        if previous is not None:
            fresh = 1 - window.shared(previous) / max(window.electrons, previous.electrons, 1)
            if fresh > 0:
                self._looks = looks_per_window(fresh, rate)
        self._previous = window.extent
        # Holding an alarm is no new chance of a false one, and the gap keeps it from flickering.
        return rate if self._findings and not self._creeping else rate / self._looks

    def _accumulate(self, window: Window, match: Match) -> list[Finding]:
        """Feed the cumulative test, and return what it has found."""
        if match.findings and match.findings[0].strength > _PLAIN:
            self._creep.forget()
        if match.move.any():
            return []
        reference = self.reference
        least = reference.scores.per_slice.sum()
        piece = self._creep.unseen(window, match.scores, least) if window.full else None
        if piece is not None:
            if not self._findings and not reference.shared(window):
                piece = self._fill_in(piece)
            rate = self._settings.false_alarm_rate * _CREEP_SHARE
            self._creep.add(piece, self.reference.scores, rate)
        if (creep := self._creep.present(match.scores)) is None:
            return []
        evidence = self._from_reference(self._compare(creep.recent, self.reference.scores))
        return _still_apart(creep.findings, evidence)

    def _fill_in(self, piece: Scores) -> Scores:
        """Give the reference the slices that it lacks, and return the rest.

        A slow stage goes on filling a slice until it leaves, so that the slice's span is not split
        between the reference and what is compared with it.
        """
        seen, lacking = piece.per_slice > 0, thin_slices(self.reference.scores)
        slow = not seen[~lacking].all()
        self._filling = seen & (lacking | (self._filling & slow))
        if not self._filling.any():
            return piece
        self.reference = self.reference.filled_in(piece.only(self._filling))
        return piece.only(~self._filling)

    def _blind(self, evidence: Evidence) -> bool:
        """Whether this window could not have seen what stands, and so cannot clear it."""
        if not self._findings or self._creeping or not self._sweep:
            return False
        share, error = evidence.along(self._findings[0].change)
        return share + 2 * error > 1 and error > 0.25

    def _large_enough(self, findings: list[Finding]) -> list[Finding]:
        least = self._settings.min_size_mev / 1e3
        return [finding for finding in worth_naming(findings) if abs(finding.size) >= least]


def _still_apart(findings: list[Finding], from_reference: Evidence) -> list[Finding]:
    """Those of the changes since some later time that lead away from the reference, not back."""
    # Where the reference is too poor to tell which, the change itself is still news.
    shares = [from_reference.along(finding.change) for finding in findings]
    return [
        finding
        for finding, (share, error) in zip(findings, shares, strict=True)
        if share > 0.5 or share + 2.5 * error > 1
    ]

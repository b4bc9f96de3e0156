"""Window after window against one reference."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...solver._change import (
    LINE,
    SURFACE,
    CoarseCounts,
    CoarseTemplate,
    Estimate,
    Evidence,
    Scorer,
    Scores,
    WindowPair,
)
from ...solver._core import side_by_side
from .._contracts import DriftSettings, Window
from ._attribution import KEENER, Attribution
from ._causes import Diagnosis, Finding, diagnose, looks_per_window, rigid_shift, worth_naming
from ._creep import CreepTest
from ._follow import FitOf, Follower, Scored
from ._reference import ReferenceWindow
from ._slices import Sweep

#: The shares of the false-alarm rate: of the cumulative test; and of the rest, that of the tests on
#: the counts themselves.
_CREEP_SHARE, _COUNTS_SHARE = 0.2, 0.25
#: A pair is compared only if each side has this many electrons where the other has some.
_FEWEST = 200
#: After an alarm this far beyond its threshold, the windows that led up to it are no baseline.
_PLAIN = 4.0


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    #: The rigid shift and its error.
    shift: tuple[float, float]
    causes: list[Diagnosis] = field(default_factory=list)
    #: Whether the cumulative test found them.
    creeping: bool = False
    #: False when the spectrum is not the reference's with its bands moved or broadened.
    recognised: bool = True
    pair: WindowPair | None = None


class Comparison:
    def __init__(
        self, reference: ReferenceWindow, axes: tuple[np.ndarray, ...], settings: DriftSettings
    ) -> None:
        self.reference, self._settings, self._axes = reference, settings, axes
        self._offset = reference.offset.change if reference.offset else 0.0
        self._least = settings.min_size_mev / 1e3
        self._coarse: CoarseTemplate | None = None
        self._sweep = Sweep(axes[2], settings.time_zero, reference.model) if len(axes) > 2 else None
        self._filling = np.zeros(len(reference.known), bool)
        self._follower = Follower(reference)
        counted = (reference.extent, reference.scores) if reference.extent else None
        self._creep = CreepTest(self._follower.causes, counted)
        self._previous, self._looks = reference.extent, 1.0
        #: What stands, and whether the cumulative test found it.
        self._findings: list[Finding] = []
        self._creeping = False
        self._causes: list[Diagnosis] = []
        #: As last measured, since a window may have no electrons to measure it on.
        self.dispersion = 1.0

    def forked(self) -> "Comparison":
        """A copy that can observe a window and leave this one as it is."""
        twin = copy(self)
        twin.reference, twin._follower, twin._creep = (
            copy(self.reference),
            copy(self._follower),
            copy(self._creep),
        )
        return twin

    def observe(self, window: Window, fit: FitOf, spectra: CoarseCounts) -> Outcome:
        known = self.reference.scores if self.reference.is_of(window) else None
        start, pair = side_by_side(
            partial(self._follower.start, window.counts, fit, known),
            partial(self._paired, window, spectra),
        )
        rate = self._rate(window)
        outcome, own = self._lines(window, fit, start, rate * (1 - _COUNTS_SHARE))
        if window.beam_lost:
            return replace(outcome, pair=pair)
        if pair:
            outcome = self._attributed(window, fit, outcome, own, pair, rate * _COUNTS_SHARE)
        elif not all(isinstance(cause, Finding) for cause in self._causes):
            # A window that could not have seen them cannot clear them.
            outcome = replace(outcome, causes=self._causes)
        self._causes = outcome.causes
        if not outcome.causes and outcome.recognised:
            # The reference gets the counts of the slices that it lacks.
            then = self.reference.spectra
            self.reference.spectra = then.filled_in(spectra) if then else spectra
        return replace(outcome, pair=pair)

    def _paired(self, window: Window, now: CoarseCounts) -> WindowPair | None:
        reference, then = self.reference, self.reference.spectra
        if then is None or np.minimum(now.exposure, then.exposure)[then.kept].sum() < _FEWEST:
            return None
        self._coarse = self._coarse or CoarseTemplate(reference.model.template, self._axes, then)
        pair = WindowPair(now, then, self._coarse, reference.shared(window), reference.edges)
        self.dispersion = pair.difference.dispersion
        return pair

    def _attributed(
        self,
        window: Window,
        fit: FitOf,
        outcome: Outcome,
        own: list[Finding],
        pair: WindowPair,
        rate: float,
    ) -> Outcome:
        """``own`` are the findings against the reference window, even where bands were given."""
        found = Attribution(pair, self.reference.model, own, rate)
        causes = [c for c in found.causes if c.energy >= self._least]
        if not (outcome.recognised if found.complete is None else found.complete):
            return self._unrecognised(fit)
        if self.reference.offset:
            news = [c for c in causes if not isinstance(c, Finding) and c.kind != "shift"]
            renamed = [f.cause for f in own if any(c.kind != "weight" for c in news)]
            standing = [f for f in self._findings if f.cause not in renamed]
            return replace(outcome, causes=[*standing, *news])
        if found.overruled and found.rigid:
            outcome = replace(outcome, estimate=self._shifted(window, found.shift.size))
        # Where the template is poor, the counts place the bands far better than the lines do.
        keen = outcome.shift[1] < KEENER * found.shift.error
        shift = (
            outcome.shift if keen and not found.overruled else (found.shift.size, found.shift.error)
        )
        return replace(outcome, causes=causes, shift=shift, recognised=True)

    def _lines(
        self, window: Window, fit: FitOf, start: Scored, rate: float
    ) -> tuple[Outcome, list[Finding]]:
        """What the lines' tests say, and their findings against the reference window."""
        reference, offset, causes = self.reference, self.reference.offset, self._follower.causes
        compare = partial(self._against_reference, window)
        if (found := self._follower.follow(window.counts, start, compare, rate)) is None:
            self._creep.forget()
            return self._unrecognised(fit), []
        scored, evidence, own = found
        evidence, findings = self._from_reference(evidence), own
        if offset:
            findings = diagnose(evidence, causes, rate) or _still_apart(findings, evidence)
        estimate = reference.model.estimate(evidence, scored.move + self._offset)
        shift = rigid_shift(evidence, causes, findings, estimate.compared)
        if window.beam_lost:
            return Outcome(estimate, shift), []
        if own and own[0].strength > _PLAIN:
            self._creep.forget()
        slow = [] if scored.move.any() else self._accumulate(window, scored.scores)
        if findings or slow or not self._blind(evidence):
            findings, slow = self._large_enough(findings), self._large_enough(slow)
            self._findings, self._creeping = findings or slow, bool(slow and not findings)
        own = worth_naming(own) or ([] if offset else self._findings)
        return Outcome(estimate, shift, [*self._findings], self._creeping), own

    def _against_reference(self, window: Window, scores: Scores, slope: np.ndarray) -> Evidence:
        reference = self.reference
        then = reference.scores.converted(reference.model.scorer.slope, slope)
        evidence = self._compare(scores, then, slope, reference.shared(window))
        # Against itself a window has no change, not even of rounding.
        return replace(evidence, score=0 * evidence.score) if reference.is_of(window) else evidence

    def _shifted(self, window: Window, shift: float) -> Estimate:
        """The readings about a rigid shift, for when the lines' own search has gone astray."""
        model = self.reference.model
        move = np.zeros(model.shape)
        move[:, 0] = shift
        scorer = Scorer(model.changed(move))
        evidence = self._against_reference(window, scorer.scores(window.counts), scorer.slope)
        found = model.estimate(evidence.plus(move), move)
        # The counts show nothing but the shift, so whatever else the lines read is their error.
        left, error = (a[found.compared, SURFACE] for a in (found.change - move, found.error))
        excess = max(1.0, np.sum(left**2) / (np.sum(error**2) or 1.0))
        return replace(found, covariance=excess * found.covariance)

    def _unrecognised(self, fit: FitOf) -> Outcome:
        """All that is left is the solver's word, without errors."""
        model, seen = self.reference.model, self._follower.solver_view(fit())
        compared = model.regions.max(axis=(1, 2)) & (seen is not None)
        change = np.zeros(model.shape) if seen is None else seen + self._offset
        change[:, LINE] = np.nan
        estimate = Estimate(change, np.full((change.size,) * 2, np.nan), compared)
        shift = change[compared, 0].mean() if compared.any() else np.nan
        return Outcome(estimate, (float(shift), np.nan), recognised=False)

    def _compare(
        self, now: Scores, then: Scores, slope: np.ndarray | None = None, shared: float = 0.0
    ) -> Evidence:
        doubt = self._sweep.doubt(now, then) if self._sweep else None
        evidence = self.reference.model.compare(now, then, slope, shared, doubt)
        return replace(evidence, variance=self.dispersion * evidence.variance)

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
        standing = any(cause.kind != "weight" for cause in self._causes)
        return rate if standing and not self._creeping else rate / self._looks

    def _accumulate(self, window: Window, scores: Scores) -> list[Finding]:
        """Feed the cumulative test, and return what it has found."""
        reference = self.reference
        least = reference.scores.per_slice.sum()
        piece = self._creep.unseen(window, scores, least) if window.full else None
        if piece is not None:
            if not self._findings and not reference.shared(window):
                piece = self._fill_in(piece)
            rate = self._settings.false_alarm_rate * _CREEP_SHARE
            self._creep.add(piece, self.reference.scores, self._compare, rate)
        if (creep := self._creep.present(scores, self._compare)) is None:
            return []
        evidence = self._from_reference(self._compare(creep.recent, self.reference.scores))
        return _still_apart(creep.findings, evidence)

    def _fill_in(self, piece: Scores) -> Scores:
        """Give the reference the slices that it lacks, and return the rest.

        A slow stage goes on filling a slice until it leaves, so that the slice's span is not split
        between the reference and what is compared with it.
        """
        seen, lacking = piece.per_slice > 0, self.reference.scores.thin_slices
        slow = not seen[~lacking].all()
        self._filling = seen & (lacking | (self._filling & slow))
        if not self._filling.any():
            return piece
        self.reference.scores += piece.only(self._filling)
        self.reference.extent = None
        return piece.only(~self._filling)

    def _blind(self, evidence: Evidence) -> bool:
        """Whether this window could not have seen what stands, and so cannot clear it."""
        if not self._findings or self._creeping or not self._sweep:
            return False
        share, error = evidence.along(self._findings[0].change)
        return share + 2 * error > 1 and error > 0.25

    def _large_enough(self, findings: list[Finding]) -> list[Finding]:
        return [finding for finding in worth_naming(findings) if finding.energy >= self._least]


def _still_apart(findings: list[Finding], from_reference: Evidence) -> list[Finding]:
    """Those of the changes since some later time that lead away from the reference, not back."""
    # Where the reference is too poor to tell which, the change itself is still news.
    shares = [from_reference.along(finding.change) for finding in findings]
    return [
        finding
        for finding, (share, error) in zip(findings, shares, strict=True)
        if share > 0.5 or share + 2.5 * error > 1
    ]

"""Follows a change beyond the range in which the scores are linear in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...solver._change import Estimate, Evidence, Gauge
from ...solver._change_scores import Probe, Scores
from ...solver._change_template import in_slices
from ...solver._counts import Counts
from ...solver._fit import BandFit
from ._causes import Finding, diagnose, possible_causes

#: In line widths: a step this small needs no new probe, and a jump this large is not seen at all.
_SETTLED, _OUT_OF_REACH = 0.01, 0.3
_MOST_STEPS = 6

#: Takes a window's scores and the slope of their probe to the evidence against the reference.
Compare = Callable[[Scores, np.ndarray], Evidence]


@dataclass(frozen=True, eq=False)
class Reading:
    evidence: Evidence
    estimate: Estimate
    findings: list[Finding]
    #: The window's scores, if they were taken with the template unmoved.
    scores: Scores | None


class Follower:
    """Moves the template by what is significant, and by nothing else, until no more is left.

    A quiet window always meets the unmoved template, so its statistics are exactly linear.
    """

    def __init__(self, gauge: Gauge, exposure: np.ndarray) -> None:
        """``exposure`` holds the electrons that each slice of the template was made from."""
        self._exposure = exposure
        self._gauge, self.causes = gauge, possible_causes(gauge)
        self._move_to(np.zeros(gauge.shape))

    def read(self, counts: Counts, fit: BandFit, compare: Compare, rate: float) -> Reading:
        self._catch_up(counts, fit)
        gauge = self._gauge
        for step in range(_MOST_STEPS + 1):
            scores = self._probe.scores(counts)
            evidence = compare(scores, self._probe.slope).plus(self._move)
            findings = diagnose(evidence, self.causes, rate)
            explained = sum((f.change for f in findings), np.zeros(self._move.size))
            explained = explained.reshape(gauge.shape)
            if step == _MOST_STEPS or self._settled(evidence, explained):
                break
            # The scores flatten away from a line, so a long step cannot be trusted.
            ahead = explained - self._move
            self._move_to(explained - ahead * (1 - 1 / max(self._widths(ahead), 1.0)))
        unmoved = None if self._move.any() else scores
        return Reading(evidence, gauge.estimate(evidence, self._move), findings, unmoved)

    def _move_to(self, move: np.ndarray, probe: Probe | None = None) -> None:
        self._move = move
        self._probe = probe or (self._gauge.moved(move) if move.any() else self._gauge.probe)

    def _widths(self, change: np.ndarray) -> float:
        return float(np.max(np.linalg.norm(change, axis=1) / self._gauge.template.width))

    def _settled(self, evidence: Evidence, explained: np.ndarray) -> bool:
        if not explained.any():
            return not self._move.any()
        ahead = explained - self._move
        _, error = evidence.along(ahead)
        noise = np.sqrt(min(np.count_nonzero(ahead), ahead.shape[1])) + 2
        return self._widths(ahead) < _SETTLED or (error * noise > 1 and self._move.any())

    def _catch_up(self, counts: Counts, fit: BandFit) -> None:
        """Jump to where the solver sees the bands, if that is far off and suits the data better."""
        gauge = self._gauge
        supported = in_slices(fit.supported) & gauge.regions[..., None]
        weights = supported.sum(axis=(0, 1, 2), dtype=float) * self._exposure
        if not weights.any():
            return
        difference = (in_slices(fit.energy) - gauge.template.bands) @ (weights / weights.sum())
        seen = gauge.coefficients(difference)
        seen[:, -1] = self._move[:, -1]
        # A band that has faded is left where it was: its fit may have strayed to other intensity.
        faded = 2 * supported.any(axis=3).sum(axis=(1, 2)) <= gauge.regions.sum(axis=(1, 2))
        if faded.all():
            return
        seen[faded] = self._move[faded]
        seen[faded, 0] += np.median((seen - self._move)[~faded, 0])
        if self._widths(seen - self._move) > _OUT_OF_REACH:
            probe = gauge.moved(seen)
            if probe.likelihood(counts) > self._probe.likelihood(counts):
                self._move_to(seen, probe)

"""Follows a change beyond the range in which the scores are linear in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...solver._change import SURFACE, Evidence, Profile, Scorer, Scores, in_slices
from ...solver._core import BandFit, Counts
from ._causes import Finding, diagnose, possible_causes
from ._reference import ReferenceWindow

#: In line widths: a step that needs no new scorer, the range of the scores, and the longest step
#: that can be trusted, since they flatten away from a line.
_SETTLED, _REACH, _LONGEST_STEP = 0.01, 0.3, 0.5
_MOST_STEPS = 7
#: A jump must lower the profiles' χ² by this much, and by this factor. Otherwise a band that fades
#: could pass for a jump on to its neighbour.
_CLEAR_GAIN, _BETTER_MATCH = 60.0, 4.0

#: Takes a window's scores and the slope of their scorer to the evidence against the reference.
Compare = Callable[[Scores, np.ndarray], Evidence]
#: Waits for the window's fit, which only a large change needs.
FitOf = Callable[[], BandFit]


@dataclass(frozen=True, eq=False)
class Scored:
    """A window's scores under the template moved by a change."""

    move: np.ndarray
    scorer: Scorer
    scores: Scores


class Follower:
    """Moves the template by what is significant, and by nothing else, until no more is left.

    A quiet window always meets the unmoved template, so its statistics are exactly linear.
    """

    def __init__(self, reference: ReferenceWindow) -> None:
        self._model, self._profile = reference.model, reference.profile
        self._known = reference.known
        self.causes = possible_causes(reference.model)
        self._still = np.zeros(reference.model.shape)
        #: The last window's, if it was moved. Its scorer is slow to make.
        self._last: Scored | None = None

    def start(self, counts: Counts, fit: FitOf, known: Scores | None) -> Scored:
        """``known`` are the counts' scores under the unmoved template, if they are at hand."""
        move = self._jump(counts, fit)
        if known and not move.any():
            return Scored(move, self._model.scorer, known)
        return self._score(counts, move)

    def follow(
        self, counts: Counts, start: Scored, compare: Compare, rate: float
    ) -> tuple[Scored, Evidence, list[Finding]] | None:
        """The scores that leave no significant move; None if no move suits the counts."""
        move, last = start.move, self._last
        for steps_left in reversed(range(_MOST_STEPS)):
            scored = start if move is start.move else self._score(counts, move)
            evidence = compare(scored.scores, scored.scorer.slope).plus(move)
            findings = diagnose(evidence, self.causes, rate)
            explained = sum((f.change.reshape(move.shape) for f in findings), self._still)
            ahead = self._widths(explained - move)
            if self._settled(evidence, move, explained) or (not steps_left and ahead < _REACH):
                self._last = scored if move.any() else None
                return scored, evidence, findings
            if last and not move.any() and self._widths(explained - last.move) < ahead:
                move = last.move
            elif findings and ahead > _LONGEST_STEP:
                move = move + (explained - move) * _LONGEST_STEP / ahead
            else:
                move = explained
        self._last = None
        return None

    def _score(self, counts: Counts, move: np.ndarray) -> Scored:
        if self._last and move is self._last.move:
            scorer = self._last.scorer
        else:
            scorer = Scorer(self._model.changed(move)) if move.any() else self._model.scorer
        return Scored(move, scorer, scorer.scores(counts))

    def solver_view(self, fit: BandFit) -> np.ndarray | None:
        """The change from the template to the fit, where that supports enough of any band."""
        model = self._model
        supported = in_slices(fit.supported) & model.regions[..., None]
        weights = supported.sum(axis=(0, 1, 2), dtype=float) * self._known
        faded = 2 * supported.any(axis=3).sum(axis=(1, 2)) <= model.regions.sum(axis=(1, 2))
        if faded.all() or not weights.any():
            return None
        weights /= weights.sum()
        seen = model.coefficients(in_slices(fit.energy) @ weights - model.template.bands @ weights)
        # A band that has faded goes with the others: its fit may have strayed to their intensity.
        seen[faded] = 0.0
        seen[faded, 0] = np.median(seen[~faded, 0])
        return seen

    def _jump(self, counts: Counts, fit: FitOf) -> np.ndarray:
        """Where to start: unmoved, unless a far move makes the counts look like the reference's.

        That the template would suit them better is no reason: it may never have been right.
        """
        model, template = self._model, self._model.template
        last = self._last.move if self._last else self._still
        profile, middle = Profile.of(counts, template, self._known), len(template.energy)
        if not profile.intensity.any():
            return last if self._widths(last) > _REACH else self._still
        scan = profile.mismatch(self._profile, template)
        if scan[:, middle].sum() < _CLEAR_GAIN:
            return self._still
        rigid = self._still.copy()
        rigid[:, 0] = (scan.sum(axis=0).argmin() - middle) * template.step
        options = (last, 1.0), (rigid, _BETTER_MATCH), (self.solver_view(fit()), _BETTER_MATCH)
        best, most = self._still, _CLEAR_GAIN
        for move, factor in options:
            if move is None or self._widths((move - best)[:, SURFACE]) < _REACH:
                continue
            profile = Profile.of(counts, template, self._known, model.surfaces(move))
            left = profile.mismatch(self._profile, template)[:, middle]
            far = np.linalg.norm(move[:, SURFACE], axis=1) > _REACH * template.width
            gain = np.sum(scan[:, middle] - left)
            if gain > most and factor * left[far].sum() < scan[far, middle].sum():
                best, most = move, gain + _CLEAR_GAIN
        return best

    def _widths(self, change: np.ndarray) -> float:
        return float(np.max(np.linalg.norm(change, axis=1) / self._model.template.width))

    def _settled(self, evidence: Evidence, move: np.ndarray, explained: np.ndarray) -> bool:
        if not explained.any():
            return not move.any()
        ahead = explained - move
        if self._widths(ahead) < _SETTLED:
            return True
        noise = math.sqrt(np.count_nonzero(ahead, axis=1).max()) + 2
        return bool(move.any() and evidence.along(ahead)[1] * noise > 1)

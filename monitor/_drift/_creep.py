"""The cumulative test: the latest windows together against all before them.

The reference is only one of those earlier windows. Summing differences from it alone would add
up its own error, the same every time, until that raised an alarm for certain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

from ...solver._change import Evidence, Scores
from .._contracts import Extent, Window
from ._causes import Cause, Finding, diagnose

#: Each span of recent windows that is tested is at least this many times as long as the last.
_STRIDE = 2
#: A span is tested so many times while it is renewed, which keeps a long run's refreshes as cheap
#: as a short one's. While an alarm stands, every span is tested every time.
_LOOKS = 8
#: The sample has returned when newer electrons fall short of the creep by this many errors.
_RETURNED = 3.0

CompareScores = Callable[[Scores, Scores], Evidence]


@dataclass(frozen=True, eq=False)
class Creep:
    findings: list[Finding]
    recent: Scores
    earlier: Scores


class CreepTest:
    """Keeps windows that share no electrons in blocks that double with age, so memory is small."""

    def __init__(self, causes: list[Cause], counted: tuple[Extent, Scores] | None) -> None:
        """``counted`` is the reference's own window, where later ones may overlap it."""
        self._causes, self._last = causes, counted
        self._growing = False
        self.forget()

    def forget(self) -> None:
        self._blocks: list[tuple[int, Scores]] = []
        self._creep: Creep | None = None

    def unseen(self, window: Window, scores: Scores, least: float) -> Scores | None:
        """The scores of electrons not yet counted, when a window's worth has come together.

        A window that only grows yields its growth, once that amounts to ``least`` electrons.
        """
        piece, self._growing = scores, False
        if self._last and window.shared(self._last[0]):
            last, its_scores = self._last
            growth, self._growing = window.electrons - last.electrons, window.first == last.first
            if not self._growing or growth < max(least, last.electrons / 4):
                return None
            piece = scores.since(its_scores)
        self._last = window.extent, scores
        return piece

    def add(self, piece: Scores, reference: Scores, compare: CompareScores, rate: float) -> None:
        blocks = self._blocks = [*self._blocks, (1, piece)]
        for i in range(len(blocks) - 3, -1, -1):
            if i + 2 < len(blocks) and blocks[i][0] == blocks[i + 2][0]:
                blocks[i : i + 2] = [(2 * blocks[i][0], blocks[i][1] + blocks[i + 1][1])]
        sizes, sums = zip(*blocks, strict=True)
        # For each span, by its number of blocks: whether it is due.
        splits: dict[int, bool] = {}
        tested = 0
        for count, windows in enumerate(accumulate(reversed(sizes)), 1):
            if windows >= max(2, _STRIDE * tested):
                every = 2 ** max(windows // _LOOKS, 1).bit_length() // 2
                splits[count] = bool(self._creep) or sum(sizes) % every == 0
                tested = windows
        latest = (s for count, s in enumerate(accumulate(reversed(sums)), 1) if count in splits)
        before = accumulate(sums[:-1], initial=reference)
        earliest = [s for count, s in enumerate(before) if len(sums) - count in splits]
        # As for a single window, holding an alarm takes less than raising one.
        rate /= 1 if self._creep else max(len(splits), 1)
        self._creep, strongest = None, 0.0
        shorter: list[Scores] = []
        for due, recent, earlier in zip(splits.values(), latest, reversed(earliest), strict=True):
            found = diagnose(compare(recent, earlier), self._causes, rate) if due else []
            if found and found[0].strength > strongest:
                self._creep, strongest = Creep(found, recent, earlier), found[0].strength
                for newer in shorter:
                    if self._undone(newer, compare):
                        return
            shorter.append(recent)

    def present(self, scores: Scores, compare: CompareScores) -> Creep | None:
        """The creep, unless the present window, with these scores, shows it to be undone."""
        # A growing window holds the earlier electrons too, and would always seem to have returned.
        return self._creep if self._growing or not self._undone(scores, compare) else None

    def _undone(self, newer: Scores, compare: CompareScores) -> bool:
        if self._creep:
            evidence = compare(newer, self._creep.earlier)
            share, error = evidence.along(self._creep.findings[0].change)
            if share < min(1 - _RETURNED * error, 0.5):
                self.forget()
        return self._creep is None

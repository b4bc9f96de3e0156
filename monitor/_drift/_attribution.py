"""Which causes the measured counts themselves bear out.

The tests of the lines answer to anything that happens near a band. Here their findings compete
with the other causes for the difference between two windows, so that each change is named once.
"""

import math

import numpy as np

from ...solver._change import ChangeModel, Contest, WindowPair
from .._contracts import AlarmKind
from ._causes import Diagnosis, Finding, threshold

#: The tests that share the rate: shift, image, new state, weight, the edge's level and its width,
#: and the shift of bands and edge together.
_TESTS = 7
#: The error of one of the edge's readings, as a share of any other change near the edge.
_EDGE_CROSSTALK = 0.07
#: Bands that have moved are doped if they are this many errors from an edge that has not.
_LIKELY = 3.0
#: The counts' reading of the shift replaces the lines' if its error is this many times smaller.
KEENER = 2.0
#: More than this share of the electrons in new places is no new state, but another spectrum.
_ANOTHER_SPECTRUM = 0.15


class Attribution:
    """The causes of one window's difference from the reference. Some are the lines' findings."""

    def __init__(
        self, pair: WindowPair, model: ChangeModel, findings: list[Finding], rate: float
    ) -> None:
        self._pair, self._rate, d = pair, rate / _TESTS, pair.difference
        self._sigmas = math.sqrt(threshold(1, self._rate))
        moved, warmed = self._edge_changes()
        contest = Contest(d.lines, d.whole, d.noise, d.relit())
        contest.enter("shift", [d.raised], 0 if moved else threshold(1, self._rate))
        contest.enter("background", d.background, threshold(1, self._rate))
        contest.enter("image", d.displaced + d.model_displaced, threshold(6, self._rate))
        for finding in (f for f in findings if f.kind != "shift"):
            patterns = d.patterns_of(model.changed(finding.change.reshape(model.shape)))
            # Its pattern was fitted to these very electrons, noise and all.
            contest.enter(finding, patterns, threshold(len(finding.parameters) + 1, self._rate))
        contest.run()
        state = self._new_state(contest)
        lines = [finding for finding in findings if finding in contest.taken]
        shift, image = self._motion(contest)
        own = next((f for f in findings if f.kind == "shift"), None)
        refuted = len(findings) - len(lines) - bool(own)
        #: The bands' rigid shift; and whether the lines' tests were misled about it or know less.
        self.shift, self.overruled = shift, True
        if own and not refuted and own.error < KEENER * shift.error:
            self.overruled = abs(own.size - shift.size) > self._sigmas * shift.error
        shifts = [own if own and not self.overruled else shift]
        # Bands and edge may show a shift together that neither shows alone.
        jointly = (
            self._pair.edge and not contest.taken and shift.energy > self._sigmas * shift.error
        )
        if "shift" not in contest.taken and not jointly:
            shifts = []
        causes = [*self._against_edge([*shifts, *lines], moved), *image, *state, *warmed]
        # The lines' tests are the keener ones, so they stand where nothing else is seen. A mask
        # misleads them, as the reference's sums hold the nodes that it hides.
        standing = [] if causes or np.isnan(pair.now.totals).any() else findings
        self.overruled &= bool(not standing and (refuted or shifts))
        #: Whether the bands did no more than shift.
        self.rigid = not (lines or image or state)
        #: Whether the causes describe the difference; None if the counts show none.
        self.complete = d.is_explained(contest.left(contest.taken)) if causes else None
        if state and state[0].size > _ANOTHER_SPECTRUM:
            self.complete = False
        self.causes = (causes or self._against_edge([*standing], [])) + self._weights(contest)

    def _edge_changes(self) -> tuple[list[Diagnosis], list[Diagnosis]]:
        """The edge's move and the change of its width, each if it is significant."""
        if (edge := self._pair.edge) is None or (change := self._pair.edge_change) is None:
            return [], []

        def tested(kind: AlarmKind, size: float, error: float, beside: float) -> list[Diagnosis]:
            error = math.hypot(error, _EDGE_CROSSTALK * beside)
            found = Diagnosis(kind, size, error, energy=abs(size))
            return [found] if abs(size) > self._sigmas * error else []

        bands = self._pair.shift
        doped, moves = abs(bands - change.level), max(abs(bands), abs(change.level))
        return (
            tested("shift", change.level, change.level_error, doped + abs(change.width)),
            tested("temperature", change.width, change.width_error, min(moves, 2 * edge.width)),
        )

    def _against_edge(self, causes: list[Diagnosis], moved: list[Diagnosis]) -> list[Diagnosis]:
        """What the bands have done and the Fermi edge has not is doping."""
        if (edge := self._pair.edge_change) is None:
            return causes
        level, named = sum(cause.size for cause in moved), list[Diagnosis]()
        for cause in causes:
            size, error = cause.size, cause.error
            if cause.kind == "shift":
                apart = math.hypot(error, edge.level_error, _EDGE_CROSSTALK * edge.level)
                if abs(size - edge.level) < (self._sigmas if moved else _LIKELY) * apart:
                    named.append(cause)
                    continue
                size, error = size - level, apart if moved else error
            doping = Diagnosis("doping", size, error, cause.band, energy=abs(size))
            named.append(doping if cause.kind in ("shift", "band") else cause)
        return named if any(cause.kind == "shift" for cause in named) else [*moved, *named]

    def _new_state(self, contest: Contest) -> list[Diagnosis]:
        """Sought first without the lines' findings, which may mimic it, and then beside them."""
        d, state = self._pair.difference, None
        least = threshold(1, self._rate / d.residual.size)
        tried: list[list] = []
        for given in (
            lambda name: name in ("shift", "background"),
            lambda name: name != "new_state",
        ):
            if (others := list(filter(given, contest.taken))) in tried:
                break
            tried.append(others)
            state = d.new_state(contest.left(others), least + contest.allowance(others))
            if state or "new_state" in contest.taken:
                contest.enter("new_state", state.patterns if state else [], least)
                contest.run()
        if state is None or "new_state" not in contest.taken:
            return []
        place = dict(zip(("kx", "ky", "energy"), state.place, strict=True))
        return [Diagnosis("new_state", state.share, state.error, details=place)]

    def _motion(self, contest: Contest) -> tuple[Diagnosis, list[Diagnosis]]:
        """The rigid shift, by the edge too if that agrees; and the image's move if it was taken."""
        d, moved = self._pair.difference, "image" in contest.taken
        others = contest.patterns([n for n in contest.taken if n not in ("shift", "image")])
        sizes, errors = d.motion([d.raised, *d.displaced * moved, *others])
        size, error = float(d.shift + sizes[0]), float(errors[0])
        edge = self._pair.edge_change
        if edge and abs(size - edge.level) < _LIKELY * (
            apart := math.hypot(error, edge.level_error)
        ):
            size += (edge.level - size) * (error / apart) ** 2
            error *= edge.level_error / apart
        shift = Diagnosis("shift", size, error, energy=abs(size))
        if not moved:
            return shift, []
        change = np.tensordot(sizes[1:4], d.displaced, 1)
        seen = d.lines(change)
        # The patterns are slopes, whose error grows as the square of the change they predict.
        errors = np.hypot(errors, sizes * np.average(change.ravel() ** 2, weights=seen**2))
        names = "kx", "ky", "angle", "kx_error", "ky_error", "angle_error"
        move = dict(zip(names, [*sizes[1:4].tolist(), *errors[1:4].tolist()], strict=True))
        energy = np.linalg.norm(seen) / np.linalg.norm(d.lines(d.raised))
        length, error = math.hypot(*sizes[1:3]), float(errors[1:3].max())
        return shift, [Diagnosis("image", length, error, None, move, float(energy))]

    def _weights(self, before: Contest) -> list[Diagnosis]:
        """The bands that have gained or lost intensity, given all else that has changed."""
        d = self._pair.difference
        contest = Contest(d.weights, d.weights(d.observed), d.noise)
        contest.enter("given", [d.raised, *before.patterns(before.taken)], 0)
        contest = Contest(d.weights, contest.left(["given"]), d.noise)
        least = threshold(1, self._rate / len(d.shares)) + before.allowance(before.taken)
        for component, share in enumerate(d.shares):
            contest.enter(component, [share], least)
        contest.run()
        if not contest.taken:
            return []
        changed = np.array([n in contest.taken for n in range(len(d.shares))])
        sizes = d.brightening(changed).tolist()
        # The last component is the background, whose change is no news.
        return [
            Diagnosis("weight", sizes[n], abs(sizes[n]) / math.sqrt(contest.explained([n])), n)
            for n in np.flatnonzero(changed[:-1]).tolist()
        ]

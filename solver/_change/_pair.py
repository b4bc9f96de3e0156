"""A window and its reference, brought into line along energy, with the Fermi edge of each."""

import math

import numpy as np
from scipy import fft

from .._analysis import EdgeFit, fit_edge, follow_edge
from ._coarse import CoarseCounts, CoarseTemplate
from ._difference import Difference

#: A shift is undone, in at most so many steps, if it exceeds so many of its errors.
_MOST_STEPS, _SIGNIFICANT = 5, 3.5
#: An edge acts on the spectrum to this many of its widths either side.
_EDGE_REACH = 5.0
#: The error of a change of the edge's width, beyond noise, as a share of that change.
_WARMING_ERROR = 0.06


class WindowPair:
    def __init__(
        self,
        now: CoarseCounts,
        then: CoarseCounts,
        model: CoarseTemplate,
        shared: int,
        edges: tuple[EdgeFit, EdgeFit] | None,
    ) -> None:
        """``shared`` electrons are in both. ``edges`` are the reference's Fermi edge as the solver
        states it, and as `follow_edge` does, which knows no lines and so serves only for changes.
        """
        edge, template = edges and edges[1], model.template
        self.now, self.then, self._energy = now, then, template.energy
        unshared = now.unshared(then, shared)

        def aligned(shift: float, other: EdgeFit | None = edge) -> Difference:
            rows = math.inf, -math.inf
            if edge and other:
                reach = _EDGE_REACH * max(edge.width, other.width)
                levels = edge.level, other.level - shift
                rows = min(levels) - reach, max(levels) + reach
            return Difference((now, then), model, unshared, shift, rows)

        d = aligned(0.0)
        if abs(far := self._best_match()) > template.width.min() / 2:
            d = min(d, aligned(far), key=lambda option: np.mean(option.residual**2))
        for steps_left in reversed(range(_MOST_STEPS)):
            (step,), (error,) = d.motion([d.raised])
            #: The rigid shift of the bands that fits best, in eV.
            self.shift = float(d.shift + step)
            reach = abs(self.shift) < np.ptp(self._energy) / 2
            if not (steps_left and reach and abs(step) > (1 if d.shift else _SIGNIFICANT) * error):
                break
            d = aligned(self.shift)
        #: The edge as it is now, and its change. Both are None unless both windows show it.
        self.edge, self.edge_change = self._edges(edges, d) if edges else (None, None)
        change = self.edge_change
        if change and abs(change.level) + _EDGE_REACH * change.width > template.step:
            d = aligned(d.shift, self.edge)
        self.difference = d

    def _best_match(self) -> float:
        """The shift in whole bins at which the nodes' spectra correlate best."""
        bins, roots = len(self._energy), [np.sqrt(side.cube) for side in (self.now, self.then)]
        size = fft.next_fast_len(bins + bins // 2 + 1, real=True)
        now, then = (fft.rfft(r - r.mean(axis=3, keepdims=True), size) for r in roots)
        match = np.roll(fft.irfft(np.sum(now * then.conj(), (0, 1, 2)), size), bins // 2)[:bins]
        return float((match.argmax() - bins // 2) * (self._energy[1] - self._energy[0]))

    def _edges(
        self, edges: tuple[EdgeFit, EdgeFit], d: Difference
    ) -> tuple[EdgeFit | None, EdgeFit | None]:
        (stated, known), energy = edges, self._energy
        # Only what lies on the axis in both windows is fitted, as a shift carries the rest off it.
        step = abs(energy[1] - energy[0])
        ends = energy.min() + max(self.shift, 0), energy.max() + min(self.shift, 0)
        in_now, in_then = (
            np.clip(np.minimum(at - ends[0], ends[1] - at) / step - 1, 0, 1)
            for at in (energy, energy + self.shift)
        )
        spectrum, near = self.now.summed(self.then), (known.level, known.level + d.shift)
        if (found := follow_edge(spectrum, energy, near, known.width, in_now)) is None:
            return None, None
        # Over one range, so that a density of states that the model cannot follow cancels.
        width = max(found.width, known.width)
        now = fit_edge(spectrum, energy, found, width, in_now)
        then = fit_edge(self.then.summed(self.now), energy, known, width, in_then)
        if now is None or then is None:
            return None, None
        level, width, apart = now.level - then.level, now.width - then.width, math.sqrt(d.noise)
        errors = np.array([(side.level_error, side.width_error) for side in (now, then, stated)])
        # The ranges that suit a warm edge and a cold one see different densities of states.
        errors[0, 1] = math.hypot(errors[0, 1], _WARMING_ERROR * width / apart)
        present = np.hypot(math.sqrt(d.dispersion) * errors[0], errors[2])
        return (
            EdgeFit(stated.level + level, stated.width + width, *present.tolist()),
            EdgeFit(level, width, *(apart * np.hypot(errors[0], errors[1])).tolist()),
        )

"""The intensity against the distance from each band, summed along it.

Scores see a line move only while it stays within about its width. Profiles are crude, but tell
how well any move, however large, brings one histogram into line with another.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core import Counts
from ._template import Template

#: At most about this many occupied voxels are looked at.
_SAMPLE = 60_000
#: Profiles are compared within this many line widths of the band.
_REACH = 1.5


@dataclass(frozen=True, eq=False)
class Profile:
    """(band, offset) arrays, in energy bins from minus to plus the whole range."""

    intensity: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(
        cls, counts: Counts, template: Template, slices: np.ndarray, moves: np.ndarray | None = None
    ) -> "Profile":
        """In a mask of ``slices``, along the template's bands displaced by (kx, ky) ``moves``."""
        entries = np.arange(len(counts.bin), step=1 + len(counts.bin) // _SAMPLE)
        if len(entries) > 1:
            # Even steps through full spectra would keep meeting the same energies.
            entries = entries[:-1] + np.random.default_rng(0).integers(0, np.diff(entries))
        nodes = np.searchsorted(counts.start, entries, side="right") - 1
        inside = (template.cell.ravel()[nodes // len(slices)] >= 0) & slices[nodes % len(slices)]
        entries, nodes, bins = entries[inside], nodes[inside], len(template.energy)
        value, energy = counts.value[entries].astype(float), template.energy[counts.bin[entries]]
        value /= value.sum() or 1.0
        intensity, variance = np.zeros((2, len(template.bands), 2 * bins + 1))
        for b, band in enumerate(template.bands):
            away = energy - band.ravel()[nodes]
            if moves is not None:
                away -= moves[b].ravel()[nodes // len(slices)]
            at = np.clip(np.rint(away / template.step) + bins, 0, 2 * bins).astype(int)
            intensity[b] = np.bincount(at, value, 2 * bins + 1)
            variance[b] = np.bincount(at, value**2, 2 * bins + 1)
        return cls(intensity, variance)

    def mismatch(self, then: "Profile", template: Template) -> np.ndarray:
        """(band, offset): χ² against the lines of ``then``, less what noise gives, were this
        profile moved back by each offset."""
        out, middle = np.empty(self.intensity.shape), self.intensity.shape[1] // 2
        for b, width in enumerate(template.width / template.step):
            # Groups of bins a third of a line wide hold enough electrons to be compared.
            group = max(1, round(width / 3))
            reach = round(_REACH * width / group) * group
            now, before = (
                [_grouped(row[b], group, reach) for row in (p.intensity, p.variance)]
                for p in (self, then)
            )
            # An empty group of a sparse histogram has the variance that the other one implies.
            implied = before[0][middle] * self.variance[b].sum() + now[0] * then.variance[b].sum()
            variance = np.maximum(now[1] + before[1][middle], implied)
            terms = (now[0] - before[0][middle]) ** 2 / np.maximum(variance, 1e-30)
            out[b] = np.sum(terms - (variance > 0), axis=1)
        return out


def _grouped(row: np.ndarray, group: int, reach: int) -> np.ndarray:
    """(offset, group): the sums over groups of bins about each offset."""
    sums = np.convolve(np.pad(row, reach), np.ones(group), "same")
    return sliding_window_view(sums, 2 * reach + 1)[:, ::group]

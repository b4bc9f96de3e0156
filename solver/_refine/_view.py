"""What a fit looks at: the folded counts, the voxels near the bands, and each spectrum's total.

Likelihoods compare only over one view, so it is held while a fit runs and is shared among rivals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline

from .._core import EVERY_CELL, Cells, Counts, Domain, Sites, merge_rows
from .._search import MEDIAN_BEND, Edge, Prepared, Scales, lit_nodes
from ._kernels import HEIGHT_TERMS, MOST_TERMS, Engine

#: How much a detector's gain is taken to vary from node to node, at least.
_GAIN = 0.03
#: Spectra that hold this many electrons on average are seldom empty.
_NEVER_EMPTY = 3
#: A Fermi edge is fitted over this many kT either side.
_EDGE_REACH = 6
#: The background's knots are this many line widths apart, so that it cannot pass for a line.
_KNOTS = 4
#: A line that spans a tenth of the range is half lost if each spectrum's total is left out.
_BROAD = 0.1


class View(NamedTuple):
    """Each is by row, a cell at one slice. See `Spectra`."""

    window: np.ndarray
    trust: np.ndarray
    exposure: np.ndarray  # the counts expected of a typical spectrum

    def of(self, cells: Cells, slices: int) -> "View":
        """The rows of some cells."""
        by_cell = (part.reshape(-1, slices, *part.shape[1:])[cells] for part in self)
        return View(*(part.reshape(-1, *part.shape[2:]) for part in by_cell))


@dataclass(frozen=True, eq=False)
class Data:
    """Spectra, and the back end that compares models with them."""

    prepared: Prepared
    domain: Domain
    engine: Engine
    scales: Scales
    #: For a quick look, all electrons around each of these are put into its cell.
    sites: Sites | None = None

    @cached_property
    def _cell_of(self) -> np.ndarray:
        cells, sites = self.domain.cell_of, self.sites
        return cells if sites is None else sites.cells[sites.of_cell[cells]]

    def _sum(self, nodes: np.ndarray) -> np.ndarray:
        return np.bincount(self._cell_of, nodes.ravel(), self.domain.cells)

    @property
    def cells(self) -> Cells:
        """Those that `counts` holds."""
        return EVERY_CELL if self.sites is None else self.sites.cells

    @cached_property
    def at_nodes(self) -> Counts:
        """(*nodes, energy), in the bins of the scales."""
        return self.prepared.counts.merged(self.scales.factor)

    @cached_property
    def counts(self) -> Counts:
        """(cell, slice, energy)."""
        if self.sites is None:
            return self.domain.fold(self.at_nodes)
        shape = len(self.sites.cells), 1, len(self.scales.energy)
        return merge_rows(self.at_nodes, self.sites.of_cell[self.domain.cell_of], shape)

    @cached_property
    def _totals(self) -> np.ndarray:
        """(*momentum nodes, slice)."""
        return self.prepared.counts.node_totals.reshape(*self.domain.shape, -1)

    @cached_property
    def lit(self) -> np.ndarray:
        """Which nodes lie on the detector."""
        return lit_nodes(self._totals.sum(axis=-1), self.scales.gain)

    @cached_property
    def _exposure(self) -> np.ndarray:
        nodes = self._sum(self.lit).clip(1)
        return np.outer(nodes, self._totals[self.lit].mean(axis=0) + 1e-30).astype(np.float32)

    @cached_property
    def _steady(self) -> np.ndarray:
        """`Spectra.trust` for an upright band, from how much the totals scatter between nodes."""
        totals, gain = self._totals.sum(axis=-1), self.scales.gain
        whole = ndimage.minimum_filter(self.lit, 3)
        good = whole[1:-1] & (totals[1:-1] > 0)
        bend, level = np.diff(totals, 2, axis=0)[good], totals[1:-1][good]
        scatter = np.median((bend**2 / MEDIAN_BEND - gain * level) / level**2) if good.any() else 0
        trust = np.maximum(gain, self._exposure * _GAIN**2) / (_GAIN**2 + max(scatter, 0))
        # Empty spectra are passed over, so where they are common the rest are too bright.
        usual = ndimage.uniform_filter(self._totals, 5, axes=range(totals.ndim))
        usual = np.stack([self._sum(one) for one in np.moveaxis(usual, -1, 0)], axis=1)
        trust = trust * np.clip(usual / gain - _NEVER_EMPTY, 0, 1)
        # The rim of the detector is only partly lit, and would pass for an upright band.
        return trust * (self._sum(self.lit & ~whole) == 0)[:, None]

    def view(
        self,
        bands: Sequence[np.ndarray],
        reach: Sequence[np.ndarray],
        steep: np.ndarray,
        edge: Edge | None,
    ) -> View:
        """The bins within ``reach``, (band, cell), of any of several (band, cell, slice or 1).

        ``steep`` is the `steepness` of (band, cell).
        """
        scales, cells, slices = self.scales, self.domain.cells, self._totals.shape[-1]
        sides = [np.maximum(one, 4 * scales.step)[..., None] for one in reach]
        low = reduce(np.minimum, map(np.subtract, bands, sides))
        high = reduce(np.maximum, map(np.add, bands, sides))
        ends = np.zeros((cells, slices, len(low) + 1, 2), np.float32)
        ends[:, :, :-1, 0], ends[:, :, :-1, 1] = (
            scales.position(end).transpose(1, 2, 0) + shift
            for end, shift in ((low, 0.5), (high, 1.5))
        )
        if edge is not None:
            side = _EDGE_REACH * edge.thermal + scales.width + scales.step / 2
            ends[:, :, -1] = scales.position(edge.level + np.array([-side, side])) + 1
        window = np.clip(ends.reshape(cells * slices, -1, 2), *self.outline)
        trust = self._steady * steep.max(axis=0)[:, None]
        return View(
            window.astype(np.int32), trust.astype(np.float32).ravel(), self._exposure.ravel()
        )

    @cached_property
    def outline(self) -> tuple[np.ndarray | int, np.ndarray | int]:
        """The first bin on the detector, and the first beyond it, as (row, 1, 1) or for all."""
        bins = len(self.scales.energy)
        lowest = int(np.searchsorted(self.scales.energy, self.scales.bottom))
        if self.prepared.outline is None:
            return lowest, bins
        # Of a cell, only what lies on the detector at all of its nodes can be used.
        spare = len(self.scales.unmerged.energy) % self.scales.factor
        outline = (self.prepared.outline - spare).clip(0).reshape(len(self.domain.cell_of), -1, 2)
        outline = -(outline * [-1, 1] // self.scales.factor)
        shared = np.full((self.domain.cells, *outline.shape[1:]), -bins)
        np.maximum.at(shared, self._cell_of, outline)
        first, stop = np.abs(shared).reshape(-1, 1, 1, 2).transpose(3, 0, 1, 2)
        return first.clip(lowest), np.maximum(stop, first.clip(lowest))


def steepness(scales: Scales, slope: np.ndarray) -> np.ndarray:
    """From 0 to 1, how much of a line shows along momentum rather than within each spectrum."""
    slant = scales.slant(slope)
    broad = np.square(slant * float(scales.width / (_BROAD * scales.span)))
    return ((not scales.transposed) * (1 - slant**-2) * broad / (1 + broad)).astype(np.float32)


def background_shapes(scales: Scales, view: View, edge: Edge | None) -> np.ndarray:
    """Bumps of unit area that span the view's energies, as (term, energy)."""
    used, bins = view.window[view.window[..., 0] < view.window[..., 1]], len(scales.energy)
    low, high = (used.min(), max(used.max() - 1, used.min() + 1)) if used.size else (0, bins - 1)
    if edge is not None:
        # Across the edge it goes on level, or the one could stand in for the other.
        high = np.clip(scales.position(np.array(edge.shoulder)), low + 1, high)
    spans = int(np.clip((high - low) * scales.step / (_KNOTS * scales.width), 1, MOST_TERMS - 2))
    knots = np.concatenate([[low] * 2, np.linspace(low, high, spans + 1), [high] * 2])
    shapes = BSpline.design_matrix(np.clip(np.arange(bins), low, high), knots, 2).toarray().T
    return (shapes * (spans + 2) / (high - low)).astype(np.float32, order="C")


def trend_shapes(scales: Scales, top: float) -> np.ndarray:
    """Legendre polynomials over the energies below ``top``, less the constant: (term, energy)."""
    x = np.interp(scales.energy, [scales.energy[0], max(top, scales.energy[1])], [-1, 1])
    return np.polynomial.legendre.legvander(x, HEIGHT_TERMS).T[1:]

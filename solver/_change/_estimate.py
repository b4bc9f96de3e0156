"""How the bands differ between two histograms, in Zernike terms, with the full covariance.

A change is an array (band, column) in eV: each band's Zernike coefficients, then the change of its
line's full width and of its Lorentzian share times that width.
Matrices act on that array flattened.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from .._analysis import ZernikeBasis, zone_basis, zone_nodes
from .._core import BandFit, Counts, Problem, Zone, side_by_side
from ._scores import LINE_TERMS, Scorer, Scores
from ._template import Template, in_slices

#: A change's columns: all Zernike terms, those after the piston, and the line's.
SURFACE, SHAPE, LINE = np.s_[:-LINE_TERMS], np.s_[1:-LINE_TERMS], np.s_[-LINE_TERMS:]
WIDTH = -LINE_TERMS

#: The order is lowered until all bands together have no more terms than this.
MAX_UNKNOWNS = 1300
#: Cells for each Zernike term, on a plane and on each slice of a fourth axis.
_CELLS_A_TERM = (8, 4)
#: A band is left out of cells that say less about it than this share of its better cells.
_DIMMEST = 0.04
#: The lines' relative brightness counts as changed above this χ² a term.
_RELIT = 2.0
#: The variance of this many electrons is always added: a handful cannot give their own.
_LEAST_ELECTRONS = 10.0
#: Windows count as sharing at most this part: a handful of new electrons is not Gaussian.
_MOST_SHARED = 0.995
#: The widths of the priors on an offset, a shape term and a broadening, in line widths. They
#: matter only where the data say next to nothing.
_PRIOR = (10.0, 0.25, 2.0)
#: No template parts overlapping lines perfectly. This is the error of the same three, in line
#: widths, that is allowed when the bands' relative brightness changes by a factor e.
_CROSSTALK = (0.008, 0.003, 0.03)


@dataclass(frozen=True, eq=False)
class Evidence:
    """Statistics whose mean is ``slope @ change``, and their covariance."""

    score: np.ndarray
    slope: np.ndarray
    variance: np.ndarray

    def plus(self, change: np.ndarray, covariance: np.ndarray | None = None) -> "Evidence":
        """The evidence for this change with another added, which has errors of its own."""
        variance = self.variance
        if covariance is not None:
            variance = variance + self.slope @ covariance @ self.slope.T
        return Evidence(self.score + self.slope @ change.ravel(), self.slope, variance)

    def along(self, change: np.ndarray) -> tuple[float, float]:
        """What multiple of ``change`` has happened, and its error."""
        x = change.ravel()
        slope = x @ self.slope @ x
        if slope <= 0:
            return 0.0, np.inf
        return x @ self.score / slope, np.sqrt(max(x @ self.variance @ x, 0)) / slope


@dataclass(frozen=True, eq=False)
class Estimate:
    change: np.ndarray
    covariance: np.ndarray
    #: (band,): whether the data place the band at all.
    compared: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0)).reshape(self.change.shape)


class ChangeModel:
    """A template, and for each band a basis on the part of the zone where it can be measured."""

    def __init__(
        self, axes: tuple[np.ndarray, ...], order: int, scorer: Scorer, regions: np.ndarray
    ) -> None:
        self.scorer, self.template, self.regions = scorer, scorer.template, regions
        order = _within_limit(order, len(regions))
        self.whole = zone_basis(axes, None, order, regions.max(axis=0))
        made = {self.whole.region.tobytes(): self.whole}
        for region in regions:
            if region.any() and region.tobytes() not in made:
                made[region.tobytes()] = zone_basis(axes, None, order, region)
        self.bases = [made.get(region.tobytes()) for region in regions]
        self.shape = (len(regions), len(self.whole.orders) + LINE_TERMS)
        #: (band, column, cell): what each unknown amounts to in each cell.
        self._design = np.array([self._cell_means(basis) for basis in self.bases])
        # Outside its region a band is not measured, but its offset still disturbs its neighbours.
        self._reach = self._design.copy()
        self._reach[:, 0] = self._reach[:, LINE] = 1.0
        self._least_variance = (
            scorer.slope.mean(axis=0) * _LEAST_ELECTRONS / len(self.template.share)
        )
        #: The columns and the scorer's unknowns that stand for a move, and for each line term.
        self._kinds = [
            (columns, slice(kind * len(regions), (kind + 1) * len(regions)))
            for kind, columns in enumerate((SURFACE, np.s_[WIDTH:-1], np.s_[-1:]))
        ]

    @classmethod
    def of(
        cls, problem: Problem, counts: Counts, fit: BandFit, zone: Zone | None, order: int
    ) -> "tuple[ChangeModel, Scores] | None":
        """A model and the scores of ``counts``, or None where no band is supported in the zone."""
        supported = in_slices(fit.supported).any(axis=3) & zone_nodes(problem.axes, zone)
        if not supported.any():
            return None
        terms = _terms(max(_within_limit(order, len(supported)), 4))
        cells = _CELLS_A_TERM[len(problem.axes) > 2] * terms
        template = Template.of(problem, counts, fit, supported.any(axis=0), cells)
        scorer = Scorer(template)
        scores = scorer.scores(counts)
        # Symmetry can support nodes that no electron reached, and they say nothing of a change.
        own = np.einsum("scbb,sc->bc", scorer.slope, scores.electrons)[: len(supported)]
        density = own / np.bincount(template.cell[template.cell >= 0])
        regions = np.zeros_like(supported)
        for band, values in enumerate(density[:, template.cell]):
            if (lit := supported[band] & (values > 0)).any():
                regions[band] = lit & (values > _DIMMEST * np.quantile(values[lit], 0.75))
        return (cls(problem.axes, order, scorer, regions), scores) if regions.any() else None

    def coefficients(self, bands: np.ndarray) -> np.ndarray:
        """(band, kx, ky) as a change without broadening. A band with no region gets zeros."""
        change = np.zeros(self.shape)
        for band, basis in enumerate(self.bases):
            if basis:
                change[band, SURFACE] = basis.coefficients(bands[band][None])[0]
        return change

    def surfaces(self, change: np.ndarray) -> np.ndarray:
        """A change as (band, kx, ky) maps. Beyond its region a band moves by its offset."""
        surfaces = np.zeros(self.regions.shape) + change[:, :1, None]
        for band, basis in enumerate(self.bases):
            if basis:
                surfaces[band, basis.region] = basis.values @ change[band, SURFACE]
        return surfaces

    def changed(self, change: np.ndarray) -> Template:
        """The template that expects ``change``, which keeps a large one within the linear range."""
        t = self.template
        rigid = np.median(change[self.regions.any(axis=(1, 2)), 0])
        bins = np.arange(len(t.energy))
        source = bins - rigid / (t.energy[1] - t.energy[0])

        def carried(rows: np.ndarray) -> np.ndarray:
            return np.array([np.interp(source, bins, row) for row in rows])

        width = np.clip(t.width + change[:, WIDTH], t.width / 3, 5 * t.width)
        return replace(
            t,
            bands=t.bands + self.surfaces(change).astype(np.float32)[..., None],
            width=width,
            lorentzian=np.clip(t.lorentzian + change[:, -1] / width, 0, 1),
            background=carried(t.background),
            shapes=carried(t.shapes),
            edge=carried(t.edge[None])[0],
        )

    def compare(
        self,
        now: Scores,
        then: Scores,
        slope: np.ndarray | None = None,
        shared: float = 0.0,
        doubt: np.ndarray | None = None,
    ) -> Evidence:
        """The evidence for a change from ``then`` to ``now``, which have ``shared`` electrons.

        Each cell of each slice is compared only with itself, and each side is weighted by the
        other's brightness. So whatever the template gets wrong cancels, also when the flux, the
        matrix element or the coverage of the fourth axis has changed.

        ``slope`` is that of the scorer that took ``now``. ``doubt`` is (slice, band) in eV: how far
        the two may differ in a slice for reasons that are no change of the sample.
        """
        # The part of both windows' electrons that is in the first, for each (slice, cell, 1).
        # One more electron, shared as the whole slice's are, steadies cells that are nearly empty.
        exposure = (now.per_slice / np.maximum(now.per_slice + then.per_slice, 1e-9))[:, None]
        of_cell = ((now.electrons + exposure) / (now.electrons + then.electrons + 1))[..., None]
        relit = self._relit(now, then, of_cell)
        of_line = (now.brightness + of_cell) / (now.brightness + then.brightness + 1)
        extra = np.tile(relit * (of_line - of_cell), 1 + LINE_TERMS)
        of_then = of_cell + extra
        of_now = 1 - of_then
        slope = self.scorer.slope if slope is None else slope
        brightness = np.tile(now.brightness, 1 + LINE_TERMS)
        score = of_now * now.score - of_then * then.score
        trust = np.ones(len(score))
        if doubt is not None:
            # A slice in doubt counts as if it had so few electrons that its errors covered that.
            information = np.einsum("scb,scbb,scb->sb", of_now, slope, brightness)[
                :, : self.shape[0]
            ]
            trust /= 1 + np.sum(np.maximum(information, 0) * doubt**2, axis=1)
        trusted = trust[:, None, None]
        # The weights are noisy too, which matters where the template is far off and scores large.
        swayed = extra * (now.score + then.score)
        variance = np.einsum("sci,scj->cij", trusted * swayed, swayed) + self._least_variance
        for side, part, weight in _noise_sources(now, then, of_now, of_then, shared):
            variance += _weighted(trusted * part * weight, side.variance, weight)
        slope, variance = side_by_side(
            partial(self._projected, _weighted(trusted * of_now, slope, brightness), self._reach),
            partial(self._projected, variance, self._design),
        )
        if relit:
            change = relit * _brightness_change(now, then, of_cell)
            crosstalk = slope * change * self._in_widths(_CROSSTALK)
            variance += crosstalk @ crosstalk.T
        score = np.tensordot(trust, score, 1)
        terms = [np.einsum("btc,cb->bt", self._design[:, t], score[:, u]) for t, u in self._kinds]
        return Evidence(np.hstack(terms).ravel(), slope, variance)

    def estimate(self, evidence: Evidence, near: np.ndarray | None = None) -> Estimate:
        """Every term of the change. What the data leave open stays at ``near``, or at zero."""
        near = np.zeros(self.shape) if near is None else near
        width = self.template.width
        inverse = np.linalg.inv(evidence.slope + np.diag(self._in_widths(_PRIOR) ** -2))
        step = inverse @ evidence.plus(-near).score
        covariance = inverse @ evidence.variance @ inverse.T
        spread = np.maximum(np.abs(np.diag(inverse)), np.diag(covariance)).reshape(self.shape)
        compared = (spread[:, 0] < (width / 2) ** 2) & self.regions.any(axis=(1, 2))
        return Estimate(near + step.reshape(self.shape), covariance, compared)

    def _relit(self, now: Scores, then: Scores, part: np.ndarray) -> float:
        """From 0 to 1, how clearly lines have brightened or dimmed relative to their cells.

        Until they have, weights go by whole cells, which is exact however wrong the template is.
        """
        excess = np.sum((1 - part) * now.under - part * then.under, axis=0)
        variance = np.sum((1 - part) ** 2 * now.under + part**2 * then.under, axis=0)
        terms = self._design[:, SURFACE]
        spread = np.einsum("cb,btc->bt", np.abs(variance), terms**2) + 1
        power = np.mean(np.einsum("cb,btc->bt", excess, terms) ** 2 / spread, axis=1).max()
        return 1 - _RELIT / max(float(power), _RELIT)

    def _in_widths(self, sizes: tuple[float, float, float]) -> np.ndarray:
        """A flattened change from the sizes of an offset, a shape term and a line term."""
        columns = np.repeat(sizes, (1, self.shape[1] - 1 - LINE_TERMS, LINE_TERMS))
        return np.outer(self.template.width, columns).ravel()

    def _cell_means(self, basis: ZernikeBasis | None) -> np.ndarray:
        means = np.zeros((self.shape[1], len(self.template.share)))
        if basis:
            cell, cells = self.template.cell[basis.region], means.shape[1]
            nodes = np.bincount(cell, minlength=cells)
            means[SURFACE] = [np.bincount(cell, term, cells) for term in basis.values.T]
            means[LINE] = nodes
            means /= np.maximum(nodes, 1)
        return means

    def _projected(self, matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cell's (unknown, unknown) matrix, carried over to the terms and summed."""
        matrices, out = np.moveaxis(matrices, 0, -1).copy(), np.empty(self.shape * 2)
        for (rows, i), (columns, j) in product(self._kinds, repeat=2):
            left = self._design[:, rows]
            out[:, rows, :, columns] = _over_cells(left, matrices[i, j], right[:, columns])
        return out.reshape(math.prod(self.shape), -1)


def _over_cells(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(band, t, cell), (band, other, cell) and (other, u, cell) to (band, t, other, u)."""
    if left.shape[1] < right.shape[1]:
        # Weighting the side with fewer terms saves most products.
        return _over_cells(right, middle.swapaxes(0, 1), left).transpose(2, 3, 0, 1)
    sums = [
        terms @ (weights[:, None] * right).reshape(-1, right.shape[2]).T
        for terms, weights in zip(left, middle, strict=True)
    ]
    return np.reshape(sums, left.shape[:2] + right.shape[:2])


def _weighted(rows: np.ndarray, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(slice, cell) matrices with their rows and columns weighted, summed over the slices."""
    return np.einsum("sci,scij,scj->cij", rows, matrices, columns)


def _terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _within_limit(order: int, bands: int) -> int:
    while order and bands * _terms(order) > MAX_UNKNOWNS:
        order -= 1
    return order


def _brightness_change(now: Scores, then: Scores, part: np.ndarray) -> float:
    """The RMS relative change of the lines' brightness, beyond that of their whole cells."""
    excess = ((1 - part) * now.brightness - part * then.brightness).sum(axis=0)
    weight = (part * (1 - part) * (now.brightness + then.brightness)).sum(axis=0) + 1
    return float(np.sqrt(np.sum(excess**2 / weight) / weight.sum()))


def _noise_sources(
    now: Scores, then: Scores, of_now: np.ndarray, of_then: np.ndarray, shared: float
) -> Iterator[tuple[Scores, np.ndarray, np.ndarray]]:
    """Independent parts of each side's electrons, and their weight in the difference."""
    # Only the number shared is known. They are taken to lie where both windows have electrons.
    room = np.minimum(now.electrons, then.electrons)
    total = room.sum() + np.minimum(now.elsewhere, then.elsewhere).sum()
    both = room * min(shared / max(total, 1e-9), _MOST_SHARED)
    for side, weight in ((now, of_now), (then, of_then)):
        part = (both / np.maximum(side.electrons, 1e-9))[..., None]
        yield side, 1 - part, weight
        if shared:
            # An electron in both windows has both weights, and half its variance from each.
            yield side, part / 2, of_now - of_then

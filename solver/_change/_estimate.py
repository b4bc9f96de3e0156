"""How the bands differ between two histograms, in Zernike terms, with the full covariance.

A change is an array (band, column) in eV: each band's Zernike coefficients, then the change of its
line's full width and of its Lorentzian share times that width.
Matrices act on that array flattened.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._analysis import ZernikeBasis, zone_basis, zone_nodes
from .._core import BandFit, Counts, Problem, Zone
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
        bands, terms = self.shape = (len(regions), len(self.whole.orders) + LINE_TERMS)
        #: (cell, band, column): what each unknown amounts to in each cell.
        self._design = np.stack([self._cell_means(basis) for basis in self.bases], axis=1)
        # Outside its region a band is not measured, but its offset still disturbs its neighbours.
        self._reach = self._design.copy()
        self._reach[..., 0] = self._reach[..., LINE] = 1.0
        self._least_variance = scorer.slope.mean(axis=0) * _LEAST_ELECTRONS / len(self._design)
        kind = np.maximum(np.arange(terms) - (terms - 1 - LINE_TERMS), 0)
        self._unknown = np.arange(bands)[:, None] + bands * kind

    @classmethod
    def of(
        cls, problem: Problem, counts: Counts, fit: BandFit, zone: Zone | None, order: int
    ) -> "tuple[ChangeModel, Scores] | None":
        """A model and the scores of ``counts``, or None where no band is supported in the zone."""
        supported = in_slices(fit.supported).any(axis=3) & zone_nodes(problem.axes, zone)
        if not supported.any():
            return None
        cells = _CELLS_A_TERM[len(problem.axes) > 2] * _terms(
            max(_within_limit(order, len(supported)), 4)
        )
        template = Template.of(problem, counts, fit, supported.any(axis=0), cells)
        scorer = Scorer(template)
        scores = scorer.scores(counts)
        # Symmetry can support nodes that no electron reached, and they say nothing of a change.
        own = np.einsum("scbb,sc->bc", scorer.slope, scores.electrons)[: len(supported)]
        density = own / template.cell_sums(np.ones(template.cell.shape))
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
        of_cell, relit = _share_of(now, then), self._relit(now, then)
        of_line = (now.brightness + of_cell) / (now.brightness + then.brightness + 1)
        extra = np.tile(relit * (of_line - of_cell), 1 + LINE_TERMS)
        of_then = of_cell + extra
        of_now = 1 - of_then
        slope = self.scorer.slope if slope is None else slope
        slope = of_now[..., None] * slope * np.tile(now.brightness, 1 + LINE_TERMS)[..., None, :]
        score = of_now * now.score - of_then * then.score
        variance = _variance(now, then, of_now, of_then, shared)
        # The weights are noisy too, which matters where the template is far off and scores large.
        swayed = extra * (now.score + then.score)
        variance += swayed[..., None] * swayed[..., None, :]
        trust = np.ones(len(score))
        if doubt is not None:
            # A slice in doubt counts as if it had so few electrons that its errors covered that.
            information = np.einsum("scbb->sb", slope)[:, : self.shape[0]]
            trust /= 1 + np.sum(np.maximum(information, 0) * doubt**2, axis=1)
        evidence = Evidence(
            np.sum(self._design * np.tensordot(trust, score, 1)[:, self._unknown], axis=0).ravel(),
            self._projected(np.tensordot(trust, slope, 1), self._reach),
            self._projected(np.tensordot(trust, variance, 1) + self._least_variance, self._design),
        )
        crosstalk = evidence.slope * (
            relit * _brightness_change(now, then) * self._in_widths(_CROSSTALK)
        )
        return replace(evidence, variance=evidence.variance + crosstalk @ crosstalk.T)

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

    def _relit(self, now: Scores, then: Scores) -> float:
        """From 0 to 1, how clearly lines have brightened or dimmed relative to their cells.

        Until they have, weights go by whole cells, which is exact however wrong the template is.
        """
        part = _share_of(now, then)
        excess = np.sum((1 - part) * now.under - part * then.under, axis=0)
        variance = np.sum((1 - part) ** 2 * now.under + part**2 * then.under, axis=0)
        terms = self._design[..., SURFACE]
        spread = np.einsum("cb,cbt->bt", np.abs(variance), terms**2) + 1
        power = np.mean(np.einsum("cb,cbt->bt", excess, terms) ** 2 / spread, axis=1).max()
        return 1 - _RELIT / max(float(power), _RELIT)

    def _in_widths(self, sizes: tuple[float, float, float]) -> np.ndarray:
        """A flattened change from the sizes of an offset, a shape term and a line term."""
        columns = np.repeat(sizes, (1, self.shape[1] - 1 - LINE_TERMS, LINE_TERMS))
        return np.outer(self.template.width, columns).ravel()

    def _cell_means(self, basis: ZernikeBasis | None) -> np.ndarray:
        means = np.zeros((len(self.template.share), self.shape[1]))
        if basis:
            cell = self.template.cell[basis.region]
            sums = np.array([np.bincount(cell, term, len(means)) for term in basis.values.T]).T
            nodes = np.bincount(cell, minlength=len(means))
            means[:, SURFACE] = sums / np.maximum(nodes, 1)[:, None]
            means[nodes > 0, LINE] = 1.0
        return means

    def _projected(self, matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cell's (unknown, unknown) matrix, carried over to the terms and summed."""
        bands, left = self.shape[0], self._design
        lines, out = self._unknown[:, LINE], np.empty(self.shape * 2)
        # A line's terms are the same in every cell of the band's region, which saves most products.
        to_lines = matrices[:, :, lines] * right[:, None, :, LINE]
        from_lines = matrices[:, lines, :bands] * left[:, :, LINE, None]
        out[:, LINE, :, LINE] = np.einsum("cbl,cbldm->bldm", left[..., LINE], to_lines[:, lines])
        terms = np.ascontiguousarray(right[..., SURFACE])
        for band in range(bands):
            own = left[:, band, SURFACE]
            moves = matrices[:, band, :bands, None] * terms
            out[band, SURFACE, :, SURFACE] = np.tensordot(own, moves, (0, 0))
            out[band, SURFACE, :, LINE] = np.tensordot(own, to_lines[:, band], (0, 0))
            out[:, LINE, band, SURFACE] = np.tensordot(
                from_lines[..., band], terms[:, band], (0, 0)
            )
        return out.reshape(self._unknown.size, -1)


def _terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _within_limit(order: int, bands: int) -> int:
    while order and bands * _terms(order) > MAX_UNKNOWNS:
        order -= 1
    return order


def _share_of(now: Scores, then: Scores) -> np.ndarray:
    """(slice, cell, 1): the part of both windows' electrons that is in the first."""
    # One more electron, shared as the whole slice's are, steadies cells that are nearly empty.
    exposure = now.per_slice / np.maximum(now.per_slice + then.per_slice, 1e-9)
    return ((now.electrons + exposure[:, None]) / (now.electrons + then.electrons + 1))[..., None]


def _brightness_change(now: Scores, then: Scores) -> float:
    """The RMS relative change of the lines' brightness, beyond that of their whole cells."""
    part = _share_of(now, then)
    excess = ((1 - part) * now.brightness - part * then.brightness).sum(axis=0)
    weight = (part * (1 - part) * (now.brightness + then.brightness)).sum(axis=0) + 1
    return float(np.sqrt(np.sum(excess**2 / weight) / weight.sum()))


def _variance(
    now: Scores, then: Scores, of_now: np.ndarray, of_then: np.ndarray, shared: float
) -> np.ndarray:
    """The variance of the weighted difference. An electron in both windows has both weights."""

    def weighted(variance: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return variance * weight[..., None] * weight[..., None, :]

    if not shared:
        return weighted(now.variance, of_now) + weighted(then.variance, of_then)
    # Only the number shared is known. They are taken to lie where both windows have electrons.
    room = np.minimum(now.electrons, then.electrons)
    total = room.sum() + np.minimum(now.elsewhere, then.elsewhere).sum()
    both = room * min(shared / max(total, 1e-9), _MOST_SHARED)
    in_now, in_then = (
        side.variance * (both / np.maximum(side.electrons, 1e-9))[..., None, None]
        for side in (now, then)
    )
    return (
        weighted(now.variance - in_now, of_now)
        + weighted(then.variance - in_then, of_then)
        + weighted((in_now + in_then) / 2, of_now - of_then)
    )

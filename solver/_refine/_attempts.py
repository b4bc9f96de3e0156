"""Quick fits from given bands, for a cold start to compare."""

from dataclasses import replace

import numpy as np

from .._core import REACH, Problem, domain_of, per_band
from .._search import Edge, Prepared, RidgeMap, pool_slices
from ._kernels import Engine
from ._model import OWN, Model
from ._optimise import Optimiser
from ._smoothness import STEEP, lay, loosen
from ._view import Data, View, background_shapes, steepness

#: The most unknowns in a fit that only serves to compare guesses.
SEARCH_BUDGET = 1200
#: The weight of a guess where it is out of view, which only keeps the band from coming back.
_UNSEEN = 0.02
#: Quick fits add up the spectra within this share of a line's width, down to so many spectra.
_BOX, _FEWEST_SITES = 0.7, 1000
#: A Fermi edge may curve across the detector, in so many modes an axis, by so many kT.
_EDGE_MODES, _EDGE_CURVE = 3, 1.0


class Attempts:
    """The sum of all slices, its ridge map, and fits to it. Maps of bands are (band, cell)."""

    def __init__(self, problem: Problem, prepared: Prepared, engine: Engine) -> None:
        step = problem.energy[1] - problem.energy[0]
        counts, self.moves = pool_slices(prepared.counts, domain_of(problem), step)
        if (slices := len(self.moves)) > 1:
            outline = prepared.outline
            if outline is not None:
                outline = np.abs((outline.reshape(-1, slices, 2) * [1, -1]).max(axis=1))
            pedestal = slices * prepared.pedestal
            prepared = replace(prepared, counts=counts, pedestal=pedestal, outline=outline)
        options, count = problem.options, problem.seed.count
        self.widths = per_band("width", options.width, count)
        self.shifts = per_band("shift", options.shift, count)
        seeded = problem.seed.energy
        if seeded is not None and self.shifts is not None:
            seeded = seeded + self.shifts.mean()
        width = None if self.widths is None else float(np.median(self.widths))
        self.ridges = RidgeMap(problem, prepared, seeded, width)
        self.problem = replace(problem, symmetry=self.ridges.symmetry)
        self.domain = domain_of(self.problem)
        self.scales = self.ridges.scales.merged(self.likely_edge, self.domain.cells * slices)
        box = _BOX * self.scales.width / self.scales.aspect
        count_of_sites = max(self.domain.extent / box**self.domain.dimension, _FEWEST_SITES)
        sites = self.domain.sites(int(count_of_sites))
        coarse = sites if len(sites.cells) < self.domain.cells / 2 else None
        self.data = Data(prepared, self.domain, engine, self.scales, coarse)
        eta = per_band("eta", options.eta, count)
        # Neighbours in the ridge map may be several nodes apart.
        self.spacing = self.domain.shape[0] / self.ridges.shape[0]
        self.eta = self.ridges.unit if eta is None else float(eta.mean()) * self.spacing
        self.lit = self.to_cells(self.ridges.weight[None])
        #: The seed's numbers of the bands not yet found to be absent.
        self.present = np.arange(count)

    @property
    def first_edge(self) -> Edge | None:
        """The Fermi edge that the first fits have."""
        return self.ridges.edge if self.ridges.has_edge else None

    @property
    def likely_edge(self) -> Edge | None:
        """The same, or a broad edge that has yet to be put to the test."""
        edge, allowed = self.ridges.edge, self.problem.options.fermi_edge is not False
        return edge if edge and edge.plain and allowed else self.first_edge

    def to_map(self, maps: np.ndarray) -> np.ndarray:
        return self.ridges.shrink(self.domain.unfold(maps, self.domain.shape))

    def to_cells(self, maps: np.ndarray) -> np.ndarray:
        return self.domain.average(self.ridges.enlarge(maps, self.domain.shape))[..., 0]

    def bent(self, bands: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """``bands`` moved onto those of the ridge map, keeping the detail that the map lacks."""
        return bands + self.to_cells(onto - self.to_map(bands))

    def sketch(self, bands: np.ndarray) -> None:
        if onlooker := self.problem.onlooker:
            maps = self.domain.unfold(bands, self.domain.shape)
            seen = self.data.lit & (maps >= self.scales.energy[0]) & (maps <= self.ridges.top)
            onlooker.sketch(np.where(seen, maps, np.nan))

    def trust(self, fit: Optimiser) -> np.ndarray:
        """How much each cell tells of each band, without letting the brightest dominate."""
        electrons, sites = fit.electrons, self.data.sites
        if sites is not None:
            electrons = electrons[sites.cells[sites.of_cell]]
        weight = fit.posterior.sharpness[fit.posterior.sites.of_cell, 0].T * electrons.T
        return np.minimum(weight, weight.mean(axis=1, keepdims=True))

    def common_view(self, starts: list[np.ndarray]) -> View:
        """The voxels near any of several guesses."""
        slopes = [self.domain.slopes(start) for start in starts]
        reach = [(REACH + 0.5) * self.scales.width * self.scales.slant(one) for one in slopes]
        steep = np.mean([steepness(self.scales, one) for one in slopes], axis=0)
        return self.data.view(
            [start[..., None] for start in starts], reach, steep, self.likely_edge
        )

    def model(self, seed: np.ndarray, view: View, edge: Edge | None) -> Model:
        """Lines of the typical width on (band, cell), which are free to change that width."""
        model = Model(
            self.domain, self.scales, seed[..., None], background_shapes(self.scales, view, edge), 1
        )
        model.view, model.has_blur = view, self.widths is None
        if edge is not None:
            model.add_edge(edge)
            curve, modes = (
                _EDGE_CURVE * edge.thermal / model.unit,
                _EDGE_MODES * self.domain.dimension,
            )
            loosen(model, slice(model.level, model.fields), curve, modes)
        model.resize(model.width, 1)
        model.resize(model.blur, model.has_blur)
        if self.widths is not None:
            given = model.width.start + np.arange(len(self.present))
            model.constant[given] = model.width_parameter(self.widths[self.present])
            model.free[given] = False
        return model

    def attempt(
        self,
        seed: np.ndarray,
        bands: np.ndarray,
        view: View,
        edge: Edge | None,
        broad: bool = False,
    ) -> Optimiser:
        """Fit from ``bands``, freeing the lines' other properties one after another."""
        model = self.model(seed, view, edge)
        lay(model, bands, self.lit * (model.in_view(bands) + _UNSEEN), self.scales.width / 4)
        model.follow_slopes()
        if self.widths is None:
            model.constant[model.width] += np.log(1.8 if broad else 1.1)
        sizes, spread = model.sizes, model.spread
        weights = slice(model.bands, model.dark)
        if broad:
            model.spread = spread * (1, 1, 0.005, 0.005)
            model.resize(model.background, 1)
            loosen(model, model.energy, 0.25, 1)
        else:
            # The lines learn their weights before they may move, or they would move to the weight.
            model.free[model.energy] = False
            loosen(model, weights, 0.3, 8)
            free_trends(model)
        fit = Optimiser(model, self.data)
        fit.settle(4)
        model = fit.model
        if broad:
            loosen(model, model.energy, 0.25, sizes[0])
            fit.settle(4)
            model = fit.model
            loosen(model, weights, 0.2, 8)
            free_trends(model)
        for band in range(model.bands):
            model.resize(band, sizes[band])
        model.free[model.energy, :OWN] = np.abs(model.own).max(axis=2) > 5e-4
        model.resize(model.share, 1)
        model.spread = spread
        fit.settle(3)
        fit.model.follow_slopes()
        fit.rescore()
        fit.tune(2, budget=SEARCH_BUDGET)
        return fit

    def again(self, fit: Optimiser, seed: np.ndarray, bands: np.ndarray) -> Optimiser:
        """Start afresh from other bands, over the same voxels as ``fit``."""
        return self.attempt(seed, bands, fit.model.view, fit.model.edge)

    def free_widths(self, model: Model) -> None:
        if self.widths is None and model.sizes[model.width].max() == 1:
            loosen(model, model.width, 0.05, 6)


def free_trends(model: Model) -> None:
    """Along a steep band, the height and width of the line change with its own energy."""
    if np.average(model.steepness, axis=1, weights=model.arc_length() + 1e-9).max() > STEEP:
        model.resize(slice(model.heights.start, None), 1)

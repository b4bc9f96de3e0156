"""Quick fits from given bands, for a cold start to compare."""

from dataclasses import replace

import numpy as np

from .._core import Counts, EnergyAxis, Problem, domain_of, per_band
from .._search import Sketch
from ._edge import add_edge
from ._model import OWN, REACH, Model
from ._optimise import Climb, Data
from ._prepare import pool_slices
from ._smoothness import loosen
from ._surfaces import lay

#: The most unknowns in a fit that only serves to compare guesses.
SEARCH_BUDGET = 1200


class Attempts:
    """The sum of all slices, its sketch, and fits to it. Maps of bands are (band, cell)."""

    def __init__(self, problem: Problem, counts: Counts, data: Data) -> None:
        self.problem, self.domain = problem, domain_of(problem)
        self.axis = EnergyAxis(np.asarray(problem.energy, float))
        counts, self.moves = pool_slices(counts, self.domain, self.axis.step)
        self.data = data if len(self.moves) == 1 else replace(data, counts=self.domain.fold(counts))
        options, count = problem.options, problem.seed.count
        self.widths = per_band("width", options.width, count)
        self.shifts = per_band("shift", options.shift, count)
        energies = problem.energy if problem.seed.energy is None else problem.seed.energy
        shift = 0 if self.shifts is None else self.shifts.mean()
        span = np.nanmin(energies) + shift - 0.5, np.nanmax(energies) + shift + 0.5
        width = None if self.widths is None else float(np.median(self.widths))
        self.sketch = Sketch(problem, counts, span, width)
        self.axis = replace(self.axis, stripes=self.sketch.stripes)
        eta = per_band("eta", options.eta, count)
        # Neighbours in the sketch may be several nodes apart.
        self.spacing = self.domain.shape[0] / self.sketch.shape[0]
        self.eta = self.sketch.width if eta is None else float(eta.mean()) * self.spacing
        self.lit = self.to_cells(self.sketch.weight[None])
        #: The seed's numbers of the bands not yet found to be absent.
        self.present = np.arange(count)

    def to_sketch(self, maps: np.ndarray) -> np.ndarray:
        return self.sketch.shrink(self.domain.unfold(maps, self.domain.shape))

    def to_cells(self, maps: np.ndarray) -> np.ndarray:
        return self.domain.average(self.sketch.enlarge(maps, self.domain.shape))[..., 0]

    def bent(self, bands: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """``bands`` moved onto maps of the sketch, keeping the detail that the sketch lacks."""
        return bands + self.to_cells(onto - self.to_sketch(bands))

    def trust(self, climb: Climb) -> np.ndarray:
        """How much each cell tells of each band, without letting the brightest dominate."""
        weight = climb.posterior.sharpness[climb.posterior.sites.of_cell, 0].T * climb.electrons.T
        return np.minimum(weight, weight.mean(axis=1, keepdims=True))

    def common_window(self, starts: list[np.ndarray], *others: np.ndarray) -> np.ndarray:
        """Likelihoods compare only over the same voxels."""
        reach = np.full(len(starts[0]), (REACH + 0.5) * self.sketch.width)
        windows = np.array([*others, *(self.axis.window(start, reach) for start in starts)])
        return np.stack([windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)], axis=-1)

    def climb(
        self,
        seed: np.ndarray,
        bands: np.ndarray,
        window: np.ndarray,
        edge: np.ndarray | None,
        broad: bool = False,
    ) -> Climb:
        """Fit from ``bands``, freeing the lines' other properties one after another."""
        width, axis = self.sketch.width, self.axis
        ends = axis.centres[np.minimum([window.min(), window.max()], len(axis.centres) - 1)]
        shapes = axis.background_shapes(ends.min(), ends.max(), width)
        model = Model(self.domain, axis, seed[..., None], shapes, 1)
        model.window = window
        lay(model, bands, np.broadcast_to(self.lit, bands.shape), width / 4)
        if edge is not None:
            add_edge(model, edge)
        model.mean[model.width] = axis.width_parameter(width)
        model.constant[model.width] = axis.width_parameter(width * (1.8 if broad else 1.1))
        model.resize(model.width, 1)
        if self.widths is not None:
            given = model.width.start + np.arange(len(self.present))
            model.constant[given] = axis.width_parameter(self.widths[self.present])
            model.free[given] = False
        sizes, spread = model.sizes, model.spread
        weights = slice(model.bands, model.width.start)
        if broad:
            model.spread = spread * (1, 1, 0.005, 0.005)
            model.resize(model.background, 1)
            loosen(model, model.energy, 0.05, 1)
        else:
            # The lines learn their weights before they may move, or they would move to the weight.
            model.free[model.energy] = False
            loosen(model, weights, 0.3, 8)
        climb = Climb(model, self.data)
        climb.settle(4)
        model = climb.model
        if broad:
            loosen(model, model.energy, 0.05, sizes[0])
            climb.settle(4)
            model = climb.model
            loosen(model, weights, 0.2, 8)
        for band in range(model.bands):
            model.resize(band, sizes[band])
        model.free[model.energy, :OWN] = np.abs(model.own).max(axis=2) > 1e-4
        model.resize(model.share, 1)
        model.spread = spread
        climb.settle(3)
        climb.tune(2, budget=SEARCH_BUDGET)
        return climb

    def again(self, climb: Climb, seed: np.ndarray, bands: np.ndarray) -> Climb:
        """Start afresh from other bands, over the same voxels as ``climb``."""
        model = climb.model
        window = model.window[:, np.minimum(np.arange(len(bands)), model.window.shape[1] - 1)]
        edge = model.constant[model.edge] if model.has_edge else None
        return self.climb(seed, bands, np.ascontiguousarray(window), edge)

    def free_widths(self, model: Model) -> None:
        if self.widths is None and model.sizes[model.width].max() == 1:
            loosen(model, model.width, 0.05, 6)

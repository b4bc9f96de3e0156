"""A cold start: several guesses at where the bands lie, of which the likelihood picks one."""

from dataclasses import dataclass, replace

import numpy as np

from .._counts import Counts
from .._errors import TooFewElectrons
from .._problem import Problem
from ._align import (
    Placement,
    find_placement,
    find_shifts,
    given_placement,
    per_band,
    polish_placement,
    seed_at_cells,
)
from ._domain import domain_of
from ._edge import add_edge, is_fermi_edge
from ._guesses import Guess, choose, find_bystanders, guess_from, retrace
from ._model import OWN, REACH, Model
from ._optimise import Climb, Data
from ._prepare import pool_slices
from ._sketch import Sketch
from ._smoothness import loosen, loosen_steps
from ._spectrum import EnergyAxis
from ._surfaces import (
    doubles,
    in_order,
    lay,
    listed_order,
    nearest_neighbour,
    nearest_to_seed,
    seed_order,
)
from ._trace import trace_strongest, trace_together

#: The most unknowns in a fit that only serves to compare guesses.
_SEARCH_BUDGET = 1200


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a cold start settles, and later refreshes keep."""

    placement: Placement
    shift: np.ndarray
    eta: float
    seed: np.ndarray  # (band, cell, slice or 1), placed and shifted
    #: The seed's number of each of the model's first bands. Any further ones are bystanders.
    present: np.ndarray
    #: The bands present from lowest to highest, if the seed says that they never cross.
    order: np.ndarray | None


class ColdStart:
    """Finds the bands in the sum of all slices. Maps of bands are (band, cell)."""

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
        self.lit = self._to_cells(self.sketch.weight[None])
        self.present = np.arange(count)

    def run(self, earlier: np.ndarray | None = None) -> tuple[Model, Alignment]:
        """``earlier`` bands make one more guess, which must win on its merits."""
        problem, sketch, placement = self.problem, self.sketch, given_placement(self.problem)
        if not sketch.has_lines:
            raise TooFewElectrons("the spectra show no lines near the seed yet")
        if problem.seed.energy is None:
            found = trace_strongest(sketch, problem.seed.count, 0.0, self.eta)
            levels = np.average(found.reshape(len(found), -1), 1, sketch.weight.ravel() + 1e-9)
            seed, guesses = np.tile(levels[:, None, None], (self.domain.cells, 1)), [Guess(found)]
        else:
            placement = find_placement(problem, sketch)
            seed = seed_at_cells(problem, self.domain, placement)
            guesses = guess_from(self._to_sketch(seed.mean(axis=2)), sketch, self.shifts, self.eta)
        if earlier is not None:
            before = self._to_sketch(earlier)
            guesses.append(Guess(before + find_shifts(sketch, before)[0]))
        climb = self._best(seed.mean(axis=2), guesses)
        climb = self._without_absent(self._with_edge(climb))
        climb = self._with_bystanders(self._mended(climb))
        order, listed = seed_order(seed[self.present]), listed_order(seed[self.present])
        if listed is not None and not np.array_equal(order, listed):
            climb, order = self._untangled(climb, listed, 0.0), None
        elif order is not None:
            climb = self._untangled(climb, order, 2e-3)

        model, present = climb.model, self.present
        bands, weight = model.energies()[..., 0], self._trust(climb)
        if problem.seed.energy is not None:
            both = np.zeros((2, *seed.shape[:2]))
            both[:, present] = bands[: len(present)], weight[: len(present)]
            better = polish_placement(problem, self.domain, placement, *both)
            if better != placement:
                placement, seed = better, seed_at_cells(problem, self.domain, better)
                flat = model.seed.copy()
                flat[: len(present)] = seed[present].mean(axis=2, keepdims=True)
                model.set_seed(flat)
                lay(model, bands, weight, sketch.width / 20)
        found = np.average(bands - model.seed[..., 0], axis=1, weights=weight + 1e-30)
        shift = np.full(len(seed), np.median(found))
        shift[present] = found[: len(present)]
        if self.shifts is not None:
            shift, found[: len(present)] = self.shifts, self.shifts[present]
        seed = seed + shift[:, None, None]
        others = (model.seed + found[:, None, None])[len(present) :].repeat(seed.shape[2], axis=2)
        model.set_seed(np.concatenate([seed[present], others]))
        model.constant[model.energy] -= found
        model.spread[0] = 0.3
        self._free_widths(model)
        if len(self.moves) > 1:
            model.slices = len(self.moves)
            model.steps = np.zeros((model.slices - 1, model.fields, 1))
            moves = (
                self.moves
                - (seed - seed.mean(axis=2, keepdims=True)).mean(axis=(0, 1)) * self.moves.any()
            )
            model.steps[:, model.energy] = np.diff(moves)[:, None, None]
            model.constant[model.energy] += moves[0]
            loosen_steps(model, 10)
        return model, Alignment(placement, shift, self.eta / self.spacing, seed, present, order)

    def _to_sketch(self, maps: np.ndarray) -> np.ndarray:
        return self.sketch.shrink(self.domain.unfold(maps, self.domain.shape))

    def _to_cells(self, maps: np.ndarray) -> np.ndarray:
        return self.domain.average(self.sketch.enlarge(maps, self.domain.shape))[..., 0]

    def _bent(self, bands: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """``bands`` moved onto maps of the sketch, keeping the detail that the sketch lacks."""
        return bands + self._to_cells(onto - self._to_sketch(bands))

    def _trust(self, climb: Climb) -> np.ndarray:
        """How much each cell tells of each band, without letting the brightest dominate."""
        weight = climb.posterior.sharpness[climb.posterior.sites.of_cell, 0].T * climb.electrons.T
        return np.minimum(weight, weight.mean(axis=1, keepdims=True))

    def _common_window(self, starts: list[np.ndarray], *others: np.ndarray) -> np.ndarray:
        """Likelihoods compare only over the same voxels."""
        reach = np.full(len(starts[0]), (REACH + 0.5) * self.sketch.width)
        windows = np.array([*others, *(self.axis.window(start, reach) for start in starts)])
        return np.stack([windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)], axis=-1)

    def _best(self, seed: np.ndarray, guesses: list[Guess]) -> Climb:
        starts = [self._bent(seed, guess.bands) for guess in guesses]
        window = self._common_window(starts)
        climbs = [
            self._climb(seed, start, window, self.sketch.edge if self.sketch.has_edge else None, g)
            for start, g in zip(starts, (guess.broad for guess in guesses), strict=True)
        ]
        noise = min(climb.noise for climb in climbs)
        climbs.sort(key=lambda c: (len(doubles(c.model, len(seed), False)), -c.evidence(noise)))
        found = [self._to_sketch(climb.model.energies()[..., 0]) for climb in climbs]
        return climbs[choose(self.sketch, self._to_sketch(seed), found)]

    def _climb(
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
        climb.tune(2, budget=_SEARCH_BUDGET)
        return climb

    def _again(self, climb: Climb, seed: np.ndarray, bands: np.ndarray) -> Climb:
        """Start afresh from other bands, over the same voxels as ``climb``."""
        model = climb.model
        window = model.window[:, np.minimum(np.arange(len(bands)), model.window.shape[1] - 1)]
        edge = model.constant[model.edge] if model.has_edge else None
        return self._climb(seed, bands, np.ascontiguousarray(window), edge)

    def _without_absent(self, climb: Climb) -> Climb:
        """A band that is not in the data must not claim half a line, or mend the background."""
        if self.problem.seed.energy is None:
            climb.tune(4, budget=_SEARCH_BUDGET)
        model = climb.model
        bands = model.energies()[..., 0]
        heights = self.sketch.height(self._to_sketch(bands), self._to_sketch(self._trust(climb)))
        alone = nearest_neighbour(bands) > 2 * self.sketch.width
        absent = [
            *doubles(model, model.bands, self.problem.seed.energy is None),
            *np.flatnonzero(alone & (heights < 0.02)),
        ]
        if not absent:
            return climb
        self.present = np.delete(self.present, absent)
        if not len(self.present):
            raise TooFewElectrons("no band stands out from the background near the seed")
        model.window = model.window[:, self.present]
        return self._again(climb, model.seed[self.present, :, 0], bands[self.present])

    def _with_edge(self, climb: Climb) -> Climb:
        """Keep an edge only if it is needed. Without a background it shows in the bands alone."""
        model, edge = climb.model, self.sketch.edge
        if edge is None or self.problem.options.fermi_edge is not None:
            return climb
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        if not model.has_edge and bands.max() < edge[0] - 1.5 * self.sketch.width:
            return climb
        other = self._climb(seed, bands, model.window, None if model.has_edge else edge)
        cut, uncut = (climb, other) if model.has_edge else (other, climb)
        if not cut.beats(uncut, 15):
            return uncut
        # A line that narrows at the top of its band passes for an edge too.
        for rival in cut, uncut:
            self._free_widths(rival.model)
            rival.tune(3, budget=_SEARCH_BUDGET)
        return cut if is_fermi_edge(cut, model.has_edge) and cut.beats(uncut, 15) else uncut

    def _free_widths(self, model: Model) -> None:
        if self.widths is None and model.sizes[model.width].max() == 1:
            loosen(model, model.width, 0.05, 6)

    def _mended(self, climb: Climb) -> Climb:
        """Where a band has slipped off its ridge, as steep ones do, try to put it back."""
        for _ in range(3):
            model = climb.model
            bands = model.energies()[..., 0]
            again = retrace(self.sketch, self._to_sketch(bands), self.eta)
            if again is None:
                break
            bands = self._bent(bands, again)
            window = self._common_window([bands], model.window)
            if not np.array_equal(window, model.window):
                model.window = window
                climb.rescore()
                climb.settle(2)
            mended = self._again(climb, model.seed[..., 0], bands)
            if not mended.beats(climb, 25):
                break
            climb = mended
        return climb

    def _with_bystanders(self, climb: Climb) -> Climb:
        model, sketch = climb.model, self.sketch
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        # An unseeded neighbour may have drawn the lines off their ridges already.
        on_ridges = trace_together(sketch, self._to_sketch(bands), sketch.width, self.eta)
        others = find_bystanders(sketch, on_ridges, self.eta)
        if not len(others):
            return climb
        others = self._to_cells(others)
        nearest = np.abs(others[:, None] - bands).mean(axis=2).argmin(axis=1)
        parallel = seed[nearest] + (others - seed[nearest]).mean(axis=1, keepdims=True)
        bands = np.concatenate([self._bent(bands, on_ridges), others])
        crowded = self._again(climb, np.concatenate([seed, parallel]), bands)
        if not crowded.beats(climb, 25, 2e-3):
            return climb
        bands = crowded.model.energies()[..., 0]
        order = nearest_to_seed(seed, bands, self.lit[0], sketch.width)
        if np.any(order != np.arange(len(bands))):
            return self._again(climb, crowded.model.seed[..., 0], bands[order])
        return crowded

    def _untangled(self, climb: Climb, order: np.ndarray, allowance: float) -> Climb:
        """Where two lines have changed places, give each back to its own band."""
        for _ in range(2):
            bands = climb.model.energies()[..., 0]
            ours, tidy = bands[: len(order)], bands.copy()
            tidy[: len(order)] = np.take_along_axis(ours, in_order(ours, order), axis=0)
            if np.mean(np.abs(tidy - bands) > self.sketch.width / 10, axis=1).max() < 0.02:
                break
            again = self._again(climb, climb.model.seed[..., 0], tidy)
            if climb.beats(again, 40, allowance):
                break
            climb = again
        return climb

"""A cold start: several guesses at where the bands lie, of which the likelihood picks one."""

from dataclasses import dataclass

import numpy as np

from .._core import TooFewElectrons
from .._search import (
    Placement,
    find_placement,
    find_shifts,
    given_placement,
    polish_placement,
    seed_at_cells,
    trace_strongest,
    trace_together,
)
from ._attempts import SEARCH_BUDGET, Attempts
from ._edge import is_fermi_edge
from ._guesses import Guess, choose, find_bystanders, guess_from, retrace
from ._model import Model
from ._optimise import Climb
from ._smoothness import loosen_steps
from ._surfaces import (
    doubles,
    in_order,
    lay,
    listed_order,
    nearest_neighbour,
    nearest_to_seed,
    seed_order,
)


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


class ColdStart(Attempts):
    """Picks the best first guess, then revises it one doubt at a time."""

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
            guesses = guess_from(self.to_sketch(seed.mean(axis=2)), sketch, self.shifts, self.eta)
        if earlier is not None:
            before = self.to_sketch(earlier)
            guesses.append(Guess(before + find_shifts(sketch, before)[0]))
        climb = self._best(seed.mean(axis=2), guesses)
        climb = self._without_absent(self._with_edge(climb))
        climb = self._with_bystanders(self._mended(climb))
        order, listed = seed_order(seed[self.present]), listed_order(seed[self.present])
        if listed is not None and (order is None or np.any(order != listed)):
            climb, order = self._untangled(climb, listed, 0.0), None
        elif order is not None:
            climb = self._untangled(climb, order, 2e-3)
        model, alignment = self._aligned(climb, seed, placement, order)
        self.free_widths(model)
        if len(self.moves) > 1:
            self._add_slices(model, alignment.seed)
        return model, alignment

    def _aligned(
        self, climb: Climb, seed: np.ndarray, placement: Placement, order: np.ndarray | None
    ) -> tuple[Model, Alignment]:
        """The same bands, as departures from the seed once that is placed and shifted on them."""
        problem, sketch = self.problem, self.sketch
        model, present = climb.model, self.present
        bands, weight = model.energies()[..., 0], self.trust(climb)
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
        return model, Alignment(placement, shift, self.eta / self.spacing, seed, present, order)

    def _add_slices(self, model: Model, seed: np.ndarray) -> None:
        moves, model.slices = self.moves, len(self.moves)
        if moves.any():
            moves = moves - (seed.mean(axis=(0, 1)) - seed.mean())
        model.steps = np.zeros((model.slices - 1, model.fields, 1))
        model.steps[:, model.energy] = np.diff(moves)[:, None, None]
        model.constant[model.energy] += moves[0]
        loosen_steps(model, 10)

    def _best(self, seed: np.ndarray, guesses: list[Guess]) -> Climb:
        starts = [self.bent(seed, guess.bands) for guess in guesses]
        window = self.common_window(starts)
        climbs = [
            self.climb(seed, start, window, self.sketch.edge if self.sketch.has_edge else None, g)
            for start, g in zip(starts, (guess.broad for guess in guesses), strict=True)
        ]
        noise = min(climb.noise for climb in climbs)
        climbs.sort(key=lambda c: (len(doubles(c.model, len(seed), False)), -c.evidence(noise)))
        found = [self.to_sketch(climb.model.energies()[..., 0]) for climb in climbs]
        return climbs[choose(self.sketch, self.to_sketch(seed), found)]

    def _without_absent(self, climb: Climb) -> Climb:
        """A band that is not in the data must not claim half a line, or mend the background."""
        if self.problem.seed.energy is None:
            climb.tune(4, budget=SEARCH_BUDGET)
        model = climb.model
        bands = model.energies()[..., 0]
        heights = self.sketch.height(self.to_sketch(bands), self.to_sketch(self.trust(climb)))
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
        return self.again(climb, model.seed[self.present, :, 0], bands[self.present])

    def _with_edge(self, climb: Climb) -> Climb:
        """Keep an edge only if it is needed. Without a background it shows in the bands alone."""
        model, edge = climb.model, self.sketch.edge
        if edge is None or self.problem.options.fermi_edge is not None:
            return climb
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        if not model.has_edge and bands.max() < edge[0] - 1.5 * self.sketch.width:
            return climb
        other = self.climb(seed, bands, model.window, None if model.has_edge else edge)
        cut, uncut = (climb, other) if model.has_edge else (other, climb)
        if not cut.beats(uncut, 15):
            return uncut
        # A line that narrows at the top of its band passes for an edge too.
        for rival in cut, uncut:
            self.free_widths(rival.model)
            rival.tune(3, budget=SEARCH_BUDGET)
        return cut if is_fermi_edge(cut, model.has_edge) and cut.beats(uncut, 15) else uncut

    def _mended(self, climb: Climb) -> Climb:
        """Where a band has slipped off its ridge, as steep ones do, try to put it back.

        With a theory to hold it, a band that seems lost is only faint, and is left where it is.
        """
        if climb.model.seed.std(axis=1).max() > 1e-3:
            return climb
        for _ in range(3):
            model = climb.model
            bands = model.energies()[..., 0]
            top = model.constant[model.edge][0] if model.has_edge else self.axis.centres.max()
            again = retrace(self.sketch, self.to_sketch(bands), top, self.eta)
            if again is None:
                break
            bands = self.bent(bands, again)
            window = self.common_window([bands], model.window)
            wider = model.copy()
            wider.window = window
            rival = Climb(wider, self.data)
            rival.settle(2)
            mended = self.again(rival, model.seed[..., 0], bands)
            if not mended.beats(rival, 25):
                break
            climb = mended
        return climb

    def _with_bystanders(self, climb: Climb) -> Climb:
        model, sketch = climb.model, self.sketch
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        # An unseeded neighbour may have drawn the lines off their ridges already.
        on_ridges = trace_together(sketch, self.to_sketch(bands), sketch.width, self.eta)
        others = find_bystanders(sketch, on_ridges, self.eta)
        if not len(others):
            return climb
        others = self.to_cells(others)
        nearest = np.abs(others[:, None] - bands).mean(axis=2).argmin(axis=1)
        parallel = seed[nearest] + (others - seed[nearest]).mean(axis=1, keepdims=True)
        bands = np.concatenate([self.bent(bands, on_ridges), others])
        crowded = self.again(climb, np.concatenate([seed, parallel]), bands)
        if not crowded.beats(climb, 25, 2e-3):
            return climb
        bands = crowded.model.energies()[..., 0]
        order = nearest_to_seed(seed, bands, self.lit[0], sketch.width)
        if np.any(order != np.arange(len(bands))):
            crowded = self.again(climb, crowded.model.seed[..., 0], bands[order])
        # The extra lines may only have helped the seeded ones out of a poor fit.
        alone = self.again(climb, seed, crowded.model.energies()[: len(seed), :, 0])
        return crowded if crowded.beats(alone, 25, 2e-3) else alone

    def _untangled(self, climb: Climb, order: np.ndarray, allowance: float) -> Climb:
        """Where two lines have changed places, give each back to its own band."""
        for _ in range(2):
            bands = climb.model.energies()[..., 0]
            ours, tidy = bands[: len(order)], bands.copy()
            tidy[: len(order)] = np.take_along_axis(ours, in_order(ours, order), axis=0)
            if np.mean(np.abs(tidy - bands) > self.sketch.width / 10, axis=1).max() < 0.02:
                break
            again = self.again(climb, climb.model.seed[..., 0], tidy)
            if climb.beats(again, 40, allowance):
                break
            climb = again
        return climb

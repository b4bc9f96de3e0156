"""A cold start: several guesses at where the bands lie, of which the likelihood picks one."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._core import NO_BAND, Symmetry, TooFewElectrons, map_on_cores
from .._search import (
    FLAT,
    Edge,
    Guess,
    Placement,
    by_shape,
    choose,
    find_bystanders,
    find_placement,
    find_shifts,
    given_placement,
    guess_blindly,
    guess_from,
    in_order,
    listed_order,
    nearest_neighbour,
    nearest_to_seed,
    polish_placement,
    seed_at_cells,
    seed_order,
    trace_together,
)
from ._attempts import SEARCH_BUDGET, Attempts
from ._edge import is_fermi_edge
from ._model import Model
from ._optimise import Optimiser
from ._smoothness import lay, loosen_steps

#: The gain in log evidence for which an edge or a tail is added, and for which a band is moved or
#: added. Misfit grows with the electrons, so a band must also gain this much for each.
_FOR_A_TERM, _FOR_A_BAND, _FOR_AN_ELECTRON = 15, 25, 2e-3
#: Two fits explain the data alike only if their misfits are within this factor.
_ALIKE = 1.2
#: A guess is out of view from this many line widths beyond the picture.
_OUT_OF_VIEW = 1.0


def no_band(edge: Edge | None) -> TooFewElectrons:
    level = edge and f"; the Fermi level is at {edge.level:.4f} ± {max(edge.error, 1e-4):.4f} eV"
    return TooFewElectrons(f"{NO_BAND} from the background{level or ''}")


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a cold start settles, and later refreshes keep."""

    placement: Placement
    symmetry: Symmetry
    shift: np.ndarray
    eta: float
    seed: np.ndarray  # (band, cell, slice or 1), placed and shifted
    #: The seed's number of each of the model's first bands. Any further ones are bystanders.
    present: np.ndarray
    #: The bands present from lowest to highest, if the seed says that they never cross.
    order: np.ndarray | None
    #: (band present, cell): how far in eV other starts that fit as well put each band.
    doubt: np.ndarray
    #: The summed spectrum's Fermi edge, if any. The next two are from `compare_edges`.
    edge: Edge | None
    edge_move: float = 0.0
    edge_doubt: float = 0.0


class ColdStart(Attempts):
    """Picks the best first guess, then revises it one doubt at a time."""

    def run(self, earlier: np.ndarray | None = None) -> tuple[Model, Alignment]:
        """``earlier``, (band, *momentum nodes), is one more guess, and must win on its merits."""
        problem, ridges, placement = self.problem, self.ridges, given_placement(self.problem)
        if not ridges.has_lines:
            raise no_band(self.likely_edge)
        if problem.seed.energy is None:
            guesses = guess_blindly(ridges, problem.seed.count)
            found = guesses[0].bands
            levels = np.average(found.reshape(len(found), -1), 1, ridges.weight.ravel() + 1e-9)
            levels = levels.clip(ridges.energy[0], ridges.top)
            seed = np.tile(levels[:, None, None], (self.domain.cells, 1))
        else:
            placement = find_placement(problem, ridges)
            seed = seed_at_cells(problem, self.domain, placement)
            guesses = guess_from(self.to_map(seed.mean(axis=2)), ridges, self.shifts, self.eta)
        if earlier is not None:
            before = ridges.shrink(earlier)
            guesses.append(Guess(before + find_shifts(ridges, before)[0]))
        likeliest = max(guesses, key=lambda guess: ridges.height(guess.bands).mean())
        self.sketch(self.bent(seed.mean(axis=2), likeliest.bands))
        fit = self._best(seed.mean(axis=2), guesses)
        self.sketch(fit.model.energies()[..., 0])
        fit = self._without_absent(self._with_edge(fit))
        fit = self._with_bystanders(fit)
        order, listed = (
            find(seed[self.present], ridges.unit) for find in (seed_order, listed_order)
        )
        if listed is not None and (order is None or np.any(order != listed)):
            fit, order = self._untangled(fit, listed, 0.0), None
        elif listed is None and (moved := self._by_shape(fit)) is not None:
            fit, order = moved, None
        elif order is not None:
            fit = self._untangled(fit, order, _FOR_AN_ELECTRON)
        model, alignment = self._aligned(self._with_tail(fit), seed, placement, order)
        self.free_widths(model)
        if len(self.moves) > 1:
            self._add_slices(model, alignment.seed)
        return model, alignment

    def _aligned(
        self, fit: Optimiser, seed: np.ndarray, placement: Placement, order: np.ndarray | None
    ) -> tuple[Model, Alignment]:
        """The same bands, as departures from the seed once that is placed and shifted on them."""
        problem, ridges = self.problem, self.ridges
        model, present = fit.model, self.present
        bands, weight = model.energies()[..., 0], self.trust(fit)
        if problem.seed.energy is not None:
            both = np.zeros((2, *seed.shape[:2]))
            both[:, present] = bands[: len(present)], weight[: len(present)]
            better = polish_placement(problem, placement, both[0], both[1], ridges.unit)
            if better != placement:
                placement, seed = better, seed_at_cells(problem, self.domain, better)
                flat = model.seed.copy()
                flat[: len(present)] = seed[present].mean(axis=2, keepdims=True)
                model.set_seed(flat)
                lay(model, bands, weight + 0.01 * weight.mean(), ridges.width / 20)
        found = np.average(bands - model.seed[..., 0], axis=1, weights=weight + 1e-30)
        shift = np.full(len(seed), np.median(found))
        shift[present] = found[: len(present)]
        if self.shifts is not None:
            shift, found[: len(present)] = self.shifts, self.shifts[present]
        seed = seed + shift[:, None, None]
        others = (model.seed + found[:, None, None])[len(present) :].repeat(seed.shape[2], axis=2)
        model.set_seed(np.concatenate([seed[present], others]))
        model.constant[model.energy] -= found / model.unit
        model.spread[0] = 1.5
        eta, doubt = self.eta / self.spacing, self.doubt[present]
        edge = ridges.edge if model.has_edge else self.likely_edge
        settled = placement, problem.symmetry, shift, eta, seed, present, order
        return model, Alignment(*settled, doubt, edge)

    def _add_slices(self, model: Model, seed: np.ndarray) -> None:
        moves, model.slices = self.moves, len(self.moves)
        if moves.any():
            moves = moves - (seed.mean(axis=(0, 1)) - seed.mean())
        model.steps = np.zeros((model.slices - 1, model.fields, 1))
        model.steps[:, model.energy] = np.diff(moves)[:, None, None] / model.unit
        model.constant[model.energy] += moves[0] / model.unit
        model.steps[:, model.level, 0] = np.diff(self.moves) / model.unit
        model.constant[model.level] += self.moves[0] / model.unit
        loosen_steps(model, 10)

    def _best(self, seed: np.ndarray, guesses: list[Guess]) -> Optimiser:
        starts = [self.bent(seed, guess.bands) for guess in guesses]
        view = self.common_view(starts)
        fits = map_on_cores(
            lambda i: self.attempt(seed, starts[i], view, self.first_edge, guesses[i].broad),
            range(len(guesses)),
        )
        noise = min(fit.noise for fit in fits)
        origin = dict(zip(fits, starts, strict=True))
        fits.sort(key=lambda c: (len(_doubles(c.model, len(seed), False)), -c.evidence(noise)))
        found = [self.to_map(fit.model.energies()[..., 0]) for fit in fits]
        blind = self.problem.seed.energy is None
        best = fits.pop(0 if blind else choose(self.ridges, self.to_map(seed), found))
        bands, slack = np.sort(best.model.energies()[..., 0], axis=0), self.scales.width / 4
        # Which line bears which number is settled later; here only the lines' places count.
        rank = np.argsort(np.argsort(best.model.energies()[..., 0], axis=0), axis=0)
        self.doubt = np.zeros(bands.shape, np.float32)
        for rival in fits:
            alike = rival.noise < _ALIKE * best.noise
            if alike and not best.beats(rival, _FOR_A_BAND, _FOR_AN_ELECTRON):
                away = np.abs(np.sort(rival.model.energies()[..., 0], axis=0) - bands)
                self.doubt = np.maximum(self.doubt, (np.take_along_axis(away, rank, 0) - slack) / 2)
        # Out of view nothing holds a band, and what it meets if it comes back is another.
        start, top = origin[best], self.ridges.top
        beyond = np.maximum(start - top, self.scales.energy[0] - start)
        across = self.scales.width * self.scales.slant(self.domain.slopes(start))
        partly_seen = beyond.min(axis=1, keepdims=True) < 0
        self.doubt = np.maximum(self.doubt, (beyond - _OUT_OF_VIEW * across) * partly_seen)
        return best

    def _without_absent(self, fit: Optimiser) -> Optimiser:
        """A band that is not in the data must not claim half a line, or mend the background."""
        if self.problem.seed.energy is None:
            fit.tune(4, budget=SEARCH_BUDGET)
        model = fit.model
        bands = model.energies()[..., 0]
        heights = self.ridges.height(self.to_map(bands), self.to_map(self.trust(fit)))
        alone = nearest_neighbour(bands) > 2 * self.ridges.width
        absent = [
            *_doubles(model, model.bands, self.problem.seed.energy is None),
            *np.flatnonzero(alone & (heights < 0.02)),
        ]
        if not absent:
            return fit
        self.present = np.delete(self.present, absent)
        if not len(self.present):
            raise no_band(self.likely_edge)
        seed, bands = model.seed[self.present, :, 0], bands[self.present]
        return self.attempt(seed, bands, self.common_view([bands]), model.edge)

    def _with_edge(self, fit: Optimiser) -> Optimiser:
        """Keep an edge only if it is needed. Without a background it shows in the bands alone."""
        model, edge = fit.model, self.ridges.edge
        if (
            edge is None
            or self.problem.options.fermi_edge is not None
            or (edge.plain and model.has_edge)
        ):
            return fit
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        if self.likely_edge is None and bands.max() < edge.level - 1.5 * self.ridges.unit:
            return fit
        other = self.attempt(seed, bands, model.view, None if model.has_edge else edge)
        cut, uncut = (fit, other) if model.has_edge else (other, fit)
        # Both fits are still rough, so a smaller misfit is also reason to look closer.
        if not cut.beats(uncut, _FOR_A_TERM) and cut.noise > 0.9 * uncut.noise:
            return uncut
        # A line that narrows at the top of its band passes for an edge too.
        for rival in cut, uncut:
            self.free_widths(rival.model)
        map_on_cores(lambda rival: rival.tune(3, budget=SEARCH_BUDGET), (cut, uncut))
        return cut if is_fermi_edge(cut, edge) and cut.beats(uncut, _FOR_A_TERM) else uncut

    def _with_tail(self, fit: Optimiser) -> Optimiser:
        """Electrons that lose energy on their way out would draw a symmetric line down."""
        tailed = fit.model.copy()
        tailed.add_tail()
        rival = Optimiser(tailed, self.data)

        def improve(one: Optimiser) -> None:
            one.settle(3)
            one.tune(1, budget=SEARCH_BUDGET)

        map_on_cores(improve, (rival, fit))
        return rival if rival.beats(fit, _FOR_A_TERM) else fit

    def _with_bystanders(self, fit: Optimiser) -> Optimiser:
        model, ridges = fit.model, self.ridges
        seed, bands = model.seed[..., 0], model.energies()[..., 0]
        # An unseeded neighbour may have drawn the lines off their ridges already.
        on_ridges = trace_together(ridges, self.to_map(bands), ridges.width, self.eta)
        others = find_bystanders(ridges, on_ridges, self.eta)
        if not len(others):
            return fit
        others = self.to_cells(others)
        nearest = np.abs(others[:, None] - bands).mean(axis=2).argmin(axis=1)
        parallel = seed[nearest] + (others - seed[nearest]).mean(axis=1, keepdims=True)
        bands = np.concatenate([self.bent(bands, on_ridges), others])
        crowded = self.again(fit, np.concatenate([seed, parallel]), bands)
        if not crowded.beats(fit, _FOR_A_BAND, _FOR_AN_ELECTRON):
            return fit
        bands = crowded.model.energies()[..., 0]
        order = nearest_to_seed(seed, bands, self.lit[0], ridges.width)
        if self.problem.seed.energy is not None and np.any(order != np.arange(len(bands))):
            crowded = self.again(fit, crowded.model.seed[..., 0], bands[order])
        # The extra lines may only have helped the seeded ones out of a poor fit.
        alone = self.again(fit, seed, crowded.model.energies()[: len(seed), :, 0])
        return crowded if crowded.beats(alone, _FOR_A_BAND, _FOR_AN_ELECTRON) else alone

    def _by_shape(self, fit: Optimiser) -> Optimiser | None:
        """Bands that are not listed by energy may be shifted past each other, as shapes tell."""
        seed, bands, count = fit.model.seed[..., 0], fit.model.energies()[..., 0], len(self.present)
        if seed[:count].std(axis=1).min() < FLAT * self.ridges.unit:
            return None
        order = np.arange(len(bands))
        order[:count] = by_shape(
            seed[:count], bands[:count], self.trust(fit)[:count], self.ridges.unit
        )
        return None if np.all(np.diff(order) > 0) else self.again(fit, seed, bands[order])

    def _untangled(self, fit: Optimiser, order: np.ndarray, allowance: float) -> Optimiser:
        """Where two lines have changed places, give each back to its own band."""
        for _ in range(2):
            bands = fit.model.energies()[..., 0]
            ours, tidy = bands[: len(order)], bands.copy()
            tidy[: len(order)] = np.take_along_axis(ours, in_order(ours, order), axis=0)
            if np.mean(np.abs(tidy - bands) > self.ridges.width / 10, axis=1).max() < 0.02:
                break
            again = self.again(fit, fit.model.seed[..., 0], tidy)
            if fit.beats(again, 40, allowance):
                break
            fit = again
        return fit


def _doubles(model: Model, count: int, separate: bool) -> list[int]:
    """Those of the first bands that have left their place in the seed to share another's line.

    Where bands are meant to be ``separate``, also the weaker of any two that are not.
    """
    some = model.domain.sample
    fitted, seed = (maps[:count, some].mean(axis=2) for maps in (model.energies(), model.seed))
    moved, widths, out = np.median(fitted - seed, axis=1), model.widths[:, some], set()
    for a, b in combinations(range(count), 2):
        width = np.minimum(widths[a], widths[b])
        apart, seeded = (np.median(np.abs(bands[a] - bands[b]) / width) for bands in (fitted, seed))
        if apart < 0.5 and seeded > max(1, 3 * apart):
            out.add(a if abs(moved[a]) > abs(moved[b]) else b)
        elif separate and apart < 0.7:
            out.add(min(a, b, key=lambda band: model.constant[model.amplitude][band]))
    return sorted(out)

"""A cold start: several guesses at where the bands lie, of which the likelihood picks one."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._counts import Counts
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
from ._domain import Domain
from ._model import OWN, REACH, Model
from ._optimise import Climb, Data
from ._sketch import Sketch
from ._smoothness import loosen
from ._spectrum import EnergyAxis
from ._trace import trace_strongest, trace_together


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a cold start settles, and later refreshes keep."""

    placement: Placement
    shift: np.ndarray
    eta: float


@dataclass(frozen=True, eq=False)
class _Guess:
    bands: np.ndarray  # (band, *sketch nodes)
    #: Whether to begin with broad lines of equal strength, which sort out crowded bands.
    broad: bool = False


class ColdStart:
    """Finds the bands in ``data``, which has one slice."""

    def __init__(self, problem: Problem, domain: Domain, counts: Counts, data: Data) -> None:
        self.problem, self.domain, self.data = problem, domain, data
        self.axis = EnergyAxis(np.asarray(problem.energy, float))
        options, self.count = problem.options, problem.seed.count
        self.widths = per_band("width", options.width, self.count)
        self.shifts = per_band("shift", options.shift, self.count)
        energies = problem.energy if problem.seed.energy is None else problem.seed.energy
        span = np.add(
            [np.nanmin(energies) - 0.5, np.nanmax(energies) + 0.5],
            0 if self.shifts is None else self.shifts.mean(),
        )
        width = None if self.widths is None else float(np.median(self.widths))
        self.sketch = Sketch(problem, counts, (span[0], span[1]), width)
        eta = per_band("eta", options.eta, self.count)
        # Neighbours in the sketch may be several nodes apart.
        self.spacing = domain.shape[0] / self.sketch.shape[0]
        self.eta = self.sketch.width if eta is None else float(eta.mean()) * self.spacing

    def run(self, earlier: np.ndarray | None = None) -> tuple[Model, Alignment]:
        """``earlier`` is (band, cell): bands found before, which make one more guess."""
        sketch, placement = self.sketch, given_placement(self.problem)
        if self.problem.seed.energy is None:
            found = trace_strongest(sketch, self.count, 0.0, self.eta)
            levels = np.average(found.reshape(self.count, -1), 1, sketch.weight.ravel() + 1e-9)
            seed = np.broadcast_to(levels[:, None, None], (self.count, self.domain.cells, 1))
            guesses = [_Guess(found)]
        else:
            placement = find_placement(self.problem, sketch)
            seed = self._seed(placement)
            guesses = self._guesses(self.to_sketch(seed))
        if earlier is not None:
            before = self.to_sketch(earlier[..., None])
            guesses.append(_Guess(before + find_shifts(sketch, before)[0]))
        climb = self._best(seed, guesses)
        model = climb.model

        bands = model.energies()[..., 0]
        weight = climb.posterior.sharpness[climb.posterior.sites.of_cell, 0].T * climb.electrons.T
        weight = np.minimum(weight, np.quantile(weight, 0.7, axis=1, keepdims=True))
        if self.problem.seed.energy is not None:
            better = polish_placement(self.problem, self.domain, placement, bands, weight)
            if better != placement:
                placement, seed = better, self._seed(better)
                model = self.rebuilt(model, seed, bands, weight)
        shift = self.shifts
        if shift is None:
            shift = np.average(bands - seed[..., 0], axis=1, weights=weight + 1e-30)
        model.set_seed(seed + shift[:, None, None])
        model.constant[model.energy] -= shift
        return model, Alignment(placement, shift, self.eta / self.spacing)

    def to_sketch(self, maps: np.ndarray) -> np.ndarray:
        return self.sketch.shrink(self.domain.unfold(maps, self.domain.shape))

    def to_cells(self, maps: np.ndarray) -> np.ndarray:
        return self.domain.average(self.sketch.enlarge(maps, self.domain.shape))[..., 0]

    def _seed(self, placement: Placement) -> np.ndarray:
        return seed_at_cells(self.problem, self.domain, placement).mean(axis=2, keepdims=True)

    def _guesses(self, seed: np.ndarray) -> list[_Guess]:
        sketch, column = self.sketch, (-1, *[1] * self.domain.dimension)
        if self.shifts is None:
            common, own = find_shifts(sketch, seed)
            rigid, together = seed + own.reshape(column), seed + common
        else:
            rigid = together = seed + self.shifts.reshape(column)
        flat = seed.reshape(self.count, -1).std(axis=1).max() < 1e-3
        guesses = [_Guess(rigid)]
        if self.count > 1:
            guesses.append(_Guess(together, broad=True))
        if flat:
            start = seed if self.shifts is None else rigid
            traced = trace_together(sketch, start, self.axis.span, self.eta)
            guesses.append(_Guess(traced))
            if self.count > 1:
                guesses += self._apart(start, traced)
        else:
            traced = trace_together(sketch, rigid, max(0.6, 3 * sketch.width), self.eta)
            if sketch.height(rigid).mean() < 0.6 * sketch.height(traced).mean():
                guesses.append(_Guess(traced))
        return guesses

    def _apart(self, seed: np.ndarray, traced: np.ndarray) -> list[_Guess]:
        """Bands of unlike shapes from flat seeds, unless they are other bands than those meant."""
        levels = seed.reshape(self.count, -1)[:, 0]
        away = np.abs(self.sketch.energy[:, None] - levels).min(axis=1)
        found = trace_strongest(self.sketch, self.count, -0.15 * away, self.eta)
        found = found[np.argsort(np.argsort(-levels))]

        def missed(bands: np.ndarray) -> np.ndarray:
            seen = bands.reshape(self.count, -1)[:, self.sketch.weight.ravel() > 0.1]
            return np.quantile(np.abs(seen - levels[:, None]), 0.1, axis=1)

        meant = np.all(missed(found) < np.maximum(missed(traced), 0.2) + self.sketch.width)
        return [_Guess(found)] if meant else []

    def _best(self, seed: np.ndarray, guesses: list[_Guess]) -> Climb:
        weight = np.tile(self.to_cells(self.sketch.weight[None]), (self.count, 1))
        starts = [seed[..., 0] + self.to_cells(g.bands - self.to_sketch(seed)) for g in guesses]
        width, reach = self.sketch.width, np.full(self.count, (REACH + 0.5) * self.sketch.width)
        low, high = np.min(starts) - reach[0], np.max(starts) + reach[0]
        blank = Model(
            self.domain, self.axis, seed, self.axis.background_shapes(low, high, width), 1
        )
        # Likelihoods compare only over the same voxels.
        windows = np.array([blank.window_around(start, reach) for start in starts])
        blank.window = np.stack([windows[..., 0].min(axis=0), windows[..., 1].max(axis=0)], axis=-1)
        climbs = [
            self._climb(blank.copy(), start, weight, guess.broad)
            for start, guess in zip(starts, guesses, strict=True)
        ]
        noise = min(climb.noise for climb in climbs)

        def evidence(climb: Climb) -> tuple[int, float]:
            height = climb.score.likelihood.sum() / noise + climb.model.prior()[0]
            return -len(doubles(climb.model)), height + climb.posterior.occam

        return max(climbs, key=evidence)

    def _climb(self, model: Model, bands: np.ndarray, weight: np.ndarray, broad: bool) -> Climb:
        lay(model, bands, weight, self.sketch.width / 4)
        sizes = model.sizes
        model.resize(model.background, 1)
        if self.widths is None:
            start = self.axis.width_parameter(self.sketch.width * (1.8 if broad else 1.1))
            model.mean[model.width] = self.axis.width_parameter(self.sketch.width)
            model.constant[model.width] = start
            model.resize(model.width, 1)
        else:
            model.constant[model.width] = self.axis.width_parameter(self.widths)
        model.variance[model.width, OWN] = model.variance[model.share, OWN] = 2.0**2 * model.bands
        spread, model.spread = model.spread, np.array([0.5, 1e-3, 1e-3])
        if broad:
            loosen(model, model.energy, 0.05, 1)
        else:
            model.resize(model.amplitude, 1)
        climb = Climb(model, self.data)
        climb.settle(4, 20)
        model = climb.model
        model.free[model.energy, :OWN] = np.abs(model.own).max(axis=2) > 1e-4
        if broad:
            loosen(model, model.energy, 0.05, sizes[0])
            climb.settle(4, 20)
            model = climb.model
        model.resize(model.share, 1)
        loosen(model, slice(model.bands, model.fields), 0.2, 6)
        model.spread = spread
        climb.tune(3)
        return climb

    def rebuilt(self, old: Model, seed: np.ndarray, bands: np.ndarray, weight: np.ndarray) -> Model:
        """``old`` with the same bands, expressed as departures from another seed."""
        model = old.copy()
        model.set_seed(seed)
        lay(model, bands, weight, self.sketch.width / 20)
        return model


def lay(model: Model, bands: np.ndarray, weight: np.ndarray, tolerance: float) -> None:
    """Set the model's energies near (band, cell), with as few modes as come within tolerance."""
    domain, away = model.domain, bands - model.seed.mean(axis=2)
    sites = domain.sites(2500).cells
    for band in range(model.bands):
        wanted, trust = away[band, sites], weight[band, sites] + 1e-30
        trust = trust / trust.mean()
        size = max(float(np.sqrt(np.cov(wanted, aweights=trust, ddof=0))), 0.05)
        for count in (24, 60, 150, 375):
            count = min(count, domain.modes.shape[1])
            loosen(model, slice(band, band + 1), size, count)
            modes, prior = domain.modes_at(sites, count), model.variance[band, OWN : OWN + count]
            modes, robust = modes.astype(float), trust
            for _ in range(3):
                matrix = (modes.T * robust) @ modes + np.diag(tolerance**2 / prior)
                coefficients = np.linalg.solve(matrix, modes.T @ (robust * wanted))
                missed = np.abs(wanted - modes @ coefficients)
                robust = trust / (1 + (missed / (3 * tolerance)) ** 2)
            if np.mean(trust * (missed > 2 * tolerance)) < 0.12:
                break
        model.coefficients[band, : OWN + count] = [*[0] * OWN, *coefficients]


def doubles(model: Model) -> list[int]:
    """The bands that have left their own place in the seed to share another band's line."""
    fitted, seed = model.energies().mean(axis=2), model.seed.mean(axis=2)
    stride = max(1, model.domain.cells // 500)
    fitted, seed, out = fitted[:, ::stride], seed[:, ::stride], set()
    moved = np.median(fitted - seed, axis=1)
    for a, b in combinations(range(model.bands), 2):
        width = min(model.widths[a], model.widths[b])
        apart, seeded = (np.median(np.abs(bands[a] - bands[b])) for bands in (fitted, seed))
        if apart < 0.5 * width and seeded > max(width, 3 * apart):
            out.add(a if abs(moved[a]) > abs(moved[b]) else b)
    return sorted(out)

"""The default method: a joint Poisson fit of all bands, refreshed again and again."""

import numpy as np

from .._counts import Counts
from .._errors import InputError, TooFewElectrons
from .._fit import BandFit
from .._problem import Problem
from ._align import per_band
from ._domain import domain_of, merge_rows
from ._engine import choose_engine
from ._lines import lines_of
from ._model import Model
from ._optimise import Climb, Data, fittable
from ._smoothness import loosen_steps
from ._start import Alignment, ColdStart
from ._support import Verdict, judge


class RefinedTracker:
    def __init__(self, problem: Problem, start: BandFit | None = None) -> None:
        self._problem, self._domain = problem, domain_of(problem)
        self._engine = choose_engine(problem.options.backend)
        self._lengths = per_band("smoothness", problem.options.smoothness, problem.seed.count)
        self._state: tuple[Model, Alignment, float] | None = None

    def fit(self, counts: Counts) -> BandFit:
        problem, domain = self._problem, self._domain
        if counts.shape != (*problem.nodes, len(problem.energy)):
            raise InputError(f"counts of shape {counts.shape} do not match the axes")
        least = problem.options.min_electrons
        least = 100 * problem.seed.count if least is None else least
        if not counts.total > 0 or (counts.are_counts and counts.total < least):
            raise TooFewElectrons(f"{counts.total:.0f} electrons, of at least {least:.0f} needed")
        usable, pedestal = fittable(counts)
        data = Data(domain.fold(usable), self._engine, counts.are_counts)
        if self._state and counts.total < 4 * self._state[2]:
            model, alignment, total = self._state
            model = model.copy()
        else:
            cells, slices, bins = data.counts.shape
            pooled = merge_rows(data.counts, np.arange(cells).repeat(slices), (cells, 1, bins))
            start = ColdStart(problem, domain, usable, Data(pooled, data.engine, data.counted))
            (model, alignment), total = start.run(), counts.total
            if slices > 1:
                model.slices, model.steps = slices, np.zeros((slices - 1, model.fields, 1))
                loosen_steps(model, 10)
        model.follow_bands()
        climb = Climb(model, data)
        climb.tune(12, self._lengths)
        model = climb.model
        energies = model.energies()[: problem.seed.count]
        verdict = judge(climb, energies)
        if not verdict.supported.any():
            raise TooFewElectrons("no band stands out from the background yet")
        self._state = model, alignment, total
        seed = np.broadcast_to(model.seed[: len(energies)], energies.shape)
        return BandFit(
            domain.unfold(energies.astype(float), problem.nodes),
            domain.unfold(verdict.uncertainty, problem.nodes),
            domain.unfold(verdict.supported, problem.nodes),
            domain.unfold(seed.astype(float), problem.nodes),
            "refined",
            self._engine.name,
            _tuning(climb, alignment, verdict),
            lines_of(climb, usable, pedestal, len(energies)),
        )


def _tuning(climb: Climb, alignment: Alignment, verdict: Verdict) -> dict[str, object]:
    model, domain = climb.model, climb.model.domain
    return {
        "k_scale": alignment.placement.scale,
        "k_angle": alignment.placement.angle,
        "k_offset": list(alignment.placement.offset),
        "shift": alignment.shift.tolist(),
        "eta": alignment.eta,
        "width": model.widths[: len(alignment.shift)].tolist(),
        "smoothness": ((domain.extent / verdict.freedom) ** (1 / domain.dimension)).tolist(),
        "noise_scale": climb.noise,
        "correlated_nodes": verdict.correlated_nodes.tolist(),
    }

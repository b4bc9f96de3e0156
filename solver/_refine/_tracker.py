"""The default method: a joint Poisson fit of all bands, refreshed again and again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import (
    BandFit,
    Counts,
    InputError,
    Problem,
    TooFewElectrons,
    domain_of,
    per_band,
    serial_blas,
)
from ._kernels import choose_engine
from ._lines import lines_of
from ._model import REACH, Model
from ._optimise import Climb, Data
from ._prepare import Prepared, prepare
from ._slices import Blocks, block_length
from ._start import Alignment, ColdStart
from ._support import UNKNOWN, Verdict, judge
from ._surfaces import in_order

_LEAST_ELECTRONS_A_BAND = 100
_LEAST_ENERGY_BINS = 8
#: While a band is missing, it is searched for afresh at every this many refreshes.
_SEARCH_EVERY = 10


class RefinedTracker:
    """A `Tracker`. ``start`` is one of the guesses of the first fit."""

    @serial_blas
    def __init__(self, problem: Problem, start: BandFit | None = None) -> None:
        if len(problem.energy) < _LEAST_ENERGY_BINS:
            raise InputError(f"fitting lines needs at least {_LEAST_ENERGY_BINS} energy bins")
        if start is not None and start.energy.shape != (problem.seed.count, *problem.nodes):
            start = None
        self._problem, length = problem, block_length(problem)
        self._inner = Blocks(problem, start, length, _Joint) if length else _Joint(problem, start)

    @serial_blas
    def fit(self, counts: Counts) -> BandFit:
        problem, least = self._problem, self._problem.options.min_electrons
        if counts.shape != (shape := (*problem.nodes, len(problem.energy))):
            raise InputError(f"the counts have the shape {counts.shape}, but the axes {shape}")
        if least is None:
            least = _LEAST_ELECTRONS_A_BAND * problem.seed.count
        if not counts.value.max(initial=0) > 0 or (counts.are_counts and counts.total < least):
            raise TooFewElectrons(f"{counts.total:.0f} electrons, and at least {least:.0f} needed")
        return self._inner.fit(counts)


@dataclass(frozen=True, eq=False)
class _Solution:
    """Maps are (band, cell, slice), for the bands that the alignment calls present."""

    climb: Climb
    alignment: Alignment
    energies: np.ndarray
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class _State:
    """The latest model, and how things stood at the cold start that it descends from."""

    model: Model
    alignment: Alignment
    electrons: float
    energies: np.ndarray  # (band, cell), the mean over slices
    strength: np.ndarray
    age: int = 0

    def holds_for(self, found: _Solution) -> bool:
        """Whether climbing on from here can be trusted to have kept every band."""
        supported, count = found.verdict.supported.any(axis=2), len(self.energies)
        away = np.where(supported, found.energies.mean(axis=2) - self.energies, 0)
        moved = np.sqrt(np.sum(away**2, axis=1) / np.maximum(supported.sum(axis=1), 1))
        strength = found.verdict.strength
        return bool(
            np.all(moved < 0.6 * self.model.resolution[:count])
            and np.all((strength >= 0.6 * self.strength) & ((strength > 0) == (self.strength > 0)))
        )


class _Joint:
    """Fits all slices of a problem together."""

    def __init__(self, problem: Problem, start: BandFit | None) -> None:
        self._problem, self._domain = problem, domain_of(problem)
        self._engine = choose_engine(problem.options.backend)
        self._lengths = per_band("smoothness", problem.options.smoothness, problem.seed.count)
        self._state: _State | None = None
        self._earlier = None if start is None else self._domain.average(start.energy).mean(axis=2)

    def fit(self, counts: Counts) -> BandFit:
        prepared = prepare(counts)
        usable = prepared.counts
        data = Data(self._domain.fold(usable), self._engine, prepared.counted)
        state, found = self._state, None
        if state is not None and not self._search_is_due(state, usable.total):
            found = self._solve(state.model.copy(), state.alignment, data, rounds=4)
        if state is not None and found is not None and state.holds_for(found):
            state = replace(state, model=found.climb.model, age=state.age + 1)
        else:
            model, alignment = ColdStart(self._problem, usable, data).run(self._earlier)
            found = self._solve(model, alignment, data, rounds=10)
            bands, strength = found.energies.mean(axis=2), found.verdict.strength
            state = _State(found.climb.model, alignment, usable.total, bands, strength)
        if not found.verdict.supported.any():
            raise TooFewElectrons("no band stands out from the background yet")
        fit = self._result(found, prepared)
        self._state, self._earlier = state, _padded(found, found.energies).mean(axis=2)
        return fit

    def _search_is_due(self, state: _State, electrons: float) -> bool:
        """Many more electrons may show what the last search could not see."""
        missing = int(np.count_nonzero(state.strength)) < self._problem.seed.count
        return electrons > 5 * state.electrons or (missing and state.age >= _SEARCH_EVERY)

    def _solve(self, model: Model, alignment: Alignment, data: Data, rounds: int) -> _Solution:
        count = len(alignment.present)
        lengths = None if self._lengths is None else self._lengths[alignment.present]
        climb = None
        for _ in range(3):
            # Bystanders are fitted only as far as their peaks, lest they bring in yet more.
            reach = np.where(np.arange(model.bands) < count, REACH, 0.5) * model.widths
            before = model.energies()
            model.window = model.axis.window(before, reach)
            climb = Climb(model, data)
            climb.tune(rounds, lengths)
            rounds = 3
            model, after = climb.model, climb.model.energies()
            # The voxels fitted must follow from this window's bands, not from where they began.
            slip = np.abs(after - before).mean(axis=(1, 2)) / model.resolution
            if (
                np.median(slip[:count] + np.abs(np.log(REACH * model.widths / reach))[:count])
                < 0.15
            ):
                break
        assert climb is not None
        return _Solution(climb, alignment, after[:count], judge(climb, after[:count]))

    def _result(self, found: _Solution, prepared: Prepared) -> BandFit:
        alignment, verdict, nodes = found.alignment, found.verdict, self._problem.nodes
        maps = [found.energies, verdict.uncertainty, verdict.supported]
        shown = verdict.strength > 0
        if alignment.order is not None and shown.sum() > 1:
            # A theory's bands are numbered by energy, and so are ours where the data cannot tell.
            ranks = np.argsort(np.argsort(alignment.order)[shown])
            source = in_order(found.energies[shown], ranks)
            maps = [one.copy() for one in maps]
            for one in maps:
                one[shown] = np.take_along_axis(one[shown], source, axis=0)
        energy, uncertainty, supported, seed = (
            self._domain.unfold(one, nodes)
            for one in (
                _padded(found, maps[0]),
                _padded(found, maps[1], UNKNOWN),
                _padded(found, maps[2], False),
                _padded(found, None),
            )
        )
        lines = lines_of(found.climb, prepared, alignment.present, len(seed))
        tuning = _tuning(found) | {"width": lines.width.tolist(), "hot_nodes": prepared.hot_nodes}
        return BandFit(
            energy, uncertainty, supported, seed, "refined", self._engine.name, tuning, lines
        )


def _padded(found: _Solution, maps: np.ndarray | None, blank: float | None = None) -> np.ndarray:
    """Maps for all the seed's bands. Those not seen get ``blank``, by default the seed."""
    seed = found.alignment.seed
    out = np.full((len(seed), *found.energies.shape[1:]), seed if blank is None else blank)
    if maps is not None:
        shown = found.verdict.strength > 0
        out[found.alignment.present[shown]] = maps[shown]
    return out


def _tuning(found: _Solution) -> dict[str, Any]:
    model, alignment, verdict = found.climb.model, found.alignment, found.verdict
    numbers, shared = np.ones((2, len(alignment.seed)))
    numbers[alignment.present], shared[alignment.present] = (
        verdict.freedom,
        verdict.correlated_nodes,
    )
    tuning = {
        "k_scale": alignment.placement.scale,
        "k_angle": alignment.placement.angle,
        "k_offset": list(alignment.placement.offset),
        "shift": alignment.shift.tolist(),
        "eta": alignment.eta,
        "smoothness": ((model.domain.extent / numbers) ** (1 / model.domain.dimension)).tolist(),
        "noise_scale": found.climb.noise,
        "correlated_nodes": shared.tolist(),
        "unseeded_bands": model.bands - len(alignment.present),
    }
    if model.has_edge:
        tuning["fermi_level"] = float(model.constant[model.edge][0])
    return tuning

"""The default method: a joint Poisson fit of all bands, refreshed again and again."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import (
    BandFit,
    Counts,
    InputError,
    Lines,
    Problem,
    Stretched,
    Symmetry,
    TooFewElectrons,
    begin,
    domain_of,
    per_band,
    serial_blas,
    side_by_side,
)
from .._search import Edge, Prepared, ascending, in_order, prepare
from ._asymmetry import find_asymmetry
from ._edge import compare_edges
from ._kernels import choose_engine
from ._lines import lines_of, turned
from ._model import Model
from ._optimise import Optimiser
from ._slices import Blocks, block_length
from ._smoothness import resize
from ._start import Alignment, ColdStart, no_band
from ._support import Support, judge
from ._view import Data

log = logging.getLogger(__name__)

_LEAST_ELECTRONS_A_BAND = 100
_LEAST_ENERGY_BINS = 8
#: While a band is missing, it is searched for afresh at every this many refreshes.
_SEARCH_EVERY = 10
#: The voxels are chosen again if the lines have moved or widened by this share of their width.
_SETTLED = 0.15
#: How often a cold start may begin again with a better symmetry, or with none.
_SYMMETRIES = 4


class RefinedTracker:
    """A `Tracker`. ``start`` is one of the guesses of the first fit."""

    @serial_blas
    def __init__(self, problem: Problem, start: BandFit | None = None) -> None:
        if len(problem.energy) < _LEAST_ENERGY_BINS:
            raise InputError(f"fitting lines needs at least {_LEAST_ENERGY_BINS} energy bins")
        if start is not None and start.energy.shape != (problem.seed.count, *problem.nodes):
            start = None
        self._problem, length = problem, block_length(problem)
        rising = replace(problem, energy=np.sort(problem.energy))
        self._inner = Blocks(rising, start, length, _Joint) if length else _Joint(rising, start)

    @serial_blas
    def fit(self, counts: Counts) -> BandFit:
        problem, least = self._problem, self._problem.options.min_electrons
        if counts.shape != (shape := (*problem.nodes, len(problem.energy))):
            raise InputError(f"the counts have the shape {counts.shape}, but the axes {shape}")
        if least is None:
            least = _LEAST_ELECTRONS_A_BAND * problem.seed.count
        if not counts.value.max(initial=0) > 0 or (counts.are_counts and counts.total < least):
            raise TooFewElectrons(f"{counts.total:.0f} electrons, and at least {least:.0f} needed")
        rising, counts = ascending(problem, counts)
        fit = self._inner.fit(counts)
        return fit if rising is problem else replace(fit, lines=fit.lines and turned(fit.lines))


@dataclass(frozen=True, eq=False)
class _Solution:
    """Maps are (band, cell, slice), for the bands that the alignment calls present."""

    fit: Optimiser
    alignment: Alignment
    lines: Lines
    support: Support
    #: The symmetry that the data call for instead of the alignment's.
    better: Symmetry | None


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
        supported, count = found.support.supported.any(axis=2), len(self.energies)
        away = np.where(supported, found.support.energy.mean(axis=2) - self.energies, 0)
        away /= self.model.resolution[:count]
        moved = np.sqrt(np.sum(away**2, axis=1) / np.maximum(supported.sum(axis=1), 1))
        # Lines that overlap trade their weight, and only together can they be lost.
        some = self.model.domain.sample
        apart = np.abs(self.energies[:, None, some] - self.energies[:, some])
        near = np.mean(apart < self.model.resolution[:count, some], axis=2) > 0.5
        strength = near @ found.support.strength
        return bool(
            (found.better is None or self.age < _SEARCH_EVERY)
            and np.all(moved < 0.6)
            and np.all(strength >= 0.6 * (near @ self.strength))
        )


class _Joint:
    """Fits all slices of a problem together."""

    def __init__(self, problem: Problem, start: BandFit | None) -> None:
        self._problem, self._engine = problem, choose_engine(problem.options.backend, problem.clock)
        self._lengths = per_band("smoothness", problem.options.smoothness, problem.seed.count)
        self._state: _State | None = None
        self._earlier = None if start is None else _mean_slice(start)
        # The modes depend on the grid alone, so the first electrons need not wait for them.
        begin(lambda: domain_of(problem))

    def fit(self, counts: Counts) -> BandFit:
        prepared, state, found = prepare(counts), self._state, None
        if state is not None and not self._search_is_due(state, counts.total):
            resize(model := state.model.copy())
            found = self._solve(model, state.alignment, prepared, 4, state.energies)
        if state is not None and found is not None and state.holds_for(found):
            state = replace(state, model=found.fit.model, age=state.age + 1)
        else:
            found = self._search(prepared)
            bands, strength = found.support.energy.mean(axis=2), found.support.strength
            state = _State(found.fit.model, found.alignment, counts.total, bands, strength)
        if not found.support.supported.any():
            raise no_band(found.alignment.edge)
        fit = self._result(found)
        fit.tuning["cold_start"] = state.age == 0
        self._state, self._earlier = state, _mean_slice(fit)
        return fit

    def _search(self, prepared: Prepared) -> _Solution:
        problem = self._problem
        for _ in range(_SYMMETRIES):
            model, alignment = ColdStart(problem, prepared, self._engine).run(self._earlier)
            found = self._solve(model, alignment, prepared, rounds=10)
            if found.better is None:
                break
            problem = replace(problem, symmetry=found.better)
        if model.domain.dimension == 2 and alignment.symmetry.order < self._problem.symmetry.order:
            log.warning("the data do not have the symmetry given, so they are fitted without it")
        if problem.options.fermi_edge and not model.has_edge:
            log.warning("solver.fermi_edge is true, but the intensity ends at no edge")
        move, doubt = compare_edges(found.fit, alignment.edge)
        return replace(found, alignment=replace(alignment, edge_move=move, edge_doubt=doubt))

    def _search_is_due(self, state: _State, electrons: float) -> bool:
        """Many more electrons may show what the last search could not see."""
        missing = int(np.count_nonzero(state.strength)) < self._problem.seed.count
        due, onlooker = missing and state.age >= _SEARCH_EVERY, self._problem.onlooker
        return electrons > 5 * state.electrons or (
            due and not (onlooker and onlooker.takes_search())
        )

    def _solve(
        self,
        model: Model,
        alignment: Alignment,
        prepared: Prepared,
        rounds: int,
        first: np.ndarray | None = None,
    ) -> _Solution:
        count, data = (
            len(alignment.present),
            Data(prepared, model.domain, self._engine, model.scales),
        )
        lengths = None if self._lengths is None else self._lengths[alignment.present]
        reach = model.reach(count)
        for last in False, False, True:
            model.aim(data, reach)
            before, fit = model.energies(), Optimiser(model, data, final=True)
            if first is None or not fit.follow(lengths):
                fit.tune(rounds, lengths)
            rounds, model, held = 3, fit.model.copy(), reach
            # The voxels fitted must follow from this window's bands, not from where they began.
            reach = model.reach(count)
            slip = np.abs(model.energies() - before).mean(axis=2) / model.resolution
            slip = np.average(slip + np.abs(np.log(reach / held)), 1, model.arc_length() + 1e-9)
            if last or np.median(slip[:count]) < _SETTLED:
                break

        def assess() -> tuple[Support, Symmetry | None]:
            uneven, better = find_asymmetry(fit, count, alignment.symmetry, self._problem.axes)
            return judge(fit, np.hypot(alignment.doubt, uneven[:, None]), first), better

        # Both jobs need this pass, which itself uses every core.
        fit.unfolded()
        assessed, lines = side_by_side(
            assess, lambda: lines_of(fit, alignment.present, len(alignment.seed))
        )
        return _Solution(fit, alignment, lines, *assessed)

    def _result(self, found: _Solution) -> BandFit:
        alignment, support, nodes = found.alignment, found.support, self._problem.nodes
        maps = [found.support.energy, support.uncertainty, support.supported]
        shown = support.strength > 0
        if alignment.order is not None and shown.sum() > 1:
            # A theory's bands are numbered by energy, and so are ours where the data cannot tell.
            ranks = np.argsort(np.argsort(alignment.order)[shown])
            source = in_order(found.support.energy[shown], ranks)
            maps = [one.copy() for one in maps]
            for one in maps:
                one[shown] = np.take_along_axis(one[shown], source, axis=0)
        energy, uncertainty, supported, seed = (
            found.fit.model.domain.unfold(one, nodes)
            for one in (
                _padded(found, maps[0]),
                _padded(found, maps[1], np.ptp(self._problem.energy)),
                _padded(found, maps[2], False),
                _padded(found, None),
            )
        )
        lines = found.lines
        tuning = _tuning(found) | {
            "width": lines.width.tolist(),
            "hot_nodes": found.fit.data.prepared.hot_nodes,
        }
        if len(nodes) > 1 and self._problem.symmetry.order > 1:
            tuning |= _symmetry(alignment.symmetry)
        if self._problem.options.fermi_edge:
            tuning["fermi_edge_found"] = "fermi_level" in tuning
        return BandFit(
            energy, uncertainty, supported, seed, "refined", self._engine.name, tuning, lines
        )


def _mean_slice(fit: BandFit) -> np.ndarray:
    return fit.energy.mean(axis=3) if fit.energy.ndim == 4 else fit.energy


def _padded(found: _Solution, maps: np.ndarray | None, blank: float | None = None) -> np.ndarray:
    """Maps for all the seed's bands. Those not seen get ``blank``, by default the seed."""
    seed = found.alignment.seed
    out = np.full((len(seed), *found.support.energy.shape[1:]), seed if blank is None else blank)
    if maps is not None:
        shown = found.support.strength > 0
        out[found.alignment.present[shown]] = maps[shown]
    return out


def _tuning(found: _Solution) -> dict[str, Any]:
    model, alignment, support = found.fit.model, found.alignment, found.support
    numbers, shared = np.ones((2, len(alignment.seed)))
    numbers[alignment.present], shared[alignment.present] = (
        support.freedom,
        support.correlated_nodes,
    )
    tuning = {
        "k_scale": alignment.placement.scale,
        "k_angle": alignment.placement.angle,
        "k_offset": list(alignment.placement.offset),
        "shift": alignment.shift.tolist(),
        "eta": alignment.eta,
        "smoothness": ((model.domain.extent / numbers) ** (1 / model.domain.dimension)).tolist(),
        "noise_scale": found.fit.noise,
        "momentum_width": model.momentum_width,
        "correlated_nodes": shared.tolist(),
        "unseeded_bands": model.bands - len(alignment.present),
    }
    if model.has_tail:
        tuning["loss_tail"] = list(map(float, model.tail))
    if edge := _edge(found):
        tuning |= {"fermi_level": edge.level, "fermi_level_error": edge.error}
        tuning["fermi_width"] = edge.thermal
    return tuning


def _symmetry(symmetry: Symmetry) -> dict[str, Any]:
    """The stretch is how far the longest direction exceeds the shortest, and its angle."""
    if symmetry.order == 1:
        return {"symmetry_used": False}
    stretch = complex(*symmetry.stretch) if isinstance(symmetry, Stretched) else 0j
    return {
        "symmetry_used": True,
        "symmetry_centre": list(symmetry.centre),
        "symmetry_stretch": [2 * abs(stretch), float(np.angle(stretch, deg=True)) / 2],
    } | ({"symmetry_angle": symmetry.mirror_angle} if symmetry.mirror else {})


def _edge(found: _Solution) -> Edge | None:
    model = found.fit.model
    if model.edge is None:
        return None
    at = model.places(slice(model.level, model.fields))
    error = model.unit * np.sqrt(found.fit.posterior.block(at)[0, 0])
    level, _, thermal, left = map(float, model.edge[:4])
    move, doubt = found.alignment.edge_move, found.alignment.edge_doubt
    return Edge(level + move, float(np.hypot(error, doubt)), thermal, left)

"""The paper's reconstruction, repeated on window after window.

A search that starts from the last result wanders with the noise, and sticks when the bands move
as a whole. So the only things carried over are a *guide*, which is the seed as first laid on the
data, and its rigid shift. Each window moves the guide rigidly, bends it, and runs ICM from there.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core import (
    FWHM_PER_SIGMA,
    BandFit,
    Counts,
    InputError,
    Problem,
    TooFewElectrons,
    per_band,
    serial_blas,
)
from .._search import find_bands
from ._align import NEARBY, bend, rigid_move
from ._fold import Fold
from ._guide import lay_seed
from ._kernels import Landscape, Lattice, choose_backend
from ._modes import bridged, choose_coupling, choose_eta, modes
from ._quality import assess
from ._ridges import CoarseNodes, Ridges
from ._survey import Survey
from ._tuning import Tuning

#: Electrons for each band below which even the widest smoothing shows no line.
_FEWEST = 300
#: A slice with fewer for each band takes its bands from its neighbours.
_STARVED = 100
#: Added before the logarithm, as a share of the mean, so that an empty voxel is merely unlikely.
_FLOOR = 0.02
#: How far a guide that has lost its ridges looks for them, in eV.
_REACH = 0.9
#: How far a band may bend from the guide, in line standard deviations.
_BEND = 4.0
#: The mean ridge height expected of any guide that is in the right place.
_FAIR_MATCH = 0.3
#: The nodes kept around a wedge, at least.
_MARGIN = 8


@dataclass(frozen=True, eq=False)
class _State:
    """What one window hands to the next. Maps are on the fold's box, in energy bins."""

    fold: Fold
    tuning: Tuning
    seed: np.ndarray  # (band, *nodes), in eV
    folded_seed: np.ndarray
    guide: np.ndarray | None = None
    shift: np.ndarray | float = 0.0  # (band, slice, 1, 1): of the guide since it was laid
    #: The electrons that the guide was laid on, and how well it has lately matched.
    laid_on: float = np.inf
    match: float = _FAIR_MATCH


class _Followed(NamedTuple):
    """A guide moved onto a window: where ICM would start, and the mean ridge height there."""

    state: _State
    start: np.ndarray
    match: float

    def unless(self, rival: "_Followed") -> "_Followed":
        return rival if rival.match > 1.04 * max(self.match, 0.05) else self


class MrfTracker:
    """``start`` is an earlier result, which then serves as the guide."""

    def __init__(self, problem: Problem, start: BandFit | None = None) -> None:
        options, bands = problem.options, problem.seed.count
        if len(problem.energy) < 3:
            raise InputError("a reconstruction needs at least 3 energy bins")
        if start is not None and start.energy.shape != (bands, *problem.nodes):
            raise InputError("the earlier result has other bands or another grid")
        self._problem, self._start = problem, start
        self._backend = choose_backend(options.backend)
        self._step = float(problem.energy[-1] - problem.energy[0]) / (len(problem.energy) - 1)
        self._shift = per_band("shift", options.shift, bands)
        self._eta = per_band("eta", options.eta, bands)
        self._state: _State | None = None

    @serial_blas
    def fit(self, counts: Counts) -> BandFit:
        """Raises `TooFewElectrons`, and keeps its state, where the counts support no bands."""
        fit, state = self._solve(counts)
        if self._problem.options.min_electrons is None and not fit.supported.any():
            raise TooFewElectrons(f"no band stands out from the noise of {counts.total:.0f} counts")
        self._state = state
        return fit

    def _solve(self, counts: Counts) -> tuple[BandFit, _State]:
        problem = self._problem
        self._check(counts)
        survey = Survey.of(counts)
        state = self._tuned(counts, survey)
        fold, tuning = state.fold, state.tuning
        nodes = CoarseNodes((fold.slices, *fold.shape), tuning.typical_blur)
        landscape, ridges = self._preprocessed(counts, survey, state, nodes)
        state, start = self._aligned(state, counts, nodes, ridges, float(survey.signal.sum()))
        starved = survey.signal / tuning.gain < _STARVED * problem.seed.count
        if starved.all():
            starved = survey.signal == 0
        if starved.any() and problem.options.coupled:
            start = bridged(start, problem.axes[2], ~starved)
        lattice, chosen = self._prior(start, tuning.ridge)
        bands = modes(landscape, lattice, start, tuning.ridge, len(problem.energy))
        error, good = assess(counts, survey, fold, tuning, bands, state.folded_seed)
        good[:, starved] = False
        supported = fold.unfold(good.astype(np.float32)) > 0.5
        energy = problem.energy[0] + fold.unfold(bands) * self._step
        shift = _supported_mean(energy - state.seed, supported)
        shift = shift if self._shift is None else self._shift
        fit = BandFit(
            energy,
            fold.unfold(error) * abs(self._step),
            supported,
            state.seed + shift.reshape(-1, *(1,) * len(problem.axes)),
            "mrf",
            self._backend.name,
            chosen | {"shift": shift.tolist()} | tuning.record(problem),
        )
        return fit, state

    def _check(self, counts: Counts) -> None:
        problem = self._problem
        if counts.shape != (*problem.nodes, len(problem.energy)):
            raise InputError(f"the counts are shaped {counts.shape}, which the axes are not")
        fewest = problem.options.min_electrons
        if fewest is None:
            fewest = _FEWEST * problem.seed.count if counts.are_counts else 0
        if not counts.value.size or (counts.are_counts and counts.total < fewest):
            raise TooFewElectrons(
                f"{counts.total:.0f} electrons of the {max(fewest, 1):.0f} needed"
            )

    def _tuned(self, counts: Counts, survey: Survey) -> _State:
        """The last state, tuned afresh only if the exposure has changed: smoothing has a bias."""
        problem, state = self._problem, self._state
        if state is not None and state.tuning.suits(survey):
            return state
        fold = state.fold if state else Fold(problem.axes, problem.symmetry, _MARGIN)
        seed = state.seed if state else self._seed(counts)
        near = seed if self._start is None else self._start.energy
        if state is not None and state.guide is not None:
            near = problem.energy[0] + (state.guide + state.shift) * self._step
        elif self._shift is not None:
            near = near + self._shift.mean()
        tuning = Tuning.of(problem, counts, survey, fold, near)
        margin = _MARGIN * int(1 + 2.5 * tuning.typical_blur // _MARGIN)
        if margin != fold.margin:
            fold = Fold(problem.axes, problem.symmetry, margin)
        folded = self._in_bins(fold, seed)
        if self._shift is not None:
            folded += (self._shift / self._step)[:, None, None, None]
        if state is None:
            guide = None if self._start is None else self._in_bins(fold, self._start.energy)
            return _State(fold, tuning, seed, folded, guide, laid_on=float(survey.signal.sum()))
        if state.guide is not None and fold is not state.fold:
            state = replace(state, guide=fold.mean(state.fold.unfold(state.guide)))
        return replace(state, fold=fold, tuning=tuning, folded_seed=folded, match=_FAIR_MATCH)

    def _preprocessed(
        self, counts: Counts, survey: Survey, state: _State, nodes: CoarseNodes
    ) -> tuple[Landscape, Ridges]:
        fold, tuning, backend = state.fold, state.tuning, self._backend
        coarse = []

        def prepare(index: int) -> Any:
            given = self._problem.options.preprocessing
            recipe = tuning.recipe(given, counts, survey, fold, index)
            cube = backend.symmetrise(counts, recipe)
            # Taken before equalisation, which raises false ridges in the tails of lines.
            coarse.append(backend.reduce(cube, *nodes.weights(tuning.blur[index])))
            return backend.enhance(cube, recipe)

        landscape = backend.landscape(map(prepare, range(fold.slices)), fold.slices, _FLOOR)
        return landscape, Ridges.of(np.array(coarse), tuning.line, max(fold.grid) / nodes.stride)

    def _seed(self, counts: Counts) -> np.ndarray:
        problem, options = self._problem, self._problem.options
        if problem.seed.energy is not None:
            return problem.seed.on(
                problem.axes, options.k_scale or 1, options.k_angle or 0, options.k_offset or (0, 0)
            )
        if self._start is not None:
            return self._start.seed
        return find_bands(problem, counts)

    def _in_bins(self, fold: Fold, energy: np.ndarray) -> np.ndarray:
        return fold.mean((energy - self._problem.energy[0]) / self._step)

    def _aligned(
        self, state: _State, counts: Counts, nodes: CoarseNodes, ridges: Ridges, signal: float
    ) -> tuple[_State, np.ndarray]:
        """The state with its guide moved onto this window, and the bands where ICM starts."""
        # A guide laid on far fewer electrons holds their noise, and perhaps their mistakes.
        if state.guide is None or signal > 3 * state.laid_on:
            state = self._laid(state, counts, signal)
        best = self._followed(state, nodes, ridges, NEARBY * ridges.width)
        # Only a guide that has lost its ridges looks further, or a brighter band would lure it.
        if best.match < 0.6 * state.match:
            reach = min(_REACH / abs(self._step), ridges.bins / 3)
            best = best.unless(self._followed(state, nodes, ridges, reach))
        if best.match < 0.9 * state.match:
            laid = self._laid(best.state, counts, signal)
            best = best.unless(self._followed(laid, nodes, ridges, NEARBY * ridges.width))
        # The memory fades slowly, so that one bad window does not lower the standard.
        return replace(best.state, match=max(best.match, 0.97 * state.match)), best.start

    def _laid(self, state: _State, counts: Counts, signal: float) -> _State:
        """A new guide from the seed, which keeps the shift that all bands have shared so far."""
        common, given = np.median(state.shift), self._shift
        seed = (state.seed.T + common * self._step + (0 if given is None else given)).T
        width = FWHM_PER_SIGMA * state.tuning.line * abs(self._step)
        laid = lay_seed(self._problem, counts, seed, width, shifted=given is not None)
        guide = self._in_bins(state.fold, laid) - common
        return replace(state, guide=guide, shift=common, laid_on=signal)

    def _followed(
        self, state: _State, nodes: CoarseNodes, ridges: Ridges, reach: float
    ) -> _Followed:
        assert state.guide is not None
        guide = nodes.take(state.guide)
        shift = rigid_move(ridges, guide, state.shift, reach)
        coupled = self._problem.options.coupled
        move = bend(ridges, guide + shift, _BEND * ridges.width, coupled=coupled)
        match = float(ridges.match(guide + shift + move).mean())
        start = state.guide + shift + nodes.spread(move)
        return _Followed(replace(state, shift=shift), start, match)

    def _prior(self, start: np.ndarray, width: float) -> tuple[Lattice, dict[str, Any]]:
        """The field for bands like ``start``, and the values chosen for it."""
        eta = choose_eta(start, width) if self._eta is None else self._eta / abs(self._step)
        chosen = {"eta": (eta * abs(self._step)).tolist()}
        along: np.ndarray | float = 0.0
        if start.shape[1] > 1 and self._problem.options.coupled:
            along = choose_coupling(start, eta, self._problem.axes[2])
            chosen["delay_coupling"] = along.tolist()
        return Lattice.of(start.shape[1:], 0.5 / eta**2, [along, 1.0, 1.0]), chosen


def reconstruct_mrf(problem: Problem, counts: Counts) -> BandFit:
    """One cold reconstruction. Unlike a tracker's, it is returned even if nothing is supported."""
    return MrfTracker(problem)._solve(counts)[0]


def _supported_mean(maps: np.ndarray, supported: np.ndarray) -> np.ndarray:
    axes = tuple(range(1, maps.ndim))
    return maps.sum(axis=axes, where=supported) / np.maximum(supported.sum(axis=axes), 1)

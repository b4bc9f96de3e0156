"""From a window to bands, drift and the time still needed."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...solver._core import (
    BandFit,
    Counts,
    InputError,
    Problem,
    Seed,
    Symmetry,
    TooFewElectrons,
    side_by_side,
)
from .._contracts import TIMING, Checkpoint, Notices, Result, Row, Settings, State, Window
from .._drift import DriftWatch, Observation, measure_dynamics
from ._fitting import Fitting, MakeTracker
from ._tracked import measure_tracked

log = logging.getLogger(__name__)

# The error falls more slowly than 1/√N, because more electrons also resolve finer detail.
PRECISION_EXPONENT = 0.37
_PER_BAND_OPTIONS = ("shift", "eta", "width", "smoothness")


class Refresher:
    """Reconstructs the chosen bands, compares them with the reference, and outlives its solver."""

    def __init__(
        self,
        settings: Settings,
        seed: Seed,
        reference: BandFit | None,
        make_tracker: MakeTracker,
        notices: Notices,
        clock: Callable[[], float],
    ) -> None:
        if reference is None and isinstance(settings.drift.reference, Path):
            raise InputError("drift.reference names a file: pass load_reference(settings, seed)")
        self.settings, self._seed, self._reference = settings, seed, reference
        self.fitting, self._notices = Fitting(make_tracker, self._sketch, clock), notices
        #: The window that is being fitted, with any coarse bands. It is never published.
        self.preview: Result | None = None
        #: The last window, whether or not it gave bands.
        self.window: Window | None = None
        bands = (settings.bands and settings.bands.select) or range(seed.count)
        self._select(bands, (0.0,) * seed.count)

    def _select(
        self, bands: Iterable[int], nudges: Sequence[float], start: BandFit | None = None
    ) -> None:
        """Follow these of the seed's bands, each of which has been nudged so far, in eV."""
        chosen = sorted(bands)
        problem = _problem(self.settings, self._seed, chosen, nudges)
        # First, since a tracker gets ready on another thread.
        self.fitting.begin(problem, start)
        watch = DriftWatch(problem, self.settings, numbers=tuple(chosen))
        self.bands, self.nudges = tuple(chosen), tuple(nudges)
        self.problem, self.watch = problem, watch
        #: The latest bands, which came from the window ``_fitted``.
        self.fit = start
        self._fitted: Window | None = None
        self._failures = 0
        if (saved := self._reference) is not None:
            watch.reference_from_bands(
                saved.energy[chosen], saved.uncertainty[chosen], saved.supported[chosen]
            )
        elif self.settings.drift.reference == "seed":
            self.set_reference("seed")

    @property
    def needs_reference(self) -> bool:
        return self.watch.reference_bands is None

    def resume(self, saved: Checkpoint) -> None:
        self._select(saved.bands, saved.nudges, saved.fit)
        self.watch.restore(dict(saved.drift))

    def restart(self) -> None:
        """Keep the choice of bands, and forget all that was measured."""
        self._select(self.bands, self.nudges)

    def choose(self, bands: tuple[int, ...]) -> None:
        self._select(bands, self.nudges)

    def nudge(self, band: int, ev: float) -> None:
        nudges = list(self.nudges)
        nudges[band] += ev
        self._select(self.bands, nudges)

    def set_reference(self, to: str) -> None:
        if to == "seed":
            self.watch.reference_from_bands(self.problem.seed.on(self.problem.axes))
        elif to == "now" and self.fit and self.window and self._fitted is self.window:
            self.watch.set_reference(self.window, self.fit)
        else:
            self.watch.clear_reference()
            text = "The next full window will be the reference."
            self._notices.post("reference", text, trouble=False)

    def refresh(self, window: Window, number: int, run: str, timeout: float | None) -> Result:
        """Never raises: too few electrons and a failed solver are results too."""
        self.window, settings = window, self.settings
        state: State = "beam lost" if window.beam_lost else "waiting"
        row = Row(number, window.end, window.start, window.electrons, window.rate, state)
        row = replace(row, full=window.full, bands=self.bands)
        if window.raw:
            note = "the events are shown raw; `bandwatch calibrate` finds one."
            return Result(row, run, None, note=note, raw=window.raw)
        self.preview = Result(row, run, window.counts, note="The fit has not finished yet.")
        try:
            usable = self.watch.usable(window.counts)
            fit, seen = self._observed(window, usable, timeout)
            tracked = measure_tracked(settings, fit, self.bands)
            dynamics = None
            if (delays := settings.grid.delays) is not None:
                lines = self.watch.lines(window, fit)
                dynamics = measure_dynamics(delays, settings.grid.energy, usable, fit, lines)
                row = replace(row, **{name: getattr(dynamics, name) for name in TIMING})
        except TooFewElectrons as reason:
            return Result(row, run, window.counts, note=str(reason))
        except Exception as error:
            log.debug("The solver failed", exc_info=True)
            self.fitting.discard()
            self._failures += 1
            cause = "it ran out of memory" if isinstance(error, MemoryError) else str(error)
            note = f"The solver failed ({cause or type(error).__name__}) and is being restarted."
            return Result(replace(row, state="fault"), run, window.counts, note=note)
        self._failures = 0
        if not window.beam_lost:
            state = "alarm" if seen.drift and seen.drift.alarms else "live"
        row = replace(
            row,
            state=state,
            precision=fit.precision,
            seconds_to_target=seconds_to_target(window, fit.precision, settings.target_mev / 1000),
            coefficients=seen.coefficients,
            drift=seen.drift,
            tracked=tracked,
        )
        result = Result(row, run, window.counts, fit, self.watch.reference_bands, seen.response)
        return replace(result, dynamics=dynamics, evidence=seen.evidence)

    def _observed(
        self, window: Window, usable: Counts, timeout: float | None
    ) -> tuple[BandFit, Observation]:
        """Drift is measured on the electrons themselves, and so beside the fit."""
        fitted: Future[BandFit] = Future()

        def reconstruct() -> BandFit:
            try:
                fitted.set_result(self._reconstruct(window, usable, timeout))
            finally:
                fitted.cancel()
            return fitted.result()

        fit, done = side_by_side(reconstruct, partial(self.watch.compare, window, fitted.result))
        return fit, self.watch.observe(window, fit, done)

    def _reconstruct(self, window: Window, counts: Counts, timeout: float | None) -> BandFit:
        if not window.electrons:
            raise TooFewElectrons("the window is empty")
        if self.fit is None or self._fitted is None or window.counts is not self._fitted.counts:
            # After two failures in a row, the bands to start from may be the cause.
            start = self.fit if self._failures < 2 else None
            self.fit = self.fitting.fit(counts, start, timeout)
        self._fitted = window
        return self.fit

    def _sketch(self, bands: np.ndarray) -> None:
        self.preview = self.preview and replace(self.preview, coarse=bands)


def _problem(
    settings: Settings, whole: Seed, chosen: list[int], nudges: Sequence[float]
) -> Problem:
    seed = Seed(len(chosen))
    if whole.energy is not None:
        seed = replace(whole, count=len(chosen), energy=(whole.energy.T + nudges).T[chosen])
    own: dict[str, Any] = {}
    selected = (settings.bands and settings.bands.select) or ()
    for name in _PER_BAND_OPTIONS:
        given = getattr(settings.solver, name)
        if isinstance(given, tuple) and len(given) in (len(selected), whole.count):
            numbers = selected if len(given) == len(selected) else range(whole.count)
            values = dict(zip(numbers, given, strict=True))
            own[name] = tuple(map(values.get, chosen)) if {*chosen} <= {*values} else None
    options, grid = replace(settings.solver, **own), settings.grid
    symmetry = Symmetry() if grid.is_cut else settings.symmetry
    return Problem(grid.node_axes, grid.energy, seed, symmetry, options, time.perf_counter)


def seconds_to_target(window: Window, precision: float, target: float) -> float:
    """How much longer all electrons would have to be kept for the error to fall to ``target``."""
    if precision <= target:
        return 0.0
    if window.beam_lost or not np.isfinite(precision) or not window.rate:
        return math.nan
    growth = (precision / target) ** (1 / PRECISION_EXPONENT)
    return window.electrons * (growth - 1) / (window.rate * window.binned_share)

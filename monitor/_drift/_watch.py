"""Keeps the reference, and compares each window with it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...solver._analysis import EdgeFit, follow_edge, zone_basis
from ...solver._change import (
    SURFACE,
    ChangeModel,
    CoarseCounts,
    Masking,
    Profile,
    hot_spots,
    significance,
)
from ...solver._core import BandFit, Counts, InputError, Lines, Problem, serial_blas
from ...solver._refine import fit_lines
from .._contracts import DelayResponse, Drift, Settings, Window, band_label
from ._comparison import Comparison
from ._delay import delay_response
from ._follow import FitOf
from ._reference import GivenBands, ReferenceWindow, as_arrays, from_arrays, offset_from
from ._slices import at_rest, before_time_zero
from ._summary import summarise
from ._wording import alarms_for, hot_spot, unrecognised


@dataclass(frozen=True, eq=False)
class Observation:
    #: (band, term): the bands over the whole zone; with a fourth axis, those before time zero.
    coefficients: np.ndarray
    #: None until there is a reference.
    drift: Drift | None = None
    response: DelayResponse | None = None
    #: (x, y, energy): the difference from the reference in units of its noise.
    evidence: np.ndarray | None = None


class Compared(NamedTuple):
    """A window against the reference, and the comparison as it stands after that."""

    masking: Masking
    comparison: Comparison | None = None
    drift: Drift | None = None
    evidence: np.ndarray | None = None


class DriftWatch:
    """``numbers`` are the bands' places in the seed, from 0, by which the alarms' texts go."""

    @serial_blas
    def __init__(self, problem: Problem, settings: Settings, numbers: tuple[int, ...] = ()) -> None:
        self._problem, self._zone, self._settings = problem, settings.zone, settings.drift
        self._numbers = numbers or tuple(range(problem.seed.count))
        self._labels = tuple(band_label(n, settings.band_names, "Band ") for n in self._numbers)
        self._basis = zone_basis(problem.axes, settings.zone, settings.drift.order)
        self._at_rest = partial(at_rest, problem.axes, settings.drift.time_zero)
        self._given: GivenBands | None = None
        self._comparison: Comparison | None = None
        self._lines: tuple[int, Lines] | None = None

    @property
    def reference_bands(self) -> np.ndarray | None:
        """(band, kx, ky), or None while there is no reference."""
        if self._given:
            return self._given.energy
        return self._comparison.reference.bands if self._comparison else None

    def usable(self, counts: Counts) -> Counts:
        """``counts`` without the detector's hot spots."""
        return self._masking(counts).usable

    @serial_blas
    def compare(self, window: Window, fit: FitOf) -> Compared | None:
        """Most of `observe`, for another thread to do during the fit. It changes nothing."""
        if self._wants_reference(window):
            return None
        return self._compared(window, fit, self._masking(window.counts))

    @serial_blas
    def observe(self, window: Window, fit: BandFit, done: Compared | None = None) -> Observation:
        """``fit`` is of the window's `usable` counts, and ``done`` from `compare`."""
        problem, settings = self._problem, self._settings
        masking = done.masking if done else self._masking(window.counts)
        window, response = replace(window, counts=masking.usable), None
        if self._wants_reference(window):
            self._take_reference(window, fit, masking.nodes)
        _, self._comparison, drift, evidence = done or self._compared(window, lambda: fit, masking)
        if len(problem.axes) > 2:
            lined = replace(fit, lines=self.lines(window, fit))
            response = delay_response(
                problem, window.counts, lined, self._zone, settings.order, settings.time_zero
            )
        coefficients = self._basis.coefficients(self._at_rest(fit.energy, fit.supported))
        return Observation(coefficients, drift, response, evidence)

    @serial_blas
    def set_reference(self, window: Window, fit: BandFit) -> None:
        """Measure from this window; from the next full one if it supports no band in the zone."""
        masking = self._masking(window.counts)
        self.clear_reference()
        self._take_reference(replace(window, counts=masking.usable), fit, masking.nodes)

    def reference_from_bands(
        self,
        energy: np.ndarray,
        uncertainty: np.ndarray | None = None,
        supported: np.ndarray | None = None,
    ) -> None:
        """Measure from theory or a saved result, as (band, kx, ky[, fourth]) on the same nodes."""
        energy, count, nodes = np.asarray(energy, float), len(self._numbers), self._problem.nodes
        if energy.shape not in ((count, *nodes), (count, *nodes[:2])):
            raise InputError(
                f"drift.reference: its bands are shaped {energy.shape}, not {(count, *nodes)}"
            )
        error = (
            np.zeros(energy.shape) if uncertainty is None else np.nan_to_num(uncertainty, posinf=0)
        )
        known = np.isfinite(energy) & (True if supported is None else np.asarray(supported, bool))
        if energy.ndim > 3:
            energy, error, known = (self._at_rest(maps, known) for maps in (energy, error, known))
        known = (known > 0) & np.isfinite(energy)
        if not (known & self._basis.region).any():
            raise InputError("drift.reference: it has no measured band inside the zone")
        self._given, self._comparison = GivenBands(energy, error, known), None

    def clear_reference(self) -> None:
        """Let the next full window be the reference."""
        self._given = self._comparison = None

    def state(self) -> dict[str, np.ndarray]:
        """The reference, for `restore`. Parts that have not changed are the same objects."""
        reference = self._comparison.reference.arrays() if self._comparison else {}
        return reference | as_arrays("given", self._given)

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Take up a saved reference. The cumulative test starts afresh."""
        axes = self._problem.axes
        self._given = from_arrays("given", GivenBands, state)
        reference = ReferenceWindow.of_arrays(state, axes, self._settings.order)
        self._comparison = None
        if reference:
            self._compare_with(reference)

    def _compare_with(self, reference: ReferenceWindow) -> None:
        self._comparison = Comparison(reference, self._problem.axes, self._settings)
        bands = self._given.energy if self._given else reference.bands
        self._terms = reference.model.coefficients(bands)[:, SURFACE]

    def _wants_reference(self, window: Window) -> bool:
        if window.beam_lost:
            return False
        if self._comparison is None:
            return window.full or self._given is not None
        # Given bands are compared from the start, through a window that a better one may replace.
        old = self._comparison.reference.extent
        if self._given is None or old is None or not window.shared(old):
            return False
        return window.electrons >= 2 * old.electrons or (window.full and not old.full)

    def _take_reference(self, window: Window, fit: BandFit, masked: np.ndarray) -> None:
        problem, settings, given = self._problem, self._settings, self._given
        if given:
            shown = given.supported.reshape(given.supported.shape + (1,) * (len(problem.axes) - 2))
            fit = replace(fit, supported=fit.supported & shown)
        made = ChangeModel.of(problem, window.counts, fit, self._zone, settings.order)
        if made is None:
            return
        model, scores = made
        bands, offset = self._at_rest(fit.energy, fit.supported), None
        if given:
            uncertainty = self._at_rest(fit.uncertainty, fit.supported)
            offset = offset_from(given, model, scores, bands, uncertainty)
        known = ~scores.thin_slices
        profile = Profile.of(window.counts, model.template, known)
        self._lines = None
        spectra, edges = self._spectra(window.counts, masked), None
        if "fermi_width" in fit.tuning:
            level, width = fit.tuning["fermi_level"], fit.tuning["fermi_width"]
            error = fit.tuning["fermi_level_error"]
            found = follow_edge(spectra.summed(spectra), model.template.energy, (level,), width)
            edges = (EdgeFit(level, width, error, found.width_error), found) if found else None
        reference = ReferenceWindow(
            model, scores, known, profile, bands, window.extent, offset, spectra, edges
        )
        self._compare_with(reference)

    def _masking(self, counts: Counts) -> Masking:
        then = self._comparison.reference.spectra if self._comparison else None
        return Masking(counts, hot_spots(counts, then.totals) if then else [])

    def _spectra(
        self, counts: Counts, masked: np.ndarray, like: CoarseCounts | None = None
    ) -> CoarseCounts:
        """Of the slices before time zero, since what the pump does is no change of the sample."""
        early = before_time_zero(self._problem.axes, self._settings.time_zero)
        kept = np.ones(1, bool) if early is None else early | ~early.any()
        return CoarseCounts.of(
            counts, *((like.kept, masked, like.block) if like else (kept, masked, 0))
        )

    def _compared(self, window: Window, fit: FitOf, masking: Masking) -> Compared:
        if self._comparison is None:
            return Compared(masking)
        window, comparison = replace(window, counts=masking.usable), self._comparison.forked()
        spectra = self._spectra(window.counts, masking.nodes, comparison.reference.spectra)
        outcome, reference = comparison.observe(window, fit, spectra), comparison.reference
        drift = summarise(outcome.estimate, outcome.shift, self._terms, len(self._basis.orders))
        alarms = alarms_for(outcome.causes, self._basis.names, self._labels, outcome.creeping)
        if not outcome.recognised and not window.beam_lost:
            alarms = (unrecognised(drift.distance),)
        quiet = set() if self._settings.weight_alarm else {"weight"}
        if (spots := masking.spots) and reference.spectra:
            masked = masking.raw.total - window.counts.total
            drift = replace(drift, masked=round(masked))
            alarms = (hot_spot(spots, self._problem.axes, masked), *alarms)
            # Whoever set a reference with the spots in it knows of them.
            known = all(np.isnan(reference.spectra.totals[spot.peak]) for spot in spots)
            quiet |= {"detector"} if known or window.beam_lost else set()
            spectra = self._spectra(masking.raw, np.zeros_like(masking.nodes), spectra)
        drift = replace(
            drift,
            alarms=tuple(alarm for alarm in alarms if alarm.kind not in quiet),
            notices=tuple(alarm for alarm in alarms if alarm.kind in quiet),
        )
        if (pair := outcome.pair) is None:
            return Compared(masking, comparison, drift)
        if pair.edge:
            drift = replace(drift, **{f"fermi_{name}": x for name, x in vars(pair.edge).items()})
        evidence = significance(spectra, pair.then, pair.difference.noise, reference.model.template)
        drift = replace(drift, dispersion=comparison.dispersion)
        return Compared(masking, comparison, drift, evidence)

    def lines(self, window: Window, fit: BandFit) -> Lines:
        """The fit's own, or else earlier ones: they are slow to fit, and roughly right will do."""
        if fit.lines is not None:
            return fit.lines
        if self._lines is None or window.electrons > 2 * self._lines[0]:
            self._lines = window.electrons, fit_lines(self._problem, window.counts, fit.energy)
        return self._lines[1]

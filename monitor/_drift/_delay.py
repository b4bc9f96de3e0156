"""The bands, their populations and the temperature against the fourth axis, in one histogram."""

from dataclasses import replace

import numpy as np

from ...solver._analysis import delay_spectra, electron_temperatures, fit_decays, populations
from ...solver._change import SURFACE, ChangeModel, in_slices
from ...solver._core import BandFit, Counts, Lines, Problem, Zone, serial_blas
from .._contracts import DelayResponse, Dynamics
from ._slices import baseline_slices

#: A population must change by this share. Lines that shift or broaden move less than that.
_LEAST_CHANGE = 0.01


@serial_blas
def delay_response(
    problem: Problem,
    counts: Counts,
    fit: BandFit,
    zone: Zone | None = None,
    order: int = 6,
    time_zero: float = 0.0,
) -> DelayResponse | None:
    """Each slice against the baseline; None without a fourth axis or any supported band.

    The fit only says where to look. Each slice's values come from its own electrons, so the
    coupling between slices neither smears a step nor makes the errors look smaller than they are.
    """
    if len(problem.axes) < 3:
        return None
    electrons = counts.node_totals.sum(axis=(0, 1))
    if not counts.are_counts:
        per_electron = np.float32(fit.tuning.get("noise_scale") or 1.0)
        counts = replace(counts, value=counts.value / per_electron)
    if (made := ChangeModel.of(problem, counts, fit, zone, order)) is None:
        return None
    model, scores = made
    supported = (in_slices(fit.supported) & model.regions[..., None]).any(axis=(1, 2))
    supported &= scores.electrons.any(axis=1)
    baseline = baseline_slices(problem.axes, time_zero, supported.any(axis=0))
    expected = np.array([model.coefficients(b) for b in np.moveaxis(model.template.bands, 3, 0)])
    # Each band's baseline is weighted as its pooled scores are.
    weights = scores.brightness.sum(axis=1) * baseline[:, None]
    weights /= np.maximum(weights.sum(axis=0), 1e-30)
    expected -= np.einsum("sb,sbt->bt", weights, expected)
    before, slices = scores.pooled(baseline), np.arange(len(baseline))
    exposure = scores.per_slice * baseline
    usual = np.tensordot(exposure / (exposure.sum() or 1.0), model.scorer.slope, 1)[None]
    columns = np.full((5, *supported.shape), np.nan)
    for s in np.flatnonzero(supported.any(axis=0)):
        shared = scores.per_slice[s] * baseline[s]
        slope = model.scorer.slope[s : s + 1]
        now, then = scores.pooled(slices == s), before.converted(usual, slope)
        found = model.estimate(model.compare(now, then, slope, shared))
        change = (expected[s] + found.change)[:, SURFACE]
        for band in np.flatnonzero(found.compared & supported[:, s]):
            own = found.covariance.reshape(model.shape * 2)[band, SURFACE, band, SURFACE]
            distance = np.linalg.norm(change[band])
            along = change[band] / distance if distance else np.eye(len(own))[0]
            errors = np.sqrt(np.maximum([own[0, 0], along @ own @ along, np.trace(own)], 0))
            columns[:, band, s] = change[band, 0], errors[0], distance, *errors[1:]
    shift, shift_error, distance, distance_error, floor = columns
    return DelayResponse(shift, shift_error, distance, distance_error, floor, electrons, baseline)


@serial_blas
def measure_dynamics(
    delays: np.ndarray, energy: np.ndarray, counts: Counts, fit: BandFit, lines: Lines
) -> Dynamics:
    """``delays`` are in ps. The fit only says where to look."""
    noise = 1.0 if counts.are_counts else fit.tuning.get("noise_scale") or 1.0
    share, error, exposure = populations(counts, noise, energy, fit, lines)
    spectra, bands = delay_spectra(counts), len(share)
    kelvin = kelvin_error = own_error = np.full(len(delays), np.nan)
    level = fit.tuning.get("fermi_level", None if lines.level is None else np.median(lines.level))
    if level is not None:
        detail = max(float(np.median(lines.width)), 2 * fit.tuning.get("fermi_width", 0))
        kelvin, kelvin_error, own_error = electron_temperatures(
            spectra / noise, energy, level, detail
        )
    curves, errors = np.vstack([share, kelvin]), np.vstack([error, own_error])
    decays = fit_decays(delays, curves, errors, exposure, np.full(bands + 1, _LEAST_CHANGE))
    # Without support, only its answer to the pump shows that a band is there at all.
    there = fit.supported.any(axis=(1, 2, 3)) | np.isfinite(decays.fitted[:bands]).any(axis=1)
    share[~there] = error[~there] = np.nan
    return Dynamics(
        population=share,
        population_error=error,
        population_fit=decays.fitted[:bands],
        lifetime=decays.lifetime[:bands],
        lifetime_error=decays.lifetime_error[:bands],
        time_zero=float(decays.time_zero),
        time_zero_error=float(decays.time_zero_error),
        temperature=kelvin,
        temperature_error=kelvin_error,
        temperature_fit=decays.fitted[bands],
        cooling_time=float(decays.lifetime[bands]),
        cooling_time_error=float(decays.lifetime_error[bands]),
        spectrum=spectra,
        exposure=exposure * noise,
        unpumped=decays.before,
        benefit=decays.benefit,
    )

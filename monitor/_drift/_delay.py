"""The bands against the fourth axis, within one histogram."""

from dataclasses import replace

import numpy as np

from ...solver._change import SURFACE, ChangeModel, in_slices
from ...solver._core import BandFit, Counts, Problem, Zone, serial_blas
from .._contracts import DelayResponse
from ._slices import baseline_slices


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

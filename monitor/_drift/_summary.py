"""From an estimated change to the figures that are reported."""

import math

import numpy as np

from ...solver._analysis import cosine_similarity
from ...solver._change import SHAPE, SURFACE, WIDTH, Estimate
from .._contracts import Drift

#: A band whose offset is this many times less certain than the usual one counts less in the mean.
_POOR = 2.0


def summarise(
    estimate: Estimate,
    shift: tuple[float, float],
    reference: np.ndarray,
    terms: int,
) -> Drift:
    """``shift`` is a value and its error. ``reference`` holds (band, term) coefficients.

    The changes are padded with NaN to ``terms`` terms.
    """
    compared, (bands, columns) = estimate.compared, estimate.change.shape
    change, error = (
        np.where(compared[:, None], a, np.nan) for a in (estimate.change, estimate.error)
    )
    offsets = estimate.covariance[::columns, ::columns]
    weights = np.full(bands, np.nan)
    if compared.any():
        variance = np.diag(offsets)
        usual = _POOR**2 * np.median(variance[compared]) + 1e-30
        weights = compared / np.nan_to_num(np.maximum(variance, usual), nan=1.0)
        weights /= weights.sum()
    grand_mean = weights @ estimate.change[:, 0]
    apart = np.eye(bands) - weights
    distance = np.hypot(change[:, 0] - grand_mean, np.linalg.norm(change[:, SHAPE], axis=1))
    floor = np.sqrt(np.abs(np.diag(apart @ offsets @ apart.T)) + np.sum(error[:, SHAPE] ** 2, 1))
    floor[~compared] = np.nan
    count = int(compared.sum())
    spread = distance[compared].std(ddof=1) if count > 1 else math.nan
    padding = ((0, 0), (0, terms - reference.shape[1]))
    return Drift(
        distance=float(distance[compared].mean()) if count else math.nan,
        distance_error=float(spread / math.sqrt(count or 1)),
        noise_floor=float(floor[compared].mean()) if count else math.nan,
        shift=shift[0],
        shift_error=shift[1],
        band_distance=distance,
        band_floor=floor,
        band_shift=change[:, 0],
        band_shift_error=error[:, 0],
        width_change=change[:, WIDTH],
        width_change_error=error[:, WIDTH],
        cosine=np.diag(cosine_similarity(reference, reference + change[:, SURFACE])).copy(),
        change=np.pad(change[:, SURFACE], padding, constant_values=np.nan),
        change_error=np.pad(error[:, SURFACE], padding, constant_values=np.nan),
    )

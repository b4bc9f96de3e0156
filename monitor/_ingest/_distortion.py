"""A table of where each detector position belongs once distortion and pose are undone."""

from functools import lru_cache

import numpy as np

from ...solver._core import InputError, rotation_matrix
from ._steps import Distortion, Landmarks

#: The map is smooth, so a table small enough to stay in the processor's cache is enough.
CELLS = 256
NEWTON_STEPS = 30
TOLERANCE_PIXELS = 1e-5


@lru_cache(maxsize=4)
def tabulate(distortion: Distortion) -> tuple[np.ndarray, float, float]:
    """(table, first, step): ``table[i, j]`` is where first + (i, j) * step belongs, or NaN."""
    low, high = distortion.span
    last_pixel = distortion.pixels - 1
    pitch = (high - low) / distortion.pixels
    first, last = max(low, 0.0), min(low + pitch * last_pixel, distortion.detector_steps - 1)
    if last <= first:
        raise InputError("momentum.ranges does not overlap momentum.detector_ranges")
    ticks = (np.linspace(first, last, CELLS + 1) - low) / pitch
    pixel = np.stack(np.meshgrid(ticks, ticks, indexing="ij")).reshape(2, -1)
    with np.errstate(all="ignore"):
        if distortion.landmarks:
            # sed samples its spline at N points from 0 to N, and then takes them for 0 to N - 1.
            pixel = _Spline(*_pairs(distortion.landmarks)).invert(pixel)
            pixel *= last_pixel / distortion.pixels
        pivot = np.array(distortion.pivot)[:, None]
        scaled = distortion.scale * pixel
        shifted = scaled + np.array(distortion.shift)[:, None]
        final = pivot + rotation_matrix(-distortion.angle) @ (shifted - pivot)
        stages = np.concatenate([pixel, scaled, shifted, final])
        final[:, ~np.all((stages >= -1e-9) & (stages <= last_pixel + 1e-9), axis=0)] = np.nan
        corrected = np.ascontiguousarray((low + pitch * final).T, np.float32)
    return corrected.reshape(CELLS + 1, CELLS + 1, 2), float(first), float(last - first) / CELLS


def _pairs(landmarks: Landmarks) -> tuple[np.ndarray, np.ndarray]:
    """The ideal and the measured position of each landmark, both (n, 2)."""
    outer = np.array(landmarks.points)
    centre = outer.mean(axis=0)
    if len(outer) > landmarks.rotation:
        middle = np.argmin(np.hypot(*(outer - centre).T))
        centre, outer = outer[middle], np.delete(outer, middle, axis=0)
    u, v = (outer - outer.mean(axis=0)).T
    outer = outer[np.argsort(-np.arctan2(v, u))]
    turn = 360 // landmarks.rotation
    spokes = np.array([rotation_matrix(-k * turn) @ (outer[0] - centre) for k in range(len(outer))])
    ideal = centre + spokes * np.array(landmarks.radii or [1.0])[:, None]
    if landmarks.use_centre:
        return np.vstack([ideal, centre]), np.vstack([outer, centre])
    return ideal, outer


class _Spline:
    """The thin-plate spline from ideal to measured pixels. Points are (2, n).

    scipy's RBFInterpolator is the same function but lacks the derivatives that the inverse needs.
    """

    def __init__(self, ideal: np.ndarray, measured: np.ndarray) -> None:
        n = len(ideal)
        squared = np.sum((ideal[:, None] - ideal) ** 2, axis=-1)
        affine = np.column_stack([np.ones(n), ideal])
        radial = 0.5 * squared * np.log(squared + 1e-300)
        system = np.block([[radial, affine], [affine.T, np.zeros((3, 3))]])
        distinct = len(np.unique(measured, axis=0)) == n
        if not (distinct and np.isfinite(system).all() and np.linalg.matrix_rank(affine) == 3):
            raise InputError("momentum.correction.feature_points do not form a polygon")
        try:
            solution = np.linalg.solve(system, np.vstack([measured, np.zeros((3, 2))]))
        except np.linalg.LinAlgError:
            raise InputError("momentum.correction.feature_points do not form a polygon") from None
        self._knots, self._weights = ideal, solution[:n].T
        self._origin, self._linear = solution[n, :, None], solution[n + 1 :].T

    def invert(self, measured: np.ndarray) -> np.ndarray:
        """The ideal pixels, by Newton's iteration; NaN where the map folds over."""
        ideal = measured.copy()
        open_ = np.arange(measured.shape[1])
        for _ in range(NEWTON_STEPS):
            step = self._step(ideal[:, open_], measured[:, open_])
            ideal[:, open_] -= step
            open_ = open_[np.abs(step).max(axis=0) > TOLERANCE_PIXELS]
            if not open_.size:
                break
        ideal[:, open_] = np.nan
        return ideal

    def _step(self, ideal: np.ndarray, measured: np.ndarray) -> np.ndarray:
        du, dv = ideal[0] - self._knots[:, :1], ideal[1] - self._knots[:, 1:]
        squared = du * du + dv * dv
        log = np.log(squared + 1e-300)
        miss = (
            self._origin + self._linear @ ideal + self._weights @ (0.5 * squared * log) - measured
        )
        a, c = self._linear[:, :1] + self._weights @ (du * (log + 1))
        b, d = self._linear[:, 1:] + self._weights @ (dv * (log + 1))
        return np.stack([d * miss[0] - b * miss[1], a * miss[1] - c * miss[0]]) / (a * d - b * c)

"""Curves against delay that set in with one pulse, and each decay at a rate of their own.

Inside, delays are in bins, and the parameters are time zero, the pulse's standard deviation, and
then each curve's rate, amplitude and level.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import log_ndtr, ndtr, softmax

#: The χ² that a decay must gain over a constant. Six deviations allow for trying every time zero
#: at every refresh of a long run.
_SIGNIFICANT = 36.0
#: Three deviations, as χ²: what a parameter's range, or a reversed stage, has to exceed.
_LIKELY = 9.0
#: Five parameters, and three bins more to tell a misfit by.
_FEWEST_BINS = 8
#: In bins: a shorter pulse or a faster decay changes no bin's mean.
_SHORTEST_PULSE, _FASTEST_RATE = 0.01, 10.0


@dataclass(frozen=True, eq=False)
class Decays:
    """In the delays' unit. What the data do not tell is NaN."""

    time_zero: float
    time_zero_error: float
    #: (curve,)
    lifetime: np.ndarray
    lifetime_error: np.ndarray
    #: (curve, delay): the fitted means of the bins; NaN for a curve that is constant.
    fitted: np.ndarray
    #: (delay,): the bins that the pump has not reached.
    before: np.ndarray
    #: (1 + curve, delay): how far one more unit of exposure lowers the variance of time zero, and
    #: that of each lifetime.
    benefit: np.ndarray


def bin_means(since: np.ndarray, pulse: np.ndarray | float, rate: np.ndarray) -> np.ndarray:
    """A decay from 1 convolved with a Gaussian, over the bins centred ``since`` time zero."""

    def area(to: np.ndarray) -> np.ndarray:
        left = (pulse * rate) ** 2 / 2 - rate * to + log_ndtr(to / pulse - pulse * rate)
        return (ndtr(to / pulse) - np.exp(left)) / rate

    return area(since + 0.5) - area(since - 0.5)


def fit_decays(
    delays: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    exposure: np.ndarray,
    least_change: np.ndarray,
) -> Decays:
    """Fit (curve, delay) ``values``, which are NaN where nothing was measured.

    Each value is the mean over a bin as wide as the closest two delays lie apart. A curve counts
    as constant unless it changes significantly, and by more than its share ``least_change``.
    Later may be either end of the axis.
    """
    curves, blank = len(values), np.full(values.shape, np.nan)
    known = np.isfinite(values + errors) & (errors > 0) & (exposure > 0)
    none = Decays(
        *(math.nan, math.nan, blank[:, 0], blank[:, 0], blank),
        np.zeros(len(delays), bool),
        np.zeros((1 + curves, len(delays))),
    )
    if not (usable := known.sum(axis=1) >= _FEWEST_BINS).any():
        return none
    width, origin = np.diff(np.sort(delays)).min(), delays.min()
    x = (delays - origin) / width
    data = _Curves(x, np.where(known, values, 0), np.where(known, errors, np.inf))
    data, chosen, start = _search(data, usable, least_change)
    if start is None:
        return none
    unit_variance = data.unit_variance(start, exposure)
    # The errors of the expected counts: a bin that came out low must not weigh more.
    expected = np.sqrt(unit_variance / np.where(exposure > 0, exposure, 1))
    data = replace(data, errors=np.where(known[chosen], expected, np.inf))
    best, covariance, pull = _over_pulses(data, start)
    error, sign = np.sqrt(np.diag(covariance)), data.direction
    zero, pulse, rate = best[0], abs(best[1]), best[2::3]
    since, seen = sign * (x - zero), known[chosen].any(axis=0)
    before, after = since < -2 * pulse - 0.5, since > 2 * pulse + 0.5
    found = (seen & before).any() and (seen & after).any() and error[0] < max(pulse, 1) / 2
    decays = (rate**2 > _LIKELY * error[2::3] ** 2) & (rate > 0)
    lifetime, fitted = np.full((2, curves), np.nan), blank.copy()
    lifetime[:, chosen[decays]] = (
        width * np.array([rate, error[2::3]])[:, decays] / rate[decays] ** 2
    )
    fitted[chosen] = data.model(best)
    benefit = none.benefit.copy()
    gains = np.sum(pull**2 / unit_variance, axis=1) * width**2
    benefit[0], benefit[1 + chosen[decays]] = (
        gains[0],
        gains[2::3][decays] / rate[decays, None] ** 4,
    )
    at, doubt = (origin + width * zero, width * error[0]) if found else (math.nan, math.nan)
    return Decays(at, doubt, lifetime[0], lifetime[1], fitted, before & found, benefit)


@dataclass(frozen=True, eq=False)
class _Curves:
    x: np.ndarray
    values: np.ndarray
    #: Infinite where there is no value.
    errors: np.ndarray
    direction: int = 1

    def model(self, p: np.ndarray) -> np.ndarray:
        rate, amplitude, level = p[2:].reshape(-1, 3).T[..., None]
        span = self.x.max()
        pulse = min(math.hypot(p[1], _SHORTEST_PULSE), span)
        since = self.direction * (self.x - min(max(p[0], -span), 2 * span))
        return level + amplitude * bin_means(since, pulse, rate.clip(-1 / span, _FASTEST_RATE))

    def fit(self, start: np.ndarray, pulse: float | None = None) -> tuple[np.ndarray, float]:
        """The best parameters, at a given ``pulse`` or any, and their χ²."""
        free = np.arange(len(start)) != (-1 if pulse is None else 1)
        best = start.copy()
        best[1] = start[1] if pulse is None else pulse
        # The solver's steps suit numbers near one, which a level of 300 K or of 1e-5 is not.
        scale = self._scale()[free]

        def residuals(steps: np.ndarray) -> np.ndarray:
            best[free] = start[free] + scale * (steps - 1)
            return ((self.model(best) - self.values) / self.errors).ravel()

        steps = least_squares(
            residuals, np.ones(len(scale)), method="lm", ftol=1e-5, max_nfev=200
        ).x
        return best, float(np.sum(residuals(steps) ** 2))

    def scatter(self, chi2: float) -> float:
        """How far the variances must be scaled up to account for a misfit."""
        return max(1.0, chi2 / (np.isfinite(self.errors).sum() - 2 - 3 * len(self.values)))

    def covariance(self, p: np.ndarray, pulse_known: bool = False) -> np.ndarray:
        scale = self._scale()
        rows = (self.slopes(p) / self.errors).reshape(len(p), -1) * scale[:, None]
        rows[1] *= not pulse_known
        # What the data leave open gets a huge variance, where a pseudo-inverse would give none.
        covariance = np.linalg.inv(rows @ rows.T + np.eye(len(p)) / (100 * self.x.max()) ** 2)
        covariance[1, 1] *= not pulse_known
        return covariance * scale * scale[:, None]

    def unit_variance(self, p: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """(curve, delay): the variance at unit exposure, which is a line in the expected value."""
        lines = []
        for model, errors in zip(self.model(p), self.errors, strict=True):
            known = np.isfinite(errors)
            variance, weight = errors[known] ** 2 * exposure[known], np.sqrt(exposure[known])
            design = np.array([model[known] * weight, weight]).T
            line = np.polyval(np.linalg.lstsq(design, variance * weight)[0], model)
            lines.append(np.maximum(line, variance.min()))
        return np.array(lines)

    def _scale(self) -> np.ndarray:
        noise = self.errors.min(axis=1)
        swing = np.maximum(np.ptp(self.values, axis=1), noise)
        return np.append([1, 1], np.column_stack([np.full(len(swing), 0.1), swing, swing]))

    def slopes(self, p: np.ndarray) -> np.ndarray:
        steps = np.diag(1e-4 * self._scale())
        return np.array([(self.model(p + h) - self.model(p - h)) / (2 * h.sum()) for h in steps])


def _search(
    data: _Curves, usable: np.ndarray, least_change: np.ndarray
) -> tuple[_Curves, np.ndarray, np.ndarray | None]:
    """The curves that change, their numbers, and their best parameters, from a coarse grid."""
    x, span, chosen = data.x, data.x.max(), np.flatnonzero(usable)
    zeros = np.linspace(-0.5, span, min(2 * len(x), 64))
    pulses, rates = np.geomspace(0.3, span / 8, 3), np.geomspace(0.3 / span, 2, 7)
    since = np.multiply.outer([1, -1], x - zeros[:, None])
    shapes = bin_means(since[:, :, None, None], pulses[:, None, None], rates[:, None])
    weights, values = data.errors[chosen].T ** -2.0, data.values[chosen].T
    total = weights.sum(axis=0)
    mean, mean_shape = (weights * values).sum(axis=0) / total, shapes @ weights / total
    spread = shapes**2 @ weights - total * mean_shape**2 + 1e-9 * total
    # Each of these is (direction, time zero, pulse, rate, curve).
    amplitude = shapes @ (weights * (values - mean)) / spread
    gain = amplitude**2 * spread
    most = gain.max(axis=(0, 1, 2, 3))
    left = np.sum(weights * (values - mean) ** 2, axis=0) - most
    changes = most > _SIGNIFICANT * np.maximum(1, left / (np.sum(weights > 0, axis=0) - 5))
    # Measured by the typical swing, which a barely exposed bin cannot inflate: twice the RMS.
    changes &= 2 * np.sqrt(most / total) > least_change[chosen] * np.abs(mean)
    if not changes.any():
        return data, chosen, None
    own, fits = np.flatnonzero(changes), []
    for way, direction in enumerate((1, -1)):
        joint = gain[way][..., own].max(axis=2).sum(axis=-1)
        i, j = np.unravel_index(joint.argmax(), joint.shape)
        at = (way, i, j, gain[way, i, j][:, own].argmax(axis=0), own)
        each = [rates[at[3]], amplitude[at], mean[own] - amplitude[at] * mean_shape[at]]
        curves = _Curves(x, data.values[chosen[own]], data.errors[chosen[own]], direction)
        fits.append((curves, *curves.fit(np.append([zeros[i], pulses[j]], np.transpose(each)))))
    forward, backward = fits[0][2], fits[1][2]
    curves, best, _ = fits[int(forward - backward > _LIKELY * fits[1][0].scatter(backward))]
    return curves, chosen[own], best


def _over_pulses(data: _Curves, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """Over all pulse lengths that the data allow: the parameters' mean, their covariance, and their
    covariance with the model as (parameter, curve, delay).

    A pulse shorter than a bin barely shows, yet it trades against time zero. Errors from the
    curvature at the best pulse alone would then be too small.
    """
    best, least = data.fit(start)
    pulse, scatter = abs(best[1]), data.scatter(least)
    reach = min(3 * math.sqrt(scatter * data.covariance(best)[1, 1]), max(pulse, 1))
    low, high = max(0, pulse - reach), pulse + reach
    for _ in range(3):
        pulses = np.linspace(low, high, 9)
        fits = [data.fit(best, length) for length in pulses]
        excess = np.array([chi2 for _, chi2 in fits]) / scatter
        likely = np.flatnonzero(excess < excess.min() + _LIKELY)
        if len(likely) > 3:
            break
        low, high = pulses[max(likely[0] - 1, 0)], pulses[min(likely[-1] + 1, len(pulses) - 1)]
    weights = softmax(-excess[likely] / 2)
    points = np.array([fits[i][0] for i in likely])
    mean = weights @ points
    covariance, pull = np.zeros((len(mean), len(mean))), np.zeros((len(mean), *data.values.shape))
    for weight, p in zip(weights, points, strict=True):
        within = scatter * data.covariance(p, pulse_known=True)
        covariance += weight * (within + np.outer(p - mean, p - mean))
        pull += weight * np.tensordot(within, data.slopes(p), 1)
        pull += weight * np.multiply.outer(p - mean, data.model(p))
    return mean, covariance, pull

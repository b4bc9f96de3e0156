"""A coarse picture of where the lines are, for the moves that carry a guide onto a new window.

Everything is in energy bins. Maps are shaped (band, slice, kx, ky).
"""

import math

import numpy as np
from numba import njit

from ._kernels import correlate, filter_matrix, gaussian_taps

#: About how many nodes of a slice are sampled.
_SAMPLE = 2000
#: The ridge filter is the difference of two Gaussians this many lines wide.
_NARROW, _WIDE = 0.7, 2.0


class Ridges:
    """How much the preprocessed data look like the crest of a line: about 1 on one, 0 far off."""

    def __init__(self, height: np.ndarray, width: float, across: float) -> None:
        self.height = height  # (slice, kx, ky, energy)
        self.width = width  # a line's standard deviation
        self.across = across  # samples across the whole grid
        self.step = width / 3
        self.bins = height.shape[-1]

    @classmethod
    def of(cls, intensity: np.ndarray, line: float, across: float) -> "Ridges":
        """``line`` is the lines' standard deviation in ``intensity``, (slice, kx, ky, energy)."""
        none, width = gaussian_taps(0), math.hypot(line, _NARROW * line)
        rows = intensity.reshape(-1, *intensity.shape[2:])
        rows = correlate(rows, [none, none, gaussian_taps(_NARROW * line)])
        # The square root evens out the noise between bright lines and the dark.
        root = np.sqrt(np.maximum(rows, 0, out=rows), out=rows)
        taps = -gaussian_taps(max(_WIDE * width, 1))
        taps[len(taps) // 2] += 1
        height = correlate(root, [none, none, taps]).reshape(intensity.shape)
        for plane in height:
            crest = np.quantile(plane.max(axis=-1), 0.75)
            # Saturation keeps a bright line from outbidding a nearer, fainter one.
            np.tanh(plane * np.float32(1.5 / crest if crest > 1e-12 else 0), out=plane)
        return cls(height, width, across)

    def offsets(self, reach: float) -> np.ndarray:
        steps = max(1, math.ceil(reach / self.step))
        return np.linspace(-1, 1, 2 * min(steps, 150) + 1) * steps * self.step

    def around(self, band: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The height at ``band`` plus each offset: (slice, kx, ky, offset)."""
        out = np.empty((band.size, len(offsets)), np.float32)
        _sample(self.height.reshape(band.size, -1), band.ravel(), offsets, out)
        return out.reshape(*band.shape, -1)

    def within(
        self, band: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """As `around`, but far lower than any valley outside ``low`` to ``high``."""
        floor, roof = low - band - self.step / 2, high - band + self.step / 2
        outside = (offsets < floor[..., None]) | (offsets > roof[..., None])
        return np.where(outside, np.float32(-3), self.around(band, offsets))

    def profiles(self, bands: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The mean height along each band at each offset: (band, slice, offset)."""
        return np.array([self.around(band, offsets).mean(axis=(1, 2)) for band in bands])

    def match(self, bands: np.ndarray) -> np.ndarray:
        """The mean height along each band."""
        return self.profiles(bands, np.zeros(1)).mean(axis=(1, 2))


class CoarseNodes:
    """The coarse nodes, and the way back from them."""

    def __init__(self, shape: tuple[int, ...], blur: float) -> None:
        self.shape = shape
        self.stride = max(1.0, blur, math.sqrt(shape[1] * shape[2] / _SAMPLE))
        self._x, self._y = (
            np.linspace(0, size - 1, math.ceil(size / self.stride)).round().astype(int)
            for size in shape[1:]
        )

    def weights(self, blur: float) -> tuple[np.ndarray, np.ndarray]:
        """For kx and ky, the Gaussian mean that stands for each coarse node: (coarse, fine)."""
        taps = gaussian_taps(max(blur, self.stride / 3))
        x, y = (filter_matrix(size, taps) for size in self.shape[1:])
        return x[self._x], y[self._y]

    def take(self, maps: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(maps[..., self._x[:, None], self._y])

    def spread(self, maps: np.ndarray) -> np.ndarray:
        x, y = (
            np.array([np.interp(np.arange(size), at, unit) for unit in np.eye(len(at))])
            for size, at in zip(self.shape[1:], (self._x, self._y), strict=True)
        )
        return x.T @ maps @ y


@njit(cache=True, nogil=True)
def _sample(height: np.ndarray, band: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    last = height.shape[1] - 1
    for i in range(len(band)):
        for j in range(len(offsets)):
            at = band[i] + offsets[j]
            out[i, j] = 0
            if 0 <= at < last:
                e = np.uint32(at)
                out[i, j] = height[i, e] + (at - e) * (height[i, e + 1] - height[i, e])

"""A Gaussian filter that is quick on the ridge map's short axes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

#: Up to this length, products of matrices beat a filter that goes line by line.
_SHORT = 700
#: So many points are worked out at a time, from only those within their reach.
_RUN = 48


def smoothed(values: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """As scipy's ``gaussian_filter`` in the mode "nearest"."""
    for axis, sigma in enumerate(sigmas):
        length = values.shape[axis]
        if sigma > 0 and length > _SHORT:
            values = ndimage.gaussian_filter1d(values, sigma, axis, mode="nearest")
        elif sigma > 0:
            unit = np.eye(length, dtype=values.dtype)
            taps = ndimage.gaussian_filter1d(unit, sigma, 0, mode="nearest")
            lines = values.reshape(-1, length, np.prod(values.shape[axis + 1 :], dtype=int))
            out = np.empty(lines.shape, values.dtype)
            values = out.reshape(values.shape)
            if lines.shape[2] == 1:
                lines, out = lines.T, out.T
            for run in (slice(first, first + _RUN) for first in range(0, length, _RUN)):
                low, high = np.flatnonzero(taps[run].any(axis=0))[[0, -1]]
                np.matmul(taps[run, low : high + 1], lines[:, low : high + 1], out=out[:, run])
    return values

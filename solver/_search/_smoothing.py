"""A Gaussian filter that is quick on the ridge map's short axes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

#: Up to this length, one product of matrices beats a filter that goes line by line.
_SHORT = 700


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
            lines = lines[..., 0] @ taps.T if axis == values.ndim - 1 else taps @ lines
            values = lines.reshape(values.shape)
    return values

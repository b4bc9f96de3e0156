"""Energy bins of uneven efficiency.

Timing electronics leave such stripes, and so do bins that beat against the detector's own steps.
Unless the model knows of them, they pass for very sharp and perfectly flat bands.
"""

import numpy as np
from scipy import ndimage


def find_stripes(total: np.ndarray, counted: bool) -> np.ndarray | None:
    """Each bin's efficiency, from the spectrum summed over all nodes, or None where all is even."""
    smooth = ndimage.gaussian_filter1d(total, 3.0, mode="nearest")
    bright = (smooth > 0.02 * smooth.max())[1:-1]
    level = smooth[1:-1] + 1e-3 * smooth.max() + 1e-300
    bend = np.diff(total, 2) / level * bright
    clear = np.abs(bend) > np.maximum(0.05, 2.2 * np.sqrt(6 * counted / level))
    # A line bends one way for several bins, while stripes turn at every one.
    jagged = bend[1:] @ bend[:-1] < -0.3 * (bend @ bend)
    if not jagged or clear.sum() < max(7, 0.1 * bright.sum()):
        return None
    again = ndimage.gaussian_filter1d(total - smooth, 3.0, mode="nearest")
    smooth, few = np.maximum(smooth + again, smooth / 2), 3.0 * counted + 1e-6 * smooth.max()
    return (total + few) / (smooth + few)


def level_stripes(cube: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    """``cube`` as even bins would have seen it, blurred just enough to bridge dead ones."""
    blur = 0.3 + 0.6 * ndimage.distance_transform_edt(efficiency < 0.3).max()
    seen = ndimage.gaussian_filter1d(efficiency, blur).astype(np.float32)
    return ndimage.gaussian_filter1d(cube, blur) / np.maximum(seen, np.float32(0.05))

"""What an image itself tells of the instrument: its noise, and its mirror line."""

import numpy as np
import scipy
from scipy import ndimage, special

#: A camera spreads one electron over a few pixels, so the noise is taken from blocks this wide.
_BLOCK = 6
#: Blocks are made smaller where fewer than this many would fit along an axis.
_LEAST_BLOCKS = 12
#: Whole numbers with at most this many times Poisson's variance are counted electrons.
_COUNTED = 1.5
#: The share of blocks that is set aside at most, since sharp features pass for noise there.
_TRIMMED = 0.2
#: More images than this add nothing to the estimate.
_MOST_IMAGES = 16


def counts_per_electron(counts: np.ndarray, repeat: np.ndarray | None = None) -> float:
    """The variance of (..., slit, energy) over its mean: exactly 1 for counted electrons.

    Blocks that are wide along both axes would take a narrow band for noise. So what a camera's blur
    hides from single pixels is measured along one axis at a time. Only a ``repeat`` of the
    measurement tells the detector's fixed pattern from noise.
    """
    images = _some(counts)
    whole = bool(np.all((images >= 0) & (images == np.rint(images))))
    pair = np.array([images, images])
    if repeat is not None:
        ratio = images.sum() / _some(repeat).sum()
        pair += np.multiply.outer([-ratio, ratio**2], _some(repeat))
    gain = single = _noise(*pair)
    for axis in (2, 3) if single > 0 else ():
        size = int(np.clip(pair.shape[axis] // _LEAST_BLOCKS, 1, _BLOCK))
        starts = np.arange(0, pair.shape[axis] + 1, size)
        blocks = np.add.reduceat(pair.take(range(starts[-1]), axis), starts[:-1], axis)
        gain *= _noise(*blocks) / single
    return 1.0 if (whole and gain < _COUNTED) or not gain > 0 else float(f"{gain:.3g}")


def _some(counts: np.ndarray) -> np.ndarray:
    images = counts.reshape(-1, *counts.shape[-2:])
    return images[:: -(-len(images) // _MOST_IMAGES)].astype(float)


def _noise(images: np.ndarray, variance: np.ndarray) -> float:
    """Second differences along both axes remove whatever is smooth, and stripes in the gain.

    ``variance`` is what the images would have if they were counted electrons.
    """
    stencil = np.outer([1, -2, 1], [1, -2, 1])[None]
    noise = ndimage.correlate(images, stencil)[:, 1:-1, 1:-1]
    mean = ndimage.correlate(variance, stencil**2)[:, 1:-1, 1:-1]
    if not (mean > 0).any():
        return 0.0
    # Only in the brighter half do blocks hold enough electrons for a normal distribution.
    bright = mean >= np.median(mean[mean > 0])
    ratios = noise[bright] ** 2 / mean[bright]
    limit = special.chdtri(1, _TRIMMED)
    expected = special.chdtr(3, limit) / (1 - _TRIMMED)
    return float(ratios[ratios <= np.quantile(ratios, 1 - _TRIMMED)].mean() / expected)


def mirror_line(image: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """The angle that (slit, energy) is most symmetric about, and how well: 1 is perfectly."""
    rows = len(image)
    root = np.sqrt(np.maximum(ndimage.uniform_filter(image.astype(float), 3), 0))
    # The detector's own envelope and stripes would pull the line towards its middle.
    detail = root - ndimage.gaussian_filter1d(root, rows / 20, axis=0)
    detail -= detail.mean(axis=1, keepdims=True)
    match = scipy.signal.fftconvolve(detail, detail, axes=0).sum(axis=1)
    match /= np.sum(detail**2) or 1.0
    best = int(np.clip(match.argmax(), 1, len(match) - 2))
    before, peak, after = match[best - 1 : best + 2]
    top = best + (after - before) / (2 * (2 * peak - before - after) or np.inf)
    return float(np.interp(top / 2, np.arange(rows), angles)), float(peak)

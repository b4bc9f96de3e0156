"""Tidying finished bands: imposing a symmetry, and removing noise but not edges."""

import numpy as np

from .._core import Symmetry
from ._sampling import sample


def symmetry_mean(maps: np.ndarray, axes: tuple[np.ndarray, ...], symmetry: Symmetry) -> np.ndarray:
    """Each node of ``maps`` (..., kx, ky) as the mean of its finite images; NaN if it has none."""
    k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) - symmetry.centre
    total, images = np.zeros(maps.shape), np.zeros(maps.shape)
    for operation in symmetry.operations():
        points = np.moveaxis(k @ operation.T + symmetry.centre, -1, 0)
        image = sample(maps, axes, *points, margin=0)
        total += np.nan_to_num(image)
        images += np.isfinite(image)
    return total / np.where(images, images, np.nan)


def total_variation(band: np.ndarray, weight: float) -> np.ndarray:
    """Chambolle's denoising of one finite map. ``weight`` is in eV, about the noise to remove."""
    from skimage.restoration import denoise_tv_chambolle

    if not weight:
        return band
    return denoise_tv_chambolle(band, weight=weight, eps=1e-5, max_num_iter=500)

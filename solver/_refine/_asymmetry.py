"""How the spectra at a band's images differ from the symmetric fit, and what would mend that."""

from typing import NamedTuple

import numpy as np

from .._core import Sites, Symmetry, nudged
from ._optimise import Optimiser

#: Asymmetry is looked for in this many patches along each axis.
_PATCHES = 12
#: The symmetry is moved from this χ² of its five numbers, and asymmetry counts from this many σ.
_MOVED, _UNEVEN = 30, 5
#: Up to this share of the FWHM, asymmetry only widens the error bars. Beyond it, there is none.
_MOST_UNEVEN = 0.04


class Asymmetry(NamedTuple):
    #: The RMS in eV by which each band differs among its images, beyond what chance explains.
    uneven: np.ndarray
    #: The symmetry to fit with instead, if the data call for another, or for none.
    better: Symmetry | None = None


def find_asymmetry(
    fit: Optimiser, count: int, symmetry: Symmetry, axes: tuple[np.ndarray, ...]
) -> Asymmetry:
    """Of the first ``count`` bands."""
    model, domain = fit.model, fit.model.domain
    if not domain.symmetric or min(domain.shape) < 2:
        return Asymmetry(np.zeros(count))
    score, nodes = fit.unfolded()[1], len(domain.cell_of)
    pull = score.gradient[:, :count].reshape(nodes, -1, count).sum(axis=1) / fit.noise
    electrons = score.electrons.reshape(nodes, -1).astype(np.float32) / fit.noise
    sharpness = fit.posterior.sharpness[fit.posterior.sites.of_cell[domain.cell_of], :, :count]
    weight = np.einsum("ntb,nt->nb", sharpness, electrons)

    bands = model.values(slice(model.bands))[..., :count].mean(axis=1) / float(model.unit)
    bands = bands[domain.cell_of].reshape(*domain.shape, count)
    k = [(axis - c).astype(np.float32) for axis, c in zip(axes, symmetry.centre, strict=False)]
    steps = [float(axis[1] - axis[0]) for axis in axes[:2]]
    dx, dy = (g.reshape(-1, count) for g in np.gradient(bands, *steps, axis=(0, 1)))
    (x, y), size = (one.reshape(-1, 1) for one in np.meshgrid(*k, indexing="ij")), domain.size
    ways = [
        dx * size,
        dy * size,
        (x * dy - y * dx) * symmetry.mirror,
        x * dx - y * dy,
        y * dx + x * dy,
    ]

    # What all images share is misfit, and no asymmetry.
    orbits = Sites(domain.orbits.cells, domain.orbits.of_cell[domain.cell_of])

    def shared(values: np.ndarray) -> np.ndarray:
        return orbits.gather(values).astype(np.float32).take(orbits.of_cell, axis=0)

    share = weight / (shared(weight) + 1e-30)
    i, j = np.indices(domain.shape).reshape(2, -1) * _PATCHES // np.array(domain.shape)[:, None]
    patches = Sites(orbits.cells, i * _PATCHES + j)
    information = patches.gather(weight)
    seen, *slopes = (
        patches.gather(part - share * shared(part)) / np.sqrt(information + 1)
        for part in (pull, *(-weight * way for way in ways))
    )
    design, chance = np.reshape(slopes, (5, -1)).T, np.sum(information / (information + 1), axis=0)

    def uneven(residual: np.ndarray) -> np.ndarray:
        excess = np.sum(residual**2, axis=0) - chance - _UNEVEN * np.sqrt(2 * chance)
        return model.unit * np.sqrt(np.maximum(excess, 0) / (information.sum(axis=0) + 1))

    # What the symmetry leaves open, such as the place along a lone mirror, stays as it is.
    move = np.linalg.lstsq(design, seen.ravel(), rcond=0.03)[0]
    left = seen - (design @ move).reshape(seen.shape)
    explained, scatter = np.sum((design @ move) ** 2), max(np.sum(left**2) / chance.sum(), 1)
    if explained > max(_MOVED * scatter, 0.5 * (np.sum(seen**2) - chance.sum())):
        return Asymmetry(uneven(seen), nudged(symmetry, move, size))
    broken = np.any(uneven(left) > _MOST_UNEVEN * model.resolution[:count].mean(axis=1))
    return Asymmetry(uneven(seen), Symmetry() if broken else None)

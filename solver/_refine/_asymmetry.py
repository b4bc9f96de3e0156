"""How the spectra at a band's images differ from the symmetric fit, and what would mend that."""

from typing import NamedTuple

import numpy as np
from numba import njit

from .._core import Symmetry, nudged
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

    bands = model.energies()[:count].mean(axis=2).T / float(model.unit)
    bands = np.ascontiguousarray(bands)[domain.cell_of].reshape(*domain.shape, count)
    k = [(axis - c).astype(np.float32) for axis, c in zip(axes, symmetry.centre, strict=False)]
    steps = [float(axis[1] - axis[0]) for axis in axes[:2]]
    slopes = tuple(g.reshape(-1, count) for g in np.gradient(bands, *steps, axis=(0, 1)))
    (x, y), size = (one.ravel() for one in np.meshgrid(*k, indexing="ij")), domain.size
    # How far each of the five moves carries a node, along each axis.
    far, still, turn = np.full_like(x, size), np.zeros_like(x), symmetry.mirror
    ways = np.array([(far, still), (still, far), (-y * turn, x * turn), (x, -y), (y, x)])
    i, j = np.indices(domain.shape).reshape(2, -1) * _PATCHES // np.array(domain.shape)[:, None]
    groups = domain.orbits.of_cell[domain.cell_of], i * _PATCHES + j
    sums = _unshared(pull.astype(np.float32), weight, slopes, ways, *groups).swapaxes(0, 1)
    information, (seen, *moves) = sums[0], sums[1:] / np.sqrt(sums[0] + 1)
    design, chance = np.reshape(moves, (5, -1)).T, np.sum(information / (information + 1), axis=0)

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


@njit(cache=True, nogil=True, error_model="numpy")
def _unshared(
    pull: np.ndarray,
    weight: np.ndarray,
    slopes: tuple[np.ndarray, ...],
    ways: np.ndarray,
    orbit: np.ndarray,
    patch: np.ndarray,
) -> np.ndarray:
    """The weight, the pull, and the pull that each move would give, as (patch, those, band).

    What all images of a node share is misfit and no asymmetry, and is taken off the pulls.
    """
    (dx, dy), count, parts = slopes, pull.shape[1], 2 + len(ways)
    orbits = np.zeros((orbit.max() + 1, parts * count), np.float32)
    out, own = np.zeros((patch.max() + 1, parts, count)), np.empty(parts * count, np.float32)
    for n in range(len(pull)):
        for b in range(count):
            own[b], own[count + b] = weight[n, b], pull[n, b]
        for way in range(len(ways)):
            x, y, first = ways[way, 0, n], ways[way, 1, n], np.uint64((2 + way) * count)
            for b in range(np.uint64(count)):
                own[first + b] = -weight[n, b] * (x * dx[n, b] + y * dy[n, b])
        images, near = orbits[orbit[n]], out[patch[n]].ravel()
        for i in range(len(own)):
            images[i] += own[i]
            near[i] += own[i]
    means = orbits.reshape(-1, parts, count)
    means = means[:, 1:] / (means[:, :1] + np.float32(1e-30))
    for n in range(len(pull)):
        for part in range(parts - 1):
            for b in range(count):
                out[patch[n], part + 1, b] -= weight[n, b] * means[orbit[n], part, b]
    return out

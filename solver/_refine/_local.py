"""What the spectra around each place say of a band, with no prior to carry it there.

The spectra's totals are left out here, since a detector's gain could give them any shape.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numba import njit

from .._core import FWHM_PER_SIGMA, Domain, Sites, in_blocks, map_on_cores
from ._optimise import Optimiser

#: About how many places are looked at.
SITES = 2800
#: Added to the diagonal of a correlation matrix, so that what cannot be told apart stays finite.
_RIDGE = 0.01
#: So many elements of matrices are worked on at a time, which the processor's cache holds.
_IN_CACHE = 180_000


@dataclass(frozen=True, eq=False)
class Local:
    """Maps are (band, cell, slice), and allow for a free background and Fermi edge at each place.

    ``pull`` and ``information`` are (2, band, cell, slice): by the energy in units, and by the
    logarithm of the amplitude. They are in counts, and not yet divided by any noise.
    """

    pull: np.ndarray
    information: np.ndarray
    #: What an electron tells of the energy, over what one of a clean, lone line would tell.
    clarity: np.ndarray
    #: By what factor the variance of the energy grows because other lines overlap.
    overlap: np.ndarray


def look_locally(fit: Optimiser, count: int) -> Local:
    """At the first ``count`` bands."""
    model, data, sites = fit.model, fit.data, fit.model.domain.sites(SITES)
    spectra, tables = model.spectra(sites.cells)
    spectra = spectra._replace(trust=np.zeros_like(spectra.trust))
    chosen, lines = model.positions_and_weights, 2 * model.bands
    cells, members = model.domain.cells, np.bincount(sites.of_cell)
    nodes = Sites(sites.cells, sites.of_cell[model.domain.cell_of])
    gradient = nodes.gather(fit.unfolded()[1].gradient.reshape(len(nodes.of_cell), -1))
    gradient = (gradient / members[:, None]).reshape(len(members), model.slices, -1)
    # A background that is free at each place could take the place of an upright band.
    flat = np.tile(1 - model.steepness[:, sites.cells].T, 2)
    pull, information = np.zeros((2, len(members), model.slices, lines), np.float32)
    overlap = np.ones((len(members), model.slices, model.bands), np.float32)

    def work(part: slice) -> None:
        cross, among = one[part, lines:, :lines], one[part, :lines, :lines]
        imitation = _inverse(one[part, lines:, lines:]) @ cross * flat[part, None]
        information[part, t] = among.diagonal(0, 1, 2) - np.sum(cross * imitation, axis=1)
        here = gradient[part, t]
        pull[part, t] = here[:, :lines] - (here[:, None, lines:] @ imitation)[:, 0]
        inflation = _inverse(among).diagonal(0, 1, 2) * among.diagonal(0, 1, 2)
        overlap[part, t] = np.maximum(inflation[:, model.energy], 1)

    size = max(_IN_CACHE // len(chosen) ** 2 // 32, 1) * 32
    for t in range(model.slices):
        one = data.engine.information(spectra.take(slice(t, None, model.slices)), tables, chosen)
        map_on_cores(work, [slice(first, first + size) for first in range(0, len(one), size)])

    def at_cells(values: np.ndarray) -> np.ndarray:
        maps = values.transpose(2, 0, 1).reshape(-1, model.bands, *values.shape[:2])
        return maps[:, :count].take(sites.of_cell, axis=2)

    information = np.maximum(information, 0)
    sigma = model.resolution[:, sites.cells].T[:, None] / float(FWHM_PER_SIGMA * model.unit)
    clarity = at_cells(information[..., model.energy] * sigma**2)[0]
    electrons = fit.score.electrons.reshape(cells, -1).astype(np.float32)
    return Local(at_cells(pull), at_cells(information) * electrons, clarity, at_cells(overlap)[0])


def _inverse(matrices: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(matrices.diagonal(0, 1, 2) + np.float32(1e-12))[..., None]
    scale = scale * scale.transpose(0, 2, 1)
    ridge = np.float32(_RIDGE) * np.eye(matrices.shape[1], dtype=np.float32)
    # With the matrices along the last axis, each step of the elimination is a long row.
    swept = np.ascontiguousarray((matrices * scale + ridge).transpose(1, 2, 0))
    _sweep(swept)
    return swept.transpose(2, 0, 1) * scale


@njit(cache=True, nogil=True, error_model="numpy")
def _sweep(matrices: np.ndarray) -> None:
    """Invert positive definite (row, column, matrix) in place, by Gauss and Jordan's method."""
    size, count = matrices.shape[1:]
    for k in range(size):
        factors = matrices[:, k].copy()
        matrices[:, k], matrices[k, k] = 0, 1
        pivots = matrices[k] / factors[k]
        for i in range(size):
            for j in range(size):
                for m in range(count):
                    matrices[i, j, m] -= factors[i, m] * pivots[j, m]
        matrices[k] = pivots


def around(domain: Domain, maps: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """(map, band, cell) summed over a neighbourhood that is one of so many parts of each band.

    ``parts`` is (size, band), and the result (size, map, band, cell).
    """
    orbits, (rows, columns) = domain.orbits, (*domain.shape, 1)[:2]
    density = orbits.gather(maps.reshape(-1, domain.cells).T).T.reshape(*maps.shape[:2], -1)
    nodes = np.maximum(len(orbits.cells) / parts, 1)
    sides = (nodes ** (1 / domain.dimension)).astype(int) // 2
    given = orbits.of_cell[domain.cell_of].reshape(rows, columns), domain.node_of
    out = np.empty((len(parts), *maps.shape), np.float32)

    def work(a: int, b: int) -> None:
        for band, kind in product(range(a, b), range(len(maps))):
            _box_means(density[kind, band].copy(), *given, sides[:, band], out[:, kind, band])

    in_blocks(work, maps.shape[1])
    return out * nodes.astype(np.float32)[:, None, :, None]


@njit(cache=True, nogil=True, error_model="numpy")
def _box_means(
    values: np.ndarray, grid: np.ndarray, nodes: np.ndarray, sides: np.ndarray, out: np.ndarray
) -> None:
    """The means of ``values[grid]`` within each of ``sides`` of ``nodes``, by summed areas."""
    rows, columns = grid.shape
    table = np.zeros((rows + 1, columns + 1))
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += values[grid[i, j]]
            table[i + 1, j + 1] = table[i, j + 1] + total
    for at, node in enumerate(nodes):
        i, j = divmod(node, columns)
        for size, side in enumerate(sides):
            a, b = max(i - side, 0), min(i + side + 1, rows)
            c, d = max(j - side, 0), min(j + side + 1, columns)
            box = table[b, d] - table[a, d] - table[b, c] + table[a, c]
            out[size, at] = box / ((b - a) * (d - c))

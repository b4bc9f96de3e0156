"""What the spectra around each place say of a band, with no prior to carry it there.

The spectra's totals are left out here, since a detector's gain could give them any shape.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from .._core import FWHM_PER_SIGMA, Domain
from ._optimise import Optimiser

#: About how many places are looked at.
SITES = 2800
#: Added to the diagonal of a correlation matrix, so that what cannot be told apart stays finite.
_RIDGE = 0.01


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
    spectra, tables = model.spectra()
    spectra = spectra._replace(trust=np.zeros_like(spectra.trust))
    score, site = fit.unfolded()[1], sites.of_cell[model.domain.cell_of]
    edge = np.array([model.level, model.thermal][: 2 * model.has_edge], int)
    chosen, lines = np.concatenate([np.arange(model.dark), edge]), 2 * model.bands
    cells, members = model.domain.cells, np.bincount(sites.of_cell).astype(np.float32)
    mean = sparse.csr_array((1 / members[site], (site, np.arange(len(site)))))
    gradient = mean @ score.gradient.reshape(len(site), -1)
    gradient = gradient.reshape(len(members), model.slices, -1)[..., chosen]
    # A background that is free at each place could take the place of an upright band.
    flat = np.tile(1 - model.steepness[:, sites.cells].T, 2)
    pull, information = np.zeros((2, len(members), model.slices, lines), np.float32)
    overlap = np.ones((len(members), model.slices, model.bands), np.float32)
    for t in range(model.slices):
        one = data.engine.information(spectra.take(sites.cells * model.slices + t), tables, chosen)
        cross = one[:, lines:, :lines]
        imitation = _inverse(one[:, lines:, lines:]) @ cross * flat[:, None]
        information[:, t] = one.diagonal(0, 1, 2)[:, :lines] - np.sum(cross * imitation, axis=1)
        pull[:, t] = gradient[:, t, :lines] - (gradient[:, t, None, lines:] @ imitation)[:, 0]
        among = one[:, :lines, :lines]
        inflation = _inverse(among).diagonal(0, 1, 2) * among.diagonal(0, 1, 2)
        overlap[:, t] = np.maximum(inflation[:, model.energy], 1)

    def at_cells(values: np.ndarray) -> np.ndarray:
        maps = values.transpose(2, 0, 1).reshape(-1, model.bands, *values.shape[:2])
        return maps[:, :count, sites.of_cell]

    information = np.maximum(information, 0)
    sigma = model.resolution[:, sites.cells].T[:, None] / float(FWHM_PER_SIGMA * model.unit)
    clarity = at_cells(information[..., model.energy] * sigma**2)[0]
    electrons = fit.score.electrons.reshape(cells, -1).astype(np.float32)
    return Local(at_cells(pull), at_cells(information) * electrons, clarity, at_cells(overlap)[0])


def _inverse(matrices: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(matrices.diagonal(0, 1, 2).astype(float) + 1e-12)[..., None]
    scale = scale * scale.transpose(0, 2, 1)
    return np.linalg.inv(matrices * scale + _RIDGE * np.eye(matrices.shape[1])) * scale


def around(domain: Domain, maps: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """(band, cell) summed over a neighbourhood that is one of so many ``parts`` of each band."""
    orbits, out = domain.orbits, np.empty(maps.shape, np.float32)
    maps = domain.unfold(orbits.gather(maps.T).T[:, orbits.of_cell], domain.shape)
    for band, density in enumerate(maps):
        nodes = max(len(orbits.cells) / parts[band], 1)
        local = ndimage.uniform_filter(density, int(nodes ** (1 / domain.dimension)) | 1)
        out[band] = nodes * local.ravel()[domain.node_of]
    return out

"""Error bars, and where the data support each band at all."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._core import Domain
from ._model import OWN
from ._optimise import Climb
from ._smoothness import freedom

#: The uncertainty in eV of a band that the data do not show at all.
UNKNOWN = 0.5
#: Evidence is counted in electrons of a clean line, with no background under it. A whole band needs
#: this much, and more for each number fitted, since a flexible surface can follow noise.
_FOR_A_BAND, _FOR_A_NUMBER = 120, 8
#: Evidence per electron below which a line, some 5 % of its background, may be a flaw of either.
_FAINTEST = 3e-4
_FOR_A_SLICE, _FOR_A_PLACE = 8, 2


@dataclass(frozen=True, eq=False)
class Verdict:
    """Maps are (band, cell, slice)."""

    uncertainty: np.ndarray
    supported: np.ndarray
    #: Each band's evidence for each electron in the data; zero for a band without support.
    strength: np.ndarray
    #: How many numbers the data determine of each band.
    freedom: np.ndarray
    #: How many nodes share one independent error.
    correlated_nodes: np.ndarray


def judge(climb: Climb, energies: np.ndarray) -> Verdict:
    """Assess the first bands of a finished fit, whose ``energies`` are (band, cell, slice)."""
    model, posterior, count = climb.model, climb.posterior, len(energies)
    domain, width = model.domain, model.resolution[:count, None, None]
    sites = domain.sites(2800)
    modes = domain.modes_at(sites.cells, max(model.sizes[model.energy].max(), model.steps.shape[2]))
    variance = np.array([posterior.variance(band, sites, modes) for band in range(count)])
    left_out = (model.variance * ~model.free)[:count, OWN + 1 :].sum(axis=1)
    variance = (variance + left_out[:, None, None])[:, sites.of_cell]
    excess, wrong = _local_misfit(climb)
    variance *= excess
    numbers = np.maximum(freedom(posterior)[:count], 1)

    electrons, site = climb.electrons.astype(np.float32), posterior.sites.of_cell
    information = posterior.sharpness[site, :, :count].transpose(2, 0, 1) * electrons
    clarity = posterior.distinct[site, :, :count].transpose(2, 0, 1) * np.float32(width**2 / 5.545)
    evidence = clarity * electrons
    supported = (variance < (0.4 * width) ** 2) & _in_view(climb, energies) & ~wrong
    whole = evidence.sum(axis=(1, 2)) > _FOR_A_BAND + _FOR_A_NUMBER * numbers
    whole &= model.widths[:count] < 0.8 * model.axis.width_limits[1]
    supported &= clarity > _FAINTEST / model.bands
    # A hump that is both broad and faint belongs to the background.
    faintest = _FAINTEST * (model.widths[:count] / 0.068) ** 2 / model.bands
    whole &= np.quantile(clarity.mean(axis=2), 0.8, axis=1) > faintest
    supported &= whole[:, None, None] & (evidence.sum(axis=1, keepdims=True) > _FOR_A_SLICE)
    supported &= _has_weight(domain, evidence.sum(axis=2), numbers)[..., None]

    shared = np.ones(count)
    for band in np.flatnonzero(supported.any(axis=(1, 2))):
        good = supported[band]
        per_node = information[band].sum(where=good) / good.sum() * domain.cells
        per_node /= len(domain.orbits.cells)
        shared[band] = max(1 / (per_node * variance[band].mean(where=good) + 1e-30), 1)
    strength = evidence.sum(axis=(1, 2)) * climb.noise / climb.data.counts.total
    strength *= supported.any(axis=(1, 2))
    return Verdict(np.sqrt(variance), supported, strength, numbers, shared)


def _local_misfit(climb: Climb) -> tuple[np.ndarray, np.ndarray]:
    """Where spectra fit much worse than elsewhere, as (cell, slice).

    Returns the factor on the variance there, and whether the model is plainly wrong.
    """
    domain, score = climb.model.domain, climb.score
    size = (1, *[max(3, min(n // 16, 9)) | 1 for n in domain.shape], 1)
    spread = np.maximum(score.electrons - score.expected_misfit, 0)
    parts = [score.misfit, score.expected_misfit, spread * score.electrons, spread]
    maps = np.array(parts, np.float32).reshape(4, domain.cells, -1) / np.float32(climb.noise)
    maps = ndimage.uniform_filter(domain.unfold(maps, (*domain.shape, -1)), size, output=float)
    misfit, expected, signal, spread = np.maximum(maps.reshape(4, len(domain.cell_of), -1), 0)[
        :, domain.node_of
    ]
    usual = climb.noise * (expected + 1e-9 * expected.mean())
    # The misfit is a sum over this many independent blocks, or electrons where those are fewer.
    terms = np.prod(size) * expected / (spread + 1)
    chance = 1 + 8 / np.sqrt(np.maximum(terms, 1e-3))
    excess = np.maximum(misfit / (usual * chance + 1e-300), 1)
    return excess, (excess > 1) & (misfit - usual > 0.15 * signal)


def _in_view(climb: Climb, energies: np.ndarray) -> np.ndarray:
    """Whether each energy is on the detector, within its range, and below any Fermi edge."""
    model, centres = climb.model, climb.model.axis.centres
    top = np.full((len(energies), 1, 1), centres.max())
    if model.has_edge:
        level = model.constant[model.edge][0]
        # A band well clear of the edge shows only if a pump has filled it, and then it counts.
        top[energies.min(axis=(1, 2)) < level + model.widths[: len(top)]] = min(level, top.max())
    lit = _lit(model.domain, climb.score.electrons.reshape(model.domain.cells, -1), climb.noise)
    return (energies >= centres.min()) & (energies <= top) & lit[:, None]


def _lit(domain: Domain, electrons: np.ndarray, noise: float) -> np.ndarray:
    """The cells outside every dark patch too large to be chance."""
    cells = electrons.sum(axis=1)
    nodes = domain.unfold(cells[None], domain.shape)[0]
    typical = np.sum(cells * np.maximum(cells - noise, 0)) / max(cells.sum(), 1e-300)
    level = typical / noise * domain.cells / len(domain.cell_of)
    size = int(np.ceil((20 / max(level, 1e-3)) ** (1 / domain.dimension))) | 1
    dark = ndimage.maximum_filter(nodes, size, mode="nearest") <= 1e-3 * typical
    lit = ~ndimage.maximum_filter(dark, size, mode="nearest").ravel()[domain.node_of]
    return lit | (domain.orbits.gather(lit[:, None])[domain.orbits.of_cell, 0] > 0)


def _has_weight(domain: Domain, evidence: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Whether the neighbourhood over which each of (band, cell) is averaged shows the band."""
    orbits = domain.orbits
    maps = domain.unfold(orbits.gather(evidence.T).T[:, orbits.of_cell], domain.shape)
    out = np.empty(evidence.shape, bool)
    for band, density in enumerate(maps):
        nodes = max(len(orbits.cells) / max(numbers[band], 16), 1)
        local = ndimage.uniform_filter(density, int(nodes ** (1 / domain.dimension)) | 1)
        local = nodes * local.ravel()[domain.node_of]
        out[band] = local > _FOR_A_PLACE
    return out

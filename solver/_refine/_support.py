"""Error bars, and where the data support each band at all."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._core import FWHM_PER_SIGMA, Domain, side_by_side
from .._search import WIDEST
from ._local import SITES, Local, around, look_locally
from ._model import OWN, Model
from ._optimise import Optimiser
from ._smoothness import freedom, most_modes

#: Evidence is counted in electrons of a clean line, with no background under it. A whole band needs
#: this much, and more for each number fitted, since a flexible surface can follow noise.
_FOR_A_BAND, _FOR_A_NUMBER = 120, 8
_FOR_A_SLICE, _FOR_A_PLACE = 8, 2
#: Evidence per electron below which a line, some 5 % of its background, may be a flaw of either.
_FAINTEST = 3e-4
#: A line is broad from this share of the energy range.
_BROAD = 0.2
#: A band is not measured where its error exceeds this share of its FWHM.
_VAGUEST = 0.25
#: Nor where noise moves it by this share, its `overlap` counted in: crowded lines can be shared
#: out in more ways than a Gaussian error bar knows of.
_UNSTEADY = 0.17
#: Nor where the spectra show less than this share of the weight that the fit carried there.
_LEAST_WEIGHT = 0.4
#: A residual is put down to chance up to this many standard deviations.
_CHANCE = 3.0
#: A place is at most this small a part of a band, however stiff the band is.
_FEWEST_PARTS = 16
#: Errors that come from misfit are taken to be independent over this many stretches of an axis.
_MISFITS = 6


@dataclass(frozen=True, eq=False)
class Support:
    """Maps are (band, cell, slice)."""

    energy: np.ndarray
    uncertainty: np.ndarray
    supported: np.ndarray
    #: Each band's evidence for each electron in the data; zero for a band that shows nowhere.
    strength: np.ndarray
    #: How many numbers the data determine of each band.
    freedom: np.ndarray
    #: How many nodes share one independent error.
    correlated_nodes: np.ndarray


def judge(fit: Optimiser, doubt: np.ndarray, first: np.ndarray | None) -> Support:
    """Assess the first bands of a finished fit. ``doubt`` is a further error of (band, cell).

    ``first`` is where the cold start put them, if the fit has gone on from one.
    """
    model, posterior, count = fit.model, fit.posterior, len(doubt)
    domain, width, energy = (
        model.domain,
        model.resolution[:count, :, None],
        model.energies()[:count],
    )
    numbers = np.maximum(freedom(posterior)[:count], 1)
    local, others = side_by_side(
        lambda: look_locally(fit, count),
        lambda: (
            _local_misfit(fit),
            _blurred_by(model, energy),
            _leaning(model, energy),
            _posterior_variance(fit, count),
        ),
    )
    (excess, wrong), blurred, leaning, statistical = others
    sharpness = posterior.sharpness[posterior.sites.of_cell, :, :count].transpose(2, 0, 1)
    sharpness *= fit.electrons.astype(np.float32) / np.float32(model.unit**2)

    variance = excess * statistical + _unfollowed(fit, local, numbers)
    variance += _shared_misfit(fit) * local.overlap / (sharpness + 1 / width**2)
    variance += np.square(blurred / 2) + np.square(leaning / 2) + np.square(doubt)[..., None]

    energy = energy - blurred + leaning
    if first is not None:
        # Where misfit outweighs noise, a band can creep from one refresh to the next.
        moved = energy.mean(axis=2) - first
        moved -= _quantile(domain, moved, sharpness.sum(axis=2), 0.5)[:, None]
        variance += np.square(moved * fit.misfit_share)[..., None]
    evidence = local.clarity * (fit.electrons * (fit.noise / fit.white_noise)).astype(np.float32)
    seen = _stands_out(fit, local, evidence, numbers) & _in_view(fit, energy) & ~wrong
    # A line gets no more leeway for being broader than the rest, unless its depth makes it so.
    typical = model.scales.width * model.scales.slant(model.slope[:count, :, None])
    typical = np.minimum(width, np.sqrt(typical**2 + model.scales.unmerged.step**2))
    typical *= np.maximum(_broadening(model, energy), 1)[..., None]
    # Smoothing tells overlapping lines apart against noise, but not against misfit.
    crowding = local.overlap**fit.misfit_share - 1
    supported = seen & (variance + crowding * statistical < (_VAGUEST * typical) ** 2)
    scatter = np.sqrt(statistical * (fit.white_noise / fit.noise)) * local.overlap
    supported &= scatter < _UNSTEADY * typical

    shared = np.ones(count)
    for band in np.flatnonzero(supported.any(axis=(1, 2))):
        good = supported[band]
        alone = np.mean(sharpness[band][good] * statistical[band][good])
        nodes = len(domain.orbits.cells) / domain.cells
        noise = max(nodes / (alone + 1e-30), nodes * good.any(axis=1).sum() / numbers[band], 1)
        # Misfit does not average out along a band as noise does.
        misfit = 1 - np.mean(statistical[band][good] / variance[band][good])
        shared[band] = noise + misfit * nodes * good.any(axis=1).sum() / _MISFITS**domain.dimension
    strength = (
        np.sum(local.clarity * fit.electrons, axis=(1, 2)) * fit.noise / fit.data.counts.total
    )
    strength *= seen.any(axis=(1, 2))
    return Support(energy, np.sqrt(variance), supported, strength, numbers, shared)


def _quantile(domain: Domain, maps: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Of each of (band, cell). The maps are smooth, so a sample of the cells serves."""
    sites = domain.sites(SITES // 4)
    weights = sites.gather(weights.T).T + 1e-30
    return np.quantile(maps[:, sites.cells], share, 1, method="inverted_cdf", weights=weights)


def _is_a_band(
    fit: Optimiser, local: Local, evidence: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Whether each line, as a whole, is more than a background could be."""
    model, scales, count = fit.model, fit.model.scales, len(numbers)
    bands, widths, shown = (
        model.energies()[:count].mean(axis=2),
        model.widths[:count],
        evidence.sum(axis=2),
    )

    def quantile(maps: np.ndarray, share: float) -> np.ndarray:
        return _quantile(model.domain, maps, shown, share)

    across = quantile(widths / scales.slant(model.slope[:count]), 0.5)
    span = scales.energy[-1] - max(scales.energy[0], scales.bottom)
    is_band = (shown.sum(axis=1) > _FOR_A_BAND + _FOR_A_NUMBER * numbers) & (across < WIDEST * span)
    # A broad hump belongs to the background if it is also faint, or hardly disperses.
    faintest = _FAINTEST / model.bands * np.maximum(3 * across / model.unit, 1) ** 2
    is_band &= quantile(local.clarity.max(axis=2), 0.5) > faintest
    is_band &= (across < _BROAD * span) | (
        quantile(bands, 0.75) - quantile(bands, 0.25) > across / 3
    )
    if model.edge is not None:
        # So may a flat line that never shows its upper flank, for the edge cuts off both alike.
        depth = np.abs(model.edge.level - bands) / widths
        is_band &= quantile(np.maximum(depth, model.steepness[:count]), 0.9) > 0.5
    return is_band


def _stands_out(
    fit: Optimiser, local: Local, evidence: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """Where a band beats a free background: as a whole, in that slice, and around that place."""
    model, domain, noise = fit.model, fit.model.domain, fit.white_noise
    whole = _is_a_band(fit, local, evidence, numbers)
    pull, information = local.pull[1], local.information[1]
    seen = 1 + pull.sum(axis=1) / (information.sum(axis=1) + noise)
    in_slice = evidence.sum(axis=1) * np.clip(seen, 0, 1) ** 2 > _FOR_A_SLICE
    parts = np.maximum(numbers, _FEWEST_PARTS)
    in_place = around(domain, evidence.sum(axis=2)[None], parts[None])[0, 0] > _FOR_A_PLACE
    # With few electrons, only a wide stretch can show that the weight is not there.
    both = np.array([pull, information]).sum(axis=3)
    for away, known in around(domain, both, np.outer([4, 1, 1 / 4], parts)):
        in_place &= away + _CHANCE * np.sqrt(noise * known.clip(0)) >= (_LEAST_WEIGHT - 1) * known
    clear = local.clarity > _FAINTEST / model.bands
    return clear & whole[:, None, None] & in_slice[:, None] & in_place[..., None]


def _posterior_variance(fit: Optimiser, count: int) -> np.ndarray:
    model, sites = fit.model, fit.model.domain.sites(SITES)
    most = max(model.sizes[model.energy].max(), model.steps.shape[2])
    modes = model.domain.modes_at(sites.cells, most)
    variance = np.array([fit.posterior.variance(band, sites, modes) for band in range(count)])
    # Detail finer than a steep line is not claimed, and so is no error.
    claimed = np.arange(model.free.shape[1]) < OWN + most_modes(model)[:count, None]
    left_out = ((model.variance * ~model.free)[:count] * claimed)[:, OWN + 1 :].sum(axis=1)
    return (model.unit**2 * (variance + left_out[:, None, None]))[:, sites.of_cell]


def _unfollowed(fit: Optimiser, local: Local, numbers: np.ndarray) -> np.ndarray:
    """The square of the move that the spectra around each place still call for, beyond chance."""
    both = np.array([local.pull[0], local.information[0]]).sum(axis=3) / fit.noise
    pull, information = around(fit.model.domain, both, np.maximum(numbers, _FEWEST_PARTS)[None])[0]
    information = np.maximum(information, 0)
    move = np.maximum(pull**2 - _CHANCE**2 * information, 0) / (information + 1) ** 2
    return (fit.model.unit**2 * move)[..., None]


def _shared_misfit(fit: Optimiser) -> float:
    """The share of the noise that neighbouring spectra have in common, and no averaging removes."""
    score = fit.score
    blocks = np.sum(
        score.expected_misfit / (score.electrons - score.expected_misfit + fit.white_noise)
    )
    shared = score.shared_misfit.sum() - _CHANCE * score.misfit.sum() / np.sqrt(blocks + 1e-9)
    return max(shared, 0) / (score.expected_misfit.sum() * fit.noise + 1e-300)


def _blurred_by(model: Model, energy: np.ndarray) -> np.ndarray:
    """How far the momentum width has moved each line towards the inside of its band's bend."""
    domain = model.domain
    sigma = model.momentum_width / FWHM_PER_SIGMA / domain.steps
    maps = domain.unfold(energy.mean(axis=2, keepdims=True), domain.shape)
    # Mirrored through its rim, a band keeps its slope there.
    pad = [(0, 0), *((int(4 * s) + 2,) * 2 for s in sigma)]
    padded = np.pad(maps, pad, "reflect", reflect_type="odd")
    # Below a node, a sampled Gaussian is too narrow, so a wider one's effect is scaled down.
    wider = np.maximum(sigma, 0.8)
    moved = (ndimage.gaussian_filter(padded, [0, *wider]) - padded) * np.mean(sigma / wider) ** 2
    moved = moved[:, *(slice(side, -side) for side, _ in pad[1:])]
    return moved.reshape(len(energy), -1, 1)[:, domain.node_of]


def _broadening(model: Model, energy: np.ndarray) -> np.ndarray:
    """The factor on the width of each of (band, cell) that comes of its depth."""
    narrowing = np.interp(energy.mean(axis=2), model.scales.energy, model.trends()[1])
    return 1 / (1 + model.steepness[: len(energy)] * (narrowing - 1))


def _leaning(model: Model, energy: np.ndarray) -> np.ndarray:
    """How far in eV the crest of a steep line lies from its band, as its height changes sideways.

    That may be the matrix element, or the fit's way round a line of another shape.
    """
    domain, count = model.domain, len(energy)
    if min(domain.shape) < 2:
        return np.zeros((count, 1, 1))
    width = model.widths[:count]
    height = model.values(slice(2 * model.bands))[..., model.amplitude].mean(axis=1).T[:count]
    slopes = domain.gradient(np.vstack([energy.mean(axis=2), height - np.log(width)]))
    along = np.sum(slopes[:, :count] * slopes[:, count:], axis=0)
    sigma, slope = width * _broadening(model, energy) / FWHM_PER_SIGMA, model.slope[:count]
    lean = -along * sigma**2 * model.steepness[:count] / (slope**2 + model.scales.aspect**2)
    return np.clip(lean, -sigma, sigma)[..., None]


def _local_misfit(fit: Optimiser) -> tuple[np.ndarray, np.ndarray]:
    """Where spectra fit much worse than elsewhere, as (cell, slice).

    Returns the factor on the variance there, and whether the model is plainly wrong.
    """
    domain, score = fit.model.domain, fit.score
    size = (1, *[max(3, min(n // 16, 9)) | 1 for n in domain.shape], 1)
    spread = np.maximum(score.electrons - score.expected_misfit, 0)
    parts = [score.misfit, score.expected_misfit, spread * score.electrons, spread]
    maps = np.array(parts, np.float32).reshape(4, domain.cells, -1) / np.float32(fit.noise)
    maps = ndimage.uniform_filter(domain.unfold(maps, (*domain.shape, -1)), size, output=float)
    misfit, expected, signal, spread = np.maximum(maps.reshape(4, len(domain.cell_of), -1), 0)[
        :, domain.node_of
    ]
    usual = fit.noise * (expected + 1e-9 * expected.mean())
    # The misfit is a sum over this many independent blocks, or electrons where those are fewer.
    terms = np.prod(size) * expected / (spread + 1)
    chance = 1 + 8 / np.sqrt(np.maximum(terms, 1e-3))
    excess = np.maximum(misfit / (usual * chance + 1e-300), 1)
    return excess, (excess > 1) & (misfit - usual > 0.15 * signal)


def _in_view(fit: Optimiser, energy: np.ndarray) -> np.ndarray:
    """Whether each energy is on the detector, within its range, and below any Fermi edge."""
    model, domain, scales = fit.model, fit.model.domain, fit.model.scales
    first, stop = (np.reshape(end, -1) for end in fit.data.outline)
    position = scales.position(energy).reshape(len(energy), -1)
    seen = ((position >= first) & (position <= stop - 1)).reshape(energy.shape)
    if model.has_edge:
        above = energy - model.values()[..., model.level] * model.unit
        # A band well clear of the edge shows only if a pump has filled it, and then it counts.
        clear = above.min(axis=(1, 2), keepdims=True) > model.own_widths[: len(energy), None, None]
        seen &= (above <= 0) | clear
    lit = np.bincount(domain.orbits.of_cell[domain.cell_of], fit.data.lit.ravel()) > 0
    return seen & lit[domain.orbits.of_cell, None]

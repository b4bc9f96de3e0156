"""Choosing the prior from the data, by marginal likelihood.

A field's modes have the variances of a Matérn field, the continuous form of a Markov random field,
with a size, a correlation length and an order. Dividing the prior out of the posterior leaves what
the data alone say of each mode, and against that every candidate on a grid is weighed.
"""

from functools import lru_cache

import numpy as np
from numba import njit

from ._model import OWN, Model
from ._posterior import Posterior

#: The most unknowns in one system. Its factorisation takes a time cubic in this.
BUDGET = 4200
_SIZES = np.geomspace(4e-5, 30, 33)
_CORNERS = np.geomspace(0.7, 40, 9)
_ORDERS = {1: (1.0, 2.0, 3.0, 5.0), 2: (2.0, 3.0, 4.5, 8.0)}
_LEAST_SPREAD = np.array([0.2, 0.1, 0.2])
#: For energies, log amplitudes and log widths: the RMS expected before any data, the fewest modes,
#: and the ratio of signal to noise power below which a mode is not worth fitting.
_TYPICAL, _FEWEST, _WORTH = (0.25, 0.3, 0.03), (16, 6, 3), (0.03, 0.3, 0.5)
#: A band is steep beyond this mean `steepness`. Its other fields then vary over this many widths.
STEEP, _COARSER = 0.1, 2.5
#: Its energy may have this many times their modes.
_FINER = 5
#: Modes are added once this many times as many are deserved.
_GROWN = 1.3


@lru_cache(maxsize=8)
def _spectra(dimension: int, modes: int) -> np.ndarray:
    """Each candidate's variances for unit RMS, as (order and corner, mode), less the constant."""
    wavenumber = np.arange(1, modes) ** (1 / dimension)
    base = 1 + (wavenumber / _CORNERS[:, None]) ** 2
    spectra = np.concatenate([base**-order for order in _ORDERS[dimension]])
    return spectra / spectra.sum(axis=1, keepdims=True)


def loosen(model: Model, fields: slice, size: float, modes: int) -> None:
    """Free some fields to vary smoothly by about ``size``, until the data say better."""
    spectra = _spectra(model.domain.dimension, model.domain.modes.shape[1])
    model.variance[fields, OWN + 1 :] = size**2 * spectra[len(_CORNERS) + 3]
    model.resize(fields, modes)


def lay(model: Model, bands: np.ndarray, weight: np.ndarray, tolerance: float) -> None:
    """Set the model's energies near (band, cell), with as few modes as come within tolerance."""
    domain, away = model.domain, (bands - model.seed.mean(axis=2)) / model.unit
    sites = domain.sites(1400).cells
    slant = model.scales.slant(domain.slopes(bands))[:, sites]
    for band in range(model.bands):
        wanted, trust = away[band, sites], weight[band, sites] + 1e-30
        trust, allowed = trust / trust.mean(), tolerance / model.unit * slant[band]
        size = max(float(np.sqrt(np.cov(wanted, aweights=trust, ddof=0))), _TYPICAL[0])
        for count in (24, 60, 150, 375):
            count = min(count, domain.modes.shape[1])
            loosen(model, slice(band, band + 1), size, count)
            modes, prior = domain.modes_at(sites, count), model.variance[band, OWN : OWN + count]
            modes, robust = modes.astype(float), trust / allowed**2
            for _ in range(3):
                matrix = (modes.T * robust) @ modes + np.diag(1 / prior)
                coefficients = np.linalg.solve(matrix, modes.T @ (robust * wanted))
                missed = np.abs(wanted - modes @ coefficients)
                robust = trust / (allowed**2 + (missed / 3) ** 2)
            if np.mean(trust * (missed > 2 * allowed)) < 0.12:
                break
        model.coefficients[band, : OWN + count] = [*[0] * OWN, *coefficients]


def freedom(posterior: Posterior) -> np.ndarray:
    """How many numbers the data determine of each parameter, not counting steps."""
    model = posterior.model
    left = model.unpack(posterior.variances)[0] / model.variance
    return np.sum(np.where(model.free, 1 - left, 0), axis=1)


def retune(
    model: Model, posterior: Posterior, step: np.ndarray, lengths: np.ndarray | None
) -> None:
    """Update the prior's variances, and the number of modes that each field deserves.

    ``step`` leads to the top of the posterior. ``lengths`` fixes the distance over which each band
    is averaged, in the units of momentum.
    """
    mean = model.vector + step
    coefficients, steps = model.unpack(mean)
    variance, step_variance = model.unpack(posterior.variances)
    spectra = _spectra(model.domain.dimension, model.domain.modes.shape[1])
    logarithms = np.log(spectra)
    wanted, alone = model.sizes[: model.fields], model.unpack(posterior.diagonal)[0]
    for field in np.flatnonzero(wanted[: model.level] > 1).tolist():
        kind = int(field >= model.bands) + int(field >= model.width.start)
        own = slice(OWN + 1, OWN + wanted[field])
        prior, left = model.variance[field, own], variance[field, own]
        # Under a very tight prior the difference is lost in rounding.
        most = alone[field, own] + 1e-12
        precision = np.where(
            most * prior > 1e-5, np.clip(1 / left - 1 / prior, 1e-4 * most, most), most
        )
        evidence = (coefficients[field, own] / left) ** 2 / precision
        signal = np.ascontiguousarray((spectra[:, : len(prior)] * precision).T)
        score, known = _weigh_candidates(signal, evidence, _SIZES**2)
        score -= 0.5 * (np.log(_SIZES / _TYPICAL[kind])[:, None] / 1.5) ** 2
        if lengths is not None and field < len(lengths):
            numbers = max(model.domain.extent / lengths[field] ** model.domain.dimension, 1)
            score = np.maximum(score - score.max(), -20)
            score -= 0.5 * (np.log((1 + known) / numbers) / 0.02) ** 2
        weight = np.exp(score - score.max())
        weight /= weight.sum()
        best = weight.sum(axis=1) @ np.log(_SIZES**2) + weight.sum(axis=0) @ logarithms
        _approach(model, field, best, coefficients[field, own], precision)
        typical = np.median(precision[len(precision) // 2 :])
        worth = 1 + np.sum(model.variance[field, OWN + 1 :] * typical > _WORTH[kind])
        # Modes that are in use stay, for the fit may not survive their sudden loss.
        in_use = 1 + np.sum(np.cumsum((coefficients[field, own] ** 2 / left)[::-1]) > 3)
        wanted[field] = np.clip(max(worth, in_use), _FEWEST[kind], 2.5 * wanted[field])
    # The seed is shifted onto the data, so the shifts' spread is not for the data to say.
    for i, pool in enumerate(model.pools[1:], 1):
        if len(at := model.places(pool)) > 1:
            block = posterior.block(at)
            known = len(at) - 1 - (np.trace(block) - block.sum() / len(at)) / model.spread[i] ** 2
            scatter = len(at) * mean[at].var() + _LEAST_SPREAD[i - 1] ** 2
            model.spread[i] = np.sqrt(scatter / (max(known, 0) + 1))
    if model.slices > 1:
        _retune_steps(model, steps, step_variance)
    model.deserved = np.minimum(wanted, most_modes(model))


@njit(cache=True, nogil=True, error_model="numpy")
def _weigh_candidates(
    signal: np.ndarray, evidence: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log evidence of each (size, candidate), and how many numbers the data then determine.

    ``signal`` is (mode, candidate): the ratio of prior to noise power for a size of one.
    """
    score, known = np.zeros((2, len(powers), signal.shape[1]))
    for size, power in enumerate(powers):
        # One logarithm serves as many factors as a product can hold.
        product = np.ones(signal.shape[1])
        for mode in range(len(signal)):
            for i in range(len(product)):
                share = 1 / (1 + power * signal[mode, i])
                product[i] *= share
                score[size, i] -= evidence[mode] * share / 2
                known[size, i] += 1 - share
            if product.min() < 1e-200 or mode == len(signal) - 1:
                score[size] += np.log(product) / 2
                product[:] = 1
    return score, known


def most_modes(model: Model) -> np.ndarray:
    """Beside a steep band, a weight or background as fine as the line could take its place."""
    most, domain = np.full(model.fields, float(model.domain.modes.shape[1])), model.domain
    weight = model.arc_length() + 1e-9
    steep = np.average(model.steepness, axis=1, weights=weight)
    # A line that sprawls must not stiffen the background, or it would have to sprawl yet more.
    widths = np.minimum(model.widths, model.scales.width * model.scales.slant(model.slope))
    sideways = np.average(model.slope / widths, axis=1, weights=weight)
    modes = domain.extent * (sideways / _COARSER) ** domain.dimension / (steep**2 + 1e-9)
    modes = np.where(steep > STEEP, np.maximum(modes, 8), np.inf)
    most[model.amplitude] = most[model.width] = modes
    most[model.background] = modes.min()
    # Nor may the band wind about in order to make up for them.
    most[model.energy] = _FINER * modes
    return np.minimum(most, domain.modes.shape[1]).astype(int)


def _approach(
    model: Model, field: int, best: np.ndarray, coefficients: np.ndarray, precision: np.ndarray
) -> None:
    """Move a field's log variances towards ``best``, more slowly each time that they turn back.

    Fields that can stand in for each other each find the other enough, and would swing together.
    """
    variance, size = model.variance[field, OWN + 1 :], len(coefficients)
    ahead = best - np.log(variance)
    now, wanted = variance[:size], ahead[:size]
    known = 1 - 1 / (1 + now * np.exp(np.maximum(wanted, 0)) * precision)
    way, last = np.sign(wanted @ known) or 1.0, model.pace[field]
    pace = min(1.4 * abs(last), 1.0) if way * last > 0 else max(0.6 * abs(last), 0.2)
    model.pace[field] = way * pace
    strain = coefficients**2 / now
    while strain @ np.exp(-pace * wanted) > 2 * (max(strain.sum(), known.sum()) + 4):
        pace /= 2
    variance *= np.exp(pace * ahead)


def resize(model: Model, budget: int = BUDGET) -> bool:
    """Give the fields the modes that they deserve, within the budget. Says whether any changed."""
    sizes, wanted = model.sizes[: model.fields], _granted(model, budget)
    if np.all((wanted <= _GROWN * sizes) & (wanted >= 0.5 * sizes)):
        return False
    for field, size in enumerate(wanted):
        model.resize(field, size)
    return True


def outgrown(model: Model) -> bool:
    """Whether the bands' energies together need many more modes than they have."""
    return _granted(model, BUDGET)[model.energy].sum() > _GROWN * model.sizes[model.energy].sum()


def _granted(model: Model, budget: int) -> np.ndarray:
    wanted = model.deserved
    room = max(budget - model.step_free.sum() * (model.slices - 1), budget // 3)
    # Energies are what is asked for, so amplitudes give way first.
    share = np.where(np.arange(model.fields) < model.bands, 1.0, 0.3)
    cap = float(wanted.max())
    while np.minimum(wanted, np.ceil(cap * share)).sum() > room and cap > 2:
        cap *= 0.95
    if wanted.sum() > room:
        wanted = np.minimum(wanted, np.ceil(cap * share).astype(int) + 1)
    return wanted


def loosen_steps(model: Model, modes: int) -> None:
    """Free the energies to change from slice to slice in ``modes`` modes, and the rest in one."""
    modes = _step_modes(model, modes)
    steps = np.zeros((model.slices - 1, model.fields, modes))
    kept = min(modes, model.steps.shape[2])
    steps[..., :kept] = model.steps[..., :kept]
    model.steps, model.step_free = steps, np.zeros(steps.shape[1:], bool)
    model.step_free[:, 0] = model.free[: model.fields, OWN]
    model.step_free[model.energy] = model.free[model.energy, OWN, None]
    model.step_variance = np.full(steps.shape, 0.3**2)
    model.step_variance[:, model.width] = 0.03**2
    model.step_variance[:, model.energy, 0] = model.step_variance[:, model.level, 0] = 0.15**2
    model.step_variance[:, model.energy, 1:] = 0.05**2 * _step_spectrum(model)
    model.step_variance += steps**2


def widen_steps(model: Model, posterior: Posterior) -> bool:
    """Give the steps more modes if the data fill those that they have, and say whether so."""
    modes = model.steps.shape[2]
    if model.slices == 1 or modes < 4:
        return False
    left = model.unpack(posterior.variances)[1]
    known = (1 - left / model.step_variance)[:, model.energy, modes // 2 :].mean(axis=2)
    if known.max() < 0.45 or _step_modes(model, 2 * modes) == modes:
        return False
    loosen_steps(model, 2 * modes)
    return True


def _step_modes(model: Model, wanted: int) -> int:
    spare = BUDGET // 2 // (model.slices - 1) - (model.fields - model.bands)
    return int(np.clip(spare // model.bands, 1, min(wanted, model.domain.modes.shape[1])))


def _step_spectrum(model: Model) -> np.ndarray:
    spectra = _spectra(model.domain.dimension, model.domain.modes.shape[1])
    return spectra[len(_CORNERS) + 3, : model.steps.shape[2] - 1]


def _retune_steps(model: Model, steps: np.ndarray, left: np.ndarray) -> None:
    """Give each step its own variance, under a heavy-tailed prior about the typical step's.

    Quiet stretches are then averaged, while a jump such as time zero stays one slice wide.
    """

    def update(fields: slice, modes: slice, spectrum: np.ndarray, least: float) -> None:
        at = (slice(None), fields, modes)
        known = np.sum(1 - left[at] / model.step_variance[at], axis=2, keepdims=True)
        seen = np.sum(steps[at] ** 2 / spectrum, axis=2, keepdims=True)
        size = model.step_variance[at][..., :1] / spectrum[0]
        typical = np.quantile((seen + 0.1 * size) / (np.maximum(known, 0) + 0.1), 0.6, axis=0)
        size = (seen + 2 * np.maximum(typical, least**2)) / (np.maximum(known, 0) + 2)
        model.step_variance[at] = size * spectrum

    update(model.energy, slice(1), np.ones(1), 5e-3)
    update(slice(model.bands, None), slice(1), np.ones(1), 5e-3)
    if model.steps.shape[2] > 1:
        update(model.energy, slice(1, None), _step_spectrum(model), 2.5e-3)

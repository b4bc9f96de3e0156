"""The electrons' temperature at each delay, from the Fermi edge of all momenta together."""

import math

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import toeplitz
from scipy.optimize import least_squares
from scipy.special import expit, ive, xlogy

from .._core import BOLTZMANN

#: The edge is fitted over this many knots of the density of states to either side.
_KNOTS = 4
#: Electrons near the edge. With fewer, its width is not known to a third.
_FEWEST = 200


def electron_temperatures(
    spectra: np.ndarray, energy: np.ndarray, level: float, detail: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kelvin at each delay of (delay, energy) electrons, its error, and the part that is its own.

    Each delay has its own temperature, Fermi level and exposure. All share the density of states,
    which is smooth over ``detail`` eV, the energy resolution and a dark count. An edge that is
    wide for the resolution's sake is therefore not taken for a hot one.
    """
    step = abs(energy[1] - energy[0])
    detail = max(detail, 3 * step)
    near = abs(energy - level) < _KNOTS * detail
    found = np.full((3, len(spectra)), np.nan)
    lit = np.flatnonzero(spectra[:, near].sum(axis=1) >= _FEWEST)
    if not len(lit):
        return found[0], found[1], found[2]
    data, x = np.maximum(spectra[lit][:, near], 0), (energy[near] - level) / detail
    splines = BSpline.design_matrix(x, np.arange(-_KNOTS - 3.0, _KNOTS + 4), 3).toarray()
    total, own, lags = data.sum(axis=1, keepdims=True), 3 * len(lit), np.arange(len(x))

    def residuals(p: np.ndarray) -> np.ndarray:
        (thermal, shift, exposure), (dark, blur) = p[:own].reshape(3, -1, 1), p[own : own + 2]
        states = splines @ p[own + 2 :]
        # The discrete Gaussian, which stays smooth as its variance in bins goes to nothing.
        kernel = toeplitz(ive(lags, blur))
        filled = np.exp(states + exposure) * expit((shift - x) * np.exp(-thermal))
        model = total / len(x) * (filled @ (kernel / kernel.sum(axis=0)) + dark) + 1e-9
        deviance = np.maximum(2 * (model - data + xlogy(data, data / model)), 0)
        # Where no electrons are, the states go on straight. The exposures hold the overall scale.
        prior = np.append(np.diff(p[own + 2 :], 2), p[own + 2 + _KNOTS])
        return np.append(np.sign(model - data) * np.sqrt(deviance), prior)

    def slopes(p: np.ndarray) -> np.ndarray:
        at, rows, h = residuals(p), np.arange(data.size), 1e-6
        jacobian = np.zeros((len(at), len(p)))
        for group in np.arange(own).reshape(3, -1):
            # No delay depends on another's parameters, so one step serves all.
            moved = residuals(p + h * np.isin(np.arange(len(p)), group))
            jacobian[rows, group.repeat(len(x))] = (moved - at)[rows] / h
        jacobian[:, own:] = (
            np.transpose([residuals(p + e) - at for e in h * np.eye(len(p))[own:]]) / h
        )
        return jacobian

    start = np.concatenate([np.repeat([-1, 0, 0.7], len(lit)), [1e-3, 1], 0 * splines[0]])
    low = np.full(len(start), -np.inf)
    low[: len(lit)], low[own : own + 2] = math.log(step / detail / 10), 0
    best = least_squares(residuals, start, slopes, (low, np.inf), ftol=1e-5, max_nfev=40)
    # What the data leave open gets a huge variance, where a pseudo-inverse would give none.
    information = best.jac.T @ best.jac + 1e-6 * np.eye(len(start))
    scatter = max(1, 2 * best.cost / (data.size - own))
    kelvin = np.exp(best.x[: len(lit)]) * detail / BOLTZMANN
    whole, alone = (
        np.sqrt(scatter * np.diag(np.linalg.inv(part))[: len(lit)])
        for part in (information, information[:own, :own])
    )
    found[:, lit] = np.where(alone < 1 / 3, [kelvin, kelvin * whole, kelvin * alone], np.nan)
    return found[0], found[1], found[2]

"""Reconstruction along momentum distribution curves, for bands too steep for E(k).

The cut is transposed, so that the same solvers find k(E). Each monotonic stretch of a seed band
is a branch of its own, and the branches are joined again into the seed's bands.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy
from scipy.optimize import isotonic_regression

from .._core import BandFit, Counts, InputError, Problem, Seed, SolverOptions
from .._search import find_edge
from ._choice import make_tracker

#: The solvers' defaults suit bins of about this size, so both axes are rescaled to it.
_BIN = 0.015
#: A seed band must turn back by this many energy bins to start a new branch.
_TURN_BINS = 4
#: Slopes are taken over this many energy bins either way.
_SLOPE_BINS = 4


@dataclass(frozen=True, eq=False)
class Branches:
    """Peak momenta as (branch, energy), in the units of k. ``band`` is each branch's owner."""

    momentum: np.ndarray
    uncertainty: np.ndarray
    supported: np.ndarray
    band: np.ndarray


def fit_mdcs(problem: Problem, cut: np.ndarray) -> tuple[BandFit, Branches]:
    """``cut`` is (k, energy), both evenly spaced and rising. The fit holds E(k), by inversion."""
    found = _fit(problem, cut)
    if problem.seed.energy is None:
        # Where its MDCs grow broad, a traced branch follows the noise. Inverted, it is monotonic,
        # and makes a better start.
        with suppress(InputError):
            again = _fit(replace(problem, seed=Seed.of(found[0].energy, problem.axes)), cut)
            found = again if len(again[1].band) == problem.seed.count else found
    return found


def _fit(problem: Problem, cut: np.ndarray) -> tuple[BandFit, Branches]:
    (k,), energy = problem.axes, problem.energy
    scale = _BIN / (k[1] - k[0])
    nodes = (_BIN * (np.arange(len(energy)) - len(energy) / 2),)
    if problem.seed.energy is None:
        seed, owners = problem.seed, np.arange(problem.seed.count)
    else:
        momenta, owners = _branches(problem.seed.on(problem.axes), k, energy)
        seed = Seed.of(scale * momenta, nodes)
    given = problem.options
    options = SolverOptions(given.method, given.backend, given.min_electrons)
    # A seed's energy offset moves it along the nodes, but nothing stretches or turns that axis.
    options = replace(options, k_scale=1.0, k_angle=0.0, k_offset=(0.0, 0.0), fermi_edge=False)
    fit = make_tracker(
        Problem(nodes, scale * k, seed, options=options, transposed=True, clock=problem.clock)
    ).fit(Counts.from_dense(cut.T))
    edge = find_edge(np.nan_to_num(cut), energy)
    if edge and not ((edge.plain or edge.even) if given.fermi_edge is None else given.fermi_edge):
        edge = None
    # Above the edge an MDC shows only the tail of the states below.
    seen = fit.supported & (energy <= (edge.level if edge else np.inf))
    branches = Branches(fit.energy / scale, fit.uncertainty / scale, seen, owners)
    bands, error, supported = _inverted(branches, k, energy)
    start = bands if problem.seed.energy is None else problem.seed.on(problem.axes)
    tuning: dict[str, object] = {"along": "mdc", "transposed": fit.tuning}
    if edge and (edge.plain or given.fermi_edge):
        tuning |= {"fermi_level": edge.level, "fermi_level_error": edge.error}
        tuning["fermi_width"] = edge.thermal
    if "correlated_nodes" in fit.tuning:
        per_node = supported.sum() / max(fit.supported.sum(), 1)
        tuning["correlated_nodes"] = float(np.mean(fit.tuning["correlated_nodes"]) * per_node)
    return BandFit(bands, error, supported, start, fit.method, fit.backend, tuning), branches


def _branches(
    bands: np.ndarray, k: np.ndarray, energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    turn = _TURN_BINS * (energy[1] - energy[0])
    momenta, owners = [], []
    for number, band in enumerate(bands):
        if np.ptp(band) < turn:
            raise InputError(
                f"band {number} of the seed is flat, so it gives no momentum to start from. "
                "Along MDCs, give a sloping seed or a count"
            )
        peaks = (scipy.signal.find_peaks(sign * band, prominence=turn)[0] for sign in (1, -1))
        turns = [at for some in peaks for at in some]
        for first, last in pairwise(sorted([0, *turns, len(k) - 1])):
            # An earlier result is level beyond where it was measured, which says nothing about k.
            sloping = first + np.flatnonzero(np.abs(np.diff(band[first : last + 1])) > turn / 400)
            stretch = (
                np.arange(sloping[0], sloping[-1] + 2) if sloping.size else np.array([first, last])
            )
            order = stretch[np.argsort(band[stretch])]
            momenta.append(np.interp(energy, band[order], k[order]))
            owners.append(number)
    return np.array(momenta), np.array(owners)


def _inverted(
    branches: Branches, k: np.ndarray, energy: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """E(k) from the nearest monotonic curve through each branch, as (band, k) maps."""
    shape = (branches.band.max() + 1, len(k))
    bands, errors = np.zeros(shape), np.full(shape, np.inf)
    for number, owner in enumerate(branches.band):
        good = branches.supported[number]
        if good.sum() < 2:
            continue
        at, error = energy[good], branches.uncertainty[number, good]
        momentum = branches.momentum[number, good]
        weights = 1 / np.maximum(error, 1e-9) ** 2
        sign = 1 if np.cov(at, momentum, aweights=weights)[0, 1] >= 0 else -1
        curve = isotonic_regression(sign * momentum, weights=weights).x
        before, after = (
            np.clip(np.arange(len(at)) + s, 0, len(at) - 1) for s in (-_SLOPE_BINS, _SLOPE_BINS)
        )
        slope = (at[after] - at[before]) / np.maximum(curve[after] - curve[before], error + 1e-12)
        spread = np.interp(sign * k, curve, error * slope, np.inf, np.inf)
        bands[owner] = np.where(
            spread < errors[owner], np.interp(sign * k, curve, at), bands[owner]
        )
        errors[owner] = np.minimum(spread, errors[owner])
    supported = np.isfinite(errors)
    for band, good in zip(bands, supported, strict=True):
        band[:] = np.interp(k, k[good], band[good]) if good.any() else energy.mean()
    return bands, np.where(supported, errors, np.ptp(energy)), supported

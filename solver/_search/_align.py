"""Placing a theory on the data: its momentum scale, angle and centre, and each band's shift."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .._core import Domain, Problem, domain_of, images, map_on_cores, rotation_matrix
from ._ridge_map import RidgeMap

#: How many units all bands together may be from the seed, and then each from the rest.
_COMMON_REACH, OWN_REACH = 10.0, 2.75
#: The factors by which a theory's bands may be too flat or too steep.
_STRETCHES = np.geomspace(0.7, 1 / 0.7, 7)
#: The standard deviations of a placement's log scale, angle in radians, and moves as a share of
#: the data's size. A crystal may lie at any angle, but its lattice constant is known.
_PRIOR = np.array([0.25, 4.0, 0.4, 0.4])


class Placement(NamedTuple):
    """The arguments of `Seed.on`."""

    scale: float = 1.0
    angle: float = 0.0
    offset: tuple[float, ...] = (0.0, 0.0)


def given_placement(problem: Problem) -> Placement:
    options = problem.options
    return Placement(options.k_scale or 1.0, options.k_angle or 0.0, options.k_offset or (0.0, 0.0))


def seed_at_cells(problem: Problem, domain: Domain, placement: Placement) -> np.ndarray:
    """The seed as (band, cell, slice or 1), averaged over the images that it covers."""
    seed, own = problem.seed, problem.seed.dimension(len(problem.axes))
    if own < 2 or not domain.symmetric:
        bands = seed.on(problem.axes[: max(own, domain.dimension)], *placement)
        return bands.reshape(seed.count, len(domain.cell_of), -1)[:, domain.node_of]
    total = weights = np.zeros(())
    at = np.unravel_index(domain.node_of, domain.shape)
    points = np.column_stack([axis[i] for axis, i in zip(problem.axes, at, strict=False)])
    places = [
        np.array(np.broadcast_arrays(*image.T[..., None], *problem.axes[2:own]))
        for image in images(problem.symmetry, points)
    ]
    for bands, depth in map_on_cores(lambda k: seed.at(k, problem.axes, *placement), places):
        weight = np.clip(10 * depth, 0, 1) ** 2 + 1e-4 / (1 - 100 * np.minimum(depth, 0)) ** 8
        total, weights = total + bands * weight, weights + weight
    return total / weights


class _Moves:
    """Placements as small vectors, about the middle of the data, that spare what is overridden."""

    def __init__(self, problem: Problem, points: np.ndarray) -> None:
        """``points`` are (axis, point) momenta at which the seed will be wanted."""
        options, axes = problem.options, problem.axes[:2]
        self.problem, self.points = problem, points
        self.middle = np.array([(axis[0] + axis[-1]) / 2 for axis in axes] + [0.0])[:2]
        self.size = max(float(np.ptp(axis)) for axis in axes) or 1.0
        flat, movable = len(axes) == 2, options.k_offset is None
        self.free = np.array(
            [options.k_scale is None, flat and options.k_angle is None, movable, movable and flat]
        )

    def placement(self, base: Placement, move: np.ndarray) -> Placement:
        """``move`` is (log scale, radians, shifts in units of the data's size)."""
        move, offset = move * self.free, np.array(base.offset)
        if self.free[2]:
            turn = np.exp(move[0]) * rotation_matrix(np.degrees(move[1]))
            offset = self.middle + turn @ (offset - self.middle) + move[2:] * self.size
        angle = (base.angle + np.degrees(move[1]) + 180) % 360 - 180
        return Placement(float(base.scale * np.exp(move[0])), float(angle), tuple(offset.tolist()))

    def bands(self, placement: Placement, order: int = 1) -> np.ndarray:
        return self.problem.seed.at(self.points, self.problem.axes, *placement, order)[0]

    def slopes(self, placement: Placement, bands: np.ndarray) -> np.ndarray:
        """The size of the gradient of ``bands``, which are the seed's at that placement."""
        step = self.size / 200
        nudged = self.points[:, None] + step * np.eye(len(self.points))[..., None]
        ahead = self.problem.seed.at(nudged, self.problem.axes, *placement, 1)[0]
        return np.linalg.norm(ahead - bands[:, None], axis=1) / step


def _can_move(problem: Problem) -> bool:
    """Only a seed that disperses has a place. A cut without axes is taken node for node."""
    seed = problem.seed
    own = seed.dimension(len(problem.axes))
    if own == 0 or own > 2 or (own == 1 and seed.axes is None):
        return False
    return bool(np.nanstd(np.asarray(seed.energy).reshape(seed.count, -1), axis=1).max() > 1e-3)


def _common_reach(ridges: RidgeMap) -> float:
    return max(_COMMON_REACH * ridges.unit, ridges.scales.span / 2)


def _pivots(ridges: RidgeMap, bands: np.ndarray, slant: np.ndarray) -> np.ndarray:
    """The energy about which each of (band, point) is stretched: its middle within the picture."""
    weight = slant * (ridges.in_view(bands) + 1e-6)
    return np.average(bands, axis=1, weights=weight, keepdims=True)


def find_placement(problem: Problem, ridges: RidgeMap) -> Placement:
    """The placement as given, unless another puts the seed clearly better on the ridges."""
    given = given_placement(problem)
    if not _can_move(problem):
        return given
    seen = np.flatnonzero(ridges.weight.ravel() >= 0.3 * ridges.weight.max())
    seen = np.random.default_rng(0).permutation(seen)[: max(80, 900 // problem.seed.count)]
    points = np.array([k.ravel()[seen] for k in np.meshgrid(*ridges.axes, indexing="ij")])
    moves, ridge = _Moves(problem, points), ridges.ridge.reshape(-1, len(ridges.energy))[seen]
    if not moves.free.any():
        return given
    shifts, slack = ridges.shifts(_common_reach(ridges)), len(ridges.shifts(0.75 * ridges.unit))

    def match(placement: Placement, ridge: np.ndarray = ridge) -> float:
        bands = moves.bands(placement)
        slant = ridges.scales.slant(moves.slopes(placement, bands))
        pivot, best = _pivots(ridges, bands, slant), -np.inf
        for stretch in (1.0, 1.22):
            profiles = ridges.sums(pivot + stretch * (bands - pivot), slant, shifts, ridge)
            best = max(best, ndimage.maximum_filter1d(profiles, slack).mean(axis=0).max())
        return float(best)

    as_given = match(given)
    nearby = ndimage.maximum_filter1d(ridge, len(ridges.shifts(ridges.unit)))
    if as_given > 0.7 * match(given, nearby):
        return given

    def loss(move: np.ndarray, base: Placement) -> float:
        # Of placements that the crystal's symmetry makes equal, this also prefers the nearest.
        return -match(moves.placement(base, move)) * np.exp(-np.sum((move / _PRIOR) ** 2) / 4)

    trials = [(base, move) for base in _bases(problem, moves, given) for move in _trials(moves)]
    trials.sort(key=lambda trial: loss(trial[1], trial[0]))
    found = []
    for base, move in trials[:3]:
        simplex = move + np.vstack([np.zeros(4), np.diag([0.06, 0.08, 0.04, 0.04])])
        limits = {"initial_simplex": simplex, "maxfev": 70}
        best = optimize.minimize(loss, move, (base,), "Nelder-Mead", options=limits)
        found.append((-best.fun, moves.placement(base, best.x)))
    quality, placement = max(found)
    return placement if quality > 1.2 * as_given else given


def _bases(problem: Problem, moves: _Moves, given: Placement) -> list[Placement]:
    """The seed where it is, with its origin on the symmetry's centre, and middle on middle."""
    offsets = [given.offset]
    if moves.free[2] and problem.seed.axes:
        middle = np.array([(axis[0] + axis[-1]) / 2 for axis in problem.seed.axes] + [0.0])[:2]
        middle = moves.middle - given.scale * rotation_matrix(given.angle) @ middle
        for offset in (problem.symmetry.centre, tuple(middle.tolist())):
            if np.hypot(*np.subtract(offsets, offset).T).min() > 0.03 * moves.size:
                offsets.append(offset)
    return [given._replace(offset=offset) for offset in offsets]


def _trials(moves: _Moves) -> np.ndarray:
    turns = [(s, a, 0, 0) for s in (-0.16, 0, 0.16) for a in np.radians(np.arange(-180, 180, 10))]
    slides = [
        (0, 0, x, y) for x in np.linspace(-0.18, 0.18, 7) for y in np.linspace(-0.18, 0.18, 7)
    ]
    scales = [(s, 0, 0, 0) for s in np.linspace(-0.5, 0.5, 11)]
    return np.unique(np.array(turns + slides + scales) * moves.free, axis=0)


def polish_placement(
    problem: Problem, placement: Placement, bands: np.ndarray, weight: np.ndarray, unit: float
) -> Placement:
    """The placement that best explains fitted (band, cell), each band shifted and stretched."""
    domain = domain_of(problem)
    if not _can_move(problem) or not weight.any():
        return placement
    cells = np.flatnonzero(weight.any(axis=0))
    cells = np.random.default_rng(0).permutation(cells)[:500]
    at = np.unravel_index(domain.node_of[cells], domain.shape)
    moves = _Moves(problem, np.array([axis[i] for axis, i in zip(problem.axes, at, strict=False)]))
    weight = weight[:, cells] / (weight[:, cells].sum(axis=1, keepdims=True) + 1e-30)

    def centred(maps: np.ndarray) -> np.ndarray:
        return (maps - np.sum(maps * weight, axis=1, keepdims=True)) * np.sqrt(weight) / unit

    wanted = centred(bands[:, cells])

    def residual(move: np.ndarray) -> np.ndarray:
        seed = centred(moves.bands(moves.placement(placement, move), order=3))
        stretch = (np.sum(seed * wanted, axis=1) + 2e-4) / (np.sum(seed**2, axis=1) + 2e-4)
        # A parabola that is too flat is also too wide; of the two, blame the energies.
        return np.append(wanted - np.clip(stretch, 0.6, 1.6)[:, None] * seed, 0.05 * move)

    before = np.sum(residual(np.zeros(4)) ** 2) / 2
    best = optimize.least_squares(residual, np.zeros(4), max_nfev=12, ftol=1e-3)
    # The seed's shape is only roughly right, so a better match must pay for an unlikely move.
    best.cost *= np.exp(np.sum((best.x / _PRIOR) ** 2) / 2)
    return moves.placement(placement, best.x) if best.cost < 0.7 * before else placement


def shift_profiles(
    ridges: RidgeMap, seed: np.ndarray, shifts: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How much ``ridge`` each of (band, *nodes) runs along, as (band, stretch, shift).

    Also the stretched bands, as (band, stretch, *nodes).
    """
    stride, flat = max(1, ridges.weight.size // 1000) | 1, seed.reshape(len(seed), -1)
    slant = ridges.slant(seed).reshape(flat.shape)
    pivot = _pivots(ridges, flat, slant)[:, None]
    shapes = pivot + _STRETCHES[:, None] * (flat[:, None] - pivot)
    ridge = ridge.reshape(-1, len(ridges.energy))[::stride]
    profiles = ridges.sums(shapes[..., ::stride], slant[:, None, ::stride], shifts, ridge)
    # Of shapes that match alike, the seed's own is meant.
    likely = np.exp(-(np.log(_STRETCHES) ** 2))[:, None]
    return profiles * likely, shapes.reshape(len(seed), -1, *seed.shape[1:])


def find_shifts(ridges: RidgeMap, seed: np.ndarray) -> tuple[float, np.ndarray]:
    """The best shift in eV of all of (band, *nodes), and the bands each shifted and stretched."""
    count, unit, reach = len(seed), ridges.unit, _common_reach(ridges)
    shifts = ridges.shifts(reach + OWN_REACH * unit)
    # Any clear ridge is nearly as good as another, so that the nearest wins, not the strongest.
    stack, shapes = shift_profiles(ridges, seed, shifts, np.tanh(2 * ridges.ridge))
    profiles, moves = stack.max(axis=1) / max(stack.max(), 1e-9), shifts * ridges.step / unit
    # The fewer the bands, the less their pattern proves, and the more the nearest ridge is meant.
    near = (1 + (moves / 1.5) ** 2) ** (-1 / count) * (np.abs(moves) <= reach / unit)
    common = moves[np.argmax(profiles.mean(axis=0) * near)]
    seed, width = seed.reshape(count, -1) / unit, ridges.width / unit

    # A chain from the highest band down, in which neighbours shift alike and keep their order.
    order = np.argsort(-seed.mean(axis=1), kind="stable")
    worth = np.sqrt(np.maximum(profiles, 0) + 0.02) - 0.25 * np.abs(moves) / (5 + np.abs(moves))
    worth = np.where(np.abs(moves - common) <= OWN_REACH, worth, -np.inf)
    closing, total, choices = moves - moves[:, None], worth[order[0]], []
    for upper, lower in pairwise(order):
        gap = float(np.median(seed[upper] - seed[lower]))
        shape = np.std(seed[upper] - seed[lower])
        merged = gap - closing < min(0.8 * width, 0.6 * gap) - 1e-9
        link = -0.1 * np.abs(closing) - 2.0 * merged * (shape < max(abs(gap), width))
        paths = total[:, None] + link
        choices.append(paths.argmax(axis=0))
        total = paths.max(axis=0) + worth[lower]
    picked = [int(total.argmax())]
    for choice in reversed(choices):
        picked.append(choice[picked[-1]])
    at, band = np.array(picked[::-1])[np.argsort(order)], np.arange(count)
    bands = shapes[band, stack[band, :, at].argmax(axis=1)]
    return float(common * unit), (bands.T + moves[at] * unit).T

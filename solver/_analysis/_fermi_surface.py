"""Where bands cross the Fermi level: momenta, velocities and the areas of pockets."""

import math
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from .._core import BandFit, Symmetry
from ._local import Measured, Surface, copies, correlated
from ._surfaces import surfaces

#: A quadratic is fitted within this many nodes, or this share of a finer axis. The band is carried
#: about half as far beyond its support, which may end at the last node below the edge.
_LEAST_RADIUS, _RADIUS_SHARE = 4, 1 / 32
#: Either way from a point of a map. This bounds the time and memory that a contour takes.
_MOST_STEPS = 8
#: A band that stays within so many errors of the level does not cross it.
_SIGNIFICANT = 3
#: Normal equations beyond this have too few nodes, or all in a row.
_MAX_CONDITION = 1e9
#: In eV. It gives exact bands, such as theory's, equal weights.
_LEAST_ERROR = 1e-6
#: Carriers per cm² for a pocket of 1/Å², with two spins.
_DENSITY = 2e16 / (2 * math.pi) ** 2


@dataclass(frozen=True)
class Pocket:
    #: In 1/Å², and the mean of the velocity around it in eV Å.
    area: Measured
    mean_velocity: Measured
    holes: bool

    @property
    def density(self) -> Measured:
        return _DENSITY * self.area[0], _DENSITY * self.area[1]

    @property
    def k_fermi(self) -> Measured:
        """The radius of a circle with its area."""
        radius = math.sqrt(self.area[0] / math.pi)
        return radius, self.area[1] / (2 * math.pi * radius)


@dataclass(frozen=True, eq=False)
class Contour:
    """A connected piece of a band's Fermi contour. On a cut it is one point."""

    #: The band's place in the fit.
    band: int
    #: (point, axis) in 1/Å, and each point's error across the contour.
    k: np.ndarray
    k_error: np.ndarray
    #: The size of the band's slope in eV Å.
    velocity: np.ndarray
    velocity_error: np.ndarray
    #: None unless it is closed.
    pocket: Pocket | None = None


def fermi_contours(
    fit: BandFit,
    axes: tuple[np.ndarray, ...],
    symmetry: Symmetry | None = None,
    slices: np.ndarray | None = None,
    level: float | None = None,
) -> list[Contour]:
    """Every band's crossings of ``level``, by default the fitted Fermi edge; none without one."""
    zero: np.ndarray | float | None = level
    error = 0.0
    if level is None:
        zero, error = fit.tuning.get("fermi_level"), fit.tuning.get("fermi_level_error", 0.0)
        if fit.lines and fit.lines.level is not None:
            zero = fit.lines.level
    if zero is None:
        return []
    known = fit.supported & np.isfinite(fit.energy - zero + fit.uncertainty)
    fit = replace(fit, energy=fit.energy - zero, supported=known)
    found = (
        _contour(band, surface, points, error)
        for band, surface in enumerate(surfaces(fit, axes, symmetry, slices))
        for points in _zeros(surface)
    )
    return [contour for contour in found if contour]


def _radius(surface: Surface) -> int:
    return max(_LEAST_RADIUS, round(_RADIUS_SHARE * min(surface.energy.shape)))


def _zeros(surface: Surface) -> list[np.ndarray]:
    """Each piece of the contour at zero energy, as (point, axis) in fractional nodes."""
    good, radius = surface.supported, _radius(surface)
    energy = np.where(good, surface.energy, np.nan)
    if min(good.shape) < 2 or not (energy < 0).any():
        return []
    apart, nearest = ndimage.distance_transform_edt(~good, return_indices=True)
    filled = energy[tuple(nearest)]
    within_reach = np.abs(filled) <= 2 * ndimage.morphological_gradient(filled, 2 * radius + 1)
    # One node more, since a contour needs all four corners of each cell that it passes.
    rim = np.argwhere(~good & (apart <= radius / 2 + 1) & within_reach)
    nodes, weights = _quadratics(surface, rim, 2 * radius)
    energy[tuple(rim.T)] = np.sum(weights[:, 0] * np.nan_to_num(energy)[nodes], axis=-1)
    clear = good & (np.abs(energy) > _SIGNIFICANT * surface.uncertainty)
    # Above the level a band cannot be seen, so there the end of its support is evidence too.
    for side, evidence in ((energy < 0, clear), (~(energy < 0), clear | ~good)):
        regions = ndimage.label(side)[0]
        energy[side & ~np.isin(regions, regions[evidence])] = np.nan
    if energy.ndim == 2:
        from skimage.measure import find_contours

        return find_contours(energy, 0.0)
    left = np.flatnonzero(((energy[:-1] < 0) != (energy[1:] < 0)) & np.isfinite(np.diff(energy)))
    return list((left - energy[left] / np.diff(energy)[left])[:, None, None])


def _quadratics(
    surface: Surface, points: np.ndarray, radius: int
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The nodes around each point, and their weights in a quadratic's value and slopes there.

    Weights are (point, 1 + axis, node), and NaN where too few nodes are supported.
    """
    shape = np.array(surface.energy.shape)
    around = np.rint(points).astype(int)[:, None] + _patch(radius, len(shape))
    nodes = tuple(np.moveaxis(np.clip(around, 0, shape - 1), -1, 0))
    used = surface.supported[nodes] & np.all((around >= 0) & (around < shape), axis=-1)
    offsets = (around - points[:, None]) / (radius + 0.5)
    error = np.where(used, np.maximum(surface.uncertainty[nodes], _LEAST_ERROR), np.inf)
    trust = np.maximum(1 - np.sum(offsets**2, axis=-1), 0) / error**2
    factors = [np.ones(used.shape), *np.moveaxis(offsets, -1, 0)]
    design = np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], axis=-1)
    weighted = design.swapaxes(1, 2) * trust[:, None]
    normal = weighted @ design
    weights = (np.linalg.pinv(normal) @ weighted)[:, : 1 + len(shape)]
    sizes = np.linalg.svd(normal, compute_uv=False)
    weights[sizes[:, 0] >= _MAX_CONDITION * sizes[:, -1]] = np.nan
    for i, axis in enumerate(surface.axes):
        step = np.interp(points[:, i], np.arange(len(axis)), np.gradient(axis))
        weights[:, 1 + i] /= (radius + 0.5) * step[:, None]
    return nodes, weights


def _patch(radius: int, dimensions: int) -> np.ndarray:
    """Offsets to the nodes within ``radius``; on a fine map, to an even sample of them."""
    stride = math.ceil(radius / _MOST_STEPS) if dimensions > 1 else 1
    steps = radius // stride
    square = stride * (np.argwhere(np.ones((2 * steps + 1,) * dimensions)) - steps)
    return square[np.linalg.norm(square, axis=1) <= radius + 1]


def _contour(band: int, surface: Surface, points: np.ndarray, level_error: float) -> Contour | None:
    radius, energy = _radius(surface), np.where(surface.supported, surface.energy, 0)
    nodes, weights = _quadratics(surface, points, radius)
    wider, more = _quadratics(surface, points, 2 * radius)
    terms = np.einsum("ptn,pn->pt", weights, energy[nodes])
    # A band is no quadratic. Twice the radius has at least four times the error from that.
    excess = (np.einsum("ptn,pn->pt", more, energy[wider]) - terms) / 3
    velocity = np.linalg.norm(terms[:, 1:], axis=1)
    # A jump across the level is no crossing: there the quadratic's zero lies elsewhere.
    known = np.abs(terms[:, 0]) < velocity * _step(surface) * radius / 2
    if not (known := known & np.isfinite(excess[:, 0])).any():
        return None
    velocity[~known] = np.nan
    normal = terms[:, 1:] / velocity[:, None]
    at = zip(points.T, surface.axes, strict=True)
    k = np.transpose([np.interp(index, np.arange(len(axis)), axis) for index, axis in at])
    k -= normal * (terms[:, 0] / velocity)[:, None]

    # The first axis of what follows is the place across the contour, then the slope.
    change = np.zeros((2, *terms.shape))
    change[0, :, 0], change[1, :, 1:] = 1 / velocity, normal
    noise = np.einsum("qpt,ptn->qpn", change, weights)
    noise *= np.where(surface.supported, surface.uncertainty, 0)[nodes]
    variance = np.sum(noise @ _correlation(surface, radius) * noise, axis=-1)
    variance *= [copies(surface, point, radius * _step(surface)) for point in k]
    variance += np.sum(change * excess, axis=-1) ** 2 + (change[..., 0] * level_error) ** 2
    errors = np.sqrt(np.maximum(variance, 0))
    contour = Contour(band, k[known], errors[0, known], velocity[known], errors[1, known])
    if len(points) < 4 or not known.all() or (points[0] != points[-1]).any():
        return contour
    return replace(contour, pocket=_pocket(contour, normal))


def _pocket(contour: Contour, normal: np.ndarray) -> Pocket:
    """Misfit and the level's error move a whole contour, so errors are not averaged around it."""
    sides = np.linalg.norm(np.diff(contour.k, axis=0), axis=1)
    # Each point stands for half of the sides next to it. The last point is the first again.
    lengths = np.convolve(sides, [0.5, 0.5])
    corner, heading = contour.k @ [1, 1j], normal @ [1, 1j]
    triangles = np.imag(corner[:-1].conj() * corner[1:]) / 2
    bulges = sides**2 * np.angle(heading[1:] / heading[:-1]) / 12
    area = float(abs(np.sum(triangles + bulges))), float(contour.k_error @ lengths)
    velocity, error = np.average([contour.velocity, contour.velocity_error], 1, lengths).tolist()
    holes = bool(np.real((corner - corner.mean()).conj() * heading) @ lengths < 0)
    return Pocket(area, (velocity, error), holes)


def _step(surface: Surface) -> float:
    return max(np.ptp(axis) / (len(axis) - 1) for axis in surface.axes)


def _correlation(surface: Surface, radius: int) -> np.ndarray:
    """Between the errors of any two nodes of a patch."""
    patch = _patch(radius, len(surface.axes))
    point = np.pad(np.ones((1,) * len(surface.axes)), 2 * radius)
    apart = patch[:, None] - patch + 2 * radius
    return correlated(point[None], surface)[0][tuple(np.moveaxis(apart, -1, 0))]

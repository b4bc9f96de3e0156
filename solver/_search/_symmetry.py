"""Fitting the symmetry's centre, mirror angle and stretch, by laying the ridges on their images."""

from itertools import product

import numpy as np
from scipy import sparse

from .._core import Symmetry, cubic_spline, images, map_on_cores, nudged
from ._smoothing import smoothed

#: About how many nodes are compared, and in how many patches along each axis errors are judged.
_NODES, _PATCHES = 2000, 7
#: How far the centre (in sizes of the data), the mirror (in radians) and the two components of
#: the stretch are expected to be from those given. The search goes to twice as far.
_PRIOR = np.array([0.06, 0.06, 0.12, 0.03, 0.03])
#: A change is made from this χ², which chance exceeds about once in a thousand times.
_SIGNIFICANT = 30
#: Data lack the symmetry if their images agree less than this share as well as their two halves.
_LEAST_AGREEMENT = 0.5


def fit_symmetry(
    given: Symmetry, axes: tuple[np.ndarray, ...], halves: np.ndarray, lit: np.ndarray, width: float
) -> Symmetry:
    """``given``, unless the data are clearly off it; no symmetry if nothing near it suits them.

    ``halves`` is (2, *nodes, energy): the ridges of two independent halves of the data.
    ``width`` is the lines' FWHM in bins.
    """
    pairs = _Pairs(given, axes, halves, lit, width)
    steps = np.linspace(-2, 2, 7)
    trials = [np.array([x, y, 0, 0, 0]) for x, y in product(steps, steps)]
    move = trials[np.argmax(map_on_cores(pairs.likeness, trials))]
    if given.mirror:
        move = max((move + np.array([0, 0, angle, 0, 0]) for angle in steps), key=pairs.likeness)
    for _ in range(6):
        step, curvature, scatter = pairs.newton(move)
        move = move + step
        if step @ curvature @ np.linalg.solve(scatter, curvature @ step) < 2:
            break
    if pairs.disagree(move):
        return Symmetry()
    pull = curvature @ move
    return pairs.moved(move) if pull @ np.linalg.solve(scatter, pull) > _SIGNIFICANT else given


class _Pairs:
    """Ridges at some nodes, and at their images. A *move* is in units of `_PRIOR`."""

    def __init__(
        self,
        given: Symmetry,
        axes: tuple[np.ndarray, ...],
        halves: np.ndarray,
        lit: np.ndarray,
        width: float,
    ) -> None:
        self.given, self.shape, self.lit = given, np.array(lit.shape), lit
        self.first, self.step = np.array([(axis[0], axis[1] - axis[0]) for axis in axes]).T
        stride = int(np.sqrt(lit.sum() / _NODES)) + 1
        nodes = stride * np.argwhere(lit[::stride, ::stride])
        self.points, self.patch = (
            self.first + nodes * self.step,
            nodes * _PATCHES // self.shape @ [1, _PATCHES],
        )
        # Matrix elements need not be symmetric, so each ridge is taken over its own height.
        power = smoothed(np.square(halves).mean(axis=0), (1, 1, width))
        halves = halves / np.sqrt(power + 0.05 * power.mean() + 1e-12)
        gradients = [
            g for half in halves for g in np.gradient(half, *self.step.tolist(), axis=(0, 1))
        ]
        self.gradients = np.stack(gradients, axis=2, dtype=np.float32).reshape(lit.size, -1)
        self.here, self.same = (
            self._at(self.points, half.reshape(lit.size, -1))[0] for half in halves
        )
        self.other = halves[1].reshape(lit.size, -1)
        self.operations = np.unique(np.linspace(1, given.order - 1, 3).astype(int))

    def moved(self, move: np.ndarray) -> Symmetry:
        return nudged(self.given, move * _PRIOR, np.abs(self.step * self.shape).max())

    def _at(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B-splines smooth the noise alike wherever a point falls between the nodes."""
        at = (points - self.first) / self.step
        nodes = np.floor(at)[..., None] + np.arange(-1, 3)
        away = np.abs(at[..., None] - nodes).astype(np.float32)
        taps = cubic_spline(away) / 6
        x, y = np.clip(nodes, 0, self.shape[:, None] - 1).astype(int).transpose(1, 0, 2)
        columns = (x[:, :, None] * self.shape[1] + y[:, None]).ravel()
        weights = (taps[:, 0, :, None] * taps[:, 1, None]).ravel()
        matrix = sparse.csr_array(
            (weights, columns, 16 * np.arange(len(at) + 1)), (len(at), self.lit.size)
        )
        inside = np.all((at >= 0) & (at <= self.shape - 1), axis=1) & self.lit[x[:, 1], y[:, 1]]
        return matrix @ values, inside

    def _images(self, move: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The other half's ridges as (operation, point, energy), and where they are seen."""
        points = self._places(move)[:, ::stride]
        there, inside = self._at(points.reshape(-1, 2), self.other)
        return there.reshape(*points.shape[:2], -1), inside.reshape(points.shape[:2])

    def _places(self, move: np.ndarray) -> np.ndarray:
        return images(self.moved(move), self.points)[self.operations]

    def likeness(self, move: np.ndarray) -> float:
        there, inside = self._images(move, 5)
        here, there = (part * inside[..., None] for part in (self.here[::5], there))
        size = np.sum(here**2) + np.sum(there**2) + 1e-9
        return float(np.sum(here * there) / size / (1 + move @ move / 50))

    def newton(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A step, the curvature, and the gradient's covariance from its scatter among patches."""
        there, inside = self._images(move)
        places = self._places(move)
        ways = np.array([self._places(move + 1e-3 * unit) - places for unit in np.eye(5)]) / 1e-3
        ways *= inside[..., None]
        gradients = self._at(places.reshape(-1, 2), self.gradients)[0].reshape(
            *inside.shape, 2, 2, -1
        )
        pulls = np.einsum("opke,ope->opk", gradients[:, :, 1], self.here - there)
        pulls = np.array(
            [np.bincount(self.patch, np.sum(way * pulls, axis=(0, 2))) for way in ways]
        )
        # The product of the two halves' gradients holds no noise.
        local = gradients[:, :, 0] @ gradients[:, :, 1].transpose(0, 1, 3, 2)
        curvature = np.einsum("mopk,opkl,nopl->mn", ways, local, ways, optimize=True)
        sizes, directions = np.linalg.eigh(curvature + curvature.T)
        curvature = directions * np.abs(sizes / 2) @ directions.T
        # What the symmetry leaves open, such as the place along a lone mirror, stays as given.
        prior = 1e-4 * np.trace(curvature) + 1e-9
        step = np.linalg.solve(curvature + prior * np.eye(5), pulls.sum(axis=1) - prior * move)
        # Each pair of nodes is met from both of its ends.
        scatter = 2 * pulls @ pulls.T
        return step.clip(-1, 1), curvature, scatter + (1e-6 * np.trace(scatter) + 1e-18) * np.eye(5)

    def disagree(self, move: np.ndarray) -> bool:
        there, inside = self._images(move)
        shortfall = np.einsum("pe,ope->op", self.here, _LEAST_AGREEMENT * self.same - there)
        patches = np.array([np.bincount(self.patch, one) for one in shortfall * inside])
        return bool(np.any(patches.sum(axis=1) > 3 * np.linalg.norm(patches, axis=1)))

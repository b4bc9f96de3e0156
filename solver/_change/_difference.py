"""Two windows' counts compared voxel by voxel, with no model of what they should look like.

Given the electrons that both have in a voxel, their division between the two is binomial. So a
pattern made from the summed counts is tested exactly, whatever the lines' true shape. A pattern
is a relative change of intensity, shaped (slice, x, y, energy).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import ndimage

from ._coarse import ROWS, CoarseCounts, CoarseTemplate, block_sums
from ._filters import blurred, box_sums
from ._projection import Projection, inverse_products
from ._template import Template

#: Blurs in voxels. The least is taken whose slopes are this much noise at most.
_BLURS, _NOISY_SLOPES = (0.8, 1.2, 1.8, 2.7), 0.05
_SHARPEST = _BLURS[0], _BLURS[0]
#: The noise is measured on blocks of this many nodes a side, since one electron's repeated counts
#: may fall on neighbouring nodes. Blocks beyond this χ² hold a change and are left out.
_NOISE_BLOCK, _OUTLIER = 4, 11.0
#: A residual is more than noise if such blocks scatter this many times as much as single nodes.
#: It is a fair description's if they scatter less than this share of what they did before.
_STRUCTURE, _UNEXPLAINED = 2.0, 0.25
#: Windows count as differing in at least this share of their electrons: a handful is not Gaussian.
_LEAST_UNSHARED = 0.005
#: A new state is looked for in boxes of these shares of each momentum axis. It extends as far as
#: they have an excess of this χ².
_BOXES, _RIM = (0.08, 0.25), 6.0
#: For the eye, the difference is summed over these shares of a momentum axis and of a line.
_EVIDENCE = (0.16, 0.35)


@dataclass(frozen=True, eq=False)
class NewState:
    patterns: list[np.ndarray]
    #: kx and ky in 1/Å, and the energy in eV as it is now.
    place: tuple[float, ...]
    #: Of the electrons in the window.
    share: float
    error: float


class Difference:
    def __init__(
        self,
        pair: tuple[CoarseCounts, CoarseCounts],
        model: CoarseTemplate,
        unshared: float,
        shift: float = 0.0,
        edge: tuple[float, float] = (math.inf, -math.inf),
    ) -> None:
        """``pair`` is now and then. The first is moved back by ``shift`` eV.

        Between the energies ``edge``, a change that is alike at all momenta is left to the edge.
        """
        self._model, self.shift, self._step = model, shift, model.step
        rows = self._whole = model.whole_rows(shift)
        self.now = model.joined(pair[0].cube, shift)[..., rows]
        self.then = model.joined(pair[1].cube)[..., rows]
        self._energy, self._total = model.energy[rows], model.total[..., rows]
        #: (component, slice, x, y, energy): each band's share of the counts, then the rest's.
        self.shares = model.shares[..., rows]
        both = self._both = self.now + self.then
        part = self.now.sum(3, keepdims=True) / np.maximum(both.sum(3, keepdims=True), 1e-9)
        self._excess, self._variance = self.now - part * both, part * (1 - part) * both
        self.observed = self._excess / np.maximum(self._variance, 1e-9)
        self._unshared = max(unshared, _LEAST_UNSHARED)
        spare = 2 * abs(self._step)
        self._rows = (edge[0] - spare < self._energy) & (self._energy < edge[1] + spare)
        #: The background's slope changes at all momenta alike. Free in each, it could hide a state.
        self.background = [self.shares[-1] * np.linspace(-1, 1, len(self._energy))]
        #: Blind to the matrix elements and the background's height.
        self.lines = Projection(self._variance, self.shares, self._rows)
        self.residual = self.lines(self.observed)
        self._left_variance = self._variance * self.lines.variance
        blocks, nodes = (self._scatter(self.residual, side) for side in (_NOISE_BLOCK, 1))
        #: The variance of `residual`, as measured; and over that of independent electrons.
        self.noise = max(min(blocks, _STRUCTURE * nodes), self._unshared)
        self.dispersion = self.noise / self._unshared
        #: Both windows' counts, blurred. The search for a blur makes most of those that are wanted.
        self._summed = cache(partial(blurred, both))

    @cached_property
    def weights(self) -> Projection:
        """Blind only to each node's brightness as a whole."""
        return Projection(self._variance, np.ones_like(self.shares[:1]), self._rows)

    def relit(self) -> float:
        """The χ², beyond noise, of the changes of brightness to which `lines` is blind."""
        taken = np.sum(self.weights(self.observed) ** 2) - np.sum(self.residual**2)
        return max(
            float(taken / self.noise - np.sum(self.weights.variance - self.lines.variance)), 0.0
        )

    def is_explained(self, residual: np.ndarray) -> bool:
        """Whether what is left is noise, or else a small part of the difference."""
        single = max(self._scatter(residual, 1), self._unshared)
        left, whole = (self._scatter(r, _NOISE_BLOCK) for r in (residual, self.whole))
        return left < max(_STRUCTURE * single, _UNEXPLAINED * whole)

    @cached_property
    def whole(self) -> np.ndarray:
        """`residual`, with the shift that was taken off put back as a pattern."""
        return self.residual + self.shift * self.lines(self.raised) if self.shift else self.residual

    def _scatter(self, residual: np.ndarray, block: int) -> float:
        """The variance of a residual, from blocks of nodes, with one of its errors to spare."""
        excess = self.lines.root * residual.reshape(self.now.shape)
        excess, variance = (
            block_sums(a, block).astype(float).ravel() for a in (excess, self._left_variance)
        )
        squares, found, usual = excess**2, math.inf, variance > 0
        for _ in range(4):
            found = squares @ usual / max(variance @ usual, 1e-9)
            usual = squares < _OUTLIER * max(found, self._unshared) * (variance + 1)
        return float(found * (1 + math.sqrt(2 * variance @ variance) / max(variance.sum(), 1e-9)))

    @cached_property
    def raised(self) -> np.ndarray:
        """The pattern of a rigid shift, per eV."""
        return -self._relative(self._blur, 3) / self._step

    @cached_property
    def displaced(self) -> list[np.ndarray]:
        """The patterns of a move along kx and ky, per 1/Å, and a turn about k = 0, per degree."""
        return self._displaced(lambda axis: self._relative(self._blur, axis))

    @property
    def model_displaced(self) -> list[np.ndarray]:
        """The same by the template, which is sharper but may be wrong."""
        return self._displaced(lambda axis: np.gradient(self._total, axis=axis) / self._total)

    def _displaced(self, slope: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        (kx, ky), sizes = self._model.momenta[..., None], self.now.shape[1:3]
        along = [
            -slope(i + 1) / np.diff(k, axis=i).flat[0] if sizes[i] > 1 else 0 * self.now
            for i, k in enumerate((kx, ky))
        ]
        return [*along, np.radians(kx * along[1] - ky * along[0]) * (min(sizes) > 1)]

    def motion(self, patterns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The multiples of `raised` or `displaced` patterns that fit, and their errors."""
        design = np.array([self.lines(pattern) for pattern in patterns], float)
        inverse = inverse_products(design)
        return inverse @ (design @ self._blurred_residual), np.sqrt(inverse.diagonal() * self.noise)

    @cached_property
    def _blurred_residual(self) -> np.ndarray:
        """The slopes are of blurred counts, so they are set against a difference as blurred."""
        excess, variance = (blurred(a, self._blur) for a in (self._excess, self._variance))
        return self.lines(excess / (variance + 1e-9))

    def patterns_of(self, changed: Template) -> list[np.ndarray]:
        """What a change of the lines would do, by the model and by the measured slopes."""
        model, t, bands = self._model, self._model.template, self.shares[:-1]
        lines = model.lines(changed, self.shift)[..., self._whole]
        gain = lines.sum(axis=0) / self._total - bands.sum(axis=0)
        measured = [np.sum(bands * model.at_nodes(changed.bands - t.bands), axis=0) * self.raised]
        if (wider := changed.width**2 - t.width**2).any():
            measured.append(np.tensordot(wider, bands, 1) * self._relative(self._blur, 3, 2))
        return [gain / (1 + gain / 2) + self.shift * self.raised, *measured]

    def new_state(self, residual: np.ndarray, least: float) -> NewState | None:
        """The strongest excess in a residual, if its χ² is above ``least``."""
        shape, t = self.now.shape, self._model.template
        excess = np.sum(self.lines.root * residual.reshape(shape), axis=0)
        variance, best = self._left_variance.sum(axis=0), np.zeros(shape[1:])
        for share in _BOXES:
            depth = min(float(np.median(t.width) / abs(self._step)), shape[3] / 8)
            box = [int(size) | 1 for size in (share * shape[1], share * shape[2], max(depth, 3))]
            x, v = (box_sums(values, box) for values in (excess, variance))
            # Bernstein's bound, which holds for a handful of electrons too.
            found = np.maximum(x, 0) ** 2 / (self.noise * v + self.dispersion * np.abs(x) + 1e-6)
            best = found if found.max() > best.max() else best
        if best.max() <= least:
            return None
        labels, _ = ndimage.label(best > _RIM)
        region = np.isin(labels, labels[best > least / 2])
        region = ndimage.binary_dilation(region, np.ones((1, 1, 3)))
        now, then = (np.sum(side * ~region, 3, keepdims=True) for side in (self.now, self.then))
        scale = (now + self.now.sum() / self.then.sum()) / (then + 1)
        added = (self.now - scale * self.then) * region
        error = np.sqrt(np.sum((self.now + scale**2 * self.then) * region) * self.noise)
        pooled = self._summed(_SHARPEST) + 1e-9
        # Each voxel's pattern comes from its neighbours alone, or it would explain its own noise.
        spike, patterns, wide = np.zeros(shape), [], added
        spike[0, shape[1] // 2, shape[2] // 2, shape[3] // 2] = 1
        for _ in range(2):
            wide, spike = blurred(wide, _SHARPEST), blurred(spike, _SHARPEST)
            patterns.append((wide - spike.max() * added) / pooled)
        density = blurred(added, _SHARPEST).sum(axis=0)
        parts, _ = ndimage.label(density > density.max() / 2)
        i, j, row = np.nonzero(parts == parts.flat[density.argmax()])
        places = np.array([*self._model.momenta[:, i, j], self._energy[row] + self.shift])
        place = tuple(np.average(places, 1, density[i, j, row]).tolist())
        return NewState(
            patterns, place, *map(float, np.array([added.sum(), error]) / self.now.sum())
        )

    def brightening(self, changed: np.ndarray) -> np.ndarray:
        """The relative change of each component of `shares`, against those not ``changed``."""
        shares = self.shares.reshape(len(self.shares), -1).astype(float)
        gram = shares * self.then.ravel() @ shares.T
        factors = np.linalg.lstsq(gram, shares @ self.now.ravel())[0]
        return factors / np.average(factors, weights=gram.sum(axis=0) * ~changed + 1e-9) - 1

    def _relative(self, blur: tuple[float, float], axis: int, order: int = 1) -> np.ndarray:
        """A derivative of the summed counts, per voxel, over their value."""
        return self._summed(blur, axis, order) / (self._summed(blur) + 1e-9)

    @cached_property
    def _blur(self) -> tuple[float, float]:
        """Along momentum and energy. Noise in a slope would make every move read too small."""
        shape, blur = self._both.shape, _SHARPEST
        spread = np.sqrt(self._both) * np.random.default_rng(0).standard_normal(shape)
        for axis in (1 + int(np.argmax(shape[1:3])), 3):
            for wider in _BLURS[1:]:
                of_noise = blurred(spread, blur, axis, 1) / (self._summed(blur) + 1e-9)
                slopes = of_noise, self._relative(blur, axis)
                noise, whole = (np.sum(self.lines(slope) ** 2) for slope in slopes)
                if noise * self.dispersion < _NOISY_SLOPES * whole:
                    break
                blur = (blur[0], wider) if axis == 3 else (wider, blur[1])
        return blur


def significance(
    now: CoarseCounts, then: CoarseCounts, noise: float, template: Template
) -> np.ndarray:
    """(x, y, energy): now less then, summed around each voxel, in units of its noise."""
    part = now.exposure / np.maximum(now.exposure + then.exposure, 1)
    part = part[now.kept, None, None, None].astype(np.float32)
    both = (now.cube + then.cube) * then.cube.any(axis=3, keepdims=True)
    depth = min(template.width.min() / template.step * _EVIDENCE[1], both.shape[3] / ROWS[0])
    box = [int(size) | 1 for size in (*np.multiply(both.shape[1:3], _EVIDENCE[0]), depth)]
    excess, variance = (
        box_sums(values.sum(axis=0), box)
        for values in (now.cube * (both > 0) - part * both, part * (1 - part) * both)
    )
    return (excess / np.sqrt(noise * np.maximum(variance, 0.25))).astype(np.float32)

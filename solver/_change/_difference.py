"""Two windows' counts compared voxel by voxel, with no model of what they should look like.

Given the electrons that both have in a voxel, their division between the two is binomial. So a
pattern made from the summed counts is tested exactly, whatever the lines' true shape. A pattern
is a relative change of intensity, shaped (slice, x, y, energy).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._core import FWHM_PER_SIGMA, pseudo_voigt
from ._spectra import Spectra, block_means, block_sums
from ._template import Template

#: Energy bins are joined into about this many to a line's width, within these numbers on the axis.
_BINS_A_WIDTH, _ROWS = 4, (40, 160)
#: Blurs in voxels. The least is taken whose slopes are this much noise at most.
_BLURS, _NOISY_SLOPES = (0.8, 1.2, 1.8, 2.7), 0.05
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


class Projection:
    """Takes patterns to units of the noise, less whatever is free to change without being news."""

    def __init__(self, variance: np.ndarray, at_nodes: np.ndarray, rows: np.ndarray) -> None:
        """Free are the patterns along the last axis of ``at_nodes`` in each node, and ``rows``."""
        self.root, self._rows = np.sqrt(variance), rows
        basis = self.root[..., None] * at_nodes
        gram = basis.mT @ basis + 1e-3 * np.eye(basis.shape[-1])
        self._free = basis @ np.linalg.inv(np.linalg.cholesky(gram)).mT
        overlap = (self._free[..., rows, :] * self.root[..., rows, None]).mT
        overlap = overlap.reshape(math.prod(overlap.shape[:-1]), rows.sum())
        own = np.diag(variance[..., rows].sum(axis=(0, 1, 2)) + 1e-3)
        self._row_inverse = np.linalg.inv(own - overlap.T @ overlap)

    def __call__(self, pattern: np.ndarray) -> np.ndarray:
        left = self._at_nodes(self.root * pattern)
        if self._rows.any():
            level = np.zeros(len(self._rows))
            level[self._rows] = self._row_inverse @ (self.root * left).sum((0, 1, 2))[self._rows]
            left -= self._at_nodes(self.root * level)
        return left.ravel()

    @property
    def variance(self) -> np.ndarray:
        """What is left of each voxel's unit variance."""
        return 1 - np.einsum("...i,...i", self._free, self._free)

    def _at_nodes(self, values: np.ndarray) -> np.ndarray:
        return values - (self._free @ (values[..., None, :] @ self._free).mT)[..., 0]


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
        pair: tuple[Spectra, Spectra],
        template: Template,
        axes: tuple[np.ndarray, ...],
        unshared: float,
        shift: float = 0.0,
        edge: tuple[float, float] = (math.inf, -math.inf),
    ) -> None:
        """``pair`` is now and then. The first is moved back by ``shift`` eV.

        Between the energies ``edge``, a change that is alike at all momenta is left to the edge.
        """
        self.template, self.shift, self._then = template, shift, pair[1]
        bins, step = len(template.energy), template.energy[1] - template.energy[0]
        rows = np.clip(_BINS_A_WIDTH * bins * template.step / template.width.min(), *_ROWS)
        group, moved = max(round(bins / rows), 1), shift / step
        low = np.arange(0, bins - group + 1, group)
        # An end bin that a shift has left partly filled would seem to have lost electrons.
        low = low[(low + min(moved, 0) >= 1) & (low + group + max(moved, 0) <= bins - 1)]
        self.energy, self._step = template.energy[0] + (low + (group - 1) / 2) * step, group * step
        self._joined = _overlaps(bins, low, group)
        self.now = pair[0].cube @ _overlaps(bins, low + moved, group)
        self.then = pair[1].cube @ self._joined
        self.momenta = block_means(np.array(np.meshgrid(*axes[:2], indexing="ij")), pair[1].block)
        both = self.now + self.then
        part = self.now.sum(3, keepdims=True) / np.maximum(both.sum(3, keepdims=True), 1e-9)
        self._excess, self._variance = self.now - part * both, part * (1 - part) * both
        self.observed = self._excess / np.maximum(self._variance, 1e-9)
        self._unshared = max(unshared, _LEAST_UNSHARED)
        self._lines = self._spectrum(template)
        #: (component, slice, x, y, energy): each band's share of the counts, then the rest's.
        self.shares = self._lines / self._lines.sum(axis=0)
        self._rows = (edge[0] - 2 * abs(self._step) < self.energy) & (
            self.energy < edge[1] + 2 * abs(self._step)
        )
        #: The background's slope changes at all momenta alike. Free in each, it could hide a state.
        self.background = [self.shares[-1] * np.linspace(-1, 1, len(low))]
        #: Blind to the matrix elements and the background's height.
        self.lines = Projection(self._variance, np.moveaxis(self.shares, 0, -1), self._rows)
        self.residual = self.lines(self.observed)

    @cached_property
    def weights(self) -> Projection:
        """Blind only to each node's brightness as a whole."""
        return Projection(self._variance, np.ones((1,)), self._rows)

    @cached_property
    def noise(self) -> float:
        """The variance of `residual`, as measured."""
        blocks, nodes = (self._scatter(self.residual, side) for side in (_NOISE_BLOCK, 1))
        return max(min(blocks, _STRUCTURE * nodes), self._unshared)

    def relit(self) -> float:
        """The χ², beyond noise, of the changes of brightness to which `lines` is blind."""
        taken = np.sum(self.weights(self.observed) ** 2) - np.sum(self.residual**2)
        return max(taken / self.noise - np.sum(self.weights.variance - self.lines.variance), 0.0)

    def is_explained(self, residual: np.ndarray) -> bool:
        """Whether what is left is noise, or else a small part of the difference."""
        single = max(self._scatter(residual, 1), self._unshared)
        left, whole = (self._scatter(r, _NOISE_BLOCK) for r in (residual, self.whole))
        return left < max(_STRUCTURE * single, _UNEXPLAINED * whole)

    @cached_property
    def whole(self) -> np.ndarray:
        """`residual`, with the shift that was taken off put back as a pattern."""
        return self.residual + self.shift * self.lines(self.raised)

    @property
    def dispersion(self) -> float:
        """The variance of the counts over that of independent electrons."""
        return self.noise / self._unshared

    def _scatter(self, residual: np.ndarray, block: int) -> float:
        """The variance of a residual, from blocks of nodes, with one of its errors to spare."""
        squares = block_sums(self.lines.root * residual.reshape(self.now.shape), block) ** 2
        variance = block_sums(self._variance * self.lines.variance, block)
        found, usual = math.inf, variance > 0
        for _ in range(4):
            found = squares[usual].sum() / max(variance[usual].sum(), 1e-9)
            usual = squares < _OUTLIER * max(found, self._unshared) * (variance + 1)
        return found * (1 + math.sqrt(2 * np.sum(variance**2)) / max(variance.sum(), 1e-9))

    @cached_property
    def raised(self) -> np.ndarray:
        """The pattern of a rigid shift, per eV."""
        return -self._relative(3, 1) / self._step

    @cached_property
    def displaced(self) -> list[np.ndarray]:
        """The patterns of a move along kx and ky, per 1/Å, and a turn about k = 0, per degree."""
        return self._displaced(lambda axis: self._relative(axis, 1))

    @property
    def model_displaced(self) -> list[np.ndarray]:
        """The same by the template, which is sharper but may be wrong."""
        model = self._lines.sum(axis=0)
        return self._displaced(lambda axis: np.gradient(model, axis=axis) / model)

    def _displaced(self, slope: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        (kx, ky), sizes = self.momenta[..., None], self.now.shape[1:3]
        along = [
            -slope(i + 1) / np.diff(k, axis=i).flat[0] if sizes[i] > 1 else 0 * self.now
            for i, k in enumerate((kx, ky))
        ]
        return [*along, np.radians(kx * along[1] - ky * along[0]) * (min(sizes) > 1)]

    def motion(self, patterns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The multiples of `raised` or `displaced` patterns that fit, and their errors."""
        # They are the slopes of blurred counts, so they are set against a difference as blurred.
        blurred = _blurred(self._excess, self._blur) / (_blurred(self._variance, self._blur) + 1e-9)
        design = np.array([self.lines(pattern) for pattern in patterns])
        sizes = np.maximum(np.linalg.norm(design, axis=1), 1e-9)
        scale = np.outer(sizes, sizes)
        inverse = np.linalg.pinv(design @ design.T / scale, 1e-9, hermitian=True) / scale
        return inverse @ design @ self.lines(blurred), np.sqrt(inverse.diagonal() * self.noise)

    def patterns_of(self, changed: Template) -> list[np.ndarray]:
        """What a change of the lines would do, by the model and by the measured slopes."""
        t, lines = self.template, self._spectrum(replace(changed, bands=changed.bands - self.shift))
        gain = np.sum((lines - self._lines)[:-1], axis=0)
        moves = self._at_nodes(changed.bands - t.bands)[..., None]
        measured = [np.sum(self.shares[:-1] * moves, axis=0) * self.raised]
        if (wider := changed.width**2 - t.width**2).any():
            measured.append(np.tensordot(wider, self.shares[:-1], 1) * self._relative(3, 2))
        return [gain / (self._lines.sum(axis=0) + gain / 2) + self.shift * self.raised, *measured]

    def new_state(self, residual: np.ndarray, least: float) -> NewState | None:
        """The strongest excess in a residual, if its χ² is above ``least``."""
        shape, t = self.now.shape, self.template
        excess = np.sum(self.lines.root * residual.reshape(shape), axis=0)
        variance, best = np.sum(self._variance * self.lines.variance, axis=0), np.zeros(shape[1:])
        for share in _BOXES:
            depth = min(float(np.median(t.width) / abs(self._step)), shape[3] / 8)
            box = [int(size) | 1 for size in (share * shape[1], share * shape[2], max(depth, 3))]
            x, v = (_box_sums(values, box) for values in (excess, variance))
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
        pooled = _blurred(self.now + self.then) + 1e-9
        # Each voxel's pattern comes from its neighbours alone, or it would explain its own noise.
        spike, patterns, wide = np.zeros(shape), [], added
        spike[0, shape[1] // 2, shape[2] // 2, shape[3] // 2] = 1
        for _ in range(2):
            wide, spike = _blurred(wide), _blurred(spike)
            patterns.append((wide - spike.max() * added) / pooled)
        density = _blurred(added).sum(axis=0)
        parts, _ = ndimage.label(density > density.max() / 2)
        i, j, row = np.nonzero(parts == parts.flat[density.argmax()])
        places = np.array([*self.momenta[:, i, j], self.energy[row] + self.shift])
        place = tuple(np.average(places, 1, density[i, j, row]).tolist())
        return NewState(
            patterns, place, *map(float, np.array([added.sum(), error]) / self.now.sum())
        )

    def brightening(self, changed: np.ndarray) -> np.ndarray:
        """The relative change of each component of `shares`, against those not ``changed``."""
        shares = self.shares.reshape(len(self.shares), -1)
        gram = shares * self.then.ravel() @ shares.T
        factors = np.linalg.lstsq(gram, shares @ self.now.ravel())[0]
        return factors / np.average(factors, weights=gram.sum(axis=0) * ~changed + 1e-9) - 1

    def _relative(self, axis: int, order: int) -> np.ndarray:
        """A derivative of the summed counts, per voxel, over their value."""
        both, orders = self.now + self.then, order * (np.arange(4) == axis)
        return _blurred(both, self._blur, orders) / np.maximum(_blurred(both, self._blur), 1e-9)

    @cached_property
    def _blur(self) -> tuple[float, float]:
        """Along momentum and energy. Noise in a slope would make every move read too small."""
        both, blur = self.now + self.then, [_BLURS[0], _BLURS[0]]
        spread = np.sqrt(both) * np.random.default_rng(0).standard_normal(both.shape)
        for which, axis in enumerate((1 + np.argmax(both.shape[1:3]), 3)):
            for wider in _BLURS[1:]:
                smooth, orders = _blurred(both, blur) + 1e-9, 1 * (np.arange(4) == axis)
                noise, whole = (
                    np.sum(self.lines(_blurred(part, blur, orders) / smooth) ** 2)
                    for part in (spread, both)
                )
                if noise * self.dispersion < _NOISY_SLOPES * whole:
                    break
                blur[which] = wider
        return blur[0], blur[1]

    def _at_nodes(self, maps: np.ndarray) -> np.ndarray:
        """(band, kx, ky, slice) to (band, kept slice, x, y)."""
        return np.moveaxis(block_means(maps[..., self._then.kept], self._then.block), 3, 1)

    def _spectrum(self, t: Template) -> np.ndarray:
        """The lines of ``t``, and the reference's background, on this grid."""
        own, centre = self.template, self._at_nodes(t.bands.astype(float))
        spread = self._at_nodes(t.bands.astype(float) ** 2) - centre**2 + self._step**2 / 12
        width = np.sqrt(t.width[:, None, None, None] ** 2 + FWHM_PER_SIGMA**2 * spread)[..., None]
        # Nodes in no cell have the number -1, and so get the mean of all cells.
        share, background = (
            block_means(np.vstack([a, a.mean(axis=0)])[own.cell][None], self._then.block)
            for a in (own.share, own.background @ self._joined)
        )
        offset = ((self.energy - centre[..., None]) / width).astype(np.float32)
        lines = pseudo_voigt(offset, t.lorentzian.reshape(-1, 1, 1, 1, 1))
        lines *= np.moveaxis(share, 3, 0)[..., None] * abs(self._step) / width
        return np.concatenate([lines, np.broadcast_to(background, lines.shape[1:])[None]])


def significance(now: Spectra, then: Spectra, noise: float, template: Template) -> np.ndarray:
    """(x, y, energy): now less then, summed around each voxel, in units of its noise."""
    part = (now.exposure / np.maximum(now.exposure + then.exposure, 1))[now.kept, None, None, None]
    both = (now.cube + then.cube) * then.cube.any(axis=3, keepdims=True)
    depth = min(template.width.min() / template.step * _EVIDENCE[1], both.shape[3] / _ROWS[0])
    box = [int(size) | 1 for size in (*np.multiply(both.shape[1:3], _EVIDENCE[0]), depth)]
    excess, variance = (
        _box_sums(values.sum(axis=0), box)
        for values in (now.cube * (both > 0) - part * both, part * (1 - part) * both)
    )
    return (excess / np.sqrt(noise * np.maximum(variance, 0.25))).astype(np.float32)


def _overlaps(bins: int, low: np.ndarray, group: int) -> np.ndarray:
    """(bin, row): how much of each bin lies in each row of ``group`` bins from ``low``."""
    at = np.arange(bins)[:, None]
    return np.maximum(np.minimum(at + 1.0, low + group) - np.maximum(at, low), 0)


def _blurred(
    values: np.ndarray, blur: Sequence[float] = (_BLURS[0],) * 2, orders: np.ndarray | int = 0
) -> np.ndarray:
    return ndimage.gaussian_filter(values, (0, blur[0], *blur), orders, mode="nearest")


def _box_sums(values: np.ndarray, box: list[int]) -> np.ndarray:
    return ndimage.uniform_filter(values, box, mode="constant") * math.prod(box)

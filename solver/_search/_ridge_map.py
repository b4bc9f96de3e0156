"""A small, smoothed picture of the data's ridges, in which a cold start looks for bands."""

import numpy as np
from numba import njit
from scipy import ndimage, sparse

from .._core import Problem, Stretched, domain_of, images, map_on_cores, merge_rows, steepest
from ._edge import SHARP, find_cutoff, find_edge
from ._prepare import Prepared, lit_nodes
from ._scales import LEAST_UNIT, WIDEST, Scales, line_width, survey
from ._smoothing import smoothed
from ._stripes import find_stripes, level_stripes
from ._symmetry import fit_symmetry

_MOST_NODES = {1: 600, 2: 96}
#: Momentum is blurred until a spectrum has this many electrons for each band.
_ELECTRONS = 40
#: Bands are expected within this share of the range beyond the seed's energies, and then less so.
_MARGIN = 0.15
#: A symmetry is fitted to maps with at least this many nodes each way.
_FEWEST_NODES = 12


class RidgeMap:
    """``ridge`` is (*nodes, energy): near 1 on a band of any direction, and 0 on background."""

    def __init__(
        self, problem: Problem, data: Prepared, seeded: np.ndarray | None, width: float | None
    ) -> None:
        """Bands are expected near the energies ``seeded``. A fourth axis is summed over."""
        momentum, domain, counts = problem.axes[:2], domain_of(problem), data.counts
        factors = [-(-len(axis) // _MOST_NODES[len(momentum)]) for axis in momentum]
        blocks = [np.arange(len(axis)) // f for axis, f in zip(momentum, factors, strict=True)]
        #: Where the map's nodes lie, as fractional node numbers and as momenta.
        self.places = [np.bincount(b, np.arange(len(b))) / np.bincount(b) for b in blocks]
        self.axes = tuple(
            np.interp(at, np.arange(len(axis)), axis)
            for at, axis in zip(self.places, momentum, strict=True)
        )
        self.shape, self.spacing = tuple(map(len, self.axes)), domain.steps * factors
        target = np.ravel_multi_index(np.meshgrid(*blocks, indexing="ij"), self.shape)
        merged = np.bincount(target.ravel()).reshape(self.shape)
        target = np.repeat(target.ravel(), np.prod(counts.nodes[2:], dtype=int))
        cube = merge_rows(counts, target, (*self.shape, counts.shape[-1])).dense()
        cube *= (merged.max() / merged)[..., None].astype(np.float32)
        energy, counted = np.asarray(problem.energy, float), data.counted
        stripes = find_stripes(cube.sum(axis=tuple(range(len(momentum))), dtype=float), counted)
        if stripes is not None:
            cube = level_stripes(cube, stripes)

        span, seeded = np.ptp(energy), energy if seeded is None else seeded
        beyond = np.maximum(np.nanmin(seeded) - energy, energy - np.nanmax(seeded))
        near = np.clip(2 - beyond / (_MARGIN * span), 0, 1)
        near = near if near.max() == 1 else np.ones(len(near))
        floor = data.pedestal * merged.max() * np.prod(counts.nodes[2:])
        self.edge = edge = find_edge(cube - floor * cube.any(axis=-1, keepdims=True), energy)
        across, along, gain = survey(cube, energy, near, edge)
        gain = max(gain, float(counted))
        #: Whether the spectra show anything narrower than a background.
        self.has_lines = across is not None
        self.width = width or across or WIDEST * span / 4
        line = line_width(self.width, width or along)
        self.unit = max(line, LEAST_UNIT * span * float(np.mean(near == 1)))
        total = cube.sum(axis=tuple(range(len(momentum))), dtype=float)
        self.bottom = find_cutoff(total - floor * cube.any(axis=-1).sum(), energy, line)
        shape = span / domain.size, self.width, self.unit
        self.scales = Scales(energy, *shape, gain, stripes, self.bottom, problem.transposed)
        #: Whether the edge is to be taken for a Fermi edge, until a fit says better.
        self.has_edge = edge is not None and (
            (edge.plain and edge.even) or SHARP * edge.thermal < line * (1 + edge.plain)
        )
        if problem.options.fermi_edge is not None:
            self.has_edge = problem.options.fermi_edge and edge is not None
        #: The highest energy at which a band can be seen.
        self.top = edge.level if edge is not None and self.has_edge else float(energy[-1])

        merge = int(np.clip(self.width / self.scales.step / 4, 1, max(len(energy) // 8, 1)))
        merge = max(merge, self.scales.merged(None, cube[..., 0].size).factor)
        firsts = np.arange(0, len(energy) - merge + 1, merge)
        cube = self._without_edge(cube, energy)[..., : firsts[-1] + merge]
        cube = cube.reshape(*self.shape, -1, merge).sum(axis=-1)
        self.energy = energy[firsts] + (merge - 1) / 2 * self.scales.step
        self.step = float(self.energy[1] - self.energy[0])
        lit = lit_nodes(cube.sum(axis=-1), gain).astype(np.float32)
        self._near, self._bands = near[firsts] > 0.5, problem.seed.count
        #: The problem's symmetry as the data have it.
        self.symmetry = problem.symmetry
        fitted = isinstance(self.symmetry, Stretched)
        if domain.symmetric and not fitted and min(self.shape) >= _FEWEST_NODES:
            even = (np.indices(self.shape).sum(axis=0) % 2).astype(np.float32)
            halves = map_on_cores(
                lambda half: self._ridges(cube * half[..., None], lit * half, 1.0)[0],
                (even, 1 - even),
            )
            self.symmetry = fit_symmetry(
                self.symmetry, self.axes, np.array(halves), lit > 0, self.unit / self.step
            )
        if domain.symmetric and min(self.shape) > 1:
            cube, lit = (self._symmetrised(part) for part in (cube, lit))
        #: ``weight`` is each node's electrons over those of a bright node, at most 1.
        self.ridge, self.weight = self._ridges(cube, lit)
        if data.outline is not None:
            # Where the outline cuts through a band, it leaves a ridge of its own.
            first, stop = self.shrink(data.outline.T.reshape(2, *domain.shape, -1).mean(axis=-1))
            outside = (firsts < first[..., None]) | (firsts >= stop[..., None])
            reach = self.width / np.r_[self.spacing * self.scales.aspect, self.step]
            self.ridge *= ~ndimage.maximum_filter(outside, reach.astype(int) | 1)

    def along(
        self, bands: np.ndarray, shifts: np.ndarray, ridge: np.ndarray, slant: np.ndarray | int = 1
    ) -> np.ndarray:
        """``ridge``, (*nodes, energy), at (..., *nodes), moved by ``slant`` times so many bins."""
        at = np.rint((bands - self.energy[0]) / self.step).astype(np.int32)
        rows = np.ascontiguousarray(ridge, np.float32).reshape(-1, ridge.shape[-1])
        slants = np.broadcast_to(slant, at.shape).astype(np.float32).ravel()
        return _picked(rows, at.ravel(), slants, shifts).reshape(*at.shape, -1)

    def sums(
        self, bands: np.ndarray, weight: np.ndarray, shifts: np.ndarray, ridge: np.ndarray
    ) -> np.ndarray:
        """The weighted sum of (point, energy) over (..., point), for a run of `shifts`."""
        first = np.rint((bands - self.energy[0]) / self.step).astype(int) + shifts[0]
        weight = np.broadcast_to(weight, first.shape).astype(np.float32, order="C")
        out = np.zeros((*first.shape[:-1], len(shifts)), np.float32)
        rows = (one.reshape(-1, one.shape[-1]) for one in (first, weight, out))
        _add_runs(np.ascontiguousarray(ridge, np.float32), *rows)
        return out

    def shifts(self, reach: float) -> np.ndarray:
        """The whole numbers of bins within ``reach`` eV."""
        most = int(np.clip(reach / self.step, 1, len(self.energy)))
        return np.arange(-most, most + 1, dtype=np.int32)

    def slant(self, bands: np.ndarray) -> np.ndarray:
        """`Scales.slant` at each of (band, *nodes)."""
        return self.scales.slant(steepest(bands, self.spacing))

    def near(self, bands: np.ndarray, widths: float) -> np.ndarray:
        """Which of (*nodes, energy) lie within so many line ``widths`` of any of the bands."""
        side = widths * self.width * self.slant(bands)
        edges = np.zeros((*self.shape, len(self.energy) + 1), np.int16)
        for way in 1, -1:
            for end in np.searchsorted(self.energy, bands - way * side):
                edges[(*np.indices(self.shape), end)] += way
        return edges[..., :-1].cumsum(axis=-1, dtype=np.int16) > 0

    def in_view(self, bands: np.ndarray) -> np.ndarray:
        return (bands >= min(self.bottom, self.top)) & (bands <= self.top)

    def height(self, bands: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
        """The mean height of the ridge along each of (band, *nodes), where that is in view."""
        weight = weight * self.slant(bands) * self.in_view(bands)
        under = self.along(bands, np.zeros(1, np.int32), self.ridge)[..., 0] * weight
        nodes = tuple(range(1, bands.ndim))
        return under.sum(axis=nodes) / (np.sum(self.weight * weight, axis=nodes) + 1e-30)

    def shrink(self, maps: np.ndarray) -> np.ndarray:
        """(map, *momentum nodes) at the map's nodes."""
        return _resampled(maps, self.places)

    def enlarge(self, maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The reverse of `shrink`."""
        at = [
            np.interp(np.arange(n), places, np.arange(len(places)))
            for n, places in zip(shape, self.places, strict=True)
        ]
        return _resampled(maps, at)

    def _symmetrised(self, cube: np.ndarray) -> np.ndarray:
        k = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, 2)
        first, step = np.array([(axis[0], axis[1] - axis[0]) for axis in self.axes]).T
        at = np.rint((images(self.symmetry, k) - first) / step).astype(int)
        inside = np.all((at >= 0) & (at < self.shape), axis=-1)
        pairs = np.nonzero(inside)[1], np.ravel_multi_index(tuple(at[inside].T), self.shape)
        total = sparse.csr_array((np.ones(inside.sum(), np.float32), pairs), (len(k), len(k)))
        return (total @ cube.reshape(len(k), -1)).reshape(cube.shape)

    def _without_edge(self, cube: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """A step has a ridge at its shoulder, so it is divided out, and the spectra go on level."""
        lowest = int(np.searchsorted(energy[:-1], self.bottom))
        cube[..., :lowest] = cube[..., lowest, None]
        if self.edge is None or not self.has_edge:
            return cube
        last = max(int(np.searchsorted(energy, self.edge.level - self.edge.thermal)), 2)
        cube[..., :last] /= np.maximum(self.edge.occupation(energy[:last]), 0.5).astype(np.float32)
        first = max(last - 2 - int(self.width / self.scales.step / 3), 0)
        cube[..., last:] = cube[..., first:last].mean(axis=-1, keepdims=True)
        return cube

    def _ridges(
        self, cube: np.ndarray, lit: np.ndarray, least_blur: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Downward curvature in the picture, over the root of the intensity as noise would be.

        Also the nodes' weights.
        """
        near, totals = self._near, cube.sum(axis=-1)
        have = (
            float(cube[..., near].sum()) / max(int(np.count_nonzero(totals)), 1) / self.scales.gain
        )
        nodes = _ELECTRONS * self._bands / max(have, 1e-9)
        blur = min(nodes ** (1 / lit.ndim) / np.sqrt(4 * np.pi), max(self.shape) / 16)
        blur = max(blur, least_blur)
        weight = ndimage.gaussian_filter(totals, blur, mode="nearest")
        weight = np.minimum(weight / (0.3 * np.quantile(weight, 0.95) + 1e-30), 1)
        sigma = max(self.width / self.step / 2.8, 0.7)
        sideways = sigma * self.step / self.scales.aspect / self.spacing

        def blurred(values: np.ndarray, times: float, along: float = 0.0) -> np.ndarray:
            sizes = [*np.hypot(blur, times * sideways), along][: values.ndim]
            return smoothed(values, sizes)

        # Only what is much broader than a line can be put down to the illumination.
        light = lit * blurred(totals, 8) / (blurred(lit, 8) + np.float32(1e-9))
        light += np.float32(1e-6 * light.max() + 1e-30)
        fine, coarse = (
            blurred(cube, times, times * sigma) / blurred(light, times)[..., None]
            for times in (1, 1.8)
        )
        ridge = (fine - coarse) / np.sqrt(coarse + np.float32(0.2 / cube.shape[-1]))
        cut = self.bottom + self.width * (self.bottom > self.energy[0])
        ridge *= weight[..., None] * (self.energy <= self.top) * (self.energy >= cut)
        peaks = np.maximum(ridge[..., near if near.any() else slice(None)].max(axis=-1), 0)
        return (ridge * (peaks.sum() / (np.sum(peaks**2) + 1e-30))).astype(np.float32), weight


def _resampled(maps: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    for axis, at in enumerate(places, 1):
        below = at.astype(int)
        above, share = np.minimum(below + 1, maps.shape[axis] - 1), at - below
        low, high = maps.take(below, axis), maps.take(above, axis)
        maps = low + (high - low) * share.astype(np.float32).reshape(
            -1, *[1] * (len(places) - axis)
        )
    return maps


@njit(cache=True, nogil=True, fastmath=True)
def _add_runs(rows: np.ndarray, first: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    for band, point in np.ndindex(first.shape):
        start = first[band, point]
        source, target = rows[point, max(start, 0) :], out[band, max(-start, 0) :]
        for j in range(min(len(source), len(target))):
            target[j] += weight[band, point] * source[j]


@njit(cache=True, nogil=True)
def _picked(rows: np.ndarray, at: np.ndarray, slants: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The places ``at`` go through the rows again and again. Beyond a row's ends there is zero."""
    out = np.zeros((len(at), len(shifts)), np.float32)
    for i, slant in enumerate(slants):
        row = rows[i % len(rows)]
        for j, shift in enumerate(shifts):
            place = at[i] + np.int32(np.rint(slant * np.float32(shift)))
            if 0 <= place < len(row):
                out[i, j] = row[place]
    return out

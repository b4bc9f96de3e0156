"""A small, smoothed picture of the data's ridges, in which a cold start looks for bands."""

from functools import partial

import numpy as np
from scipy import fft, ndimage

from .._core import Counts, EnergyAxis, Problem, merge_rows
from ._edge import find_edge
from ._stripes import find_stripes, level_stripes

_MOST_NODES = {1: 600, 2: 96}
#: Momentum is blurred until a spectrum has this many electrons for each band.
_ELECTRONS = 40


class Sketch:
    """``ridge`` is (*nodes, energy) with energy ascending: near 1 on a band, 0 on background."""

    def __init__(
        self, problem: Problem, counts: Counts, span: tuple[float, float], width: float | None
    ) -> None:
        """Bands are expected within ``span``, in eV. A fourth axis is summed over."""
        momentum = problem.axes[:2]
        factors = [-(-len(axis) // _MOST_NODES[len(momentum)]) for axis in momentum]
        blocks = [np.arange(len(axis)) // f for axis, f in zip(momentum, factors, strict=True)]
        #: Where the sketch's nodes lie, as fractional node numbers and as momenta.
        self.places = [np.bincount(b, np.arange(len(b))) / np.bincount(b) for b in blocks]
        self.axes = tuple(
            np.interp(at, np.arange(len(axis)), axis)
            for at, axis in zip(self.places, momentum, strict=True)
        )
        self.shape = tuple(map(len, self.axes))
        target = np.ravel_multi_index(np.meshgrid(*blocks, indexing="ij"), self.shape)
        target = np.repeat(target.ravel(), np.prod(counts.nodes[2:], dtype=int))
        cube = merge_rows(counts, target, (*self.shape, counts.shape[-1])).dense()
        energy = np.asarray(problem.energy, float)
        #: Each bin's efficiency, in the problem's order, where they differ.
        self.stripes = find_stripes(
            cube.sum(axis=tuple(range(len(momentum))), dtype=float), counts.are_counts
        )
        if self.stripes is not None:
            cube = level_stripes(cube, self.stripes)
        if energy[0] > energy[-1]:
            cube, energy = cube[..., ::-1], energy[::-1]

        near = np.clip(1 - np.maximum(span[0] - energy, energy - span[1]) / 0.7, 0, 1)
        axis = EnergyAxis(energy)
        # Levelling stripes raises the noise.
        survey = partial(
            _survey,
            axis=axis,
            counted=counts.are_counts,
            margin=1.0 if self.stripes is None else 1.3,
        )
        found, gain = survey(cube, near)
        #: Where the intensity ends, and whether that is plainly a Fermi edge.
        self.edge, self.has_edge = find_edge(cube, energy)
        if problem.options.fermi_edge is not None:
            self.has_edge = problem.options.fermi_edge and self.edge is not None
        if found and self.edge is not None:
            # A cold edge is sharper than any line, and is none.
            below = near * np.clip((self.edge[0] - energy) / 0.4, 0, 1) ** 2
            again = survey(cube, below)[0] or 0.0
            found = again if found < min(again / 2, 0.1) else found
        #: Whether the spectra show anything narrower than a background.
        self.has_lines = found is not None
        #: The typical FWHM of a line, in eV.
        self.width = width or found or float(np.sqrt(np.prod(axis.width_limits)))
        merge = int(np.clip(self.width / (energy[1] - energy[0]) / 4, 1, max(len(energy) // 8, 1)))
        firsts = np.arange(0, len(energy) - merge + 1, merge)
        cube = cube[..., : firsts[-1] + merge].reshape(*self.shape, -1, merge).sum(axis=-1)
        self.energy = energy[firsts] + (merge - 1) / 2 * (energy[1] - energy[0])
        self.step = float(self.energy[1] - self.energy[0])
        if len(momentum) == 2 and problem.symmetry.order > 1:
            cube = self._symmetrised(cube, problem)
        near = near[firsts] > 0.5
        have = float(cube[..., near].sum()) / max(int(cube.any(axis=-1).sum()), 1) / gain
        nodes = _ELECTRONS * problem.seed.count / max(have, 1e-9)
        blur = min(nodes ** (1 / len(momentum)) / np.sqrt(4 * np.pi), max(self.shape) / 16)
        cube = ndimage.gaussian_filter(cube, blur, axes=range(len(momentum)), mode="nearest")
        #: Each node's electrons over those of a bright node, at most 1.
        self.weight = cube.sum(axis=-1)
        self.weight = np.minimum(self.weight / (0.3 * np.quantile(self.weight, 0.95) + 1e-30), 1)
        self.ridge = self._ridges(cube, near)

    def along(self, bands: np.ndarray, shifts: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """``ridge``, (..., energy), at ``bands``, (band, ...), moved by each number of bins."""
        at = np.rint((bands - self.energy[0]) / self.step).astype(np.int32)[..., None] + shifts
        rows = np.arange(ridge[..., 0].size).reshape(ridge.shape[:-1]) * ridge.shape[-1]
        inside = (at >= 0) & (at < ridge.shape[-1])
        return ridge.take(at + rows[..., None], mode="clip") * inside

    def shifts(self, reach: float) -> np.ndarray:
        """The whole numbers of bins within ``reach`` eV."""
        most = int(np.clip(reach / self.step, 1, len(self.energy)))
        return np.arange(-most, most + 1, dtype=np.int32)

    def height(self, bands: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
        """The mean height of the ridge under each of (band, *nodes)."""
        under = self.along(bands, np.zeros(1, np.int32), self.ridge)[..., 0] * weight
        weight = np.broadcast_to(self.weight * weight, under.shape).reshape(len(bands), -1)
        return under.reshape(len(bands), -1).sum(axis=1) / (weight.sum(axis=1) + 1e-30)

    def shrink(self, maps: np.ndarray) -> np.ndarray:
        """(map, *momentum nodes) at the sketch's nodes."""
        return _resampled(maps, self.places)

    def enlarge(self, maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The reverse of `shrink`."""
        at = [
            np.interp(np.arange(n), places, np.arange(len(places)))
            for n, places in zip(shape, self.places, strict=True)
        ]
        return _resampled(maps, at)

    def _symmetrised(self, cube: np.ndarray, problem: Problem) -> np.ndarray:
        centre, out = np.array(problem.symmetry.centre), np.zeros_like(cube)
        if min(self.shape) < 2:
            return cube
        k = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1) - centre
        first = np.array([axis[0] for axis in self.axes])
        step = np.array([axis[1] - axis[0] for axis in self.axes])
        for operation in problem.symmetry.operations():
            at = np.rint((k @ operation.T + centre - first) / step).astype(int)
            inside = np.all((at >= 0) & (at < self.shape), axis=-1)
            out[inside] += cube[tuple(at[inside].T)]
        return out

    def _ridges(self, cube: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Downward curvature along energy, over the root of the intensity as noise would be."""
        sigma = max(self.width / self.step / 2.8, 0.7)
        cube = cube / (cube.sum(axis=-1, keepdims=True) + np.float32(1e-30))
        if self.edge is not None and self.has_edge:
            # A step has a ridge at its shoulder, so continue the spectra level from there.
            shoulder = max(int(np.searchsorted(self.energy, self.edge[0] - 0.05)), 2)
            cube[..., shoulder:] = cube[..., shoulder - 2 : shoulder].mean(axis=-1, keepdims=True)
        fine = ndimage.gaussian_filter1d(cube, sigma, mode="nearest")
        coarse = ndimage.gaussian_filter1d(cube, 1.8 * sigma, mode="nearest")
        ridge = (fine - coarse) / np.sqrt(coarse + np.float32(0.2 / cube.shape[-1]))
        peaks = ridge[..., near if near.any() else slice(None)].max(axis=-1)
        typical = np.sum(peaks * self.weight) / (self.weight.sum() + 1e-30)
        return (ridge * self.weight[..., None] / max(typical, 1e-9)).astype(np.float32)


def _resampled(maps: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    at = np.meshgrid(*places, indexing="ij")
    return np.array([ndimage.map_coordinates(m, at, order=1, mode="nearest") for m in maps])


def _survey(
    cube: np.ndarray, near: np.ndarray, axis: EnergyAxis, counted: bool, margin: float
) -> tuple[float | None, float]:
    """The FWHM at which spectra are most curved beyond their noise, and one electron's signal."""
    near = near if near.sum() > 6 else np.ones(len(near))
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(near)), 3) * near[:, None])[0]
    frequency = np.pi * np.arange(len(near)) / axis.span
    widths = np.geomspace(1.5 * abs(axis.step), axis.width_limits[1] / 1.5, 40)
    sigma = widths[:, None] / 2.3548
    response = sigma**2.5 * frequency**4 * np.exp(-((frequency * sigma) ** 2))
    scatter = np.sqrt(2 * np.sum(response**2, axis=1) * len(near) / near.sum())
    gain = None
    # Sparse spectra show their lines only once neighbours are added up.
    for _ in range(4):
        rows = cube.reshape(-1, len(near)) * near
        totals = rows @ near
        rows -= rows @ trend @ trend.T
        power, poisson = np.square(fft.dct(rows, norm="ortho")).sum(axis=0), totals.mean() + 1e-300
        gain = gain or _gain(power / (poisson * len(rows) / len(near)), counted)
        curved = response @ (power - margin * gain * totals.sum() / len(near))
        curved -= 5 * scatter * gain * np.linalg.norm(totals) / len(near)
        curved -= 1e-10 * response.sum(axis=1) * np.sum(totals**2) / len(near)
        if curved.max() > 0:
            tops = np.flatnonzero((curved[:-1] > curved[1:]) & (curved[:-1] > 0.3 * curved.max()))
            return float(widths[tops[0] if len(tops) else np.argmax(curved)]), gain
        for along, length in enumerate(cube.shape[:-1]):
            cube = np.add.reduceat(cube, np.arange(0, length, 2), along)
    return None, gain or 1.0


def _gain(power: np.ndarray, counted: bool) -> float:
    """From the spectra's power in units of the noise of counted electrons."""
    high, highest = (float(np.median(part)) for part in np.array_split(power, 4)[2:])
    # Whole numbers from a camera are noisier than counts. So seem very sharp lines, but not evenly.
    return 1.0 if counted and not (high < 1.3 * highest and highest > 2) else highest + 1e-30

"""The Brillouin zone on the detector.

Bands are even about Γ and about the middle of each of the zone's sides, whatever the lenses stretch
or shear. Those points are the peaks of the data's correlation with their own inverted image.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy import fft, interpolate, ndimage, optimize
from skimage.feature import peak_local_max

from .._core import InputError, Zone, rotation_matrix

_PIXELS = 72
#: Slices in energy: for sharp lines, and for broad or weak ones.
_FINE, _COARSE = 128, 40
#: Slices over which the background is taken: wider than a line, narrower than a band's swing.
_BACKGROUND = 5.0
#: A pixel is lit if it has this share of a bright one's events.
_LIT = 0.1
#: A point is judged only if this share of the lit pixels has its inverted image among them.
_OVERLAP = 0.05
#: The most by which the lenses may stretch one direction against another.
_STRETCH = 1.25
#: The least correlation for one point, and for a whole lattice, which noise does not reach.
_ALIKE, _REPEATS = 0.4, 0.6
#: Voxels of smoothing, and how many voxels then share their noise.
_BLUR = 0.7
_SHARED = (2 * np.pi * _BLUR**2) ** 1.5
#: The share of a voxel's variance that is left after smoothing and without the background.
_KEPT = (
    2**-1.5
    / _SHARED
    * (1 - 2 * _BLUR / np.hypot(_BLUR, _BACKGROUND / 2**0.5) + _BLUR / np.hypot(_BLUR, _BACKGROUND))
)
#: A correlation counts by half where the bands stand so many standard deviations above the noise.
_SIGNIFICANT = 5.0
#: eV. The lags that are tried, as the energy by which the image's rim seems too low.
_LAGS = np.linspace(0, 0.4, 9)
#: A lag must raise the correlation by so much beyond noise, since it can mimic another scale.
_GAIN = 0.01
#: With a lower correlation than this, fine slices hold more noise than bands.
_CLEAR = 0.75
#: Candidates whose correlation reaches this share of the best one's cannot be told from it.
_AS_GOOD = 0.95
_NEIGHBOURS, _MIRROR = np.array(list(product((-1, 0, 1), repeat=2))), np.diag([1, -1])
_NO_REPEAT = (
    "the bands do not repeat within the image. It must reach well beyond three sides of the zone, "
    "and --rotation must be the crystal's"
)


@dataclass(frozen=True, eq=False)
class CrystalLattice:
    """The momentum k lies on the detector at ``centre + matrix @ k``, in steps."""

    centre: np.ndarray
    matrix: np.ndarray
    #: The points of symmetry as they were found, (n, 2) in steps, and their scatter in 1/Å.
    points: np.ndarray
    scatter: float
    #: How well the bands on the two sides of the zone's edge correlate.
    likeness: float
    #: The relative error of the scale.
    error: float
    #: Flight times are longer by ``lag`` times the squared distance from ``middle``.
    lag: float
    middle: np.ndarray

    def momenta(self, positions: np.ndarray) -> np.ndarray:
        """From (2, n) to (2, n)."""
        return np.linalg.inv(self.matrix) @ (positions - self.centre[:, None])


class _Picture:
    """What disperses in the events, as (x, y, slice), and how even it is about each point."""

    def __init__(self, pixel: np.ndarray, energy: np.ndarray, lit: np.ndarray, slices: int) -> None:
        """``energy`` runs from 0 to 1 over the part that is used."""
        inside = (energy >= 0) & (energy < 1)
        voxel = pixel[inside] * slices + (energy[inside] * slices).astype(int)
        cube = np.bincount(voxel, minlength=_PIXELS**2 * slices).astype(np.float32)
        cube = cube.reshape(_PIXELS, _PIXELS, slices) * lit[..., None]
        # The summed spectrum goes first, then the detector's gain and the matrix elements.
        spectrum = cube.sum(axis=(0, 1)) + 1
        smooth = ndimage.gaussian_filter1d(cube, _BACKGROUND)
        expected = smooth * (spectrum / ndimage.gaussian_filter1d(spectrum, _BACKGROUND))
        # Taken from the neighbours too, so that a lone event does not set its own weight.
        variance = ndimage.uniform_filter(smooth, (5, 5, 1)).clip(0) + cube.mean() / 10 + 1e-9
        values = ndimage.gaussian_filter((cube - expected) / np.sqrt(variance), _BLUR)
        self.values, noise = values * lit[..., None], np.sum(cube / variance, axis=2)
        noise = ndimage.gaussian_filter(noise, _BLUR / 2**0.5) * lit * _KEPT
        self.overlap = _convolved(lit, lit) / lit.sum()
        shared, signal = _convolved(self.values, self.values), np.sum(self.values**2, 2) - noise
        scatter = np.sqrt(np.abs(_convolved(noise, noise)) * 2 * _SHARED / slices)
        self.power, self.doubt = np.abs(_convolved(signal, lit)) + 1e-3, _SIGNIFICANT * scatter
        #: At index s, the bands' correlation under inversion about the pixel s / 2.
        self.evenness = shared / (self.power + self.doubt) * (self.overlap > _OVERLAP / 2)
        self.best = self.evenness[self.overlap > _OVERLAP].max()

    def peaks(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tops of the evenness that are next to ``near``, and their heights."""
        spline = ndimage.spline_filter(self.evenness)

        def depth(at: np.ndarray) -> float:
            return -ndimage.map_coordinates(spline, at[:, None], prefilter=False)[0]

        tops = [optimize.minimize(depth, at, bounds=at[:, None] + [-3, 3], tol=1e-9) for at in near]
        return np.array([top.x for top in tops]), -np.array([top.fun for top in tops])

    def likeness(self, centre: np.ndarray, operation: np.ndarray) -> float:
        """The correlation with the image under a matrix that acts about the pixel ``centre``."""
        own = np.argwhere(self.values.any(axis=2))
        image = np.round((own - centre) @ operation.T + centre).astype(int).clip(0, _PIXELS - 1)
        first, second = self.values[*own.T], self.values[*image.T]
        first = first * second.any(axis=1, keepdims=True)
        return float(2 * np.sum(first * second) / (np.sum(first**2 + second**2) or 1))


def _at(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(values, points.T, order=1)


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Over the first two axes, and summed over a third."""
    size = (2 * _PIXELS,) * 2
    a, b = (fft.rfft2(np.atleast_3d(values), size, axes=(0, 1)) for values in (first, second))
    return fft.irfft2(np.sum(a * b, axis=2), size).astype(float)


def fit_lattice(
    positions: np.ndarray,
    times: np.ndarray,
    to_energy: Callable[[np.ndarray], np.ndarray],
    zone: Zone,
    steps_per_ev: float = 0.0,
) -> CrystalLattice:
    """From (2, n) positions and the flight times, in steps. The energy may be in any unit.

    Electrons far from the axis fly further, which bends the bands and moves the outer points.
    Given ``steps_per_ev``, that lag is fitted too.
    """
    low, high = np.quantile(positions, [0.002, 0.998], axis=1)
    pitch = 1.1 * (max(high - low) or 1) / _PIXELS
    first = (low + high - pitch * (_PIXELS - 1)) / 2
    index = np.round((positions - first[:, None]) / pitch).clip(0, _PIXELS - 1).astype(int)
    pixel = index[0] * _PIXELS + index[1]
    image = np.bincount(pixel, minlength=_PIXELS**2).reshape(_PIXELS, _PIXELS)
    lit = ndimage.binary_erosion(ndimage.median_filter(image, 3) > _LIT * np.quantile(image, 0.9))
    if lit.sum() < _PIXELS:
        raise InputError("the events form no image on the detector")
    middle = first + pitch * np.argwhere(lit).mean(axis=0)
    squared = np.sum((positions - middle[:, None]) ** 2, axis=0)
    # The upper bands are the sharp ones.
    bottom, top = np.quantile(to_energy(times), [0.25, 0.97])

    def picture(lag: float, slices: int) -> _Picture:
        energy = to_energy(times - lag * (squared - squared.mean()))
        return _Picture(pixel, (energy - bottom) / (1.1 * (top - bottom) or 1), lit, slices)

    # The vectors to the two nearest zones, as rows: at 60° in a hexagon, and else at 90°.
    basis = (zone.outline() + np.roll(zone.outline(), 1, axis=0))[:2]
    lags = np.unique(_LAGS * steps_per_ev / (2 * squared.mean()))
    slices = _FINE if picture(0, _FINE).best > _CLEAR else _COARSE
    pictures = [picture(lag, slices) for lag in lags]
    seen, origin, steps = _search(pictures, basis)
    origin = _zone_centre(seen, origin, steps, basis)
    cells = _NEIGHBOURS[_at(seen.overlap, origin + _NEIGHBOURS @ steps) > _OVERLAP]
    found, heights = seen.peaks(origin + cells @ steps)
    cells, found = (part[heights > _ALIKE] for part in (cells, found))
    if len(cells) < 4:
        raise InputError(_NO_REPEAT)
    weights = _at(seen.overlap, found) * _at(seen.evenness, found) ** 2
    design = np.column_stack([np.ones(len(cells)), cells @ basis / 2])
    root = np.sqrt(weights)[:, None]
    # Γ says nothing of the lag.
    outer = weights * cells.any(axis=1) / (weights @ cells.any(axis=1))

    def solve(lag: float, seen: _Picture) -> tuple[CrystalLattice, float]:
        tops, heights = seen.peaks(found)
        points = first + pitch * tops / 2
        centre, *columns = fitted = np.linalg.lstsq(design * root, points * root)[0]
        misses = root * (points - design @ fitted) @ np.linalg.inv(columns)
        scatter = np.sqrt(np.sum(misses**2) / weights.mean() / (len(cells) - 3))
        error = scatter / np.linalg.norm(design[:, 1:])
        matrix, likeness = np.transpose(columns), outer @ heights
        lattice = CrystalLattice(centre, matrix, points, scatter, likeness, error, lag, middle)
        return lattice, outer @ (heights * (1 + _at(seen.doubt / seen.power, tops)))

    lattices, scores = zip(*map(solve, lags, pictures), strict=True)
    noise = np.linalg.norm(outer * _at(seen.doubt / seen.power, found))
    possible = np.flatnonzero(scores > max(scores) - _GAIN - noise)
    lattice = lattices[0]
    if possible[0]:
        spline = interpolate.make_interp_spline(lags, scores, 2)
        lag = max(np.linspace(0, lags[-1], 200), key=spline)
        lattice = solve(lag, picture(lag, slices))[0]
    if lattice.likeness < _REPEATS:
        raise InputError(_NO_REPEAT)
    sizes = [np.linalg.det(lattices[i].matrix) ** 0.5 for i in possible]
    return replace(lattice, error=np.hypot(lattice.error, np.ptp(np.log(sizes)) / 2))


def _search(pictures: list[_Picture], basis: np.ndarray) -> tuple[_Picture, np.ndarray, np.ndarray]:
    """The picture that repeats best, a peak of its evenness, and the steps that are ``basis``."""
    if max(seen.best for seen in pictures) < _REPEATS:
        raise InputError("no symmetric bands stand out from the noise; give more events")
    lattices = [(*lattice, seen) for seen in pictures for lattice in _lattices(seen, basis)]
    if not lattices:
        raise InputError(_NO_REPEAT)
    # Every second point forms a lattice too, so of the good ones the finest is the crystal's.
    good = [entry for entry in lattices if entry[0] > _AS_GOOD * max(e[0] for e in lattices)]
    finest = [entry for entry in good if entry[1] < 2**0.5 * min(e[1] for e in good)]
    _, _, origin, steps, seen = max(finest, key=lambda entry: entry[0])
    # The lattice is the same when it is turned by its symmetry, so the smallest turn is taken.
    turned = [basis @ np.linalg.matrix_power(_turn(basis), n) for n in range(6)]
    matrices = [np.linalg.solve(vectors, steps) for vectors in turned]
    return seen, origin, basis @ max(matrices, key=np.trace)


def _turn(basis: np.ndarray) -> np.ndarray:
    """The smallest rotation that leaves the zone as it is."""
    ratio = complex(*basis[1]) / complex(*basis[0])
    return rotation_matrix(np.angle(ratio, deg=True) if np.isclose(abs(ratio), 1) else 180)


def _lattices(seen: _Picture, basis: np.ndarray) -> Iterator[tuple[float, float, Any, Any]]:
    """The mean height, the cell's area, the origin and the steps of each lattice of peaks."""
    judged, heights = seen.overlap > _OVERLAP, ndimage.maximum_filter(seen.evenness, 3)
    peaks = peak_local_max(seen.evenness, 2, threshold_abs=_ALIKE)
    peaks = peaks[judged[*peaks.T]]
    peaks = peaks[np.argsort(-seen.evenness[*peaks.T] * np.sqrt(seen.overlap[*peaks.T]))][:40]
    shell = _NEIGHBOURS[np.hypot(*(_NEIGHBOURS @ basis).T) < 1.01 * np.hypot(*basis.T).max()]
    for steps in permutations(peaks[1:] - peaks[:1], 2):
        matrix = np.linalg.solve(basis, steps).T
        if (area := np.linalg.det(matrix)) > 0 and np.linalg.cond(matrix) < _STRETCH:
            at = (peaks[0] + shell @ steps).clip(0, len(judged) - 1)
            # Light of one polarisation may leave two sides dark.
            if np.sum((found := heights[*at.T][judged[*at.T]]) > _ALIKE) > max(3, len(found) - 3):
                yield found.mean(), area, peaks[0], np.array(steps)


def _zone_centre(
    seen: _Picture, origin: np.ndarray, steps: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Of the points that have the zone's whole symmetry, the nearest to the image's middle."""
    points, matrix = origin + _NEIGHBOURS @ steps, np.linalg.solve(basis, steps).T
    turn = _turn(basis) if _turn(basis).trace() > -1 else _MIRROR
    operation = matrix @ turn @ np.linalg.inv(matrix)
    points = points[np.argsort(np.hypot(*(points - _PIXELS).T))][:4]
    likeness = np.array([seen.likeness(point / 2, operation) for point in points])
    if likeness.max() < _ALIKE * seen.likeness(points[0] / 2, -np.eye(2)):
        raise InputError("the bands lack the symmetry that --rotation states")
    return points[np.argmax(likeness >= _AS_GOOD * likeness.max())]

"""The fixed spectrum against which changes are measured, and the cells that it is cut into.

A template need not be right, since both windows of a comparison meet the same one. It must be
smooth: one that follows the noise of its own window would suit that window better than any other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .._core import BandFit, Counts, Lines, Problem, lorentzian_share, map_on_cores
from .._refine import fit_lines

#: How far, in line widths, the smooth bands may lie from the fit beyond its own uncertainty.
_TOLERANCE = 0.06
#: The line width assumed, in energy bins, before any has been fitted.
_USUAL_WIDTH_BINS = 8
#: The numbers of splines a side that are tried, the stiffest first.
_SPLINES = (1, 4, 5, 6, 8, 11, 16, 23, 32, 45, 64)
#: A band has at most this many parameters for each √electron.
_PARAMETERS = 0.8
#: A cell's own intensities count for half when it holds this many electrons a band.
_TRUSTED_ELECTRONS = 20
#: No line or background is taken as fainter than this share of its usual intensity.
_FAINTEST = 0.03
#: Later windows fill in the slices that hold less than this share of the fullest one's electrons.
THIN_SLICE = 0.25


@dataclass(frozen=True, eq=False)
class Template:
    """Smooth bands, and each cell's spectrum per electron. A plane counts as a single slice."""

    energy: np.ndarray
    bands: np.ndarray  # (band, kx, ky, slice)
    cell: np.ndarray  # (kx, ky): each node's cell, or -1
    share: np.ndarray  # (cell, band)
    background: np.ndarray  # (cell, energy)
    shapes: np.ndarray  # (term, energy): the ways in which the background is free to change
    edge: np.ndarray  # (energy,)
    lorentzian: np.ndarray  # (band,): the Lorentzian share of the line's area
    width: np.ndarray  # (band,): full width at half maximum, eV

    @classmethod
    def of(
        cls, problem: Problem, counts: Counts, fit: BandFit, region: np.ndarray, cells: int
    ) -> "Template":
        """From a fit of ``counts``, with the plane's ``region`` cut into about ``cells`` cells."""
        energy = np.asarray(problem.energy, float)
        step = abs(energy[1] - energy[0])
        lines = fit.lines
        widths = lines.width if lines else np.full(len(fit.energy), _USUAL_WIDTH_BINS * step)
        maps = map(in_slices, (fit.energy, fit.seed, fit.uncertainty, fit.supported))
        # The bias from following the noise, in errors, grows as parameters over √electrons.
        electrons = counts.node_totals[region].sum() / len(widths)
        most = max(4, math.sqrt(_PARAMETERS * math.sqrt(electrons) * problem.symmetry.order))
        each = [
            (band, seed, error, good & region[..., None], _TOLERANCE * width, most)
            for band, seed, error, good, width in zip(*maps, widths, strict=True)
        ]
        bands = np.array(map_on_cores(lambda one: _smoothed(*one), each))
        if lines is None:
            lines = fit_lines(problem, counts, bands.reshape(fit.energy.shape))
        cell = _cut(region, cells)
        share, background = _intensities(lines, cell)
        # A line narrower than the bins would answer to a move differently at each energy.
        width = np.maximum(lines.width, 1.5 * step)
        shapes = np.vstack([np.ones_like(energy), lines.shapes])
        shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
        _, size, shapes = np.linalg.svd(shapes, full_matrices=False)
        shapes = shapes[size > 1e-4] / math.sqrt(len(energy))
        lorentzian = lorentzian_share(lines.sigma, lines.gamma)
        bands = bands.astype(np.float32)
        return cls(energy, bands, cell, share, background, shapes, lines.edge, lorentzian, width)

    @property
    def step(self) -> float:
        return float(abs(self.energy[1] - self.energy[0]))


def in_slices(maps: np.ndarray) -> np.ndarray:
    """(band, kx, ky[, slice]) with the last axis always there."""
    return maps.reshape(*maps.shape[:3], -1)


def cell_sums(maps: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """(..., kx, ky) to (..., cell)."""
    sums = [np.bincount(cell.ravel() + 1, row)[1:] for row in maps.reshape(-1, cell.size)]
    return np.reshape(sums, (*maps.shape[:-2], cell.max() + 1))


def _cut(region: np.ndarray, cells: int) -> np.ndarray:
    i, j = np.nonzero(region)
    i, j = i - i.min(), j - j.min()
    rows, columns = i.max() + 1, j.max() + 1
    side = math.ceil(math.sqrt(cells * rows * columns / len(i)))
    cell = np.full(region.shape, -1, np.int32)
    box = i * side // rows * side + j * side // columns
    cell[region] = np.unique(box, return_inverse=True)[1]
    return cell


def _intensities(lines: Lines, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lines and background per electron, drawn towards those of the whole region."""
    amplitude = np.maximum(cell_sums(in_slices(lines.amplitude).sum(axis=3), cell).T, 0)
    background = np.zeros((len(amplitude), len(lines.edge)))
    if len(lines.shapes):
        terms = cell_sums(in_slices(lines.background).sum(axis=3), cell)
        background = np.maximum(terms.T @ lines.shapes, 0)
    bands = amplitude.shape[1]
    parts = np.hstack([amplitude, background])
    even = np.append(np.full(bands, 1 / bands), np.full(len(lines.edge), 1 / len(lines.edge)))
    usual = parts.sum(axis=0) / (parts.sum() or 1.0) + _FAINTEST**2 * even
    parts += _TRUSTED_ELECTRONS * bands * usual
    parts /= parts.sum(axis=1, keepdims=True)
    parts = np.maximum(parts, _FAINTEST * np.append(usual[:bands], even[bands:]))
    return np.ascontiguousarray(parts[:, :bands]), np.ascontiguousarray(parts[:, bands:])


def _smoothed(
    band: np.ndarray,
    seed: np.ndarray,
    error: np.ndarray,
    good: np.ndarray,
    tolerance: float,
    most: float,
) -> np.ndarray:
    """The stiffest spline surface, alone or on top of the seed, that stays close to ``band``.

    Failing that, it is the closest with at ``most`` so many splines a side.
    """
    if not good.any():
        return band
    i, j = np.nonzero(good.any(axis=2))
    box = np.s_[i.min() : i.max() + 1, j.min() : j.max() + 1]
    out, good = np.array(band, float), good[box]
    allowed = math.hypot(tolerance, float(np.median(error[box][good])))
    least = math.inf
    for surface in _stiffest_first(band[box], seed[box], good, allowed, most):
        if (misfit := _misfit(surface, band[box], good)) < least:
            out[box], least = surface, misfit
        if least <= allowed:
            break
    return out


def _misfit(surface: np.ndarray, band: np.ndarray, good: np.ndarray) -> float:
    """An RMS difference that a few stray nodes do not sway."""
    return 1.25 * float(np.abs(surface - band)[good].mean())


def _stiffest_first(
    band: np.ndarray, seed: np.ndarray, good: np.ndarray, allowed: float, most: float
) -> Iterator[np.ndarray]:
    if band.shape[2] > 1:
        # Slices that differ by little more than an offset share one shape.
        seen = good.max(axis=2)
        offsets = band[seen].mean(axis=0)
        weights = good.sum(axis=(0, 1)) / good.sum()
        shared = ((band - offsets) @ weights)[..., None]
        if _misfit(shared + offsets, band, good) <= allowed:
            for surface in _stiffest_first(shared, seed[..., :1], seen[..., None], allowed, most):
                yield surface + offsets
            return
    for splines in _SPLINES:
        if splines > most:
            return
        across, along = (_spline_space(size, splines) for size in band.shape[:2])
        for base in (0.0, seed):
            rest = np.moveaxis(band - base, 2, 0)
            yield base + np.moveaxis(across @ (across.T @ rest @ along) @ along.T, 0, 2)


def _spline_space(size: int, splines: int) -> np.ndarray:
    """Orthonormal columns that span so many cubic splines on ``size`` nodes."""
    if splines >= size:
        return np.eye(size)
    degree = min(3, splines - 1)
    knots = np.pad(np.linspace(0, size - 1, splines - degree + 1), degree, mode="edge")
    design = BSpline.design_matrix(np.arange(size, dtype=float), knots, degree)
    return np.linalg.qr(design.toarray())[0]

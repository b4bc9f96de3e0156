"""The data's own scales, in which every length of the solver is stated.

Directions are those of the picture: a slope of one runs from corner to corner.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .._core import FWHM_PER_SIGMA, map_on_cores
from ._edge import Edge

#: Anything broader than this share of the range is background, not a band.
WIDEST = 1 / 3
#: A theory's errors do not shrink with the lines, so the unit is at least this share of the range.
LEAST_UNIT = 1 / 25
#: A line counts as at most this many times wider along energy than across, however steep it is.
_STEEPEST = 5
#: Structure counts where it is this many standard deviations above the noise.
_SIGNIFICANT = 4
#: Differences of this order between neighbouring rows leave little but the noise.
_ORDER, _MOST_ROWS = 4, 200
#: Lines hold at least this share of the variance of the strongest structure.
_LEAST_CONTRAST = 0.03
#: A line is fitted in at least this many bins to its FWHM. Its variance then grows by under 4 %.
_BINS_A_LINE = 3.5
#: And a Fermi edge in this many to its kT, since the lines' shapes change quickly across it.
_BINS_A_KT = 2
#: A pass over so few voxels takes less time than the algebra that follows it.
_FEW_VOXELS = 200_000


@dataclass(frozen=True, eq=False)
class Scales:
    energy: np.ndarray  # the bins' centres, ascending
    #: The slope in eV Å of the picture's diagonal.
    aspect: float
    #: The typical FWHM across a line, as an energy.
    width: float
    #: The typical FWHM of a line along energy. Priors and reaches are in this unit.
    unit: float
    #: The variance of the noise over that of counted electrons.
    gain: float
    #: Each bin's efficiency, where they differ.
    stripes: np.ndarray | None
    #: The lowest energy that is fitted.
    bottom: float = -np.inf
    transposed: bool = False  # as the problem says
    #: The scales of the data's own bins, if each of these bins is several of those.
    finer: "Scales | None" = None

    @property
    def unmerged(self) -> "Scales":
        return self.finer or self

    @property
    def factor(self) -> int:
        """How many of the data's own bins each of these is."""
        return len(self.unmerged.energy) // len(self.energy)

    def merged(self, edge: Edge | None, spectra: int) -> "Scales":
        """With wider bins, as far as lines and edge allow and it pays. See `Counts.merged`."""
        widest = min(self.width / _BINS_A_LINE, edge.thermal / _BINS_A_KT if edge else np.inf)
        bins = len(self.energy)
        factor = int(min(widest / self.step, math.isqrt(bins) / 2, spectra * bins / _FEW_VOXELS))
        if factor < 2:
            return self

        def means(values: np.ndarray) -> np.ndarray:
            return values[bins % factor :].reshape(-1, factor).mean(axis=1)

        stripes = None if self.stripes is None else means(self.stripes)
        return replace(self, energy=means(self.energy), stripes=stripes, finer=self)

    def spread(self, table: np.ndarray) -> np.ndarray:
        """(row, energy) at the data's own bins."""
        rows = [np.interp(self.unmerged.energy, self.energy, row) for row in table]
        return np.array(rows, np.float32)

    @property
    def step(self) -> float:
        return float(self.energy[-1] - self.energy[0]) / (len(self.energy) - 1)

    @property
    def span(self) -> float:
        return self.step * len(self.energy)

    def position(self, energy: np.ndarray) -> np.ndarray:
        """Energies as fractional bin numbers."""
        return (energy - float(self.energy[0])) / self.step

    def slant(self, slope: np.ndarray) -> np.ndarray:
        """How much longer a band is than a flat one, and how much wider along energy."""
        return np.sqrt(1 + np.square(slope / float(self.aspect)))


def survey(
    cube: np.ndarray, energy: np.ndarray, near: np.ndarray, edge: Edge | None
) -> tuple[float | None, float | None, float]:
    """The FWHM in eV of the lines across and along energy, if there are any, and the noise's gain.

    ``cube`` is (*nodes, energy), and ``near`` weighs the energies at which bands are expected.
    """
    span, longest = (energy[1] - energy[0]) * len(energy), int(np.argmax(cube.shape[:-1]))
    cube = np.moveaxis(cube, longest, 0)
    weights = [near]
    if edge is not None:
        # An edge is sharper than the lines, and is none.
        below = (edge.shoulder - energy) / max(span / 10, 4 * edge.thermal)
        weights.append(near * np.clip(below, 0, 1) ** 2)
    curved = map_on_cores(lambda weight: _curved_at(cube, cube, weight), weights)
    (along, gain), again = curved[0], curved[-1][0]
    if edge is not None and (edge.plain or (along and again and along < again / 2)):
        along, near = again, weights[-1]
    seen, sideways = cube[..., near > 0.5 * near.max()], None
    if min(len(seen), seen.shape[-1]) > _ORDER * 2:
        # What depends on momentum alone may be the detector's gain.
        totals = seen.sum(axis=-1, keepdims=True)
        flat = totals * (seen.sum(axis=tuple(range(cube.ndim - 1))) / (totals.sum() + 1e-30))
        # The detector's rim is no line.
        lit = totals.reshape(len(seen), -1).sum(axis=1)
        inside = ndimage.distance_transform_edt(np.pad(lit > 0.1 * np.median(lit), 1))[1:-1]
        taper = np.clip(inside * 10 / len(seen) - 0.2, 0, 1)
        sideways = _curved_at(seen.T, (seen - flat).T, taper)[0]
    found = [span * share for share in (along, sideways) if share]
    across = float(np.sum(np.power(found, -2.0)) ** -0.5) if found else None
    return across, along and along * span, gain


def line_width(width: float, along: float | None) -> float:
    """The typical FWHM along energy, of lines that are ``width`` across."""
    return max(min(along or np.inf, _STEEPEST * width), width)


def _curved_at(cube: np.ndarray, rows: np.ndarray, near: np.ndarray) -> tuple[float | None, float]:
    """The FWHM, as a share of the last axis, at which ``rows`` are most curved beyond their noise.

    Also the noise's gain, given that the rows' intensities are ``cube``.
    """
    bins = len(near)
    near = near if near.sum() > 6 else np.ones(bins)
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, bins), 3) * near[:, None])[0]
    frequency = np.pi * np.arange(bins)
    widths = np.geomspace(1.5 / bins, max(WIDEST, 6 / bins), 40)
    sigma = widths[:, None] / FWHM_PER_SIGMA
    response = sigma**2.5 * frequency**4 * np.exp(-((frequency * sigma) ** 2))
    # Finely sampled rows share their noise with their neighbours.
    rows, totals = rows * near, cube @ near**2
    if joined := len(rows) // _MOST_ROWS:
        firsts = np.arange(0, len(rows), joined + 1)
        rows, totals = (np.add.reduceat(a, firsts) for a in (rows, totals))
    gain = 0.0
    rows = fft.dct(rows - rows @ trend @ trend.T, norm="ortho")
    found = []
    # Sparse spectra show their lines only once neighbours are added up.
    for _ in range(4):
        power, noise = _powers(rows)
        gain = gain or float(np.median(noise[bins // 2 :]) * bins / (totals.sum() + 1e-300) + 1e-30)
        independent = totals.sum() ** 2 / (np.sum(totals**2) + 1e-300) * near.mean() + 1e-300
        curved = response @ (power - noise)
        # The noise is itself estimated, from fewer rows, and so is its scale.
        scatter = 8 * (response**2 @ noise**2 + (response @ noise) ** 2 * 4 / bins)
        chance = _SIGNIFICANT * np.sqrt(scatter / independent)
        curved -= chance
        # Data without noise still have rounding errors.
        curved -= 1e-10 * response.sum(axis=1) * np.sum(totals**2) / bins
        if curved.max() > 0:
            # A mesh is sharper than the lines, but has little of their contrast.
            contrast = curved * widths**1.5
            curved[contrast < _LEAST_CONTRAST * contrast.max()] = 0
            tops = np.flatnonzero((curved[:-1] > curved[1:]) & (curved[:-1] > 0.3 * curved.max()))
            found.append(float(widths[tops[0] if len(tops) else np.argmax(curved)]))
            # That may be the spacing of lines which the noise still hides.
            if np.interp(found[-1] / 3, widths, chance) < 0.3 * curved.max():
                break
        for axis, length in enumerate(totals.shape):
            rows, totals = (
                np.add.reduceat(a, np.arange(0, length, 2), axis) for a in (rows, totals)
            )
    return min(found, default=None), gain


def _powers(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power of (*row, frequency) at each frequency, and the part of it that is noise.

    Noise is what changes from row to row. It need not be white, as interpolation and cameras make
    neighbours alike, so it is scaled to the whole power at the highest frequencies.
    """
    axes, finest = tuple(range(rows.ndim - 1)), slice(-max(rows.shape[-1] // 4, 1), None)
    power = np.square(rows).sum(axis=axes)
    if len(rows) <= 2 * _ORDER:
        return power, np.full(len(power), np.median(power[finest]))
    rough = np.square(np.diff(rows, _ORDER, axis=0)).sum(axis=axes) + 1e-300
    return power, rough * np.median(power[finest] / rough[finest])

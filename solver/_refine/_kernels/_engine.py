"""The two passes over voxels, which are all that a back end has to provide.

A spectrum is lines plus a background, cut off by the Fermi edge, followed by a loss tail, on top of
dark counts. `Layout` gives the order of its parameters. Energies ascend, and are counted in bins.

The likelihood is Poisson's, times an unknown gain for each spectrum that has a gamma prior. Where
that prior is flat, whatever scales a whole spectrum drops out: flux, the detector's outline, a
mesh. A steep band shows mostly in the spectra's totals, so there the gain is held near one.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._core import Counts

#: The terms of the trends with energy in the height and in the width of steep lines.
HEIGHT_TERMS, WIDTH_TERMS = 5, 3
#: The most terms in a background.
MOST_TERMS = 10


class Layout:
    """Where each parameter stands. The first ``fields`` vary with momentum; the rest do not."""

    def __init__(self, bands: int, terms: int) -> None:
        self.bands, self.terms = bands, terms
        self.energy, self.amplitude = slice(bands), slice(bands, 2 * bands)
        self.background = slice(2 * bands, 2 * bands + terms)
        self.dark = self.background.stop
        self.width = slice(self.dark + 1, self.dark + 1 + bands)
        self.level = self.width.stop
        self.fields = self.level + 1
        self.share = slice(self.fields, self.fields + bands)
        #: The momentum width; the edge's kT and what is left above it; the tail's size and length.
        self.blur, self.thermal, self.left, self.loss, self.length, first = range(
            self.share.stop, self.share.stop + 6
        )
        self.heights = slice(first, first + HEIGHT_TERMS)
        self.narrowing = slice(self.heights.stop, self.heights.stop + WIDTH_TERMS)
        self.parameters = self.narrowing.stop


class Spectra(NamedTuple):
    """One model spectrum a row, in float32."""

    position: np.ndarray  # (row, band)
    amplitude: np.ndarray  # (row, band + term + 1), in counts; the last is the dark counts a bin
    width: np.ndarray  # (row, band): the FWHM
    #: (row, band, 2): the derivatives of log width by the band's own parameter and by the blur's.
    chain: np.ndarray
    steepness: np.ndarray  # (row, band): how far each line follows the trends
    level: np.ndarray  # (row,)
    trust: np.ndarray  # (row,): the shape of the gain's prior, in counts
    window: np.ndarray  # (row, range, 2), int32: only bins in one of these ranges are fitted

    def take(self, rows: np.ndarray | slice) -> "Spectra":
        return Spectra(*(np.ascontiguousarray(part[rows]) for part in self))


class Tables(NamedTuple):
    """What all spectra share, in float32."""

    share: np.ndarray  # (band,): the Lorentzian part
    shapes: np.ndarray  # (term, energy)
    #: (2 + trend terms, energy): the factors on height and on 1 / width, then their derivatives.
    trends: np.ndarray
    stripes: np.ndarray  # (energy,): each bin's efficiency
    #: Bins for a unit of an energy and of the level; kT, or 0 without an edge, and the derivative
    #: of its logarithm; the share left above the edge; the tail's size, or 0; the share of the tail
    #: that passes each bin, and its derivative.
    scalars: np.ndarray


class Wanted(NamedTuple):
    """What a score is to hold."""

    chosen: np.ndarray  # the parameters of the gradient
    #: Residuals are summed over so many bins. With 0, the likelihood and misfits are not needed.
    block: int
    #: Which of the spectra each row of the counts is compared with. None stands for its own;
    #: otherwise `Score.shared_misfit` may pair any rows.
    rows: np.ndarray | None = None


class Score(NamedTuple):
    """How each row's counts compare with its model. All is zero for a row without counts."""

    gradient: np.ndarray  # (row, chosen), float32
    likelihood: np.ndarray  # its logarithm, less that of a model that matched every voxel
    electrons: np.ndarray  # within the window
    gain: np.ndarray  # the factor on the model that the counts call for
    misfit: np.ndarray  # the sum of squared residuals over blocks of bins
    expected_misfit: np.ndarray  # its mean for counted electrons
    shared_misfit: np.ndarray  # the sum of their products with those of the last row with counts


class Engine(Protocol):
    @property
    def name(self) -> str: ...

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, wanted: Wanted) -> Score: ...

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        """The Fisher information of one electron, as float32 (row, chosen, chosen) parameters."""
        ...

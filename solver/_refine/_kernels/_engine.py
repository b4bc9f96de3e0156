"""The two passes over voxels, which are all that a back end has to provide.

A spectrum's parameters are, in order: each band's energy, each band's log amplitude, each
background term's log amplitude, each band's width, each band's Lorentzian share, and the Fermi
edge's. The likelihood is Poisson, given the spectrum's total. That removes whatever scales a whole
spectrum: flux, exposure, the detector's outline and gain, and a matrix element common to all.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._core import EDGE_PARAMETERS, Counts, Tables

#: Added to every bin of the model, whose lines have areas near one, so that none is empty.
FLOOR = 1e-9


class Spectra(NamedTuple):
    """One model spectrum a row."""

    position: np.ndarray  # (row, band), float32, in bins
    amplitude: np.ndarray  # (row, band + term), float32
    shape: np.ndarray  # (row, band), int32: the nearest of the tabulated shapes
    #: (row, band, 4), float32: how far log width and Lorentzian share lie from that shape's, then
    #: the derivative of each by its parameter.
    departure: np.ndarray
    window: np.ndarray  # (row, band, 2), int32: only bins in one of these ranges are fitted

    def take(self, rows: np.ndarray | slice) -> "Spectra":
        return Spectra(*(part[rows] for part in self))

    @property
    def parameters(self) -> int:
        return 3 * self.position.shape[1] + self.amplitude.shape[1] + EDGE_PARAMETERS


class Score(NamedTuple):
    """How each row's counts compare with its model. All is zero for a row without counts."""

    gradient: np.ndarray  # (row, parameter), float32
    likelihood: np.ndarray  # logarithm
    electrons: np.ndarray  # within the window
    area: np.ndarray  # of the model within the window
    misfit: np.ndarray  # the sum of squared residuals over blocks of bins
    expected_misfit: np.ndarray  # its mean for counted electrons
    shared_misfit: np.ndarray  # the sum of their products with those of the last row with counts


class Engine(Protocol):
    name: str

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, block: int) -> Score: ...

    def information(self, spectra: Spectra, tables: Tables) -> np.ndarray:
        """The Fisher information of one electron, as float32 (row, parameter, parameter)."""
        ...

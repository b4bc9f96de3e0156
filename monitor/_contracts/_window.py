"""The histogram as it stood at one refresh."""

from dataclasses import dataclass

import numpy as np

from ...solver._core import Counts


@dataclass(frozen=True)
class Extent:
    """Which electrons a window held. Keeping this lets its counts go, which may be 150 MB."""

    first: int
    electrons: int
    full: bool


@dataclass(frozen=True, eq=False)
class RawView:
    """Events that cannot be calibrated. ``x``, ``y`` and ``tof`` are bin edges in steps."""

    image: np.ndarray
    x: np.ndarray
    y: np.ndarray
    spectrum: np.ndarray
    tof: np.ndarray
    #: How many were drawn from, those beyond the edges included.
    events: np.ndarray


@dataclass(frozen=True, eq=False)
class Window:
    """The electrons from ``start`` up to ``end``, in the events' own time.

    Binned electrons are numbered as they arrive, and the window holds the numbers from ``first``
    to ``first + electrons - 1``. That tells exactly how far two windows overlap.
    """

    counts: Counts
    start: float
    end: float
    first: int
    electrons: int
    #: Whether it has reached its length, with beam. A cumulative window always has.
    full: bool
    #: Events a second, binned or not, over the last refresh interval.
    rate: float
    #: Whether the beam was lost at the window's end.
    beam_lost: bool = False
    #: The share of the run's events that have fallen on the grid.
    binned_share: float = 1.0
    #: Set while there is no calibration, when ``counts`` mean nothing.
    raw: RawView | None = None

    @property
    def extent(self) -> Extent:
        return Extent(self.first, self.electrons, self.full)

    def shared(self, other: "Window | Extent") -> int:
        """How many electrons lie in both windows."""
        stop = min(self.first + self.electrons, other.first + other.electrons)
        return max(0, stop - max(self.first, other.first))

"""The histogram as it stood at one refresh."""

from dataclasses import dataclass

from ..solver._counts import Counts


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
    #: Whether it has reached its set length. A cumulative window always has.
    full: bool
    #: Events a second, binned or not, over the last refresh interval.
    rate: float
    #: Whether the beam was lost at the window's end.
    beam_lost: bool = False

    def shared(self, other: "Window") -> int:
        """How many electrons lie in both windows."""
        stop = min(self.first + self.electrons, other.first + other.electrons)
        return max(0, stop - max(self.first, other.first))

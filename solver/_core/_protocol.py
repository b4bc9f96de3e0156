"""What both reconstruction methods offer."""

from typing import Protocol

from ._counts import Counts
from ._fit import BandFit


class Tracker(Protocol):
    """Reconstructs one problem again and again, each time starting from its last result."""

    def fit(self, counts: Counts) -> BandFit:
        """Raises `TooFewElectrons`, and keeps its state, where the counts support no bands."""
        ...

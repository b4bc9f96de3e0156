"""What the monitor needs of the place where runs are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...solver._core import BandFit
from ._result import Counters, Result, Row
from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Beside the rows, all that is needed to carry a run on after a crash."""

    run: str
    #: The id that the run's batches carry; None until one has come.
    run_id: str | None
    metadata: Mapping[str, object]
    settings: Settings
    counters: Counters
    #: The number that the next binned electron will get.
    next_electron: int
    #: The time of the last event in the counters.
    counted_until: float
    #: The seed's bands that are followed, and how far each of the seed's bands was nudged, in eV.
    bands: tuple[int, ...]
    nudges: tuple[float, ...]
    #: The latest bands, which may be older than the latest refresh.
    fit: BandFit | None
    drift: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Resume:
    checkpoint: Checkpoint
    rows: Sequence[Row]


class Archive(Protocol):
    """Only the solver's thread calls this. After an `OSError`, nothing given is forgotten."""

    def begin(self, name: str) -> None:
        """Send what follows to a new file named after this run."""
        ...

    def log(self, time: float, command: str) -> None:
        """Record a command, as JSON, with the event time at which it took effect."""
        ...

    def write(self, result: Result, checkpoint: Checkpoint) -> None: ...

    def finish(self, result: Result, checkpoint: Checkpoint) -> None:
        """Store the final counters and the last histogram; ``result`` has been written before."""
        ...

    def save(self, result: Result, checkpoint: Checkpoint) -> str:
        """Write a snapshot to a file of its own, and return its name."""
        ...

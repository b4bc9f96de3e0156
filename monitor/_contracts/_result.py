"""What the monitor publishes. Any thread may hold it, since only the history ever changes."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from ...solver._core import NO_BAND, BandFit, Counts
from ._drift import DelayResponse, Drift, Dynamics
from ._window import RawView

State = Literal["waiting", "live", "alarm", "beam lost", "paused", "fault", "ended"]
#: What a row keeps of the `Dynamics`.
TIMING = ("time_zero", "time_zero_error", "lifetime", "lifetime_error")
#: The most rows that a `History` holds.
LIMIT = 4000


@dataclass(frozen=True)
class Counters:
    """Totals for the run. In events, received = binned + outside + rejected + dropped."""

    received: int = 0
    binned: int = 0
    outside: int = 0
    #: NaN coordinates, duplicates, missing columns, or events of a finished run.
    rejected: int = 0
    #: Let go under overload, or while paused.
    dropped: int = 0
    #: Events whose timestamp could not be right; they were binned at their arrival.
    retimed: int = 0
    lost_messages: int = 0
    rejected_messages: int = 0
    skipped_files: int = 0
    skipped_refreshes: int = 0
    failed_refreshes: int = 0


@dataclass(frozen=True, eq=False)
class Row:
    """The small part of a refresh, which the history keeps. Energies are in eV."""

    #: Counts up from 1 and never repeats within a run.
    number: int
    #: The window's end and start, in Unix seconds.
    time: float
    start: float
    electrons: int
    rate: float
    state: State
    full: bool = False
    #: The seed's number for each band of the fit and of the arrays here.
    bands: tuple[int, ...] = ()
    precision: float = math.nan
    #: Further acquisition needed to reach the target: 0 once there, NaN while unknown.
    seconds_to_target: float = math.nan
    #: (band, term): the bands' Zernike coefficients over the zone. None without bands.
    coefficients: np.ndarray | None = None
    #: None without bands or a reference.
    drift: Drift | None = None
    #: The config's tracked gaps, masses and energies, as (value, error).
    tracked: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    solve_seconds: float = math.nan
    #: The last command that had taken effect when the window closed.
    ticket: int = 0
    #: In ps. The lifetimes are for each band, and may be None where there are none.
    time_zero: float = math.nan
    time_zero_error: float = math.nan
    lifetime: np.ndarray | None = None
    lifetime_error: np.ndarray | None = None

    @property
    def alarm(self) -> bool:
        return self.drift is not None and bool(self.drift.alarms)


@dataclass(frozen=True, eq=False)
class Result:
    """One refresh. With too few electrons there is no ``fit``, and ``note`` says why."""

    row: Row
    run: str
    #: None for raw events, and in a run file that was saved without its histogram.
    counts: Counts | None
    fit: BandFit | None = None
    #: (band, kx, ky): the bands that drift is measured from.
    reference: np.ndarray | None = None
    response: DelayResponse | None = None
    note: str = ""
    #: In place of counts and bands, while the events are raw and there is no calibration.
    raw: RawView | None = None
    #: None without bands or a delay axis.
    dynamics: Dynamics | None = None
    #: (kx, ky, energy) on coarser nodes: the difference from the reference in units of its noise.
    evidence: np.ndarray | None = None
    #: (band, kx, ky): a cold start's guess, NaN out of view. Only `Status.preview` has one.
    coarse: np.ndarray | None = None

    @property
    def bands(self) -> tuple[int, ...]:
        return self.row.bands

    @property
    def no_band(self) -> bool:
        """Whether the electrons sufficed for a fit, but show no band."""
        return self.row.state == "waiting" and self.note.startswith(NO_BAND)


@dataclass(frozen=True)
class Playback:
    """Where a replay stands, in the events' own time. An infinite speed is flat out."""

    start: float
    end: float
    position: float
    speed: float


@dataclass(frozen=True)
class Status:
    """The monitor at this moment. It changes between refreshes too."""

    state: State
    #: The reason for the state, in a sentence.
    message: str
    run: str = ""
    metadata: Mapping[str, object] = field(default_factory=dict)
    counters: Counters = Counters()
    rate: float = 0.0
    electrons: int = 0
    #: Wall-clock seconds since the last result; NaN before the first.
    result_age: float = math.nan
    #: Present troubles and recent notices, in words.
    warnings: tuple[str, ...] = ()
    #: How many bands the seed offers.
    seed_bands: int = 0
    #: Rises whenever the history is cleared (a new run, a seek), so that viewers start afresh.
    epoch: int = 0
    playback: Playback | None = None
    #: Whether usable electrons are becoming fresh results. If not, ``message`` says why.
    healthy: bool = False
    #: Whether waiting may be enough: the source is heard, with no fault, pause or end of the run.
    working: bool = False
    #: To look at while a cold start runs. It has no fit, and is neither stored nor compared.
    preview: Result | None = None


class History:
    """A bounded history that spans the whole run. The run file keeps every row.

    When it is full, its older half is thinned out, sparing the rows at which the state changed.
    One thread appends, and any may read.
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._rows: tuple[Row, ...] = ()
        for row in rows:
            self.append(row)

    def append(self, row: Row) -> None:
        rows = (*self._rows, row)
        if len(rows) > LIMIT:
            old = rows[: LIMIT // 2]
            kept = [r for i, r in enumerate(old) if i % 2 == 0 or r.state != old[i - 1].state]
            # A state that flickers must not defeat the bound.
            rows = (*(kept if len(kept) < 0.9 * len(old) else old[::2]), *rows[LIMIT // 2 :])
        self._rows = rows

    def after(self, number: int) -> tuple[Row, ...]:
        rows = self._rows
        return rows[bisect_right(rows, number, key=lambda row: row.number) :]


class Sink(Protocol):
    def write(self, result: Result) -> None:
        """Take every refresh, in order."""
        ...

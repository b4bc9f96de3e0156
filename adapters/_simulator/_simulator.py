"""A stream of simulated electrons in which things go wrong on cue."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np

from ...monitor._contracts import TIME_COLUMN, EventBatch
from ...solver._core import InputError
from ._scene import Conditions, Specimen

Kind = Literal["charging", "band", "shape", "broadening", "flux", "tilt", "beam_loss"]
KINDS: tuple[str, ...] = get_args(Kind)
_KEYS = ("at", "size", "ramp", "until", "band")

#: A ramp is played as this many level steps.
_RAMP_STEPS = 200
_BATCH_EVENTS = 500_000


def parse_numbers(words: str, keys: Sequence[str]) -> dict[str, Any]:
    """The numbers in text such as ``at=20,size=0.02``."""
    given = {}
    for key, _, value in (pair.partition("=") for pair in words.split(",") if pair.strip()):
        if (key := key.strip()) not in keys:
            raise InputError(f"unknown key {key!r}; the keys are {', '.join(keys)}")
        try:
            given[key] = int(value) if key == "band" else float(value)
        except ValueError:
            raise InputError(f"{key} must be a number, not {value!r}") from None
    return given


@dataclass(frozen=True)
class Change:
    """Sets in ``at`` seconds from the start, over ``ramp`` seconds, and is undone at ``until``.

    ``size`` is in eV for charging, band, shape (an RMS) and broadening (added full width), and is
    a factor for flux. The kinds tilt, which reverses it, and beam_loss need none.
    """

    kind: Kind
    at: float = 0.0
    size: float = 0.0
    ramp: float = 0.0
    until: float = math.inf
    band: int = 0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"unknown change {self.kind!r}; choose from {', '.join(KINDS)}")
        if not all(map(math.isfinite, (self.at, self.size, self.ramp))):
            raise InputError(f"{self.kind}: at, size and ramp must be finite")
        if self.ramp < 0 or not self.until > self.at:
            raise InputError(f"{self.kind}: ramp must not be negative, and until must follow at")
        if self.size < 0 and self.kind in ("broadening", "flux"):
            raise InputError(f"{self.kind}: size must not be negative")

    @classmethod
    def parse(cls, words: str) -> "Change":
        """From text such as ``charging:at=20,size=0.02``."""
        kind, _, rest = words.partition(":")
        kind, given = kind.strip().lower().replace("-", "_"), parse_numbers(rest, _KEYS)
        change = cls(kind, **given)  # type: ignore[arg-type]
        if "size" not in given and kind not in ("tilt", "beam_loss"):
            raise InputError(f"{kind} needs a size, as in {kind}:at=20,size=0.02")
        return change

    def applied(self, to: Conditions, elapsed: float) -> Conditions:
        if not self.at <= elapsed < self.until:
            return to
        share = min(1.0, (elapsed - self.at) / self.ramp) if self.ramp else 1.0
        size = share * self.size
        match self.kind:
            case "charging":
                return replace(to, shift=to.shift + size)
            case "band":
                moved = {self.band: to.band_shifts.get(self.band, 0.0) + size}
                return replace(to, band_shifts={**to.band_shifts, **moved})
            case "shape":
                return replace(to, shape=to.shape + size)
            case "broadening":
                return replace(to, broadening=to.broadening + size)
            case "flux":
                return replace(to, flux=to.flux * (1 - share + size))
            case "tilt":
                return replace(to, tilt=to.tilt * (1 - 2 * share))
            case "beam_loss":
                return replace(to, flux=to.flux * (1 - share))

    def moments(self) -> np.ndarray:
        """The times at which the conditions step."""
        steps = _RAMP_STEPS if self.ramp else 0
        return np.append(np.linspace(self.at, self.at + self.ramp, steps + 1), self.until)


class Simulator:
    """Poisson arrivals at ``rate`` a second. It has no clock: time passes only in `advance`."""

    def __init__(
        self,
        scene: Specimen,
        rate: float,
        script: Iterable[Change] = (),
        seed: int | None = 0,
        start_time: float = 0.0,
        run: str = "",
    ) -> None:
        if not 0 < rate < math.inf:
            raise InputError(f"the rate must be positive, not {rate:g}")
        self.scene, self.rate, self.script = scene, rate, tuple(script)
        self.start_time, self.run = start_time, run
        self.elapsed, self.events = 0.0, 0
        self._rng = np.random.default_rng(seed)
        self._moments = np.unique(np.concatenate([[], *(c.moments() for c in self.script)]))
        # A change that the scene cannot play is refused now, not an hour into the run.
        for change in self.script:
            scene.draw(0, self._rng, change.applied(Conditions(), change.at))

    def conditions(self, elapsed: float) -> Conditions:
        """The truth at a number of seconds from the start."""
        conditions = Conditions()
        for change in self.script:
            conditions = change.applied(conditions, elapsed)
        return conditions

    def advance(self, seconds: float) -> EventBatch:
        """The electrons of the next ``seconds``, in order. The batch's time is that span's end."""
        start, end = self.elapsed, self.elapsed + seconds
        steps = self._moments[(self._moments > start) & (self._moments < end)]
        parts = []
        for first, last in pairwise([start, *steps, end]):
            conditions = self.conditions((first + last) / 2)
            n = self._rng.poisson(self.rate * conditions.flux * (last - first))
            # Normalised sums of exponential gaps are sorted uniform times, without the sort.
            arrivals = np.cumsum(self._rng.standard_exponential(n + 1))
            elapsed = first + arrivals[:-1] * ((last - first) / arrivals[-1])
            columns = self.scene.draw(n, self._rng, conditions, elapsed)
            parts.append(columns | {TIME_COLUMN: self.start_time + elapsed})
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        batch = EventBatch(columns, self.start_time + end, first_event=self.events, run=self.run)
        self.elapsed, self.events = end, self.events + len(batch)
        return batch

    def batches(
        self, seconds: float = math.inf, events: int | None = None, longest: float = math.inf
    ) -> Iterator[EventBatch]:
        """Advance until so many seconds or events from the start, in batches of bounded size."""
        peak = self.rate * math.prod(max(c.size, 1) for c in self.script if c.kind == "flux")
        step = min(longest, min(_BATCH_EVENTS, 2 * (events or _BATCH_EVENTS)) / peak)
        settled = self._moments[np.isfinite(self._moments)].max(initial=0)
        while self.elapsed < seconds and (events is None or self.events < events):
            dark = self.elapsed > settled and not self.conditions(self.elapsed).flux
            if dark and events and math.isinf(seconds):
                raise InputError(f"the beam is lost for good before {events:,} events have come")
            batch = self.advance(min(step, seconds - self.elapsed))
            if events is not None and self.events > events:
                batch = batch.rows(0, events - batch.first_event)
                batch = replace(batch, time=float(batch.columns[TIME_COLUMN][-1]))
            yield batch

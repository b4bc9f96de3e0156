"""One result with its history, as the panels read it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ....monitor._contracts import Result, Row, Settings, band_label
from ....solver._analysis import ZernikeBasis, zone_basis, zone_nodes
from ....solver._core import BandFit, Counts, Problem, Seed
from ._choice import Choice
from ._history import Traces
from ._words import clock, digits_for, local, number

T = TypeVar("T")

COARSE = "coarse bands, not yet fitted"


class NothingToDraw(Exception):
    """The message takes the panel's place."""


@dataclass(frozen=True, eq=False)
class Bands:
    """Maps shaped (band, kx, ky), in eV. ``numbers`` are the seed's."""

    numbers: Sequence[int]
    energy: np.ndarray
    supported: np.ndarray
    #: None for a past time, of which only the Zernike terms are kept.
    uncertainty: np.ndarray | None
    #: When they were measured, unless they are simply the latest.
    caption: str = ""

    def masked(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.supported, values, np.nan)


def usual_slice(result: Result | None, bins: int) -> int:
    """The bin of the fourth axis that has bands and lies nearest to the middle."""
    if result is None or result.fit is None:
        return bins // 2
    empty = ~result.fit.supported[:, ::3, ::3].any(axis=(0, 1, 2))
    return int(np.argmin(np.abs(np.arange(bins) - bins // 2) + bins * empty))


class Scene:
    def __init__(
        self,
        settings: Settings,
        result: Result | None,
        traces: Traces,
        find_row: Callable[[int], Row | None],
        preview: Result | None = None,
    ) -> None:
        #: What the panels of data and bands show instead, while a cold start runs.
        self.early = Scene(settings, preview, traces, find_row) if preview else None
        self.coarse = result.coarse if result else None
        self.settings, self.result, self.traces = settings, result, traces
        self.grid = settings.grid
        self.kx, self.ky = self.grid.node_axes[:2]
        self._find_row = find_row
        self._kept: dict[str, tuple[object, Any]] = {}

    def kept(self, name: str, key: object, make: Callable[[], T]) -> T:
        """What several panels need and is slow to make. Only the latest of each name is held."""
        held = self._kept.get(name)
        if held is None or held[0] != key:
            held = self._kept[name] = key, make()
        return held[1]

    @property
    def fit(self) -> BandFit:
        if self.result is None or self.result.fit is None:
            raise self._waiting()
        return self.result.fit

    @property
    def has_fit(self) -> bool:
        return self.result is not None and self.result.fit is not None

    @property
    def counts(self) -> Counts:
        if self.result is None:
            raise self._waiting()
        if self.result.counts is None:
            raise NothingToDraw("this run file holds no histogram")
        return self.result.counts

    @property
    def box(self) -> tuple[float, float, float, float]:
        """The left and bottom edges of the momentum grid, its width and its height."""
        kx, ky = self.grid.axes["kx"], self.grid.axes["ky"]
        return kx.min, ky.min, kx.max - kx.min, ky.max - ky.min

    def label(self, band: int, prefix: str = "band ") -> str:
        return band_label(band, self.settings.band_names, prefix)

    def covers(self, kx: np.ndarray | float, ky: np.ndarray | float) -> np.ndarray:
        left, bottom, width, height = self.box
        return np.logical_and(
            abs(kx - left - width / 2) <= width / 2, abs(ky - bottom - height / 2) <= height / 2
        )

    @cached_property
    def in_zone(self) -> np.ndarray:
        inside = zone_nodes((self.kx, self.ky), self.settings.zone)
        return inside if inside.any() else ~inside

    @cached_property
    def points(self) -> dict[str, tuple[float, float]]:
        """The zone's named points that lie on the grid."""
        named = self.settings.zone.points() if self.settings.zone else {}
        return {name: at for name, at in named.items() if self.covers(*at)}

    @cached_property
    def basis(self) -> ZernikeBasis:
        return zone_basis((self.kx, self.ky), self.settings.zone, self.settings.drift.order)

    @cached_property
    def local_time(self) -> tuple[float, str]:
        """The seconds that the beamline's clock is ahead of UTC, and the name of its zone."""
        now = local(self.traces["time"][-1] if len(self.traces) else 0)
        offset = now.utcoffset()
        return offset.total_seconds() if offset else 0.0, now.tzname() or "UTC"

    def on_time_axis(self, times: np.ndarray) -> np.ndarray:
        """Bokeh labels milliseconds as UTC, so the axis carries the local offset."""
        return 1000 * (times + self.local_time[0])

    def past_index(self, choice: Choice) -> int | None:
        """The row of the traces that lies nearest to the chosen past time."""
        if choice.past is None or not len(self.traces):
            return None
        return int(np.abs(self.on_time_axis(self.traces["time"]) - choice.past).argmin())

    def row(self, choice: Choice) -> Row:
        if self.result is None:
            raise self._waiting()
        index = self.past_index(choice)
        past = None if index is None else self._find_row(int(self.traces["number"][index]))
        return past or self.result.row

    def slice_index(self, choice: Choice) -> int | None:
        if self.grid.fourth is None:
            return None
        bins = self.grid.axes[self.grid.fourth].bins
        return min(
            usual_slice(self.result, bins) if choice.delay is None else choice.delay, bins - 1
        )

    def slice_words(self, choice: Choice) -> str:
        index, name = self.slice_index(choice), self.grid.fourth
        if index is None or name is None:
            return ""
        axis = self.grid.axes[name]
        value = number(axis.centres[index], digits_for(axis.step / 3))
        return f"{name} {value} {self.grid.unit(name)}".strip()

    def sliced(self, maps: np.ndarray, choice: Choice) -> np.ndarray:
        """``maps`` at the chosen bin of their last axis, if the grid has a fourth."""
        index = self.slice_index(choice)
        return maps if index is None else maps[..., index]

    def latest_bands(self, choice: Choice) -> Bands:
        if self.result and (coarse := self.coarse) is not None:
            return Bands(self.result.bands, coarse, np.isfinite(coarse), None, COARSE)
        fit = self.fit
        energy, error = self.sliced(fit.energy, choice), self.sliced(fit.uncertainty, choice)
        supported = self.sliced(fit.supported, choice) & np.isfinite(energy)
        numbers = self.result.bands if self.result else ()
        return Bands(
            numbers or range(len(fit.energy)), energy, supported, error, self.slice_words(choice)
        )

    def bands(self, choice: Choice) -> Bands:
        """The latest bands, or those of the chosen past time."""
        row = self.row(choice)
        if self.result is None or choice.past is None or row.number == self.result.row.number:
            return self.latest_bands(choice)
        if row.coefficients is None:
            raise NothingToDraw(f"there were no bands at {clock(row.time)}")
        basis, now, numbers = self.basis, self.result.row, row.bands
        if self.has_fit and now.coefficients is not None and now.bands == numbers:
            latest = self.latest_bands(choice)
            change = basis.surface(row.coefficients - now.coefficients)
            energy, supported = latest.energy + change, latest.supported
        else:
            energy, supported = basis.surface(row.coefficients), self.in_zone
        supported = supported & self.in_zone & np.isfinite(energy)
        caption = f"at {clock(row.time)}, drawn from their Zernike terms"
        return Bands(numbers, energy, supported, None, caption)

    def preprocessed(self, choice: Choice) -> np.ndarray:
        """The paper's preprocessing, as (kx, ky, energy). It is slow, and kept with the scene."""
        from ....solver._mrf import preprocess_for_display

        index, settings = self.slice_index(choice), self.settings
        axes, energy = self.grid.node_axes, self.grid.energy
        problem = Problem(axes, energy, Seed(1), settings.symmetry, settings.solver)
        return self.kept(
            "preprocessed", index, lambda: preprocess_for_display(problem, self.counts, index)
        )

    def _waiting(self) -> NothingToDraw:
        why = self.result.note if self.result else "The first refresh has not finished yet."
        if self.result and self.result.row.state == "fault":
            return NothingToDraw(f"no bands from this refresh\n{why}")
        if self.result and self.result.no_band:
            return NothingToDraw(f"no band\n{why}")
        return NothingToDraw(f"waiting for electrons\n{why}".strip())

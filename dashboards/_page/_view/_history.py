"""The history as columns, thinned for drawing without hiding anything that happened."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....monitor._contracts import MonitorView, Row

#: Beyond this many rows the older half is thinned. Alarms are kept apart, and never thinned.
MAX_ROWS = 40_000
MAX_EPISODES = 10_000
DRIFT_COLUMNS = ("distance", "noise_floor", "shift", "shift_error")
EDGE_COLUMNS = ("fermi_level", "fermi_level_error", "fermi_width", "fermi_width_error")
BAND_COLUMNS = {"shift": "band_shift", "distance": "band_distance", "width": "width_change"}

#: A column is named by a word, or by a word and a band's number or a tracked quantity's name.
Key = str | tuple[str, int | str]


@dataclass(frozen=True)
class Episode:
    """Consecutive refreshes of one ``kind``: alarm, notice or beam lost."""

    kind: str
    start: float
    end: float
    #: The last sentence of each kind of alarm, and the kinds that the last refresh raised.
    texts: dict[str, str]
    last_kinds: tuple[str, ...]
    ongoing: bool = True

    @property
    def words(self) -> str:
        last = [self.texts[kind] for kind in self.last_kinds]
        earlier = [f"Earlier: {text}" for text in self.texts.values() if text not in last]
        return "\n".join(last + earlier) if self.kind != "beam lost" else "The beam was lost."


@dataclass(frozen=True, eq=False)
class Traces:
    columns: dict[Key, np.ndarray] = field(default_factory=dict)
    episodes: tuple[Episode, ...] = ()

    def __len__(self) -> int:
        return len(self.columns.get("time", ()))

    def __getitem__(self, key: Key) -> np.ndarray:
        return self.columns[key] if key in self.columns else np.full(len(self), np.nan)

    def names(self, word: str) -> list:
        """The bands or tracked quantities that have a column under ``word``."""
        return [key[1] for key in self.columns if isinstance(key, tuple) and key[0] == word]

    def take(self, rows: np.ndarray) -> "Traces":
        return replace(self, columns={key: column[rows] for key, column in self.columns.items()})

    def last(self, seconds: float | None) -> "Traces":
        if seconds is None or not len(self):
            return self
        since = self["time"][-1] - seconds
        episodes = tuple(episode for episode in self.episodes if episode.end >= since)
        return replace(self.take(self["time"] >= since), episodes=episodes)

    def extremes(self, keys: Sequence[Key], buckets: int) -> np.ndarray:
        """The rows that hold each bucket's lowest and highest values, and the edges of gaps."""
        count = len(self)
        if count <= 2 * buckets:
            return np.arange(count)
        size = math.ceil(count / buckets)
        first = np.arange(0, count, size)
        kept = [np.array([0, count - 1])]
        for key in keys:
            values = np.pad(self[key], (0, -count % size), mode="edge").reshape(-1, size)
            gaps = np.isnan(values)
            kept.append(first + np.where(gaps, np.inf, values).argmin(axis=1))
            kept.append(first + np.where(gaps, -np.inf, values).argmax(axis=1))
            kept.append((first + gaps.argmax(axis=1))[gaps.any(axis=1)])
        return np.unique(np.minimum(np.concatenate(kept), count - 1))

    def extended(self, rows: Sequence[Row]) -> "Traces":
        old = len(self)
        columns = {key: np.append(self[key], np.full(len(rows), np.nan)) for key in self.columns}
        episodes = list(self.episodes)
        for at, row in enumerate(rows, old):
            for key, value in _values(row).items():
                if key not in columns:
                    columns[key] = np.full(old + len(rows), np.nan)
                columns[key][at] = value
            _follow(episodes, row)
        return Traces(columns, tuple(episodes[-MAX_EPISODES:]))


class TraceKeeper:
    """Follows a view's history. One thread at a time may update it."""

    def __init__(self, view: MonitorView) -> None:
        self._view = view
        self._epoch: int | None = None
        self._traces = Traces()

    def update(self, epoch: int) -> Traces:
        traces = self._traces if epoch == self._epoch else Traces()
        rows = self._view.history(int(traces["number"][-1]) if len(traces) else 0)
        traces = traces.extended(rows)
        if len(traces) > MAX_ROWS:
            old = len(traces) - MAX_ROWS // 2
            keys = ("distance", "shift", "rate")
            kept = traces.take(np.arange(old)).extremes(keys, MAX_ROWS // 40)
            traces = traces.take(np.append(kept, np.arange(old, len(traces))))
        self._epoch, self._traces = epoch, traces
        return traces

    def row(self, number: int) -> Row | None:
        """That row, or the next that the view still holds."""
        return next(iter(self._view.history(number - 1)), None)


def _values(row: Row) -> dict[Key, float]:
    values: dict[Key, float] = {"number": row.number, "time": row.time, "rate": row.rate}
    for name, (value, error) in row.tracked.items():
        values |= {("tracked", name): value, ("tracked error", name): error}
    if row.drift is not None:
        values |= {name: getattr(row.drift, name) for name in DRIFT_COLUMNS + EDGE_COLUMNS}
        for word, name in BAND_COLUMNS.items():
            bands = zip(row.bands, getattr(row.drift, name).tolist(), strict=False)
            values |= {(word, band): value for band, value in bands}
    return values


def _follow(episodes: list[Episode], row: Row) -> None:
    texts: dict[str, str] = {}
    if drift := row.drift:
        for alarm in drift.alarms + drift.notices:
            begun = texts.get(alarm.kind, "Notice:" if alarm in drift.notices else "")
            texts[alarm.kind] = f"{begun} {alarm.text}".strip()
    kind = "notice" if texts else ""
    if row.alarm or row.state == "beam lost":
        kind = "alarm" if row.alarm else "beam lost"
    if episodes and episodes[-1].ongoing:
        if episodes[-1].kind == kind:
            episodes[-1] = replace(
                episodes[-1], end=row.time, texts=episodes[-1].texts | texts, last_kinds=(*texts,)
            )
            return
        episodes[-1] = replace(episodes[-1], ongoing=False)
    if kind:
        episodes.append(Episode(kind, row.time, row.time, texts, (*texts,)))

"""The monitor's state for Prometheus."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from math import nan
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ....monitor._contracts import MonitorView, State

EVENT_COUNTERS = ("received", "binned", "outside", "rejected", "dropped", "retimed")


def make_registry(view: MonitorView, viewers: Callable[[], int]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_MonitorCollector(view, viewers))
    ProcessCollector(registry=registry)
    return registry


class _MonitorCollector(Collector):
    def __init__(self, view: MonitorView, viewers: Callable[[], int]) -> None:
        self._view, self._viewers = view, viewers

    def collect(self) -> Iterator[Metric]:
        status, result = self._view.status(), self._view.latest()
        for name, total in asdict(status.counters).items():
            name = f"events_{name}" if name in EVENT_COUNTERS else name
            words = f"{name.replace('_', ' ').capitalize()} in this run."
            yield CounterMetricFamily(f"bandwatch_{name}", words, total)

        states = GaugeMetricFamily("bandwatch_state", "1 for the present state.", labels=["state"])
        for state in get_args(State):
            states.add_metric([state], state == status.state)
        yield states

        row = result.row if result else None
        drift = row.drift if row else None
        for name, words, value in (
            ("healthy", "1 while usable electrons become fresh results.", status.healthy),
            ("events_per_second", "The count rate.", status.rate),
            ("window_electrons", "Electrons in the window.", status.electrons),
            ("result_age_seconds", "Time since the last result.", status.result_age),
            ("refresh_number", "The last result's number in its run.", row.number if row else 0),
            (
                "solve_seconds",
                "Time the last reconstruction took.",
                row.solve_seconds if row else nan,
            ),
            (
                "precision_ev",
                "RMS uncertainty of the least known band.",
                row.precision if row else nan,
            ),
            (
                "target_seconds",
                "Time still needed for the target.",
                row.seconds_to_target if row else nan,
            ),
            ("distance_ev", "Distance from the reference.", drift.distance if drift else nan),
            (
                "noise_floor_ev",
                "The distance that noise would give.",
                drift.noise_floor if drift else nan,
            ),
            ("shift_ev", "Rigid shift from the reference.", drift.shift if drift else nan),
            ("alarm", "1 while the last result has a drift alarm.", bool(row and row.alarm)),
            ("viewers", "Open pages.", self._viewers()),
        ):
            yield GaugeMetricFamily(f"bandwatch_{name}", words, value)

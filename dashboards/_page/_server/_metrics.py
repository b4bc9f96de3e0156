"""The monitor's state for Prometheus."""

from collections.abc import Iterator
from dataclasses import asdict
from math import nan
from types import SimpleNamespace
from typing import get_args

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ....monitor._contracts import MonitorView, Row, State

EVENT_COUNTERS = ("received", "binned", "outside", "rejected", "dropped", "retimed")
_DRIFT = ("distance", "noise_floor", "shift")
_NO_ROW = Row(0, nan, nan, 0, nan, "waiting")


def metrics_text(view: MonitorView, viewers: int) -> bytes:
    metrics = [*_metrics(view, viewers), *ProcessCollector(registry=None).collect()]
    return generate_latest(SimpleNamespace(collect=lambda: metrics))


def _metrics(view: MonitorView, viewers: int) -> Iterator[Metric]:
    status, result = view.status(), view.latest()
    for name, total in asdict(status.counters).items():
        name = f"events_{name}" if name in EVENT_COUNTERS else name
        words = f"{name.replace('_', ' ').capitalize()} in this run."
        yield CounterMetricFamily(f"bandwatch_{name}", words, total)

    states = GaugeMetricFamily("bandwatch_state", "1 for the present state.", labels=["state"])
    for state in get_args(State):
        states.add_metric([state], state == status.state)
    yield states

    row = result.row if result else _NO_ROW
    distance, floor, shift = (getattr(row.drift, name, nan) for name in _DRIFT)
    for name, words, value in (
        ("healthy", "1 while usable electrons become fresh results.", status.healthy),
        ("events_per_second", "The count rate.", status.rate),
        ("window_electrons", "Electrons in the window.", status.electrons),
        ("result_age_seconds", "Time since the last result.", status.result_age),
        ("refresh_number", "The last result's number in its run.", row.number),
        ("solve_seconds", "Time the last reconstruction took.", row.solve_seconds),
        ("precision_ev", "RMS uncertainty of the least known band.", row.precision),
        ("target_seconds", "Time still needed for the target.", row.seconds_to_target),
        ("distance_ev", "Distance from the reference.", distance),
        ("noise_floor_ev", "The distance that noise would give.", floor),
        ("shift_ev", "Rigid shift from the reference.", shift),
        ("alarm", "1 while the last result has a drift alarm.", row.alarm),
        ("viewers", "Open pages.", viewers),
    ):
        yield GaugeMetricFamily(f"bandwatch_{name}", words, value)

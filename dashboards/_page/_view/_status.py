"""The status strip in words, and what the controls need to know."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ....monitor._contracts import MonitorView, Result, Settings, Status, WindowSettings, band_label
from ....monitor._ingest import NO_AXES
from ._scene import COARSE, usual_slice
from ._words import UNKNOWN, clock, digits_for, duration, mev, number

MAX_TEXT = 500
MAX_METADATA = 200
#: Counters that rise in a healthy run too.
HARMLESS = ("received", "binned", "outside", "skipped_refreshes")


def describe(view: MonitorView) -> dict[str, Any]:
    status, result, settings = view.status(), view.latest(), view.settings
    row = result.row if result else None
    counters, electrons = asdict(status.counters), status.electrons
    if row and row.full and settings.window.rolls:
        # Between refreshes the histogram also holds those that are about to expire.
        electrons = min(electrons, row.electrons)
    texts = {name: f"{total:,}" for name, total in counters.items()} | {
        "state": status.state,
        "message": status.message,
        "run": status.run[:MAX_TEXT] or "unnamed run",
        "rate": f"{number(status.rate, 0)} /s",
        "electrons": f"{electrons:,}",
        "window": _window(settings.window),
        "age": duration(status.result_age),
        "result": f"no. {row.number:,} at {clock(row.time)}" if row else "none yet",
        "precision": mev(row.precision) if row else UNKNOWN,
        "target": f"target {settings.target_mev:g} meV",
        "warning": status.warnings[-1][:MAX_TEXT] if status.warnings else "",
        "more_warnings": f"+{len(status.warnings) - 1} more" if status.warnings[1:] else "",
    }
    texts["remaining"], texts["outlook"] = _outlook(result, settings)
    if status.preview and status.preview.coarse is not None:
        texts["message"] += f" The page shows {COARSE}."
    if status.playback:
        texts["position"] = clock(status.playback.position, date=True)
    # A result is late once it has missed several refreshes, and the solver's own time.
    usual = max(settings.refresh.seconds, row.solve_seconds if row else 0)
    late = status.state in ("live", "alarm") and status.result_age > 5 + 3 * usual
    troubles = [name for name, total in counters.items() if total and name not in HARMLESS]
    return {
        "texts": texts,
        "number": row.number if row else 0,
        "epoch": status.epoch,
        "flagged": troubles + ["age"] * bool(late and not status.playback),
        "tables": {
            "warnings": [[warning[:MAX_TEXT]] for warning in reversed(status.warnings)],
            "metadata": _rows(status.metadata),
        },
        "setup": _setup(status, result, settings),
    }


def _window(window: WindowSettings) -> str:
    if window.seconds:
        return f"last {window.seconds:g} s"
    return f"last {window.events:,} events" if window.events else "everything so far"


def _outlook(result: Result | None, settings: Settings) -> tuple[str, str]:
    seconds = result.row.seconds_to_target if result else math.nan
    if result is None or math.isnan(seconds):
        return UNKNOWN, "not known yet"
    if seconds <= 0:
        return "reached", "enough electrons"
    if math.isinf(seconds):
        return "out of reach", "as things stand"
    # A full rolling window gains nothing from waiting.
    capped = settings.window.rolls and result.row.full
    # "0 s" would read as reached.
    return duration(max(seconds, 1)), "needs a longer window" if capped else "at this rate"


def _rows(values: Mapping[str, object]) -> list[list[str]]:
    rows = []
    for key, value in list(values.items())[:MAX_METADATA]:
        if not isinstance(value, str):
            value = json.dumps(value, default=str, ensure_ascii=False)
        rows.append([str(key)[:MAX_TEXT], value[:MAX_TEXT]])
    return rows


def _setup(status: Status, result: Result | None, settings: Settings) -> dict[str, Any]:
    grid, playback = settings.grid, status.playback
    energy = grid.axes["energy"]
    setup: dict[str, Any] = {
        "paused": status.state == "paused",
        "window": settings.window.model_dump(),
        "target": settings.target_mev,
        "seed_bands": status.seed_bands,
        "labels": [band_label(band, settings.band_names) for band in range(status.seed_bands)],
        "bands": [int(band) for band in result.bands] if result else [],
        "energy": {"min": grid.energy[0], "max": grid.energy[-1], "step": energy.step},
        "tracked": list(settings.track),
        "raw": bool(result.raw) if result else settings.axes == NO_AXES,
        "cut": grid.is_cut,
        "fourth": None,
        "playback": None,
    }
    if grid.fourth:
        axis = grid.axes[grid.fourth]
        setup["fourth"] = {"name": grid.fourth, "unit": grid.unit(grid.fourth), "bins": axis.bins}
        setup["fourth"] |= {
            "usual": usual_slice(result, axis.bins),
            "first": axis.centres[0],
            "step": axis.step,
            "digits": digits_for(axis.step / 3),
        }
    if playback:
        setup["playback"] = {
            name: value if math.isfinite(value) else None
            for name, value in asdict(playback).items()
        }
    return setup

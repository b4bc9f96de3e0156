"""Every panel by name, with the two that are plain lists."""

import json

import numpy as np

from .._view import Choice, Scene, mev, number
from . import _bands, _data, _delay, _drift, _evidence, _fermi, _fit, _pump, _raw, _surfaces
from ._drawing import Drawing, Panel


def _draw_solver(scene: Scene, choice: Choice) -> Drawing:
    fit, row = scene.fit, scene.row(Choice())
    rows = [
        ("method", f"{fit.method} on {fit.backend}"),
        ("time taken", f"{number(row.solve_seconds, 2)} s"),
    ]
    for band, error, good in zip(
        scene.latest_bands(choice).numbers, fit.band_precision, fit.supported, strict=True
    ):
        rows.append(
            (
                scene.label(band),
                f"known to {mev(error)}, supported at {good.mean():.0%} of the grid",
            )
        )
    return Drawing(table=rows + [(name, _brief(value)) for name, value in fit.tuning.items()])


def _brief(value: object) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_brief, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _draw_settings(scene: Scene, choice: Choice) -> Drawing:
    given = scene.settings.model_dump(mode="json", exclude_none=True)
    rows = [
        (name, json.dumps(value, ensure_ascii=False).replace('"', ""))
        for name, value in given.items()
    ]
    return Drawing(table=rows)


PANELS = {
    panel.name: panel
    for panel in (
        _surfaces.PANEL,
        *_bands.PANELS,
        *_data.PANELS,
        *_fit.PANELS,
        *_fermi.PANELS,
        *_drift.PANELS,
        *_evidence.PANELS,
        *_delay.PANELS,
        *_pump.PANELS,
        *_raw.PANELS,
        Panel("solver", "Reconstruction", _draw_solver),
        Panel("settings", "Settings", _draw_settings),
    )
}

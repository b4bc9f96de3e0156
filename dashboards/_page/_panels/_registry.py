"""Every panel by name, with the two that are plain lists."""

import json

import numpy as np

from .._view import Choice, Scene, mev, number

# Importing a file enters its panels.
from . import _bands, _data, _delay, _drift, _evidence, _fermi, _fit, _pump, _raw, _surfaces  # noqa: F401
from ._drawing import PANELS as PANELS
from ._drawing import Drawing, panel


@panel("solver", "Reconstruction")
def _draw_solver(scene: Scene, choice: Choice) -> Drawing:
    fit, row = scene.fit, scene.row(Choice())
    rows = [
        ("method", f"{fit.method} on {fit.backend}"),
        ("time taken", f"{number(row.solve_seconds, 2)} s"),
    ]
    numbers = scene.latest_bands(choice).numbers
    for band, error, good in zip(numbers, fit.band_precision, fit.supported, strict=True):
        words = f"known to {mev(error)}, supported at {good.mean():.0%} of the grid"
        rows.append((scene.label(band), words))
    return Drawing(table=rows + [(name, _brief(value)) for name, value in fit.tuning.items()])


def _brief(value: object) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_brief, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


@panel("settings", "Settings")
def _draw_settings(scene: Scene, choice: Choice) -> Drawing:
    given = scene.settings.model_dump(mode="json", exclude_none=True)
    rows = [
        (name, json.dumps(value, ensure_ascii=False).replace('"', ""))
        for name, value in given.items()
    ]
    return Drawing(table=rows)

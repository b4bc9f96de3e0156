"""A panel, and the data that fill it."""

import base64
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from bokeh.models import Plot

from .._view import Choice, NothingToDraw, Scene
from ._plots import Theme


@dataclass(frozen=True)
class Drawing:
    """All text is shown as text. A drawing with a ``note`` shows that instead of its plot."""

    #: The rows of the plot's data sources, by name. Those left out are emptied.
    sources: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: New properties of the plot's other models, by name.
    models: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: The headline beside the title, and the line under the plot.
    reading: str = ""
    caption: str = ""
    #: (colour, kind of mark, text)
    legend: Sequence[tuple[str, str, str]] = ()
    table: Sequence[Sequence[str]] = ()
    note: str = ""
    #: Width over height of the data, where that has to be kept.
    shape: float | None = None
    #: Whatever else the panel's script needs.
    extra: Mapping[str, Any] = field(default_factory=dict)
    #: The number of the result that it shows.
    result: int = 0

    def to_json(self) -> str:
        return json.dumps(_plain(vars(self)), allow_nan=False, separators=(",", ":"))


@dataclass(frozen=True)
class Panel:
    name: str
    title: str
    draw: Callable[[Scene, Choice], Drawing]
    #: Makes the empty Bokeh plot, which is the same for every run. Tables have none.
    plot: Callable[[Theme], Plot] | None
    #: The fields of the choice that ``draw`` reads.
    uses: tuple[str, ...]
    #: Whether it shows the window that a cold start is working on, with the coarse bands.
    early: bool

    def render(self, scene: Scene, choice: Choice) -> Drawing:
        try:
            drawing = self.draw(scene.early if self.early and scene.early else scene, choice)
        except NothingToDraw as reason:
            drawing = Drawing(note=str(reason))
        return replace(drawing, result=scene.result.row.number if scene.result else 0)

    def is_slow(self, choice: Choice) -> bool:
        return "source" in self.uses and choice.source == "preprocessed"


Draw = Callable[..., Drawing]
PANELS: dict[str, Panel] = {}


def panel(
    name: str,
    title: str,
    plot: Callable[[Theme], Plot] | None = None,
    uses: tuple[str, ...] = (),
    early: bool = False,
    **given: Any,
) -> Callable[[Draw], Draw]:
    """Enter the decorated function in `PANELS`. It is passed ``given`` after the choice."""

    def enter(draw: Draw) -> Draw:
        PANELS[name] = Panel(name, title, partial(draw, **given), plot, uses, early)
        return draw

    return enter


def _plain(value: Any) -> Any:
    """Arrays become base64, as float32 where they are images. panels.js undoes this."""
    if isinstance(value, np.ndarray):
        packed = value.astype("<f4" if value.ndim > 1 else "<f8")
        data = base64.b64encode(packed.tobytes()).decode()
        return {"$array": data, "dtype": packed.dtype.name, "shape": packed.shape}
    if isinstance(value, Mapping):
        if any(not isinstance(key, str) for key in value):
            return {"$map": _plain(list(value.items()))}
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value

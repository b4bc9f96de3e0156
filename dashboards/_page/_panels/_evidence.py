"""The window less the reference, in units of the noise, through its strongest point."""

from functools import partial

import numpy as np
from bokeh.plotting import figure

from .._view import Choice, NothingToDraw, Scene, number
from . import _plots as plots
from ._bands import KX, momentum_plot, zone_marks
from ._data import ENERGY
from ._drawing import Drawing, panel

UNIT = "minus reference (σ)"
#: In σ. Noise alone seldom goes further, so the colours span at least this.
NOISE_REACH = 5.0


def _cut_plot(theme: plots.Theme) -> figure:
    return plots.add_curves(plots.image_plot(theme, KX, ENERGY, "coolwarm", UNIT), 1.5)


@panel("evidence_cut", "Evidence: cut", _cut_plot, cut=True)
@panel("evidence_map", "Evidence: map", partial(momentum_plot, colours="coolwarm", unit=UNIT))
def _draw(scene: Scene, choice: Choice, cut: bool = False) -> Drawing:
    if scene.result is None or (evidence := scene.result.evidence) is None:
        raise NothingToDraw("no comparison with a reference")
    peak = np.unravel_index(np.abs(evidence).argmax(), evidence.shape)
    strongest, axes = float(evidence[peak]), [scene.grid.axes[n] for n in ("kx", "ky", "energy")]
    stands_out = abs(strongest) > NOISE_REACH or scene.result.row.alarm
    at = peak if stands_out else [size // 2 for size in evidence.shape]
    # Each of the evidence's nodes joins this many of the grid's, and the last may overhang.
    steps = [a.step * np.ceil(a.bins / size) for a, size in zip(axes, evidence.shape, strict=True)]
    _, ky, energy = (a.min + (i + 0.5) * step for a, i, step in zip(axes, at, steps, strict=True))
    up, values = (2, evidence[:, at[1]]) if cut else (1, evidence[..., at[2]])
    box = axes[0].min, axes[up].min, steps[0] * len(values), steps[up] * values.shape[1]
    sources = plots.images((values, *box))
    top = max(plots.ceiling(values, 99.5), NOISE_REACH)
    colours = {"colours": {"low": -top, "high": top}}
    if not cut:
        reading, shape = f"{number(energy, 3)} eV", box[2] / box[3]
        return Drawing(sources | zone_marks(scene), colours, reading, shape=shape)
    bands, row = scene.latest_bands(Choice(delay=0)), np.abs(scene.ky - ky).argmin()
    # The present bands may have followed the very change that is to be shown.
    before = bands.energy if scene.result.reference is None else scene.result.reference
    lines = zip(bands.masked(before)[..., row], bands.numbers, strict=True)
    words = f"through the strongest {'gain' if strongest > 0 else 'loss'}, {abs(strongest):.0f}σ"
    return Drawing(
        sources | plots.curves(*((scene.kx, e, None, plots.band_colour(n)) for e, n in lines)),
        colours,
        reading=f"ky = {number(ky, 2)} 1/Å",
        caption=words if stands_out else "no single place stands out from the noise",
        legend=[(plots.QUIET, "line", "reference")],
    )

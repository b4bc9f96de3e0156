"""The bands as stacked surfaces. web/scripts/surfaces.js draws them."""

import math

import numpy as np

from .._view import Choice, NothingToDraw, Scene
from . import _plots as plots
from ._drawing import Drawing, panel

#: About how many nodes are sent, over all bands, and at most how many along an axis.
NODES, SIDE = 40_000, 96


def _depth_inside(corners: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """How far each node lies inside a convex, anticlockwise outline; negative outside."""
    depth = np.full((len(kx), len(ky)), np.inf)
    for (x, y), (dx, dy) in zip(corners, np.roll(corners, -1, 0) - corners, strict=True):
        depth = np.minimum(depth, (dx * (ky - y) - dy * (kx[:, None] - x)) / math.hypot(dx, dy))
    return depth


@panel("surfaces", "Band surfaces", uses=("delay", "past"), early=True)
def _draw(scene: Scene, choice: Choice) -> Drawing:
    bands, zone = scene.bands(choice), scene.settings.zone
    if not (bands.supported & scene.in_zone).any():
        raise NothingToDraw("the data support no band inside the zone")
    side = min(SIDE, int(math.sqrt(NODES / len(bands.numbers))))
    kx, ky = plots.thinned(scene.kx, side), plots.thinned(scene.ky, side)
    energy = plots.thinned(bands.energy, side, side)
    # A surface ends where this passes one half, which can lie between the nodes.
    shown = plots.thinned(bands.supported.astype(np.float32), side, side) * np.isfinite(energy)
    outline: list[list[float]] = []
    if zone and not scene.in_zone.all():
        corners, cell = zone.outline(), max(scene.box[2] / len(kx), scene.box[3] / len(ky))
        shown = np.minimum(shown, 0.5 + _depth_inside(corners, kx, ky) / (3 * cell))
        outline = corners.tolist() if scene.covers(*corners.T).all() else []
    points = [[name, *at] for name, at in scene.points.items()]
    surfaces = [
        {"name": scene.label(b, ""), "colour": plots.band_colour(b), "energy": z, "shown": share}
        for b, z, share in zip(bands.numbers, energy, shown, strict=True)
    ]
    extra = {"surfaces": surfaces, "kx": kx, "ky": ky, "zone": outline, "points": points}
    return Drawing(caption=bands.caption, extra=extra | {"palette": plots.palette("viridis")})

"""A first config for an analyser, which holds what its first sweep settles."""

import json

import numpy as np
import xarray as xr

from ...monitor._contracts import printable
from ._starter import ENERGY_BINS

WINDOW_SWEEPS = 3


def sweep_config(cube: xr.DataArray, source: str) -> str:
    """``cube`` comes from `to_momentum`."""
    geometry = json.loads(cube.attrs["geometry"])
    # Sweeps vary a little, so a map is one that is nearly complete.
    sweeps = 0.99 if "ky" in cube.dims else WINDOW_SWEEPS - 0.5
    electrons = float(cube.where(cube["covered"]).sum()) / geometry.get("counts_per_electron", 1)
    lines = [
        f"# Written by `bandwatch init` from {printable(source)}.",
        "version: 1",
        "",
        *(f"# {printable(note)}" for note in cube.attrs["assumptions"].splitlines()),
        "geometry:",
        *(f"  {key}: {json.dumps(value)}" for key, value in geometry.items()),
        "",
        "# min and max are the outer edges, in 1/Å and in eV from the Fermi level. Narrow them to",
        "# the bands that you want to watch.",
        "axes:",
        *(_axis(cube, str(name)) for name in cube.dims),
        "",
        "# The bands come from the latest sweeps that together hold this many electrons.",
        f"window: {{events: {max(round(sweeps * electrons), 1)}}}",
        "",
        "# Find this many bands in the data. Better, where you know them: give a seed.",
        "bands: {count: 1}",
    ]
    return "\n".join(lines) + "\n"


def _axis(cube: xr.DataArray, name: str) -> str:
    centres, covered = cube[name].to_numpy(), cube["covered"]
    half = np.ptp(centres) / (len(centres) - 1) / 2
    if name in covered.dims and covered.any():
        centres = centres[covered.any([dim for dim in covered.dims if dim != name])]
    bins = len(centres) // -(-len(centres) // ENERGY_BINS[1])
    low, high = centres[0] - half, centres[-1] + half
    return f"  {name}: {{min: {low:.6f}, max: {high:.6f}, bins: {bins}}}"

"""A simulated sample and its theory as xarray objects."""

import numpy as np
import xarray as xr

from ...monitor._offline import standard_cube
from ...solver._core import InputError
from ._catalogue import model
from ._scene import Specimen, histogram


def simulate_cube(scene: str | Specimen, electrons: float, seed: int | None = 0) -> xr.DataArray:
    """The histogram of that many electrons from a scene, or from a built-in model by name."""
    scene = model(scene) if isinstance(scene, str) else scene
    grid = scene.grid
    cube = histogram(scene, grid, electrons, np.random.default_rng(seed))
    coords = {name: grid.axes[name].centres for name in grid.names}
    return standard_cube(xr.DataArray(cube, coords, name="intensity"))


def theory_bands(scene: str | Specimen) -> xr.DataArray:
    """The scene's imperfect theory, as (band, kx, ky), or as (band,) where it is flat."""
    seed = (model(scene) if isinstance(scene, str) else scene).seed
    if seed.energy is None:
        raise InputError("a measured cube comes with no theory")
    coords = {
        "band": np.arange(seed.count),
        **dict(zip(("kx", "ky"), seed.axes or (), strict=False)),
    }
    return xr.DataArray(seed.energy, coords, name="energy")

"""A measured cube, redrawn as single electrons."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from ...monitor._contracts import Axis, Grid
from ...monitor._offline import as_cut, as_row, is_even, standard_cube
from ...solver._core import InputError, Seed, Symmetry, Zone
from ._scene import UNDISTURBED, Bowl, Columns, Conditions

_MAX_TILT = 0.9
#: The width given to the bin of an axis that has only one.
_LONE_BIN = 0.02


@dataclass(frozen=True, eq=False)
class MeasuredSpecimen:
    """Electrons fall in each voxel in proportion to its intensity, and evenly within it."""

    grid: Grid
    #: The running sum of the intensity, over the voxels in the grid's order.
    cumulative: np.ndarray
    seed: Seed = field(default_factory=lambda: Seed(2))
    symmetry: Symmetry = field(default_factory=Symmetry)
    zone: Zone | None = None

    @classmethod
    def of(cls, cube: xr.DataArray) -> "MeasuredSpecimen":
        """NaN and negative intensities are dark. A cut is laid along kx, at ky = 0."""
        cube, axes = standard_cube(cube), {}
        if "kx" not in cube.dims or "ky" not in cube.dims:
            cube = as_row(as_cut(cube))
        for name in map(str, cube.dims):
            centres = np.sort(cube[name].to_numpy().astype(float))
            half = np.ptp(centres) / (len(centres) - 1) / 2 if len(centres) > 1 else _LONE_BIN / 2
            if not is_even(centres):
                raise InputError(f"the {name} axis is not evenly spaced")
            axes[name] = Axis(min=centres[0] - half, max=centres[-1] + half, bins=len(centres))
        grid = Grid(axes)
        values = cube.sortby(list(grid.names)).transpose(*grid.names).to_numpy()
        cumulative = np.cumsum(np.where(np.isfinite(values) & (values > 0), values, 0), dtype=float)
        if not cumulative[-1]:
            raise InputError("the cube holds no intensity")
        return cls(grid, cumulative)

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        conditions: Conditions = UNDISTURBED,
        elapsed: np.ndarray | None = None,
    ) -> Columns:
        """``n`` electrons as float32 columns. A change of energy may take some off the grid."""
        if conditions.band_shifts:
            raise InputError("one band of a measured cube cannot be moved: its bands are not known")
        voxels = self._voxels(n, rng) if conditions.tilt == 1 else self._tilted(n, rng, conditions)
        columns = {}
        for name, index in zip(
            self.grid.names, np.unravel_index(voxels, self.grid.shape), strict=True
        ):
            axis = self.grid.axes[name]
            # The margin keeps rounding to float32 from crossing into the next voxel.
            columns[name] = axis.min + (index + rng.uniform(1e-3, 1 - 1e-3, n)) * axis.step
        columns["energy"] += conditions.shift
        if conditions.shape:
            bowl = Bowl.over(*np.meshgrid(*self.grid.node_axes[:2]))
            columns["energy"] += conditions.shape * bowl(columns["kx"], columns["ky"])
        if conditions.broadening:
            columns["energy"] += conditions.broadening / 2 * rng.standard_cauchy(n)
        return {name: column.astype(np.float32) for name, column in columns.items()}

    def _voxels(self, n: int, rng: np.random.Generator) -> np.ndarray:
        # Sorted queries walk the table once, where random ones would miss the cache at each step.
        levels = np.sort(rng.random(n)) * self.cumulative[-1]
        return rng.permutation(np.searchsorted(self.cumulative, levels, side="right"))

    def _tilted(self, n: int, rng: np.random.Generator, conditions: Conditions) -> np.ndarray:
        keep = (1 + conditions.tilt * self._slope) / (1 + self._slope)
        keep /= keep.max()
        voxels = np.empty(0, np.int64)
        while len(voxels) < n:
            more = self._voxels(2 * n, rng)
            kept = rng.random(2 * n) < keep[more // (self.grid.size // len(keep))]
            voxels = np.append(voxels, more[kept])
        return voxels[:n]

    @cached_property
    def _slope(self) -> np.ndarray:
        """At each (kx, ky), the plane that best fits the brightness, relative to its mean."""
        u, v = (k.ravel() for k in np.indices(self.grid.shape[:2]))
        brightness = np.diff(self.cumulative.reshape(len(u), -1)[:, -1], prepend=0)
        plane = np.column_stack([u - u.mean(), v - v.mean()])
        slope = plane @ np.linalg.lstsq(plane, brightness / brightness.mean() - 1)[0]
        return np.clip(slope, -_MAX_TILT, _MAX_TILT)

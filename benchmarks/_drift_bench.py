"""A drift watch fed with simulated windows, without the monitor's clocks and threads."""

from collections import deque

import numpy as np

from bandwatch.adapters._simulator._crystal import Crystal
from bandwatch.adapters._simulator._scene import UNDISTURBED, Columns, Conditions
from bandwatch.monitor._contracts._drift import Drift
from bandwatch.monitor._contracts._settings import DriftSettings, Settings
from bandwatch.monitor._contracts._window import Window
from bandwatch.monitor._drift._watch import DriftWatch
from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._fit import BandFit
from bandwatch.solver._core._problem import Problem, SolverOptions
from bandwatch.solver._tracker._choice import make_tracker


class DriftBench:
    """Each window holds the last ``parts`` lots of electrons, or all of them if that is None.

    The solver runs on the first window only. Later fits would merely offer starting points for
    large jumps, and would take most of the time.
    """

    def __init__(
        self,
        crystal: Crystal,
        seed: int = 0,
        parts: int | None = 1,
        options: SolverOptions | None = None,
    ) -> None:
        self.crystal, self.rng, grid = crystal, np.random.default_rng(seed), crystal.grid
        self.problem = Problem(
            grid.node_axes,
            grid.energy,
            crystal.seed,
            crystal.symmetry,
            options or SolverOptions(backend="numba"),
        )
        self.fit: BandFit | None = None
        self._lots: deque[np.ndarray] = deque(maxlen=parts)
        self._drawn = 0

    def watch(self, **drift: object) -> DriftWatch:
        settings = Settings(zone=self.crystal.zone, drift=DriftSettings.model_validate(drift))
        return DriftWatch(self.problem, settings)

    def draw(self, electrons: float, conditions: Conditions = UNDISTURBED) -> Window:
        return self.add(self.crystal.draw(self.rng.poisson(electrons), self.rng, conditions))

    def add(self, columns: Columns) -> Window:
        """The window after these electrons have come. Those off the grid are left out."""
        grid = self.crystal.grid
        axes = [(columns[name].astype(float), grid.axes[name]) for name in grid.names]
        index = np.array([np.floor((x - axis.min) / axis.step) for x, axis in axes], int)
        inside = np.all((index.T >= 0) & (grid.shape > index.T), axis=1)
        self._lots.append(np.ravel_multi_index(tuple(index[:, inside]), grid.shape))
        self._drawn += len(self._lots[-1])
        voxels = np.concatenate(self._lots)
        cube = np.bincount(voxels, minlength=grid.size).astype(np.uint32).reshape(grid.shape)
        first, full = self._drawn - len(voxels), self._lots.maxlen in (None, len(self._lots))
        return Window(Counts.from_dense(cube), first, self._drawn, first, len(voxels), full, 1.0)

    def fitted(self, window: Window) -> BandFit:
        self.fit = self.fit or make_tracker(self.problem).fit(window.counts)
        return self.fit

    def observe(self, watch: DriftWatch, window: Window) -> Drift:
        drift = watch.observe(window, self.fitted(window)).drift
        if drift is None:
            raise RuntimeError("the window gave no reference")
        return drift

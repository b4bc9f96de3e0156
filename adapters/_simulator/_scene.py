"""What the simulator draws electrons from, and the ways in which that can be disturbed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ...monitor._contracts import Grid, Settings
from ...solver._core import Seed, Symmetry, Zone

Columns = dict[str, np.ndarray]

_CHUNK = 1_000_000


@dataclass(frozen=True)
class Conditions:
    """How the sample and the beam differ from their undisturbed state. Energies are in eV."""

    #: Moves the whole spectrum, Fermi edge and background included, as charging does.
    shift: float = 0.0
    #: Moves single bands, by their number.
    band_shifts: Mapping[int, float] = field(default_factory=dict)
    #: The RMS of a bowl added to every band. Its mean over the zone is zero.
    shape: float = 0.0
    #: The full width of a Lorentzian that every line is convolved with.
    broadening: float = 0.0
    #: Multiplies the event rate.
    flux: float = 1.0
    #: Multiplies the matrix element's tilt; -1 reverses it.
    tilt: float = 1.0


UNDISTURBED = Conditions()


class Specimen(Protocol):
    """A sample under the beam, with the settings that suit it."""

    @property
    def grid(self) -> Grid: ...

    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def zone(self) -> Zone | None: ...

    @property
    def seed(self) -> Seed: ...

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        conditions: Conditions = UNDISTURBED,
        elapsed: np.ndarray | None = None,
    ) -> Columns:
        """``n`` electrons. ``elapsed`` holds their seconds since the start, for a moving stage."""
        ...


def settings_for(scene: Specimen, window: float, refresh: float, **sections: Any) -> Settings:
    """A monitor's settings for ``scene``. The window and the refresh are in seconds."""
    sections |= {"window": {"seconds": window}, "refresh": {"seconds": refresh}}
    return Settings(
        axes=dict(scene.grid.axes), symmetry=scene.symmetry, zone=scene.zone, **sections
    )


def histogram(
    scene: Specimen,
    grid: Grid,
    n: float,
    rng: np.random.Generator,
    conditions: Conditions = UNDISTURBED,
) -> np.ndarray:
    """``n`` electrons, less those that miss ``grid``, counted in an array of the grid's shape."""
    cube = np.zeros(grid.size, np.uint32)
    for start in range(0, int(n), _CHUNK):
        size = min(_CHUNK, int(n) - start)
        columns = scene.draw(size, rng, conditions)
        voxel, inside = np.zeros(size, np.int64), np.ones(size, bool)
        for name in grid.names:
            axis = grid.axes[name]
            index = np.floor((columns[name].astype(float) - axis.min) / axis.step)
            inside &= (index >= 0) & (index < axis.bins)
            voxel = voxel * axis.bins + index.astype(np.int64)
        np.add.at(cube, voxel[inside], np.uint32(1))
    return cube.reshape(grid.shape)


@dataclass(frozen=True)
class Bowl:
    """A paraboloid with mean 0 and RMS 1 over a region. Being round, it keeps any symmetry."""

    centre: tuple[float, float]
    mean: float
    spread: float

    @classmethod
    def over(cls, kx: np.ndarray, ky: np.ndarray) -> "Bowl":
        """The bowl for the region that the points (kx, ky) cover evenly."""
        squared = (kx - kx.mean()) ** 2 + (ky - ky.mean()) ** 2
        return cls((kx.mean(), ky.mean()), squared.mean(), squared.std() or 1.0)

    def __call__(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        squared = (kx - self.centre[0]) ** 2 + (ky - self.centre[1]) ** 2
        return (squared - self.mean) / self.spread

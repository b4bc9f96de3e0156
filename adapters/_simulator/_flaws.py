"""What a real sample, detector and theory add to the ideal picture."""

import math
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property

import numpy as np

from ...monitor._contracts import Axis, Grid
from ...solver._core import InputError, Seed, Symmetry, Zone
from ._catalogue import misshapen
from ._crystal import Crystal
from ._scene import UNDISTURBED, Columns, Conditions, Specimen
from ._simulator import parse_numbers

_HOT_PIXELS = 5
#: In bins. It is no whole number, since a real mesh is not aligned with the histogram.
_MESH_PITCH = 6.7
#: Drawing gives up after so many electrons in a row have missed the detector.
_PATIENCE = 10_000


@dataclass(frozen=True)
class Flaws:
    """Energies are in eV, momenta in 1/Å, and shares run from 0 to 1."""

    #: The share of electrons that lose energy, and the mean of their exponential loss.
    loss: float = 0.0
    loss_energy: float = 0.15
    #: The standard deviation of the momentum resolution.
    blur: float = 0.0
    #: The share of electrons that are counted twice.
    twice: float = 0.0
    #: The image is wider along kx by the share ``stretch``, and then moved by the offsets.
    stretch: float = 0.0
    offset_kx: float = 0.0
    offset_ky: float = 0.0
    #: The share of electrons that a wire of the mesh stops.
    mesh: float = 0.0
    #: The share of events that come from hot pixels.
    hot: float = 0.0
    #: How much lower the spectrum, with its Fermi edge, lies at the ends of kx than midway.
    curve: float = 0.0
    #: The RMS of a smooth error in the shape of each of the theory's bands.
    theory: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if name in ("loss", "twice", "mesh", "hot") and not 0 <= value <= 1:
                raise InputError(f"{name} is a share from 0 to 1, not {value:g}")
            if name in ("loss_energy", "blur", "theory") and value < 0:
                raise InputError(f"{name} must not be negative")
            if not math.isfinite(value):
                raise InputError(f"{name} must be finite")
        if self.stretch <= -1:
            raise InputError("stretch must be above -1")

    @classmethod
    def parse(cls, words: str) -> "Flaws":
        """From text such as ``loss=0.3,blur=0.04``."""
        return cls(**parse_numbers(words, [field.name for field in fields(cls)]))


@dataclass(frozen=True, eq=False)
class Flawed:
    """A specimen as an imperfect instrument shows it. Its settings know nothing of the flaws."""

    ideal: Specimen
    flaws: Flaws

    @property
    def grid(self) -> Grid:
        return self.ideal.grid

    @property
    def symmetry(self) -> Symmetry:
        return self.ideal.symmetry

    @property
    def zone(self) -> Zone | None:
        return self.ideal.zone

    @property
    def seed(self) -> Seed:
        if not self.flaws.theory:
            return self.ideal.seed
        return misshapen(self.ideal.seed, self.grid, self.flaws.theory, self.symmetry)

    def truth(self, conditions: Conditions = UNDISTURBED) -> np.ndarray:
        """A crystal's bands as (band, *nodes), where the detector shows them."""
        if not isinstance(self._source, Crystal):
            raise InputError("the bands of a measured cube are not known")
        kx, ky, *fourth = np.meshgrid(*self.grid.node_axes, indexing="ij", sparse=True)
        own = (kx - self.flaws.offset_kx) / (1 + self.flaws.stretch), ky - self.flaws.offset_ky
        return self._source.bands(*own, fourth[0] if fourth else None, conditions) - self._sag(kx)

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        conditions: Conditions = UNDISTURBED,
        elapsed: np.ndarray | None = None,
    ) -> Columns:
        """``n`` events inside the grid, false and repeated ones included."""
        columns = {name: np.empty(n, np.float32) for name in self.grid.names}
        missing, misses = np.arange(n), 0
        while True:
            times = None if elapsed is None else elapsed[missing]
            drawn = self._source.draw(len(missing), rng, conditions, times)
            seen = self._image(drawn, rng)
            for name, column in columns.items():
                column[missing] = drawn[name]
            missing, misses = missing[~seen], 0 if seen.any() else misses + len(seen)
            if not len(missing):
                break
            if misses > _PATIENCE:
                raise InputError("with these flaws no electron reaches the detector")
        self._add_hot_pixels(columns, rng)
        pairs = min(rng.binomial(n, self.flaws.twice / (1 + self.flaws.twice)), n // 2)
        first = 2 * rng.choice(n // 2, pairs, replace=False)
        for column in columns.values():
            column[first + 1] = column[first]
        return columns

    def _image(self, columns: Columns, rng: np.random.Generator) -> np.ndarray:
        """Move the electrons to where they are detected, and return which of them are."""
        flaws, n = self.flaws, len(columns["energy"])
        columns["kx"] *= 1 + flaws.stretch
        passing = np.ones(n)
        for name, offset in (("kx", flaws.offset_kx), ("ky", flaws.offset_ky)):
            if (axis := self.grid.axes[name]).bins > 1:
                columns[name] += rng.normal(offset, flaws.blur, n)
                passing *= 1 - flaws.mesh * (columns[name] / axis.step % _MESH_PITCH < 1)
        lost = rng.exponential(flaws.loss_energy, n) * (rng.random(n) < flaws.loss)
        columns["energy"] -= lost + self._sag(columns["kx"])
        seen = rng.random(n) < passing
        for name, axis in self.grid.axes.items():
            seen &= (axis.min <= columns[name].astype(float)) & (columns[name] < axis.max)
        return seen

    def _add_hot_pixels(self, columns: Columns, rng: np.random.Generator) -> None:
        """A camera's pixel is a point of a cut. A microscope's fires at any time of flight."""
        false = np.flatnonzero(rng.random(len(columns["energy"])) < self.flaws.hot)
        pixel, places = rng.integers(_HOT_PIXELS, size=len(false)), np.random.default_rng(0)
        for name in ("kx", "ky", "energy"):
            centres = self.grid.axes[name].centres
            if name == "energy" and self.grid.axes["ky"].bins > 1:
                columns[name][false] = rng.choice(centres, len(false))
            else:
                columns[name][false] = places.choice(centres, _HOT_PIXELS)[pixel]

    def _sag(self, kx: np.ndarray) -> np.ndarray:
        axis = self.grid.axes["kx"]
        return self.flaws.curve * (2 * (kx - axis.min) / (axis.max - axis.min) - 1) ** 2

    @cached_property
    def _source(self) -> Specimen:
        """A crystal is drawn beyond the detector's rim, whence electrons are carried in."""
        if not isinstance(self.ideal, Crystal):
            return self.ideal
        flaws, axes, tilt = self.flaws, dict(self.grid.axes), list(self.ideal.tilt)
        for i, (name, offset) in enumerate((("kx", flaws.offset_kx), ("ky", flaws.offset_ky))):
            if (axis := axes[name]).bins > 1:
                shrunk = max(0.0, 1 / (1 + flaws.stretch) - 1) * max(-axis.min, axis.max)
                margin = abs(offset) + 4 * flaws.blur + shrunk
                axes[name] = Axis(min=axis.min - margin, max=axis.max + margin, bins=axis.bins)
                tilt[i] *= axes[name].step / axis.step
        return replace(self.ideal, grid=Grid(axes), tilt=(tilt[0], tilt[1]))

"""The config's ``bands`` section, and what a band is called."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator, model_validator

from ...solver._core import FREE_ELECTRON
from ._section import Section

MAX_BANDS = 100
#: The keys that say where the bands start from. Giving one replaces the others.
SEED_KEYS = ("seed", "energies", "count", "parabola", "cone")
#: Characters. A longer name would not fit a legend or the title of a map.
_LONGEST_NAME = 40

Vector = tuple[float, float, float]


def band_label(number: int, names: Mapping[int, str], prefix: str = "band ") -> str:
    """What a person reads for the seed's band ``number``: its name, or else its number from 0.

    ``names`` is `Settings.band_names`. A name is the user's text, so never treat it as markup.
    """
    return names.get(number) or f"{prefix}{number}"


class _Shape(Section):
    #: eV from the Fermi level, at the centre.
    energy: float
    #: (kx, ky) in 1/Å. One number is the position along a cut, or along kx.
    centre: float | tuple[float, float] = 0.0

    def _offsets(self, plane: np.ndarray, along: np.ndarray | None) -> np.ndarray:
        """``plane`` is (*nodes, 2), and ``along`` the nodes' positions on a cut."""
        if isinstance(self.centre, tuple):
            return plane - self.centre
        return (plane if along is None else np.outer(along, [1, 0])) - [self.centre, 0]


class Parabola(_Shape):
    #: In electron masses, negative for holes; two for kx and ky.
    mass: float | tuple[float, float] | None = None
    #: In place of the mass: how far from its centre the band crosses the Fermi level, in 1/Å.
    k_fermi: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _curves(self) -> Self:
        if (self.mass is None) == (self.k_fermi is None):
            raise ValueError("give either mass or k_fermi")
        if not np.all(self.energy if self.mass is None else self.mass):
            raise ValueError("neither the mass, nor the energy that goes with k_fermi, can be 0")
        return self

    def bands(self, plane: np.ndarray, along: np.ndarray | None) -> np.ndarray:
        k = self.k_fermi
        curvature = -self.energy / k**2 if k else FREE_ELECTRON / np.array(self.mass)
        return self.energy + np.sum(curvature * self._offsets(plane, along) ** 2, axis=-1)[None]


class Cone(_Shape):
    """Two bands, the upper first."""

    #: ħv in eV Å; 10⁶ m/s is 6.58.
    velocity: float = Field(gt=0, le=100)
    gap: float = Field(0.0, ge=0)

    def bands(self, plane: np.ndarray, along: np.ndarray | None) -> np.ndarray:
        k = np.linalg.norm(self._offsets(plane, along), axis=-1)
        return self.energy + np.multiply.outer([1, -1], np.hypot(self.velocity * k, self.gap / 2))


class TheorySettings(Section):
    """What a calculation's files may lack."""

    #: eV, on the calculation's own scale.
    fermi_level: float | None = None
    #: The lattice vectors as rows, in Å.
    cell: tuple[Vector, Vector, Vector] | None = None
    #: Å, for momenta in 2π/alat.
    alat: float | None = Field(None, gt=0)
    #: The units of a .bxsf.
    k_unit: Literal["1/angstrom", "2pi/angstrom", "1/bohr", "2pi/bohr"] | None = None
    energy_unit: Literal["eV", "Ry", "Ha"] | None = None


class BandSettings(TheorySettings):
    seed: Path | None = None
    #: The plane to take from a calculation. Directions are in its Cartesian frame; kz is in 1/Å.
    normal: Vector = (0.0, 0.0, 1.0)
    kx_along: Vector | None = None
    kz: float = 0.0
    #: A calculation's bands that enter this range are taken; by default, the data's.
    energy_range: tuple[float, float] | None = None
    parabola: tuple[Parabola, ...] | None = Field(None, min_length=1, max_length=MAX_BANDS)
    cone: tuple[Cone, ...] | None = Field(None, min_length=1, max_length=MAX_BANDS)
    energies: tuple[float, ...] | None = Field(None, min_length=1, max_length=MAX_BANDS)
    count: int | None = Field(None, ge=1, le=MAX_BANDS)
    #: Which of the seed file's bands to use, counted from 0. They keep their numbers.
    select: tuple[int, ...] | None = Field(None, min_length=1)
    #: Complete a seed that covers only a wedge of the zone, by the symmetry and the lattice.
    tile: bool = False
    #: By the band's number. A list names the selected bands, or else the seed's, in their order.
    names: dict[NonNegativeInt, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _number_the_names(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or not isinstance(given.get("names"), list | tuple):
            return given
        names, select = given["names"], given.get("select")
        numbers = select if isinstance(select, list | tuple) else range(len(names))
        if len(numbers) != len(names):
            raise ValueError(f"select has {len(numbers)} bands, but names has {len(names)}")
        return {**given, "names": dict(zip(map(str, numbers), names, strict=True))}

    @field_validator("parabola", "cone", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, Mapping | _Shape) else given

    @field_validator("normal")
    @classmethod
    def _points_somewhere(cls, normal: Vector) -> Vector:
        if not any(normal):
            raise ValueError("a direction cannot be zero")
        return normal

    @field_validator("names")
    @classmethod
    def _tell_bands_apart(cls, names: dict[int, str]) -> dict[int, str]:
        for name in names.values():
            if not (name.strip() and name.isprintable() and len(name) <= _LONGEST_NAME):
                raise ValueError(f"a name is one line of 1 to {_LONGEST_NAME} characters")
        if len(set(names.values())) < len(names):
            raise ValueError("two bands have the same name")
        return names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.seed, self.energies, self.count, self.shapes))) != 1:
            raise ValueError("give exactly one of seed, energies and count, or parabolas and cones")
        return self

    @property
    def shapes(self) -> tuple[Parabola | Cone, ...]:
        return (*(self.parabola or ()), *(self.cone or ()))

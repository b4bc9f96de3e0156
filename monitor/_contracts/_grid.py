"""The histogram's axes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...solver._core import InputError
from ._section import Section
from ._units import conversion, quantity_of

MAX_BINS = 65_535
MAX_VOXELS = 1_000_000_000
UNITS = {"kx": "1/Å", "ky": "1/Å", "k": "1/Å", "energy": "eV", "delay": "ps"}


class Axis(Section):
    """Even bins between the outer edges ``min`` and ``max``.

    A bin includes its lower edge; the last also includes its upper one.
    """

    min: float
    max: float
    bins: int = Field(ge=1, le=MAX_BINS)
    unit: str | None = None

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.max <= self.min:
            raise ValueError(f"max ({self.max:g}) must lie above min ({self.min:g})")
        return self

    @property
    def step(self) -> float:
        return (self.max - self.min) / self.bins

    @property
    def centres(self) -> np.ndarray:
        return self.min + (np.arange(self.bins) + 0.5) * self.step


@dataclass(frozen=True)
class Grid:
    """Axes named kx, ky, energy and at most one more, which is named after its event column.

    In memory the order is kx, ky[, fourth], energy, which keeps each spectrum contiguous. A voxel
    number is the C-order index in that shape.
    """

    axes: Mapping[str, Axis]

    def __post_init__(self) -> None:
        for name in ("kx", "ky", "energy"):
            if name not in self.axes:
                raise InputError(f"the {name} axis is missing")
        if len(self.axes) > 4:
            raise InputError("at most one axis may be given besides kx, ky and energy")
        if self.size > MAX_VOXELS:
            raise InputError(f"{self.size:,} voxels exceed the limit of {MAX_VOXELS:,}")

    @property
    def fourth(self) -> str | None:
        return next((name for name in self.axes if name not in ("kx", "ky", "energy")), None)

    @property
    def is_cut(self) -> bool:
        """A cut is a map with one row, whose kx runs along it."""
        return self.axes["ky"].bins == 1

    @property
    def names(self) -> tuple[str, ...]:
        return ("kx", "ky", self.fourth, "energy") if self.fourth else ("kx", "ky", "energy")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes[name].bins for name in self.names)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def node_axes(self) -> tuple[np.ndarray, ...]:
        return tuple(self.axes[name].centres for name in self.names[:-1])

    @property
    def energy(self) -> np.ndarray:
        return self.axes["energy"].centres

    @property
    def delays(self) -> np.ndarray | None:
        """The fourth axis's centres in ps, if it is a time."""
        if self.fourth is None or quantity_of(unit := self.unit(self.fourth)) != "delay":
            return None
        return conversion(self.fourth, unit, "delay")(self.axes[self.fourth].centres)

    def unit(self, name: str) -> str:
        return self.axes[name].unit or UNITS.get(name, "")

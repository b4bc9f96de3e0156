"""The symmetry of the bands and the Brillouin zone. Momenta are in 1/Å, angles in degrees."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ._errors import InputError

MAX_ROTATION = 360


def rotation_matrix(degrees: float) -> np.ndarray:
    """The matrix that turns a column (kx, ky) anticlockwise."""
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[c, -s], [s, c]])


@dataclass(frozen=True)
class Symmetry:
    """A rotation axis through ``centre``, and a mirror line at ``mirror_angle`` from +kx."""

    rotation: int = 1
    mirror: bool = False
    mirror_angle: float = 90.0
    centre: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not 1 <= self.rotation <= MAX_ROTATION:
            raise InputError(f"rotation must be from 1 to {MAX_ROTATION}, not {self.rotation}")

    @property
    def order(self) -> int:
        return self.rotation * (2 if self.mirror else 1)

    def operations(self) -> np.ndarray:
        """The group as (order, 2, 2) matrices acting on ``k - centre``, the identity first."""
        turns = np.array([rotation_matrix(360 * i / self.rotation) for i in range(self.rotation)])
        if not self.mirror:
            return turns
        reflection = rotation_matrix(2 * self.mirror_angle) @ np.diag([1.0, -1.0])
        return np.concatenate([turns, turns @ reflection])


@dataclass(frozen=True)
class Stretched(Symmetry):
    """A symmetry seen through distorting optics, as fitted to data.

    kx is longer and ky shorter by the first share, and the two diagonals differ by the second.
    """

    stretch: tuple[float, float] = (0.0, 0.0)


def nudged(symmetry: Symmetry, move: np.ndarray, size: float) -> Stretched:
    """``move`` is the centre's in units of ``size``, the mirror's in radians, and a stretch."""
    centre = symmetry.centre + move[:2] * size
    angle = symmetry.mirror_angle + float(np.degrees(move[2])) * symmetry.mirror
    stretch = (frame_of(symmetry)[0] - (1, 0) + move[3:]).tolist()
    return Stretched(
        symmetry.rotation, symmetry.mirror, angle, tuple(centre.tolist()), tuple(stretch)
    )


def frame_of(symmetry: Symmetry) -> np.ndarray:
    """The matrix that takes the crystal's momenta to the data's, both from the centre."""
    along, diagonal = symmetry.stretch if isinstance(symmetry, Stretched) else (0.0, 0.0)
    return np.array([[1 + along, diagonal], [diagonal, 1 - along]])


def images(symmetry: Symmetry, points: np.ndarray) -> np.ndarray:
    """Where each operation takes (point, 2), as (operation, point, 2)."""
    frame = frame_of(symmetry)
    operations = frame @ symmetry.operations() @ np.linalg.inv(frame)
    return (points - symmetry.centre) @ operations.transpose(0, 2, 1) + symmetry.centre


@dataclass(frozen=True)
class Zone:
    """The region over which bands are compared.

    A hexagon needs ``lattice_constant`` (Å) and has its K points along ky. A rectangle needs one
    lattice constant, or two for kx and ky. A circle needs ``radius``. ``angle`` turns the zone
    anticlockwise about ``centre``.
    """

    shape: Literal["hexagon", "rectangle", "circle"]
    lattice_constant: float | tuple[float, float] | None = None
    radius: float | None = None
    angle: float = 0.0
    centre: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        name = "radius" if self.shape == "circle" else "lattice_constant"
        size = getattr(self, name)
        if size is None or not np.all(np.isfinite(size) & (np.asarray(size) > 0)):
            raise InputError(f"a {self.shape} needs a positive {name}")
        if self.shape == "hexagon" and np.ndim(size):
            raise InputError("a hexagon has one lattice_constant")

    def outline(self) -> np.ndarray:
        """The corners as (n, 2), anticlockwise; a circle gets 180."""
        if self.shape == "rectangle":
            half = np.pi / np.asarray(self.lattice_constant)
            corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * half
        else:
            sides = 180 if self.shape == "circle" else 6
            size = np.asarray(self.radius if self.shape == "circle" else self.lattice_constant)
            reach = size if self.shape == "circle" else 4 * np.pi / (3 * size)
            phase = np.radians(30 + 360 * np.arange(sides) / sides)
            corners = reach * np.column_stack([np.cos(phase), np.sin(phase)])
        return corners @ rotation_matrix(self.angle).T + self.centre

    def contains(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """Which points lie inside or on the outline; ``kx`` and ``ky`` broadcast."""
        if self.shape == "circle":
            return np.hypot(kx - self.centre[0], ky - self.centre[1]) <= np.asarray(self.radius)
        corners = self.outline()
        inside = np.ones(np.broadcast_shapes(np.shape(kx), np.shape(ky)), bool)
        for (x, y), (dx, dy) in zip(corners, np.roll(corners, -1, 0) - corners, strict=True):
            inside &= dx * (ky - y) - dy * (kx - x) >= -1e-12
        return inside

    def points(self) -> dict[str, tuple[float, float]]:
        """One of each high-symmetry point, in the order of the usual path."""
        corners = self.outline()
        named = {"Γ": np.array(self.centre)}
        if self.shape == "hexagon":
            named |= {"M": (corners[-1] + corners[0]) / 2, "K": corners[0]}
        elif self.shape == "rectangle":
            named |= {
                "X": (corners[-1] + corners[0]) / 2,
                "M": corners[0],
                "Y": (corners[0] + corners[1]) / 2,
            }
        return {name: (float(x), float(y)) for name, (x, y) in named.items()}

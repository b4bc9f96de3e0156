"""From emission angles to momenta, after Ishida and Shin, Rev. Sci. Instrum. 89, 043903 (2018)."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import constants

from .._contracts import Geometry
from ._settling import as_geometry
from ._standard import SCANS

#: The momentum in 1/Å of a free electron with 1 eV.
MOMENTUM = math.sqrt(2 * constants.m_e * constants.eV) / constants.hbar * constants.angstrom
#: The motor behind each angle, by configuration.
_MOTORS = {
    1: {"beta": "polar", "xi": "tilt"},
    2: {"beta": "tilt", "xi": "polar"},
    **{number: {"beta": "deflector", "xi": "tilt", "chi": "polar"} for number in (3, 4)},
}


def momenta(kinetic_energy: ArrayLike, alpha: ArrayLike, **geometry: Any) -> np.ndarray:
    """(kx, ky) in 1/Å, from eV above the vacuum level and degrees along the slit.

    Keywords are keys of the geometry section, such as ``configuration=2, beta=8, xi=5, xi0=2.5``.
    """
    known = as_geometry(geometry)
    pose = Pose(known, known.configuration or 1, known.beta, known.xi, known.chi)
    kinetic, alpha = np.broadcast_arrays(kinetic_energy, alpha)
    return MOMENTUM * np.sqrt(kinetic) * pose.plane(alpha)


@dataclass(frozen=True)
class Pose:
    """How sample and analyser stand: the readings in degrees, None for normal emission."""

    known: Geometry
    configuration: int
    beta: float | None
    xi: float | None
    chi: float | None

    @classmethod
    def of(cls, image: xr.DataArray, known: Geometry, mapping: bool, notes: list[str]) -> Self:
        """A motor's reading in a file means nothing until its normal emission is given.

        The exception is the angle that is stepped from image to image while ``mapping``.
        """
        scan = next((name for name in SCANS if name in image.dims), None)
        tilted = scan and re.search("(?i)tilt", image[scan].attrs.get("long_name", ""))
        number: int = known.configuration or (2 if tilted else 1)
        if scan:
            number = 2 - number % 2 + 2 * (scan == "deflector_angle")
        if number != known.configuration:
            notes.append(f"The configuration is taken for {number} (geometry.configuration).")
        readings: dict[str, Any] = dict.fromkeys(("beta", "xi", "chi"))
        for name, motor in _MOTORS[number].items():
            reading = image.attrs.get(f"{motor}_deg")
            own = "deflector_angle" if motor == "deflector" else "scan_angle"
            if name == "beta" and own in image.coords and not scan:
                reading = float(image[own])
            placed = getattr(known, f"{name}0") is not None
            if name == "beta" and scan:
                if not (placed or motor == "deflector"):
                    notes.append(
                        "Normal emission is taken to lie at a scan angle of 0 (geometry.beta0)."
                    )
            elif (given := getattr(known, name)) is not None:
                readings[name] = given
            elif reading is not None and (
                placed or motor == "deflector" or (name == "beta" and mapping)
            ):
                readings[name] = reading
            else:
                notes.append(
                    f"The {motor} angle is taken to be at normal emission "
                    f"(geometry.{name} and geometry.{name}0)."
                )
        return cls(known, number, **readings)

    def along_slit(self, alpha: np.ndarray) -> np.ndarray:
        """The share of the momentum that lies along the slit, which is a cut's axis."""
        return self._unturned(alpha, self.beta)[1 - self.configuration % 2]

    def plane(self, alpha: np.ndarray, beta: np.ndarray | None = None) -> np.ndarray:
        """The shares of the momentum along kx and ky, as (2, ...)."""
        u, v = self._unturned(alpha, self.beta if beta is None else beta)
        delta = self._radians("delta", self.known.delta)
        return np.array(
            [u * np.cos(delta) - v * np.sin(delta), u * np.sin(delta) + v * np.cos(delta)]
        )

    def _radians(self, name: str, reading: Any) -> Any:
        normal = getattr(self.known, f"{name}0", None) or 0.0
        angle = 0.0 if reading is None else np.radians(reading - normal)
        return -angle if name in self.known.flip else angle

    def _unturned(self, alpha: np.ndarray, beta: Any) -> tuple[np.ndarray, np.ndarray]:
        a, b = np.broadcast_arrays(self._radians("alpha", alpha), self._radians("beta", beta))
        x, c = self._radians("xi", self.xi), self._radians("chi", self.chi)
        sin, cos = np.sin, np.cos
        if self.configuration == 1:
            return sin(x) * cos(b) * cos(a) - cos(x) * sin(a), -sin(b) * cos(a)
        if self.configuration == 2:
            return sin(b) * cos(a - x), sin(a - x)
        eta = np.hypot(a, b)
        p, q = np.sinc(eta / np.pi) * np.array((-a, -b) if self.configuration == 3 else (-b, a))
        w = cos(eta)
        return p * cos(x) + (q * sin(c) + w * cos(c)) * sin(x), q * cos(c) - w * sin(c)

"""Masses, warping and energies near one point, from a cubic fitted to a band within a radius."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._core import FREE_ELECTRON, InputError, Symmetry

#: A value and its standard deviation.
Measured = tuple[float, float]

#: The powers of qx and qy in each term, by the number of momentum axes.
_POWERS = {
    1: np.array([[0], [1], [2], [3]]),
    2: np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2], [3, 0], [2, 1], [1, 2], [0, 3]]),
}
#: A fit that magnifies errors more than this is an extrapolation. A half disc stays below it.
_MAX_CONDITION = 300


@dataclass(frozen=True, eq=False)
class Surface:
    """One band on evenly spaced ``axes``: (k,) or (kx, ky)."""

    axes: tuple[np.ndarray, ...]
    energy: np.ndarray
    uncertainty: np.ndarray
    supported: np.ndarray
    #: How many nodes share one independent error.
    correlated_nodes: float = 1.0
    #: What the reconstruction imposed: images of a node repeat its error.
    symmetry: Symmetry | None = None

    def offsets(self, at: np.ndarray) -> np.ndarray:
        """Each node's momentum from ``at``, as (*nodes, axis)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1) - at

    def near(self, at: np.ndarray, radius: float) -> np.ndarray:
        return self.supported & (np.linalg.norm(self.offsets(at), axis=-1) <= radius)


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The cubic's coefficients about ``at``, in eV and Å, and their covariance."""

    at: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray

    def energy(self) -> Measured:
        return self._measure(lambda c: c[0])

    def mass(self) -> Measured:
        """In electron masses, from the curvature averaged over all directions."""
        return self._mass(lambda c: np.trace(self._curvature(c)) / len(self.at))

    def principal_masses(self) -> tuple[Measured, Measured]:
        """Along the directions of greatest and least curvature; of opposite signs at a saddle."""
        return (
            self._mass(lambda c: np.linalg.eigvalsh(self._curvature(c))[-1]),
            self._mass(lambda c: np.linalg.eigvalsh(self._curvature(c))[0]),
        )

    def principal_angle(self) -> Measured:
        """The direction of greatest curvature, in degrees from +kx, between 0 and 180."""
        c = self.coefficients
        here = complex(c[3] - c[5], c[4]) or 1.0
        error = self._measure(lambda c: np.angle(complex(c[3] - c[5], c[4]) / here))[1]
        return math.degrees(np.angle(here) / 2) % 180, min(math.degrees(error / 2), 90.0)

    def warping(self) -> Measured:
        """C in the term C·|q|³·cos(3φ + θ), in eV Å³."""
        # A length has no slope at zero, so its error is taken from those of its two components.
        parts = self._measure(lambda c: c[6] - c[8]), self._measure(lambda c: c[7] - c[9])
        size, error = np.hypot(*parts) / 4
        return float(size), float(error / math.sqrt(2))

    def stationary_step(self) -> np.ndarray:
        """Newton's step from ``at`` towards the nearest maximum, minimum or saddle."""
        slope = self.coefficients[1 : 1 + len(self.at)]
        return -np.linalg.lstsq(2 * self._curvature(self.coefficients), slope)[0]

    def _curvature(self, c: np.ndarray) -> np.ndarray:
        """Half the Hessian."""
        return c[2:3, None] if len(self.at) == 1 else np.array([[c[3], c[4] / 2], [c[4] / 2, c[5]]])

    def _mass(self, curvature: Callable[[np.ndarray], float]) -> Measured:
        value, error = self._measure(curvature)
        if abs(value) < 1e-9:
            return math.nan, math.nan
        return FREE_ELECTRON / value, FREE_ELECTRON * error / value**2

    def _measure(self, quantity: Callable[[np.ndarray], float]) -> Measured:
        c, steps = self.coefficients, 1e-6 * np.eye(len(self.coefficients))
        slope = np.array([quantity(c + step) - quantity(c - step) for step in steps]) / 2e-6
        return float(quantity(c)), math.sqrt(max(slope @ self.covariance @ slope, 0.0))


def fit_local(surface: Surface, at: np.ndarray, radius: float) -> LocalFit:
    """Raises `InputError` where too little of the disc is measured to carry a cubic."""
    powers, used = _POWERS[len(surface.axes)], surface.near(at, radius)
    design = np.prod((surface.offsets(at)[used] / radius)[:, None] ** powers, axis=-1)
    if len(design) < len(powers) + 2 or np.linalg.cond(design) > _MAX_CONDITION:
        place = ", ".join(f"{k:.3g}" for k in at)
        raise InputError(
            f"too few measured nodes ({len(design)}) lie within {radius:g} of ({place})"
        )
    weights = np.linalg.pinv(design) / radius ** powers.sum(axis=1)[:, None]
    # Each term's weights on the nodes' errors, as a map, so that a filter can correlate them.
    box = ndimage.find_objects(used.astype(int))[0]
    maps = np.zeros((len(powers), *used[box].shape))
    maps[:, used[box]] = weights * surface.uncertainty[used]
    covariance = maps.reshape(len(maps), -1) @ correlated(maps, surface).reshape(len(maps), -1).T
    covariance *= copies(surface, at, radius)
    return LocalFit(np.array(at), weights @ surface.energy[used], covariance)


def find_stationary(surface: Surface, start: np.ndarray, radius: float) -> np.ndarray:
    """The maximum, minimum or saddle within two radii of ``start``."""
    at = np.array(start, float)
    for _ in range(20):
        step = fit_local(surface, at, radius).stationary_step()
        length = float(np.linalg.norm(step))
        at += step * min(1.0, radius / 2 / (length or 1.0))
        if np.linalg.norm(at - start) > 2 * radius:
            break
        if length < radius / 100:
            return at
    place = ", ".join(f"{k:.3g}" for k in start)
    raise InputError(
        f"the band has no maximum, minimum or saddle within {2 * radius:g} of ({place})"
    )


def gap(upper: LocalFit, lower: LocalFit) -> Measured:
    (first, first_error), (second, second_error) = upper.energy(), lower.energy()
    return abs(first - second), math.hypot(first_error, second_error)


def best_covered(surface: Surface, candidates: np.ndarray, radius: float) -> np.ndarray:
    """The first of some equivalent points that is measured about as fully as any."""
    covered = np.array([surface.near(at, radius).sum() for at in candidates])
    return candidates[np.argmax(covered >= 0.8 * covered.max())]


def correlated(maps: np.ndarray, surface: Surface) -> np.ndarray:
    """Each map convolved with a correlation that is 1 at zero and sums to ``correlated_nodes``.

    A smoothness prior passes errors up to some wavenumber and hardly any beyond. A Gaussian
    spectrum falls too slowly for that, and would overstate the error of a curvature threefold.
    """
    nodes, shape = surface.correlated_nodes, maps.shape[1:]
    if nodes <= 1:
        return maps
    across = nodes ** (1 / len(shape))
    padded = [size + min(math.ceil(4 * across), 1000) for size in shape]
    cycles = np.meshgrid(*map(np.fft.fftfreq, padded), indexing="ij")
    # With these cut-offs exp(-(q / cut-off)⁴) has a mean of 1 / nodes.
    cut_off = (0.5516 if len(shape) == 1 else 0.5993) / across
    spectrum = np.exp(-((np.linalg.norm(cycles, axis=0) / cut_off) ** 4))
    axes = tuple(range(1, maps.ndim))
    waves = np.fft.fftn(maps, padded, axes) * spectrum / spectrum.mean()
    return np.fft.ifftn(waves, axes=axes).real[(slice(None), *map(slice, shape))]


def copies(surface: Surface, at: np.ndarray, radius: float) -> float:
    """How many times over the disc holds each independent node."""
    if surface.symmetry is None or len(at) != 2:
        return 1.0
    about = at - surface.symmetry.centre
    apart = np.linalg.norm(surface.symmetry.operations() @ about - about, axis=1)
    half = np.minimum(apart / (2 * radius), 1.0)
    return float(np.sum(np.arccos(half) - half * np.sqrt(1 - half**2)) * 2 / np.pi)

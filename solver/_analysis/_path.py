"""Paths through momentum space, such as Γ–M–K–Γ."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core import InputError, Zone, rotation_matrix

Point = str | tuple[float, float]


@dataclass(frozen=True, eq=False)
class KPath:
    """Even steps along straight legs. ``distance`` and ``corners`` count from the start."""

    kx: np.ndarray
    ky: np.ndarray
    distance: np.ndarray
    corners: tuple[float, ...]
    labels: tuple[str, ...]


def parse_points(words: str) -> list[Point]:
    """Names and momenta, from ``G-M-K-G``, ``GMKG``, ``Γ,M,K`` or ``(0,0) (0.5,-1)``."""
    points: list[Point] = []
    for pair, name in re.findall(r"\(([^()]*)\)|((?i:gamma)|[^\s,;–-]'?)", words):
        try:
            kx, ky = map(float, pair.split(",")) if not name else (0.0, 0.0)
        except ValueError:
            raise InputError(f"({pair}) is not a momentum; write (kx, ky)") from None
        points.append(name or (kx, ky))
    return points


def locate(point: Point, zone: Zone | None) -> np.ndarray:
    """The momentum of a point. A prime names the next one of its kind, anticlockwise."""
    if not isinstance(point, str):
        if np.shape(point) != (2,) or not np.isfinite(point).all():
            raise InputError(f"{point} is not a momentum (kx, ky)")
        return np.array(point, float)
    name, named = _spelt(point), zone.points() if zone else {"Γ": (0.0, 0.0)}
    if name.rstrip("'") not in named:
        if zone is None:
            raise InputError(f"the point {point} needs a zone in the config; or give (kx, ky)")
        raise InputError(f"a {zone.shape} has no point {point}, only {', '.join(named)}")
    return _orbit(np.array(named[name.rstrip("'")]), zone)[1 if name.endswith("'") and zone else 0]


def equivalents(point: Point, zone: Zone | None) -> np.ndarray:
    """The point as (n, 2), then the zone's other points of that name."""
    k = locate(point, zone)
    return _orbit(k, zone) if isinstance(point, str) else k[None]


def k_path(points: str | Sequence[Point], zone: Zone | None, step: float) -> KPath:
    """The path through ``points``, sampled about every ``step`` 1/Å."""
    points = parse_points(points) if isinstance(points, str) else points
    corners = np.array([locate(point, zone) for point in points]).reshape(-1, 2)
    legs = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    if not legs.size or not legs.all():
        raise InputError("a path needs at least two points, each different from the last")
    marks = np.append(0, np.cumsum(legs))
    distance = np.linspace(0, marks[-1], int(np.clip(round(marks[-1] / step) + 1, 2, 10_000)))
    kx, ky = (np.interp(distance, marks, k) for k in corners.T)
    labels = (_spelt(p) if isinstance(p, str) else f"({p[0]:z.2f}, {p[1]:z.2f})" for p in points)
    return KPath(kx, ky, distance, tuple(marks.tolist()), tuple(labels))


def _spelt(name: str) -> str:
    return "Γ" if name.upper() in ("G", "GAMMA") else name.upper()


def _orbit(k: np.ndarray, zone: Zone | None) -> np.ndarray:
    if zone is None:
        return k[None]
    turns = 6 if zone.shape == "hexagon" else 2
    about = k - zone.centre
    return np.array([rotation_matrix(360 * i / turns) @ about for i in range(turns)]) + zone.centre

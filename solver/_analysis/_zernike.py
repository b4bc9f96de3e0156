"""Zernike polynomials made orthonormal on any region of the momentum plane."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import svd

from .._core import InputError, Zone

MAX_ORDER = 40
#: A new polynomial this small, relative to its parent, is rounding error.
_RANK_TOLERANCE = 1e-7
_PLAIN_NAMES = {(0, 0): "piston", (1, 1): "tilt x", (1, -1): "tilt y", (2, 0): "bowl"}
_FOLDS = {0: "rings", 1: "coma", 2: "astigmatism", 3: "trefoil"}


@dataclass(frozen=True, eq=False)
class ZernikeBasis:
    """Terms in Noll's order, each with an RMS of 1 over ``region``, so coefficients are in eV.

    A term that the region's nodes cannot tell from the earlier ones is zero throughout.
    """

    region: np.ndarray  # (kx, ky) or (k,), bool
    values: np.ndarray  # (node of the region, term)
    area: np.ndarray  # (node of the region,): shares that sum to 1
    #: Each term's radial order n and azimuthal order m; a negative m is a sine.
    orders: tuple[tuple[int, int], ...]

    @property
    def names(self) -> tuple[str, ...]:
        if self.region.ndim == 1:
            return tuple(f"P{n}" for n, _ in self.orders)
        return tuple(
            f"Z({n},{m}) {_PLAIN_NAMES.get((n, m)) or _FOLDS.get(abs(m), f'{abs(m)}-fold')}"
            for n, m in self.orders
        )

    def coefficients(self, bands: np.ndarray) -> np.ndarray:
        """(band, kx, ky[, fourth]) to (band, term[, fourth]). NaN inside the region gives NaN."""
        inside = np.asarray(bands, float)[:, self.region]
        return np.moveaxis((np.moveaxis(inside, 1, -1) * self.area) @ self.values, -1, 1)

    def surface(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., term) to (..., kx, ky), with NaN outside the region."""
        coefficients = np.asarray(coefficients, float)
        out = np.full(coefficients.shape[:-1] + self.region.shape, np.nan)
        out[..., self.region] = coefficients @ self.values.T
        return out

    def largest_terms(self, band: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """The sum of a band's largest terms; all its coefficients; and two errors for each count.

        They are the RMS error in eV, and that over the RMS of the band's own energy.
        """
        coefficients = self.coefficients(band[None])[0]
        largest = np.argsort(-np.abs(coefficients), kind="stable")[:count]
        kept = np.zeros_like(coefficients)
        kept[largest] = coefficients[largest]
        power = self.area @ band[self.region] ** 2
        # The terms are orthonormal, so each takes its own square off the mean square error.
        error = np.sqrt(np.maximum(power - np.cumsum(coefficients[largest] ** 2), 0))
        return self.surface(kept), coefficients, error, error / (np.sqrt(power) or 1.0)


def zone_nodes(axes: tuple[np.ndarray, ...], zone: Zone | None) -> np.ndarray:
    """Which nodes of the momentum plane lie in the zone. A cut, or no zone, keeps them all."""
    if zone is None or len(axes) == 1:
        return np.ones(tuple(map(len, axes[:2])), bool)
    return zone.contains(*np.meshgrid(*axes[:2], indexing="ij"))


def zone_basis(
    axes: tuple[np.ndarray, ...],
    zone: Zone | None = None,
    order: int = 6,
    measured: np.ndarray | None = None,
) -> ZernikeBasis:
    """The basis up to radial ``order`` on the part of the zone that the grid covers.

    ``measured`` is a mask of the plane that narrows the region further. A fourth axis is ignored,
    and a cut gets Legendre polynomials.
    """
    if not 0 <= order <= MAX_ORDER:
        raise InputError(f"the Zernike order must be from 0 to {MAX_ORDER}, not {order}")
    axes = tuple(np.asarray(axis, float) for axis in axes[:2])
    region = zone_nodes(axes, zone)
    if not region.any():
        raise InputError("zone: it does not overlap the momentum axes")
    if measured is not None:
        region = region & measured
        if not region.any():
            raise InputError("zone: none of it has been measured")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)[region]
    widths = [np.abs(np.gradient(axis)) if len(axis) > 1 else np.ones(1) for axis in axes]
    area = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)[region]
    area /= area.sum()
    orders = [_orders(n, len(axes)) for n in range(order + 1)]
    values = _orthonormal(points - area @ points, np.sqrt(area), orders)
    return ZernikeBasis(region, values, area, tuple(term for block in orders for term in block))


def _orders(n: int, dimensions: int) -> list[tuple[int, int]]:
    """The terms of radial order ``n``. Noll numbers from 1 and gives cosines the even numbers."""
    if dimensions == 1:
        return [(n, 0)]
    folds = sorted(abs(m) for m in range(-n, n + 1, 2))
    return [(n, -m if j % 2 else m) for j, m in enumerate(folds, n * (n + 1) // 2 + 1)]


def _orthonormal(
    points: np.ndarray, root_area: np.ndarray, orders: list[list[tuple[int, int]]]
) -> np.ndarray:
    """What Gram–Schmidt on the circle's polynomials would give in exact arithmetic.

    Done directly, that loses every digit on a small or thin region, where those polynomials are
    nearly alike. So each order is grown from the orthonormal one before it, by multiplying with
    the coordinates (Arnoldi's method), and only then turned to face the Zernike terms.
    """
    left, spread, _ = np.linalg.svd(points * root_area[:, None], full_matrices=False)
    coordinates = left[:, spread > _RANK_TOLERANCE * spread[0] + 1e-14] / root_area[:, None]
    z = points @ np.array([1, 1j][: points.shape[1]])
    z = z / (np.abs(z).max() or 1.0)
    basis = np.zeros((len(points), sum(map(len, orders))), order="F")
    basis[:, 0] = root_area
    block, done, radius, powers = basis[:, :1], 1, np.abs(z), [root_area]
    for terms in orders[1:]:
        grown = np.array([term * axis for term in block.T for axis in coordinates.T])
        grown = grown.reshape(-1, len(points))
        for _ in range(2):
            grown -= grown @ basis[:, :done] @ basis[:, :done].T
        left, size, _ = svd(grown.T, full_matrices=False, overwrite_a=True, check_finite=False)
        block = left[:, : min(len(terms), int(np.sum(size > _RANK_TOLERANCE)))]
        if not block.shape[1]:
            break
        # Lower orders are already projected out, so only each term's leading power matters.
        powers.append(powers[-1] * z)
        leading = [
            radius ** (n - abs(m)) * (powers[-m].imag if m < 0 else powers[m].real)
            for n, m in terms
        ]
        facing = block.T @ np.array(leading).T
        kept = _independent_columns(facing)
        turn, triangle = np.linalg.qr(facing[:, kept])
        basis[:, done + kept] = block @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
        done += len(terms)
    return np.ascontiguousarray(basis / root_area[:, None])


def _independent_columns(matrix: np.ndarray) -> np.ndarray:
    """As many columns as there are rows, preferring the earliest that add something new."""
    rows, columns = matrix.shape
    kept: list[int] = []
    tolerance = _RANK_TOLERANCE * np.abs(matrix).max()
    for column in range(columns):
        needed = columns - column == rows - len(kept)
        if needed or np.linalg.matrix_rank(matrix[:, [*kept, column]], tolerance) > len(kept):
            kept.append(column)
    return np.array(kept)

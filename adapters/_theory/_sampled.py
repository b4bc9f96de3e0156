"""Bands known at some points: a mesh of the zone, a patch of it, or a path."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants, interpolate, ndimage, spatial

from ...monitor._offline import Theory, path_steps
from ...solver._core import InputError

log = logging.getLogger(__name__)

BOHR = constants.value("Bohr radius") / constants.angstrom
HARTREE = constants.value("Hartree energy in eV")

#: Fractional coordinates this close are the same point; people type four decimals.
_SAME_POINT = 2e-4
#: eV. Equivalent points differ by less, even in the poorly converged top bands of a run.
_SAME_ENERGY = 0.01
#: Å. Generous, since a symmetry that the energies contradict is dropped anyway.
_SAME_SITE = 1e-3
_FINEST_MESH = 500

Evaluate = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Structure:
    """Lattice vectors as rows in Å, the atoms' fractional positions, and a label for each."""

    cell: np.ndarray
    positions: np.ndarray
    species: list[Any]

    def rotations(self) -> np.ndarray:
        """The point group, as matrices that a row of fractional momenta is multiplied by."""
        import spglib

        kinds = np.unique(self.species, return_inverse=True)[1]
        crystal = self.cell.tolist(), self.positions.tolist(), kinds.tolist()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry(crystal, _SAME_SITE)
        if found is None:
            raise InputError("the symmetry of its atoms cannot be found; do two coincide?")
        return found["rotations"]


def reciprocal_of(cell: Any) -> np.ndarray | None:
    if cell is not None and np.linalg.matrix_rank(cell) < 3:
        raise InputError("the unit cell has no volume")
    return None if cell is None else 2 * np.pi * np.linalg.inv(cell).T


def from_points(
    points: np.ndarray,
    energies: np.ndarray,
    reciprocal: np.ndarray | None,
    fermi_level: float | None,
    advice: str = "",
    structure: Structure | None = None,
    weights: np.ndarray | None = None,
) -> Theory:
    """``points`` are in units of ``reciprocal``. Only those with ``weights`` can form a mesh."""
    if weights is not None and np.any(weights > 0):
        rotations = structure.rotations() if structure else np.eye(3, dtype=int)[None]
        # Time reversal adds the inversion, which goes first as the surest of them.
        rotations = np.unique([*rotations, *-rotations], axis=0)
        rotations = rotations[np.argsort(-np.abs(np.trace(rotations, axis1=1, axis2=2)))]
        if unfolded := _unfolded(points[weights > 0], energies[weights > 0], rotations):
            return Theory(unfolded, reciprocal, fermi_level, advice)
        if structure is None and np.ptp(weights) > 0:
            raise InputError("its k points are irreducible ones: put the run's POSCAR beside it")
    if len(points) < 2:
        raise InputError("it holds a single k point, which gives no dispersion")
    if patch := _patch(points, energies):
        return Theory(patch, reciprocal, fermi_level, advice, points)
    return Theory(_along(points, energies), reciprocal, fermi_level, advice, points, is_path=True)


def on_mesh(mesh: np.ndarray, origin: np.ndarray, rotations: Any = None) -> Evaluate:
    """Periodic cubic splines through ``mesh``, (band, n1, n2, n3), whose first node is ``origin``.

    Splines along oblique axes lack the crystal's symmetry, so they are averaged over ``rotations``.
    """
    shape = np.array(mesh.shape[1:])
    splines = [ndimage.spline_filter(band.squeeze(), mode="grid-wrap") for band in mesh]

    def evaluate(k: np.ndarray) -> np.ndarray:
        images = k[None] if rotations is None else k @ rotations
        at = ((images - origin) % 1 * shape).T[shape > 1]
        bands = [ndimage.map_coordinates(s, at, mode="grid-wrap", prefilter=False) for s in splines]
        return np.mean(bands, axis=-1).T

    return evaluate


def _unfolded(points: np.ndarray, energies: np.ndarray, rotations: np.ndarray) -> Evaluate | None:
    """The mesh that the points and their images fill, if they fill one."""
    origin = points[0]
    images = points @ rotations - origin
    # A shifted mesh may have less symmetry than the crystal, and then images fall between nodes.
    for shape in (_divisions(images.reshape(-1, 3)), _divisions(points - origin)):
        if np.sum(shape > 1) < 2 or not 0 < shape.prod() <= images.size / 3:
            continue
        source = np.full(shape.prod(), -1)
        source[_nodes(points - origin, shape)] = np.arange(len(points))
        whole = []
        for rotation, nodes in zip(rotations, _nodes(images, shape), strict=True):
            hit = np.flatnonzero(nodes >= 0)
            twice = hit[source[nodes[hit]] >= 0]
            # Magnetic order lowers the symmetry of the atoms, and the energies show it.
            change = np.abs(energies[twice] - energies[source[nodes[twice]]])
            if np.any(np.quantile(change, 0.75, axis=1) > _SAME_ENERGY):
                continue
            source[nodes[hit]] = np.where(source[nodes[hit]] < 0, hit, source[nodes[hit]])
            whole += [rotation] * (len(hit) == len(points))
        if source.min() >= 0:
            log.info("%d k points fill a mesh of %s", len(points), " × ".join(map(str, shape)))
            return on_mesh(energies[source].T.reshape(-1, *shape), origin, np.array(whole))
    return None


def _divisions(offsets: np.ndarray) -> np.ndarray:
    """Along each axis, the coarsest division that holds all offsets; 0 if none does."""
    tried, found = np.arange(1, _FINEST_MESH)[:, None], []
    for values in offsets.T:
        steps = tried * np.unique(np.round(values % 1, 5))[: 10 * _FINEST_MESH]
        fits = np.all(np.abs(steps - np.rint(steps)) < _SAME_POINT * tried, axis=1)
        found.append(fits.argmax() + 1 if fits.any() else 0)
    return np.array(found)


def _nodes(offsets: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Each offset's flat node number, or -1 between the nodes."""
    index = np.rint(offsets * shape).astype(int)
    flat = np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), tuple(shape), mode="wrap")
    return np.where(np.all(np.abs(offsets - index / shape) < _SAME_POINT, axis=-1), flat, -1)


def _patch(points: np.ndarray, energies: np.ndarray) -> Evaluate | None:
    """Linear interpolation, where most points have neighbours in more than one direction."""
    points, kept = np.unique(points.round(6), axis=0, return_index=True)
    if len(points) < 16:
        return None
    near = points[spatial.KDTree(points).query(points, 7)[1]] - points[:, None]
    spread = np.linalg.svd(near, compute_uv=False)
    if np.mean(spread[:, 1] > 0.1 * spread[:, 0]) < 0.8:
        return None
    centre = points.mean(axis=0)
    frame = np.linalg.svd(points - centre, full_matrices=False)[2]
    own = (points - centre) @ frame.T
    wide = np.ptp(own, axis=0) > 10 * _SAME_POINT
    # Stretched a little, so that rounding does not put the outermost points outside.
    linear = interpolate.LinearNDInterpolator(own[:, wide] * (1 + 1e-5), energies[kept])

    def evaluate(k: np.ndarray) -> np.ndarray:
        at = (k - centre) @ frame.T
        off = np.any(np.abs(at[:, ~wide]) > 10 * _SAME_POINT, axis=1, keepdims=True)
        return np.where(off, np.nan, linear(at[:, wide]))

    return evaluate


def _along(points: np.ndarray, energies: np.ndarray) -> Evaluate:
    """Linear between neighbours on a path, and NaN off it."""
    steps = np.diff(points, axis=0, append=points[-1:])
    steps[:-1][path_steps(points) == 0] = 0
    rise, squares = np.diff(energies, axis=0, append=energies[-1:]), np.sum(steps**2, axis=1)

    def evaluate(k: np.ndarray) -> np.ndarray:
        offsets = k[:, None] - points
        share = np.clip(np.sum(offsets * steps, axis=2) / np.maximum(squares, 1e-30), 0, 1)
        miss = np.linalg.norm(offsets - share[..., None] * steps, axis=2)
        rows, best = np.arange(len(k)), miss.argmin(axis=1)
        found = energies[best] + share[rows, best, None] * rise[best]
        return np.where(miss[rows, best, None] < _SAME_POINT, found, np.nan)

    return evaluate

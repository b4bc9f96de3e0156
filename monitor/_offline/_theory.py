"""A band calculation, and the seed that it or a simple shape gives for the data's momenta."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from ...solver._core import InputError, Zone, rotation_matrix
from .._contracts import BandSettings, Settings

log = logging.getLogger(__name__)

#: Nodes a side of a seed's map, and along a cut: about 0.03 and 0.01 1/Å across a whole zone.
_MAP_NODES, _CUT_NODES = 129, 401
#: A seed reaches this share of the data's span beyond each end, since the solver may move it.
_MARGIN = 0.2
#: eV. Bands that are this close everywhere, such as the two spins, show as one.
_DEGENERATE = 1e-3
#: Points evaluated at once, which bounds the memory that a large Hamiltonian takes.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Theory:
    """Calculated bands. Energies are absolute, in eV; ``fermi_level`` is None if it is unknown."""

    #: From (n, 3) momenta in units of ``reciprocal`` to (n, band); NaN where nothing is known.
    evaluate: Callable[[np.ndarray], np.ndarray]
    #: Three vectors as rows, in 1/Å with the 2π. If they are unknown, ``advice`` says what to do.
    reciprocal: np.ndarray | None
    fermi_level: float | None
    advice: str = ""
    #: The calculated points, if they are a path or a patch and not the whole zone.
    points: np.ndarray | None = None
    is_path: bool = False
    name: str = "the theory"

    def energies(self, k: np.ndarray, fractional: bool = False) -> np.ndarray:
        """(n, band), ascending, at (n, 3) Cartesian momenta in 1/Å or else ``fractional`` ones."""
        k = np.atleast_2d(np.asarray(k, float))
        if k.ndim != 2 or k.shape[1] != 3 or not k.size or not np.isfinite(k).all():
            raise InputError(f"momenta must be finite and shaped (n, 3), not {k.shape}")
        found = self._at(k if fractional else k @ np.linalg.inv(self._vectors))
        if np.isnan(found).any():
            where = k[np.isnan(found).any(axis=1)][0].round(4).tolist()
            raise InputError(f"{self.name}: {self._coverage}, and {where} is not on it")
        return found

    def _at(self, k: np.ndarray) -> np.ndarray:
        parts = [self.evaluate(k[start : start + _CHUNK]) for start in range(0, len(k), _CHUNK)]
        return np.sort(np.concatenate(parts), axis=1)

    @property
    def _vectors(self) -> np.ndarray:
        if self.reciprocal is None:
            raise InputError(f"{self.name}: {self.advice}")
        return self.reciprocal

    @property
    def _coverage(self) -> str:
        return f"its k points are only a {'path' if self.is_path else 'patch of the zone'}"


def path_steps(points: np.ndarray) -> np.ndarray:
    """The distances between neighbours on a path; 0 where it jumps, as from U to K."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    around = np.pad(steps, 2)
    beside = np.max([around[:-4], around[1:-3], around[3:-1], around[4:]], axis=0)
    return np.where((steps > 3 * beside) & (beside > 0), 0, steps)


def calculated_seed(
    settings: Settings, theory: Theory | None, momenta: Mapping[str, np.ndarray], energy: np.ndarray
) -> xr.DataArray:
    """The bands of ``theory``, or else the config's shapes, that enter the data's ``energy``.

    ``momenta`` are the data's kx and ky; or a cut's k, with its kx and ky if they are known.
    """
    wanted = settings.bands or BandSettings(count=1)
    axes, plane = _nodes(momenta)
    if theory is None:
        values = np.concatenate([shape.bands(plane, axes.get("k")) for shape in wanted.shapes])
    else:
        level = theory.fermi_level if wanted.fermi_level is None else wanted.fermi_level
        axes, values = _sliced(theory, wanted, settings.zone, axes, plane)
        if level is None:
            raise InputError(f"{theory.name} holds no Fermi level: give bands.fermi_level, in eV")
        log.info("%s: taking off a Fermi level of %g eV", theory.name, level)
        values = values[::-1] - level
    seed = xr.DataArray(
        values, {n: (n, k, {"units": "1/Å"}) for n, k in axes.items()}, ["band", *axes]
    )
    # A wedge that is to be tiled, or a path, need not lie where the data do.
    within = {n: slice(momenta[n].min(), momenta[n].max()) for n in axes}
    seen = (seed if theory and theory.points is not None else seed.sel(within)).to_numpy()
    seen, (low, high) = seen.reshape(len(seen), -1), sorted(wanted.energy_range or energy[[0, -1]])
    enters = (np.nanmax(seen, axis=1) >= low) & (np.nanmin(seen, axis=1) <= high)
    if theory:
        enters[1:] &= np.nanmax(np.abs(np.diff(seen, axis=0)), axis=1) > _DEGENERATE
    if not enters.any():
        nearest = seen.flat[np.nanargmin(np.abs(seen - (low + high) / 2))]
        raise InputError(
            f"no band of the seed lies between {low:.3g} and {high:.3g} eV from the Fermi level; "
            f"the nearest comes to {nearest:.3g} eV. Check bands.fermi_level and bands.energy_range"
        )
    for number, at in enumerate(np.flatnonzero(enters)):
        origin = f"the file's band {len(seen) - 1 - at} from the bottom" if theory else "a shape"
        span = np.nanmin(seen[at]), np.nanmax(seen[at])
        log.info("Band %d of the seed is %s, from %.3f to %.3f eV", number, origin, *span)
    return seed[enters]


def _nodes(momenta: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The seed's axes, and (*nodes, 2): where in the plane each node lies."""

    def widened(axis: np.ndarray, nodes: int) -> np.ndarray:
        margin = _MARGIN * (np.ptp(axis) or 1)
        return np.linspace(axis.min() - margin, axis.max() + margin, nodes)

    if "k" not in momenta:
        axes = {name: widened(momenta[name], _MAP_NODES) for name in ("kx", "ky")}
        return axes, np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    own, order = momenta["k"], np.argsort(momenta["k"])
    track = np.broadcast_arrays(momenta.get("kx", own), momenta.get("ky", 0.0), own)[:2]
    k = widened(own, _CUT_NODES)
    return {"k": k}, make_interp_spline(own[order], np.transpose(track)[order], 1)(k)


def _sliced(
    theory: Theory,
    wanted: BandSettings,
    zone: Zone | None,
    axes: dict[str, np.ndarray],
    plane: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The axes, and the bands on them as (band, *nodes)."""
    vectors = theory._vectors
    if theory.is_path and theory.points is not None:
        if "k" not in axes:
            raise InputError(
                f"{theory.name}: {theory._coverage}, which can seed a cut but not a map. Use a run "
                "on a mesh, with the file that holds its atoms"
            )
        return _unrolled(theory, theory.points)
    frame = _frame(wanted, zone, vectors if theory.points is None else None)
    along, _, normal = (frame.round(3) + 0).tolist()
    placement = f"the normal is {normal}, kx runs along {along}, and kz is {wanted.kz:g} 1/Å"
    log.info("%s: %s", theory.name, placement)
    if theory.points is not None and "k" not in axes:
        own = theory.points @ vectors @ frame.T
        axes, plane = _nodes({"kx": own[:, 0], "ky": own[:, 1]})
    k = plane.reshape(-1, 2) @ frame[:2] + wanted.kz * frame[2]
    values = theory._at(k @ np.linalg.inv(vectors))
    if np.isnan(values).all():
        raise InputError(f"{theory.name}: {theory._coverage}, which bands.normal and kz miss")
    return axes, values.T.reshape(-1, *plane.shape[:-1])


def _frame(wanted: BandSettings, zone: Zone | None, lattice: np.ndarray | None) -> np.ndarray:
    """The directions of kx, ky and the normal as rows, in the calculation's Cartesian frame."""
    normal = np.array(wanted.normal) / np.linalg.norm(wanted.normal)
    first = np.array(wanted.kx_along or np.eye(3)[int(abs(normal[0]) > 0.9)])
    if np.linalg.norm(second := np.cross(normal, first)) < 1e-6:
        raise InputError("bands.kx_along must not be parallel to bands.normal")
    second /= np.linalg.norm(second)
    frame = np.array([np.cross(second, normal), second, normal])
    if wanted.kx_along or lattice is None or zone is None or zone.shape == "circle":
        return frame
    # The config's zone says how the sample is turned: twice Γ–M or Γ–X is a vector of the lattice.
    target = complex(*(2 * (np.array([*zone.points().values()][1]) - zone.centre)))
    found = np.array(list(product(range(-2, 3), repeat=3))) @ lattice @ frame[:2].T @ [1, 1j]
    # Calculated lattice constants are within a few per cent of the true ones.
    turns = np.angle(found[np.abs(np.abs(found / target) - 1) < 0.05] / target, deg=True)
    if not turns.size:
        log.warning("The lattice of the config's zone is not that of the seed on this surface")
        return frame
    frame[:2] = rotation_matrix(-turns[np.abs(turns).argmin()]) @ frame[:2]
    return frame


def _unrolled(theory: Theory, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Bands against the distance from the path's first Γ. A path from Γ is mirrored about it."""
    distance = np.append(0, np.cumsum(path_steps(points @ theory._vectors)))
    distance -= distance[np.argmax(np.abs(points).max(axis=1) < 1e-4)]
    values = theory._at(points)
    if not np.any(points[0].round(4)):
        distance, values = np.append(-distance, distance), np.vstack([values, values])
    distance, kept = np.unique(distance, return_index=True)
    log.info("%s is a path; k counts along it from its first Γ, or else its start", theory.name)
    return {"k": distance}, values[kept].T

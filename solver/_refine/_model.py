"""The unknowns of the joint fit, and their prior.

Every parameter of a spectrum (see `_engine`) is a sum of the domain's modes, with independent
Gaussian priors on the coefficients. Line shapes and the edge are constant. Along a fourth
axis, each slice adds a *step* in the first few modes to the slice before.
"""

import copy

import numpy as np
from scipy import ndimage

from .._core import EDGE_PARAMETERS, Domain, EnergyAxis, Tables
from ._kernels import Spectra

#: Before its modes, a band has two columns made from its seed. One is the seed's fine structure,
#: such as avoided crossings, which a theory tends to get wrong by a factor. The other is its
#: roughness from node to node, which may be real or may be noise. The coarse shape is left to the
#: modes: were it one number, the error bars would take the theory's shape for exact.
OWN = 2
_COARSE_MODES = 40
_OWN_VARIANCE = (0.3**2, 0.5**2)
#: Bins further than this many line widths from every band are left out.
REACH = 2.5


class Model:
    """``coefficients``, ``variance`` and ``free`` are (parameter, OWN + mode).

    ``steps`` and ``step_variance`` are (slice - 1, field, mode), and ``step_free`` (field, mode).
    The *fields* are the parameters that vary with momentum: energies, amplitudes and widths.
    """

    def __init__(
        self, domain: Domain, axis: EnergyAxis, seed: np.ndarray, shapes: np.ndarray, slices: int
    ) -> None:
        """``seed`` is (band, cell, slice or 1), and ``shapes`` the background's (term, energy)."""
        self.domain, self.axis, self.shapes, self.slices = domain, axis, shapes, slices
        self.bands = bands = len(seed)
        self.fields = fields = 3 * bands + len(shapes)
        self.energy, self.amplitude = slice(bands), slice(bands, 2 * bands)
        self.background, self.width = (
            slice(2 * bands, fields - bands),
            slice(fields - bands, fields),
        )
        self.share, self.edge = slice(fields, fields + bands), slice(fields + bands, None)
        self.has_edge = False
        self.set_seed(seed)

        shape = (fields + bands + EDGE_PARAMETERS, OWN + domain.modes.shape[1])
        self.coefficients, self.variance = np.zeros(shape), np.ones(shape)
        self.free = np.zeros(shape, bool)
        self.variance[self.energy, :OWN] = _OWN_VARIANCE
        self.variance[:, OWN] = 3.0**2
        self.variance[self.energy, OWN] = 1.0
        # The bands share these priors, since `spread` holds them together.
        self.variance[self.width.start : self.edge.start, OWN] = 2.0**2 * bands
        #: The prior mean of each parameter's constant term.
        self.mean = np.zeros(shape[0])
        self.mean[self.background] = np.log(0.3 * bands / len(shapes))
        self.constant[:] = self.mean
        #: How far bands are expected to differ in shift, log amplitude, width and line shape.
        self.spread = np.array([0.1, 0.5, 0.2, 0.3])
        #: The signed share of the way by which each field's prior last moved towards its best.
        self.pace = np.ones(fields)
        self.step_free = np.zeros((fields, 1), bool)
        self.steps = np.zeros((slices - 1, fields, 1))
        self.step_variance = np.ones(self.steps.shape)
        self.window = np.zeros((domain.cells * slices, bands, 2), np.int32)

    def set_seed(self, seed: np.ndarray) -> None:
        self.seed = seed.astype(np.float32)
        flat = self.seed.mean(axis=2)
        maps = self.domain.unfold(flat, self.domain.shape).astype(float)
        # Twice the blur less the blur of the blur keeps slopes and curvature.
        blur = (0, *[1.0] * self.domain.dimension)
        rough = maps - ndimage.gaussian_filter(maps, blur, mode="nearest")
        rough -= ndimage.gaussian_filter(rough, blur, mode="nearest")
        flat -= flat.mean(axis=1, keepdims=True)
        smooth = self.domain.modes_at(slice(None), _COARSE_MODES).astype(float)
        fine = flat - np.linalg.solve(smooth.T @ smooth, smooth.T @ flat.T).T @ smooth.T
        own = [fine, self.domain.average(rough)[..., 0]]
        self.own = np.stack(own, axis=1, dtype=np.float32)

    def copy(self) -> "Model":
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and name not in ("seed", "own", "window", "shapes"):
                setattr(twin, name, value.copy())
        return twin

    @property
    def constant(self) -> np.ndarray:
        return self.coefficients[:, OWN]

    @property
    def pools(self) -> list[slice]:
        """The groups of constants that `spread` holds together."""
        return [self.energy, self.amplitude, self.width, self.share]

    @property
    def sizes(self) -> np.ndarray:
        """The number of modes that each parameter is free to use."""
        return self.free[:, OWN:].sum(axis=1)

    def resize(self, parameters: slice | int, modes: int) -> None:
        self.free[parameters, OWN:] = np.arange(self.free.shape[1] - OWN) < modes
        self.coefficients[parameters, OWN + max(modes, 1) :] = 0

    @property
    def widths(self) -> np.ndarray:
        """Each band's typical FWHM in eV."""
        walk = self.steps[:, self.width, 0].cumsum(axis=0).sum(axis=0) / self.slices
        return self.axis.width(self.constant[self.width] + walk)

    @property
    def resolution(self) -> np.ndarray:
        """Each band's FWHM in eV as the bins show it."""
        return np.hypot(self.widths, 1.5 * self.axis.step)

    @property
    def vector(self) -> np.ndarray:
        return self.pack(self.coefficients, self.steps)

    def pack(self, coefficients: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.concatenate([coefficients[self.free], steps[:, self.step_free].ravel()])

    def unpack(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients, steps = np.zeros(self.free.shape), np.zeros(self.steps.shape)
        static = self.free.sum()
        coefficients[self.free] = vector[:static]
        steps[:, self.step_free] = vector[static:].reshape(len(steps), self.step_free.sum())
        return coefficients, steps

    def moved(self, change: np.ndarray) -> "Model":
        twin = copy.copy(self)
        coefficients, steps = self.unpack(change)
        twin.coefficients, twin.steps = self.coefficients + coefficients, self.steps + steps
        return twin

    def values(self, fields: slice | None = None) -> np.ndarray:
        """The first fields, by default all, as float32 (cell, slice, field)."""
        chosen = self.coefficients[fields or slice(self.fields)]
        used = 1 + np.flatnonzero(chosen[:, OWN:].any(axis=0)).max(initial=0)
        values = self.domain.field(chosen[:, OWN : OWN + used])
        own = chosen[self.energy, :OWN].astype(np.float32)
        values[:, self.energy] += np.einsum("bkc,bk->cb", self.own, own)
        values = values[:, None]
        if self.slices > 1:
            walk = np.cumsum(np.insert(self.steps[:, : len(chosen)], 0, 0, axis=0), axis=0)
            moving = self.domain.modes_at(slice(None), walk.shape[2])
            change = moving @ walk.reshape(-1, walk.shape[2]).T.astype(np.float32)
            values = values + change.reshape(len(values), self.slices, -1)
        values[..., self.energy] += self.seed.transpose(1, 2, 0)
        return values

    def energies(self) -> np.ndarray:
        """The bands as (band, cell, slice)."""
        return self.values(self.energy).transpose(2, 0, 1)

    def spectra(self) -> tuple[Spectra, Tables]:
        values, constant = self.values().reshape(-1, self.fields), self.constant
        position = np.ascontiguousarray(self.axis.position(values[:, self.energy]), np.float32)
        amplitude = np.exp(np.clip(values[:, self.bands : self.width.start], -20, 20))
        lines, shape, departure = self.axis.line_shapes(values[:, self.width], constant[self.share])
        tables = self.axis.tables(
            lines, self.shapes, constant[self.edge] if self.has_edge else None
        )
        return Spectra(position, amplitude, shape, departure, self.window), tables

    def chain(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient by the spectra's parameters into one by `vector`."""
        gradient = gradient.reshape(self.domain.cells, self.slices, -1)
        static = gradient.sum(axis=1) if self.slices > 1 else gradient[:, 0]
        by_coefficient, modes = np.zeros(self.free.shape), max(self.sizes.max(), 1)
        fields = np.ascontiguousarray(static[:, : self.fields])
        by_coefficient[: self.fields, OWN : OWN + modes] = self.domain.project(fields, modes)
        by_coefficient[:, OWN] = static.sum(axis=0, dtype=float)
        by_coefficient[self.energy, :OWN] = np.einsum(
            "bkc,cb->bk", self.own, fields[:, self.energy]
        )
        by_step = self.steps
        if self.slices > 1:
            moving = self.domain.modes_at(slice(None), self.steps.shape[2])
            by_slice = (gradient.reshape(len(moving), -1).T @ moving).astype(float)
            by_slice = by_slice.reshape(self.slices, -1, moving.shape[1])[:, : self.fields]
            by_step = np.cumsum(by_slice[:0:-1], axis=0)[::-1]
        return self.pack(by_coefficient, by_step)

    def places(self, parameters: slice) -> np.ndarray:
        """Where in `vector` the free constants of some parameters stand."""
        place = np.cumsum(self.free).reshape(self.free.shape) - 1
        return place[parameters, OWN][self.free[parameters, OWN]]

    def prior(self) -> tuple[float, np.ndarray]:
        """The prior's logarithm, up to a constant, and its gradient by `vector`."""
        away = self.coefficients.copy()
        away[:, OWN] -= self.mean
        vector = self.pack(away, self.steps)
        pull = vector / self.pack(self.variance, self.step_variance)
        for pool, spread in zip(self.pools, self.spread, strict=True):
            if len(at := self.places(pool)):
                pull[at] += (vector[at] - vector[at].mean()) / spread**2
        return -0.5 * float(vector @ pull), -pull

    def add_precision(self, matrix: np.ndarray) -> None:
        """Add the prior's precision to a matrix over `vector`."""
        matrix[np.diag_indices(len(matrix))] += 1 / self.pack(self.variance, self.step_variance)
        for pool, spread in zip(self.pools, self.spread, strict=True):
            if len(at := self.places(pool)):
                matrix[np.ix_(at, at)] += (np.eye(len(at)) - 1 / len(at)) / spread**2

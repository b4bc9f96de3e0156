"""The unknowns of the joint fit, and their prior.

Every parameter of a spectrum (see `_engine`) that varies with momentum is a sum of the domain's
modes, with independent Gaussian priors on the coefficients. Along a fourth axis, each slice adds a
*step* in the first few modes to the slice before. Energies are in the data's own unit.
"""

import copy

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from .._core import BIN_FWHM, EVERY_CELL, REACH, Cells, Domain
from .._search import Edge, Scales
from ._kernels import Layout, Spectra, Tables
from ._view import Data, View, steepness, trend_shapes

#: Before its modes, a band has two columns made from its seed. One is the seed's fine structure,
#: such as avoided crossings, which a theory tends to get wrong by a factor. The other is its
#: roughness from node to node, which may be real or may be noise. The coarse shape is left to the
#: modes: were it one number, the error bars would take the theory's shape for exact.
OWN = 2
_COARSE_MODES = 40
_OWN_VARIANCE = (0.3**2, 0.5**2)
#: No line's own width exceeds this many units, or it would take over from the background.
#: The second is for MDCs.
_WIDEST_LINE = 4.0, 6.0
#: The share of a spectrum that lies in dark counts before any is fitted. It keeps the logarithm of
#: the model finite.
_DARK = 1e-4
#: A loss tail is at least this many line widths long, or it would only move its line.
_SHORTEST_TAIL = 0.6
#: However narrow a line is, its place is known no better than that of one so many bins wide.
_SHARPEST = 1.3


class Model(Layout):
    """``coefficients``, ``variance`` and ``free`` are (parameter, OWN + mode).

    ``steps`` and ``step_variance`` are (slice - 1, field, mode), and ``step_free`` (field, mode).
    """

    #: The voxels that are fitted. To be set before the model is compared with data.
    view: View
    #: How many modes each field should have, as `retune` last found.
    deserved: np.ndarray

    def __init__(
        self, domain: Domain, scales: Scales, seed: np.ndarray, shapes: np.ndarray, slices: int
    ) -> None:
        """``seed`` is (band, cell, slice or 1), and ``shapes`` the background's (term, energy)."""
        super().__init__(len(seed), len(shapes))
        self.domain, self.scales, self.shapes, self.slices = domain, scales, shapes, slices
        bands, fields, self.unit = self.bands, self.fields, scales.unit
        self._widest = _WIDEST_LINE[scales.transposed] * scales.unit
        self.has_edge = self.has_tail = self.has_blur = False
        self.set_seed(seed)
        #: Each band's slope in eV Å, and its `steepness`, as (band, cell). See `follow_slopes`.
        self.slope = self.steepness = np.zeros((bands, domain.cells), np.float32)
        self.trend_shapes = trend_shapes(scales, scales.energy[-1])

        shape = (self.parameters, OWN + domain.modes.shape[1])
        self.coefficients, self.variance = np.zeros(shape), np.ones(shape)
        self.free = np.zeros(shape, bool)
        self.variance[self.energy, :OWN] = _OWN_VARIANCE
        #: The prior mean of each parameter's constant term.
        self.mean = np.zeros(shape[0])
        self.expect(self.energy, 0, 5)
        self.expect(self.amplitude, np.log(0.7 / bands), 3)
        self.expect(self.background, np.log(0.3 / len(shapes)), 3)
        self.expect(self.dark, np.log(_DARK), 4)
        # The bands share these priors, since `spread` holds them together.
        self.expect(self.width, self.width_parameter(scales.width), 2 * np.sqrt(bands))
        self.expect(self.share, 0, 2 * np.sqrt(bands))
        self.expect(self.blur, np.log(0.7), 1.5)
        self.expect(slice(self.loss, self.length + 1), -1, 1.5)
        self.expect(slice(self.heights.start, None), 0, 0.3)
        #: How far bands are expected to differ in shift, log amplitude, width and line shape.
        self.spread = np.array([0.5, 0.5, 0.2, 0.3])
        #: The signed share of the way by which each field's prior last moved towards its best.
        self.pace = np.ones(fields)
        self.step_free = np.zeros((fields, 1), bool)
        self.steps = np.zeros((slices - 1, fields, 1))
        self.step_variance = np.ones(self.steps.shape)

    def expect(self, parameters: slice | int, mean: np.ndarray | float, deviation: float) -> None:
        """Give some constants a prior, and start them at its mean."""
        self.mean[parameters] = self.constant[parameters] = mean
        self.variance[parameters, OWN] = deviation**2

    def add_edge(self, edge: Edge) -> None:
        self.has_edge, self.trend_shapes = True, trend_shapes(self.scales, edge.shoulder)
        self.expect(self.level, edge.level / self.unit, 1.5)
        self.expect(self.thermal, np.log(edge.thermal / self.unit), 1)
        self.expect(self.left, logit(np.clip(edge.left / 2, 1e-4, 0.2)), 2)
        self.expect(self.dark, np.log(np.clip(edge.left / 4, _DARK, 0.2)), 4)
        for parameter in self.level, self.thermal, self.left, self.dark:
            self.resize(parameter, 1)

    def add_tail(self) -> None:
        self.has_tail = True
        self.resize(slice(self.loss, self.length + 1), 1)

    def follow_slopes(self) -> None:
        """Take the slopes, on which the lines' widths depend, from the bands as they now lie."""
        self.slope = self.domain.slopes(self.energies().mean(axis=2, dtype=np.float32))
        self.steepness = steepness(self.scales, self.slope)

    def reach(self, count: int) -> np.ndarray:
        """How far either side of the lines, as they now are, voxels tell of them: (band, cell).

        Lines after the first ``count`` are fitted only to their peaks, lest they bring in more.
        """
        self.follow_slopes()
        # A line that sprawls must not widen its own view without end.
        widths = np.minimum(self.widths, 3 * self.unit * self.scales.slant(self.slope))
        return np.where(np.arange(self.bands) < count, REACH, 0.5)[:, None].astype("f4") * widths

    def aim(self, data: Data, reach: np.ndarray) -> None:
        self.view = data.view([self.energies()], [reach], self.steepness, self.edge)

    def in_view(self, bands: np.ndarray) -> np.ndarray:
        """Which energies lie within the range, and below any Fermi edge."""
        energy, edge = self.scales.energy, self.edge
        top = min(energy[-1], edge.level if edge else np.inf)
        return (bands >= max(energy[0], self.scales.bottom)) & (bands <= top)

    def arc_length(self) -> np.ndarray:
        """How much of the picture each of (band, cell) runs through, in lengths of a flat cell."""
        return self.scales.slant(self.slope) * self.in_view(self.energies().mean(axis=2))

    def set_seed(self, seed: np.ndarray) -> None:
        self.seed = seed.astype(np.float32)
        self._energies: tuple[bytes, np.ndarray] | None = None
        flat = self.seed.mean(axis=2)
        maps = self.domain.unfold(flat, self.domain.shape).astype(float)
        # Twice the blur less the blur of the blur keeps slopes and curvature.
        blur = (0, *[1.0] * self.domain.dimension)
        rough = maps - ndimage.gaussian_filter(maps, blur, mode="nearest")
        rough -= ndimage.gaussian_filter(rough, blur, mode="nearest")
        flat -= flat.mean(axis=1, keepdims=True)
        smooth = self.domain.modes_at(EVERY_CELL, _COARSE_MODES).astype(float)
        fine = flat - np.linalg.solve(smooth.T @ smooth, smooth.T @ flat.T).T @ smooth.T
        own = [fine, self.domain.average(rough)[..., 0]]
        self.own = np.stack(own, axis=1, dtype=np.float32) / np.float32(self.unit)

    def copy(self) -> "Model":
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and name not in ("seed", "own", "slope", "steepness"):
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
    def positions_and_weights(self) -> np.ndarray:
        """The parameters of the lines' energies and amplitudes, the background and any edge."""
        edge = np.array([self.level, self.thermal][: 2 * self.has_edge], int)
        return np.concatenate([np.arange(self.dark), edge])

    @property
    def sizes(self) -> np.ndarray:
        """The number of modes that each parameter is free to use."""
        return self.free[:, OWN:].sum(axis=1)

    def resize(self, parameters: slice | int, modes: int) -> None:
        self.free[parameters, OWN:] = np.arange(self.free.shape[1] - OWN) < modes
        self.coefficients[parameters, OWN + max(modes, 1) :] = 0

    def width_parameter(self, width: np.ndarray | float) -> np.ndarray:
        return logit(np.clip(np.divide(width, self._widest), 1e-4, 0.99))

    @property
    def momentum_width(self) -> float:
        """The FWHM in 1/Å that all lines have along momentum, the size of a node included."""
        typical = self.scales.width / self.scales.aspect
        return float(self.has_blur * typical * np.exp(min(self.constant[self.blur], 3)))

    @property
    def own_widths(self) -> np.ndarray:
        """Each band's typical FWHM in eV, were it flat."""
        walk = self.steps[:, self.width, 0].cumsum(axis=0).sum(axis=0) / self.slices
        return self._widest * expit(self.constant[self.width] + walk)

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along energy of (band, cell), were its own width the typical one."""
        own = (self.own_widths**2 + (BIN_FWHM * self.scales.step) ** 2).astype(np.float32)
        return np.sqrt(own[:, None] + np.square(self.slope * np.float32(self.momentum_width)))

    @property
    def resolution(self) -> np.ndarray:
        """`widths` as the bins show them."""
        return np.sqrt(np.square(self.widths) + (_SHARPEST * self.scales.unmerged.step) ** 2)

    @property
    def edge(self) -> Edge | None:
        if not self.has_edge:
            return None
        walk = self.steps[:, self.level, 0].cumsum().sum() / self.slices
        level, thermal = self.constant[self.level] + walk, np.exp(self.constant[self.thermal])
        # An edge narrower than a bin has no width that could be measured.
        thermal = np.hypot(thermal * self.unit, self.scales.step / 5)
        return Edge(level * self.unit, 0.0, thermal, expit(self.constant[self.left]) + 1e-6)

    @property
    def tail(self) -> tuple[float, float]:
        """The loss tail's area over that of its line, and its length in eV."""
        size, length = np.exp(np.clip(self.constant[[self.loss, self.length]], -12, 5))
        return self.has_tail * size, (_SHORTEST_TAIL + length) * self.scales.width

    def trends(self) -> np.ndarray:
        """`Tables.trends`: how the height and the width of steep lines change with energy."""
        terms, derivatives = (self.heights, self.narrowing), self.free[self.heights.start, OWN]
        shapes = [self.trend_shapes[: term.stop - term.start] for term in terms]
        factors = [np.exp(self.constant[t] @ shape) for t, shape in zip(terms, shapes, strict=True)]
        slopes = [factor * shape for factor, shape in zip(factors, shapes, strict=True)]
        return np.vstack([*factors, *slopes[: 2 * derivatives]], dtype=np.float32)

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

    def values(self, fields: slice | None = None, cells: Cells = EVERY_CELL) -> np.ndarray:
        """The first fields, by default all, as float32 (cell, slice, field), bands in eV."""
        chosen = self.coefficients[fields or slice(self.fields)]
        used = 1 + np.flatnonzero(chosen[:, OWN:].any(axis=0)).max(initial=0)
        values = self.domain.field(chosen[:, OWN : OWN + used], cells)
        own = chosen[self.energy, :OWN].astype(np.float32)
        values[:, self.energy] += np.einsum("bo,boc->bc", own, self.own[..., cells]).T
        values = values[:, None]
        if self.slices > 1:
            walk = np.cumsum(np.insert(self.steps[:, : len(chosen)], 0, 0, axis=0), axis=0)
            moving = self.domain.modes_at(cells, walk.shape[2])
            change = moving @ walk.reshape(-1, walk.shape[2]).T.astype(np.float32)
            values = values + change.reshape(len(values), self.slices, -1)
        values[..., self.energy] *= np.float32(self.unit)
        values[..., self.energy] += self.seed[:, cells].transpose(1, 2, 0)
        return values

    def energies(self) -> np.ndarray:
        """The bands as (band, cell, slice). They are often asked for, and so kept and shared."""
        given = self.coefficients[self.energy].tobytes() + self.steps[:, self.energy].tobytes()
        if (kept := self._energies) is None or kept[0] != given:
            bands = np.ascontiguousarray(self.values(self.energy).transpose(2, 0, 1))
            bands.flags.writeable = False
            kept = self._energies = given, bands
        return kept[1]

    def spectra(self, cells: Cells = EVERY_CELL) -> tuple[Spectra, Tables]:
        """One row for each slice of each cell."""
        values, scales = self.values(None, cells).reshape(-1, self.fields), self.scales
        view, step, bins = self.view.of(cells, self.slices), scales.step, len(scales.energy)
        amplitude = np.exp(np.clip(values[:, self.bands : self.width.start], -20, 20))
        amplitude *= view.exposure[:, None]
        amplitude[:, -1] /= bins
        slope, steep = (
            np.repeat(m.T[cells], self.slices, axis=0) for m in (self.slope, self.steepness)
        )
        part = 0.5 + 0.5 * np.tanh(values[:, self.width] / 2)
        own = np.square(part * float(self._widest / step))
        sideways = np.square(slope * (self.momentum_width / step))
        square = own + sideways + BIN_FWHM**2
        chain = np.stack([own * (1 - part) / square, sideways / square], axis=-1)
        position = np.clip(scales.position(values[:, self.energy]), -20 * bins, 20 * bins)
        level = scales.position(values[:, self.level] * float(self.unit))
        parts = position, amplitude, np.sqrt(square), chain, steep, level, view.trust
        floats = (np.ascontiguousarray(one, np.float32) for one in parts)
        return Spectra(*floats, view.window), self._tables()  # type: ignore[call-arg]

    def _tables(self) -> Tables:
        scales, edge, (loss, length) = self.scales, self.edge, self.tail
        per_unit, keep = self.unit / scales.step, np.exp(-scales.step / length)
        thermal = [0.0, 0.0, 0.0]
        if edge is not None:
            floor = scales.step / 5 / edge.thermal
            thermal = [edge.thermal / scales.step, 1 - floor**2, edge.left]
        by_keep = keep * scales.step / length * (1 - _SHORTEST_TAIL * scales.width / length)
        stripes = np.ones(len(scales.energy)) if scales.stripes is None else scales.stripes
        scalars = np.array([per_unit, per_unit, *thermal, loss, keep, by_keep])
        parts = expit(self.constant[self.share]), self.shapes, self.trends(), stripes, scalars
        return Tables(*(np.ascontiguousarray(one, np.float32) for one in parts))

    def chain(self, gradient: np.ndarray, cells: Cells = EVERY_CELL) -> np.ndarray:
        """Turn a gradient by the spectra's parameters into one by `vector`."""
        gradient = gradient.reshape(-1, self.slices, self.parameters)
        static = gradient.sum(axis=1) if self.slices > 1 else gradient[:, 0]
        by_coefficient, modes = np.zeros(self.free.shape), max(self.sizes.max(), 1)
        fields = np.ascontiguousarray(static[:, : self.fields])
        by_coefficient[: self.fields, OWN : OWN + modes] = self.domain.project(fields, modes, cells)
        by_coefficient[:, OWN] = static.sum(axis=0, dtype=float)
        pulls = np.ascontiguousarray(fields[:, self.energy].T)[..., None]
        by_coefficient[self.energy, :OWN] = (self.own[..., cells] @ pulls)[..., 0]
        by_step = self.steps
        if self.slices > 1:
            moving = self.domain.modes_at(cells, self.steps.shape[2])
            by_slice = (gradient.reshape(len(moving), -1).T @ moving).astype(float)
            by_slice = by_slice.reshape(self.slices, -1, moving.shape[1])[:, : self.fields]
            by_step = np.cumsum(by_slice[:0:-1], axis=0)[::-1]
        return self.pack(by_coefficient, by_step)

    def places(self, parameters: slice) -> np.ndarray:
        """Where in `vector` the free constants of some parameters stand."""
        sizes = self.sizes
        return (np.cumsum(sizes + self.free[:, :OWN].sum(axis=1)) - sizes)[parameters][
            self.free[parameters, OWN]
        ]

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

    def add_precision(self, matrix: np.ndarray) -> np.ndarray:
        """Add the prior's precision to a matrix over `vector`, but return its diagonal instead."""
        diagonal = 1 / self.pack(self.variance, self.step_variance)
        for pool, spread in zip(self.pools, self.spread, strict=True):
            if len(at := self.places(pool)):
                matrix[np.ix_(at, at)] -= (1 - np.eye(len(at))) / len(at) / spread**2
                diagonal[at] += (1 - 1 / len(at)) / spread**2
        return diagonal

"""Sums over raw electrons that answer to a move or a broadening of each line, and to nothing else.

They are the Poisson likelihood's scores under a fixed template, made orthogonal in every cell to
the lines' amplitudes and the background. Being linear in the counts, they have a variance that
the same electrons give directly, whatever the solver did and whatever the true line shape is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from .._core import LANES, Counts, as_lanes, every, in_blocks, pseudo_voigt, where
from ._template import THIN_SLICE, Template, cell_sums

#: A line may change its full width, and at a given full width its Lorentzian share.
LINE_TERMS = 2
#: Lines are tabulated to this many widths either side, in this many steps a width. Further out
#: their tails are flat enough to pass for background.
_REACH, _STEPS = 8, 24
#: Electrons count fully within the first distance of a line, in widths, and not beyond the second.
#: That keeps out bands that are not being followed.
_TAPER = (2.0, 3.5)
#: About how many voxels the template's own moments are summed over.
_SAMPLED_VOXELS = 1_000_000
#: Keeps lines that coincide from making the amplitudes' equations singular.
_RIDGE = 1e-5
#: The prior precision of a line's brightness in one cell, relative to the window as a whole.
_BRIGHTNESS_PRECISION = 4.0
#: Limits the noise that is amplified where one scorer tells lines apart and another does not.
_STEADY = 0.03
#: The variance is summed over a random choice of about this many of a cell's occupied voxels.
_ENOUGH_VOXELS = 600
_BUFFER_ROWS = 256
#: Of a `_line_table`, after the derivatives.
_HEIGHT_COLUMN, _TAPER_COLUMN = 3, 4


@dataclass(frozen=True, eq=False)
class Scores:
    """One histogram's sums. The unknowns are each band's move, then `LINE_TERMS` for each in turn.

    The sums of histograms that share no electrons add.
    """

    score: np.ndarray  # (slice, cell, unknown)
    variance: np.ndarray  # (slice, cell, unknown, unknown)
    #: (slice, cell, band): how many electrons the template needs to make the line this bright.
    brightness: np.ndarray
    #: (slice, cell, band): the electrons under each line. Cruder, but linear in the counts.
    under: np.ndarray
    electrons: np.ndarray  # (slice, cell)
    #: (slice,): the electrons in no cell.
    elsewhere: np.ndarray

    def _map(self, function: Callable[..., np.ndarray], *others: "Scores") -> "Scores":
        return Scores(*map(function, *(vars(scores).values() for scores in (self, *others))))

    def __add__(self, other: "Scores") -> "Scores":
        return self._map(np.add, other)

    def since(self, earlier: "Scores") -> "Scores":
        """The sums of the electrons that have been added to ``earlier``."""
        added = self._map(np.subtract, earlier)
        # The variances are sampled, and their difference would be mostly noise.
        part = added.electrons / np.maximum(self.electrons, 1e-9)
        brightness = np.maximum(added.brightness, 0)
        return replace(added, variance=self.variance * part[..., None, None], brightness=brightness)

    def pooled(self, slices: np.ndarray) -> "Scores":
        """The chosen slices as one."""
        return self._map(lambda sums: sums[slices].sum(axis=0, keepdims=True))

    def only(self, slices: np.ndarray) -> "Scores":
        """The same with the other slices emptied."""
        return self._map(lambda sums: (sums.T * slices).T)

    def converted(self, own: np.ndarray, other: np.ndarray) -> "Scores":
        """From the ``own`` slope of the scorer that took them to that of another scorer.

        The template's own error then weighs the same on both sides of a comparison, and cancels.
        """
        if own is other:
            return self
        identity = np.eye(own.shape[-1])
        steadied = own + identity * (_STEADY * np.maximum(own, other) + 1e-9)
        turn = identity + np.linalg.solve(steadied, other - own).mT
        score = (turn @ self.score[..., None])[..., 0]
        return replace(self, score=score, variance=turn @ self.variance @ turn.mT)

    @property
    def per_slice(self) -> np.ndarray:
        return self.electrons.sum(axis=1) + self.elsewhere

    @property
    def thin_slices(self) -> np.ndarray:
        return self.per_slice < THIN_SLICE * self.per_slice.max()


class Scorer:
    """Takes the scores of histograms under one template."""

    def __init__(self, template: Template) -> None:
        self.template = template
        self._bands = len(template.bands)
        unknowns = self._unknowns = (1 + LINE_TERMS) * self._bands
        table = np.array([_line_table(part) for part in template.lorentzian], np.float32)
        # Two empty rows stand for all that is out of reach.
        self._table = np.pad(table, [(0, 0), (0, 2), (0, LANES - table.shape[2])])
        edge = np.maximum(template.edge, 1e-6)
        # The Fermi edge may move with the bands or stay, so its position is left free.
        self._edge_slope = np.gradient(np.log(edge)) * (edge > 1e-6)
        self._nodes = _by_cell(template.cell)
        sample = _by_cell(_sample(template))
        _, moments = self._sum(None, *sample)
        moments /= np.diff(sample[0])[:, None, None]
        free = moments[..., unknowns:, unknowns:]
        self._free = free + np.eye(free.shape[-1]) * (_RIDGE * free + 1e-12)
        leak = np.linalg.solve(self._free, moments[..., unknowns:, :unknowns]).mT
        own = np.broadcast_to(np.eye(unknowns), (*leak.shape[:-1], unknowns))
        self._orthogonal = np.concatenate([own, -leak], axis=-1)
        #: (slice, cell, unknown, unknown): how the scores answer to the unknowns, per electron.
        self.slope = self._orthogonal @ moments[..., :unknowns]

    def scores(self, counts: Counts) -> Scores:
        sums, moments = self._sum(counts, *self._nodes)
        per_node = np.moveaxis(counts.node_totals.reshape(self.template.bands.shape[1:]), 2, 0)
        electrons = cell_sums(per_node, self.template.cell)
        return Scores(
            score=(self._orthogonal @ sums[..., None])[..., 0],
            variance=self._orthogonal @ moments @ self._orthogonal.mT,
            brightness=self._brightness(sums[..., self._unknowns :], electrons),
            under=sums[..., self._unknowns : self._unknowns + self._bands].copy(),
            electrons=electrons,
            elsewhere=per_node.sum(axis=(1, 2)) - electrons.sum(axis=1),
        )

    def _brightness(self, sums: np.ndarray, electrons: np.ndarray) -> np.ndarray:
        """Linear estimates, drawn towards the whole window's where a cell has few electrons."""
        moments = self._free * electrons[..., None, None]
        prior = np.full(sums.shape[-1], 1e-3)
        prior[: self._bands] = _BRIGHTNESS_PRECISION
        whole = np.linalg.solve(moments.sum(axis=(0, 1)) + 1e-6 * np.diag(prior), sums.sum((0, 1)))
        local = np.linalg.solve(moments + np.diag(prior), (sums - moments @ whole)[..., None])
        return np.maximum(whole + local[..., 0], 0)[..., : self._bands] * electrons[..., None]

    def _sum(
        self, counts: Counts | None, first: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's sum of the derivatives, and of their products.

        Without ``counts`` the products are weighted as the template expects.
        """
        t = self.template
        size = self._unknowns + self._bands + len(t.shapes) + 1
        cells = t.bands.shape[3], len(t.share)
        out = np.zeros((*cells, size)), np.zeros((*cells, size, size))
        rows = counts or Counts.from_dense(np.ones((1, len(t.energy)), np.uint32))
        spectrum = np.column_stack([t.energy, t.edge, self._edge_slope, t.shapes.T])
        bands = t.bands.reshape(self._bands, -1)

        def work(start: int, stop: int) -> None:
            _accumulate(
                (rows.start, rows.bin, rows.value),
                (bands, t.width, self._table, t.share, t.background, spectrum),
                (first, nodes, start, stop),
                counts is None,
                out,
            )

        in_blocks(work, cells[1], 16)
        return out


def _unit_line(x: np.ndarray, lorentzian: float) -> np.ndarray:
    return pseudo_voigt(x, lorentzian) - pseudo_voigt(np.array(_REACH), lorentzian)


def _line_table(lorentzian: float) -> np.ndarray:
    """A line of unit width: its derivatives by the three unknowns, its height, and the taper."""
    x = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS + 1)
    height = _unit_line(x, lorentzian)
    slope = (_unit_line(x + 1e-4, lorentzian) - _unit_line(x - 1e-4, lorentzian)) / 2e-4
    tails = _unit_line(x, 1.0) - _unit_line(x, 0.0)
    taper = np.sin(np.interp(np.abs(x), _TAPER, (np.pi / 2, 0))) ** 2
    table = np.column_stack([-slope, -height - x * slope, tails, height, taper])
    # Products of the far tails of a Gaussian would be subnormal numbers, which are slow.
    return np.where(np.abs(table) > 1e-9, table, 0.0)


def _by_cell(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cell ``i`` owns the plane's nodes ``nodes[first[i]:first[i + 1]]``."""
    nodes = np.argsort(cell.ravel(), kind="stable")
    return np.searchsorted(cell.ravel()[nodes], np.arange(cell.max() + 2)), nodes


def _sample(template: Template) -> np.ndarray:
    """The map of cells, thinned to a lattice of nodes that lies evenly in each."""
    voxels = len(template.share) * template.bands.shape[3] * len(template.energy)
    side = max(2, math.isqrt(_SAMPLED_VOXELS // voxels))
    first, nodes = _by_cell(template.cell)
    sample = np.full_like(template.cell, -1)
    places = (np.arange(side) + 0.5) / side
    for cell in range(len(first) - 1):
        i, j = np.unravel_index(nodes[first[cell] : first[cell + 1]], sample.shape)
        if len(i) > 2 * side**2:
            rows, columns = (np.sort(k)[(places * len(k)).astype(int)] for k in (i, j))
            away = (i - rows[:, None, None]) ** 2 + (j - columns[:, None]) ** 2
            nearest = away.argmin(axis=-1)
            i, j = i[nearest], j[nearest]
        sample[i, j] = cell
    return sample


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _accumulate(counts: tuple, template: tuple, cells: tuple, expected: bool, out: tuple) -> None:
    start, bins, values = counts
    bands, width, table, share, background, spectrum = template
    first, nodes, first_cell, stop_cell = cells
    sums, moments = out
    count, slices, size = len(width), sums.shape[0], sums.shape[2]
    step, beyond = abs(spectrum[1, 0] - spectrum[0, 0]), table.shape[1] - 2
    buffer, energy = np.zeros((_BUFFER_ROWS, size), np.float32), spectrum[:, 0] - spectrum[0, 0]
    # A voxel's place in each band's table is found with the bands as the lanes.
    grouped = np.zeros((3, -(-count // LANES), LANES), np.float32)
    offset, pace, place = grouped[0].ravel(), grouped[1].ravel(), grouped[2].ravel()
    offsets, paces, places = as_lanes(grouped)[0], as_lanes(grouped)[1], as_lanes(grouped)[2]
    pace[:count] = _STEPS / width
    # For each band, the table's columns are the lanes: their factors, values and sums in a node.
    room, columns = np.zeros((3, count, LANES), np.float32), as_lanes(table)
    factors, row, added = as_lanes(room)[0], as_lanes(room)[1], as_lanes(room)[2]
    rest, lines = np.zeros(size - _TAPER_COLUMN * count), _TAPER_COLUMN * count
    for task in range(first_cell * slices, stop_cell * slices):
        cell, part, filled = task // slices, task % slices, 0
        for b in range(count):
            height = share[cell, b] * step / width[b]
            room[0, b, :_HEIGHT_COLUMN] = height / width[b]
            room[0, b, _HEIGHT_COLUMN], room[0, b, _TAPER_COLUMN] = height, 1
        members, voxels = nodes[first[cell] : first[cell + 1]], 0
        for node in members:
            if not expected:
                voxels += start[node * slices + part + 1] - start[node * slices + part]
        chance, dice = min(1.0, _ENOUGH_VOXELS / (voxels + 1)), task
        for member in members:
            node = member * slices + part
            source = 0 if expected else node
            for b in range(count):
                offset[b] = _REACH * _STEPS + (spectrum[0, 0] - bands[b, node]) * pace[b]
                added[b] = every(0)
            for at in range(start[source], start[source + 1]):
                e, together, most = bins[at], every(0), every(0)
                for group in range(len(offsets)):
                    x = offsets[group] + paces[group] * energy[e]
                    places[group] = where(min(x, beyond - 1 - x), x, beyond)
                for b in range(count):
                    i = np.int32(place[b])
                    low, high = columns[b, np.uint32(i)], columns[b, np.uint32(i + 1)]
                    row[b] = value = (low + (high - low) * (place[b] - np.float32(i))) * factors[b]
                    together, most = together + value, max(most, value)
                total, taper = background[cell, e] + together[_HEIGHT_COLUMN], most[_TAPER_COLUMN]
                if taper < 1e-6:
                    continue
                weight = total * spectrum[e, 1] / taper if expected else values[at]
                linear = weight * taper / total
                for b in range(count):
                    added[b] += row[b] * linear
                for k in range(len(rest)):
                    rest[k] = spectrum[e, k + 2] * (1.0 if k else total)
                    sums[part, cell, lines + k] += linear * rest[k]
                # A congruential generator, so that the same counts always give the same result.
                dice = (dice * 1664525 + 1013904223) & 0xFFFFFFFF
                if dice >= chance * 2**32:
                    continue
                root = math.sqrt(abs(weight) / chance) * taper / total
                for k in range(_TAPER_COLUMN):
                    for b in range(count):
                        buffer[filled, k * count + b] = root * room[1, b, k]
                for k in range(len(rest)):
                    buffer[filled, lines + k] = root * rest[k]
                filled += 1
                if filled == _BUFFER_ROWS:
                    _add_products(buffer[:filled], moments[part, cell])
                    filled = 0
            for k in range(_TAPER_COLUMN):
                for b in range(count):
                    sums[part, cell, k * count + b] += room[2, b, k]
        if filled:
            _add_products(buffer[:filled], moments[part, cell])


@njit(cache=True, nogil=True)
def _add_products(rows: np.ndarray, out: np.ndarray) -> None:
    products = np.dot(rows.T, rows)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] += products[i, j]

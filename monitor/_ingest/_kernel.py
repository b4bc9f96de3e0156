"""Calibration and binning in one compiled pass.

Events go through all steps a few hundred at a time. Each step is then a plain loop that the
compiler vectorises, and nothing between a raw column and the voxel number leaves the cache.
Columns arrive as bytes with a type code, so that one compiled signature serves every source.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from .._contracts import INVALID, OUTSIDE

BLOCK = 512
#: sed rounds a fractional bin number to 11 decimals, which keeps an event on an edge in its bin.
EDGE = 5e-12

#: The places in the tuple of columns. The first four are also the jitter's streams.
X, Y, TOF, FOURTH, SECTOR, KX, KY, ENERGY_OFFSET, FOURTH_OFFSET = range(9)
SLOTS = 9
ABSENT, CONSTANT, UINT16, UINT32, FLOAT32, FLOAT64 = range(6)
FLAT, SPHERICAL, LORENTZIAN, GAUSSIAN, LORENTZIAN_ASYMMETRIC = range(5)

_compiled = njit(cache=True, nogil=True, error_model="numpy")


class Chain(NamedTuple):
    """A calibration and a grid as plain numbers. An empty array leaves its step out."""

    #: Lower edge, bins per unit, bins and stride for kx, ky, energy and the fourth axis if any.
    axes: np.ndarray
    #: Slope and intercept for kx, ky and the fourth axis.
    lines: np.ndarray
    jitter: np.ndarray = np.empty(0)
    sector_delays: np.ndarray = np.empty(0)
    table: np.ndarray = np.empty((0, 0, 2), np.float32)
    table_first: float = 0.0
    table_step: float = 1.0
    tof_shape: int = FLAT
    #: Centre, height and squared width, each for x and y.
    tof_numbers: np.ndarray = np.zeros(6)
    #: (a, b, c) of E = a / (b * tof - c) ** 2.
    tube: np.ndarray = np.empty(0)
    polynomial: np.ndarray = np.empty(0)


@_compiled
def _load(raw: np.ndarray, kind: int, start: int, out: np.ndarray) -> None:
    n = out.size
    if kind == UINT16:
        short = raw.view(np.uint16)[start:]
        for i in range(n):
            out[i] = short[i]
    elif kind == UINT32:
        long = raw.view(np.uint32)[start:]
        for i in range(n):
            out[i] = long[i]
    elif kind == FLOAT32:
        single = raw.view(np.float32)[start:]
        for i in range(n):
            out[i] = single[i]
    elif kind == FLOAT64:
        double = raw.view(np.float64)[start:]
        for i in range(n):
            out[i] = double[i]
    elif kind == CONSTANT:
        value = raw.view(np.float64)[0]
        for i in range(n):
            out[i] = value


@_compiled
def _hash(first_event: np.uint64, out: np.ndarray) -> None:
    """SplitMix64 of each event's number: 16 independent bits for each of four columns."""
    for i in range(out.size):
        z = (first_event + np.uint64(i + 1)) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = z ^ (z >> np.uint64(31))


@_compiled
def _jitter(steps: np.ndarray, noise: np.ndarray, stream: int, half_width: float) -> None:
    shift = np.uint64(16 * stream)
    for i in range(steps.size):
        bits = np.int32((noise[i] >> shift) & np.uint64(0xFFFF))
        moved = steps[i] + (bits - 32767.5) * (half_width / 32768)
        steps[i] = moved if steps[i] == np.floor(steps[i]) else steps[i]


@_compiled
def _align_sectors(tof: np.ndarray, sector: np.ndarray, delays: np.ndarray) -> None:
    for i in range(tof.size):
        known = 0 <= sector[i] < delays.size
        tof[i] = np.float32(tof[i] - delays[int(sector[i])]) if known else np.nan


@_compiled
def _correct_tof(
    tof: np.ndarray, x: np.ndarray, y: np.ndarray, shape: int, numbers: np.ndarray
) -> None:
    x0, y0, height, y_height = numbers[0], numbers[1], numbers[2], numbers[3]
    width2, y_width2 = numbers[4], numbers[5]
    if shape == LORENTZIAN:
        for i in range(tof.size):
            r2 = (x[i] - x0) ** 2 + (y[i] - y0) ** 2
            tof[i] -= height * r2 / (r2 + width2)
    elif shape == LORENTZIAN_ASYMMETRIC:
        for i in range(tof.size):
            x2, y2 = (x[i] - x0) ** 2, (y[i] - y0) ** 2
            tof[i] -= height * x2 / (x2 + width2) + y_height * y2 / (y2 + y_width2)
    elif shape == SPHERICAL:
        for i in range(tof.size):
            r2 = (x[i] - x0) ** 2 + (y[i] - y0) ** 2
            tof[i] += height * (np.sqrt(1 - r2 / width2) - 1)
    elif shape == GAUSSIAN:
        for i in range(tof.size):
            r2 = (x[i] - x0) ** 2 + (y[i] - y0) ** 2
            tof[i] += height * (np.exp(-0.5 * r2 / width2) - 1)


@_compiled
def _locate(steps: np.ndarray, cell: np.ndarray, first: float, step: float, cells: int) -> None:
    """Split positions into a cell of the table and the fraction of it; NaN off the table."""
    per_step = 1 / step
    for i in range(steps.size):
        place = (steps[i] - first) * per_step
        inside = (place >= 0) & (place <= cells)
        whole = min(np.int32(place if inside else 0.0), np.int32(cells - 1))
        cell[i] = whole
        steps[i] = place - whole if inside else np.nan


@_compiled
def _undistort(x: np.ndarray, y: np.ndarray, table: np.ndarray, first: float, step: float) -> None:
    """Bilinear lookup. Only fetching the corners is scalar; it moves each (x, y) as one word."""
    side = np.uint32(len(table))
    row, column = np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.uint32)
    _locate(x, row, first, step, len(table) - 1)
    _locate(y, column, first, step, len(table) - 1)
    words, corners = table.reshape(table.size).view(np.uint64), np.empty((4, BLOCK), np.uint64)
    for i in range(x.size):
        near = row[i] * side + column[i]
        corners[0, i], corners[1, i] = words[near], words[near + np.uint32(1)]
        corners[2, i], corners[3, i] = words[near + side], words[near + side + np.uint32(1)]
    at = corners.view(np.float32)
    for i in range(x.size):
        u, v, j, k = x[i], y[i], 2 * i, 2 * i + 1
        a, b, c, d = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
        x[i] = a * at[0, j] + b * at[1, j] + c * at[2, j] + d * at[3, j]
        y[i] = a * at[0, k] + b * at[1, k] + c * at[2, k] + d * at[3, k]


@_compiled
def _to_energy(tof: np.ndarray, tube: np.ndarray, polynomial: np.ndarray) -> None:
    if tube.size:
        a, b, c = tube[0], tube[1], tube[2]
        for i in range(tof.size):
            tof[i] = a / (b * tof[i] - c) ** 2
    elif polynomial.size:
        for i in range(tof.size):
            energy = 0.0
            for k in range(polynomial.size):
                energy = (energy + polynomial[k]) * tof[i]
            tof[i] = energy


@_compiled
def _scale(values: np.ndarray, slope: float, intercept: float) -> None:
    for i in range(values.size):
        values[i] = slope * values[i] + intercept


@_compiled
def _add(values: np.ndarray, offsets: np.ndarray) -> None:
    for i in range(values.size):
        values[i] += offsets[i]


@_compiled
def _add_axis(voxel: np.ndarray, values: np.ndarray, axis: np.ndarray) -> None:
    """Add one axis's share to the voxel number: infinity beyond the grid, NaN for NaN."""
    low, per_unit, bins, stride = axis[0], axis[1], axis[2], axis[3]
    for i in range(values.size):
        place = (values[i] - low) * per_unit + EDGE
        index = np.floor(place)
        index = bins - 1 if index > bins - 1 else index
        voxel[i] += np.inf if (place < 0) | (place > bins + 2 * EDGE) else index * stride


@_compiled
def _store(voxel: np.ndarray, out: np.ndarray) -> None:
    for i in range(voxel.size):
        number = float(OUTSIDE) if voxel[i] > OUTSIDE else voxel[i]
        out[i] = np.uint32(number if number == number else float(INVALID))
        voxel[i] = 0.0


@_compiled
def calibrate(
    columns: tuple[np.ndarray, ...],
    kinds: np.ndarray,
    chain: Chain,
    first_event: np.uint64,
    start: int,
    stop: int,
    voxels: np.ndarray,
    coordinates: np.ndarray,
) -> None:
    """Fill rows ``start`` to ``stop`` of ``voxels``, and of ``coordinates`` unless it is empty."""
    work = np.zeros((SLOTS + 1, BLOCK))
    noise = np.zeros(BLOCK, np.uint64)
    for at in range(start, stop, BLOCK):
        n = min(BLOCK, stop - at)
        for slot in range(SLOTS):
            _load(columns[slot], kinds[slot], at, work[slot, :n])
        if chain.jitter.size:
            _hash(first_event + np.uint64(at), noise[:n])
        for slot in range(chain.jitter.size):
            if chain.jitter[slot] and kinds[slot] != ABSENT:
                _jitter(work[slot, :n], noise, slot, chain.jitter[slot])
        x, y, tof, fourth = work[X, :n], work[Y, :n], work[TOF, :n], work[FOURTH, :n]

        if chain.sector_delays.size:
            _align_sectors(tof, work[SECTOR, :n], chain.sector_delays)
        _correct_tof(tof, x, y, chain.tof_shape, chain.tof_numbers)
        _to_energy(tof, chain.tube, chain.polynomial)
        if kinds[ENERGY_OFFSET] != ABSENT:
            _add(tof, work[ENERGY_OFFSET, :n])

        if kinds[KX] != ABSENT:
            x, y = work[KX, :n], work[KY, :n]
        else:
            if chain.table.size:
                _undistort(x, y, chain.table, chain.table_first, chain.table_step)
            _scale(x, chain.lines[0, 0], chain.lines[0, 1])
            _scale(y, chain.lines[1, 0], chain.lines[1, 1])

        if kinds[FOURTH] != ABSENT:
            _scale(fourth, chain.lines[2, 0], chain.lines[2, 1])
        if kinds[FOURTH_OFFSET] != ABSENT:
            _add(fourth, work[FOURTH_OFFSET, :n])

        results = (x, y, tof, fourth)
        for axis in range(len(chain.axes)):
            _add_axis(work[SLOTS, :n], results[axis], chain.axes[axis])
            if coordinates.size:
                _add(coordinates[axis, at : at + n], results[axis])
        _store(work[SLOTS, :n], voxels[at : at + n])

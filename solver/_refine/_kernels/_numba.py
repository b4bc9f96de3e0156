"""The voxel passes on the CPU.

Lines are added and correlated as whole rows of a table, which vectorises. Only occupied voxels
cost a division and a logarithm, and empty spectra cost nothing.
"""

import math

import numpy as np
from numba import njit

from ..._core import EDGE_PARAMETERS, PHASES, Counts, Tables, in_blocks
from ._engine import FLOOR, Score, Spectra

_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_CHUNK = 16


class NumbaEngine:
    name = "numba"

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, block: int) -> Score:
        rows = len(spectra.position)
        gradient, sums = np.zeros((rows, spectra.parameters), np.float32), np.zeros((rows, 6))

        def work(a: int, b: int) -> None:
            data = counts.start[a:], counts.bin, counts.value
            _score(*data, *spectra.take(slice(a, b)), *tables, block, gradient[a:b], sums[a:b])

        in_blocks(work, rows, 2048)
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables) -> np.ndarray:
        rows, size = len(spectra.position), spectra.parameters
        out = np.empty((rows, size, size), np.float32)

        def work(a: int, b: int) -> None:
            # A few rows at a time, so that the product finds them in the cache.
            for first in range(a, b, _CHUNK):
                part = slice(first, min(first + _CHUNK, b))
                window = spectra.window[part]
                length = np.max(window[..., 1].max(axis=1) - window[..., 0].min(axis=1))
                slopes = np.zeros((len(window), size, length), np.float32)
                _slopes(*spectra.take(part), *tables, slopes)
                np.matmul(slopes, slopes.transpose(0, 2, 1), out=out[part])

        in_blocks(work, rows, 256)
        return out


@_kernel
def _add(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] += np.float32(factor) * row[j]


@_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = np.float32(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_kernel
def _locate(position: float, origin: int, step: float) -> tuple[int, int, float]:
    """The table's phase and first column for a line, and the eV by which it misses the line."""
    fine = math.floor(position * PHASES + 0.5)
    return fine % PHASES, origin - fine // PHASES, (position - fine / PHASES) * step


@_kernel
def _rows(lines: np.ndarray, shape: int, phase: int, first: int) -> tuple[np.ndarray, ...]:
    return (
        lines[shape, 0, phase, first:],
        lines[shape, 1, phase, first:],
        lines[shape, 2, phase, first:],
        lines[shape, 3, phase, first:],
    )


@_kernel
def _model(
    position: np.ndarray,
    amplitude: np.ndarray,
    shape: np.ndarray,
    departure: np.ndarray,
    window: np.ndarray,
    lines: np.ndarray,
    origin: int,
    step: float,
    shapes: np.ndarray,
    edge: np.ndarray,
    model: np.ndarray,
    weight: np.ndarray,
) -> tuple[int, int, float]:
    """Fill in one spectrum, whose expectation is ``model · weight``. Returns its range and area."""
    low, high, bands = len(model), 0, len(position)
    for band in range(bands):
        low, high = min(low, window[band, 0]), max(high, window[band, 1])
    seen, weights = model[low:high], weight[low:high]
    for j in range(len(seen)):
        seen[j], weights[j] = FLOOR, 0
    for band in range(bands):
        first, stop = window[band, 0], window[band, 1]
        inside, passed = weight[first:stop], edge[0, first:stop]
        for j in range(len(inside)):
            inside[j] = passed[j]
        phase, at, miss = _locate(position[band], origin, step)
        value, slope, wider, tails = _rows(lines, shape[band], phase, at + low)
        a, b, c, d = amplitude[band], np.float32(miss), departure[band, 0], departure[band, 1]
        for j in range(len(seen)):
            seen[j] += a * max(value[j] + b * slope[j] + c * wider[j] + d * tails[j], np.float32(0))
    for term in range(len(shapes)):
        _add(seen, amplitude[bands + term], shapes[term, low:])
    area = 0.0
    for j in range(len(seen)):
        area += np.float64(seen[j]) * weights[j]
    return low, high, area


@_kernel
def _score(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    position: np.ndarray,
    amplitude: np.ndarray,
    shape: np.ndarray,
    departure: np.ndarray,
    window: np.ndarray,
    lines: np.ndarray,
    origin: int,
    step: float,
    shapes: np.ndarray,
    edge: np.ndarray,
    block: int,
    gradient: np.ndarray,
    sums: np.ndarray,
) -> None:
    bands, terms, length = position.shape[1], len(shapes), edge.shape[1]
    model, weight = np.zeros(length, np.float32), np.zeros(length, np.float32)
    pull, observed = np.zeros(length, np.float32), np.zeros(length, np.float32)
    before = np.zeros(length // block + 1, np.float32)
    now = before.copy()
    for row in range(len(position)):
        if start[row] == start[row + 1]:
            continue
        low, high, area = _model(
            position[row], amplitude[row], shape[row], departure[row], window[row],
            lines, origin, step, shapes, edge, model, weight,
        )  # fmt: skip
        electrons, likelihood, product = 0.0, 0.0, 1.0
        for at in range(start[row], start[row + 1]):
            j = bins[at]
            if low <= j < high and weight[j] > 0:
                observed[j] = values[at]
                electrons += values[at]
                expected = np.float64(model[j]) * weight[j]
                # Most voxels hold one electron, and a product of them needs one logarithm.
                if values[at] == 1 and 1e-250 < product < 1e250:
                    product *= expected
                else:
                    likelihood += values[at] * math.log(expected)
        if electrons == 0:
            continue
        scale = np.float32(electrons / area)
        seen, weights = model[low:high], weight[low:high]
        pulls, residual = pull[low:high], observed[low:high]
        for j in range(len(seen)):
            pulls[j] = residual[j] / seen[j] - scale * weights[j]
            residual[j] = pulls[j] * seen[j]
        out = gradient[row]
        for band in range(bands):
            phase, at, miss = _locate(position[row, band], origin, step)
            value, slope, wider, tails = _rows(lines, shape[row, band], phase, at + low)
            by_value = by_slope = by_width = by_tails = np.float32(0)
            for j in range(len(pulls)):
                by_value += pulls[j] * value[j]
                by_slope += pulls[j] * slope[j]
                by_width += pulls[j] * wider[j]
                by_tails += pulls[j] * tails[j]
            a, away = amplitude[row, band], departure[row, band]
            by_value += miss * by_slope + away[0] * by_width + away[1] * by_tails
            out[band], out[bands + band] = a * by_slope, a * by_value
            out[2 * bands + terms + band] = a * by_width * away[2]
            out[3 * bands + terms + band] = a * by_tails * away[3]
        for term in range(terms):
            out[2 * bands + term] = amplitude[row, bands + term] * _dot(pulls, shapes[term, low:])
        for k in range(EDGE_PARAMETERS):
            out[4 * bands + terms + k] = _dot(residual, edge[1 + k, low:])
        misfit = squares = shared = 0.0
        before, now = now, before
        now.fill(0)
        for first in range(-(low % block), len(seen), block):
            excess = share = np.float32(0)
            for j in range(np.uint64(max(first, 0)), np.uint64(min(first + block, len(seen)))):
                excess += residual[j]
                share += seen[j] * weights[j]
                residual[j] = 0
            misfit += np.float64(excess) ** 2
            shared += np.float64(excess) * before[(first + low) // block]
            now[(first + low) // block] = excess
            squares += np.float64(share) ** 2
        sums[row, 0] = likelihood + math.log(product) - electrons * math.log(area)
        sums[row, 1], sums[row, 2] = electrons, area
        sums[row, 3], sums[row, 4] = misfit, electrons * (1 - squares / area**2)
        sums[row, 5] = shared


@_kernel
def _slopes(
    position: np.ndarray,
    amplitude: np.ndarray,
    shape: np.ndarray,
    departure: np.ndarray,
    window: np.ndarray,
    lines: np.ndarray,
    origin: int,
    step: float,
    shapes: np.ndarray,
    edge: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each row, √p times the derivatives of log p, where p is the normalised spectrum."""
    bands, terms, length = position.shape[1], len(shapes), edge.shape[1]
    model, weight = np.zeros(length, np.float32), np.zeros(length, np.float32)
    factor = np.zeros(length, np.float32)
    for row in range(len(position)):
        low, high, area = _model(
            position[row], amplitude[row], shape[row], departure[row], window[row],
            lines, origin, step, shapes, edge, model, weight,
        )  # fmt: skip
        if high <= low or area == 0:
            continue
        seen, weights, size = model[low:high], weight[low:high], high - low
        for band in range(bands):
            phase, at, miss = _locate(position[row, band], origin, step)
            value, slope, wider, tails = _rows(lines, shape[row, band], phase, at + low)
            a, away, by = amplitude[row, band], departure[row, band], out[row]
            _add(by[band, :size], a, slope)
            _add(by[2 * bands + terms + band, :size], a * away[2], wider)
            _add(by[3 * bands + terms + band, :size], a * away[3], tails)
            line, b, c, d = by[bands + band], np.float32(miss), away[0], away[1]
            for j in range(size):
                line[j] = a * max(
                    value[j] + b * slope[j] + c * wider[j] + d * tails[j], np.float32(0)
                )
        for term in range(terms):
            _add(
                out[row, 2 * bands + term, :size], amplitude[row, bands + term], shapes[term, low:]
            )
        for k in range(EDGE_PARAMETERS):
            slope, logarithmic = out[row, 4 * bands + terms + k], edge[1 + k, low:]
            for j in range(size):
                slope[j] = seen[j] * logarithmic[j]
        for j in range(size):
            factor[j] = np.sqrt(weights[j] / (seen[j] * np.float32(area)))
        for parameter in range(out.shape[1]):
            slope = out[row, parameter]
            mean = np.float32(_dot(weights, slope) / area)
            for j in range(size):
                scaled = (slope[j] - mean * seen[j]) * factor[j]
                # Products of tiny numbers are subnormal, which processors handle slowly.
                slope[j] = scaled if abs(scaled) > np.float32(1e-12) else np.float32(0)

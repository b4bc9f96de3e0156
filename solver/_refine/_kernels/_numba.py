"""The voxel passes on the CPU.

Each spectrum and its derivatives are worked out as whole rows, which vectorises. Only occupied
voxels cost a logarithm, and empty spectra cost nothing.
"""

import math

import numpy as np
from numba import njit

from ..._core import GAUSS_HEIGHT, LORENTZ_HEIGHT, Counts, in_blocks
from ._engine import HEIGHT_TERMS, WIDTH_TERMS, Layout, Rows, Score, Spectra, Tables

#: Counting references to the many small views would take longer than the arithmetic. Without
#: that, a kernel cannot allocate, and is given its scratch arrays.
_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy", _nrt=False)
_CHUNK = 16
#: Beyond this many FWHM, a line is too faint to tell anything of its own parameters.
_CORE = 5
#: Loops go through so many bins at once, and through any that are left over one by one.
_LANES = 32
_F = np.float32
_ONE, _LN2, _GAUSS, _LORENTZ = _F(1), _F(math.log(2)), _F(GAUSS_HEIGHT), _F(LORENTZ_HEIGHT)
#: The rows of a kernel's scratch array.
_MODEL, _WEIGHT, _SUM, _EDGE, _TALLER, _NARROWER, _PULL, _SEEN, _BEFORE, _NOW = range(10)


class NumbaEngine:
    name = "numba"

    def score(
        self, counts: Counts, spectra: Spectra, tables: Tables, block: int, rows: Rows = None
    ) -> Score:
        length, size = len(counts.start) - 1, _parameters(tables)
        gradient, sums = np.zeros((length, size), np.float32), np.zeros((length, 6))

        def work(a: int, b: int) -> None:
            data = counts.start[a:], counts.bin, counts.value
            part = spectra.take(slice(a, b) if rows is None else rows[a:b])
            _score(*data, part, tables, block, gradient[a:b], sums[a:b], *_scratch(tables))

        in_blocks(work, length, 2048)
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        rows = len(spectra.position)
        out = np.empty((rows, len(chosen), len(chosen)), np.float32)

        def work(a: int, b: int) -> None:
            scratch = _scratch(tables)
            room = np.empty((_CHUNK, len(chosen), len(tables.stripes)), np.float32)
            # A few rows at a time, so that the product finds them in the cache.
            for first in range(a, b, _CHUNK):
                part = slice(first, min(first + _CHUNK, b))
                longest = _slopes(spectra.take(part), tables, chosen, room, *scratch)
                slopes = room[: part.stop - first, :, :longest]
                np.matmul(slopes, slopes.transpose(0, 2, 1), out=out[part])

        in_blocks(work, rows, 256)
        return out


def _parameters(tables: Tables) -> int:
    return Layout(len(tables.share), len(tables.shapes)).parameters


def _scratch(tables: Tables) -> list[np.ndarray]:
    """Room for a spectrum's derivatives, and for its other rows."""
    return [np.zeros((n, len(tables.stripes)), np.float32) for n in (_parameters(tables), _NOW + 1)]


@_kernel
def _decay(x: np.float32) -> np.float32:
    """exp(−x) for x ≥ 0, in a form that vectorises. It stops short of subnormal numbers."""
    v = min(x, _F(24)) * _F(1 / 16)
    y = _ONE / (_ONE + v * (_ONE + v * (_F(1 / 2) + v * (_F(1 / 6) + v * _F(1 / 24)))))
    y *= y
    y *= y
    y *= y
    return y * y


@_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = _F(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_kernel
def _times(out: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = _F(factor) * a[j] * b[j]


@_kernel
def _add(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] += _F(factor) * row[j]


@_kernel
def _lose(row: np.ndarray, size: float, keep: float) -> None:
    """Add its loss tail to a spectrum, which is taken to go on level above its end."""
    lost = row[-1]
    for j in range(len(row) - 1, -1, -1):
        row[j], lost = row[j] + size * lost, keep * lost + (1 - keep) * row[j]


@_kernel
def _hull(window: np.ndarray) -> tuple[int, int]:
    low, high = 2**30, 0
    for i in range(len(window)):
        if window[i, 0] < window[i, 1]:
            low, high = min(low, window[i, 0]), max(high, window[i, 1])
    low = min(low, high)
    return max(low - (low - high) % _LANES, 0), high


@_kernel
def _core(spectra: Spectra, row: int, band: int, low: int, n: int) -> tuple[int, int]:
    """The bins, from ``low``, in which a line's derivatives are worked out."""
    middle, side = spectra.position[row, band] - low, _CORE * spectra.width[row, band] + 4
    side = side if spectra.steepness[row, band] < 0.5 else np.inf
    a, b = int(min(max(middle - side, 0), n)), int(min(max(middle + side, 0), n))
    return a - a % _LANES, min(b + -b % _LANES, n)


@_kernel
def _wing(
    spectra: Spectra,
    tables: Tables,
    row: int,
    band: int,
    low: int,
    edge: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add a line to ``total``, where it is so far off that only its Lorentzian part is left."""
    heights, narrowing = tables.trends[0, low:], tables.trends[1, low:]
    inverse, steep = _ONE / spectra.width[row, band], spectra.steepness[row, band]
    size = spectra.amplitude[row, band] * inverse * tables.share[band] * _LORENTZ
    first = _F(low) - spectra.position[row, band]
    for j in range(len(total)):
        x = (first + _F(np.int32(j))) * inverse * (_ONE + steep * (narrowing[j] - _ONE))
        total[j] += size * edge[j] * (_ONE + steep * (heights[j] - _ONE)) / (_ONE + _F(4) * x * x)


@_kernel
def _line(
    spectra: Spectra, tables: Tables, row: int, band: int, low: int, n: int, by: np.ndarray,
    work: np.ndarray,
) -> None:  # fmt: skip
    """One line's derivatives by its energy, log amplitude, log width and share, and its trends'."""
    bands, terms, (a, b) = len(tables.share), len(tables.shapes), _core(spectra, row, band, low, n)
    _wing(spectra, tables, row, band, low, work[_EDGE], work[_SUM, :a])
    _wing(spectra, tables, row, band, low + b, work[_EDGE, b:], work[_SUM, b:n])
    position, value, wider = (
        by[band, a:b],
        by[bands + band, a:b],
        by[2 * bands + terms + 1 + band, a:b],
    )
    tails, edge = by[3 * bands + terms + 2 + band, a:b], work[_EDGE, a:b]
    heights, narrowing = tables.trends[0, low + a :], tables.trends[1, low + a :]
    inverse, steep = _ONE / spectra.width[row, band], spectra.steepness[row, band]
    size, first = spectra.amplitude[row, band] * inverse, _F(low + a) - spectra.position[row, band]
    share, per_unit = tables.share[band], tables.scalars[0] * inverse
    for j in range(b - a):
        narrow = _ONE + steep * (narrowing[j] - _ONE)
        tall = size * edge[j] * (_ONE + steep * (heights[j] - _ONE))
        x = (first + _F(np.int32(j))) * inverse * narrow
        square = _F(4) * x * x
        fall = _ONE / (_ONE + square)
        gauss, lorentz = tall * _GAUSS * _decay(_LN2 * square), tall * _LORENTZ * fall
        slope = _F(8) * x * ((_ONE - share) * _LN2 * gauss + share * lorentz * fall)
        line = gauss + share * (lorentz - gauss)
        position[j], value[j], wider[j] = slope * narrow * per_unit, line, slope * x - line
        tails[j] = (lorentz - gauss) * share * (_ONE - share)
    _add(work[_SUM, a:b], 1, value)
    if len(tables.trends) > 2:
        taller, narrower = work[_TALLER, a:b], work[_NARROWER, a:b]
        for j in range(b - a):
            taller[j] += steep * value[j] / (_ONE + steep * (heights[j] - _ONE))
            narrower[j] -= steep * (wider[j] + value[j]) / (_ONE + steep * (narrowing[j] - _ONE))
    _add(by[4 * bands + terms + 2, a:b], spectra.chain[row, band, 1], wider)
    own = spectra.chain[row, band, 0]
    for j in range(b - a):
        wider[j] *= own


@_kernel
def _spectrum(
    spectra: Spectra, tables: Tables, row: int, by: np.ndarray, work: np.ndarray
) -> tuple[int, int, float]:
    """Fill in one spectrum, and its derivatives before the tail, from the first bin of its range.

    Its expectation is model · weight. Returns the range's first bin and length, and the area.
    """
    bands, terms, window = len(tables.share), len(tables.shapes), spectra.window[row]
    dark, level, blur = 2 * bands + terms, 3 * bands + terms + 1, 4 * bands + terms + 2
    _, per_level, thermal, by_thermal, left, loss, keep, by_keep = tables.scalars
    low, high = _hull(window)
    n = high - low
    if n == 0:
        return low, n, 0.0
    model, weight, total, edge = (
        work[_MODEL, :n],
        work[_WEIGHT, :n],
        work[_SUM, :n],
        work[_EDGE, :n],
    )
    for part in range(_PULL):
        work[part, :n].fill(part == _EDGE)
    by[blur, :n].fill(0)
    for first, stop in window:
        for j in range(np.uint64(first), np.uint64(stop)):
            weight[j - np.uint64(low)] = tables.stripes[j]
    higher, warmer, fuller = by[level, :n], by[blur + 1, :n], by[blur + 2, :n]
    if thermal > 0:
        start = _F(low) - spectra.level[row]
        for j in range(n):
            above = (start + _F(np.int32(j))) / thermal
            small = _decay(abs(above))
            filled = (small if above > 0 else _ONE) / (_ONE + small)
            edge[j] = left + (_ONE - left) * filled
            slope = (_ONE - left) * small / ((_ONE + small) ** 2 * edge[j])
            higher[j], warmer[j] = slope * per_level / thermal, slope * above * by_thermal
            fuller[j] = left * (_ONE - left) * (_ONE - filled) / edge[j]
    for band in range(bands):
        _line(spectra, tables, row, band, low, n, by, work)
    for term in range(terms):
        amplitude = spectra.amplitude[row, bands + term]
        _times(by[2 * bands + term, :n], amplitude, tables.shapes[term, low:], edge)
        _add(total, 1, by[2 * bands + term])
    if thermal > 0:
        for j in range(n):
            higher[j], warmer[j] = higher[j] * total[j], warmer[j] * total[j]
            fuller[j] *= total[j]
    for term in range(len(tables.trends) - 2):
        source = work[_TALLER] if term < HEIGHT_TERMS else work[_NARROWER]
        _times(by[blur + 5 + term, :n], 1, tables.trends[2 + term, low:], source)
    by[dark, :n].fill(spectra.amplitude[row, -1])
    for j in range(n):
        model[j] = total[j] + spectra.amplitude[row, -1]
    if loss > 0:
        lost, longer = total[-1], _F(0)
        for j in range(n - 1, -1, -1):
            by[blur + 3, j], by[blur + 4, j] = loss * lost, loss * longer * by_keep
            model[j] += loss * lost
            lost, longer = keep * lost + (1 - keep) * total[j], keep * longer + lost - total[j]
    area = 0.0
    for j in range(n):
        area += np.float64(model[j]) * weight[j]
    return low, n, area


@_kernel
def _has_tail(parameter: int, size: int, dark: int) -> bool:
    """Whether a derivative is still to be given the tail: all but the dark counts' and its own."""
    own = size - HEIGHT_TERMS - WIDTH_TERMS - 2
    return parameter != dark and not own <= parameter < own + 2


@_kernel
def _owner(parameter: int, bands: int, dark: int) -> int:
    """The band that a parameter belongs to, or −1."""
    for first in 0, bands, dark + 1, dark + bands + 2:
        if first <= parameter < first + bands:
            return parameter - first
    return -1


@_kernel
def _score(
    start: np.ndarray, bins: np.ndarray, values: np.ndarray, spectra: Spectra, tables: Tables,
    block: int, gradient: np.ndarray, sums: np.ndarray, by: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    size, bands, blocks = len(by), len(tables.share), len(tables.stripes) // block + 1
    dark, (loss, keep) = 2 * len(tables.share) + len(tables.shapes), tables.scalars[5:7]
    used = size - HEIGHT_TERMS - WIDTH_TERMS + len(tables.trends) - 2
    before, now = work[_BEFORE, :blocks], work[_NOW, :blocks]
    for row in range(len(gradient)):
        if start[row] == start[row + 1]:
            continue
        low, n, area = _spectrum(spectra, tables, row, by, work)
        model, weight, pull, seen = work[_MODEL], work[_WEIGHT], work[_PULL, :n], work[_SEEN, :n]
        electrons, likelihood, product = 0.0, 0.0, 1.0
        for at in range(start[row], start[row + 1]):
            j = np.int64(bins[at]) - low
            if 0 <= j < n and weight[j] > 0:
                seen[j] = values[at]
                electrons += values[at]
                chance = np.float64(model[j]) * weight[j] / area
                # Most voxels hold one electron, and a product of them needs one logarithm.
                if values[at] == 1 and product > 1e-250:
                    product *= chance
                else:
                    likelihood += values[at] * math.log(chance)
        if electrons == 0:
            continue
        trust = np.float64(spectra.trust[row])
        gain = (electrons + trust) / (area + trust)
        likelihood += electrons * math.log(area * gain / electrons) + trust * math.log(gain)
        for j in range(n):
            pull[j] = seen[j] / model[j] - _F(gain) * weight[j]
        misfit = squares = shared = 0.0
        before, now = now, before
        now.fill(0)
        for first in range(-(low % block), n, block):
            excess = share = _F(0)
            for i in range(np.uint64(max(first, 0)), np.uint64(min(first + block, n))):
                excess += pull[i] * model[i]
                share += model[i] * weight[i]
            misfit += np.float64(excess) ** 2
            shared += np.float64(excess) * before[(first + low) // block]
            now[(first + low) // block] = excess
            squares += np.float64(share) ** 2
        # The tail's transpose on the residuals does for the tail on every derivative.
        if loss > 0:
            gathered = _F(0)
            for j in range(n):
                seen[j] = pull[j] + loss * (1 - keep) * gathered
                gathered = keep * gathered + pull[j]
            seen[-1] += loss * gathered
        for p in range(used):
            band = _owner(p, bands, dark)
            a, b = (0, n) if band < 0 else _core(spectra, row, band, low, n)
            residual = seen if loss > 0 and _has_tail(p, size, dark) else pull
            gradient[row, p] = _dot(residual[a:b], by[p, a:b])
        seen.fill(0)
        sums[row, 0], sums[row, 1], sums[row, 2] = likelihood + math.log(product), electrons, gain
        sums[row, 3], sums[row, 5] = misfit, shared
        sums[row, 4] = electrons * (1 - squares / (area * (area + trust)))


@_kernel
def _slopes(
    spectra: Spectra, tables: Tables, chosen: np.ndarray, out: np.ndarray, by: np.ndarray,
    work: np.ndarray,
) -> int:  # fmt: skip
    """The vectors (row, chosen, bin) whose products are the information. Returns their length."""
    size, longest = len(by), 1
    dark, (loss, keep) = 2 * len(tables.share) + len(tables.shapes), tables.scalars[5:7]
    for row in range(len(spectra.position)):
        by.fill(0)
        _, n, area = _spectrum(spectra, tables, row, by, work)
        longest = max(longest, n)
        for i in range(len(chosen)):
            out[row, i, n * (area > 0) :].fill(0)
        if area == 0:
            continue
        model, weight, factor = work[_MODEL], work[_WEIGHT, :n], work[_PULL]
        for j in range(n):
            factor[j] = np.sqrt(weight[j] / model[j]) * _F(area**-0.5)
        free = 1 - math.sqrt(spectra.trust[row] / (area + spectra.trust[row]))
        for i, p in enumerate(chosen):
            slope, vector = by[p, :n], out[row, i]
            if loss > 0 and _has_tail(p, size, dark):
                _lose(slope, loss, keep)
            mean = _F(free * _dot(weight, slope) / area)
            for j in range(n):
                scaled = (slope[j] - mean * model[j]) * factor[j]
                # Products of tiny numbers are subnormal, which processors handle slowly.
                vector[j] = scaled if abs(scaled) > _F(1e-12) else _F(0)
    return longest

"""The voxel passes on the CPU, which take the spectra a *tile* at a time, one in each lane.

A tile's derivatives ``by`` are (parameter, bin). Each is worked out only within its *span* of bins.
"""

import math

import numpy as np

from ..._core import (
    GAUSS_HEIGHT,
    LANES,
    LORENTZ_HEIGHT,
    Counts,
    Lanes,
    across,
    as_lanes,
    decay,
    every,
    in_blocks,
    kernel,
    log,
    where,
)
from ._engine import HEIGHT_TERMS, WIDTH_TERMS, Layout, Score, Spectra, Tables, Wanted

#: Beyond this many FWHM, a line is too faint to tell anything of its own parameters.
_CORE = 7
#: A thread is worth starting for this many voxels.
_GRAIN = 60_000
#: What a spectrum's total tells of its gain is taken off the information, all but this share.
#: Single precision could otherwise leave less than nothing.
_ROUNDING = 4e-6
_LN2 = math.log(2)
#: The rows of a kernel's scratch array that follow those of the derivatives.
_MODEL, _WEIGHT, _SUM, _EDGE, _TALLER, _NARROWER, _PULL, _SEEN, _EXCESS, _BEFORE = range(-10, 0)


class NumbaEngine:
    name = "numba"

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, wanted: Wanted) -> Score:
        chosen, block, rows = wanted
        length, lit = len(counts.start) - 1, np.flatnonzero(np.diff(counts.start))
        gradient, sums = np.zeros((length, len(chosen)), np.float32), np.zeros((length, 6))
        own, members = _shared(lit, rows)
        tiles, data = _tiled(own), (counts.start, counts.bin, counts.value)

        def work(a: int, b: int) -> None:
            given = spectra, tables, tiles[:b], chosen, *_scratch(tables)
            _score(*given, *data, members, a, block, gradient, sums)

        in_blocks(work, len(tiles), _GRAIN // (LANES * len(tables.stripes)))
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        tiles = _tiled(np.arange(len(spectra.position)))
        out = np.empty((len(spectra.position), len(chosen), len(chosen)), np.float32)

        def work(a: int, b: int) -> None:
            products = np.empty((len(chosen) + 1, len(chosen), LANES), np.float32)
            _information(spectra, tables, tiles[a:b], chosen, *_scratch(tables), products, out)

        in_blocks(work, len(tiles), _GRAIN // (4 * LANES * len(tables.stripes)))
        return out


def _tiled(rows: np.ndarray) -> np.ndarray:
    """(tile, lane). The last row fills up the last tile."""
    return np.append(rows, rows[-1:].repeat(-len(rows) % LANES)).reshape(-1, LANES)


def _shared(lit: np.ndarray, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of the rows ``lit``, and the rows of each as (tile, member, lane), or −1."""
    own, place, rank = lit, np.arange(len(lit)), np.zeros(len(lit), int)
    if rows is not None:
        lit = lit[np.argsort(rows[lit], kind="stable")]
        own, first, place = np.unique(rows[lit], return_index=True, return_inverse=True)
        rank = np.arange(len(lit)) - first[place]
    members = np.full((-(-len(own) // LANES), rank.max(initial=0) + 1, LANES), -1)
    members[place // LANES, rank, place % LANES] = lit
    return own, members


def _scratch(tables: Tables) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Room for a tile's rows and for their spans, and the span of each term of the background."""
    size, bins = Layout(len(tables.share), len(tables.shapes)).parameters, len(tables.stripes)
    # An odd length keeps the rows from competing for the same places in the cache.
    shape, used = (size - _MODEL, (bins + 1) | 1, LANES), tables.shapes != 0
    room = np.empty(math.prod(shape) + LANES, np.float32)
    room = room[-room.ctypes.data // 4 % LANES :][: math.prod(shape)].reshape(shape)
    room[_MODEL:] = 0
    terms = np.column_stack([used.argmax(axis=1), bins - used[:, ::-1].argmax(axis=1)])
    return room, np.zeros((size, 2), int), terms


@kernel
def _bins(first: int, stop: int) -> range:
    """Unsigned, which spares every index a test for being negative."""
    return range(np.uint64(first), np.uint64(stop))


@kernel
def _span(span: np.ndarray, first: int, stop: int) -> None:
    span[0], span[1] = first, stop


@kernel
def _fill(row: Lanes, value: Lanes, first: int, stop: int) -> None:
    for j in _bins(first, stop):
        row[j] = value


@kernel
def _dot(a: Lanes, b: Lanes, first: int, stop: int) -> Lanes:
    # Two sums, so that each addition need not wait for the one before.
    even = odd = every(0)
    for j in _bins(first, stop):
        even, odd = odd, even + a[j] * b[j]
    return even + odd


@kernel
def _windows(
    spectra: Spectra, tables: Tables, rows: np.ndarray, room: np.ndarray
) -> tuple[int, int]:
    """Fill in the weights, and return the bins to work in. A tail comes from the very top."""
    weight, low, high, depth = as_lanes(room)[_WEIGHT], len(tables.stripes), 0, every(0)
    _fill(weight, depth, 0, len(weight))
    for lane, row in enumerate(rows):
        for first, stop in spectra.window[row]:
            if first < stop:
                room[_WEIGHT, first, lane] += 1
                room[_WEIGHT, stop, lane] -= 1
                low, high = min(low, first), max(high, stop)
    high = len(tables.stripes) if tables.scalars[5] > 0 else high
    for j in _bins(low, high):
        depth += weight[j]
        weight[j] = where(depth, tables.stripes[j], 0)
    return min(low, high), high


@kernel
def _line(
    spectra: Spectra, tables: Tables, rows: np.ndarray, band: int, low: int, high: int, by: Lanes,
    spans: np.ndarray,
) -> None:  # fmt: skip
    """Add one line to the sum, and fill in its derivatives."""
    bands, terms, top, bottom = len(tables.share), len(tables.shapes), -np.inf, np.inf
    for row in rows:
        middle, side = spectra.position[row, band], _CORE * spectra.width[row, band] + 4
        side = side if spectra.steepness[row, band] < 0.5 else np.inf
        bottom, top = min(bottom, middle - side), max(top, middle + side)
    a, b = int(min(max(bottom, low), high)), int(min(max(top, low), high))
    own = band, bands + band, 2 * bands + terms + 1 + band, 3 * bands + terms + 2 + band
    for parameter in own:
        _span(spans[parameter], a, b)
    moved, value, wider, tails = by[own[0]], by[own[1]], by[own[2]], by[own[3]]
    total, edge, blurred = by[_SUM], by[_EDGE], by[4 * bands + terms + 2]
    heights, narrowing, share = tables.trends[0], tables.trends[1], every(tables.share[band])
    # Distances are in half widths.
    inverse, middle = (
        2 / across(spectra.width[:, band], rows),
        across(spectra.position[:, band], rows),
    )
    size, steep = across(spectra.amplitude[:, band], rows), across(spectra.steepness[:, band], rows)
    flat, size = 1 - steep, size * inverse / 2

    # Far off, only the Lorentzian part is left.
    wing, still, trend = size * share * LORENTZ_HEIGHT, inverse * flat, inverse * steep
    for first, stop in (low, a), (b, high):
        away = first - middle
        for j in _bins(first, stop):
            x = away * (still + trend * narrowing[j])
            total[j] += wing * (flat + steep * heights[j]) / (1 + x * x)
            away += 1

    chain = spectra.chain[:, band]
    by_width, by_blur = across(chain[:, 0], rows), across(chain[:, 1], rows)
    away, per_unit, mixed = a - middle, tables.scalars[0], share * (1 - share)
    for j in _bins(a, b):
        narrow, tall = still + trend * narrowing[j], size * (flat + steep * heights[j])
        x = away * narrow
        fall, seen = 1 / (1 + x * x), tall * edge[j]
        gauss, lorentz = GAUSS_HEIGHT * decay(_LN2 * x * x), LORENTZ_HEIGHT * fall
        line = gauss + share * (lorentz - gauss)
        slope = x * seen * (2 * _LN2 * (1 - share) * gauss + 2 * share * lorentz * fall)
        spreading = slope * x - line * seen
        total[j] += line * tall
        blurred[j] += spreading * by_blur
        moved[j], value[j] = slope * narrow * per_unit, line * seen
        wider[j], tails[j] = spreading * by_width, (lorentz - gauss) * seen * mixed
        if len(tables.trends) > 2:
            by[_TALLER, j] += steep * line * size * edge[j]
            by[_NARROWER, j] -= trend * slope * away
        away += 1


@kernel
def _spectra(
    spectra: Spectra, tables: Tables, rows: np.ndarray, room: np.ndarray, spans: np.ndarray,
    term_spans: np.ndarray,
) -> tuple[int, int, Lanes]:  # fmt: skip
    """Fill in a tile's spectra, and their derivatives before the tail.

    The expected counts are model · weight. Returns the bins worked in, and the expected totals.
    """
    bands, terms, by = len(tables.share), len(tables.shapes), as_lanes(room)
    dark, level, blur = 2 * bands + terms, 3 * bands + terms + 1, 4 * bands + terms + 2
    _, per_level, thermal, by_thermal, left, loss, keep, by_keep = tables.scalars
    low, high = _windows(spectra, tables, rows, room)
    model, total, edge = by[_MODEL], by[_SUM], by[_EDGE]
    for parameter in dark, blur:
        _span(spans[parameter], low, high)
    for part in _SUM, _TALLER, _NARROWER, blur:
        _fill(by[part], every(0), low, high)
    _fill(edge, every(1), low, high)
    if thermal > 0:
        first = low - across(spectra.level, rows)
        for j in _bins(low, high):
            above = (first + (j - low)) / thermal
            small = decay(max(above, 0 - above))
            filled = where(above, small, 1) / (1 + small)
            edge[j] = left + (1 - left) * filled
            slope = (1 - left) * small / ((1 + small) * (1 + small))
            by[level, j], by[blur + 1, j] = slope * per_level / thermal, slope * above * by_thermal
            by[blur + 2, j] = left * (1 - left) * (1 - filled)
    for band in range(bands):
        _line(spectra, tables, rows, band, low, high, by, spans)
    for term, (first, stop) in enumerate(term_spans):
        a, b = max(first, low), min(stop, high)
        amplitude, shape = across(spectra.amplitude[:, bands + term], rows), tables.shapes[term]
        slopes = by[2 * bands + term]
        _span(spans[2 * bands + term], a, b)
        for j in _bins(a, b):
            total[j] += amplitude * shape[j]
            slopes[j] = amplitude * shape[j] * edge[j]
    if thermal > 0:
        for parameter in level, blur + 1, blur + 2:
            _span(spans[parameter], low, high)
            for j in _bins(low, high):
                by[parameter, j] *= total[j]
    for term, shape in enumerate(tables.trends[2:]):
        _span(spans[blur + 5 + term], low, high)
        source = by[_TALLER if term < HEIGHT_TERMS else _NARROWER]
        for j in _bins(low, high):
            by[blur + 5 + term, j] = source[j] * shape[j]
    darkness = across(spectra.amplitude[:, -1], rows)
    for j in _bins(low, high):
        total[j] *= edge[j]
        model[j], by[dark, j] = total[j] + darkness, darkness
    if loss > 0:
        for parameter in blur + 3, blur + 4:
            _span(spans[parameter], low, high)
        lost, longer = total[high - 1], every(0)
        for j in range(high - 1, low - 1, -1):
            by[blur + 3, j], by[blur + 4, j] = loss * lost, loss * by_keep * longer
            model[j] += loss * lost
            lost, longer = keep * lost + (1 - keep) * total[j], keep * longer + lost - total[j]
    return low, high, _dot(model, by[_WEIGHT], low, high)


@kernel
def _has_tail(parameter: int, size: int, tables: Tables) -> bool:
    """Whether a derivative is still to be given the tail: all but the dark counts' and its own."""
    dark, own = 2 * len(tables.share) + len(tables.shapes), size - HEIGHT_TERMS - WIDTH_TERMS - 2
    return tables.scalars[5] > 0 and parameter != dark and not own <= parameter < own + 2


@kernel
def _misfit(
    room: np.ndarray, gain: Lanes, low: int, high: int, block: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Minus half the deviance; and over blocks of bins, the sums of the squared residuals, of the
    squared model, and of the residuals' products with those of the spectrum before."""
    by, deviance, misfit, squares, shared = as_lanes(room), every(0), every(0), every(0), every(0)
    blocks = range(low // block, -(-high // block))
    for k in range(-((1 - room.shape[1]) // block)):
        room[_BEFORE, k, 0], room[_EXCESS, k, -1] = room[_EXCESS, k, -1], 0
    for k in blocks:
        excess = share = every(0)
        for j in _bins(max(k * block, low), min((k + 1) * block, high)):
            seen, mean = by[_SEEN, j], by[_MODEL, j] * by[_WEIGHT, j]
            # In this form the rounding of single precision cancels where the model fits.
            ratio = gain * mean / seen
            deviance += where(seen, seen * (log(ratio) + (1 - ratio)), 0 - gain * mean)
            excess, share = excess + (seen - gain * mean), share + mean
        misfit, squares, by[_EXCESS, k] = misfit + excess * excess, squares + share * share, excess
        for lane in range(1, LANES):
            room[_BEFORE, k, lane] = excess[lane - 1]
    for k in blocks:
        shared += by[_EXCESS, k] * by[_BEFORE, k]
    return deviance, misfit, squares, shared


@kernel
def _score(
    spectra: Spectra, tables: Tables, tiles: np.ndarray, chosen: np.ndarray, room: np.ndarray,
    spans: np.ndarray, term_spans: np.ndarray, start: np.ndarray, bins: np.ndarray,
    values: np.ndarray, members: np.ndarray, first: int, block: int, gradient: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    by, (loss, keep) = as_lanes(room), tables.scalars[5:7]
    model, weight, pull, seen = by[_MODEL], by[_WEIGHT], by[_PULL], by[_SEEN]
    # The tile before the first only leaves its residuals, so that any number of cores agree.
    for tile in range(max(first - 1, 0), len(tiles)):
        low, high, area = _spectra(spectra, tables, tiles[tile], room, spans, term_spans)
        trust = across(spectra.trust, tiles[tile])
        for rows in members[tile]:
            _fill(seen, every(0), low, high)
            for lane, row in enumerate(rows):
                for at in _bins(start[row], start[row + 1]):
                    room[_SEEN, bins[at], lane] = values[at]
            electrons = every(0)
            for j in _bins(low, high):
                seen[j] = where(weight[j], seen[j], 0)
                electrons += seen[j]
            gain = where(electrons, (electrons + trust) / (area + trust), 0)
            likelihood = misfit = squares = shared = every(0)
            if block:
                likelihood, misfit, squares, shared = _misfit(room, gain, low, high, block)
            if tile < first:
                continue
            likelihood += trust * (log(gain) + (1 - gain))
            expected = electrons * (1 - squares / area / (area + trust))
            for j in _bins(low, high):
                pull[j] = where(seen[j], seen[j] / model[j], 0) - gain * weight[j]
            # The tail's transpose on the residuals does for the tail on every derivative.
            if loss > 0:
                gathered = every(0)
                for j in _bins(low, high):
                    seen[j] = pull[j] + loss * (1 - keep) * gathered
                    gathered = keep * gathered + pull[j]
                seen[high - 1] += loss * gathered
            for i, p in enumerate(chosen):
                residual = seen if _has_tail(p, len(spans), tables) else pull
                _put(
                    gradient[:, i], rows, electrons, _dot(residual, by[p], spans[p, 0], spans[p, 1])
                )
            for i, total in enumerate((likelihood, electrons, gain, misfit, expected, shared)):
                _put(sums[:, i], rows, electrons, total)


@kernel
def _put(column: np.ndarray, rows: np.ndarray, electrons: Lanes, values: Lanes) -> None:
    for lane in range(LANES):
        if electrons[lane] > 0:
            column[rows[lane]] = values[lane]


@kernel
def _information(
    spectra: Spectra, tables: Tables, tiles: np.ndarray, chosen: np.ndarray, room: np.ndarray,
    spans: np.ndarray, term_spans: np.ndarray, products: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    by, among, (loss, keep) = as_lanes(room), as_lanes(products), tables.scalars[5:7]
    model, weight, factor, scaled, means = by[_MODEL], by[_WEIGHT], by[_PULL], by[_SEEN], among[-1]
    for rows in tiles:
        low, high, area = _spectra(spectra, tables, rows, room, spans, term_spans)
        share = where(area, 1 / area, 0)
        free = where(area, area / (area + across(spectra.trust, rows)), 0) * (1 - _ROUNDING)
        for j in _bins(low, high):
            factor[j] = where(weight[j] * model[j], weight[j] / model[j], 0)
        for i, p in enumerate(chosen):
            slope, (a, b) = by[p], spans[p]
            if a < b and _has_tail(p, len(spans), tables):
                _fill(slope, every(0), low, a)
                lost = slope[b - 1] if b == high else every(0)
                for j in range(b - 1, low - 1, -1):
                    slope[j], lost = slope[j] + loss * lost, keep * lost + (1 - keep) * slope[j]
                    # Processors are slow with subnormal numbers.
                    lost = where(max(lost, 0 - lost) - 1e-15 * area, lost, 0)
                a = spans[p, 0] = low
            means[i] = _dot(weight, slope, a, b) * share
            for j in _bins(a, b):
                scaled[j] = slope[j] * factor[j] * share
            for k, q in enumerate(chosen[: i + 1]):
                product = _dot(scaled, by[q], max(a, spans[q, 0]), min(b, spans[q, 1]))
                among[i, k] = among[k, i] = product - free * means[i] * means[k]
        for lane, row in enumerate(rows):
            for i in range(len(chosen)):
                for k in range(len(chosen)):
                    out[row, i, k] = products[i, k, lane]

"""Symmetrisation, MCLAHE and smoothing on the CPU. Energy is contiguous throughout."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from ..._core import Counts, in_blocks, kernel
from ._recipe import Recipe, Tiles, mirrored

#: Voxels below which a second thread costs more than it saves.
_GRAIN = 200_000


def _planes(cube: np.ndarray) -> tuple[int, int]:
    """The size and grain with which `in_blocks` splits ``cube`` along its first axis."""
    return len(cube), 1 + _GRAIN // cube[0].size


def symmetrise(counts: Counts, recipe: Recipe) -> np.ndarray:
    """Sum the images straight from the occupied voxels, without making the whole cube."""
    images, slices = recipe.images, math.prod(counts.nodes[2:])
    out = np.empty((images.shape[0], recipe.shape[2]), np.float32)
    rows = images.indptr.astype(np.int64)
    nodes = images.indices.astype(np.int64) * slices + recipe.slice_index
    weights = images.data.astype(np.float32, copy=False)
    in_blocks(
        lambda a, b: _sum_images(
            counts.start, counts.bin, counts.value, rows[a:], nodes, weights, out[a:b]
        ),
        *_planes(out),
    )
    return out.reshape(recipe.shape)


@njit(cache=True, nogil=True)
def _sum_images(
    start: np.ndarray,
    bins: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        row = out[i]
        row[:] = 0
        for image in range(rows[i], rows[i + 1]):
            node, weight = nodes[image], weights[image]
            for at in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                row[bins[at]] += weight * values[at]


def equalise(
    cube: np.ndarray, kernel_size: Sequence[int], n_bins: int, clip_limit: float, ceiling: float
) -> None:
    """MCLAHE in place. The result runs from 0 to 1, since every tile's map does."""
    low, high = cube.min(), np.float32(min(cube.max(), ceiling))
    if high <= low:
        cube[:] = 0
        return
    level = np.empty(cube.shape, np.uint16)
    in_blocks(
        lambda a, b: _quantise(cube[a:b].ravel(), low, high - low, n_bins, level[a:b].ravel()),
        *_planes(cube),
    )
    x, y, e = map(Tiles.along, cube.shape, kernel_size)
    maps = np.zeros((len(x.source), len(y.source), len(e.source), n_bins), np.float32)
    limit = clip_limit * math.prod(kernel_size)
    in_blocks(
        lambda a, b: _tile_maps(level, x.source[a:b], y.source, e.source, limit, maps[a:b]),
        len(maps),
        1 + _GRAIN * len(maps) // cube.size,
    )
    tables, offset = maps.reshape(*maps.shape[:2], -1), e.first * np.uint32(n_bins)
    in_blocks(
        lambda a, b: _blend(
            level[a:b],
            tables,
            (x.first[a:b], y.first, offset),
            (x.weight[a:b], y.weight, e.weight),
            np.uint32(n_bins),
            cube[a:b],
        ),
        *_planes(cube),
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _quantise(values: np.ndarray, low: float, span: float, n_bins: int, out: np.ndarray) -> None:
    bins, last = np.float32(n_bins), np.float32(n_bins - 1)
    for i in range(len(values)):
        out[i] = np.int32(min((values[i] - low) / span * bins, last))


@njit(cache=True, nogil=True, error_model="numpy")
def _tile_maps(
    level: np.ndarray, xs: np.ndarray, ys: np.ndarray, es: np.ndarray, limit: float, out: np.ndarray
) -> None:
    n_bins = out.shape[3]
    for tx in range(len(xs)):
        for ty in range(len(ys)):
            tiles = out[tx, ty]
            for i in xs[tx]:
                for j in ys[ty]:
                    row = level[i, j]
                    # Alternating between tiles keeps runs of one level from waiting on each other.
                    for cell in range(es.shape[1]):
                        for te in range(len(es)):
                            tiles[te, row[es[te, cell]]] += np.float32(1)
            for tile in tiles:
                excess = 0.0
                for q in range(n_bins):
                    excess += max(tile[q] - limit, 0.0)
                total = 0.0
                tile[0] = 0
                for q in range(1, n_bins):
                    total += min(tile[q], limit) + excess / n_bins
                    tile[q] = total
                for q in range(n_bins):
                    tile[q] /= max(total, 1e-30)


@njit(cache=True, nogil=True, fastmath=True)
def _blend(
    level: np.ndarray,
    tables: np.ndarray,
    first: tuple[np.ndarray, np.ndarray, np.ndarray],
    weight: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_bins: int,
    out: np.ndarray,
) -> None:
    offset, along = first[2], weight[2]
    near = np.empty(tables.shape[2], np.float32)
    step = np.empty(tables.shape[2], np.float32)
    for i in range(out.shape[0]):
        tx, wx, ty = first[0][i], weight[0][i], -1
        for j in range(out.shape[1]):
            # The blend along kx is shared by a tile's whole row, which halves the look-ups.
            if first[1][j] != ty:
                ty = first[1][j]
                a, b = tables[tx, ty], tables[tx + 1, ty]
                c, d = tables[tx, ty + 1], tables[tx + 1, ty + 1]
                for q in range(len(near)):
                    near[q] = a[q] + wx * (b[q] - a[q])
                    step[q] = c[q] + wx * (d[q] - c[q]) - near[q]
            wy, levels, row = weight[1][j], level[i, j], out[i, j]
            for e in range(len(row)):
                at = offset[e] + levels[e]
                lower = near[at] + wy * step[at]
                upper = near[at + n_bins] + wy * step[at + n_bins]
                row[e] = lower + along[e] * (upper - lower)


def correlate(cube: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """A float32 cube filtered along each of its three axes in one pass, mirrored at the ends."""
    out = np.empty_like(cube)
    xs, ys, es = map(mirrored, cube.shape, taps)
    in_blocks(lambda a, b: _correlate(cube, tuple(taps), xs[a:], ys, es, out[a:b]), *_planes(cube))
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _correlate(
    cube: np.ndarray,
    taps: tuple[np.ndarray, ...],
    xs: np.ndarray,
    ys: np.ndarray,
    es: np.ndarray,
    out: np.ndarray,
) -> None:
    (columns, bins), radius = out.shape[1:], len(taps[2]) // 2
    plane, padded = np.empty(columns * bins, np.float32), np.empty(len(es), np.float32)
    whole, middle = cube.ravel(), padded[radius : radius + bins]
    planes, rows, steps = xs * len(plane), ys * bins, np.arange(len(taps[2]))
    for i in range(len(out)):
        for j in range(0, len(plane), bins):
            _weighted_sum(whole[j:], planes[i:], taps[0], plane[j : j + bins])
        for j in range(columns):
            _weighted_sum(plane, rows[j:], taps[1], middle)
            for e in range(radius):
                padded[e] = middle[es[e]]
                padded[-1 - e] = middle[es[-1 - e]]
            _weighted_sum(padded, steps, taps[2], out[i, j])


@kernel
def _weighted_sum(
    source: np.ndarray, firsts: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """Of the runs of ``source`` that begin at ``firsts``. The taps are symmetric and odd."""
    half = len(taps) // 2
    centre, tap = source[firsts[half] :], taps[half]
    for e in range(len(out)):
        out[e] = tap * centre[e]
    # Two pairs at a time, since it is the passes over ``out`` that take the time.
    for t in range(0, half, 2):
        a, b, outer = source[firsts[t] :], source[firsts[2 * half - t] :], taps[t]
        c, d = source[firsts[t + 1] :], source[firsts[2 * half - t - 1] :]
        inner = taps[t + 1] * np.float32(t + 1 < half)
        for e in range(len(out)):
            out[e] += outer * (a[e] + b[e]) + inner * (c[e] + d[e])

"""The voxel passes compiled by XLA, which runs them on a GPU where there is one.

Rows go through in chunks of a fixed size, and the tables are padded to their largest, so that a run
compiles each pass only a few times.
"""

import math
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ..._core import GAUSS_HEIGHT, LORENTZ_HEIGHT, Counts
from ._engine import HEIGHT_TERMS, MOST_TERMS, WIDTH_TERMS, Layout, Score, Spectra, Tables

#: About how many (row, band, energy) values a chunk holds.
_CHUNK = 1_000_000


class TensorFlowEngine:
    name = "tensorflow"

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, block: int) -> Score:
        rows, real, padded = len(spectra.position), _real_parameters(tables), _padded(tables)
        gradient, sums = np.zeros((rows, len(real)), np.float32), np.zeros((rows, 6))
        tail, width = _tail(tables), tf.constant(block)
        for chunk, size, part in _chunks(np.flatnonzero(np.diff(counts.start)), spectra, tables):
            slopes, totals = _score(counts.spectra(chunk), width, part, padded, tail)
            gradient[chunk[:size]] = slopes.numpy()[:size, real]
            sums[chunk[:size]] = totals.numpy()[:size]
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        rows, real, padded = (
            len(spectra.position),
            _real_parameters(tables)[chosen],
            _padded(tables),
        )
        out, tail = np.empty((rows, len(real), len(real)), np.float32), _tail(tables)
        for chunk, size, part in _chunks(np.arange(rows), spectra, tables, _CHUNK // 8):
            out[chunk[:size]] = _information(part, padded, tail).numpy()[:size, real[:, None], real]
        return out


def _padded(tables: Tables) -> Tables:
    rows = {"shapes": MOST_TERMS, "trends": 2 + HEIGHT_TERMS + WIDTH_TERMS}
    parts = tables._asdict()
    parts |= {k: np.pad(parts[k], [(0, n - len(parts[k])), (0, 0)]) for k, n in rows.items()}
    return Tables(*map(tf.constant, parts.values()))


def _tail(tables: Tables) -> tf.Tensor | None:
    """What the bin i passes to the bin j, and its derivative by the tail's length: (2, i, j)."""
    loss, keep, by_keep = tables.scalars[5:].astype(float)
    if not loss:
        return None
    passed = np.arange(len(tables.stripes))[:, None] - np.arange(len(tables.stripes)) - 1
    kernel = np.where(passed >= 0, (1 - keep) * keep ** np.maximum(passed, 0), 0)
    return tf.constant(
        loss * np.array([kernel, kernel * (passed / keep - 1 / (1 - keep)) * by_keep]), tf.float32
    )


def _real_parameters(tables: Tables) -> np.ndarray:
    """The places of the parameters among those of a background padded to `MOST_TERMS`."""
    layout = Layout(len(tables.share), len(tables.shapes))
    places = np.arange(layout.parameters)
    return np.where(places < layout.dark, places, places + MOST_TERMS - layout.terms)


def _chunks(
    rows: np.ndarray, spectra: Spectra, tables: Tables, values: int = _CHUNK
) -> Iterator[tuple[np.ndarray, int, Spectra]]:
    """Each chunk's rows, how many of them are not padding, and their spectra."""
    bands = spectra.position.shape[1]
    length = int(np.clip(values // (bands * len(tables.stripes)), 8, 1024))
    for first in range(0, len(rows), length):
        chunk = np.resize(rows[first : first + length], length)
        part = spectra.take(chunk)
        padded = np.insert(part.amplitude, [-1] * (MOST_TERMS - len(tables.shapes)), 0, axis=1)
        yield chunk, min(length, len(rows) - first), part._replace(amplitude=padded)


def _model(spectra: Spectra, tables: Tables, tail: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
    """The spectra, their weights, and their derivatives as (row, parameter, energy)."""
    bands, bins = spectra.position.shape[1], tf.range(tables.stripes.shape[0])
    per_unit, per_level, thermal, by_thermal, left = tf.unstack(tables.scalars[:5])
    energy, window = tf.cast(bins, tf.float32), spectra.window
    above = tf.math.divide_no_nan(energy - spectra.level[:, None, None], thermal)
    filled = tf.where(thermal > 0, tf.sigmoid(-above), 1)
    edge = left + (1 - left) * filled

    steep, inverse = spectra.steepness[..., None], 1 / spectra.width[..., None]
    tall, narrow = (1 + steep * (tables.trends[i] - 1) for i in range(2))
    x, share = (energy - spectra.position[..., None]) * inverse * narrow, tables.share[:, None]
    size, fall = spectra.amplitude[:, :bands, None] * inverse * edge * tall, 1 / (1 + 4 * x * x)
    gauss = size * GAUSS_HEIGHT * tf.exp(-tf.minimum(4 * math.log(2) * x * x, 24))
    lorentz = size * LORENTZ_HEIGHT * fall
    slope = 8 * x * ((1 - share) * math.log(2) * gauss + share * lorentz * fall)
    lines = gauss + share * (lorentz - gauss)
    wider, background = (
        slope * x - lines,
        spectra.amplitude[:, bands:-1, None] * tables.shapes * edge,
    )

    def summed(values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(values, 1, keepdims=True)

    total = summed(lines) + summed(background)
    step = (1 - left) * filled * (1 - filled) * total / edge
    first = [slope * narrow * inverse * per_unit, lines, background]
    second = [
        wider * spectra.chain[..., :1],
        step * tf.math.divide_no_nan(per_level, thermal),
        (lorentz - gauss) * share * (1 - share),
        summed(wider * spectra.chain[..., 1:]),
        step * above * by_thermal,
        left * (1 - left) * (1 - filled) * total / edge,
    ]
    third = [
        summed(steep * lines / tall) * tables.trends[2 : 2 + HEIGHT_TERMS],
        -summed(steep * slope * x / narrow) * tables.trends[2 + HEIGHT_TERMS :],
    ]
    parts, lost = [tf.concat(part, 1) for part in (first, second, third)], [0 * total] * 2
    if tail is not None:
        # Each spectrum goes on level above its last bin.
        stops = tf.where(window[..., 0] < window[..., 1], window[..., 1], 1)
        last = tf.reduce_max(stops, 1)[:, None, None] - 1
        beyond = tables.scalars[5] - tf.reduce_sum(tail[0], 0), -tf.reduce_sum(tail[1], 0)

        def losses(values: tf.Tensor, kind: int) -> tf.Tensor:
            end = tf.reduce_sum(tf.where(bins == last, values, 0), 2, keepdims=True)
            return tf.where(bins <= last, values, end) @ tail[kind] + end * beyond[kind]

        parts, lost = [p + losses(p, 0) for p in parts], [losses(total, 0), losses(total, 1)]
    dark = spectra.amplitude[:, -1:, None] + 0 * total
    inside = tf.reduce_any((window[..., :1] <= bins) & (bins < window[..., 1:]), 1)
    derivatives = tf.concat([parts[0], dark, parts[1], *lost, parts[2]], 1)
    return (total + lost[0] + dark)[:, 0], tf.where(inside, tables.stripes, 0), derivatives


@tf.function(jit_compile=True, autograph=False)
def _score(
    observed: tf.Tensor, block: tf.Tensor, spectra: Spectra, tables: Tables, tail: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    model, weight, derivatives = _model(spectra, tables, tail)
    observed = tf.where(weight > 0, observed, 0)
    seen, trust = tf.cast(observed, tf.float64), tf.cast(spectra.trust, tf.float64)[:, None]
    expected = tf.cast(model, tf.float64) * tf.cast(weight, tf.float64)
    electrons, area = tf.reduce_sum(seen, 1, keepdims=True), tf.reduce_sum(expected, 1, True)
    gain = tf.where(electrons > 0, tf.math.divide_no_nan(electrons + trust, area + trust), 0)
    pull = observed / model - tf.cast(gain, tf.float32) * weight

    def in_blocks(values: tf.Tensor) -> tf.Tensor:
        blocks = tf.range(values.shape[1]) // block
        return tf.math.unsorted_segment_sum(tf.transpose(values), blocks, values.shape[1])

    excess, squares = in_blocks(seen - gain * expected), tf.reduce_sum(in_blocks(expected) ** 2, 0)
    likelihood = tf.math.xlogy(seen, tf.math.divide_no_nan(gain * expected, electrons))
    sums = [
        tf.reduce_sum(likelihood, 1) + tf.math.xlogy(tf.where(gain > 0, trust, 0), gain)[:, 0],
        electrons[:, 0],
        gain[:, 0],
        tf.reduce_sum(excess**2, 0),
        electrons[:, 0] * (1 - tf.math.divide_no_nan(squares, (area * (area + trust))[:, 0])),
        tf.reduce_sum(excess * tf.pad(excess[:, :-1], [(0, 0), (1, 0)]), 0),
    ]
    return tf.reduce_sum(derivatives * pull[:, None], 2), tf.stack(sums, 1)


@tf.function(jit_compile=True, autograph=False)
def _information(spectra: Spectra, tables: Tables, tail: tf.Tensor | None) -> tf.Tensor:
    model, weight, derivatives = _model(spectra, tables, tail)
    area, trust = tf.reduce_sum(model * weight, 1, keepdims=True), spectra.trust[:, None]
    free = 1 - tf.sqrt(tf.math.divide_no_nan(trust, area + trust))
    weight = tf.math.divide_no_nan(weight, area)
    mean = tf.reduce_sum(derivatives * (free * weight)[:, None], 2, keepdims=True)
    slopes = (derivatives - mean * model[:, None]) * tf.sqrt(weight / model)[:, None]
    return tf.matmul(slopes, slopes, transpose_b=True)

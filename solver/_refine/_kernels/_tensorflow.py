"""The voxel passes compiled by XLA, which runs them on a GPU where there is one.

Rows go through in chunks of a fixed size, and parameters are padded to a few sizes, so that a run
compiles each pass only a few times.
"""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ..._core import MOST_TERMS, PHASES, Counts, Tables
from ._engine import FLOOR, Score, Spectra

#: About how many (row, band, energy) values a chunk holds.
_CHUNK = 1_000_000


class TensorFlowEngine:
    name = "tensorflow"

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, block: int) -> Score:
        rows, constants = len(spectra.position), _constants(tables)
        gradient, sums = np.zeros((rows, spectra.parameters), np.float32), np.zeros((rows, 6))
        real, width = _real_parameters(spectra), tf.constant(block)
        for chunk, size, part in _chunks(np.flatnonzero(np.diff(counts.start)), spectra, tables):
            slopes, totals = _score(counts.spectra(chunk), width, *part, *constants)
            gradient[chunk[:size]] = slopes.numpy()[:size, real]
            sums[chunk[:size]] = totals.numpy()[:size]
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables) -> np.ndarray:
        rows, constants, real = len(spectra.position), _constants(tables), _real_parameters(spectra)
        out = np.empty((rows, len(real), len(real)), np.float32)
        for chunk, size, part in _chunks(np.arange(rows), spectra, tables, _CHUNK // 8):
            out[chunk[:size]] = _information(*part, *constants).numpy()[:size, real[:, None], real]
        return out


def _constants(tables: Tables) -> list[tf.Tensor]:
    shapes = np.pad(tables.shapes, [(0, MOST_TERMS - len(tables.shapes)), (0, 0)])
    room = 64
    while room < len(tables.lines):
        room *= 4
    lines = np.pad(tables.lines, [(0, room - len(tables.lines)), (0, 0), (0, 0), (0, 0)])
    values = lines, np.int32(tables.origin), np.float32(tables.step), shapes, tables.edge
    return [tf.constant(value) for value in values]


def _real_parameters(spectra: Spectra) -> np.ndarray:
    """The places of the parameters among those of a background padded to `MOST_TERMS`."""
    bands = spectra.position.shape[1]
    fields, places = bands + spectra.amplitude.shape[1], np.arange(spectra.parameters)
    return np.where(places < fields, places, places + 2 * bands + MOST_TERMS - fields)


def _chunks(
    rows: np.ndarray, spectra: Spectra, tables: Tables, values: int = _CHUNK
) -> Iterator[tuple[np.ndarray, int, Spectra]]:
    """Each chunk's rows, how many of them are not padding, and their spectra."""
    bands = spectra.position.shape[1]
    length = int(np.clip(values // (bands * tables.edge.shape[1]), 8, 1024))
    for first in range(0, len(rows), length):
        chunk = np.resize(rows[first : first + length], length)
        part = spectra.take(chunk)
        padded = np.pad(part.amplitude, [(0, 0), (0, MOST_TERMS - len(tables.shapes))])
        yield chunk, min(length, len(rows) - first), part._replace(amplitude=padded)


def _model(
    position: tf.Tensor,
    amplitude: tf.Tensor,
    shape: tf.Tensor,
    departure: tf.Tensor,
    window: tf.Tensor,
    lines: tf.Tensor,
    origin: tf.Tensor,
    step: tf.Tensor,
    shapes: tf.Tensor,
    edge: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The spectra before the edge, their weights, and derivatives as (row, parameter, energy)."""
    bands, bins = position.shape[1], tf.range(edge.shape[1])
    fine = tf.floor(position * PHASES + 0.5)
    miss = ((position - fine / PHASES) * step)[..., None]
    fine = tf.cast(fine, tf.int32)
    row = shape * 4 * PHASES + fine % PHASES
    at = (row * lines.shape[3] + origin - fine // PHASES)[..., None] + bins
    value, slope, wider, tails = (
        amplitude[:, :bands, None]
        * tf.gather(tf.reshape(lines, [-1]), at + kind * PHASES * lines.shape[3])
        for kind in range(4)
    )
    value += miss * slope + departure[..., :1] * wider + departure[..., 1:2] * tails
    wider, tails = wider * departure[..., 2:3], tails * departure[..., 3:]
    background = amplitude[:, bands:, None] * shapes
    model = FLOOR + tf.reduce_sum(tf.maximum(value, 0), 1) + tf.reduce_sum(background, 1)
    inside = tf.reduce_any((window[..., :1] <= bins) & (bins < window[..., 1:]), 1)
    derivatives = tf.concat([slope, value, background, wider, tails, model[:, None] * edge[1:]], 1)
    return model, tf.where(inside, edge[0], 0), derivatives


@tf.function(jit_compile=True, autograph=False)
def _score(observed: tf.Tensor, block: tf.Tensor, *arguments: tf.Tensor) -> tuple[tf.Tensor, ...]:
    model, weight, derivatives = _model(*arguments)
    observed = tf.where(weight > 0, observed, 0)
    seen = tf.cast(observed, tf.float64)
    expected = tf.cast(model, tf.float64) * tf.cast(weight, tf.float64)
    electrons, area = tf.reduce_sum(seen, 1, keepdims=True), tf.reduce_sum(expected, 1, True)
    share = tf.math.divide_no_nan(expected, area)
    pull = observed / model - tf.cast(tf.math.divide_no_nan(electrons, area), tf.float32) * weight

    def in_blocks(values: tf.Tensor) -> tf.Tensor:
        blocks = tf.range(values.shape[1]) // block
        return tf.math.unsorted_segment_sum(tf.transpose(values), blocks, values.shape[1])

    excess = in_blocks(seen - electrons * share)
    sums = [
        tf.reduce_sum(tf.math.xlogy(seen, share), 1),
        electrons[:, 0],
        tf.where(electrons > 0, area, 0)[:, 0],
        tf.reduce_sum(excess**2, 0),
        electrons[:, 0] * (1 - tf.reduce_sum(in_blocks(share) ** 2, 0)),
        tf.reduce_sum(excess * tf.pad(excess[:, :-1], [(0, 0), (1, 0)]), 0),
    ]
    return tf.reduce_sum(derivatives * pull[:, None], 2), tf.stack(sums, 1)


@tf.function(jit_compile=True, autograph=False)
def _information(*arguments: tf.Tensor) -> tf.Tensor:
    model, weight, derivatives = _model(*arguments)
    weight = tf.math.divide_no_nan(weight, tf.reduce_sum(model * weight, 1, keepdims=True))
    mean = tf.reduce_sum(derivatives * weight[:, None], 2, keepdims=True)
    slopes = (derivatives - mean * model[:, None]) * tf.sqrt(weight / model)[:, None]
    return tf.matmul(slopes, slopes, transpose_b=True)

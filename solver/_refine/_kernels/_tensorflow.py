"""The voxel passes compiled by XLA, which runs them on a GPU where there is one.

A pass is one launch and one read. The counts stay on the device, and of a model only the parts that
have changed are sent. No shape that XLA sees depends on the number of electrons, and the tables are
padded to their largest, so that a run compiles each pass only a few times.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import tensorflow as tf

from ..._core import GAUSS_HEIGHT, LORENTZ_HEIGHT, Counts
from ._engine import HEIGHT_TERMS, MOST_TERMS, WIDTH_TERMS, Layout, Score, Spectra, Tables, Wanted

#: About how many (row, band, energy) values a chunk holds.
_CHUNK = 1_000_000
#: The information is wanted at more sites as electrons come in. Room is made in steps of so many.
_SITES = 4096
#: A score's six sums follow its gradient, so that one read serves.
_SUMS = np.arange(6)


class TensorFlowEngine:
    name = "tensorflow"
    #: What a full device raises. A copy that finds no room there counts as an internal error.
    exhausted = (tf.errors.ResourceExhaustedError, tf.errors.InternalError)

    def __init__(self) -> None:
        self._device = "GPU" if tf.config.list_logical_devices("GPU") else "CPU"
        self._held: dict[object, tuple[np.ndarray, tf.Tensor]] = {}
        self._cubes: dict[int, tuple[Counts, tf.Tensor]] = {}

    def score(self, counts: Counts, spectra: Spectra, tables: Tables, wanted: Wanted) -> Score:
        length, lit = len(counts.start) - 1, np.flatnonzero(np.diff(counts.start))
        rows = lit if wanted.rows is None else wanted.rows[lit]
        chain, layout = spectra.chain[rows], Layout(len(tables.share), len(tables.shapes))
        # The chain rule is left to the host, since its factors are a third of what changes.
        spectra = spectra._replace(chain=np.ones_like(spectra.chain))
        given = self._cube(counts, lit), self._send("block", np.array(wanted.block or 1, np.int32))
        columns = np.append(_real_parameters(tables), _real_parameters(tables)[-1] + 1 + _SUMS)
        found = self._launch(_score, spectra, tables, (rows, columns), length, _CHUNK, given)
        slopes, totals = np.hsplit(found, [layout.parameters])
        slopes[:, layout.blur] = np.sum(slopes[:, layout.width] * chain[..., 1], axis=1)
        slopes[:, layout.width] *= chain[..., 0]
        gradient, sums = np.zeros((length, len(wanted.chosen)), np.float32), np.zeros((length, 6))
        gradient[lit], sums[lit] = slopes[:, wanted.chosen], totals
        sums[lit[:1], -1] = 0
        return Score(gradient, *sums.T)

    def information(self, spectra: Spectra, tables: Tables, chosen: np.ndarray) -> np.ndarray:
        rows, real = np.arange(len(spectra.position)), _real_parameters(tables)[chosen]
        room = _SITES * math.ceil(len(rows) / _SITES)
        return self._launch(_information, spectra, tables, (rows, real), room, _CHUNK // 8)

    def _launch(
        self, work: Callable, spectra: Spectra, tables: Tables, wanted: tuple[np.ndarray, ...],
        room: int, values: int, given: tuple[tf.Tensor, ...] = (),
    ) -> np.ndarray:  # fmt: skip
        """The ``wanted`` rows and columns of ``work``. There could be as many rows as ``room``."""
        rows, columns = wanted[0], self._send((work, "columns"), wanted[1].astype(np.int32))
        length = int(np.clip(values // (len(tables.share) * len(tables.stripes)), 8, 1024))
        order = np.resize(rows.astype(np.int32), (math.ceil(room / length), length))
        sizes = {"shapes": MOST_TERMS, "trends": 2 + HEIGHT_TERMS + WIDTH_TERMS}
        padded = {k: _pad(getattr(tables, k), size) for k, size in sizes.items()}
        host = spectra._replace(window=spectra.window.astype(np.uint16)), tables._replace(**padded)
        parts = [
            type(part)(*(self._send((work, k), v) for k, v in part._asdict().items()))
            for part in host
        ]
        order, count = self._send((work, room), order), np.array(len(rows), np.int32)
        inputs = parts[1], order, self._send((work, room, "count"), count), given
        free: Any = Spectra(*(tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in parts[0]))
        free = free._replace(amplitude=tf.TensorSpec([None, None]))
        fixed = tf.nest.map_structure(tf.TensorSpec.from_tensor, inputs)
        run = _compiled(work, bool(tables.scalars[5]), free, tf.TensorSpec([None], "int32"), *fixed)
        return run(parts[0], columns, *inputs).numpy()

    def _send(self, name: object, array: np.ndarray) -> tf.Tensor:
        if name not in self._held or not np.array_equal(self._held[name][0], array):
            with tf.device(self._device):
                self._held[name] = array.copy(), tf.constant(array)
        return self._held[name][1]

    def _cube(self, counts: Counts, lit: np.ndarray) -> tf.Tensor:
        """The spectra that have counts, then empty ones. The latest of each size is kept."""
        shape = len(counts.start) - 1, counts.shape[-1]
        if shape[0] not in self._cubes or self._cubes[shape[0]][0] is not counts:
            self._cubes.pop(shape[0], None)
            values, sizes = counts.value, np.diff(counts.start)[lit].astype(np.int32)
            if counts.are_counts and values.max(initial=0) < 2**16:
                values = values.astype(np.min_scalar_type(int(values.max(initial=0))))
            with tf.device(self._device):
                weights = tf.cast(tf.constant(values), tf.float32)
                self._cubes[shape[0]] = counts, _expand(sizes, counts.bin, weights, shape)
        return self._cubes[shape[0]][1]


def _pad(table: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(table, [(0, rows - len(table)), (0, 0)])


def _real_parameters(tables: Tables) -> np.ndarray:
    """The places of the parameters among those of a background padded to `MOST_TERMS`."""
    layout = Layout(len(tables.share), len(tables.shapes))
    places = np.arange(layout.parameters)
    return np.where(places < layout.dark, places, places + MOST_TERMS - layout.terms)


@tf.function(
    input_signature=[tf.TensorSpec([None], t) for t in ("int32", "uint16", "float32", "int32")],
    autograph=False,
)
def _expand(sizes: tf.Tensor, bins: tf.Tensor, values: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    """The number of occupied voxels changes with every window, so this stays outside XLA."""
    rows = tf.repeat(tf.range(tf.size(sizes)), sizes)
    return tf.scatter_nd(tf.stack([rows, tf.cast(bins, tf.int32)], 1), values, shape)


@cache
def _compiled(work: Callable, has_tail: bool, *signature: Any) -> Callable:
    """``work`` on the first ``count`` rows of ``order``, which is (chunk, row in the chunk)."""

    @tf.function(jit_compile=True, autograph=False)
    def chunks(spectra: Spectra, tables: Tables, count: tf.Tensor, given: tuple) -> tf.Tensor:
        (size, length), tail = spectra.level.shape, _tail(tables) if has_tail else None
        length -= 1

        def step(i: tf.Tensor, out: tf.TensorArray) -> tuple[tf.Tensor, tf.TensorArray]:
            part, rows = Spectra(*(x[i] for x in spectra)), i * length + tf.range(-1, length)
            return i + 1, out.write(i, work(part, tables, tail, rows, *given)[1:])

        start = 0, tf.TensorArray(tf.float32, size)
        return tf.while_loop(lambda i, _: i * length < count, step, start)[1].stack()

    def whole(
        spectra: Spectra, columns: tf.Tensor, tables: Tables, order: tf.Tensor, count: tf.Tensor,
        given: tuple,
    ) -> tf.Tensor:  # fmt: skip
        size, amplitude = tables.share.shape[0] + MOST_TERMS, spectra.amplitude
        absent = size + 1 - tf.shape(amplitude)[1]
        padded = tf.concat([tf.pad(amplitude[:, :-1], [(0, 0), (0, absent)]), amplitude[:, -1:]], 1)
        spectra = spectra._replace(
            amplitude=tf.ensure_shape(padded, [None, size + 1]),
            window=tf.cast(spectra.window, tf.int32),
        )
        # Each chunk begins with the last row of the one before, with which it shares residuals.
        order = tf.concat([tf.roll(order[:, -1:], 1, 0), order], 1)
        out = chunks(Spectra(*(tf.gather(x, order) for x in spectra)), tables, count, given)
        out = tf.reshape(out, [-1, *out.shape[2:]])[:count]
        for axis in range(1, out.shape.rank):
            out = tf.gather(out, columns, axis=axis)
        return out

    return tf.function(whole, autograph=False).get_concrete_function(*signature)


def _tail(tables: Tables) -> tf.Tensor:
    """What the bin i passes to the bin j, and its derivative by the tail's length: (2, i, j)."""
    loss, keep, by_keep = tf.unstack(tables.scalars[5:])
    bins = tf.range(tables.stripes.shape[0], dtype=tf.float32)
    passed = bins[:, None] - bins - 1
    kernel = tf.where(passed >= 0, (1 - keep) * keep ** tf.maximum(passed, 0), 0)
    return loss * tf.stack([kernel, kernel * (passed / keep - 1 / (1 - keep)) * by_keep])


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
        beyond = tables.scalars[5] - tf.reduce_sum(tail[0], 0), -tf.reduce_sum(tail[1], 0)

        def losses(values: tf.Tensor, kind: int) -> tf.Tensor:
            return values @ tail[kind] + values[..., -1:] * beyond[kind]

        parts, lost = [p + losses(p, 0) for p in parts], [losses(total, 0), losses(total, 1)]
    dark = spectra.amplitude[:, -1:, None] + 0 * total
    inside = tf.reduce_any((window[..., :1] <= bins) & (bins < window[..., 1:]), 1)
    derivatives = tf.concat([parts[0], dark, parts[1], *lost, parts[2]], 1)
    return (total + lost[0] + dark)[:, 0], tf.where(inside, tables.stripes, 0), derivatives


def _score(
    spectra: Spectra, tables: Tables, tail: tf.Tensor | None, rows: tf.Tensor, cube: tf.Tensor,
    block: tf.Tensor,
) -> tf.Tensor:  # fmt: skip
    """Each row's gradient, then its `_SUMS`."""
    model, weight, derivatives = _model(spectra, tables, tail)
    observed = tf.gather(cube, tf.clip_by_value(rows, 0, cube.shape[0] - 1))
    seen, trust, expected = (
        tf.where(weight > 0, observed, 0),
        spectra.trust[:, None],
        model * weight,
    )
    electrons, area = tf.reduce_sum(seen, 1, keepdims=True), tf.reduce_sum(expected, 1, True)
    gain = tf.where(electrons > 0, tf.math.divide_no_nan(electrons + trust, area + trust), 0)
    pull = seen / model - gain * weight

    def deviance(count: tf.Tensor, ratio: tf.Tensor, otherwise: tf.Tensor) -> tf.Tensor:
        """Minus half of it, in a form whose rounding cancels where the model fits."""
        terms = count * (tf.math.log(ratio) + (1 - ratio))
        return tf.reduce_sum(tf.where(count * ratio > 0, terms, otherwise), 1)

    def in_blocks(values: tf.Tensor) -> tf.Tensor:
        blocks = tf.range(values.shape[1]) // block
        return tf.math.unsorted_segment_sum(tf.transpose(values), blocks, values.shape[1])

    excess, squares = in_blocks(seen - gain * expected), tf.reduce_sum(in_blocks(expected) ** 2, 0)
    mean = gain * expected
    sums = [
        deviance(seen, tf.math.divide_no_nan(mean, seen), -mean) + deviance(trust, gain, 0 * gain),
        electrons[:, 0],
        gain[:, 0],
        tf.reduce_sum(excess**2, 0),
        electrons[:, 0] * (1 - tf.math.divide_no_nan(squares, (area * (area + trust))[:, 0])),
        tf.reduce_sum(excess * tf.pad(excess[:, :-1], [(0, 0), (1, 0)]), 0),
    ]
    return tf.concat([tf.reduce_sum(derivatives * pull[:, None], 2), tf.stack(sums, 1)], 1)


def _information(spectra: Spectra, tables: Tables, tail: tf.Tensor | None, _: object) -> tf.Tensor:
    model, weight, derivatives = _model(spectra, tables, tail)
    area, trust = tf.reduce_sum(model * weight, 1, keepdims=True), spectra.trust[:, None]
    free = 1 - tf.sqrt(tf.math.divide_no_nan(trust, area + trust))
    weight = tf.math.divide_no_nan(weight, area)
    mean = tf.reduce_sum(derivatives * (free * weight)[:, None], 2, keepdims=True)
    slopes = (derivatives - mean * model[:, None]) * tf.sqrt(weight / model)[:, None]
    return tf.matmul(slopes, slopes, transpose_b=True)

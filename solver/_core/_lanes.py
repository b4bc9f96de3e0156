"""A numba type for eight single-precision numbers that the processor works on at once.

A spectrum's loops are too short for the compiler's own vectorising to pay, and its sums and
recurrences defeat it. With one spectrum in each *lane*, every step is a plain vector instruction.
Lanes mix with numbers in ``+ − * /``, ``min`` and ``max``, and ``lanes[i]`` reads one of them.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 8
#: Lanes, or an array of them. They exist only inside kernels.
Lanes = Any

_FLOATS, _INTS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))
#: The bits of √½ in single precision, and how many of a number's bits are its mantissa.
_ROOT_HALF, _MANTISSA = 0x3F3504F3, 23


class _LanesType(types.Type):
    pass


_TYPE = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _lowered(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """numba's form of ``emit(builder, *lanes)``, with each plain number put in every lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: tuple) -> ir.Value:
        def spread(value: ir.Value, kind: types.Type) -> ir.Value:
            if kind == _TYPE:
                return value
            value = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_FLOATS(None), value, _INTS.element(0))
            return builder.shuffle_vector(first, first, _INTS(None))

        return emit(builder, *map(spread, values, signature.args))

    return lower


def _define(emit: Callable[..., ir.Value], *functions: Callable) -> None:
    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _TYPE if _TYPE in (a, b) else None)
        for kinds in (_TYPE, _TYPE), (_TYPE, types.Number), (types.Number, _TYPE):
            lower_builtin(function, *kinds)(_lowered(emit))


_define(ir.IRBuilder.fadd, operator.add, operator.iadd)
_define(ir.IRBuilder.fsub, operator.sub, operator.isub)
_define(ir.IRBuilder.fmul, operator.mul, operator.imul)
_define(ir.IRBuilder.fdiv, operator.truediv)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), min)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), max)
type_callable(operator.getitem)(lambda _: lambda a, i: types.float32 if a == _TYPE else None)
lower_builtin(operator.getitem, _TYPE, types.Integer)(
    lambda _, builder, __, values: builder.extract_element(*values)
)


@intrinsic
def every(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _TYPE(number), _lowered(lambda _, lanes: lanes)


@intrinsic
def where(_: Any, test: Any, yes: Any, no: Any) -> Any:
    """``yes`` in the lanes where ``test`` is above zero, and ``no`` in the rest."""

    def emit(builder: ir.IRBuilder, test: ir.Value, *choices: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", test, _FLOATS(None)), *choices)

    return _TYPE(test, yes, no), _lowered(emit)


@intrinsic
def _with_lane(_: Any, lanes: Any, number: Any, lane: Any) -> Any:
    signature = _TYPE(lanes, types.float32, lane)
    return signature, lambda _, builder, __, values: builder.insert_element(*values)


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    """A contiguous float32 array whose last axis is `LANES` long, seen as an array of lanes."""
    kind = types.Array(_TYPE, array.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: tuple) -> ir.Value:
        given, out = context.make_array(array)(context, builder, *values), context.make_array(kind)
        shape, strides = (
            [builder.extract_value(part, axis) for axis in range(kind.ndim)]
            for part in (given.shape, given.strides)
        )
        data = builder.bitcast(given.data, _FLOATS.as_pointer())
        seen = populate_array(out(context, builder), data, shape, strides, 4 * LANES, None)
        return seen._getvalue()

    return kind(array), lower


@intrinsic
def _octaves(_: Any, lanes: Any) -> Any:
    """The m between √½ and √2, and the whole number e, for which ``lanes`` is m · 2ᵉ."""
    pair = types.UniTuple(_TYPE, 2)

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: tuple) -> ir.Value:
        bits, shift = builder.bitcast(values[0], _INTS), _INTS([_MANTISSA] * LANES)
        power = builder.ashr(builder.sub(bits, _INTS([_ROOT_HALF] * LANES)), shift)
        rest = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), _FLOATS)
        return context.make_tuple(builder, pair, [rest, builder.sitofp(power, _FLOATS)])

    return pair(lanes), lower


#: Counting references to the many small views would take longer than the arithmetic. Without
#: that, a kernel cannot allocate, and is given its scratch arrays.
kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy", _nrt=False)


@kernel
def across(column: Any, rows: Any) -> Lanes:
    """``column[rows]``, one in each lane."""
    lanes = every(0)
    for lane in range(LANES):
        lanes = _with_lane(lanes, column[rows[lane]], lane)
    return lanes


@kernel
def log(x: Lanes) -> Lanes:
    """The logarithm, to full relative precision even near 1."""
    rest, power = _octaves(x)
    s = (rest - 1) / (rest + 1)
    t = s * s
    return power * math.log(2) + s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7))))


@kernel
def decay(x: Lanes) -> Lanes:
    """exp(−x) for x ≥ 0. It stops short of subnormal numbers."""
    v = min(x, 24) * (1 / 16)
    y = 1 / (1 + v * (1 + v * (1 / 2 + v * (1 / 6 + v * (1 / 24)))))
    y *= y
    y *= y
    y *= y
    return y * y

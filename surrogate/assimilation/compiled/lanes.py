"""Sixteen float64 numbers that a graph computes with at once: the members of an ensemble, or as many rows.

They are one vector. Arrays of them have the shape (..., LANES), and are C-contiguous.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from surrogate.assimilation.compiled.cache import subroutine
from surrogate.assimilation.compiled.vectors import Vector, intrinsic, padded

LANES = 16
Array = NDArray[np.float64]

_lanes = Vector(types.float64, 8 * LANES)
_VECTOR = _lanes.llvm


def lane_array(*shape: int) -> Array:
    """Zeros of shape (*shape, LANES)."""
    return padded(*shape, LANES)


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (_lanes(a), lambda c, b, s, v: emit(b, *_lanes.operands(c, b, s, v))))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x, y: (_lanes(x, y), lambda c, b, s, v: emit(b, *_lanes.operands(c, b, s, v))))


def _llvm(name: str) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f64"), [vector]
        )

    return _unary(emit)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    whole = ir.VectorType(ir.IntType(64), LANES)
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = builder.bitcast(builder.fadd(exponent, ir.Constant(_VECTOR, [2.0**52 + 1023] * LANES)), whole)
    return builder.bitcast(builder.shl(bits, ir.Constant(whole, [52] * LANES)), _VECTOR)


fill = _unary(lambda _, vector: vector)
floor, sqrt, log = map(_llvm, ("floor", "sqrt", "log"))
power_of_two = _unary(_power_of_two)
# NaN in x stays NaN.
at_least = _binary(lambda builder, x, low: builder.select(builder.fcmp_ordered("<", x, low), low, x))
at_most = _binary(lambda builder, x, high: builder.select(builder.fcmp_ordered(">", x, high), high, x))
exceeds = _binary(lambda builder, x, y: builder.uitofp(builder.fcmp_ordered(">", x, y), _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row ``row`` of a (row, LANES) array."""
    return _lanes(array, row), lambda c, b, s, v: b.load(_address(c, b, s, v), typ=_VECTOR, align=8)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write row ``row`` of a (row, LANES) array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.none(array, row, value), emit


_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@subroutine
def exp_ratio(x: Any) -> Any:
    """Two numbers whose ratio is exp(x) to rounding error, by the Padé approximant of degree six.

    LLVM's own would call the C library once for each lane.
    """
    x = at_most(at_least(x, -700.0), 700.0)
    halvings = floor(x * (1 / math.log(2)) + 0.5)
    rest = x - halvings * math.log(2)
    square = rest * rest
    even = ((square * (1 / 665280) + 1 / 792) * square + 5 / 44) * square + 1.0
    odd = ((square * (1 / 15840) + 1 / 66) * square + 1 / 2) * rest
    return (even + odd) * power_of_two(halvings), even - odd


@subroutine
def sin(x: Any) -> Any:
    """Likewise, by its series."""
    turns = floor(x * (1 / math.pi) + 0.5)
    rest, result = x - turns * math.pi, fill(0.0)
    for coefficient in _SIN_SERIES:
        result = result * (rest * rest) + coefficient
    return result * rest * (1.0 - 2.0 * (turns - 2.0 * floor(turns * 0.5)))

"""Sixteen numbers that kernels compute with at once: the members of an ensemble, or as many rows.

They are one LLVM vector, which any processor splits into the registers that it has. Loops this short gain
little from automatic vectorization. Arrays of them have the shape (..., LANES), and are C-contiguous.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from surrogate.assimilation.compiled.cache import subroutine

LANES = 16
Array = NDArray[np.float64]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def lane_array(*shape: int) -> Array:
    """Zeros of shape (*shape, LANES), aligned so that no load straddles two cache lines."""
    size = math.prod(shape) * LANES
    buffer = np.zeros(size + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + size].reshape(*shape, LANES)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each plain number repeated in all lanes."""

    def repeated(value: Any, kind: Any) -> Any:
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * LANES)

    return [
        v if kind == _lanes else repeated(v, kind) for v, kind in zip(values, signature.args, strict=True)
    ]


def _unary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda _, a: (result(a), lambda c, b, s, v: emit(b, *_vectors(c, b, s, v))))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x, y: (_lanes(x, y), lambda c, b, s, v: emit(b, *_vectors(c, b, s, v))))


def _llvm(name: str) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f64"), [vector]
        )

    return _unary(emit)


def _total(builder: Any, vector: Any) -> Any:
    for half in (8, 4, 2, 1):
        halves = (_shuffle(builder, vector, list(range(start, start + half))) for start in (0, half))
        vector = builder.fadd(*halves)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _power_of_two(builder: Any, exponent: Any) -> Any:
    whole = ir.VectorType(ir.IntType(64), LANES)
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = builder.bitcast(builder.fadd(exponent, ir.Constant(_VECTOR, [2.0**52 + 1023] * LANES)), whole)
    return builder.bitcast(builder.shl(bits, ir.Constant(whole, [52] * LANES)), _VECTOR)


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)))
    for one in operators:
        overload(one, inline="always")(lambda x, y: (lambda x, y: apply(x, y)) if _lanes in (x, y) else None)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")

fill = _unary(lambda _, vector: vector)
total = _unary(_total, types.float64)
swap_halves = _unary(lambda builder, vector: _shuffle(builder, vector, [*range(8, 16), *range(8)]))
floor, sqrt, log, absolute = map(_llvm, ("floor", "sqrt", "log", "fabs"))
power_of_two = _unary(_power_of_two)
# NaN in x stays NaN.
at_least = _binary(lambda builder, x, low: builder.select(builder.fcmp_ordered("<", x, low), low, x))
at_most = _binary(lambda builder, x, high: builder.select(builder.fcmp_ordered(">", x, high), high, x))
exceeds = _binary(lambda builder, x, y: builder.uitofp(builder.fcmp_ordered(">", x, y), _VECTOR))


_instruction: Callable[[Any], Any] = intrinsic


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


@_instruction
def load(_: Any, array: Any, row: Any) -> Any:
    """Row ``row`` of a (row, LANES) array."""
    return _lanes(array, row), lambda c, b, s, v: b.load(_address(c, b, s, v), typ=_VECTOR, align=8)


@_instruction
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write row ``row`` of a (row, LANES) array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.none(array, row, value), emit


_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@subroutine
def exp(x: Any) -> Any:
    """To rounding error. LLVM's own would call the C library once for each lane."""
    x = at_most(at_least(x, -700.0), 700.0)
    halvings = floor(x * (1 / math.log(2)) + 0.5)
    rest, result = x - halvings * math.log(2), fill(0.0)
    for coefficient in _EXP_SERIES:
        result = result * rest + coefficient
    return result * power_of_two(halvings)


@subroutine
def sin(x: Any) -> Any:
    """Likewise."""
    turns = floor(x * (1 / math.pi) + 0.5)
    rest, result = x - turns * math.pi, fill(0.0)
    for coefficient in _SIN_SERIES:
        result = result * (rest * rest) + coefficient
    return result * rest * (1.0 - 2.0 * (turns - 2.0 * floor(turns * 0.5)))

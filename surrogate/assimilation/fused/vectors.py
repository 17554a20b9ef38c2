"""Neighbouring float32 entries of a matrix's row, as one LLVM vector that kernels compute with.

Matrices are C-contiguous, and their rows are padded with zeros to whole vectors. Nothing here checks bounds.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH, WIDE = 16, 64
"""The entries of a vector, and of a wide one, whose parts keep the processor busy in a short loop."""
BLOCK = 8

Array = NDArray[np.float32]
intrinsic: Any = extending.intrinsic
"""Its stub counts the typing context among the arguments of a call."""


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Vector{width}")
        self.width, self.llvm = width, ir.VectorType(ir.FloatType(), width)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def padded(*shape: int) -> Array:
    """Zeros with the last axis in whole vectors, aligned so that no load straddles two cache lines."""
    shape = (*shape[:-1], -(-shape[-1] // WIDTH) * WIDTH)
    buffer = np.zeros(math.prod(shape) + WIDTH, np.float32)
    skip = -buffer.ctypes.data % 64 // 4
    return buffer[skip : skip + math.prod(shape)].reshape(shape)


def _order(entries: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(entries))(entries)


def _pick(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


def _repeat(builder: Any, number: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(number.type, 1)(None), number, ir.IntType(32)(0))
    return _pick(builder, single, [0] * width)


def _define(function: Any, instruction: str) -> None:
    """For two vectors, or for a vector and a number."""
    type_callable(function)(lambda _: lambda x, y: next((v for v in (x, y) if isinstance(v, _Vector)), None))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = signature.return_type.width
        x, y = (
            value
            if isinstance(kind, _Vector)
            else _repeat(builder, context.cast(builder, value, kind, types.float32), width)
            for value, kind in zip(values, signature.args, strict=True)
        )
        return getattr(builder, instruction)(x, y, flags=("contract",))

    for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, kinds: Any, values: Any, down: int = 0) -> Any:
    """Of the entry that the values (matrix, row, column) name, or of one so many rows ``down``."""
    matrix = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], kinds[i], types.intp) for i in (1, 2))
    offset = builder.add(
        builder.mul(builder.add(row, row.type(down)), builder.extract_value(matrix.shape, 1)), column
    )
    return builder.gep(matrix.data, [offset])


def _loader(kind: _Vector) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature.args, values), kind.llvm.as_pointer())
        return builder.load(address, typ=kind.llvm, align=4)

    return intrinsic(lambda _, matrix, row, column: (kind(matrix, row, column), emit))


def _zeros(kind: _Vector) -> Any:
    return intrinsic(lambda _: (kind(), lambda *_: kind.llvm(None)))


load, load_wide = _loader(_Vector(WIDTH)), _loader(_Vector(WIDE))
zeros, wide_zeros = _zeros(_Vector(WIDTH)), _zeros(_Vector(WIDE))


@intrinsic
def transpose_block(
    _: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any
) -> Any:
    """Copy BLOCK by BLOCK entries, transposed. Three rounds of interleaving rows do that in the registers."""
    kind = ir.VectorType(ir.FloatType(), BLOCK)
    orders = [[i // 2 + half + i % 2 * BLOCK for i in range(BLOCK)] for half in (0, BLOCK // 2)]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(first: int) -> list[Any]:
            kinds, own = signature.args[first : first + 3], values[first : first + 3]
            return [
                builder.bitcast(_address(context, builder, kinds, own, i), kind.as_pointer())
                for i in range(BLOCK)
            ]

        rows = [builder.load(address, typ=kind, align=4) for address in addresses(0)]
        for _ in range(3):
            pairs = zip(rows[: BLOCK // 2], rows[BLOCK // 2 :], strict=True)
            rows = [builder.shuffle_vector(a, b, _order(order)) for a, b in pairs for order in orders]
        for vector, address in zip(rows, addresses(3), strict=True):
            builder.store(vector, address, align=4)

    return types.none(source, row, column, target, to_row, to_column), emit


@intrinsic
def entry(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column]``, without the test for a negative index."""
    return types.float32(matrix, row, column), lambda c, b, s, v: b.load(_address(c, b, s.args, v))


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """The converse of ``load``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature.args, values), vector.llvm.as_pointer()
        )
        builder.store(values[3], address, align=4)

    return types.none(matrix, row, column, vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of its entries."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = values[0]
        while half := part.type.count // 2:
            part = builder.fadd(*(_pick(builder, part, [*range(i, i + half)]) for i in (0, half)))
        return builder.extract_element(part, ir.IntType(32)(0))

    return types.float32(vector), emit


@intrinsic
def tail(_: Any, vector: Any, first: Any) -> Any:
    """With zeros before the entry ``first``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bound = _repeat(builder, context.cast(builder, values[1], first, types.int32), vector.width)
        kept = builder.icmp_signed(">=", bound.type([*range(vector.width)]), bound)
        return builder.select(kept, values[0], vector.llvm(None))

    return vector(vector, first), emit

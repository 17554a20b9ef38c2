"""Neighbouring entries of a matrix's row, as one LLVM vector that kernels compute with.

Any processor splits it into the registers that it has. Loops this short gain little from automatic vectorization.
Matrices are C-contiguous, in float32 or float64, and their rows are padded with zeros to whole vectors. Nothing
here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

BYTES, NARROW_BYTES, WIDE_BYTES = 64, 32, 256
"""Of a vector, of a narrow one, and of a wide one, whose parts keep the processor busy in a short loop."""
BLOCK = 8

Matrix = NDArray[Any]
intrinsic: Any = extending.intrinsic
"""Its stub counts the typing context among the arguments of a call."""


class Vector(types.Type):
    """So many bytes of numbers of one ``dtype``."""

    def __init__(self, dtype: types.Float, size: int) -> None:
        self.dtype, self.width = dtype, 8 * size // dtype.bitwidth
        self.llvm = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), self.width)
        super().__init__(f"Vector{self.width}x{dtype}")

    def operands(self, context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
        """The arguments of a call, with each plain number repeated to fill a vector."""
        return [
            value
            if isinstance(kind, Vector)
            else _repeat(builder, context.cast(builder, value, kind, self.dtype), self.width)
            for value, kind in zip(values, signature.args, strict=True)
        ]


register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def padded(*shape: int, dtype: DTypeLike = np.float64, vector: int = BYTES) -> Matrix:
    """Zeros with the last axis in whole vectors of so many bytes, aligned so that none straddles cache lines."""
    item = np.dtype(dtype).itemsize
    shape = (*shape[:-1], -(-shape[-1] * item // vector) * vector // item)
    buffer = np.zeros(math.prod(shape) + BYTES // item, dtype)
    skip = -buffer.ctypes.data % BYTES // item
    return buffer[skip : skip + math.prod(shape)].reshape(shape)


def padded_copy(values: Matrix, vector: int = BYTES) -> Matrix:
    result = padded(*values.shape, dtype=values.dtype, vector=vector)
    result[..., : values.shape[-1]] = values
    return result


def _order(entries: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(entries))(entries)


def _pick(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


def _repeat(builder: Any, number: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(number.type, 1)(None), number, ir.IntType(32)(0))
    return _pick(builder, single, [0] * width)


def _define(function: Any, instruction: str) -> None:
    """For two vectors, or for a vector and a number."""
    type_callable(function)(lambda _: lambda x, y: next((v for v in (x, y) if isinstance(v, Vector)), None))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = signature.return_type.operands(context, builder, signature, values)
        return getattr(builder, instruction)(x, y, flags=("contract",))

    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, kinds: Any, values: Any, to: Any, down: int = 0) -> Any:
    """A pointer ``to`` a type, at the entry that the values (matrix, row, column) name or so many rows ``down``."""
    matrix = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], kinds[i], types.intp) for i in (1, 2))
    offset = builder.add(
        builder.mul(builder.add(row, row.type(down)), builder.extract_value(matrix.shape, 1)), column
    )
    return builder.bitcast(builder.gep(matrix.data, [offset]), to.as_pointer())


def _loader(kind_of: Callable[[Any], Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature.args, values, kind), typ=kind, align=4)

    return intrinsic(lambda _, matrix, row, column: (kind_of(matrix.dtype)(matrix, row, column), emit))


def _of_vectors(size: int) -> tuple[Any, Any, Any]:
    """``load(matrix, row, column)``, ``zeros(matrix)`` and ``width(matrix)``, which counts the entries."""

    def zeros(_: Any, matrix: Any) -> Any:
        kind = Vector(matrix.dtype, size)
        return kind(matrix), lambda *_: kind.llvm(None)

    def width(_: Any, matrix: Any) -> Any:
        count = Vector(matrix.dtype, size).width
        return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, count)

    return _loader(lambda dtype: Vector(dtype, size)), intrinsic(zeros), intrinsic(width)


load, zeros, width = _of_vectors(BYTES)
load_wide, wide_zeros, wide_width = _of_vectors(WIDE_BYTES)
load_narrow = _of_vectors(NARROW_BYTES)[0]
entry = _loader(lambda dtype: dtype)
"""``matrix[row, column]``, without the test for a negative index."""


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """The converse of ``load``, and of ``entry``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature.args, values, values[3].type), align=4)

    assert getattr(value, "dtype", value) == matrix.dtype
    return types.none(matrix, row, column, value), emit


@intrinsic
def transpose_block(
    _: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any
) -> Any:
    """Copy BLOCK by BLOCK entries, transposed. Three rounds of interleaving rows do that in the registers."""
    kind = Vector(source.dtype, BLOCK * source.dtype.bitwidth // 8).llvm
    orders = [[i // 2 + half + i % 2 * BLOCK for i in range(BLOCK)] for half in (0, BLOCK // 2)]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(first: int) -> list[Any]:
            kinds, own = signature.args[first : first + 3], values[first : first + 3]
            return [_address(context, builder, kinds, own, kind, i) for i in range(BLOCK)]

        rows = [builder.load(address, typ=kind, align=4) for address in addresses(0)]
        for _ in range(3):
            pairs = zip(rows[: BLOCK // 2], rows[BLOCK // 2 :], strict=True)
            rows = [builder.shuffle_vector(a, b, _order(order)) for a, b in pairs for order in orders]
        for vector, address in zip(rows, addresses(3), strict=True):
            builder.store(vector, address, align=4)

    assert source.dtype == target.dtype
    return types.none(source, row, column, target, to_row, to_column), emit


def _fold(builder: Any, vector: Any) -> Any:
    half = vector.type.count // 2
    return builder.fadd(*(_pick(builder, vector, [*range(i, i + half)]) for i in (0, half)))


@intrinsic
def fold(_: Any, vector: Any) -> Any:
    """The sum of its two halves."""
    half = Vector(vector.dtype, vector.width * vector.dtype.bitwidth // 16)
    return half(vector), lambda context, builder, signature, values: _fold(builder, values[0])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of its entries."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = values[0]
        while part.type.count > 1:
            part = _fold(builder, part)
        return builder.extract_element(part, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def tail(_: Any, vector: Any, first: Any) -> Any:
    """With zeros before the entry ``first``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bound = _repeat(builder, context.cast(builder, values[1], first, types.int32), vector.width)
        kept = builder.icmp_signed(">=", bound.type([*range(vector.width)]), bound)
        return builder.select(kept, values[0], vector.llvm(None))

    return vector(vector, first), emit

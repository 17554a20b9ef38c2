"""Products and factors of padded matrices. At these sizes LAPACK spends most of its time in getting ready.

A matrix of which single entries are read, the ``a`` of a product or a ``root``, need not be padded.
"""

import numpy as np

from surrogate.assimilation.compiled.cache import subroutine
from surrogate.assimilation.compiled.vectors import (
    BLOCK,
    Matrix,
    entry,
    load,
    store,
    tail,
    total,
    transpose_block,
    width,
    zeros,
)

PLAIN, TRANSPOSED, GRAM = (np.int64(form) for form in range(3))
"""a @ b; aᵀ @ b; and aᵀ @ b as far as ``factorize`` reads it. Plain integers would each be compiled for."""


@subroutine
def multiply(a: Matrix, b: Matrix, result: Matrix, form: int) -> None:
    """Four rows at a time, which share the loads of ``b``."""
    last, step = len(result) - 1, width(b)
    down, across = (a.shape[1], 1) if form == PLAIN else (1, a.shape[1])
    for i in range(0, len(result), 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for j in range(i // step * step if form == GRAM else 0, b.shape[1], step):
            first = second = third = fourth = zeros(b)
            for k in range(len(b)):
                row = load(b, k, j)
                first = first + entry(a, 0, i * down + k * across) * row
                second = second + entry(a, 0, i1 * down + k * across) * row
                third = third + entry(a, 0, i2 * down + k * across) * row
                fourth = fourth + entry(a, 0, i3 * down + k * across) * row
            store(result, i, j, first)
            store(result, i1, j, second)
            store(result, i2, j, third)
            store(result, i3, j, fourth)


@subroutine
def transpose(source: Matrix, target: Matrix, rows: int, columns: int) -> None:
    """The first ``rows`` and ``columns`` of ``source``, padded or not."""
    if min(rows, columns) < BLOCK:
        for i in range(rows):
            for j in range(columns):
                store(target, j, i, entry(source, i, j))
        return
    for first_row in range(0, rows, BLOCK):
        for first_column in range(0, columns, BLOCK):
            i, j = min(first_row, rows - BLOCK), min(first_column, columns - BLOCK)
            transpose_block(source, i, j, target, j, i)


@subroutine
def combine(s: float, a: Matrix, t: float, b: Matrix, result: Matrix) -> None:
    """result = s a + t b, which may be one of the two."""
    for j in range(0, result.size, width(result)):
        store(result, 0, j, s * load(a, 0, j) + t * load(b, 0, j))


@subroutine
def clear(matrix: Matrix) -> None:
    for j in range(0, matrix.size, width(matrix)):
        store(matrix, 0, j, zeros(matrix))


@subroutine
def inner(a: Matrix, b: Matrix) -> float:
    """The sum of the products of their entries."""
    products = zeros(a)
    for j in range(0, a.size, width(a)):
        products = products + load(a, 0, j) * load(b, 0, j)
    return float(total(products))


@subroutine
def factorize(matrix: Matrix, least: float) -> None:
    """Replace a matrix by the upper triangular U with UᵀU equal to it. NaN shows that there is none.

    With a ``least`` variance above zero, a direction that has less, or mere rounding error, gets a trace instead.
    """
    step = width(matrix)
    for i in range(len(matrix)):
        first, floor, scale = i // step * step, max(least, 1e-14 * entry(matrix, i, i)), 0.0
        for j in range(0, first, step):
            store(matrix, i, j, zeros(matrix))
        for j in range(first, matrix.shape[1], step):
            rest = load(matrix, i, j)
            for k in range(i):
                rest = rest - entry(matrix, k, i) * load(matrix, k, j)
            if j == first:
                store(matrix, i, j, rest)
                if least and entry(matrix, i, i) < floor:
                    matrix[i, i] = floor
                    rest = load(matrix, i, j)
                scale = np.float32(1) / np.sqrt(entry(matrix, i, i))
            store(matrix, i, j, tail(scale * rest, i - j))


@subroutine
def solve(root: Matrix, rows: Matrix, form: int) -> None:
    """Replace ``rows`` by root⁻¹ @ rows, or if TRANSPOSED by root⁻ᵀ @ rows, for an upper triangular root."""
    last = len(root) - 1
    for done in range(len(root)):
        i = last - done if form == PLAIN else done
        scale = np.float32(1) / entry(root, i, i)
        for j in range(0, rows.shape[1], width(rows)):
            rest = load(rows, i, j)
            if form == PLAIN:
                for k in range(done):
                    rest = rest - entry(root, i, last - k) * load(rows, last - k, j)
            else:
                for k in range(done):
                    rest = rest - entry(root, k, i) * load(rows, k, j)
            store(rows, i, j, scale * rest)

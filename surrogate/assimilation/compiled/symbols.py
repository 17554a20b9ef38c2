"""Arithmetic on arrays of symbols, which records a graph.

A symbol is a float64 from a range that no model uses, and stands for a term ``coefficient · left · right`` of
two nodes. So symbols and numbers share ordinary arrays, and all that only moves entries works on both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from surrogate.assimilation.compiled.graph import IDENTITY, ONE, Graph
from surrogate.assimilation.compiled.lanes import Array

_FIRST_SYMBOL, _SPACING = 2.0**1000, 2.0**960
MAX_EDGES = 400_000
"""Past this size, batched torch operations are the faster way to run a model."""

Nodes = NDArray[np.int64]


class UntraceableError(Exception):
    """The code does something that a graph cannot hold."""


class Terms(NamedTuple):
    """Arrays of one shape. ``left`` is the larger node, so it is ONE only in a plain number."""

    coefficient: Array
    left: Nodes
    right: Nodes

    def each(self, change: Callable[[Any], Any]) -> "Terms":
        return Terms(*map(change, self))


def is_symbol(values: Array) -> NDArray[np.bool_]:
    return (values >= _FIRST_SYMBOL) & (values < 2 * _FIRST_SYMBOL)


class Recorder:
    """Builds the graph of what is computed from ``arguments`` and ``weights`` symbols, found in ``leaves``."""

    def __init__(self, arguments: int, weights: int) -> None:
        self._arguments, self._nodes, self._edges = arguments, 1 + arguments + weights, 0
        self._table, self._symbols = np.zeros((3, 1024)), 1
        self._layers: list[tuple[int, Nodes, Terms]] = []
        """Nodes that were added together: their function, their counts of edges, and those edges."""
        self.leaves = self._encode_nodes(np.arange(1, self._nodes))

    def product(self, a: ArrayLike, b: ArrayLike) -> Array:
        return self._encode(self._product(a, b))

    def sum(self, *parts: ArrayLike, function: int = IDENTITY) -> Array:
        """``function`` of the sum of arrays that broadcast."""
        stacked = (
            np.stack(np.broadcast_arrays(*parts), -1) if len(parts) > 1 else np.asarray(parts[0])[..., None]
        )
        return self.reduce(stacked, function)

    def reduce(self, values: Array, function: int = IDENTITY) -> Array:
        """``function`` of the sum along the last axis."""
        return self._reduce(self._decode(values), function)

    def matmul(self, a: Array, b: Array, start: ArrayLike = 0.0) -> Array:
        """start + a @ b."""
        products = self._product(a[..., :, None, :], b.swapaxes(-1, -2)[..., None, :, :])
        first = self._decode(np.broadcast_to(start, products.left.shape[:-1])[..., None])
        return self._reduce(Terms(*(np.concatenate(pair, -1) for pair in zip(first, products, strict=True))))

    def graph(self, outputs: Array) -> Graph:
        """The nodes that the flattened ``outputs`` need."""
        leaves = 1 + len(self.leaves)
        ends = self._add_nodes(self._decode(outputs).each(lambda part: part.reshape(-1, 1)), IDENTITY)
        needed, stop = np.arange(self._nodes) < leaves, self._nodes
        needed[ends] = True
        for _, counts, edges in reversed(self._layers):
            used = needed[stop - len(counts) : stop].repeat(counts)
            needed[edges.left[used]] = needed[edges.right[used]] = True
            stop -= len(counts)
        counts = np.concatenate([np.zeros(leaves, int), *(layer[1] for layer in self._layers)])
        functions = np.repeat(
            [IDENTITY, *(f for f, _, _ in self._layers)], [leaves, *(len(c) for _, c, _ in self._layers)]
        )
        owners = np.arange(self._nodes).repeat(counts)
        edges = Terms(*map(np.concatenate, zip(*(e for _, _, e in self._layers), strict=True)))
        used, sums = needed[owners], (functions == IDENTITY) & (np.arange(self._nodes) >= leaves)
        owners, edges, merged = _merge_sums(owners[used], edges.each(lambda part: part[used]), sums)
        needed &= ~merged
        number = np.cumsum(needed) - 1
        edges = Terms(edges.coefficient, number[edges.left], number[edges.right])
        return _lay_out(self._arguments, leaves, functions[needed], number[owners], edges, number[ends])

    def _product(self, a: ArrayLike, b: ArrayLike) -> Terms:
        x, y = self._decode(a), self._decode(b)
        if y.left.any():
            x = self._single(x)
        if x.left.any():
            y = self._single(y)
        if np.broadcast(x.left, y.left).size > MAX_EDGES:
            raise UntraceableError("it is too large")
        right = np.minimum(x.left, y.left) + x.right + y.right  # At most one of the three is not ONE.
        return Terms(x.coefficient * y.coefficient, np.maximum(x.left, y.left), right)

    def _single(self, terms: Terms) -> Terms:
        """The same values, each with one node at most."""
        pairs = terms.right != ONE
        if not pairs.any():
            return terms
        left = np.array(terms.left)
        left[pairs] = self._add_nodes(
            Terms(np.ones((pairs.sum(), 1)), left[pairs, None], terms.right[pairs, None]), IDENTITY
        )
        return Terms(terms.coefficient, left, np.zeros_like(left))

    def _reduce(self, terms: Terms, function: int = IDENTITY) -> Array:
        shape = terms.left.shape[:-1]
        terms = terms.each(lambda part: part.reshape(-1, part.shape[-1])) if terms.left.size else terms
        if not terms.left.size:
            return np.zeros(shape)
        result, varies = terms.coefficient.sum(-1), ((terms.left != ONE) & (terms.coefficient != 0)).any(-1)
        varies |= function != IDENTITY
        result[varies] = self._encode_nodes(self._add_nodes(terms.each(lambda part: part[varies]), function))
        return result.reshape(shape)

    def _add_nodes(self, terms: Terms, function: int) -> Nodes:
        """From (node, edge) terms."""
        present = terms.coefficient != 0
        self._layers.append((function, present.sum(-1), terms.each(lambda part: part[present])))
        self._nodes, self._edges = self._nodes + len(present), self._edges + int(present.sum())
        if self._edges > MAX_EDGES:
            raise UntraceableError("it is too large")
        return np.arange(self._nodes - len(present), self._nodes)

    def _encode_nodes(self, nodes: Nodes) -> Array:
        return self._encode(Terms(np.ones(len(nodes)), nodes, np.zeros_like(nodes)))

    def _encode(self, terms: Terms) -> Array:
        start, self._symbols = self._symbols, self._symbols + terms.left.size
        if self._symbols > self._table.shape[1]:
            self._table = np.pad(self._table, ((0, 0), (0, self._symbols)))
        for row, part in zip(self._table, terms, strict=True):
            row[start : self._symbols] = np.ravel(part)
        symbols = (_FIRST_SYMBOL + _SPACING * np.arange(start, self._symbols)).reshape(terms.left.shape)
        return np.where((terms.left == ONE) | (terms.coefficient == 0), terms.coefficient, symbols)

    def _decode(self, values: ArrayLike) -> Terms:
        numbers = np.asarray(values, np.float64)
        symbolic = is_symbol(numbers)
        index = np.where(symbolic, (numbers - _FIRST_SYMBOL) / _SPACING, 0).astype(np.int64)
        coefficient, left, right = self._table[:, index]
        return Terms(
            np.where(symbolic, coefficient, numbers), np.asarray(left, np.int64), np.asarray(right, np.int64)
        )


def _merge_sums(
    owners: Nodes, edges: Terms, sums: NDArray[np.bool_]
) -> tuple[Nodes, Terms, NDArray[np.bool_]]:
    """Hand the edges of each of the ``sums`` that is only a term of one other node to that. Marks those that went."""
    uses = np.bincount(np.concatenate([edges.left, edges.right]), minlength=len(sums))
    links = (edges.right == ONE) & sums[edges.left] & (uses[edges.left] == 1)
    heir, factor = np.arange(len(sums)), np.ones(len(sums))
    heir[edges.left[links]], factor[edges.left[links]] = owners[links], edges.coefficient[links]
    while (heir[heir] != heir).any():
        heir, factor = heir[heir], factor * factor[heir]
    edges = edges._replace(coefficient=edges.coefficient * factor[owners])
    return heir[owners[~links]], edges.each(lambda part: part[~links]), heir != np.arange(len(sums))


def _lay_out(
    arguments: int, leaves: int, functions: Nodes, owners: Nodes, edges: Terms, outputs: Nodes
) -> Graph:
    """Add the edges of the adjoints, and sort all as ``Graph`` has them."""
    nodes, (coefficient, left, right) = len(functions), edges
    square = left == right
    kept = np.concatenate([np.ones(len(left), bool), left != ONE, (right != ONE) & ~square])
    tables = (
        (owners, left, right, coefficient),
        (nodes + left, nodes + owners, right, coefficient * (1 + square)),
        (nodes + right, nodes + owners, left, coefficient),
    )
    owners, left, right, coefficient = (np.concatenate(parts)[kept] for parts in zip(*tables, strict=True))
    alike = np.zeros(2 * nodes, bool)
    alike[ONE] = alike[1 + arguments : leaves] = True
    swap = alike[left] & ~alike[right]
    left, right = np.where(swap, right, left), np.where(swap, left, right)
    keys = 2 * owners + ~alike[right]
    order = np.argsort(keys, kind="stable")
    firsts = np.searchsorted(keys[order], np.arange(4 * nodes + 1))
    first_edge, first_product, lefts, rights, ends = (
        part.astype(np.uint32) for part in (firsts[::2], firsts[1::2], left[order], right[order], outputs)
    )
    kinds, coefficient = functions.astype(np.uint8), coefficient[order]
    return Graph(arguments, leaves, kinds, first_edge, first_product, coefficient, lefts, rights, ends)

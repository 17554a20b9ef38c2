"""A model as data: a graph of scalar operations, and the kernels that run any such graph."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled import lanes, vectors
from surrogate.assimilation.compiled.cache import inlined, kernel, subroutine
from surrogate.assimilation.compiled.lanes import LANES, Array, fill, lane_array, load, store
from surrogate.assimilation.compiled.matrices import transpose

IDENTITY, EXP, TANH, SIN, RECIPROCAL, RELU, SQRT, LOG, HEAVISIDE = range(9)
ONE = 0
"""The node that holds the number one."""


class Graph(NamedTuple):
    """Node j is ``function[j](Σ coefficient · node[left] · node[right])`` over its edges.

    The leaves come first: one, the arguments, and then the weights. Each other node uses earlier ones only, and the
    outputs are the last. The adjoint of node j is a sum of the same kind, and counts as node ``nodes + j``.
    """

    arguments: int
    leaves: int
    function: NDArray[np.uint8]
    """(node,)."""
    first_edge: NDArray[np.uint32]
    """(2 · node + 1,): node j has the edges from ``first_edge[j]`` to before ``first_edge[j + 1]``."""
    first_product: NDArray[np.uint32]
    """(2 · node,). In a node's edges before this, ``right`` is one or a weight, and so alike in all lanes."""
    coefficient: Array
    """(edge,), as are ``left`` and ``right``."""
    left: NDArray[np.uint32]
    right: NDArray[np.uint32]
    outputs: NDArray[np.uint32]


class Workspace(NamedTuple):
    """Where a graph is run at blocks of LANES points."""

    values: Array
    """(block · 3 · node, LANES): for each block the values, the adjoints, and the slopes of the nodes' functions."""
    adjoints: Array
    """The same array, from the first adjoint on."""
    first_product: NDArray[np.uint32]
    factors: Array
    """(edge,): the coefficient, times ``right`` where that is alike in all lanes."""


def workspace(graph: Graph, weights: Array, blocks: int = 1) -> Workspace:
    """With the (weight,) ``weights`` in place; or with (weight, LANES) ones, which is slower."""
    nodes, own = len(graph.function), slice(1 + graph.arguments, graph.leaves)
    values, alike = lane_array(blocks, 3 * nodes), np.ones(2 * nodes)
    values[:, ONE], values[:, own] = 1, weights if weights.ndim > 1 else weights[:, None]
    values = values.reshape(-1, LANES)
    if weights.ndim > 1:
        return Workspace(values, values[nodes:], graph.first_edge[:-1], graph.coefficient)
    alike[own] = weights
    return Workspace(values, values[nodes:], graph.first_product, graph.coefficient * alike[graph.right])


@inlined
def block_of(graph: Graph, work: Workspace, block: int) -> Workspace:
    """Blocks share a workspace that has room for one alone."""
    first = 3 * len(graph.function) * block
    first = first if first < len(work.values) else 0
    return Workspace(work.values[first:], work.adjoints[first:], work.first_product, work.factors)


@inlined
def _sum_edges(graph: Graph, work: Workspace, node: np.uint32) -> Any:
    values, left, factors, x = work.values, graph.left, work.factors, fill(0.0)
    edge, middle, stop = graph.first_edge[node], work.first_product[node], graph.first_edge[node + _NEXT]
    if middle > edge + _LONG:  # Two sums, so that no addition waits for the one before.
        other = fill(0.0)
        while edge + _NEXT < middle:
            second = np.uint32(edge + _NEXT)
            x = x + factors[edge] * load(values, left[edge])
            other, edge = other + factors[second] * load(values, left[second]), np.uint32(second + _NEXT)
        x = x + other
    while edge < middle:
        x, edge = x + factors[edge] * load(values, left[edge]), np.uint32(edge + _NEXT)
    while edge < stop:
        x = x + factors[edge] * load(values, left[edge]) * load(values, graph.right[edge])
        edge = np.uint32(edge + _NEXT)
    return x


_NEXT = np.uint32(1)
"""Unsigned indices need no test for a negative one."""
_LONG = np.uint32(5)


@inlined
def _activate(function: int, x: Any) -> Any:
    """The value and the slope."""
    if function == TANH:
        above, below = lanes.exp_ratio(2.0 * x)
        y = (above - below) / (above + below)
        return y, 1.0 - y * y
    if function == EXP:
        above, below = lanes.exp_ratio(x)
        return above / below, above / below
    if function == SIN:
        return lanes.sin(x), lanes.sin(x + math.pi / 2)
    if function == RECIPROCAL:
        y = 1.0 / x
        return y, -1.0 * y * y
    if function == RELU:
        return lanes.at_least(x, 0.0), lanes.exceeds(x, 0.0)
    if function == SQRT:
        y = lanes.sqrt(x)
        return y, 0.5 / y
    if function == LOG:
        return lanes.log(x), 1.0 / x
    return lanes.exceeds(x, 0.0), fill(0.0)


@subroutine
def forward(graph: Graph, work: Workspace) -> None:
    """Fill in the values and slopes of all nodes, from the values of the leaves."""
    nodes = len(graph.function)
    for node in range(np.uint32(graph.leaves), np.uint32(nodes)):
        x = _sum_edges(graph, work, node)
        if graph.function[node] != IDENTITY:
            x, slope = _activate(graph.function[node], x)
            store(work.adjoints, nodes + node, slope)
        store(work.values, node, x)


@subroutine
def backward(graph: Graph, work: Workspace, first: int, stop: int) -> None:
    """After ``forward``: the adjoints of the nodes from ``first`` to before ``stop``, from those of later ones."""
    nodes = len(graph.function)
    for node in range(stop - 1, first - 1, -1):
        adjoint = _sum_edges(graph, work, np.uint32(nodes + node))
        if graph.function[np.uint32(node)] != IDENTITY:
            adjoint = adjoint * load(work.adjoints, nodes + node)
        store(work.adjoints, node, adjoint)


@subroutine
def differentiate(graph: Graph, work: Workspace, output: int) -> None:
    """After ``forward``: leave in the adjoints of the leaves the gradient of one output."""
    for i in range(len(graph.outputs)):
        store(work.adjoints, graph.outputs[i], fill(i == output))
    backward(graph, work, np.int64(1), np.int64(graph.outputs[0]))


class Gradient(NamedTuple):
    """The edges of the weights' adjoints, in the order of ``left``, and the sums of their products."""

    left: NDArray[np.uint32]
    right: NDArray[np.uint32]
    coefficient: Array
    weight: NDArray[np.intp]
    sums: Array
    """(edge, LANES / 4)."""

    @classmethod
    def of(cls, graph: Graph) -> "Gradient":
        firsts = graph.first_edge[len(graph.function) :][1 + graph.arguments : graph.leaves + 1]
        weight = np.arange(len(firsts) - 1).repeat(np.diff(firsts))
        order = np.argsort(graph.left[firsts[0] : firsts[-1]], kind="stable")
        edges, sums = firsts[0] + order, vectors.padded(len(order), 1, vector=vectors.NARROW_BYTES)
        return cls(graph.left[edges], graph.right[edges], graph.coefficient[edges], weight[order], sums)

    def total(self, weights: int) -> Array:
        """(weight,)."""
        return np.bincount(self.weight, self.coefficient * self.sums.sum(-1), weights).astype(np.float64)


@subroutine
def gather_gradient(work: Workspace, gradient: Gradient) -> None:
    """After ``backward``: add the products of one block. Edges in a row share ``left``, which stays in registers."""
    values, sums, edge, stop = work.values, gradient.sums, np.uint32(0), np.uint32(len(gradient.sums))
    while edge < stop:
        node = gradient.left[edge]
        adjoint = load(values, node)
        while edge < stop and gradient.left[edge] == node:
            products = vectors.fold(vectors.fold(adjoint * load(values, gradient.right[edge])))
            vectors.store(sums, edge, 0, vectors.load_narrow(sums, edge, 0) + products)
            edge = np.uint32(edge + _NEXT)


@kernel
def _evaluate(graph: Graph, work: Workspace, points: Array, results: Array, jacobian: Array) -> None:
    weights = graph.leaves - 1 - graph.arguments
    for start in range(0, len(points), LANES):
        count = min(LANES, len(points) - start)
        transpose(points[start:], work.values[1:], count, graph.arguments)
        forward(graph, work)
        transpose(work.values[graph.outputs[0] :], results[start:], len(graph.outputs), count)
        for i in range(len(jacobian)):
            differentiate(graph, work, i)
            transpose(work.adjoints[1 + graph.arguments :], jacobian[i][start:], weights, count)


def evaluate(graph: Graph, weights: Array, points: Array, differentiated: int = 0) -> tuple[Array, Array]:
    """Run a graph at (point, argument) ``points``.

    Returns the (point, output) results, and for the first ``differentiated`` outputs their
    (point, output, weight) derivatives, which lie in memory output by output.
    """
    jacobian = np.empty((differentiated, len(points), len(weights)))
    return evaluate_into(graph, workspace(graph, weights), points, jacobian), jacobian.swapaxes(0, 1)


def evaluate_into(graph: Graph, work: Workspace, points: Array, jacobian: Array) -> Array:
    """The results. Derivatives go into the (output, point, weight) ``jacobian``, which may have room for more."""
    results = np.empty((len(points), len(graph.outputs)))
    if results.size:
        _evaluate(graph, work, np.ascontiguousarray(points, np.float64), results, jacobian)
    return results


class Constants:
    """The (output,) ``values`` of a graph without arguments, and on demand their derivatives in its weights."""

    def __init__(self, graph: Graph, weights: Array) -> None:
        self._graph, self._work, self._weights = graph, workspace(graph, weights), len(weights)
        [self.values] = evaluate_into(graph, self._work, np.empty((1, 0)), np.empty((0, 1, len(weights))))

    def gradient(self, adjoints: Array) -> Array:
        """(weight,), of the sum of the outputs times their (output,) ``adjoints``. It takes one reverse pass."""
        return self._pull_back(adjoints[:, None])[:, 0].copy()

    @cached_property
    def slopes(self) -> Array:
        """(output, weight). It takes a reverse pass for every LANES outputs."""
        count = len(self.values)
        slopes = np.empty((count + LANES, self._weights))
        for first in range(0, count if self._weights else 0, LANES):
            slopes[first : first + LANES] = self._pull_back(np.eye(count, LANES, -first)).T
        return slopes[:count]

    def _pull_back(self, adjoints: Array) -> Array:
        self._work.adjoints[self._graph.outputs] = adjoints
        _reverse(self._graph, self._work)
        return self._work.adjoints[1 : self._graph.leaves]


@kernel
def _reverse(graph: Graph, work: Workspace) -> None:
    backward(graph, work, np.int64(1), np.int64(graph.outputs[0]))


@kernel
def _iterate(graph: Graph, work: Workspace, forcing: Array, states: Array) -> None:
    size = len(graph.outputs)
    for k in range(len(forcing)):
        for i in range(size):
            store(work.values, 1 + i, load(states[k], i))
        for i in range(forcing.shape[1]):
            store(work.values, 1 + size + i, load(forcing[k], i))
        forward(graph, work)
        for i in range(size):
            store(states[k + 1], i, load(states[k + 1], i) + load(work.values, graph.outputs[i]))


def iterate(graph: Graph, weights: Array, start: Array, forcing: Array, noise: Array | float = 0.0) -> Array:
    """LANES runs of x ← graph(x, forcing) + noise, from the (state, LANES) ``start``.

    ``forcing`` is (time, other argument, LANES). ``noise`` and the result are (time, state, LANES).
    """
    states = lane_array(len(forcing) + 1, len(start))
    states[0], states[1:] = start, noise
    _iterate(graph, workspace(graph, weights), np.ascontiguousarray(forcing, np.float64), states)
    return states[1:]

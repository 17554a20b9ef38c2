"""A model as data: a graph of scalar operations, and the two kernels that run any such graph."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled import lanes
from surrogate.assimilation.compiled.cache import kernel, subroutine
from surrogate.assimilation.compiled.lanes import LANES, Array, fill, lane_array, load, store

IDENTITY, EXP, TANH, SIN, RECIPROCAL, RELU, SQRT, LOG, HEAVISIDE = range(9)
ONE = 0
"""The node that holds the number one."""


class Graph(NamedTuple):
    """Node j is ``function[j](Σ coefficient · node[left] · node[right])`` over its edges.

    The leaves come first: one, the arguments, and then the weights. Each other node uses earlier ones only.
    """

    arguments: int
    leaves: int
    function: NDArray[np.uint8]
    """(node,)."""
    first_edge: NDArray[np.uint32]
    """(node + 1,): node j has the edges from ``first_edge[j]`` to before ``first_edge[j + 1]``."""
    coefficient: Array
    """(edge,), as are ``left`` and ``right``."""
    left: NDArray[np.uint32]
    right: NDArray[np.uint32]
    outputs: NDArray[np.uint32]


class Workspace(NamedTuple):
    """(node, LANES) arrays, in which a graph is run at LANES points."""

    values: Array
    slopes: Array
    """Of each node's function."""
    adjoints: Array


def workspace(graph: Graph, weights: Array) -> Workspace:
    """With the ``weights`` in place: (weight,), or (weight, LANES) to give each lane its own."""
    values, slopes, adjoints = lane_array(3, len(graph.function))
    values[ONE], values[1 + graph.arguments : graph.leaves] = 1, np.atleast_2d(weights.T).T
    return Workspace(values, slopes, adjoints)


@subroutine
def _activate(function: int, x: Any) -> Any:
    """The value and the slope."""
    if function == EXP:
        y = lanes.exp(x)
        return y, y
    if function == TANH:
        y = 1.0 - 2.0 / (lanes.exp(2.0 * x) + 1.0)
        return y, 1.0 - y * y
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
    values, left, right, coefficient = work.values, graph.left, graph.right, graph.coefficient
    for node in range(np.uint32(graph.leaves), np.uint32(len(graph.function))):
        x = fill(0.0)
        for edge in range(graph.first_edge[node], graph.first_edge[node + np.uint32(1)]):
            x = x + coefficient[edge] * load(values, left[edge]) * load(values, right[edge])
        if graph.function[node] != IDENTITY:
            x, slope = _activate(graph.function[node], x)
            store(work.slopes, node, slope)
        store(values, node, x)


@subroutine
def backward(graph: Graph, work: Workspace) -> None:
    """After ``forward``: move the adjoints of all nodes back to the leaves, and add them to what is there."""
    values, adjoints, left, right = work.values, work.adjoints, graph.left, graph.right
    for node in range(len(graph.function) - 1, graph.leaves - 1, -1):
        adjoint, index = load(adjoints, node), np.uint32(node)
        store(adjoints, node, fill(0.0))
        if graph.function[index] != IDENTITY:
            adjoint = adjoint * load(work.slopes, node)
        for edge in range(graph.first_edge[index], graph.first_edge[index + np.uint32(1)]):
            a, b, scaled = left[edge], right[edge], graph.coefficient[edge] * adjoint
            store(adjoints, a, load(adjoints, a) + scaled * load(values, b))
            if b != ONE:
                store(adjoints, b, load(adjoints, b) + scaled * load(values, a))


@subroutine
def differentiate(graph: Graph, work: Workspace, output: int) -> None:
    """After ``forward``: leave in the adjoints of the leaves the gradient of one output."""
    for leaf in range(graph.leaves):
        store(work.adjoints, leaf, fill(0.0))
    store(work.adjoints, graph.outputs[output], fill(1.0))
    backward(graph, work)


@kernel
def _evaluate(graph: Graph, work: Workspace, points: Array, results: Array, jacobian: Array) -> None:
    for start in range(0, len(points), LANES):
        count = min(LANES, len(points) - start)
        for lane in range(LANES):
            for i in range(graph.arguments):
                work.values[1 + i, lane] = points[start + min(lane, count - 1), i]
        forward(graph, work)
        for i in range(len(graph.outputs)):
            for lane in range(count):
                results[start + lane, i] = work.values[graph.outputs[i], lane]
        for i in range(jacobian.shape[1]):
            differentiate(graph, work, i)
            for lane in range(count):
                for j in range(jacobian.shape[2]):
                    jacobian[start + lane, i, j] = work.adjoints[1 + graph.arguments + j, lane]


def evaluate(graph: Graph, weights: Array, points: Array, differentiated: int = 0) -> tuple[Array, Array]:
    """Run a graph at (point, argument) ``points``.

    Returns the (point, output) results, and for the first ``differentiated`` outputs their
    (point, output, weight) derivatives.
    """
    results = np.empty((len(points), len(graph.outputs)))
    jacobian = np.empty((len(points), differentiated, len(weights)))
    _evaluate(graph, workspace(graph, weights), np.ascontiguousarray(points, np.float64), results, jacobian)
    return results, jacobian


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

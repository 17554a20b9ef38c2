"""The fastest way to forecast members where no gradient is wanted."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.compiled.cache import kernel
from surrogate.assimilation.compiled.graph import IDENTITY, ONE, Graph, evaluate
from surrogate.assimilation.compiled.likelihood import learned, trace_step
from surrogate.assimilation.compiled.matrices import transpose
from surrogate.assimilation.compiled.symbols import UntraceableError
from surrogate.assimilation.compiled.vectors import load_wide, store, wide_zeros
from surrogate.assimilation.fused.arrays import WIDE, Array, padded
from surrogate.assimilation.fused.stencil import StencilStep
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.integrators import Duration

MAX_PARAMETERS_PER_VARIABLE, MAX_WIDTH = 3, 4
"""A graph beats torch on equations, and not on the matrix products of a network: so it is made only for few
parameters, and used only if a node has so few edges on average."""

Step = Callable[[Tensor, Tensor | None, Duration], Tensor]


def fastest_step(dynamics: Dynamics, size: int, inputs: int) -> Step:
    """What stands in for ``dynamics`` on float32 states, for as long as their weights stay."""
    if (stencil := dynamics.quadratic_stencil()) is not None:
        return StencilStep(stencil)
    parameters = sum(parameter.numel() for parameter in dynamics.parameters())
    if dynamics.differentiable and parameters <= MAX_PARAMETERS_PER_VARIABLE * size:
        precise = copy.deepcopy(dynamics).double()
        with suppress(UntraceableError):
            graph = trace_step(precise, size, inputs)
            if graph.first_edge[len(graph.function)] <= MAX_WIDTH * len(graph.function):
                return _traced_step(graph, learned(precise))
    return dynamics


def _traced_step(graph: Graph, weights: list[Tensor]) -> Step:
    numbers = np.concatenate([[], *(weight.detach().numpy().ravel() for weight in weights)])
    values, polynomial = padded(len(graph.function), WIDE), (graph.function == IDENTITY).all()
    values[ONE], values[1 + graph.arguments : graph.leaves] = 1, numbers[:, None]
    coefficients = graph.coefficient.astype(np.float32)

    def step(x: Tensor, inputs: Tensor | None, gap: Duration) -> Tensor:
        points, size = np.empty((*x.shape[:-1], graph.arguments), np.float32), x.shape[-1]
        points[..., :size], points[..., -1:] = x.numpy(), gap.numpy() if isinstance(gap, Tensor) else gap
        if inputs is not None:
            points[..., size:-1] = inputs.numpy()
        rows: Any = points.reshape(-1, graph.arguments)
        if not polynomial:
            return torch.from_numpy(evaluate(graph, numbers, rows)[0].reshape(x.shape))
        moved = np.empty((len(rows), size), np.float32)
        _evaluate_polynomial(graph, coefficients, values, rows, moved)
        return torch.from_numpy(moved.reshape(x.shape))

    return step


@kernel
def _evaluate_polynomial(
    graph: Graph, coefficients: Array, values: Array, points: Array, results: Array
) -> None:
    """``evaluate`` for a graph of sums and products alone, in float32 and at WIDE points at a time."""
    left, right, first_edge = graph.left, graph.right, graph.first_edge
    for first in range(0, len(points), WIDE):
        count, size = min(WIDE, len(points) - first), results.shape[1]
        transpose(points[first:], values[1:], count, graph.arguments)
        for node in range(np.uint32(graph.leaves), np.uint32(len(values))):
            x = wide_zeros(values)
            for edge in range(first_edge[node], first_edge[node + np.uint32(1)]):
                term = load_wide(values, left[edge], 0)
                if right[edge] != ONE:
                    term = term * load_wide(values, right[edge], 0)
                x = x + coefficients[edge] * term
            store(values, node, 0, x)
        transpose(values[len(values) - size :], results[first:], size, count)

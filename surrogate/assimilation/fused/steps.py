"""The fastest way to forecast members where no gradient is wanted."""

import copy
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.compiled.graph import Graph, evaluate
from surrogate.assimilation.compiled.likelihood import learned, trace_step
from surrogate.assimilation.compiled.symbols import UntraceableError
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
            if len(graph.left) <= MAX_WIDTH * len(graph.function):
                return _traced_step(graph, learned(precise))
    return dynamics


def _traced_step(graph: Graph, weights: list[Tensor]) -> Step:
    values = np.concatenate([[], *(weight.detach().numpy().ravel() for weight in weights)])

    def step(x: Tensor, inputs: Tensor | None, gap: Duration) -> Tensor:
        points, size = np.empty((*x.shape[:-1], graph.arguments)), x.shape[-1]
        points[..., :size], points[..., -1:] = x.numpy(), gap.numpy() if isinstance(gap, Tensor) else gap
        if inputs is not None:
            points[..., size:-1] = inputs.numpy()
        return torch.from_numpy(evaluate(graph, values, points.reshape(-1, graph.arguments))[0]).view(x.shape)

    return step

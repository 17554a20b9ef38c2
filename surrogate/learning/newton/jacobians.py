"""Derivatives of a batch of outputs with respect to each parameter."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.learning.newton.corrections import Array
from surrogate.learning.uncertainty import slopes_of

Module = TypeVar("Module", bound=nn.Module)


@torch.no_grad()
def by_differences(
    module: Module, evaluate: Callable[[Module], Tensor], wanted: Tensor | None = None
) -> Tensor:
    """(..., parameter, size) derivatives of a (..., 1, size) function, which is given a float64 copy.

    ``wanted`` marks the parameters to take, if not all.
    """
    precise = copy.deepcopy(module).double()
    reference, columns, marks = (
        evaluate(precise),
        [],
        repeat(True) if wanted is None else iter(wanted.tolist()),
    )
    for parameter in Coordinates(precise).parameters:
        parameter.data = parameter.data.contiguous()
        flat = parameter.view(-1)
        for i, value in enumerate(flat.tolist()):
            if next(marks):
                step = 1e-7 * max(abs(value), 0.1)
                flat[i] = value + step
                columns.append((evaluate(precise) - reference) / step)
                flat[i] = value
    return torch.cat([reference[..., :0, :], *columns], -2)


@torch.enable_grad()
def fused_jacobian(dynamics: Dynamics, x: Tensor, inputs: Tensor | None, gap: Tensor) -> Tensor:
    """``weight_jacobian`` in float32 on the CPU: by way of the coefficients, for a quadratic stencil."""
    if (stencil := dynamics.quadratic_stencil()) is None:
        return weight_jacobian(dynamics, x, inputs, gap)
    from surrogate.assimilation.fused.stencil import StencilStep  # Numba takes a while to import.

    step = StencilStep(stencil)
    chain = slopes_of(dynamics, step.coefficients.flatten()).to(x)
    return (chain.T @ step.slopes(x, gap).flatten(1)).view(-1, *x.shape[:-2], x.shape[-1]).movedim(0, -2)


def weight_jacobian(dynamics: Dynamics, x: Tensor, inputs: Tensor | None, gap: Tensor) -> Tensor:
    """∂F/∂w at (..., 1, state), as (..., weight, forced): in reverse mode where weights outnumber variables."""
    weights = {name: weight.detach() for name, weight in dynamics.weights().items()}
    forced = dynamics.forced or x.shape[-1]
    if not dynamics.differentiable or len(Coordinates(dynamics)) <= 8 * forced:
        x, inputs, duration = x.double(), None if inputs is None else inputs.double(), gap.double()
        return by_differences(
            dynamics, lambda f: f(x, inputs, 1.0 if (gap == 1).all() else duration)[..., :forced]
        ).to(gap)

    private = copy.deepcopy(dynamics)  # functional_call swaps the parameters of its module while it runs.

    def step(weights: dict[str, Tensor], *arguments: Tensor) -> Tensor:
        return functional_call(private, weights, arguments)[:forced]

    rows = [None if tensor is None else tensor.flatten(0, -2) for tensor in (x, inputs, gap)]
    with torch.no_grad():
        parts = vmap(jacrev(step), (None, 0, None if inputs is None else 0, 0))(weights, *rows)
    flat = [part.reshape(*x.shape[:-2], forced, -1) for part in parts.values()]
    return torch.cat(flat, -1).mT


@dataclass(frozen=True)
class TorchForecasts:
    """``Forecasts`` from (row, 1, ...) states, inputs and gaps. The dynamics keep the weights that they last got."""

    dynamics: Dynamics
    x: Tensor
    inputs: Tensor | None
    gap: Tensor
    jacobian: Callable[..., Tensor] = weight_jacobian

    @torch.no_grad()
    def values(self, weights: Array) -> Array:
        Coordinates(self.dynamics).set(torch.from_numpy(weights))
        moved = self.dynamics(self.x, self.inputs, 1.0 if (self.gap == 1).all() else self.gap)
        return moved[:, 0, : self.dynamics.forced or None].T.double().cpu().numpy()

    @torch.no_grad()
    def slopes(self, weights: Array, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        Coordinates(self.dynamics).set(torch.from_numpy(weights))
        slopes = self.jacobian(self.dynamics, self.x, self.inputs, self.gap)
        return np.ascontiguousarray(slopes.permute(2, 0, 1).cpu().numpy(), dtype)

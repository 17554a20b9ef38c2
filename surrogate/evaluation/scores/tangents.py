"""Three ways to carry (run, vector, state) perturbations along the trajectories of a map."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.integrators import Integrator, integrate
from surrogate.dynamics.systems.base import System

Map = Callable[[Tensor], Tensor]
Tangents = Iterator[Map]
"""One linear map for each step, each to be applied once and in turn."""


@dataclass(frozen=True)
class Flow:
    """A deterministic step, and how it is thought to come from a module's flow rate.

    Attributes:
        step: From (..., state) to (..., state).
        module: Holds the flow rate, as its method ``rate_name``.
        duration: Of the step, which ``scheme`` integrates in so many ``substeps``.
    """

    step: Map
    module: nn.Module
    rate_name: str
    duration: float
    substeps: int
    scheme: Integrator = "rk4"

    @classmethod
    def of_system(cls, system: System, interval: float) -> "Flow":
        substeps = system.substeps(interval)
        return cls(lambda x: system.advance(x, interval, substeps), system, "forward", interval, substeps)

    @classmethod
    def of_dynamics(cls, dynamics: Dynamics) -> "Flow":
        settings = getattr(dynamics, "substeps", 1), getattr(dynamics, "integrator", "rk4")
        return cls(dynamics, dynamics, "rate", 1.0, *settings)  # type: ignore[arg-type]


def tangent_maps(flow: Flow, x: Tensor, vectors: int, steps: int) -> tuple[Tangents, str]:
    """The tangents of ``steps`` steps from the (run, state) states, and the name of their method."""
    # A user's model can fail in any way on single precision or on a tensor that records gradients.
    if getattr(flow.module, "differentiable", True):
        if vectors == x.shape[-1] >= 16:
            with suppress(Exception):
                if (sparse := SparseTangent(flow, x)).is_applicable:
                    return sparse.along(steps), "autodiff"
        with suppress(Exception):
            _adjoint_product(flow.step, x, x[:, None])
            return adjoint_maps(flow.step, x, steps), "autodiff"
    return finite_differences(flow.step, x, steps), "finite differences"


def adjoint_maps(step: Map, x: Tensor, steps: int) -> Tangents:
    """The transposed Jacobians, last step first. Their product has the same singular values."""
    states = [x]
    with torch.no_grad():
        for _ in range(steps - 1):
            states.append(step(states[-1]))
    while states:
        yield lambda vectors: _adjoint_product(step, states.pop(), vectors)


def finite_differences(step: Map, x: Tensor, steps: int) -> Tangents:
    """Central differences, wide enough for a black box that works in single precision."""

    @torch.no_grad()
    def propagate(vectors: Tensor) -> Tensor:
        nonlocal x
        width = 1e-3 * scale / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-30)
        ahead, behind = step(x[:, None] + width * vectors), step(x[:, None] - width * vectors)
        x = step(x)
        return (ahead - behind) / (2 * width)

    scale = x.std().nan_to_num().clamp(min=1e-3 * float(x.abs().mean()) + 1e-30)
    for _ in range(steps):
        yield propagate


class SparseTangent:
    """The variational equation dV/dt = V J(x)ᵀ, integrated with x: exactly the tangent of the step.

    Rows of the flow rate's Jacobian J that share no column come from one backward pass, so a stencil of five
    sites needs five passes however long the state is. Single precision is ample for averages of logarithms.

    Args:
        flow: The step and its flow rate.
        x: (run, state) where the trajectories start, and where the sparsity of J is found.
    """

    def __init__(self, flow: Flow, x: Tensor) -> None:
        self.flow, self.x = flow, x.float()
        self.rate: Map = getattr(copy.deepcopy(flow.module).float(), flow.rate_name)
        identity = torch.eye(x.shape[-1], dtype=self.x.dtype, device=x.device)
        pattern = _adjoint_product(self.rate, self.x, identity.expand(len(x), -1, -1)).ne(0).any(0)
        clashes = (pattern.float() @ pattern.float().T > 0).tolist()
        colours: list[int] = []
        for row in clashes:
            taken = {colour for colour, clash in zip(colours, row, strict=False) if clash}
            colours.append(min(set(range(len(row))) - taken))
        self.colours = torch.tensor(colours, device=x.device)
        self.seeds = nn.functional.one_hot(self.colours).T.to(self.x).expand(len(x), -1, -1)
        self.pattern = pattern.to(self.x)
        moved = integrate(self.rate, self.x, flow.duration, flow.substeps, flow.scheme)
        agrees = (moved - flow.step(x)).abs().max() <= 1e-4 * (moved - x).abs().max()
        self.is_applicable = bool(agrees) and max(colours) < len(colours) / 2

    def along(self, steps: int) -> Tangents:
        for _ in range(steps):
            yield self._propagate

    def _propagate(self, vectors: Tensor) -> Tensor:
        flow, both = self.flow, torch.cat([self.x[:, None], vectors.float()], 1)
        both = integrate(self._joint_rate, both, flow.duration, flow.substeps, flow.scheme)
        self.x = both[:, 0]
        return both[:, 1:]

    def _joint_rate(self, both: Tensor) -> Tensor:
        with torch.enable_grad():
            copies = both[:, :1].expand_as(self.seeds).clone().requires_grad_()
            rates = self.rate(copies)
            (packed,) = torch.autograd.grad(rates, copies, self.seeds)
        result = both @ packed.index_select(1, self.colours).mul_(self.pattern).mT
        result[:, 0] = rates[:, 0].detach()
        return result


@torch.enable_grad()
def _adjoint_product(function: Map, x: Tensor, vectors: Tensor) -> Tensor:
    copies = x[:, None].expand_as(vectors).clone().requires_grad_()
    return torch.autograd.grad(function(copies), copies, vectors)[0]

"""Three ways to carry (run, vector, state) perturbations along the trajectories of a map."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, one_hot

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.integrators import Integrator, integrate
from surrogate.dynamics.systems.base import System

Map = Callable[[Tensor], Tensor]
Tangents = Iterator[Map]
"""One linear map for each step, each to be applied once and in turn."""
STAGES_AT_ONCE = 16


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
    return repeat(propagate, steps)


class SparseTangent:
    """The variational equation dV/dt = V J(x)ᵀ, integrated by the scheme of x: exactly the tangent of the step.

    Only the entries of the flow rate's Jacobian J that are not zero are found and multiplied. Rows that share no
    column come from one backward pass, so a stencil of five sites needs five passes however long the state is.
    A quadratic flow rate needs none, since its J is affine in x. Single precision is ample for averages of
    logarithms.

    Args:
        flow: The step and its flow rate.
        x: (run, state) where the trajectories start, and where the sparsity of J is found.
    """

    def __init__(self, flow: Flow, x: Tensor) -> None:
        self.flow, self.x = flow, x.float()
        self.rate: Map = getattr(copy.deepcopy(flow.module).float().requires_grad_(False), flow.rate_name)
        runs, size = x.shape
        identity = torch.eye(size, dtype=self.x.dtype, device=x.device)
        pattern = _adjoint_product(self.rate, self.x, identity.expand(runs, -1, -1)).ne(0).any(0)
        self.rows, self.columns = pattern.nonzero().T
        self.colours = _colour_rows(pattern)
        # All runs' Jacobians as one block-diagonal matrix, in compressed sparse rows.
        self.indices = (self.columns + size * torch.arange(runs, device=x.device)[:, None]).flatten().int()
        counts = pattern.sum(1).repeat(runs)
        self.offsets = (counts.cumsum(0) - counts).int()
        moved = integrate(self.rate, self.x, flow.duration, flow.substeps, flow.scheme)
        agrees = (moved - flow.step(x)).abs().max() <= 1e-4 * (moved - x).abs().max()
        self.is_applicable = bool(agrees and self.colours.max() < size / 2 and pattern.any())

    def along(self, steps: int) -> Tangents:
        flow, jacobians = self.flow, self._jacobians(steps)

        def rate(columns: Tensor) -> Tensor:
            # Of torch's products of a sparse and a dense matrix, this one is the fastest by far.
            weights = next(jacobians).flatten()
            return embedding_bag(self.indices, columns, self.offsets, mode="sum", per_sample_weights=weights)

        def propagate(vectors: Tensor) -> Tensor:
            columns = vectors.float().mT.flatten(0, 1).contiguous()
            columns = integrate(rate, columns, flow.duration, flow.substeps, flow.scheme)
            return columns.unflatten(0, self.x.shape).mT

        return repeat(propagate, steps)

    def _jacobians(self, steps: int) -> Iterator[Tensor]:
        """(run, nonzero) entries of J at each state at which the scheme evaluates the flow rate, in turn."""
        flow, x, entries = self.flow, self.x, self._affine_entries() or self._entries
        stages: list[Tensor] = []

        def rate(x: Tensor) -> Tensor:
            stages.append(x)
            return self.rate(x)

        for step in range(1, steps + 1):
            x = integrate(rate, x, flow.duration, flow.substeps, flow.scheme)
            if len(stages) >= STAGES_AT_ONCE or step == steps:
                yield from entries(torch.cat(stages)).split(len(x))
                stages.clear()

    @torch.enable_grad()
    def _entries(self, x: Tensor) -> Tensor:
        """From (point, state) to (point, nonzero)."""
        x = x.clone().requires_grad_()
        sums = self.rate(x).sum(0) @ one_hot(self.colours).to(x)
        packed = torch.cat([torch.autograd.grad(total, x, retain_graph=True)[0] for total in sums], -1)
        return packed[:, self.colours[self.rows] * x.shape[-1] + self.columns]

    def _affine_entries(self) -> Map | None:
        """``_entries`` as one matrix product, if it is affine as far as three times the states' spread."""
        centre, width = self.x.mean(0, keepdim=True), self.x.std()
        constant = self._entries(centre)
        slopes = (self._entries(centre + width * torch.eye(centre.shape[-1]).to(centre)) - constant) / width

        def affine(x: Tensor) -> Tensor:
            return torch.addmm(constant, x - centre, slopes)

        probes = torch.cat([self.x, centre + 3 * (self.x - centre)])
        exact = self._entries(probes)
        return affine if (affine(probes) - exact).abs().max() <= 1e-5 * exact.abs().max() else None


def _colour_rows(pattern: Tensor) -> Tensor:
    """A colour for each row of a (row, column) sparsity pattern, such that rows of one colour share no column."""
    colours: list[int] = []
    for clashes in (pattern.float() @ pattern.float().T > 0).tolist():
        taken = {colour for colour, clash in zip(colours, clashes, strict=False) if clash}
        colours.append(min(set(range(len(clashes))) - taken))
    return torch.tensor(colours, device=pattern.device)


@torch.enable_grad()
def _adjoint_product(function: Map, x: Tensor, vectors: Tensor) -> Tensor:
    copies = x[:, None].expand_as(vectors).clone().requires_grad_()
    # As a scalar, since torch imports SymPy to check the shape of any other output's gradient.
    return torch.autograd.grad((function(copies) * vectors).sum(), copies)[0]

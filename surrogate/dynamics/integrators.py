"""Explicit time integration of a flow rate."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

Rate = Callable[[Tensor], Tensor]
Duration = float | Tensor
Integrator = Literal["rk4", "euler"]


def integrate(
    rate: Rate, x: Tensor, duration: Duration, substeps: int = 1, scheme: Integrator = "rk4"
) -> Tensor:
    """Follow dx/dt = rate(x) in equal substeps. A tensor of durations broadcasts against ``x``."""
    dt = duration / substeps
    for _ in range(substeps):
        x = _rk4(rate, x, dt) if scheme == "rk4" else _move(x, rate(x), dt)
    return x


def _rk4(rate: Rate, x: Tensor, dt: Duration) -> Tensor:
    k1 = rate(x)
    k2 = rate(_move(x, k1, dt / 2))
    k3 = rate(_move(x, k2, dt / 2))
    k4 = rate(_move(x, k3, dt))
    return _move(x, torch.add(k1 + k4, k2 + k3, alpha=2), dt / 6)


def _move(x: Tensor, velocity: Tensor, dt: Duration) -> Tensor:
    return torch.addcmul(x, velocity, dt) if isinstance(dt, Tensor) else torch.add(x, velocity, alpha=dt)


def integrate_driven(
    rate: Callable[[Tensor, Tensor | None], Tensor],
    x: Tensor,
    duration: Duration,
    substeps: int,
    inputs: Tensor | None,
) -> Tensor:
    """Follow dx/dt = rate(x, u), as u moves linearly between the halves of (..., 2 * input) ``inputs``."""
    if inputs is None:
        return integrate(lambda state: rate(state, None), x, duration, substeps)
    start, end = inputs.expand(*x.shape[:-1], -1).chunk(2, -1)
    size = x.shape[-1]

    def together(both: Tensor) -> Tensor:
        return torch.cat([duration * rate(both[..., :size], both[..., size:]), end - start], -1)

    return integrate(together, torch.cat([x, start], -1), 1.0, substeps)[..., :size]

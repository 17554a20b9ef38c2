"""Time integration of a flow rate: explicit, or exponential in a stiff linear part."""

from collections.abc import Callable
from itertools import repeat
from typing import Any, Literal

import torch
from torch import Tensor

Rate = Callable[[Tensor], Tensor]
Duration = float | Tensor
Integrator = Literal["rk4", "euler"]
PART_VALUES = 8000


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


def in_parts(
    step: Callable[[Tensor, Tensor | None, Duration], Tensor], x: Tensor, inputs: Tensor | None, gap: Duration
) -> Tensor:
    """A network's step on a few states at a time, so that its hidden layers stay in the processor's cache."""
    if (
        torch.compiler.is_exporting()
        or x.device.type != "cpu"
        or x.numel() <= max(2 * PART_VALUES, x.shape[-1])
    ):
        return step(x, inputs, gap)
    count = max(PART_VALUES // x.shape[-1], 1)
    parts: list[Any] = [
        part.expand(*x.shape[:-1], -1).flatten(0, -2).split(count)
        if isinstance(part, Tensor)
        else repeat(part)
        for part in (x, inputs, gap)
    ]
    return torch.cat(list(map(step, *parts))).view(x.shape)


def exponential_weights(growth: Tensor, dt: Duration) -> list[Tensor]:
    """What ``exponential_rk4`` needs for steps of ``dt``, where each mode has this linear growth rate."""
    midway, (phi1, phi2, phi3) = dt / 2 * _phi(dt * growth / 2)[0], _phi(dt * growth)
    ends = dt * (phi1 - 3 * phi2 + 4 * phi3), dt * (2 * phi2 - 4 * phi3), dt * (4 * phi3 - phi2)
    return [(dt * growth).exp(), (dt * growth / 2).exp(), midway, *ends]


def exponential_rk4(nonlinear: Rate, modes: Tensor, weights: list[Tensor], substeps: int) -> Tensor:
    """ETDRK4 (Cox and Matthews 2002, equations 26 to 29), which is exact for the linear part."""
    whole, half, midway, first, middle, last = weights
    for _ in range(substeps):
        k1 = nonlinear(modes)
        k2 = nonlinear(stage := half * modes + midway * k1)
        k3 = nonlinear(half * modes + midway * k2)
        k4 = nonlinear(half * stage + midway * (2 * k3 - k1))
        modes = whole * modes + first * k1 + middle * (k2 + k3) + last * k4
    return modes


def _phi(z: Tensor) -> list[Tensor]:
    """φ_j(z) = Σ_i zⁱ / (i + j)! for j = 1, 2, 3; by that series near zero, where the closed forms cancel."""
    precise = z.to(torch.promote_types(z.dtype, torch.float64))
    small = precise.abs() < 0.02
    near, far = torch.where(small, precise, 0), torch.where(small, 1, precise)
    series = 1 / 6 + near * (1 / 24 + near * (1 / 120 + near * (1 / 720 + near / 5040)))
    third = torch.where(small, series, (far.expm1() - far - far**2 / 2) / far**3)
    second = 1 / 2 + z * third
    return [phi.to(z) for phi in (1 + z * second, second, third)]

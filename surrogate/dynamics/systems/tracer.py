"""Lorenz-96 as the wind that carries a tracer (Bocquet & Sakov 2013, equations 14 to 17)."""

import torch
from torch import Tensor

from surrogate.dynamics.systems.base import parameter
from surrogate.dynamics.systems.lorenz import Lorenz96, Ring
from surrogate.registry import Finite, NonNegative, Positive, register


@register("model", "l96_tracer")
class TracerLorenz96(Lorenz96):
    """dc[i] = Φ[i] - Φ[i+1] - λ c[i] + E, where c[i] lies between the winds x[i] and x[i+1].

    The flux Φ[i] is x[i] times the concentration upwind of it. λ is ``scavenging`` and E is ``emission``.
    """

    fields, spinup = ("x", "c"), 30.0

    def __init__(
        self,
        size: Ring = 40,
        forcing: Finite = 8.0,
        emission: NonNegative = 1.0,
        scavenging: NonNegative = 0.1,
        max_step: Positive = 0.05,
    ) -> None:
        super().__init__(size, forcing, max_step)
        self.size, self.emission, self.scavenging = 2 * size, parameter(emission), parameter(scavenging)

    def forward(self, x: Tensor) -> Tensor:
        wind, tracer = x.chunk(2, -1)
        flux = torch.addcmul(wind.clamp(max=0) * tracer, wind.clamp(min=0), tracer.roll(1, -1))
        change = flux - flux.roll(-1, -1) + self.emission - self.scavenging * tracer
        return torch.cat([super().forward(wind), change], -1)

    def first_guess(self, noise: Tensor) -> Tensor:
        wind, tracer = noise.chunk(2, -1)
        return torch.cat([super().first_guess(wind), 10 * (0.1 * tracer).exp()], -1)

"""The Kuramoto-Sivashinsky equation of a flame front, and an integrator for its stiffness."""

import math
from types import MappingProxyType
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, exponential_rk4, exponential_weights
from surrogate.dynamics.systems.base import System, parameter
from surrogate.errors import InputError
from surrogate.registry import Positive, register

KS_SPACING = 22 / 32


@register("model", "ks")
class KuramotoSivashinsky(System):
    """∂u/∂t = -u ∂u/∂x - ∂²u/∂x² - viscosity ∂⁴u/∂x⁴ on a ring, with derivatives by Fourier transform.

    The mean of u is conserved, and starts at zero. By default there are 32 sites for each 22 of ``length``.
    """

    fields, interval, spinup = ("u",), 0.25, 150.0
    network = MappingProxyType({"radius": 4, "substeps": 3})

    def __init__(
        self,
        length: Positive = 22.0,
        size: Annotated[int, Field(ge=8, le=10_000_000)] | None = None,
        viscosity: Positive = 1.0,
        max_step: Positive = 0.25,
    ) -> None:
        super().__init__()
        self.size = size or max(8, round(length / KS_SPACING))
        if length / self.size > 1.4 * viscosity**0.5:
            raise InputError(
                f"{self.size} sites are too few for model.length={length:g}: the scales that damp the flow "
                "are missing. Raise model.size, or leave it out."
            )
        self.length, self.grid, self.max_step = length, Grid((self.size,), (True,)), max_step
        self.viscosity = parameter(viscosity)

    def forward(self, x: Tensor) -> Tensor:
        growth, slope = self._symbols(x)
        return torch.fft.irfft(growth * torch.fft.rfft(x) + slope * torch.fft.rfft(x * x), self.size)

    def advance(self, x: Tensor, duration: Duration, substeps: int) -> Tensor:
        growth, slope = self._symbols(x)

        def advection(modes: Tensor) -> Tensor:
            return slope * torch.fft.rfft(torch.fft.irfft(modes, self.size).square())

        weights = exponential_weights(growth, duration / substeps)
        return torch.fft.irfft(exponential_rk4(advection, torch.fft.rfft(x), weights, substeps), self.size)

    def first_guess(self, noise: Tensor) -> Tensor:
        return (noise - noise.mean(-1, keepdim=True)) / 2

    def _symbols(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For each mode, the linear growth rate and the factor on u²."""
        index = torch.arange(self.size // 2 + 1, dtype=like.dtype, device=like.device)
        k = 2 * math.pi / self.length * index
        return k**2 - self.viscosity.to(like) * k**4, -0.5j * k * (2 * index < self.size)

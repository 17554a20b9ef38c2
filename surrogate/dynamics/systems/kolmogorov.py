"""Turbulence on a plane, driven by a steady shear."""

import math
from types import MappingProxyType
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, Rate, exponential_rk4, exponential_weights
from surrogate.dynamics.systems.base import System, parameter
from surrogate.errors import InputError
from surrogate.registry import Count, Finite, NonNegative, Positive, register


@register("model", "kolmogorov")
class Kolmogorov(System):
    """The vorticity ω = ∂v/∂x - ∂u/∂y of an incompressible flow on a periodic square of side 2π.

    With y along the rows' index, and a force of ``forcing`` sin(n y) on u, where n is ``wavenumber``:

        ∂ω/∂t = -u ∂ω/∂x - v ∂ω/∂y + viscosity ∇²ω - drag ω - forcing n cos(n y)

    Derivatives are by Fourier transform. Products are taken on a grid 3/2 times finer, so none is aliased.
    """

    fields, interval, spinup, is_local = ("vorticity",), 0.2, 40.0, False
    twin = MappingProxyType({"steps": 399, "noise": 0.46, "density": 0.1})

    def __init__(
        self,
        side: Annotated[int, Field(ge=4, le=2048)] = 32,
        viscosity: NonNegative = 0.02,
        drag: NonNegative = 0.1,
        forcing: Finite = 1.0,
        wavenumber: Count = 4,
        max_step: Positive | None = None,
    ) -> None:
        super().__init__()
        if side <= 2 * wavenumber:
            raise InputError(
                f"model.side={side} cells cannot hold a force of {wavenumber} waves. Raise model.side above "
                f"{2 * wavenumber}, or lower model.wavenumber."
            )
        self.size, self.grid = side**2, Grid((side, side), (True, True))
        self.side, self.wavenumber, self.max_step = side, wavenumber, max_step or min(1.6 / side, 0.05)
        self.viscosity, self.drag, self.forcing = parameter(viscosity), parameter(drag), parameter(forcing)

    def forward(self, x: Tensor) -> Tensor:
        (growth, others), modes = self._terms(x), self._modes(x)
        return self._cells(growth * modes + others(modes))

    def advance(self, x: Tensor, duration: Duration, substeps: int) -> Tensor:
        growth, others = self._terms(x)
        weights = exponential_weights(growth, duration / substeps)
        return self._cells(exponential_rk4(others, self._modes(x), weights, substeps))

    def first_guess(self, noise: Tensor) -> Tensor:
        return noise - noise.mean(-1, keepdim=True)

    def _modes(self, x: Tensor) -> Tensor:
        """Along one axis, as the cells are, so that parameters and durations broadcast alike."""
        return torch.fft.rfft2(x.unflatten(-1, (self.side, -1)), norm="forward").flatten(-2)

    def _cells(self, modes: Tensor) -> Tensor:
        shape = self.side, self.side
        return torch.fft.irfft2(modes.unflatten(-1, (self.side, -1)), shape, norm="forward").flatten(-2)

    def _terms(self, like: Tensor) -> tuple[Tensor, Rate]:
        """Each mode's linear growth rate, and the rest of the flow rate as a function of the modes."""
        side, half, n = self.side, (self.side + 1) // 2, self.wavenumber
        index = torch.arange(side, dtype=like.dtype, device=like.device)
        ky, kx = torch.where(index < half, index, index - side)[:, None], index[: side // 2 + 1]
        squares, fine = kx**2 + ky**2, 3 * half
        kept = (ky.abs() < half) & (kx < half)  # The shortest wave of an even side has no slope on the grid.
        velocity = 1j * torch.stack([ky * kept, -kx * kept]) / squares.clamp(min=1)
        # Advection is (∂²/∂x² - ∂²/∂y²) uv + ∂²/∂x∂y (v² - u²), which takes four transforms and not five.
        stress = torch.stack([kx**2 - ky**2, kx * ky]) * kept
        shear = self._modes((2 * math.pi * n / side * index).cos().repeat_interleave(side))
        force = -n * self.forcing.to(like) * shear

        def others(modes: Tensor) -> Tensor:
            low, high = (velocity * modes.unflatten(-1, (1, side, -1))).tensor_split([half], -2)
            blank = low.new_zeros(*low.shape[:-2], fine - side, low.shape[-1])
            u, v = torch.fft.irfft2(torch.cat([low, blank, high], -2), (fine, fine), norm="forward").unbind(
                -3
            )
            products = torch.fft.rfft2(torch.stack([u * v, v * v - u * u], -3), norm="forward")[
                ..., : len(kx)
            ]
            products = torch.cat([products[..., :half, :], products[..., half - side :, :]], -2)
            return (stress * products).sum(-3).flatten(-2) + force

        return -self.viscosity.to(like) * squares.flatten() - self.drag.to(like), others

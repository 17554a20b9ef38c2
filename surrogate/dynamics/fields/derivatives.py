"""Derivatives in space by Fourier transforms, in complex numbers or in real ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.dynamics.grid import Grid


class Derivatives:
    """By Fourier transforms of (..., *grid.shape) fields, for a spacing of one. A bounded axis is mirrored."""

    halved = True
    """Whether the last axis holds only the waves of positive wavenumber."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.dims = grid, tuple(range(-len(grid.shape), 0))
        self.box = tuple(n * (2 - wraps) for n, wraps in zip(grid.shape, grid.periodic, strict=True))

    def symbol(self, orders: Sequence[int]) -> Tensor:
        """The factor on each wave."""
        symbol = np.ones((), complex)
        for dim, n, order in zip(self.dims, self.box, orders, strict=True):
            cycles = np.fft.rfftfreq(n) if dim == -1 and self.halved else np.fft.fftfreq(n)
            symbol = np.multiply.outer(
                symbol, (2j * np.pi * cycles) ** order * ((abs(cycles) < 0.5) | (order % 2 == 0))
            )
        return torch.from_numpy(symbol)

    def wavenumbers(self) -> Tensor:
        """(axis, *wave), in radians for each cell."""
        cycles = [np.fft.fftfreq(n) for n in self.box]
        cycles[-1] = np.fft.rfftfreq(self.box[-1]) if self.halved else cycles[-1]
        return torch.from_numpy(2 * np.pi * np.array(np.meshgrid(*cycles, indexing="ij")))

    def multiplier(self, factors: Tensor) -> Any:
        """What multiplies ``waves`` by these complex factors."""
        return factors

    def boxed(self, x: Tensor) -> Tensor:
        """(..., field * site) states as (..., field, *box). A masked cell takes the value of the nearest site."""
        fields = x.unflatten(-1, (-1, self.grid.sites))
        if self.grid.active is not None:
            fields = fields[..., torch.from_numpy(self.grid.nearest_sites.ravel()).to(x.device)]
        return self.mirrored(fields.unflatten(-1, self.grid.shape))

    def at_sites(self, fields: Tensor) -> Tensor:
        """(..., *box) as (..., site)."""
        cells = self.cropped(fields).flatten(self.dims[0])
        if self.grid.active is None:
            return cells
        return cells[..., torch.from_numpy(self.grid.cells).to(cells.device)]

    def mirrored(self, fields: Tensor) -> Tensor:
        for dim, wraps in zip(self.dims, self.grid.periodic, strict=True):
            fields = fields if wraps else torch.cat([fields, fields.flip(dim)], dim)
        return fields

    def cropped(self, fields: Tensor) -> Tensor:
        for dim, count in zip(self.dims, self.grid.shape, strict=True):
            fields = fields.narrow(dim, 0, count)
        return fields

    def waves(self, fields: Tensor) -> Tensor:
        return torch.fft.rfftn(fields, dim=self.dims)

    def values(self, waves: Tensor) -> Tensor:
        return torch.fft.irfftn(waves, self.box, self.dims)


@dataclass(frozen=True)
class Multiplier:
    """A factor a + ib on the Fourier waves of a real field, which takes its Hartley transform to a H(k) - b H(-k)."""

    even: Tensor
    odd: Tensor
    reflect: Callable[[Tensor], Tensor]

    def __mul__(self, waves: Tensor) -> Tensor:
        return self.even.to(waves) * waves - self.odd.to(waves) * self.reflect(waves)


class Hartley(Derivatives):
    """By the Hartley transform Re F - Im F, which is real and, up to a factor, its own inverse."""

    halved = False

    def waves(self, fields: Tensor) -> Tensor:
        parts = torch.view_as_real(torch.fft.fftn(fields, dim=self.dims))
        return parts[..., 0] - parts[..., 1]

    def values(self, waves: Tensor) -> Tensor:
        return self.waves(waves) / waves.shape[self.dims[0] :].numel()

    def multiplier(self, factors: Tensor) -> Multiplier:
        return Multiplier(factors.real.clone(), factors.imag.clone(), self._reflected)

    def _reflected(self, waves: Tensor) -> Tensor:
        for dim, count in zip(self.dims, self.box, strict=True):
            waves = waves.index_select(dim, -torch.arange(count, device=waves.device) % count)
        return waves

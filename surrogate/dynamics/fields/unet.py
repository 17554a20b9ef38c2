"""``dynamics=unet``: a deep convolutional flow rate (Ronneberger, Fischer and Brox 2015)."""

import math
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from surrogate.dynamics.base import Dynamics, Frame, Options, midpoint
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, in_parts, integrate_driven
from surrogate.dynamics.networks import random_weights, require_grid
from surrogate.dynamics.stencil import zeros
from surrogate.registry import Count, register

COARSEST, MOST_LEVELS = 4, 4
"""By default the grid is halved while it has so many cells each way."""
OUTPUT_GAIN = 0.1
"""A well-sampled state moves this share of its spread in a step, so all weights are of one size."""


class Convolution(nn.Module):
    """Over three cells each way, or over one. It wraps round a periodic axis, and sees zeros past an edge."""

    def __init__(
        self, grid: Grid, inputs: int, outputs: int, width: int, generator: torch.Generator, size: float = 1.0
    ) -> None:
        super().__init__()
        kernel = [*[1] * (2 - len(grid.shape)), *[width] * len(grid.shape)]
        self.gain = (inputs * math.prod(kernel)) ** -0.5
        self.weight, self.bias = random_weights(generator, size, outputs, inputs, *kernel), zeros(outputs)
        periodic = (False, *grid.periodic)[-2:]
        self.wrapped = [dim for dim in (-2, -1) if periodic[dim] and kernel[dim] > 1]
        self.padding = [0 if dim in self.wrapped else kernel[dim] // 2 for dim in (-2, -1)]

    def forward(self, cells: Tensor) -> Tensor:
        for dim in self.wrapped:
            cells = torch.cat([cells.narrow(dim, -1, 1), cells, cells.narrow(dim, 0, 1)], dim)
        return functional.conv2d(cells, self.gain * self.weight, self.bias, padding=self.padding)


@register("dynamics", "unet")
class UNet(Dynamics):
    """Linear filters on ever coarser grids gather what each cell feels, and gated layers turn that into its rate.

    A gate multiplies two channels, as advection does a velocity and a slope. Masked cells and those past an edge hold
    zeros at every layer, and a channel tells the network where they are. Each site also has a forcing of its own.

    Args:
        filters: The channels on the finest level.
        levels: How many grids there are.
        substeps: Steps of RK4 in one interval.
    """

    weight_decay = 0.015  # Its filters are linear, so it is smooth whatever their size.

    def __init__(
        self,
        frame: Frame,
        generator: torch.Generator,
        filters: Annotated[int, Field(ge=2, le=512)] = 12,
        levels: Annotated[int, Field(ge=1, le=12)] | None = None,
        substeps: Count = 1,
    ) -> None:
        super().__init__()
        self.frame, self.grid, self.substeps, self.origin = frame, require_grid(frame), substeps, frame.origin
        grid = self.grid
        levels = levels or min(1 + max(int(math.log2(min(grid.shape) / COARSEST)), 0), MOST_LEVELS)
        widths = [round(filters * 1.5**level) for level in range(levels)]
        self.shape = (1, *grid.shape)[-2:]
        self.has_edges = grid.active is not None or not all(grid.periodic)
        seen = frame.fields + frame.inputs + self.has_edges

        def layer(inputs: int, outputs: int, width: int = 3, size: float = 1.0) -> Convolution:
            return Convolution(grid, inputs, outputs, width, generator, size)

        self.down = nn.ModuleList(map(layer, [seen, *widths], widths))
        self.up = nn.ModuleList(layer(a, b, 1) for a, b in zip(widths[1:], widths, strict=False))
        self.gate = layer(filters, 2 * filters)
        self.output = layer(2 * filters, frame.fields, 3, 0.0)
        self.forcing = zeros(frame.size)

    @classmethod
    def needs_shooting(cls, options: Options) -> bool:
        return True

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return in_parts(self._advance, x, inputs, gap)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self._rate(x, None if inputs is None else midpoint(inputs))

    def free_forcing(self) -> nn.Parameter:
        return self.forcing

    def _advance(self, x: Tensor, inputs: Tensor | None, gap: Duration) -> Tensor:
        return integrate_driven(self._rate, x, gap, self.substeps, inputs)

    def _rate(self, x: Tensor, level: Tensor | None) -> Tensor:
        sites = self.grid.sites
        channels = [(x + self.origin.to(x)).unflatten(-1, (-1, sites))]
        channels += [] if level is None else [level[..., None].expand(*x.shape[:-1], -1, sites)]
        channels += [torch.ones_like(channels[0][..., :1, :])] * self.has_edges
        cells = torch.cat(channels, -2).reshape(-1, sum(part.shape[-2] for part in channels), sites)
        mask = None
        if self.grid.active is not None:
            mask = torch.from_numpy(self.grid.active).to(x).view(1, 1, *self.shape)
            cells = cells[..., torch.from_numpy(self.grid.nearest_sites.ravel()).to(x.device)]
        rates = self._network(cells.unflatten(-1, self.shape), mask).flatten(-2)
        if mask is not None:
            rates = rates[..., torch.from_numpy(self.grid.cells).to(x.device)]
        return OUTPUT_GAIN * rates.reshape(x.shape) + self.forcing

    def _network(self, cells: Tensor, mask: Tensor | None) -> Tensor:
        """(batch, channel, y, x) to (batch, field, y, x)."""

        def masked(values: Tensor) -> Tensor:
            return values if mask is None else values * mask

        found = [masked(self.down[0](masked(cells).contiguous(memory_format=torch.channels_last)))]
        for down in self.down[1:]:
            found.append(down(_halved(found[-1])))
        features = found.pop()
        for up in reversed(self.up):
            finer = found.pop()
            features = finer + self._doubled(up(features), finer)
        first, second = self.gate(features := masked(features)).chunk(2, 1)
        return self.output(masked(torch.cat([first * (second / 4).tanh() * 4, features], 1)))

    def _doubled(self, coarse: Tensor, like: Tensor) -> Tensor:
        """By linear interpolation, which wraps round a periodic axis."""
        wrapped, (rows, columns) = self.gate.wrapped, like.shape[-2:]
        for dim in wrapped:
            coarse = torch.cat([coarse.narrow(dim, -1, 1), coarse, coarse.narrow(dim, 0, 1)], dim)
        fine = functional.interpolate(coarse, scale_factor=(1.0 + (rows > 1), 2.0), mode="bilinear")
        return fine.narrow(-2, 2 * (-2 in wrapped), rows).narrow(-1, 2 * (-1 in wrapped), columns)


def _halved(cells: Tensor) -> Tensor:
    return functional.avg_pool2d(cells, [min(count, 2) for count in cells.shape[-2:]], ceil_mode=True)

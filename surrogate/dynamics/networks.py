"""The neural flow rates of Bocquet et al. 2020, section 2.3: convolutional, local and dense."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Frame, Penalty
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Integrator, Rate
from surrogate.dynamics.stencil import StencilFlow, zeros
from surrogate.dynamics.terms import Polynomial
from surrogate.errors import InputError
from surrogate.registry import Count, Natural, Positive, register

# Output weights start small, so that the first model is close to persistence, and stable.
OUTPUT_SCALE = 1e-3
RATE_SCALE = 4.0
"""A well-sampled state moves about a quarter of its spread in one step."""


def random_weights(generator: torch.Generator, scale: float, *shape: int) -> nn.Parameter:
    return nn.init.normal_(zeros(*shape), std=scale, generator=generator)  # type: ignore[return-value]


class TanhBranch(nn.Module):
    """A perceptron from views to flow rates, for what a quadratic cannot express."""

    def __init__(self, widths: list[int], fields: int, generator: torch.Generator) -> None:
        super().__init__()
        self.matrices = nn.ParameterList(
            random_weights(generator, a**-0.5, b, a) for a, b in pairwise(widths)
        )
        self.shifts = nn.ParameterList(random_weights(generator, 0.5, width, 1) for width in widths[1:])
        self.output = random_weights(generator, OUTPUT_SCALE, fields, widths[-1])

    def forward(self, values: Tensor) -> Tensor:
        for matrix, shift in zip(self.matrices, self.shifts, strict=True):
            values = torch.addmm(shift, matrix, values).tanh()
        return self.output @ values

    def penalties(self) -> list[Penalty]:
        inner = [Penalty(matrix, matrix.shape[1]) for matrix in self.matrices]
        return [*inner, *(Penalty(shift, 1.0) for shift in self.shifts), Penalty(self.output, gate=True)]


class QuadraticNetwork(StencilFlow):
    """φ = bias + (a linear term) + quadratic · z² + (tanh layers), with z = filters · view + shift."""

    linear: Tensor
    cascade = False
    """Whether the layers also see the rest of φ. What is unresolved lags the state, and φ tells its recent past."""

    def _build(self, filters: int, layers: list[int], generator: torch.Generator, *sites: int) -> None:
        self.filters = random_weights(generator, self.view**-0.5, *sites, filters, self.view)
        self.shift = zeros(*sites, filters, 1)
        self.quadratic = random_weights(generator, OUTPUT_SCALE, self.fields, filters)
        self.bias = zeros(self.fields, 1)
        seen = self.view + self.fields * self.cascade
        self.branch = TanhBranch([seen, *layers], self.fields, generator) if layers else None

    def site_rate(self) -> Rate:
        def rate(views: Tensor) -> Tensor:
            z = self._filtered(views)
            result = torch.addmm(self._affine(views, z), self.quadratic, z * z)
            if self.branch is None:
                return result
            return result + self.branch(torch.cat([views, RATE_SCALE * result]) if self.cascade else views)

        return rate

    def polynomial(self) -> Polynomial | None:
        if self.branch is not None or self.filters.ndim > 2:
            return None
        basis = torch.eye(self.view, self.view + 1, dtype=self.bias.dtype, device=self.bias.device)
        affine = self._affine(basis, self._filtered(basis))
        constant = affine[:, -1:] + self.quadratic @ self.shift**2
        linear = affine[:, :-1] - affine[:, -1:] + 2 * self.quadratic @ (self.shift * self.filters)
        return (
            constant[:, 0],
            linear,
            torch.einsum("of,fi,fj->oij", self.quadratic, self.filters, self.filters),
        )

    def penalties(self) -> list[Penalty]:
        own = [Penalty(self.filters, self.view), Penalty(self.shift, 1.0), Penalty(self.quadratic, gate=True)]
        return super().penalties() + own + (self.branch.penalties() if self.branch else [])

    def _filtered(self, views: Tensor) -> Tensor:
        return torch.addmm(self.shift, self.filters, views)

    def _affine(self, views: Tensor, z: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.linear, z)


@register("dynamics", "conv")
class Convolutional(QuadraticNetwork):
    """A convolution z, then a pointwise convolution of [z, z²]: 49 weights for one field on a line.

    Args:
        filters: The channels of z.
        layers: The widths of tanh layers beside the quadratic.
        cascade: Whether those also see the quadratic's flow rate.
        bound: Each step starts from the standardized state clipped to this size. The other arguments are
            ``StencilFlow``'s.
    """

    homogeneous = True

    def __init__(
        self,
        frame: Frame,
        generator: torch.Generator,
        radius: Natural | None = None,
        filters: Count | None = None,
        layers: list[Count] | None = None,
        substeps: Count | None = None,
        integrator: Integrator | None = None,
        site_forcing: bool = False,
        cascade: bool = False,
        bound: Positive | None = None,
    ) -> None:
        if cascade and not layers:
            raise InputError(
                "dynamics.cascade feeds tanh layers, and there are none. Add dynamics.layers=[8]."
            )
        self.cascade = cascade
        grid = require_grid(frame)
        radius = default_radius(grid) if radius is None else radius
        super().__init__(frame, grid, radius, substeps, integrator, site_forcing)
        self.bound = bound
        self.runs_on_any_grid = self.homogeneous and not site_forcing
        filters = filters or 6 * self.fields
        self._build(filters, layers or [], generator, *([] if self.homogeneous else [self.sites]))
        self.linear = random_weights(generator, OUTPUT_SCALE, self.fields, filters)


@register("dynamics", "local")
class Local(Convolutional):
    """The convolutional network with other first-layer weights at each site."""

    homogeneous = False

    def _build(self, filters: int, layers: list[int], generator: torch.Generator, *sites: int) -> None:
        super()._build(filters, layers, generator, *sites)
        # Sites start alike, so that they can agree on the output weights that they share.
        self.filters.data[1:] = self.filters.data[0]

    def _filtered(self, views: Tensor) -> Tensor:
        by_site = views.view(self.view, self.sites, -1).transpose(0, 1)
        return torch.baddbmm(self.shift, self.filters, by_site).transpose(0, 1).flatten(1)


@register("dynamics", "dense")
class Dense(QuadraticNetwork):
    """No locality. The linear term acts on the state itself, so a strong prior leaves a full linear model."""

    def __init__(
        self,
        frame: Frame,
        generator: torch.Generator,
        filters: Natural | None = None,
        layers: list[Count] | None = None,
        substeps: Count | None = None,
        integrator: Integrator | None = None,
    ) -> None:
        super().__init__(frame, None, 0, substeps, integrator, site_forcing=False)
        self._build(max(2 * frame.size, 8) if filters is None else filters, layers or [], generator)
        self.linear = zeros(frame.size, frame.size)

    def penalties(self) -> list[Penalty]:
        couplings = ~torch.eye(self.fields, dtype=torch.bool, device=self.linear.device)
        return super().penalties() + ([Penalty(self.linear, mask=couplings)] if self.fields > 1 else [])

    def _affine(self, views: Tensor, z: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.linear, views)


def default_radius(grid: Grid) -> int:
    return 2 if len(grid.shape) == 1 else 1


def require_grid(frame: Frame) -> Grid:
    if frame.grid is None:
        raise InputError(
            "These dynamics need a grid, and the variables lie on none. If they are neighbouring sites, say "
            "so with data.grid=periodic or data.grid=bounded; otherwise use dynamics=dense."
        )
    return frame.grid

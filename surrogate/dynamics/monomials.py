"""Flow rates that are linear in their weights: sleek, linear and persistence."""

import numpy as np
import torch
from torch import Tensor

from surrogate.dynamics.base import Dynamics, Frame, Penalty
from surrogate.dynamics.integrators import Duration, Integrator, Rate
from surrogate.dynamics.networks import default_radius, require_grid
from surrogate.dynamics.stencil import StencilFlow, zeros
from surrogate.dynamics.terms import Polynomial
from surrogate.registry import Count, Natural, register


@register("dynamics", "sleek")
class Sleek(StencilFlow):
    """Constant, linear and bilinear monomials of a stencil (Bocquet et al. 2020, section 2.2).

    The factors of a product are at most ``radius`` apart: 18 coefficients for one field on a line. Without a
    grid, all monomials of the state up to degree two.
    """

    pairs: Tensor

    def __init__(
        self,
        frame: Frame,
        radius: Natural | None = None,
        substeps: Count | None = None,
        integrator: Integrator | None = None,
        site_forcing: bool = False,
    ) -> None:
        if radius is None:
            radius = default_radius(frame.grid) if frame.grid else 0
        super().__init__(frame, frame.grid, radius, substeps, integrator, site_forcing)
        self.runs_on_any_grid = not site_forcing
        self.bias, self.linear = zeros(self.fields, 1), zeros(self.fields, self.view)
        zeros(
            self.fields, self.view, self.view
        )  # Refuses a state with too many products before listing them.
        offsets = np.tile(self.offsets, (self.fields, 1))
        near = (np.abs(offsets[:, None] - offsets) <= radius).all(-1)
        self.register_buffer("pairs", torch.from_numpy(np.flatnonzero(np.triu(near))), persistent=False)
        self.quadratic = zeros(self.fields, len(self.pairs))

    def polynomial(self) -> Polynomial:
        form = self.quadratic.new_zeros(self.fields, self.view**2).index_copy(1, self.pairs, self.quadratic)
        return self.bias[:, 0], self.linear, form.view(self.fields, self.view, self.view)

    def site_rate(self) -> Rate:
        form, linear = self.polynomial()[2].flatten(0, 1), self.linear.view(-1, 1)
        eye = torch.eye(self.fields, dtype=form.dtype, device=form.device)
        total = eye.repeat_interleave(self.view, 1)  # A product with ones sums rows faster than sum() does.

        def rate(views: Tensor) -> Tensor:
            terms = torch.addmm(linear, form, views).view(self.fields, self.view, -1) * views
            return torch.addmm(self.bias, total, terms.flatten(0, 1))

        return rate

    def penalties(self) -> list[Penalty]:
        return [*super().penalties(), Penalty(self.quadratic)]


@register("dynamics", "linear")
class Linear(StencilFlow):
    """φ = A x + b, over the whole state or, given a ``radius``, over a stencil.

    One Euler step makes it the vector autoregression x ← (I + A) x + b, which unlike a flow can have small or
    negative eigenvalues.
    """

    autoregressive = True

    def __init__(
        self,
        frame: Frame,
        radius: Natural | None = None,
        substeps: Count | None = None,
        integrator: Integrator | None = None,
        site_forcing: bool = False,
    ) -> None:
        grid = None if radius is None else require_grid(frame)
        super().__init__(frame, grid, radius or 0, substeps, integrator or "euler", site_forcing)
        self.bias, self.linear = zeros(self.fields, 1), zeros(self.fields, self.view)

    def polynomial(self) -> Polynomial:
        products = self.linear.new_zeros(()).expand(self.fields, self.view, self.view)
        return self.bias[:, 0], self.linear, products

    def site_rate(self) -> Rate:
        return lambda views: torch.addmm(self.bias, self.linear, views)


@register("dynamics", "persistence")
class Persistence(Dynamics):
    """Nothing moves but by model error: a random walk."""

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        return x.clone()

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)

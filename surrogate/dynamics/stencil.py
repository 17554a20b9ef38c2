"""Flow rates in which each site sees only a box of its neighbours (Bocquet et al. 2020, section 2.1)."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.dynamics.base import DataTraits, Dynamics, Frame, Options, Penalty, midpoint
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, Integrator, Rate, integrate
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import Expansion, QuadraticStencil, expand_quadratic
from surrogate.errors import InputError

MAX_WEIGHTS = 20_000_000
MAX_TERMS = 1500
MAX_STENCIL_PRODUCTS = 400
"""With more, a network's few filters cost less than its polynomial."""


def zeros(*shape: int) -> nn.Parameter:
    """Weights that start at zero. Models are built in float64 on the CPU, and moved afterwards."""
    if np.prod(shape, dtype=float) > MAX_WEIGHTS:
        raise InputError(
            f"A layer of shape {shape} has more than {MAX_WEIGHTS:,} weights. For a large state, say how its "
            "sites lie with data.grid and use dynamics=conv; or lower dynamics.filters."
        )
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"))


class StencilFlow(Dynamics):
    """A flow rate computed from each site's *view*: all fields at the offsets of its stencil.

    Without a grid there is one site, whose view is the whole state. A neighbour past an edge or on a masked
    cell takes the site's own value. Inside a step the batch is the last axis: views are then whole rows, and
    a convolution is one matrix product, several times faster than ``Conv1d`` at these sizes.

    Args:
        grid: Where the sites lie; None for one site.
        radius: Of the stencil, in cells.
        substeps: Steps of the ``integrator`` in one interval.
        site_forcing: Whether each site has a constant term of its own.
    """

    gather: Tensor
    bound: float | None = None
    autoregressive = False
    """Whether it is by default a map that couples all variables, and not a local flow."""

    def __init__(
        self,
        frame: Frame,
        grid: Grid | None,
        radius: int,
        substeps: int | None,
        integrator: Integrator | None,
        site_forcing: bool,
    ) -> None:
        super().__init__()
        self.substeps, self.grid = substeps or 1, grid
        self.integrator: Integrator = integrator or "rk4"
        self.sites = grid.sites if grid else 1
        self.fields = frame.size // self.sites
        self.offsets = grid.offsets(radius) if grid else np.zeros((1, 0), dtype=np.intp)
        self.view = self.fields * len(self.offsets)
        self.products = self.fields * self.view * (self.view + 1) // 2
        neighbours = grid.neighbours(self.offsets) if grid else np.zeros((1, 1), dtype=np.intp)
        neighbours = np.where(neighbours < 0, np.arange(self.sites), neighbours)
        rows = np.arange(self.fields)[:, None, None] * self.sites + neighbours
        self.register_buffer("gather", torch.from_numpy(rows.ravel()), persistent=False)
        self.site_forcing = zeros(frame.size, 1) if site_forcing else None
        self.input_forcing = zeros(self.fields, 2 * frame.inputs) if frame.inputs else None
        self.input_modulation = zeros(self.fields, frame.inputs * self.view) if frame.inputs else None

    @classmethod
    def resolve(cls, given: Options, data: DataTraits) -> dict[str, Any]:
        options, twin = super().resolve(given, data), data.twin
        needs = twin.network if twin else {}
        # No flow shrinks a state to under 0.27 of itself in one RK4 step, or flips its sign.
        is_map = cls.autoregressive or data.hidden or (twin is None and data.roughness > 1.4)
        suited = {
            "integrator": "euler" if data.even_steps and is_map else "rk4",
            "radius": None if cls.autoregressive else needs.get("radius"),
            "substeps": math.ceil(needs.get("substeps", 1) * data.step / twin.interval - 1e-9) if twin else 1,
        }
        return {key: suited.get(key) if value is None else value for key, value in options.items()}

    @abstractmethod
    def site_rate(self) -> Rate:
        """The function from views (view, site * batch) to flow rates (field, site * batch)."""

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        forced = self.site_forcing is not None or self.input_forcing is not None
        if forced or self.fields * self.view**2 > 2 * MAX_TERMS or len(fields) != self.fields:
            return Expansion()
        if scaling.offset.view(self.fields, -1).diff().any() or (polynomial := self.polynomial()) is None:
            return Expansion()
        return expand_quadratic(polynomial, self.offsets.tolist(), fields, scaling, interval)

    def quadratic_stencil(self) -> QuadraticStencil | None:
        forced = self.site_forcing is not None or self.input_forcing is not None
        if (
            forced
            or self.bound
            or self.products > MAX_STENCIL_PRODUCTS
            or (polynomial := self.polynomial()) is None
        ):
            return None
        return QuadraticStencil(polynomial, self.gather.view(self.view, -1).T, self.substeps, self.integrator)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        if self.bound:
            x = x.clamp(-x.new_tensor(self.bound), x.new_tensor(self.bound))
        if isinstance(gap, Tensor):
            gap = _columns(gap, x)
        moved = integrate(self._column_rate(x, inputs), _columns(x, x), gap, self.substeps, self.integrator)
        return moved.T.reshape(x.shape)

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self._column_rate(x, inputs)(_columns(x, x)).T.reshape(x.shape)

    def penalties(self) -> list[Penalty]:
        optional = (self.site_forcing, self.input_modulation)
        return [Penalty(weight) for weight in optional if weight is not None]

    def _column_rate(self, x: Tensor, inputs: Tensor | None) -> Rate:
        site_rate, modulation = self.site_rate(), self.input_modulation
        if self.input_forcing is not None:
            if inputs is None:
                raise InputError("This model was trained with known inputs. Pass them as inputs=...")
            ends = _columns(inputs, x).repeat(1, self.sites)
            forcing, level = self.input_forcing @ ends, midpoint(ends, 0)[:, None]

        def rate(columns: Tensor) -> Tensor:
            views = columns.index_select(0, self.gather).view(self.view, -1) if self.grid else columns
            result = site_rate(views)
            if modulation is not None:
                result = torch.addmm(result + forcing, modulation, (level * views).flatten(0, 1))
            result = result.view(columns.shape)
            return result if self.site_forcing is None else result + self.site_forcing

        return rate


def _columns(values: Tensor, x: Tensor) -> Tensor:
    """(..., entry), broadcast to the batch of ``x``, as (entry, batch)."""
    return values.expand(*x.shape[:-1], -1).reshape(-1, values.shape[-1]).T.contiguous()

"""Partial differential equations: sums of products of the fields and their derivatives in space."""

import copy
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from surrogate.dynamics.base import Dynamics, Frame
from surrogate.dynamics.fields.derivatives import Derivatives, Hartley
from surrogate.dynamics.integrators import Duration, exponential_rk4, exponential_weights
from surrogate.dynamics.networks import require_grid
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.stencil import zeros
from surrogate.dynamics.terms import Expansion
from surrogate.registry import Count, register

Factor = tuple[int, ...]
"""A field, then the order of its derivative along each axis."""
Product = tuple[Factor, ...]


@register("dynamics", "pde")
class PDE(Dynamics):
    """Each field's own linear terms are integrated exactly, and the rest by ETDRK4, so stiffness costs nothing.

    Inside, a field is in units of its standard deviation but not centred, and lengths count cells.

    Args:
        degree: The most factors in a term.
        order: Of the highest derivative.
        substeps: Of the integrator in one interval. None takes as many as change the result.
        law: What the search found: ``terms`` as [equation, factors], and the ``axes`` with their spacings.
    """

    is_searched = runs_on_any_grid = True

    def __init__(
        self,
        frame: Frame,
        degree: Annotated[int, Field(ge=1, le=5)] = 3,
        order: Annotated[int, Field(ge=1, le=4)] = 4,
        substeps: Count | None = None,
        law: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        grid, law = require_grid(frame), law or {"terms": [], "axes": {}}
        self.grid, self.fields, self.substeps, self.axes = grid, frame.fields, substeps or 1, law["axes"]
        self.law: list[tuple[int, Product]] = [(i, tuple(map(tuple, factors))) for i, factors in law["terms"]]
        self.coefficients, self.derivatives = zeros(len(self.law)), Derivatives(grid)
        self.origin = frame.scaling.offset / frame.scaling.scale
        self.stiff = [len(factors) == 1 and factors[0][0] == i for i, factors in self.law]
        self.symbols = {f: self.derivatives.symbol(f[1:]) for _, factors in self.law for f in factors}
        self._weights: tuple[Any, list[Tensor]] | None = None

    def in_real_numbers(self) -> Dynamics:
        return RealPDE(self)

    def forward(self, x: Tensor, inputs: Tensor | None = None, gap: Duration = 1.0) -> Tensor:
        waves = self._waves(x)
        weights = self._step_weights(waves, gap)
        return self._state(exponential_rk4(self._nonlinear, waves, weights, self.substeps)) - self.origin.to(
            x
        )

    def rate(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        waves = self._waves(x)
        return self._state(self._linear(waves) * waves + self._nonlinear(waves))

    def terms(self, fields: tuple[str, ...], scaling: Scaling, interval: float) -> Expansion:
        if not self.law:
            return Expansion()
        scales, spacings = scaling.scale[:: self.grid.sites].tolist(), list(self.axes.values())
        products = list(dict.fromkeys(factors for _, factors in self.law))
        units = np.zeros((self.fields, len(products), len(self.law)))
        for j, (i, factors) in enumerate(self.law):
            sizes = (math.prod(map(pow, spacings, orders)) / scales[field] for field, *orders in factors)
            units[i, products.index(factors), j] = scales[i] / interval * math.prod(sizes)

        def name(factor: Factor) -> str:
            along = [axis for axis, order in zip(self.axes, factor[1:], strict=True) for _ in range(order)]
            joint = "_" * any(len(axis) > 1 for axis in self.axes)
            return fields[factor[0]] + f"_{joint.join(along)}" * bool(along)

        def formulas() -> list[Any]:
            import sympy

            return [sympy.Mul(*(sympy.Symbol(name(f)) for f in factors)) for factors in products]

        names = [
            " ".join(name(f) + ("", "", "²", "³", "⁴", "⁵")[factors.count(f)] for f in dict.fromkeys(factors))
            for factors in products
        ]
        values = torch.from_numpy(units) @ self.coefficients.double().cpu()
        return Expansion(
            names, {f"d{field}/dt": own for field, own in zip(fields, values, strict=True)}, None, formulas
        )

    def _waves(self, x: Tensor) -> Tensor:
        fields = (x + self.origin.to(x)).unflatten(-1, (self.fields, *self.grid.shape))
        return self.derivatives.waves(self.derivatives.mirrored(fields))

    def _state(self, waves: Tensor) -> Tensor:
        return self.derivatives.cropped(self.derivatives.values(waves)).flatten(-1 - len(self.grid.shape))

    def _linear(self, waves: Tensor) -> Tensor:
        """(field, *wave) growth rates."""
        rates = [waves.new_zeros(waves.shape[-len(self.grid.shape) :])] * self.fields
        for (i, factors), stiff, coefficient in zip(self.law, self.stiff, self.coefficients, strict=True):
            if stiff:
                rates[i] = rates[i] + coefficient * self.symbols[factors[0]].to(waves)
        return torch.stack(rates)

    def _nonlinear(self, waves: Tensor) -> Tensor:
        dim, values = -1 - len(self.grid.shape), {}
        if all(self.stiff):
            return torch.zeros_like(waves)
        rates = [self.coefficients.new_zeros(*waves.shape[:dim], *self.derivatives.box)] * self.fields
        for (i, factors), stiff, term in zip(self.law, self.stiff, self.coefficients, strict=True):
            if stiff:
                continue
            for factor in factors:
                if factor not in values:
                    own = waves.select(dim, factor[0])
                    values[factor] = self.derivatives.values(
                        self._differentiated(own, factor) if any(factor[1:]) else own
                    )
                term = term * values[factor]
            rates[i] = rates[i] + term
        return self.derivatives.waves(torch.stack(rates, dim))

    def _differentiated(self, waves: Tensor, factor: Factor) -> Tensor:
        return waves * self.symbols[factor].to(waves)

    def _step_weights(self, waves: Tensor, gap: Duration) -> list[Tensor]:
        """They cost as much as a step, so the latest are kept while the coefficients stay as they are."""
        if isinstance(gap, Tensor):
            gap = gap.reshape(*gap.shape, *[1] * len(self.grid.shape))
        if isinstance(gap, Tensor) or self.coefficients.requires_grad or torch.compiler.is_compiling():
            return exponential_weights(self._linear(waves), gap / self.substeps)
        key = gap / self.substeps, self.coefficients.tolist(), waves.dtype, waves.device
        if self._weights is None or self._weights[0] != key:
            self._weights = key, exponential_weights(self._linear(waves), gap / self.substeps)
        return self._weights[1]


class RealPDE(PDE):
    """The step of ``pde`` over one interval with no complex number, since ONNX has none."""

    def __init__(self, pde: PDE) -> None:
        vars(self).update(vars(copy.deepcopy(pde).requires_grad_(False)))
        self.derivatives = hartley = Hartley(self.grid)
        self.symbols = {factor: hartley.symbol(factor[1:]) for factor in self.symbols}
        growth = self._linear(hartley.symbol([0] * len(hartley.box)))
        self._steps: Any = [
            hartley.multiplier(part) for part in exponential_weights(growth, 1 / self.substeps)
        ]
        self._multipliers = {factor: hartley.multiplier(symbol) for factor, symbol in self.symbols.items()}

    def _differentiated(self, waves: Tensor, factor: Factor) -> Tensor:
        return self._multipliers[factor] * waves

    def _step_weights(self, waves: Tensor, gap: Duration) -> list[Tensor]:
        return self._steps

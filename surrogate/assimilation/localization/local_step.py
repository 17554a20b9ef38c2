"""One step of a localized Kalman filter, as operators that never form a matrix of the state's size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.localization.patches import LocalMatrix
from surrogate.statespace.operators import Tangent


@dataclass(frozen=True)
class Derivative:
    """The Jacobian of a function at (batch, 1, size): forwards by differences, backwards by autograd."""

    function: Callable[[Tensor], Tensor]
    point: Tensor

    def project(self, rows: Tensor) -> Tensor:
        return _Projection.apply(rows, self)

    def lift(self, rows: Tensor) -> Tensor:
        with torch.enable_grad():
            points = self.point.detach().repeat(1, rows.shape[-2], 1).requires_grad_()
            return torch.autograd.grad(self.function(points), points, rows)[0]


class _Projection(torch.autograd.Function):
    """Its gradient is the adjoint, so that a replay of a whole pass keeps no graph of the dynamics."""

    @staticmethod
    def forward(context: Any, rows: Tensor, derivative: Derivative) -> Tensor:
        context.derivative, limits = derivative, torch.finfo(rows.dtype)
        scale = rows.abs().amax(-1, keepdim=True).clamp(min=limits.tiny**0.5) / (30 * limits.eps**0.5)
        values = derivative.function(torch.cat([derivative.point, derivative.point + rows / scale], -2))
        return (values[:, 1:] - values[:, :1]) * scale

    @staticmethod
    def backward(context: Any, rows: Tensor) -> tuple[Tensor, None]:
        return context.derivative.lift(rows), None


@dataclass(frozen=True)
class LocalStep:
    """It does what a ``KalmanStep`` does, for a forecast z + η: z from the members, η white with variance q.

    The members are analysed with the error R' = R + H q Hᵀ, which gives z the covariance B. Then

        Σ⁻¹ = R'⁻¹ (I - H B Hᵀ R'⁻¹),    K = B Hᵀ R'⁻¹ + q Hᵀ Σ⁻¹,    P = κ B κ + κ q,    κ = I - q Hᵀ R'⁻¹ H.
    """

    tangent: Tangent
    operator: Tangent
    innovation: Tensor
    precision: Tensor
    """R'⁻¹, (batch, 1, observed): zero where nothing is observed."""
    noise: Tensor
    """q, which broadcasts to (batch, 1, state). Zero unless the variables are observed directly."""
    kept: Tensor
    """κ, likewise."""
    cross: LocalMatrix
    """B Hᵀ."""
    covariance: LocalMatrix
    """B."""
    mean: Tensor
    variance: Tensor
    """(batch, 1, state) after the analysis, as is ``mean``."""

    def advance(self, rows: Tensor) -> Tensor:
        return self.tangent.project(rows)

    def observe(self, rows: Tensor) -> Tensor:
        return self.operator.project(rows)

    def apply_gain(self, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """K d and Σ⁻¹ d for each row d."""
        increments = self.cross.project(self.precision * innovations)
        weighted = self.precision * (innovations - self.observe(increments))
        return increments + self.noise * self.operator.lift(weighted), weighted

    def apply_gain_adjoint(self, adjoints: Tensor) -> Tensor:
        """Kᵀ a for each row a."""
        return self.precision * (self.cross.lift(self.kept * adjoints) + self.observe(self.noise * adjoints))

    def apply_covariance(self, adjoints: Tensor) -> Tensor:
        """P a for each row a."""
        return self.kept * (self.covariance.project(self.kept * adjoints) + self.noise * adjoints)

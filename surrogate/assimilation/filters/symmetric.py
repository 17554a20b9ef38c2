"""The default filter: a square-root ensemble filter that lays its members out anew at each analysis."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.filters.base import MAX_MEMBERS, Cycle, Filter
from surrogate.assimilation.kalman import KalmanStep, Measurement, square_root_update
from surrogate.errors import InputError
from surrogate.registry import register
from surrogate.statespace.linalg import cholesky, eye, is_antithetic, sigma_points, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

Members = Annotated[int, Field(ge=2, le=MAX_MEMBERS)]
Inflation = Annotated[float, Field(ge=1, le=10)]

LEAST_VARIANCE = 1e-14
MAX_CORRELATION = 0.95
MAX_CORRECTION = 0.02
"""The share of the variance that correlated linearization error may add. More would feed on itself."""


@dataclass
class SymmetricCycle(Cycle):
    """A cycle with the (batch, member, state) anomalies that give its tangent."""

    before: Tensor
    """The anomalies that were forecast."""
    after: Tensor
    """What became of them."""
    measurement: Measurement
    mean: Tensor
    root: Tensor
    """Upper triangular, with root.mT @ root the analysis covariance."""

    def linearize(self) -> KalmanStep:
        members, size = self.before.shape[-2:]
        # The members were laid out as points @ (a triangular root), so the regression is a triangular solve.
        points = sigma_points(members, size, self.before).T.expand(len(self.root), -1, -1)
        root, moved = points.bmm(self.before), points.bmm(self.after)
        tangent = torch.linalg.solve_triangular(root.mT, moved.mT, upper=False, left=False)
        return KalmanStep(tangent, self.measurement, self.mean, self.root.mT.bmm(self.root))


@register("filter", "symmetric")
class SymmetricFilter(Filter):
    """The ETKF with model error added exactly to the forecast covariance, and Cholesky factors as its roots.

    Its mean and covariance are those of the ETKF with SQRT-CORE, at a twentieth of the cost and with a gradient
    that is always finite. The members are the mean plus fixed sigma points times the root that
    ``square_root_update`` gives; by default in antithetic (±) pairs.

    Args:
        size: The number of state variables.
        members: More than ``size``. By default twice as many, and at least 16.
        inflation: The factor on the anomalies for each reference step.
    """

    def __init__(self, size: int, members: Members | None = None, inflation: Inflation = 1.0) -> None:
        self.members, self.inflation = members or max(2 * size, 16), inflation
        if self.members <= size:
            raise InputError(
                f"filter=symmetric needs more members than the {size} state variables, and has {self.members}. "
                "Raise filter.members, or use filter=etkf or, on a grid, filter=letkf."
            )

    def cycle(self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator) -> Cycle:
        ensemble = self.inflate(ensemble, row)
        points = sigma_points(self.members, model.size, ensemble)
        forecast, anomalies = split_mean(model.dynamics(ensemble, row.inputs, row.gap))
        noise = model.noise_covariance(row.inputs, row.gap)
        before = split_mean(ensemble)[1]
        spread = _with_correlated_residual(before, anomalies) if is_antithetic(*points.shape) else anomalies
        covariance = torch.baddbmm(noise, spread.mT, spread, alpha=1 / (self.members - 1))
        if model.model_error.is_zero:  # Damping or a limit would else shrink the members to one point.
            covariance = covariance + LEAST_VARIANCE * eye(model.size, covariance)
        factor = cholesky(covariance, "forecast covariance")
        measurement = Measurement.linear(model, forecast, row) or Measurement.regressed(
            model, forecast + points @ factor.mT.flip(-2), row
        )
        mean, root, log_likelihood = square_root_update(forecast, factor, measurement, row.mask)
        members = torch.baddbmm(mean, points.expand(len(root), -1, -1), root)
        return SymmetricCycle(members, log_likelihood, before, anomalies, measurement, mean, root)


def _with_correlated_residual(before: Tensor, after: Tensor) -> Tensor:
    """Forecast anomalies in which the part that is even in the ± pairs counts 1 / (1 - ρ) times.

    That part is the error of linearizing. A Kalman filter takes it for white, but it keeps its sign for as long
    as the anomalies keep their shape, and so adds up; ρ is their squared correlation over the step. Left at
    face value, it makes the filter overconfident just where errors are large, and a constant Q has to make up
    for that everywhere. Linear dynamics have no even part. This correction is this package's own.
    """
    half = after.shape[-2] // 2
    plus, minus = after.chunk(2, -2)
    before, even = before.narrow(-2, 0, half), (plus + minus).mul_(0.5)
    odd = plus - even

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    spread, tiny = inner(odd, odd), torch.finfo(odd.dtype).eps ** 2
    persistence = (inner(before, odd) ** 2 / (inner(before, before) * spread + tiny**2)).clamp(
        max=MAX_CORRELATION
    )
    limit = MAX_CORRECTION * spread / (inner(even, even) + tiny * spread + tiny**2)
    extra = torch.minimum(persistence / (1 - persistence), limit)
    return torch.cat([odd, (1 + extra).sqrt() * even], -2) * 2**0.5

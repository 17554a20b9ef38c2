"""The Kalman filter's kernels: the Gaussian density, the square-root update, and a step that can be replayed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.statespace.covariances.base import Precision
from surrogate.statespace.linalg import cholesky, diagonal, eye, regress, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix, Tangent
from surrogate.statespace.record import Row

LOG_TWO_PI = 1.8378770664093453


def log_density(deviance: Tensor | float, log_det: Tensor, mask: Tensor) -> Tensor:
    """log N(d; 0, Σ) over the entries that were observed.

    Args:
        deviance: (...) dᵀ Σ⁻¹ d + log det(Σ R⁻¹), for the observation error R.
        log_det: (...) log det R.
        mask: (..., 1, observed), true where a value was observed.
    """
    return -0.5 * (deviance + log_det + LOG_TWO_PI * mask.sum((-2, -1), dtype=log_det.dtype))


@dataclass(frozen=True)
class Measurement:
    """A row of observations, linearized about the forecast."""

    innovation: Tensor
    """d = y - H(x), (batch, 1, observed)."""
    operator: Tangent
    """H."""
    precision: Precision
    """R⁻¹ over the entries that were observed."""

    @classmethod
    def linear(cls, model: StateSpaceModel, mean: Tensor, row: Row) -> "Measurement | None":
        """About the (batch, 1, state) ``mean``. None if the observation operator is nonlinear."""
        if not isinstance(model.observe, Leading | Matrix):
            return None
        return cls(row.values - model.observe(mean), model.observe, model.obs_error.precision(row.mask))

    @classmethod
    def regressed(cls, model: StateSpaceModel, prior: Tensor, row: Row) -> "Measurement":
        """By regression over the (batch, member, state) ``prior``. Its residuals count as observation error."""
        anomalies = split_mean(prior)[1]
        predicted, responses = split_mean(model.observe(prior))
        slope = regress(anomalies, responses)
        left = responses - anomalies @ slope
        error = model.obs_error.dense() + left.mT @ left / (prior.shape[-2] - 1)
        return cls(row.values - predicted, Matrix(slope.mT), Precision.of(error, row.mask))

    def inform(self, rows: Tensor) -> Tensor:
        """rows @ Hᵀ R⁻¹ H."""
        return self.operator.lift(self.precision.weigh(self.operator.project(rows)))


def square_root_update(
    forecast: Tensor, factor: Tensor, measurement: Measurement, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Kalman analysis. With P_f = C Cᵀ and I + Cᵀ Hᵀ R⁻¹ H C = D Dᵀ, its covariance has the root C D⁻ᵀ.

    Args:
        forecast: (batch, 1, state), the mean before the analysis.
        factor: (batch, state, state), the lower Cholesky factor of its covariance.
        measurement: The row, linearized about ``forecast``.
        mask: (batch, 1, observed), true where a value was observed.

    Returns:
        The (batch, 1, state) mean; an upper triangular (batch, state, state) root, with root.mT @ root the
        covariance; and the row's (batch,) log-likelihood.
    """
    operator, precision, innovation = measurement.operator, measurement.precision, measurement.innovation
    prior = factor.mT.flip(-2)  # Reversing the rows here, and again below, leaves the root triangular.
    responses = precision.whiten(operator.project(prior))
    gram = torch.baddbmm(eye(prior.shape[-1], prior), responses, responses.mT)
    inner = cholesky(gram, "analysis covariance")
    root = torch.linalg.solve_triangular(inner.mT, prior.mT, upper=True, left=False).mT.flip(-2)
    weights = operator.lift(precision.weigh(innovation)).bmm(root.mT)
    distance = precision.whiten(innovation).square().sum((-2, -1)) - weights.square().sum((-2, -1))
    deviance = torch.add(distance, diagonal(inner).log().sum(-1), alpha=2)
    return torch.baddbmm(forecast, weights, root), root, log_density(deviance, precision.log_det, mask)


@dataclass(frozen=True)
class KalmanStep:
    """With P the analysis covariance, the gain is K = P Hᵀ R⁻¹, and Σ is the covariance of the innovation."""

    tangent: Tensor
    """M, (batch, state, state): how the forecast depends on the analysis before."""
    measurement: Measurement
    mean: Tensor
    """(batch, 1, state) after the analysis."""
    covariance: Tensor
    """P, (batch, state, state)."""

    def advance(self, rows: Tensor) -> Tensor:
        """Carry (batch, row, state) perturbations of the previous analysis to this forecast."""
        return rows @ self.tangent.mT

    def observe(self, rows: Tensor) -> Tensor:
        return self.measurement.operator.project(rows)

    def apply_gain(self, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """K d, (batch, row, state), and Σ⁻¹ d, for (batch, row, observed) innovations d."""
        operator, precision = self.measurement.operator, self.measurement.precision
        increments = operator.lift(precision.weigh(innovations)) @ self.covariance
        return increments, precision.weigh(innovations - operator.project(increments))

    @property
    def innovation(self) -> Tensor:
        return self.measurement.innovation

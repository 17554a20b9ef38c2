"""One step of a Kalman filter, kept so that it can be replayed forwards and backwards."""

from dataclasses import dataclass

from torch import Tensor

from surrogate.statespace.covariances.base import Precision
from surrogate.statespace.linalg import regress, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix, Tangent
from surrogate.statespace.record import Row

LOG_TWO_PI = 1.8378770664093453


@dataclass(frozen=True)
class Measurement:
    """A row of observations, linearized about the forecast."""

    innovation: Tensor
    """d = y - H(x), (batch, 1, observed)."""
    operator: Tangent
    precision: Precision

    @classmethod
    def linear(cls, model: StateSpaceModel, mean: Tensor, row: Row) -> "Measurement | None":
        """None if the observation operator is nonlinear."""
        if not isinstance(model.observe, Leading | Matrix):
            return None
        return cls(row.values - model.observe(mean), model.observe, model.obs_error.precision(row.mask))

    @classmethod
    def regressed(cls, model: StateSpaceModel, prior: Tensor, row: Row) -> "Measurement":
        """By regression over the members. What that leaves unexplained counts as observation error."""
        anomalies = split_mean(prior)[1]
        predicted, responses = split_mean(model.observe(prior))
        slope = regress(anomalies, responses)
        left = responses - anomalies @ slope
        error = model.obs_error.dense() + left.mT @ left / (prior.shape[-2] - 1)
        return cls(row.values - predicted, Matrix(slope.mT), Precision.of(error, row.mask))

    def inform(self, rows: Tensor) -> Tensor:
        """rows @ Hᵀ R⁻¹ H."""
        return self.operator.lift(self.precision.weigh(self.operator.project(rows)))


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
        """Carry perturbations of the previous analysis to this forecast."""
        return rows @ self.tangent.mT

    def observe(self, rows: Tensor) -> Tensor:
        return self.measurement.operator.project(rows)

    def absorb(self, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """K d and Σ⁻¹ d for each row d."""
        operator, precision = self.measurement.operator, self.measurement.precision
        increments = operator.lift(precision.weigh(innovations)) @ self.covariance
        return increments, precision.weigh(innovations - operator.project(increments))

    @property
    def innovation(self) -> Tensor:
        return self.measurement.innovation

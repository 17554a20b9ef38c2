"""The forecast as particle methods see it: the mixture (1/N) Σ_j N(F(x_j), gap · Q)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.kalman import log_density
from surrogate.statespace.covariances.base import Precision
from surrogate.statespace.linalg import split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix, Tangent
from surrogate.statespace.record import Row


@dataclass(frozen=True)
class Misfits:
    """How well each of some Gaussian components, all of one covariance, explains a row."""

    innovations: Tensor
    """(batch, component, observed)."""
    precision: Precision
    row: Row

    @classmethod
    def of_points(cls, model: StateSpaceModel, states: Tensor, row: Row) -> "Misfits":
        """p(y | x) = N(y; H(x), R), for (batch, component, state) states."""
        return cls(row.values - model.observe(states), model.obs_error.precision(row.mask), row)

    @classmethod
    def of_forecasts(cls, forecasts: Tensor, errors: Tensor, row: Row) -> "Misfits":
        """p(y | x_j) = N(y; H F(x_j), gap · H Q Hᵀ + R), from those means and that covariance. H is linear.

        In many dimensions one member would take all the weight. So a share h² of the members' covariance is
        moved into each component, by Silverman's rule. That keeps the mixture's mean and covariance, and
        vanishes as the members grow in number.
        """
        predicted, responses = split_mean(forecasts)
        members, observed = responses.shape[-2:]
        share = (4 / (members * (observed + 2))) ** (2 / (observed + 4))
        covariance = torch.baddbmm(errors, responses.mT, responses, alpha=share / (members - 1))
        innovations = torch.sub(row.values - predicted, responses, alpha=(1 - share) ** 0.5)
        return cls(innovations, Precision.of(covariance, row.mask), row)

    def weights(self) -> Tensor:
        """(batch, component, 1) posterior probabilities."""
        return self._exponents().softmax(-2)

    def log_likelihood(self) -> Tensor:
        """(batch,) the logarithm of the components' mean density."""
        exponents = self._exponents()[..., 0]
        total = exponents.logsumexp(-1) - exponents.new_tensor(exponents.shape[-1]).log()
        return total + log_density(0.0, self.precision.log_det, self.row.mask)

    def _exponents(self) -> Tensor:
        return -0.5 * self.precision.whiten(self.innovations).square().sum(-1, keepdim=True)


def linear_operator(model: StateSpaceModel) -> Tangent | None:
    return model.observe if isinstance(model.observe, Leading | Matrix) else None

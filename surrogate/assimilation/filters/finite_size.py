"""The finite-size prior, which sets the inflation anew at each analysis (Bocquet & Sakov 2013, Algorithm 2).

Write the state as mean + v @ root, where root.mT @ root is the covariance of the N members. Allowing for the
sampling error of that covariance turns the prior's cost |v|² / 2 into

    (N / 2) log(N - 1 + |v|²) = min over z of [z |v|² + (N - 1) z - N log z] / 2 + constant.

So the analysis is the usual one with the covariance divided by z. That form's Hessian is positive definite,
unlike the paper's. Here z stays at most one: the ensemble is never narrowed.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.assimilation.filters.ensemble import ETKF, Spectrum, Update
from surrogate.registry import register
from surrogate.statespace.linalg import split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row


@dataclass(frozen=True)
class FiniteSize:
    """That prior, for an ensemble of so many ``members``."""

    members: int

    def cost(self, point: Tensor) -> Tensor:
        """Twice the prior's cost at (batch, 1, mode) points."""
        squares = point.square().sum(-1, keepdim=True)
        z = self._best(squares)
        return z * squares + self._penalty(z)

    def precision(self, curvatures: Tensor, scores: Tensor) -> Tensor:
        """The (batch, 1, 1) best z, where observations cost Σ (curvature v² / 2 - score v) over the modes."""
        squares = scores.square()
        # The cost can have two minima, one for a state that is tracked and one for a state that is lost.
        trials = (-(torch.linspace(0, 3, 24, dtype=scores.dtype, device=scores.device) ** 2)).exp()[:, None]
        costs = self._penalty(trials) - (squares / (curvatures + trials)).sum(-1, keepdim=True)
        z = trials[costs.argmin(-2)]
        for _ in range(3):
            z = self._best((squares / (curvatures + z).square()).sum(-1, keepdim=True))
        return z

    def _best(self, squares: Tensor) -> Tensor:
        return (self.members / (self.members - 1 + squares)).clamp(max=1)

    def _penalty(self, z: Tensor) -> Tensor:
        return (self.members - 1) * (z - 1) - self.members * z.log()


@register("filter", "enkf_n")
class EnKFN(ETKF):
    """The ETKF with that prior. Under ``smoother=enks`` it is the EnKS-N, and under ``ienks`` the IEnKS-N."""

    def _prior_and_update(
        self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator
    ) -> tuple[Tensor, Update]:
        # Its likelihood is from before the widening, which has seen the row.
        spectrum = Spectrum.of(model, prior, row)
        scores = spectrum.innovation @ spectrum.right.mT * spectrum.values
        widening = FiniteSize(self.members).precision(spectrum.values**2, scores).rsqrt()
        mean, anomalies = split_mean(prior)
        prior = mean + widening * anomalies
        return prior, self._transform(replace(spectrum, values=widening * spectrum.values), prior, generator)

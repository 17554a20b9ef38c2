"""Errors that have a few causes in common."""

import torch
from torch import Tensor, nn

from surrogate.statespace.covariances.base import Covariance, variance_floor
from surrogate.statespace.linalg import diagonal

ROUNDS = 30
"""Of one M-step, which has no closed form."""


class Factored(Covariance):
    """D^½ (I + Lᵀ L) D^½, as in factor analysis: its parameters grow with the size, and not with its square.

    Args:
        variances: (size,) of a first guess, which is uncorrelated.
        factors: The rows of L.
    """

    def __init__(self, variances: Tensor, factors: int) -> None:
        super().__init__()
        self.log_variance = nn.Parameter(variances.clamp(min=variance_floor(variances.dtype)).log())
        self.loadings = nn.Parameter(variances.new_zeros(min(factors, len(variances)), len(variances)))

    def dense(self) -> Tensor:
        common = self.loadings * (self.log_variance / 2).exp().unsqueeze(-2)
        return self.log_variance.exp().diag_embed() + common.mT @ common

    @torch.no_grad()
    def maximize(self, scatter: Tensor, count: float, jeffreys: bool = False) -> None:
        """L is the best for D, and D what L leaves, in turn (Lawley and Maxwell 1971)."""
        matrix, floor = scatter / (count + 2 * jeffreys), variance_floor(self.log_variance.dtype)
        own, factors = diagonal(matrix).clamp(min=floor) / 2, self.loadings.shape[-2]
        for _ in range(ROUNDS):
            values, vectors = torch.linalg.eigh(matrix / (own.unsqueeze(-1) * own.unsqueeze(-2)).sqrt())
            loadings = (vectors * (values - 1).clamp(min=0).sqrt().unsqueeze(-2))[..., -factors:].mT
            own = (diagonal(matrix) / (1 + loadings.square().sum(-2))).clamp(min=floor)
        self.log_variance.copy_(own.log())
        self.loadings.copy_(loadings.flip(-2))

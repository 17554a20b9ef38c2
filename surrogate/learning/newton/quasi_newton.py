"""Refinement for more weights than an information matrix can hold."""

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates, minimize
from surrogate.assimilation.distributed import total
from surrogate.learning.newton.sensitivity import FrozenFilter
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.model import StateSpaceModel

PROBES = 8
"""Each costs a reverse pass. So many give the diagonal within about half, which is enough for a scale."""


def quasi_newton(
    model: StateSpaceModel,
    batches: list[FrozenFilter],
    prior: WeightPrior,
    damping: float,
    steps: int,
    generator: torch.Generator,
) -> float:
    """Move the weights by L-BFGS on the fixed-gain likelihood, in place. Returns the predicted gain.

    Scores with a random sign for each row estimate the diagonal of the information, which scales the search.
    """
    weights = Coordinates(model.dynamics)
    origin = weights.get()
    signs = torch.randint(2, (PROBES, 10_007), generator=generator, device=generator.device) * 2 - 1
    scores = origin.new_zeros(1 + PROBES, len(origin))
    for batch in batches:
        gains = batch.improvements()
        row_signs = signs.to(gains)[:, batch.window.positions % signs.shape[1]]
        for score, sign in zip(scores, [1, *row_signs], strict=True):
            score += weights.gradient((gains * sign).sum(), retain_graph=True)
    scores = total(scores)
    information = scores[1:].square().mean(0) + 1e-12

    def posterior() -> tuple[Tensor, Tensor]:
        variances = 1 / (information + prior.precision)
        return origin + variances * (scores[0] - prior.slope(origin)), variances

    prior.adapt(posterior, rounds=1)
    curvature = information + prior.precision

    def loss(point: Tensor) -> tuple[float, Tensor]:
        weights.set(point)
        gain, gradient = weights.summed(batch.improvement() for batch in batches)
        penalty = damping * curvature * (point - origin)
        cost = prior.cost(point) - prior.cost(origin) + float(penalty @ (point - origin)) / 2
        return cost - gain, prior.slope(point) + penalty - gradient

    best, value = minimize(loss, origin, curvature.rsqrt(), steps)
    weights.set(best)
    return -value

"""Setting to zero the products in a quadratic flow rate that the data cannot tell from zero.

Physical equations have few terms. Each absent one that is fitted all the same adds its sampling error to the
forecasts, and takes information from those that are there.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates, flatten
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.dynamics.base import Dynamics
from surrogate.errors import DivergenceError
from surrogate.learning.uncertainty import slopes_of
from surrogate.statespace.model import StateSpaceModel

MAX_TERMS = 400
"""Each takes a reverse pass, and eliminating them costs their cube."""
BLOCKS = 20
MAX_ERRORS = 3.5
"""A term further from zero than this many standard errors stays."""


def try_pruning(
    model: StateSpaceModel,
    estep: EStep,
    covariance: Tensor,
    mode: Tensor,
    floor: float,
    generator: torch.Generator,
) -> Posterior | None:
    """Prune, if the log-likelihood falls below ``floor`` by no more than the dropped terms owed to chance."""
    weights = Coordinates(model.dynamics)
    origin = weights.get()
    if (cost := _prune(model.dynamics, covariance, mode)) is not None:
        with suppress(DivergenceError):
            starts, draws = estep.starts, generator.get_state()
            posterior = estep.run(model, generator)
            if (shortfall := floor - 1.5 * cost - posterior.log_likelihood) <= 0:
                return posterior
            with weights.restored():
                weights.set(origin)
                before = estep.on(estep.record, starts).run(model, generator.set_state(draws))
            if shortfall < _erratic_part(posterior.log_likelihoods - before.log_likelihoods):
                return posterior
    weights.set(origin)
    return None


def _erratic_part(changes: Tensor) -> float:
    """Of the sum of (time,) changes of the log-likelihood, as when a filter loses sparse readings now here, now there.

    It is two standard errors, less what any change of a smooth likelihood would show.
    """
    sums = torch.stack([block.sum() for block in changes.tensor_split(BLOCKS)])
    return 2 * max(float(BLOCKS * sums.var() - 2 * sums.sum().abs()), 0) ** 0.5


def _prune(flow: Dynamics, covariance: Tensor, mode: Tensor) -> float | None:
    """Drop such terms in place, and return the log-likelihood that it should cost. None if there are none.

    ``covariance`` is that of the weights as they stand, and ``mode`` the best weights known.

    Backward elimination under the Laplace approximation. It stops before the dropped terms together exceed
    what chance explains, so many weak terms are not lost one by one.
    """
    if flow.products > MAX_TERMS or (polynomial := flow.polynomial()) is None:
        return None
    weights, affine = Coordinates(flow), polynomial[0].numel() + polynomial[1].numel()
    terms = _coefficients(flow)
    slopes = slopes_of(flow, terms)
    fitted = slopes.any(1)
    spread = slopes @ covariance @ slopes.T
    if torch.linalg.matrix_rank(slopes) < fitted.sum():
        return None  # The network cannot set its terms one by one.
    free = fitted & (torch.arange(len(terms), device="cpu") >= affine)
    weights.set(mode)
    aim, total, dropped = _coefficients(flow).detach(), 0.0, 0
    while free.any():
        scores = torch.where(free, aim**2 / spread.diagonal(), torch.inf)
        weakest = int(scores.argmin())
        chance = (dropped + 1) + 4 * (2 * (dropped + 1)) ** 0.5
        if not (scores[weakest] < MAX_ERRORS**2 and total + scores[weakest] < chance):
            break
        total, dropped, free[weakest] = total + float(scores[weakest]), dropped + 1, False
        lever = spread[weakest] / spread[weakest, weakest]
        aim, spread = aim - lever * aim[weakest], spread - lever.outer(spread[weakest])
    if not dropped:
        return None

    def misfit(point: np.ndarray, slopes: bool = False) -> np.ndarray:
        weights.set(torch.from_numpy(point))
        terms = _coefficients(flow)
        return (slopes_of(flow, terms) if slopes else terms.detach() - aim).numpy()

    found = least_squares(
        misfit, mode.numpy(), partial(misfit, slopes=True), ftol=1e-6, xtol=1e-14, gtol=1e-15, max_nfev=200
    )
    weights.set(torch.from_numpy(found.x))
    return total / 2


def _coefficients(flow: Dynamics) -> Tensor:
    """Of the polynomial, with the products last."""
    polynomial = flow.polynomial()
    assert polynomial is not None
    constant, linear, quadratic = polynomial
    rows, columns = torch.triu_indices(*quadratic.shape[1:], device=linear.device)
    return flatten([constant, linear, (quadratic + quadratic.mT)[:, rows, columns]])

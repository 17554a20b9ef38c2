"""Any filter's way to assimilate a reading that is not Gaussian: as the Gaussian one that has the same effect.

With μ and S the mean and variance of a reading's forecast, error included, let L(μ) be the log-probability of what
was read. The exact posterior has the mean and variance that a Kalman update gives with the innovation variance
V = -1 / L″ and the innovation V L′ (assumed density filtering). L″ is kept negative, so no reading widens a forecast.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from surrogate.assimilation.kalman import LOG_TWO_PI
from surrogate.dynamics.scaling import wrapped
from surrogate.statespace.covariances.stated import RowVariances
from surrogate.statespace.linalg import eye, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading
from surrogate.statespace.readings import LEAST_CURVATURE, SMALLEST_OBS_VARIANCE
from surrogate.statespace.record import Row


def equivalent_row(model: StateSpaceModel, members: Tensor, row: Row) -> tuple[StateSpaceModel, Row, Tensor]:
    """The model and the plain row that stand for a row with ``details``, and what to add to their log-likelihood.

    ``members`` is the inflated (batch, member, state) ensemble before the row.
    """
    assert row.details is not None and row.law is not None
    factor, excess, side = row.details.unbind(-1)
    variances = (model.obs_error.variances().unsqueeze(-2) * factor + excess).clamp(min=SMALLEST_OBS_VARIANCE)
    values, correction, mixture = row.values, members.new_zeros(len(members)), row.law.mixture.to(members)
    if mixture.shape[1] > 1 or side.any():
        mean, spread = _forecast(model, members, row)
        total, miss = spread + variances, wrapped(values - mean, row.law.periods) * row.mask
        cases = zip(_censored(miss, total, side), _mixed(miss, total, mixture), strict=True)
        log_probability, slope, curvature = (torch.where(side != 0, *pair) for pair in cases)
        matched = 1 / (curvature * total).clamp(LEAST_CURVATURE, 1) * total
        values, variances = (mean + slope * matched) * row.mask, variances + (matched - total).clamp(min=0)
        gaussian = -(slope**2 * matched + matched.log() + LOG_TWO_PI) / 2
        correction = ((log_probability - gaussian) * row.mask).sum((-2, -1))
    equivalent = copy.copy(model)
    equivalent._modules = model._modules | {"obs_error": RowVariances(variances)}
    return equivalent, replace(row, values=values, details=None, law=None), correction


def unwound(model: StateSpaceModel, members: Tensor, row: Row) -> Tensor:
    """The ensemble, moved as a whole by full turns to within half a turn of each angle's mean."""
    if row.law is None or not row.law.wraps:
        return members
    operator = model.observe(eye(model.size, members)) - model.observe(members.new_zeros(1, model.size))
    mean = members.mean(-2, keepdim=True)
    return members + (wrapped(mean, row.law.state_periods(operator.mT)) - mean)


def _forecast(model: StateSpaceModel, members: Tensor, row: Row) -> tuple[Tensor, Tensor]:
    """The (batch, 1, observed) mean and variance of H(x) at the row."""
    moved, error = model.dynamics(members, row.inputs, row.gap), model.model_error
    mean, anomalies = split_mean(model.observe(moved))
    if isinstance(model.observe, Leading):
        noise = model.observe(model.in_season(error.variances().unsqueeze(-2), row.inputs, 2))
    else:
        centre = moved.mean(-2, keepdim=True)
        root = model.in_season(error.colour(eye(model.size, moved)), row.inputs)
        responses = model.observe(centre + root) - model.observe(centre)
        noise = responses.square().sum(-2, keepdim=True)
    return mean, anomalies.square().sum(-2, keepdim=True) / (members.shape[-2] - 1) + row.gap * noise


def _censored(miss: Tensor, total: Tensor, side: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L, L′ and -L″ for L = log Φ(z), where the forecast lies z standard deviations beyond the limit."""
    z = (-side * miss / total.sqrt()).clamp(max=10)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    return torch.special.log_ndtr(z), side * hazard / total.sqrt(), hazard * (z + hazard) / total


def _mixed(miss: Tensor, total: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same for a mixture of Gaussians, as ``ErrorLaw.mixture`` describes it."""
    shift, added, log_weight = mixture.unbind(-1)
    distance, variance = miss[..., None] + shift, total[..., None] + added
    terms = log_weight - (distance**2 / variance + variance.log() + LOG_TWO_PI) / 2
    shares, slopes = terms.softmax(-1), distance / variance
    slope = (shares * slopes).sum(-1)
    return terms.logsumexp(-1), slope, (shares * (1 / variance - (slopes - slope[..., None]) ** 2)).sum(-1)

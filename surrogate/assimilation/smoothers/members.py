"""Smoothing by members, for filters that sample their model error: pairs of members are posterior draws."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.ensemble import EnsembleCycle
from surrogate.assimilation.smoothers.base import Smoothed, stack_pairs
from surrogate.statespace.linalg import eye, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window

Pair = tuple[Tensor, Tensor]
"""The members before and after a transition, conditioned on the same observations."""


def lagged_pairs(cycles: Iterable[EnsembleCycle], lag: int) -> Iterator[Pair]:
    """The EnKS: each analysis also updates the members of the last ``lag`` states."""
    recent = None
    for cycle in cycles:
        earlier = cycle.previous[None] if recent is None else recent
        recent = torch.cat([cycle.update.apply(earlier), cycle.ensemble[None]])
        if len(recent) == lag + 2:
            yield recent[0], recent[1]
            recent = recent[1:]
    if recent is not None:
        yield from zip(recent[:-1], recent[1:], strict=True)


def backward_pairs(cycles: Iterable[EnsembleCycle], filter: Filter) -> Iterator[Pair]:
    """The EnRTS: E_s[k] = E_a[k] + (E_s[k+1] - E_f[k+1]) A_f[k+1]⁺ A_a[k], backwards from the last row."""
    analyses, priors = zip(*((cycle.ensemble, cycle.prior) for cycle in cycles), strict=True)
    states = [analyses[-1]]
    for analysis, prior in zip(analyses[-2::-1], priors[:0:-1], strict=True):
        states.append(analysis + filter.carry_back(states[-1] - prior, prior, analysis))
    states.reverse()
    return zip([states[0], *states[:-1]], states, strict=True)


def summarize_pairs(model: StateSpaceModel, window: Window, pairs: Iterable[Pair], members: int) -> Smoothed:
    """Moments and statistics from one pair for each row (Bocquet et al. 2020, eq. 19).

    The caller fills in what only the filter knows: its mean and the log-likelihood.
    """
    means, variances, kept = [], [], []
    model_scatter = obs_scatter = initial = None
    for k, (row, pair) in enumerate(zip(window.rows(), pairs, strict=True)):
        before, after = (_for_plain_averages(ensemble) for ensemble in pair)
        mean, anomalies = split_mean(after)
        count, scored = after.shape[-2], window.scored[k, :, None, None]
        means.append(mean[:, 0])
        variances.append(anomalies.square().mean(-2))
        if k == 0 and model.initial_error.learned:
            initial = anomalies.mT @ anomalies / count
        if model.model_error.learned:
            weight = torch.where(scored & (window.gaps[k] > 0), 1 / (window.gaps[k] * count), 0)
            errors = _for_plain_averages(pair[1] - model.dynamics(pair[0], row.inputs, row.gap))
            errors = model.in_season(errors, row.inputs, -1)
            model_scatter = _add(model_scatter, model.model_error.scatter(errors * weight.sqrt()))
        if model.obs_error.learned:
            obs_scatter = _add(obs_scatter, model.obs_error.scatter(_obs_errors(model, after, row) * scored))
            obs_scatter = obs_scatter + _unseen_variance(model, row, scored)
        if members:
            kept.append((before[:, :members].clone(), after[:, :members].clone()))
    mean = torch.stack(means)
    stacked = stack_pairs(kept)
    unknown = torch.zeros_like(mean[..., 0])
    return Smoothed(mean, torch.stack(variances), mean, unknown, model_scatter, obs_scatter, initial, stacked)


def _for_plain_averages(ensemble: Tensor) -> Tensor:
    """Widened so that averages over members give the covariance that filters compute with N - 1."""
    mean, anomalies = split_mean(ensemble)
    return mean + anomalies * (1 - 1 / ensemble.shape[-2]) ** -0.5


def _obs_errors(model: StateSpaceModel, ensemble: Tensor, row: Row) -> Tensor:
    """The members' observation errors over √N, with those of missing values regressed on the others."""
    weighted = model.obs_error.precision(row.mask).weigh(row.values - model.observe(ensemble))
    return model.obs_error.multiply(weighted) / ensemble.shape[-2] ** 0.5


def _unseen_variance(model: StateSpaceModel, row: Row, scored: Tensor) -> Tensor:
    """What that regression leaves of the errors of missing values."""
    error = model.obs_error
    if error.is_diagonal:
        return error.variances() * (~row.mask & scored)[:, 0]
    matrix = error.dense()
    return (eye(matrix.shape[-1], matrix) - error.precision(row.mask).weigh(matrix)) @ matrix * scored


def _add(total: Tensor | None, term: Tensor) -> Tensor:
    return term.double() if total is None else total + term

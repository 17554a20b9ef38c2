"""The smoother of the LETKF: the adjoint recursion for the mean, and simulation for all second moments.

The adjoint variables u and e follow ``adjoint``, but G and N there are matrices of the state's size. They are the
covariances that u and e would have if the model were right, so a few sets of made-up errors go through the
same linear filter and adjoint (Durbin and Koopman 2002). Then Σ (u uᵀ - G) and Σ (e eᵀ - N) have zero mean at
the true Q and R, whatever localization, inflation and sampling have done to the gain.
"""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.letkf import LocalCycle, restarted
from surrogate.assimilation.localization.local_step import LocalStep
from surrogate.assimilation.smoothers.adjoint import Tape, scatter_from_excess
from surrogate.assimilation.smoothers.base import Request, Smoothed
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.linalg import split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Window

DRAWS = 3
"""Enough for sums over a record."""
DRAWS_FOR_SPREADS = 32


def smooth_locally(
    model: StateSpaceModel,
    filter: Filter,
    window: Window,
    ensemble: Tensor,
    generator: torch.Generator,
    request: Request,
    lag: int | None,
) -> Smoothed:
    """Condition each row on the next ``lag`` rows, or on all. The other arguments are ``Smoother.smooth``'s."""
    # The tape evaluates the dynamics when it is replayed, which may be after the weights have moved.
    frozen, steps, scores, handover = copy.deepcopy(model), [], [], None
    obs_variances, end = [], None
    for k, cycle in enumerate(filter.run(frozen, window.rows(), ensemble, restarted(generator, -2))):
        assert isinstance(cycle, LocalCycle)
        steps.append(cycle.step)
        scores.append(cycle.log_likelihood)
        obs_variances.append(cycle.obs_variances)
        handover = cycle.ensemble if k == request.handover else handover
        end = cycle.ensemble if k == request.end else end

    draws = max(DRAWS_FOR_SPREADS if request.spreads else DRAWS, (request.members + 1) // 2)
    first_errors = split_mean(ensemble)[1][:, torch.arange(draws, device=ensemble.device) % filter.members]
    simulated = _simulate(model, window, steps, obs_variances, first_errors, generator)
    model_excess = _Excess(model.model_error, window.scored[..., None, None] * window.gaps)
    obs_excess = _Excess(model.obs_error, window.scored[..., None, None].to(ensemble))
    mean, variance, model_adjoint = ensemble.new_empty(3, len(steps), len(ensemble), 1, model.size)
    obs_adjoint, samples = torch.empty_like(window.values), []

    # Along the rows: the data, then the draws; and all that again for each end point of a lag.
    width = 1 + draws
    ends = 1 if lag is None or lag >= len(steps) else lag + 1
    adjoint = ensemble.new_zeros(len(ensemble), ends * width, model.size)
    for k in reversed(range(len(steps))):
        step, (errors, weighted) = steps[k], simulated.pop()
        shift = step.apply_covariance(adjoint[:, -width:])
        residual = weighted.repeat(1, ends, 1) - step.apply_gain_adjoint(adjoint)
        adjoint = adjoint + step.operator.lift(residual)
        of_noise = model.in_season(adjoint[:, -width:], None if window.inputs is None else window.inputs[k])
        model_adjoint[k], obs_adjoint[k] = of_noise[:, :1], residual[:, -width, None]
        model_excess.add(k, of_noise)
        obs_excess.add(k, residual[:, -width:])
        mean[k], errors = step.mean + shift[:, :1], errors - shift[:, 1:]
        # The draws tell only which share of the filter's variance is left, which they know far better.
        left, removed = (part.square().sum(-2, keepdim=True) for part in (errors, shift[:, 1:]))
        variance[k] = step.variance * torch.where(removed > 0, left / (left + removed), 1)
        if request.spreads:
            variance[k] *= _shortfall(variance[k], left / draws, model.grid.sites if model.grid else 1)
        if request.members:
            samples.append(mean[k] + torch.cat([errors, -errors], -2)[:, _mirrored(request.members, draws)])
        if lag is not None and lag < len(steps):
            adjoint = torch.cat([torch.zeros_like(adjoint[:, :width]), adjoint[:, :-width]], -2)
        adjoint = step.tangent.lift(adjoint) if k else adjoint

    replay: list[Any] = steps
    members = torch.stack(samples[::-1]) if samples else None
    return Smoothed(
        mean[:, :, 0],
        variance[:, :, 0],
        torch.stack([step.mean[:, 0] for step in steps]),
        torch.stack(scores),
        scatter_from_excess(model.model_error, model_excess.total, window.transitions.sum(0)),
        scatter_from_excess(model.obs_error, obs_excess.total, window.scored.sum(0)),
        variance[0, :, 0].diag_embed() if model.initial_error.learned else None,
        None if members is None else (torch.cat([members[:1], members[:-1]]), members),
        handover,
        Tape(replay, model_adjoint, obs_adjoint, model_excess.total, obs_excess.total),
        end,
    )


def _shortfall(claimed: Tensor, simulated: Tensor, sites: int) -> Tensor:
    """The factor by which the draws' errors exceed the ``claimed`` variances, in the mean over each field.

    The members do not know how their sampling error spoils the gain. The draws go through that gain, and do.
    """
    own, true = (part.unflatten(-1, (-1, sites)).mean(-1) for part in (claimed, simulated))
    return (true / own).nan_to_num(1, 1).clamp(min=1).repeat_interleave(sites, -1)


def _simulate(
    model: StateSpaceModel,
    window: Window,
    steps: list[LocalStep],
    obs_variances: list[Tensor | None],
    errors: Tensor,
    generator: torch.Generator,
) -> list[tuple[Tensor, Tensor]]:
    """At each row, the draws' errors after the analysis, and Σ⁻¹ d of the data followed by the draws'."""
    streams = [restarted(generator, start) for start in window.positions[0].tolist()]

    def draw(covariance: Covariance, size: int) -> Tensor:
        return torch.stack([covariance.sample((errors.shape[-2], size), stream) for stream in streams])

    found = []
    for step, row, own in zip(steps, window.rows(), obs_variances, strict=True):
        noise = model.noise_scale(row.inputs, row.gap) * draw(model.model_error, model.size)
        errors = step.advance(errors) + noise
        noise = draw(model.obs_error, window.values.shape[-1])
        noise = noise if own is None else noise * (own / model.obs_error.variances()).sqrt()
        innovations = step.observe(errors) + noise
        increments, weighted = step.apply_gain(torch.cat([step.innovation, innovations], -2))
        errors = errors - increments[:, 1:]
        found.append((errors, weighted))
    return found


def _mirrored(members: int, draws: int) -> list[int]:
    """Which of the draws, followed by their opposites, make up an ensemble in ± pairs."""
    return [i // 2 + draws * (i % 2) for i in range(members)]


@dataclass
class _Excess:
    """The scatter of the data's adjoints less the mean scatter of the draws', for a learned covariance."""

    covariance: Covariance
    weights: Tensor
    total: Tensor | None = None

    def add(self, k: int, adjoints: Tensor) -> None:
        if self.covariance.learned:
            weighted = self.weights[k].sqrt() * adjoints
            found, expected = map(self.covariance.scatter, weighted.tensor_split([1], -2))
            excess = (found - expected / (adjoints.shape[-2] - 1)).double()
            self.total = excess if self.total is None else self.total + excess

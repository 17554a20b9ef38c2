"""Smoothing by moments: the adjoint (Bryson-Frazier) form of the Rauch-Tung-Striebel recursion.

With u = P_f⁻¹ (x_s - x_f) and G = P_f⁻¹ (P_f - P_s) P_f⁻¹, going backwards from u = 0 and G = 0:

    a = Mᵀ u,  B = Mᵀ G M                      from the row after
    x_s = x_a + P a,  P_s = P - P B P
    e = Σ⁻¹ d - Kᵀ a,  N = Σ⁻¹ + Kᵀ B K        E[ε εᵀ] = R + R (e eᵀ - N) R
    u = a + Hᵀ e,  G = Hᵀ Σ⁻¹ H + (I - K H)ᵀ B (I - K H)      E[η ηᵀ] = Q + Q (u uᵀ - G) Q

No state covariance is inverted, so it holds as Q goes to zero. Unlike differences between members, it is
also right where model error was added deterministically.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.assimilation.kalman import KalmanStep
from surrogate.assimilation.smoothers.base import Smoothed, stack_pairs
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.linalg import diagonal, eye, normal, sigma_points
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row, Window


@dataclass(frozen=True)
class Tape:
    """A filter pass as a linear system, with what the smoother found out about its errors."""

    steps: list[KalmanStep]
    model_adjoint: Tensor
    """u, (time, batch, 1, state). Where Q has seasons, this and G are times their factors."""
    obs_adjoint: Tensor
    """e, (time, batch, 1, observed)."""
    model_excess: Tensor | None
    """Σ gap (u uᵀ - G) in the form of a scatter: twice the gradient of the log-likelihood in Q."""
    obs_excess: Tensor | None
    """Σ (e eᵀ - N), likewise for R."""
    fused: bool = False
    """Whether kernels made it, and so may differentiate the dynamics too."""


def smooth_moments(
    model: StateSpaceModel,
    window: Window,
    steps: list[KalmanStep],
    log_likelihood: Tensor,
    lag: int | None,
    members: int,
    generator: torch.Generator,
) -> Smoothed:
    """Condition each row on the next ``lag`` rows, or on all. A lag runs one recursion for each end point.

    Args:
        steps: The linearized filter, one for each row of ``window``.
        log_likelihood: (time, batch), which is handed on.
        members: The size of the posterior ensembles of transitions; zero for none.
    """
    first, rows = steps[0], window.rows()
    identity, observed = eye(model.size, first.mean), eye(window.values.shape[-1], first.mean)
    ends = () if lag is None or lag >= len(steps) else (lag + 1,)
    adjoint = first.mean.new_zeros(*ends, *first.mean.shape)
    curvature = first.mean.new_zeros(*ends, *first.covariance.shape)
    model_total, obs_total = Excess.of(model, window)

    times = torch.matmul if ends else torch.bmm  # A third of the cost of a call, where nothing broadcasts.

    def longest(values: Tensor) -> Tensor:
        return values[-1] if ends else values

    found, pairs = [], []
    for k in reversed(range(len(steps))):
        step, measurement = steps[k], steps[k].measurement
        shift, weighted = times(adjoint, step.covariance), times(curvature, step.covariance)
        variance = diagonal(step.covariance) - (longest(weighted) * step.covariance).sum(-2)
        obs_adjoint = step.apply_gain(step.innovation)[1] - measurement.precision.weigh(step.observe(shift))
        if model.obs_error.learned:
            smoothed = step.covariance - step.covariance @ longest(weighted)
            seen = step.observe(step.observe(smoothed).mT)
            inner = observed - measurement.precision.weigh(seen)
            obs_total.add(k, measurement.precision.weigh(inner.mT))
        if k == 0:
            initial = step.covariance - step.covariance @ longest(weighted)
        adjoint = adjoint + measurement.operator.lift(obs_adjoint)
        # G = (I - K H)ᵀ (B (I - K H) + Hᵀ R⁻¹ H), with no use of the symmetry of B: rounding errors would grow.
        kept = identity - measurement.inform(step.covariance)
        curvature = times(kept.mT, curvature + measurement.inform(identity - weighted))
        model_total.add(k, model.matrix_in_season(longest(curvature), rows[k].inputs))
        found.append((step.mean + longest(shift), variance, longest(adjoint), longest(obs_adjoint)))
        if members:
            before = steps[max(k - 1, 0)]
            pairs.append(
                _pair(model, before, step, rows[k], longest(adjoint), longest(curvature), members, generator)
            )
        adjoint, curvature = (
            times(adjoint, step.tangent),
            times(times(step.tangent.mT, curvature), step.tangent),
        )
        if ends:
            adjoint, curvature = (torch.cat([torch.zeros_like(x[:1]), x[:-1]]) for x in (adjoint, curvature))

    mean, variance, model_adjoint, obs_adjoint = map(torch.stack, zip(*reversed(found), strict=True))
    model_adjoint = model.in_season(model_adjoint, window.inputs)
    tape = Tape(
        steps, model_adjoint, obs_adjoint, model_total.result(model_adjoint), obs_total.result(obs_adjoint)
    )
    filter_mean = torch.stack([step.mean[:, 0] for step in steps])
    result = Smoothed(mean[:, :, 0], variance.clamp(min=0), filter_mean, log_likelihood)
    result.initial_covariance, result.pairs = initial, stack_pairs(pairs[::-1])
    return with_statistics(result, model, window, tape)


def with_statistics(result: Smoothed, model: StateSpaceModel, window: Window, tape: Tape) -> Smoothed:
    """With the tape, and the scatters of Q and R that follow from it."""
    return replace(
        result,
        model_scatter=scatter_from_excess(model.model_error, tape.model_excess, window.transitions.sum(0)),
        obs_scatter=scatter_from_excess(model.obs_error, tape.obs_excess, window.scored.sum(0)),
        tape=tape,
    )


class Excess:
    """Σ weight (adjoint adjointᵀ - curvature) over time, for a covariance that is learned."""

    def __init__(self, covariance: Covariance, weights: Tensor) -> None:
        self.covariance, self.weights = covariance, weights.double()
        self.expected: Tensor | float = 0.0

    @classmethod
    def of(cls, model: StateSpaceModel, window: Window) -> tuple["Excess", "Excess"]:
        """For Q and for R."""
        scored = window.scored[..., None, None]
        return cls(model.model_error, scored * window.gaps), cls(model.obs_error, scored)

    def add(self, k: int, curvature: Tensor) -> None:
        if self.covariance.learned and self.covariance.is_diagonal:
            self.expected = self.expected + self.weights[k, :, 0] * diagonal(curvature)
        elif self.covariance.learned:
            self.expected = self.expected + self.weights[k] * curvature

    def result(self, adjoints: Tensor) -> Tensor | None:
        if not self.covariance.learned:
            return None
        weighted = (self.weights.sqrt() * adjoints)[:, :, 0].transpose(0, 1)
        return self.covariance.scatter(weighted) - self.expected


def scatter_from_excess(covariance: Covariance, excess: Tensor | None, count: Tensor) -> Tensor | None:
    """count · C + C excess C: the expected scatter of (batch,) ``count`` errors of covariance C."""
    if excess is None:
        return None
    entries, count = covariance.entries().double(), count.view(-1, *[1] * (excess.ndim - 1))
    if covariance.is_matrix:
        return count * entries + entries @ (excess + excess.mT) @ entries / 2
    return count * entries + entries**2 * excess


def _pair(
    model: StateSpaceModel,
    before: KalmanStep,
    step: KalmanStep,
    row: Row,
    adjoint: Tensor,
    curvature: Tensor,
    members: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Members of the smoothed state before a transition, and the expected state after it given each.

    Their plain averages are posterior moments: exactly with more members than variables, else on average.
    """
    cross = before.covariance @ step.tangent.mT
    values, vectors = torch.linalg.eigh(before.covariance - cross @ curvature @ cross.mT)
    spread = values.clamp(min=0).sqrt().unsqueeze(-2)
    if members > model.size:
        white = sigma_points(members, model.size, adjoint) * (members / (members - 1)) ** 0.5
    else:
        white = normal((len(adjoint), (members + 1) // 2, model.size), adjoint, generator)
        white = torch.cat([white, -white], -2)
    resolved = spread > spread.amax(-1, keepdim=True) * torch.finfo(adjoint.dtype).eps ** 0.5
    start = before.mean + adjoint @ cross.mT + (white * spread) @ vectors.mT
    adjoints = adjoint - torch.where(resolved, white / spread, 0) @ vectors.mT @ cross @ curvature
    errors = model.in_season(model.model_error.multiply(model.in_season(adjoints, row.inputs)), row.inputs)
    return start, model.dynamics(start, row.inputs, row.gap) + row.gap * errors

"""The proposals that finish EM: damped Newton steps on the likelihood, and how they adapt."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.distributed import total
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.errors import DivergenceError
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em import mstep
from surrogate.learning.newton.jacobians import weight_jacobian
from surrogate.learning.newton.quadratic import Quadratic, Sensitivities, jeffreys_exponent, newton_unknowns
from surrogate.learning.newton.quasi_newton import quasi_newton
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

FIRST_DAMPING = 1e-3
MAX_STRETCH = 2.5
EXACT_SCORE_SIZE, EXACT_SCORE_VALUES = 16, 30_000
"""Up to so many variables and observed values, differentiating the filter itself is cheap enough for the last steps."""


@dataclass
class RefinementState:
    score: Tensor | None = None
    information: Tensor | None = None
    """At the model as it stands, as is ``score``."""
    origin: Tensor | None = None
    """The coordinates at which those two were found."""
    damping: float = FIRST_DAMPING
    promised: float = math.inf
    """The gain that the next proposal should bring."""
    reach: float = 1.0
    """The share of the Newton step that is taken."""
    stretch: float = 1.0
    """The factor on the steps of the variances."""
    exact: bool = False
    """Whether the score comes from differentiating the filter, gains included."""


@dataclass(frozen=True)
class Refinement:
    """Its methods leave the proposal in the model's parameters."""

    model: StateSpaceModel
    estep: EStep
    prior: WeightPrior
    state: RefinementState
    jeffreys: bool
    lbfgs_steps: int

    def propose(self, posterior: Posterior, found: Sensitivities, generator: torch.Generator) -> None:
        """``generator`` is in the state in which the E-step got it."""
        model, state, unknowns = self.model, self.state, found.unknowns
        score, information = found.result()
        if state.exact:
            score = self._exact_score(unknowns.coordinates(model), score, generator)
        origin = unknowns.coordinates(model).get()
        if state.origin is not None and state.score is not None:
            step = origin - state.origin
            if state.exact or not found.weight_count:
                information = _secant(information, step, state.score - score)
            else:
                # The likelihood levels off as a variance shrinks, so Newton's steps in its log fall short.
                old, new = ((s * step)[found.weight_count :].sum() for s in (state.score, score))
                state.stretch = min(1.6 * state.stretch, MAX_STRETCH) if new > 0.15 * old > 0 else 1.0
        state.score, state.information, state.origin = score, information, origin
        quadratic = self.quadratic()
        quadratic.adapt_prior(state.damping)
        step, state.promised, _ = quadratic.solve(state.damping)
        step, state.promised = state.reach * step, state.promised * state.reach * (2 - state.reach)
        if not state.exact:
            step = quadratic.bounded(torch.where(quadratic.scales, state.stretch * step, step))
        if found.keep:
            state.promised += quasi_newton(
                model, found.batches, self.prior, state.damping, self.lbfgs_steps, generator
            )
        self._take(quadratic, step, posterior)
        if posterior.model_scatter is not None and not unknowns.model_error:
            model.model_error.maximize(posterior.model_scatter, posterior.transitions, self.jeffreys)
        if posterior.obs_scatter is not None and not unknowns.obs_error:
            model.obs_error.maximize(posterior.obs_scatter, len(self.estep.record), self.jeffreys)
        mstep.maximize_initial(model, posterior, self.estep.record)

    def reward(self, gain: float, first_try: bool) -> None:
        """Damp less after a step that kept its promise, and more after one that fell well short."""
        kept = gain / max(self.state.promised, 1e-300)
        if first_try and kept > 0.5:
            self.state.reach = min(1.0, 1.5 * self.state.reach)
        self.state.damping = max(
            self.state.damping * (0.2 if kept > 0.75 else 0.7 if kept > 0.25 else 2), 1e-5
        )

    def retreat(self, origin: Tensor, rejected: Tensor) -> None:
        """From the model as it stands, a shorter step that is nearer to the gradient."""
        self.state.damping, self.state.stretch = max(self.state.damping, 1e-3) * 4, 1.0
        quadratic = self.quadratic()
        step, promised, _ = quadratic.solve(self.state.damping)
        self.state.reach /= 2
        self.state.promised = promised * self.state.reach if quadratic.count else self.state.promised / 3
        Coordinates(self.model).set(origin.lerp(rejected, 1 / 3))
        quadratic.coordinates.set(quadratic.origin + step * self.state.reach)

    def quadratic(self, coupled: bool = False) -> Quadratic:
        state = self.state
        assert state.score is not None and state.information is not None
        return Quadratic(
            self.model, self.prior, state.score, state.information, self.jeffreys, coupled or state.exact
        )

    def log_posterior(self, log_likelihood: float) -> float:
        """What the steps climb, for the model as it stands."""
        value = log_likelihood - self.prior.cost(Coordinates(self.model.dynamics).get())
        for covariance in self.model.model_error.learned_parts() + self.model.obs_error.learned_parts():
            if self.jeffreys:
                value -= jeffreys_exponent(covariance) * covariance.log_variance.sum().item()
        return value

    def affords_exact_score(self, observations: int) -> bool:
        model = self.model
        return (
            model.size <= EXACT_SCORE_SIZE
            and observations <= EXACT_SCORE_VALUES
            and model.dynamics.differentiable
            and isinstance(self.estep.smoother, EnRTS)  # Iterative ones have a likelihood of their own.
            and newton_unknowns(model).weights
        )

    def _exact_score(self, coordinates: Coordinates, fallback: Tensor, generator: torch.Generator) -> Tensor:
        score = torch.zeros_like(fallback)
        try:
            for part in self.estep.log_likelihoods(self.model, generator):
                score += coordinates.gradient(part)
        except DivergenceError:
            score += torch.nan
        score = total(score)
        return score if score.isfinite().all() else fallback

    def _take(self, quadratic: Quadratic, step: Tensor, posterior: Posterior) -> None:
        if quadratic.count and self.model.dynamics.differentiable:
            weights = _straighten(
                self.model,
                step[: quadratic.count],
                quadratic,
                self.state.damping,
                posterior.filter_mean,
                self.estep.record,
            )
            step = torch.cat([weights, step[quadratic.count :]])
        quadratic.coordinates.set(quadratic.origin + step)


def _secant(information: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """One BFGS update with Powell's damping: the curvature met along the last step corrects the expected one."""
    expected = information @ step
    assumed, met = step @ expected, step @ change
    if not assumed > 1e-12:
        return information
    if met < 0.3 * assumed:
        change = expected.lerp(change, 0.7 * assumed / (assumed - met))
    return information - expected.outer(expected) / assumed + change.outer(change) / (step @ change)


@torch.no_grad()
def _straighten(
    model: StateSpaceModel, step: Tensor, quadratic: Quadratic, damping: float, states: Tensor, record: Record
) -> Tensor:
    """Bend a step of the weights so that it changes F as its linearization says (geodesic acceleration).

    Products of weights curve a network's path. The correction is a few Gauss-Newton steps on a sample of
    states, which costs far less than the E-steps that would otherwise be rejected.
    """
    weights, origin = Coordinates(model.dynamics), quadratic.origin[: len(step)]
    forced = model.dynamics.forced or model.size
    count = min(len(record) - 1, max(8, math.ceil(max(10 * len(step), 2000) / forced)))
    rows = torch.linspace(1, len(record) - 1, count, device="cpu").long()
    x, inputs = states[rows - 1, None], record.interval_inputs(rows)
    inputs, gap = None if inputs is None else inputs[:, None].to(x), x.new_ones(count, 1, 1)

    def forecast(change: Tensor) -> Tensor:
        weights.set(origin + change)
        return model.dynamics(x, inputs)[..., :forced].flatten().double().cpu()

    start = forecast(0 * step)
    aim = start + (forecast(0.02 * step) - forecast(-0.02 * step)) / 0.04
    miss = aim - forecast(step)
    if not miss.norm() > 0.02 * (aim - start).norm():
        return step
    slopes = weight_jacobian(model.dynamics, x, inputs, gap).movedim(1, 0).flatten(1).double().cpu()
    normal, information = slopes @ slopes.T, quadratic.information.diagonal()[: len(step)]
    # The prior and the damping, in the units of this unweighted sample.
    unit = (normal.diagonal() / (information + 1e-300)).median()
    normal.diagonal().mul_(1 + max(damping, 1e-5)).add_(unit * quadratic.prior.precision + 1e-300)
    factor, failed = torch.linalg.cholesky_ex(normal)
    for _ in range(0 if failed else 3):
        bent = step + torch.cholesky_solve((slopes @ miss)[:, None], factor)[:, 0]
        left = aim - forecast(bent)
        if not left.norm() < miss.norm():
            break
        step, miss = bent, left
    return step

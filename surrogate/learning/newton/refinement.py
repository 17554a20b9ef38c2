"""The proposals that finish EM: damped Newton steps on the likelihood, and how they adapt.

They are this package's own addition to Bocquet et al. 2020.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.assimilation.smoothers.rts import EnRTS
from surrogate.learning.em import mstep
from surrogate.learning.newton.corrections import GEODESIC_ACCURACY, geodesic_correction, secant_update
from surrogate.learning.newton.jacobians import TorchForecasts
from surrogate.learning.newton.quadratic import Quadratic, Sensitivities, jeffreys_cost, newton_unknowns
from surrogate.learning.newton.quasi_newton import quasi_newton
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

FIRST_DAMPING, MIN_DAMPING = 1e-3, 1e-5
"""The information is sampled and holds the gains fixed, so its faintest directions always need some damping."""
GOOD_RATIO, FAIR_RATIO, POOR_RATIO = 0.75, 0.5, 0.25
"""Of a step's gain to its predicted gain."""
OVER_RELAXATION_GROWTH, MAX_OVER_RELAXATION, SLOPE_LEFT = 1.6, 2.5, 0.15
"""The variances' steps grow by the first, up to the second, while that share of their slope outlasts a step."""
POWELL_SHARE = 0.3
"""Of the curvature that a secant update leaves. More than Powell's 0.2, since the score may be inexact."""
EXACT_SCORE_SIZE, EXACT_SCORE_VALUES = 16, 30_000
"""Up to so many variables and observed values, differentiating the filter itself is cheap enough for the last steps."""


@dataclass
class NewtonState:
    """What the Newton steps remember. ``score`` is (unknown,), and ``information`` (unknown, unknown)."""

    score: Tensor | None = None
    information: Tensor | None = None
    """At the model as it stands, as is ``score``."""
    origin: Tensor | None = None
    """The coordinates at which those two were found."""
    damping: float = FIRST_DAMPING
    predicted_gain: float = math.inf
    """The gain that the next proposal should bring."""
    step_size: float = 1.0
    """The share of the Newton step that is taken."""
    over_relaxation: float = 1.0
    """The factor on the steps of the variances."""
    exact_score: bool = False
    """Whether the score comes from differentiating the filter, gains included."""

    def restart(self) -> None:
        self.score, self.information, self.origin = None, None, None
        self.step_size, self.damping = 1.0, min(self.damping, FIRST_DAMPING)


@dataclass(frozen=True)
class Refinement:
    """Levenberg-Marquardt steps from the ``model`` as it stands, with their memory in ``state``."""

    model: StateSpaceModel
    estep: EStep
    prior: WeightPrior
    state: NewtonState
    jeffreys: bool
    lbfgs_steps: int

    def propose(self, posterior: Posterior, found: Sensitivities, generator: torch.Generator) -> None:
        """Move the model to the next proposal. ``generator`` is in the state in which the E-step got it."""
        model, state, unknowns = self.model, self.state, found.unknowns
        coordinates, (score, information) = unknowns.coordinates(model), found.result()
        if state.exact_score:
            value, exact = coordinates.summed(self.estep.log_likelihoods(model, generator))
            score = exact if math.isfinite(value) and exact.isfinite().all() else score
        origin = coordinates.get()
        if state.origin is not None and state.score is not None:
            step = origin - state.origin
            if state.exact_score or not found.weight_count:
                change = (state.score - score).numpy()
                information = torch.from_numpy(
                    secant_update(information.numpy(), step.numpy(), change, POWELL_SHARE)
                )
            else:
                # The likelihood levels off as a variance shrinks, so Newton's steps in its log fall short.
                old, new = ((s * step)[found.weight_count :].sum() for s in (state.score, score))
                grown = min(OVER_RELAXATION_GROWTH * state.over_relaxation, MAX_OVER_RELAXATION)
                state.over_relaxation = grown if new > SLOPE_LEFT * old > 0 else 1.0
        state.score, state.information, state.origin = score, information, origin
        quadratic = self.quadratic()
        quadratic.adapt_prior(state.damping)
        step, gain, _ = quadratic.solve(state.damping)
        step, state.predicted_gain = state.step_size * step, gain * state.step_size * (2 - state.step_size)
        if not state.exact_score:
            step = quadratic.bounded(torch.where(quadratic.scales, state.over_relaxation * step, step))
        if found.keep:
            state.predicted_gain += quasi_newton(
                model, found.batches, self.prior, state.damping, self.lbfgs_steps, generator
            )
        if (count := quadratic.count) and model.dynamics.differentiable:
            states, record = posterior.filter_mean, self.estep.record
            step[:count] = _straightened(
                step[:count], quadratic, state.damping, states, record, found.jacobian
            )
        quadratic.coordinates.set(quadratic.origin + step)
        rest = replace(posterior, model_scatter=None) if unknowns.model_error else posterior
        rest = replace(rest, obs_scatter=None) if unknowns.obs_error else rest
        mstep.maximize_errors(model, rest, len(self.estep.record), self.jeffreys)
        mstep.maximize_initial(model, posterior, self.estep.record)

    def accept(self, gain: float, negligible: float, first_try: bool, observations: int) -> None:
        """Damp less after a step that gained as predicted, and more after one that fell well short."""
        state = self.state
        ratio = gain / max(state.predicted_gain, 1e-300)
        if first_try and ratio > FAIR_RATIO:
            state.step_size = min(1.0, 1.5 * state.step_size)
        factor = 0.2 if ratio > GOOD_RATIO else 0.7 if ratio > POOR_RATIO else 2
        state.damping = max(state.damping * factor, MIN_DAMPING)
        if gain < FAIR_RATIO * state.predicted_gain - negligible:
            # The score misled: sharpen it if that is affordable, and make no secant update from it.
            state.exact_score |= self.affords_exact_score(observations)
            state.origin = None

    def reject(self, shortened: Tensor) -> Tensor:
        """A shorter proposal, nearer to the gradient. Parameters that it does not cover are as in ``shortened``."""
        state, everything = self.state, Coordinates(self.model)
        state.damping, state.over_relaxation = max(state.damping, FIRST_DAMPING) * 4, 1.0
        quadratic = self.quadratic()
        step, gain, _ = quadratic.solve(state.damping)
        state.step_size /= 2
        state.predicted_gain = gain * state.step_size if quadratic.count else state.predicted_gain / 3
        with everything.restored():
            everything.set(shortened)
            quadratic.coordinates.set(quadratic.origin + step * state.step_size)
            return everything.get()

    def quadratic(self) -> Quadratic:
        score, information = self.state.score, self.state.information
        assert score is not None and information is not None
        return Quadratic(self.model, self.prior, score, information, self.jeffreys, self.state.exact_score)

    def log_posterior(self, log_likelihood: float) -> float:
        """What the steps climb, for the model as it stands."""
        value = log_likelihood - self.prior.cost(Coordinates(self.model.dynamics).get())
        return value - jeffreys_cost(self.model) if self.jeffreys else value

    def affords_exact_score(self, observations: int) -> bool:
        model = self.model
        return (
            model.size <= EXACT_SCORE_SIZE
            and observations <= EXACT_SCORE_VALUES
            and model.dynamics.differentiable
            and isinstance(self.estep.smoother, EnRTS)  # Iterative ones have a likelihood of their own.
            and newton_unknowns(model).weights
        )


def _straightened(
    step: Tensor,
    quadratic: Quadratic,
    damping: float,
    states: Tensor,
    record: Record,
    jacobian: Callable[..., Tensor],
) -> Tensor:
    """The geodesic correction of a step of the weights, on a sample of the filter's ``states``."""
    model, weights = quadratic.model, len(step)
    count = min(
        len(record) - 1, max(8, math.ceil(max(10 * weights, 2000) / (model.dynamics.forced or model.size)))
    )
    rows = torch.linspace(1, len(record) - 1, count, device="cpu").long()
    x, inputs = states[rows - 1, None], record.interval_inputs(rows)
    inputs = None if inputs is None else inputs[:, None].to(x)
    forecasts = TorchForecasts(model.dynamics, x, inputs, x.new_ones(count, 1, 1), jacobian)
    origin, information = (
        part[:weights].numpy() for part in (quadratic.origin, quadratic.information.diagonal())
    )
    precision, damping = quadratic.prior.precision.numpy(), max(damping, MIN_DAMPING)
    bent, _ = geodesic_correction(
        step.numpy(), origin, forecasts, information, precision, damping, GEODESIC_ACCURACY
    )
    return torch.from_numpy(bent)

"""What all stages of EM do in an iteration: try a proposal, keep or reject it, and make the next."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.checks import require_smoothable_error
from surrogate.learning.em.ensemble_mstep import EnsembleFit
from surrogate.learning.em.mstep import fit_weights, maximize
from surrogate.learning.em.validation import Validation, ValidationState
from surrogate.learning.learner import Learner, Progress
from surrogate.learning.newton.quadratic import Sensitivities, newton_unknowns
from surrogate.learning.newton.refinement import NewtonState, Refinement
from surrogate.learning.prior import CLOSED, FIRST, WEAK, WeightPrior, weight_information
from surrogate.registry import Count, Natural, NonNegative
from surrogate.statespace.model import StateSpaceModel

MAX_REJECTIONS = 5
"""In a row. By then a step is a small part of the first, and its direction is at fault."""
SHORTENING = 1 / 3
"""The share of a rejected step that is tried next, in the parameters that Newton's step does not cover."""
SLACK, NONLINEAR_SLACK = 1000, 3000
"""A network can gain for ever, so the tolerance counts each weight under the prior as so many observations."""
PART_ROWS, PART_VALUES, PART_VALUES_PER_PARAMETER = 100, 30_000, 200
"""The least that a part of the record must hold to determine the parameters roughly."""


@dataclass
class Fit:
    """What the last E-step that was kept found of the model as it stands."""

    log_likelihood: float = 0.0
    observations: int = 1
    loss: float = 0.0
    seam_mismatch: float = 0.0
    """The RMS of ``Posterior.seams``."""


@dataclass
class Trial:
    """The next step, and how the last ones fared."""

    proposal: Tensor | None = None
    """All parameters, as the next iteration will try them. None: the model has yet to be tried itself."""
    rejections: int = 0
    """In a row, as are ``small_gains``."""
    small_gains: int = 0


@dataclass
class CompiledState:
    """What a Newton step of the compiled path depends on, besides the parameters and the prior."""

    damping: float = 1e-4
    gain: float = math.inf
    predicted_gain: float = math.inf
    small_gains: int = 0
    information: Tensor | None = None
    """None: to be summed anew."""
    ending: Literal["converged", "stalled"] | None = None
    """Converged: a step neither gains nor predicts more than the tolerance. Stalled: none gains what it predicts."""


@dataclass
class EMProgress(Progress):
    """With the state of each stage in a group of its own."""

    rows: int = 0
    """How much of the record is in use."""
    m_steps: int = 0
    """M-steps kept so far, which end the warm-up."""
    fit: Fit = field(default_factory=Fit)
    trial: Trial = field(default_factory=Trial)
    validation: ValidationState = field(default_factory=ValidationState)
    newton: NewtonState = field(default_factory=NewtonState)
    compiled: CompiledState = field(default_factory=CompiledState)
    """Both paths keep all of this, so either can go on from a checkpoint of the other."""


class Ascent(Learner):
    """The steps that the stages of EM direct. ``EM`` says what the arguments mean."""

    progress: EMProgress

    def __init__(
        self,
        model: StateSpaceModel,
        estep: EStep,
        seed: int,
        iterations: Count = 60,
        tolerance: NonNegative = 1e-5,
        scheme: Literal["approximate", "full"] = "approximate",
        samples: Count | None = None,
        lbfgs_steps: Count = 40,
        jeffreys: bool = False,
        prior: NonNegative | None = None,
        refine: bool | None = None,
        warm_up: Natural = 2,
        prune: bool = True,
        parameter_members: Count | None = None,
        budget: NonNegative | None = None,
    ) -> None:
        super().__init__(model, estep, seed, iterations)
        self.seconds = budget
        self.record, self.tolerance, self.lbfgs_steps = estep.record, tolerance, lbfgs_steps
        self.jeffreys, self.warm_up, self.prunes = jeffreys, warm_up, prune
        self.members = 0 if scheme == "approximate" else samples or max(2, min(2 * model.size, 16))
        self.parameter_members = parameter_members or (None if model.dynamics.differentiable else 32)
        self.linearizable = estep.smoother.keeps_tape(estep.filter)
        self.refine = self.linearizable if refine is None else refine
        self.prior = WeightPrior(model.dynamics, prior, FIRST if self.newton_moves_weights else WEAK)
        if samples and scheme == "approximate":
            raise InputError("method.samples is for method.scheme=full. Add that, or drop it.")
        require_smoothable_error(model, estep.filter)
        if self.refine and not self.linearizable:
            raise InputError(
                "method.refine=true needs a filter and smoother that can be linearized, and these cannot. "
                "Use the default ones, or method.refine=false."
            )
        if model.dynamics.weights() and model.model_error.is_zero:
            if not self.refine:
                raise InputError("With model_error.std=0 the M-step cannot move. Leave Q to be learned.")
            self.warm_up = 0
        self.progress, self.first_errors = EMProgress(rows=len(self.record)), self.errors.get()
        if self.refine:
            self.progress.rows = self._first_rows()

    @property
    def refining(self) -> bool:
        """Whether the proposals are Newton steps, and no longer M-steps."""
        return self.refine and self.progress.m_steps >= self.warm_up

    @property
    def validating(self) -> bool:
        return self.progress.validation.level is not None

    @property
    def newton_moves_weights(self) -> bool:
        return self.refine and newton_unknowns(self.model).weights

    @property
    def refinement(self) -> Refinement:
        state = self.progress.newton
        return Refinement(self.model, self.estep, self.prior, state, self.jeffreys, self.lbfgs_steps)

    @property
    def validation(self) -> Validation:
        return Validation(self.model, self.estep, self.record, self.prior, self.progress.validation)

    def step(self) -> None:
        """Run the E-step on the proposal, and keep that unless the log-posterior falls."""
        progress, trial, everything = self.progress, self.progress.trial, Coordinates(self.model)
        if trial.proposal is None:
            self._keep(*self._expect())
        assert trial.proposal is not None
        origin, starts = everything.get(), self.estep.starts
        before, was_refining = self.refinement.log_posterior(progress.fit.log_likelihood), self.refining

        everything.set(trial.proposal)
        progress.m_steps += not was_refining
        try:
            posterior, sensitivities = self._expect()
            gain = self.refinement.log_posterior(posterior.log_likelihood) - before
        except DivergenceError:
            gain = -math.inf
        negligible = self.negligible_gain()
        # Plain EM is left as published: an ensemble's E-step is no exact one, and need not always climb.
        if gain >= -negligible or (not self.refine and gain > -math.inf):
            if was_refining:
                self.refinement.accept(gain, negligible, not trial.rejections, progress.fit.observations)
            trial.rejections, trial.small_gains = 0, trial.small_gains + 1 if abs(gain) <= negligible else 0
            self._keep(posterior, sensitivities)
        else:
            everything.set(origin)
            self.estep.starts = starts
            progress.m_steps -= not was_refining
            self._reject(origin.lerp(trial.proposal, SHORTENING))

    def negligible_gain(self) -> float:
        """The largest change of the log-likelihood that means nothing."""
        prior, fit = self.prior, self.progress.fit
        slack = NONLINEAR_SLACK if prior.gated and prior.gate_strength < CLOSED else SLACK
        return self.tolerance * (fit.observations + slack * int(prior.precision.count_nonzero()))

    def restart(self) -> None:
        """Forget what was measured: the likelihood or its score is about to be computed in another way."""
        self.progress.trial = Trial()
        self.progress.newton.restart()

    def use_rows(self, rows: int) -> None:
        """Go on with so many of the record's first rows."""
        self.progress.rows, self.estep.starts = rows, {}
        self.restart()

    def draws(self) -> torch.Generator:
        """Refinement compares likelihoods, so it gives every pass the same random numbers."""
        return self.generator(0 if self.refine else self.progress.iteration)

    def m_step(self, posterior: Posterior) -> float:
        """The M-step, in place. Returns its loss."""
        count, record = self.parameter_members, self.estep.record
        fit = EnsembleFit(count, self.generator(self.progress.iteration + 2**20)) if count else fit_weights
        return maximize(self.model, posterior, record, self.prior, self.lbfgs_steps, self.jeffreys, fit)

    def weight_covariance(self) -> Tensor | None:
        if not (newton_unknowns(self.model).weights and self.linearizable):
            return None
        if (state := self.progress.newton).information is None:
            state.score, state.information = Sensitivities.of(self.model, self.estep, self.generator())
        return self.refinement.quadratic().weight_covariance()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"prior": self.prior.state_dict()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.prior.load_state_dict(state["prior"])
        self.estep.record = self.record.head(self.progress.rows)

    def make_safer(self) -> str:
        self.restart()
        return super().make_safer()

    def _first_rows(self) -> int:
        """Those that validation fits, if it is called for; else a part, if that is much less than the record."""
        per_row = self.record.values_per_row()
        self.validation.begin(per_row * len(self.record))
        if self.validating:
            return self.validation.fitted_rows
        values = max(PART_VALUES, PART_VALUES_PER_PARAMETER * len(Coordinates(self.model)))
        rows = max(PART_ROWS, round(values / per_row))
        return rows if 2 * rows < len(self.record) else len(self.record)

    def _expect(self) -> tuple[Posterior, Sensitivities | None]:
        self.ensure_precision()
        self.estep.record = self.record.head(self.progress.rows)
        found = Sensitivities(self.model, self.estep) if self.refining else None
        return self.estep.run(self.model, self.draws(), 0 if self.refining else self.members, found), found

    def _keep(self, posterior: Posterior, found: Sensitivities | None) -> None:
        """Take the model as it stands, and work out where to go from it."""
        progress, everything, self.posterior = self.progress, Coordinates(self.model), posterior
        progress.fit = fit = Fit(posterior.log_likelihood, posterior.observations or 1)
        if posterior.seams is not None:
            fit.seam_mismatch = posterior.seams.square().mean().sqrt().item()
        if progress.m_steps > 1 and not self.newton_moves_weights:
            self.prior.adapt_roughly(weight_information(self.model, progress.rows))
        with everything.restored():
            if found is None:
                fit.loss = self.m_step(posterior)
            else:
                fit.loss = -self.refinement.log_posterior(fit.log_likelihood) / fit.observations
                self.refinement.propose(posterior, found, self.draws())
            progress.trial.proposal = everything.get()

    def _reject(self, shortened: Tensor) -> None:
        trial = self.progress.trial
        trial.rejections += 1
        if not self.refining and trial.rejections >= MAX_REJECTIONS:
            raise DivergenceError(
                "The filter diverges after each M-step, however much the step is shortened."
            )
        trial.proposal = self.refinement.reject(shortened) if self.refining else shortened

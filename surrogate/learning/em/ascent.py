"""What all stages of EM do in an iteration: try a proposal, keep or reject it, and make the next."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.estep import Posterior
from surrogate.errors import DivergenceError
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em import mstep
from surrogate.learning.em.ensemble_mstep import EnsembleFit
from surrogate.learning.em.validation import Validation, ValidationState
from surrogate.learning.learner import Learner, Progress
from surrogate.learning.newton.quadratic import Sensitivities, newton_unknowns
from surrogate.learning.newton.refinement import NewtonState, Refinement
from surrogate.learning.prior import CLOSED, WeightPrior, weight_information
from surrogate.statespace.record import Record

MAX_REJECTIONS = 5
SHORTENING = 1 / 3
"""The share of a rejected step that is tried next, in the parameters that Newton's step does not cover."""
SLACK, NONLINEAR_SLACK = 1000, 3000
"""A network can gain for ever, so the tolerance counts each weight under the prior as so many observations."""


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
class EMProgress(Progress):
    rows: int = 0
    """How much of the record is in use."""
    m_steps: int = 0
    """M-steps kept so far, which end the warm-up."""
    fit: Fit = field(default_factory=Fit)
    trial: Trial = field(default_factory=Trial)
    validation: ValidationState = field(default_factory=ValidationState)
    newton: NewtonState = field(default_factory=NewtonState)


class Ascent(Learner):
    """The steps that ``stages`` direct. ``EM`` sets the attributes, and says what they mean."""

    progress: EMProgress
    record: Record
    prior: WeightPrior
    first_errors: Tensor
    tolerance: float
    refine: bool
    linearizable: bool
    jeffreys: bool
    prunes: bool
    warm_up: int
    lbfgs_steps: int
    members: int
    parameter_members: int | None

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
        prior = self.prior
        slack = NONLINEAR_SLACK if prior.gated and prior.gate_strength < CLOSED else SLACK
        return self.tolerance * (
            self.progress.fit.observations + slack * int(prior.precision.count_nonzero())
        )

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

    def maximize(self, posterior: Posterior) -> float:
        """The M-step, in place. Returns its loss."""
        count, generator = self.parameter_members, self.generator(self.progress.iteration + 2**20)
        fit = EnsembleFit(count, generator) if count else mstep.fit_weights
        return mstep.maximize(
            self.model, posterior, self.estep.record, self.prior, self.lbfgs_steps, self.jeffreys, fit
        )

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
                fit.loss = self.maximize(posterior)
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

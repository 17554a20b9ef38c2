"""Batch expectation-maximization (Bocquet et al. 2020), finished by Newton steps on the likelihood."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import DivergenceError, InputError
from surrogate.learning.checks import require_smoothable_error
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em import mstep
from surrogate.learning.em.embedding import start_from_delays
from surrogate.learning.em.ensemble_mstep import EnsembleFit
from surrogate.learning.em.pruning import try_pruning
from surrogate.learning.em.relaxation import loosen
from surrogate.learning.em.validation import Selection, SelectionState
from surrogate.learning.learner import Learner, Progress
from surrogate.learning.newton.quadratic import Sensitivities, newton_unknowns
from surrogate.learning.newton.refinement import FIRST_DAMPING, Refinement, RefinementState
from surrogate.learning.prior import CLOSED, FIRST, WEAK, WeightPrior, weight_information
from surrogate.registry import Count, Natural, NonNegative, register
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading

MAX_REJECTIONS = 5


@dataclass
class EMProgress(Progress, RefinementState, SelectionState):
    rows: int = 0
    """How much of the record is in use."""
    m_steps: int = 0
    """M-steps kept so far."""
    log_likelihood: float = 0.0
    """Of the model as it stands."""
    observations: int = 1
    loss: float = 0.0
    proposal: Tensor | None = None
    """All parameters, as the next iteration will try them. None: the model has yet to be tried itself."""
    seams: float = 0.0
    rejections: int = 0
    small_gains: int = 0


@register("method", "em")
class EM(Learner):
    """Each iteration tries a proposal with an E-step, keeps or rejects it, and makes the next proposal.

    Proposals come from the M-step. EM crawls once Q is small, so with ``refine`` only the first ``warm_up``
    do, and the rest are Newton steps, which are kept only if the likelihood does not fall. Far from the
    optimum a part of the record points the way as well as all of it, so refinement also starts on a part.
    """

    sharded = stationary = True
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
    ) -> None:
        super().__init__(model, estep, seed, iterations)
        self.tolerance, self.lbfgs_steps = tolerance, lbfgs_steps
        self.jeffreys, self.warm_up, self.prunes = jeffreys, warm_up, prune
        self.members = 0 if scheme == "approximate" else samples or max(2, min(2 * model.size, 16))
        self.linearizable = estep.smoother.keeps_tape(estep.filter)
        self.refine = self.linearizable if refine is None else refine
        self.record = estep.record
        self.prior = WeightPrior(model.dynamics, prior, FIRST if self._newton_moves_weights else WEAK)
        if samples and scheme == "approximate":
            raise InputError("method.samples is for method.scheme=full. Add that, or drop it.")
        self._check()
        self.parameter_members = parameter_members or (None if model.dynamics.differentiable else 32)
        if model.dynamics.weights() and model.model_error.is_zero:
            self.warm_up = 0
        self.progress, self.first_errors = EMProgress(), self.errors.get()
        per_row = self.record.values_per_row()
        if self.refine:
            self.selection.begin(per_row * len(self.record))
        self.progress.rows = self._first_rows(per_row)

    @property
    def refining(self) -> bool:
        return self.refine and self.progress.m_steps >= self.warm_up

    @property
    def _newton_moves_weights(self) -> bool:
        return self.refine and newton_unknowns(self.model).weights

    @property
    def refinement(self) -> Refinement:
        return Refinement(self.model, self.estep, self.prior, self.progress, self.jeffreys, self.lbfgs_steps)

    @property
    def selection(self) -> Selection:
        return Selection(self.model, self.estep, self.record, self.prior, self.progress)

    def iterate(self) -> dict[str, float]:
        progress = self.progress
        if progress.iteration == 0:
            self._improve_first_guess()
        if progress.iteration + 2 >= self.iterations and progress.rows < len(self.record):
            if progress.stage is not None:
                self.selection.end()
            self._use_rows(len(self.record))
        everything = Coordinates(self.model)
        if progress.proposal is None:
            self._keep(*self._expect())
        assert progress.proposal is not None
        origin, starts = everything.get(), self.estep.starts
        before, was_refining = self.refinement.log_posterior(progress.log_likelihood), self.refining

        everything.set(progress.proposal)
        progress.m_steps += not was_refining
        try:
            posterior, sensitivities = self._expect()
            gain = self.refinement.log_posterior(posterior.log_likelihood) - before
        except DivergenceError:
            gain = -math.inf
        # Plain EM is left as published: an ensemble's E-step is no exact one, and need not always climb.
        if gain >= -self._noise() or (not self.refine and gain > -math.inf):
            if was_refining:
                self.refinement.reward(gain, first_try=not progress.rejections)
            misled = was_refining and gain < progress.promised / 2 - self._noise()
            progress.rejections = 0
            progress.small_gains = progress.small_gains + 1 if abs(gain) <= self._noise() else 0
            progress.exact |= misled and self.refinement.affords_exact_score(progress.observations)
            progress.origin = None if misled else progress.origin
            self._keep(posterior, sensitivities)
        else:
            everything.set(origin)
            self.estep.starts = starts
            progress.m_steps -= not was_refining
            self._retreat(origin, progress.proposal)
        figures = {"log_likelihood": progress.log_likelihood / progress.observations, "loss": progress.loss}
        figures["rows"] = progress.rows
        self._judge()
        return figures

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
        if self.progress.information is None:
            found = Sensitivities(self.model, self.estep)
            self.estep.run(self.model, self.generator(), visit=found)
            self.progress.score, self.progress.information = found.result()
        return self.refinement.quadratic().weight_covariance()

    def results(self) -> dict[str, Any]:
        return {"kept_linear": self.prior.gate_strength == CLOSED} if self.prior.gated else {}

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"prior": self.prior.state_dict()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.prior.load_state_dict(state["prior"])
        self.estep.record = self.record.head(self.progress.rows)

    def make_safer(self) -> str:
        self._restart()
        return super().make_safer()

    def _improve_first_guess(self) -> None:
        model, progress = self.model, self.progress
        loosen(self, EM)
        hidden = isinstance(model.observe, Leading) and model.observe.hidden and model.dynamics.weights()
        if hidden and start_from_delays(model, self.record, self.prior, progress.stage is not None):
            progress.stage, progress.rows = None, len(self.record)

    def _check(self) -> None:
        model = self.model
        require_smoothable_error(model, self.estep.filter)
        if self.refine and not self.linearizable:
            raise InputError(
                "method.refine=true needs a filter and smoother that can be linearized, and these cannot. "
                "Use the default ones, or method.refine=false."
            )
        if model.model_error.is_zero and model.dynamics.weights() and not self.refine:
            raise InputError("With model_error.std=0 the M-step cannot move. Leave Q to be learned.")

    def _first_rows(self, per_row: float) -> int:
        """Enough rows to determine the parameters roughly, if that is much less than the record."""
        if self.progress.stage is not None:
            return self.selection.fitted_rows
        rows = max(100, round(max(30_000, 200 * len(Coordinates(self.model))) / per_row))
        return rows if self.refine and 2 * rows < len(self.record) else len(self.record)

    def _noise(self) -> float:
        """Changes of the log-likelihood that mean nothing. A network can gain for ever, so its weights add slack."""
        prior = self.prior
        slack = 3000 if prior.gated and prior.gate_strength < CLOSED else 1000
        return self.tolerance * (self.progress.observations + slack * int(prior.precision.count_nonzero()))

    def _restart(self) -> None:
        """Forget what was measured: the likelihood or its score is about to be computed in another way."""
        progress = self.progress
        progress.proposal, progress.origin, progress.rejections, progress.small_gains = None, None, 0, 0
        progress.score, progress.information, progress.reach = None, None, 1.0
        progress.damping = min(progress.damping, FIRST_DAMPING)

    def _use_rows(self, rows: int) -> None:
        self.progress.rows, self.estep.starts = rows, {}
        self._restart()

    def _expect(self) -> tuple[Posterior, Sensitivities | None]:
        if self.model.obs_error.variances().min() < 1e-4:
            self.model.double()  # Σ⁻¹ d is a small difference of terms as large as R⁻¹ d.
        self.estep.record = self.record.head(self.progress.rows)
        found = Sensitivities(self.model, self.estep) if self.refining else None
        return self.estep.run(self.model, self._draws(), 0 if self.refining else self.members, found), found

    def _draws(self) -> torch.Generator:
        """Refinement compares likelihoods, so it gives every pass the same random numbers."""
        return self.generator(0 if self.refine else self.progress.iteration)

    def _keep(self, posterior: Posterior, found: Sensitivities | None) -> None:
        """Take the model as it stands, and work out where to go from it."""
        progress, everything = self.progress, Coordinates(self.model)
        progress.log_likelihood, progress.observations = posterior.log_likelihood, posterior.observations or 1
        progress.seams = 0.0 if posterior.seams is None else posterior.seams.square().mean().sqrt().item()
        self.posterior, origin = posterior, everything.get()
        if progress.m_steps > 1 and not self._newton_moves_weights:
            self.prior.adapt_roughly(weight_information(self.model, progress.rows))
        if found is None:
            progress.loss = self.maximize(posterior)
        else:
            progress.loss = -self.refinement.log_posterior(posterior.log_likelihood) / progress.observations
            self.refinement.propose(posterior, found, self._draws())
        progress.proposal = everything.get()
        everything.set(origin)

    def _retreat(self, origin: Tensor, rejected: Tensor) -> None:
        progress, everything = self.progress, Coordinates(self.model)
        progress.rejections += 1
        if self.refining:
            self.refinement.retreat(origin, rejected)
            progress.proposal = everything.get()
            everything.set(origin)
        elif progress.rejections < MAX_REJECTIONS:
            progress.proposal = origin.lerp(rejected, 1 / 3)
        else:
            raise DivergenceError(
                "The filter diverges after each M-step, however much the step is shortened."
            )

    def _judge(self) -> None:
        """Go on, begin to refine, take more of the record, close the seams, sharpen the score, or stop."""
        progress, model = self.progress, self.model
        partial = progress.rows < len(self.record)
        if not self.refining:
            if self.refine and (progress.rejections or progress.small_gains):
                progress.m_steps = self.warm_up
                self._restart()
            progress.converged = progress.small_gains >= 2
            return
        if progress.stage is not None:
            self._judge_stage()
            return
        # On a part, stop short of fitting its noise: each parameter gains half a unit from that alone.
        enough = max(self._noise(), len(Coordinates(model)) / 2 * partial)
        stuck = progress.small_gains >= 2 or progress.rejections >= MAX_REJECTIONS - 3 * partial
        sharpens = self.refinement.affords_exact_score(progress.observations) and not progress.exact
        if sharpens and progress.rejections and not partial:
            progress.exact = True  # A refused step shows that the gains matter.
            self._restart()
            return
        if not (stuck or progress.promised <= enough):
            return
        widened = (
            progress.seams > 0.4 - 0.2 * partial
            and self.estep.filter.deterministic
            and self.estep.widen(model)
        )
        if partial or widened:
            self._use_rows(len(self.record))
        elif sharpens:
            progress.exact = True
            self._restart()
        else:
            progress.converged = True
            self._prune()

    def _judge_stage(self) -> None:
        """A few steps show what a strength of the prior leads to; the linear stage has further to go."""
        progress = self.progress
        spent = progress.iteration - progress.stage_began
        if progress.promised <= 3 * self._noise() or spent >= (3 if progress.stage else self.warm_up + 5):
            if self.selection.judge(self._draws()):
                # Q and R that suit a linear model can be nearly singular, which Newton steps hardly undo.
                self.errors.set(self.first_errors)
                progress.m_steps, progress.exact = 0, False
            progress.stage_began = progress.iteration + 1
            self._use_rows(len(self.record) if progress.stage is None else progress.rows)

    def _prune(self) -> None:
        """The last step. It starts from the best weights known: the proposal's, unless one was just refused."""
        progress, everything = self.progress, Coordinates(self.model)
        if not self.prunes or self.prior.gate_strength == CLOSED or progress.proposal is None:
            return
        if (covariance := self.weight_covariance()) is None:
            return
        kept = everything.get()
        everything.set(kept if progress.rejections else progress.proposal)
        mode = Coordinates(self.model.dynamics).get()
        everything.set(kept)
        floor = progress.log_likelihood - self._noise()
        if pruned := try_pruning(self.model, self.estep, covariance, mode, floor, self._draws()):
            self.posterior, progress.log_likelihood = pruned, pruned.log_likelihood

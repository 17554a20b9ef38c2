"""Batch expectation-maximization (Bocquet et al. 2020), finished by Newton steps on the likelihood."""

from typing import Any, Literal

from surrogate.assimilation.estep import EStep
from surrogate.errors import InputError
from surrogate.learning.checks import require_smoothable_error
from surrogate.learning.coordinates import Coordinates
from surrogate.learning.em.ascent import Ascent, EMProgress
from surrogate.learning.em.embedding import start_from_delays
from surrogate.learning.em.perfect_model import start_with_model_error
from surrogate.learning.em.stages import present_stage
from surrogate.learning.prior import CLOSED, FIRST, WEAK, WeightPrior
from surrogate.registry import Count, Natural, NonNegative, register
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading

PART_ROWS, PART_VALUES, PART_VALUES_PER_PARAMETER = 100, 30_000, 200
"""The least that a part of the record must hold to determine the parameters roughly."""
LAST_ITERATIONS = 2
"""So many are kept for the whole record, whichever stage has been reached."""


@register("method", "em")
class EM(Ascent):
    """Each iteration tries a proposal with an E-step, keeps or rejects it, and makes the next proposal.

    Proposals come from the M-step. EM crawls once Q is small, so with ``refine`` only the first ``warm_up``
    do, and the rest are Newton steps, which are kept only if the likelihood does not fall. ``stages`` has
    the sequence.

    Args:
        model: Its parameters that require a gradient are learned, in place.
        estep: The smoother, on the training rows.
        seed: Of all random numbers.
        iterations: The most that are made.
        tolerance: The gain in log-likelihood, for each observed value, that counts as none.
        scheme: Whether the M-step fits the weights to the smoothed mean, or to posterior members.
        samples: The number of those members.
        lbfgs_steps: The most steps for the weights in one M-step.
        jeffreys: Whether Q and R have Jeffreys' prior.
        prior: The precision of the weights' prior. None learns it, and zero is no prior.
        refine: By default, wherever the filter can be linearized.
        warm_up: The M-steps before the first Newton step.
        prune: Whether products that the data cannot tell from zero are dropped at the end.
        parameter_members: So many perturbed runs replace derivatives in the M-step. By default 32 if the
            dynamics have no gradient.
    """

    sharded = stationary = True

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

    def iterate(self) -> dict[str, float]:
        progress = self.progress
        if progress.iteration == 0:
            self._improve_first_guess()
        if progress.iteration + LAST_ITERATIONS >= self.iterations and progress.rows < len(self.record):
            if self.validating:
                self.validation.end()
            self.use_rows(len(self.record))
        self.step()
        fit, rows = progress.fit, progress.rows
        figures = {"log_likelihood": fit.log_likelihood / fit.observations, "loss": fit.loss, "rows": rows}
        present_stage(self)(self)
        return figures

    def results(self) -> dict[str, Any]:
        return {"kept_linear": self.prior.gate_strength == CLOSED} if self.prior.gated else {}

    def _first_rows(self) -> int:
        """Those that validation fits, if it is called for; else a part, if that is much less than the record."""
        per_row = self.record.values_per_row()
        self.validation.begin(per_row * len(self.record))
        if self.validating:
            return self.validation.fitted_rows
        values = max(PART_VALUES, PART_VALUES_PER_PARAMETER * len(Coordinates(self.model)))
        rows = max(PART_ROWS, round(values / per_row))
        return rows if 2 * rows < len(self.record) else len(self.record)

    def _improve_first_guess(self) -> None:
        model, progress = self.model, self.progress
        start_with_model_error(self, EM)
        hidden = isinstance(model.observe, Leading) and model.observe.hidden and model.dynamics.weights()
        if hidden and start_from_delays(model, self.record, self.prior, self.validating):
            progress.validation.level, progress.rows = None, len(self.record)

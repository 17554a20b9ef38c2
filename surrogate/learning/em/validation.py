"""How nonlinear a short record lets a network be, by validation within the training rows.

The evidence cannot tell: a network escapes a prior on its output weights by growing the inner ones, and the
Laplace approximation does not see that. So the prior is loosened in stages, from the linear model on, and
each stage is scored on rows that it was not fitted to.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep
from surrogate.errors import DivergenceError
from surrogate.learning.prior import CLOSED, WEAK, WeightPrior, weight_information
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

VALUES_PER_WEIGHT = 100
"""With more observed values than this for each weight, a weak prior is safe."""
FITTED_SHARE = 0.8
STAGES = (10.0, 0.3, 0.01, 0.0)
"""The prior's precisions after the linear stage, relative to what the data tell about one weight."""
PLAINLY_NONLINEAR = 8.0
"""A gain of this many standard errors over the linear model, and of a tenth for each value, ends the search."""


@dataclass
class SelectionState:
    stage: int | None = None
    """Zero is the linear model. None: no search is under way."""
    stage_began: int = 0
    unit: float = 1.0
    best_strength: float = CLOSED
    best_parameters: dict[str, Tensor] | None = None
    best_scores: Tensor | None = None


@dataclass(frozen=True)
class Selection:
    model: StateSpaceModel
    estep: EStep
    record: Record
    prior: WeightPrior
    state: SelectionState

    @property
    def fitted_rows(self) -> int:
        return int(FITTED_SHARE * len(self.record))

    def begin(self, values: float) -> None:
        """Start the search, if a record of so many observed values calls for one."""
        if self.prior.gated and values < VALUES_PER_WEIGHT * len(self.prior.precision):
            self.prior.gate(CLOSED)
            # Too few rows to validate on are too few to leave the linear model for.
            self.state.stage = 0 if len(self.record) >= 20 else None

    def judge(self, generator: torch.Generator) -> bool:
        """Score the present stage, then begin the next one or end the search. True if it is plainly nonlinear."""
        state, scores = self.state, self._validation_scores(generator)
        assert state.stage is not None
        if state.best_scores is None:
            state.unit, errors = 2 * weight_information(self.model, self.fitted_rows), 2.0
        else:
            gains = scores - state.best_scores
            errors = (gains.mean() / gains.std() * len(gains) ** 0.5).nan_to_num(-10).item()
            if errors > PLAINLY_NONLINEAR and gains.mean() > 0.1 * self.record.values.shape[1]:
                self.prior.gate(WEAK)
                state.stage = None
                return True
        if errors > 1.5:
            state.best_strength = self.prior.gate_strength
            state.best_parameters, state.best_scores = copy.deepcopy(self.model.state_dict()), scores
        if errors < -1.5 or state.stage == len(STAGES):
            self.end()
        else:
            self.prior.gate(max(state.unit * STAGES[state.stage], WEAK))
            state.stage += 1
        return False

    def end(self) -> None:
        if self.state.best_parameters is not None:
            self.model.load_state_dict(self.state.best_parameters)
        self.prior.gate(self.state.best_strength)
        self.state.stage = None

    def _validation_scores(self, generator: torch.Generator) -> Tensor:
        """The log-likelihood of each validation row, given the rows before it."""
        record, start = self.record, max(0, self.fitted_rows - self.estep.overlap)
        tail = record.part(start, len(record))
        try:
            scores = (
                EStep(tail, self.estep.filter, self.estep.smoother).run(self.model, generator).log_likelihoods
            )
        except DivergenceError:
            scores = torch.full((len(tail),), -1e9, dtype=torch.float64, device="cpu")
        return scores[self.fitted_rows - start :].cpu()

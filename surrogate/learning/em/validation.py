"""How nonlinear a short record lets a network be, by validation within the training rows.

The evidence cannot tell: a network escapes a prior on its output weights by growing the inner ones, and the
Laplace approximation does not see that. So the prior is weakened level by level, from the linear model on, and
each level is scored on rows that it was not fitted to. This search is the package's own.
"""

import copy
import math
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
"""The customary split: enough is left to score on, and the fit is nearly that of all rows."""
LEVELS = (10.0, 0.3, 0.01, 0.0)
"""The prior's precisions after the linear level, relative to what the data tell about one weight."""
SIGNIFICANT = 1.5
"""A level so many standard errors better than the best takes its place; one as much worse ends the search."""
PLAIN_ERRORS, PLAIN_GAIN = 8.0, 0.1
"""A gain of so many standard errors, and of so much for each value, shows a plainly nonlinear record."""
MIN_ROWS = 20
"""Too few rows to validate on are too few to leave the linear model for."""


@dataclass
class ValidationState:
    """The level of the prior that is being tried, and the best one so far."""

    level: int | None = None
    """Zero is the linear model. None: no search is under way."""
    began: int = 0
    """The iteration at which the level did."""
    unit_precision: float = 1.0
    """What ``LEVELS`` are multiples of."""
    best_strength: float = CLOSED
    best_parameters: dict[str, Tensor] | None = None
    best_scores: Tensor | None = None


@dataclass(frozen=True)
class Validation:
    """The search on the training rows in ``record``. It changes the ``prior``, and at its end the ``model``."""

    model: StateSpaceModel
    estep: EStep
    record: Record
    prior: WeightPrior
    state: ValidationState

    @property
    def fitted_rows(self) -> int:
        return int(FITTED_SHARE * len(self.record))

    def begin(self, values: float) -> None:
        """Start the search, if a record of so many observed values calls for one."""
        if self.prior.gated and values < VALUES_PER_WEIGHT * len(self.prior.precision):
            self.prior.gate(CLOSED)
            self.state.level = 0 if len(self.record) >= MIN_ROWS else None

    def score_level(self, generator: torch.Generator) -> bool:
        """Score the present level, then begin the next one or end the search. True if it is plainly nonlinear."""
        state, scores = self.state, self._validation_scores(generator)
        assert state.level is not None
        if state.best_scores is None:
            state.unit_precision, errors = 2 * weight_information(self.model, self.fitted_rows), math.inf
        else:
            gains = scores - state.best_scores
            errors = (gains.mean() / gains.std() * len(gains) ** 0.5).nan_to_num(-10).item()
            if errors > PLAIN_ERRORS and gains.mean() > PLAIN_GAIN * self.record.values.shape[1]:
                self.prior.gate(WEAK)
                state.level = None
                return True
        if errors > SIGNIFICANT:
            state.best_strength = self.prior.gate_strength
            state.best_parameters, state.best_scores = copy.deepcopy(self.model.state_dict()), scores
        if errors < -SIGNIFICANT or state.level == len(LEVELS):
            self.end()
        else:
            self.prior.gate(max(state.unit_precision * LEVELS[state.level], WEAK))
            state.level += 1
        return False

    def end(self) -> None:
        if self.state.best_parameters is not None:
            self.model.load_state_dict(self.state.best_parameters)
        self.prior.gate(self.state.best_strength)
        self.state.level = None

    def _validation_scores(self, generator: torch.Generator) -> Tensor:
        """The log-likelihood of each validation row, given the rows before it."""
        record, start = self.record, max(0, self.fitted_rows - self.estep.overlap)
        tail = record.part(start, len(record))
        estep = type(self.estep)(tail, self.estep.filter, self.estep.smoother)
        try:
            scores = estep.run(self.model, generator).log_likelihoods
        except DivergenceError:
            scores = torch.full((len(tail),), -1e9, dtype=torch.float64, device="cpu")
        return scores[self.fitted_rows - start :].cpu()

"""``method=em`` on the compiled path, where the exact score is cheap enough for every step.

validate the prior → Newton on ever more of the record → prune
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.compiled.estep import CompiledEStep, posterior_of
from surrogate.assimilation.compiled.likelihood import FilterPass, parameters_of
from surrogate.assimilation.coordinates import Coordinates
from surrogate.assimilation.estep import Posterior
from surrogate.errors import DivergenceError
from surrogate.learning.compiled.forecasts import TracedForecasts
from surrogate.learning.compiled.newton import Newton, Prior
from surrogate.learning.compiled.perfect_model import output_error_starts
from surrogate.learning.compiled.uncertainty import weight_covariance
from surrogate.learning.em.ascent import CompiledState
from surrogate.learning.em.embedding import regress
from surrogate.learning.em.learner import EM
from surrogate.learning.em.mstep import Transitions
from surrogate.learning.em.pruning import MAX_TERMS, try_pruning
from surrogate.learning.prior import CLOSED, WeightPrior
from surrogate.statespace.model import StateSpaceModel

LINEAR_STEPS, LEVEL_STEPS = 8, 4
"""In validation: the most steps for the linear model, and for each later level."""
PART_VALUES, PART_VALUES_PER_PARAMETER, PART_GROWTH = 1200, 15, 8
"""The least that the first part of the record holds, and how much longer each next one is."""
REGRESSION_ROWS = 3000
"""A first guess has only to find the right basin, so most of its steps are on no more rows than these."""
PAIR_SLACK, MAX_SLACK = 20, 500
"""Many parameters can gain for ever, so each pair counts as so many values, up to so many times the record's."""
PART_TOLERANCE = 1 / 6
"""For each parameter."""


class CompiledEM(EM):
    """EM's first guesses, validation and pruning around Newton steps. Its arguments are those of ``EM``."""

    sharded = False
    estep: CompiledEStep
    _latest: FilterPass | None = None
    """The pass at the model as it stands, which saves the next iteration from making it again."""

    @property
    def posterior(self) -> Posterior | None:
        return None if self._latest is None else posterior_of(self._latest)

    @posterior.setter
    def posterior(self, _: Posterior | None) -> None:
        """The pass stays until ``weight_covariance`` has used it."""

    def iterate(self) -> dict[str, float]:
        self._begin_iteration()
        progress, newton = self.progress, self._newton()
        if progress.compiled.gain == np.inf:
            newton.find_model_error(may_shrink=False)
            newton.correlate(self.model.model_error)
        newton.step()
        found = self._adopt(newton)
        count, rows = max(found.likelihood.observations, 1), progress.rows
        figures = {
            "log_likelihood": found.log_likelihood / count,
            "loss": -newton.log_posterior(found) / count,
        }
        if self.validating:
            self._validate()
        elif progress.compiled.ending and rows < len(self.record):
            self.use_rows(self._part(PART_GROWTH * rows))
        elif progress.compiled.ending:
            progress.converged, progress.stalled = (
                progress.compiled.ending == end for end in ("converged", "stalled")
            )
            self._prune()
        return figures | {"rows": rows}

    @staticmethod
    def regress(  # type: ignore[override]
        model: StateSpaceModel,
        transitions: Transitions,
        prior: WeightPrior,
        steps: int,
        damping: float | None,
    ) -> float:
        """With compiled derivatives. On a long record most steps are for a part, unless the weights have had some."""
        part = replace(transitions, record=transitions.record.head(REGRESSION_ROWS))
        if len(part.record) < len(transitions.record):
            if damping is None:
                count = steps - steps // 4
                damping = regress(model, part, prior, count, None, TracedForecasts.of, PART_TOLERANCE)
            steps = steps // 4 + 1
        return regress(model, transitions, prior, steps, damping, TracedForecasts.of)

    def restart(self) -> None:
        self.progress.compiled, self._latest = CompiledState(), None

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.estep.record, self._latest = self.record, None

    def weight_covariance(self) -> Tensor | None:
        covariance, self._latest = self._covariance(), None
        return covariance

    def _covariance(self) -> Tensor | None:
        return torch.from_numpy(weight_covariance(self._newton())) if self.model.dynamics.weights() else None

    def _improve_first_guess(self) -> None:
        model, weights = self.model, Coordinates(self.model.dynamics)
        given = weights.get().numpy()
        super()._improve_first_guess()
        driven = model.dynamics.uses_equations and self.record.inputs is not None
        if not (driven and model.model_error.is_zero and len(weights)):
            return
        likelihood, parameters = self.estep.likelihood(model).head(REGRESSION_ROWS), parameters_of(model)
        own, errors = np.split(parameters, [len(weights)])
        prior = Prior(self.prior.centre.numpy(), self.prior.precision.numpy())
        starts = [own, *output_error_starts(likelihood, prior, [given, own])]
        levels = [likelihood(np.append(start, errors)).log_likelihood for start in starts]
        weights.set(torch.from_numpy(starts[np.nan_to_num(levels, nan=-np.inf).argmax()]))

    def _first_rows(self) -> int:
        super()._first_rows()
        return self.validation.fitted_rows if self.validating else self._part(0)

    def _part(self, rows: int) -> int:
        """At least so many rows and enough for the parameters; or all, if that is not much more."""
        values = max(PART_VALUES, PART_VALUES_PER_PARAMETER * len(Coordinates(self.model)))
        rows = max(rows, round(values / self.record.values_per_row()))
        return rows if 2.5 * rows < len(self.record) else len(self.record)

    @property
    def _unknowns(self) -> Coordinates:
        return Coordinates(self.model.dynamics, self.model.model_error, self.model.obs_error)

    def _newton(self) -> Newton:
        """At the model as it stands, on the rows that are in use."""
        model, progress, prior = self.model, self.progress, self.prior
        found = self._latest or self.estep.likelihood(model).head(progress.rows)(parameters_of(model))
        progress.fit.observations = found.likelihood.observations
        count, values = len(found.parameters), found.likelihood.observations
        tolerance = self.negligible_gain() + self.tolerance * PAIR_SLACK * count**2
        tolerance = min(tolerance, self.tolerance * MAX_SLACK * values)
        if progress.rows < len(self.record):
            tolerance = max(tolerance, PART_TOLERANCE * count)  # Stop short of fitting the noise of a part.
        of_q, of_r = (
            self._unknowns.select(error.log_variance).numpy()
            for error in (model.model_error, model.obs_error)
        )
        groups = [np.flatnonzero(entries.numpy()) for entries in prior.groups.values()]
        own = Prior(prior.centre.numpy(), prior.precision.numpy(), groups)
        curved = prior.gate_strength < CLOSED and any(penalty.gate for penalty in prior.penalties)
        return Newton(
            found,
            own,
            of_q,
            of_r,
            tolerance,
            curved=curved,
            state=progress.compiled,
        )

    def _adopt(self, newton: Newton) -> FilterPass:
        found = newton.current
        if not np.isfinite(found.log_likelihood):
            raise DivergenceError("The filter's likelihood is no longer finite.")
        self._unknowns.set(torch.from_numpy(found.parameters))
        for i, entries in zip(self.prior.groups, newton.prior.groups, strict=True):
            self.prior.strengths[i] = float(newton.prior.precision[entries[0]])
        self._latest, self.progress.fit.log_likelihood = found, found.log_likelihood
        return found

    def _validate(self) -> None:
        progress, state = self.progress, self.progress.validation
        if progress.compiled.ending or progress.iteration - state.began >= (
            LEVEL_STEPS if state.level else LINEAR_STEPS
        ):
            plainly_nonlinear = self.validation.score_level(self.draws())
            if plainly_nonlinear:
                self.errors.set(self.first_errors)
            state.began = progress.iteration + 1
            self.use_rows(
                progress.rows if self.validating else self._part(0) if plainly_nonlinear else len(self.record)
            )

    def _prune(self) -> None:
        flow, wanted = self.model.dynamics, self.prunes and self.prior.gate_strength < CLOSED
        if wanted and flow.products <= MAX_TERMS and flow.polynomial() is not None:
            covariance, mode = self._covariance(), Coordinates(flow).get()
            floor = self.progress.fit.log_likelihood - self.negligible_gain()
            if covariance is not None and try_pruning(
                self.model, self.estep, covariance, mode, floor, self.draws()
            ):
                self._latest = None

"""``method=windowed``: the ensemble EM of Yang & Mémin (2019), or its rival, on sliding windows."""

from typing import Literal

import torch
from torch import Tensor

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import InputError
from surrogate.learning.checks import require_smoothable_error
from surrogate.learning.em import mstep
from surrogate.learning.em.ensemble_mstep import EnsembleFit
from surrogate.learning.learner import Learner
from surrogate.learning.prior import WEAK, WeightPrior
from surrogate.learning.windowed.envar import AugmentedEnVar
from surrogate.learning.windowed.windows import Schedule, Windowed, spans_of
from surrogate.registry import Count, NonNegative, register
from surrogate.statespace.augmented import DEFAULT_SPREAD, Spread
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

GAUSS_NEWTON_STEPS = 5
"""An M-step need not converge: the next loop on the window goes on from it."""


@register("method", "windowed")
def windowed(
    model: StateSpaceModel,
    estep: EStep,
    seed: int,
    iterations: Count | None = None,
    loops: Count = 5,
    scheme: Literal["em", "envar"] = "em",
    length: Count | None = 5,
    shift: Count | None = None,
    parameter_members: Count = 32,
    spread: Spread = DEFAULT_SPREAD,
    walk: Spread = 0.0,
    correlation: NonNegative = 0.0,
) -> Learner:
    """``loops`` iterations on each window of ``length`` rows. Their starts are ``shift`` rows apart.

    Args:
        scheme: EM with the ensemble M-step, or EnVar on the state and the parameters together.
        parameter_members: The perturbed runs of that M-step.
        spread: For EnVar, the standard deviation of the parameters' first guess.
        walk: For EnVar, the size of their random walk between windows.
        correlation: For EnVar, the Gaspari-Cohn half-width, in cells, of a parameter field's perturbations.
    """
    spans = spans_of(estep.record, length, shift)
    if len(spans) > 1 and model.dynamics.penalties() and not model.dynamics.parameter_values():
        raise InputError(
            "A window is too short to fit a network to. Use method=em, or calibrate equations with "
            "model=... and dynamics.learn=[...]."
        )
    schedule = Schedule(spans, loops, iterations or loops * len(spans))
    if scheme == "envar":
        return AugmentedEnVar(model, estep, seed, schedule, spread, walk, correlation)
    if (spread, walk, correlation) != (DEFAULT_SPREAD, 0, 0):
        raise InputError(
            "method.spread, walk and correlation are for method.scheme=envar. With em, drop them."
        )
    return EnsembleEM(model, estep, seed, schedule, parameter_members)


class EnsembleEM(Windowed):
    """Algorithm 1 in each window: smooth, fit the weights without a derivative, then Q and R (49 and 52)."""

    def __init__(
        self, model: StateSpaceModel, estep: EStep, seed: int, schedule: Schedule, members: int
    ) -> None:
        super().__init__(model, estep, seed, schedule)
        self.members, self.prior = members, WeightPrior(model.dynamics, first=WEAK)
        self.first_log_variance = model.model_error.log_variance.detach().clone()
        if any(span.stop - span.start < 2 for span in schedule.spans):
            raise InputError(
                "EM learns from transitions: method.length and each series need two rows or more."
            )
        if model.model_error.is_zero:
            raise InputError("With model_error.std=0 the M-step cannot move. Leave Q to be learned.")
        require_smoothable_error(model, estep.filter)

    def improve(self, record: Record, generator: torch.Generator) -> tuple[Tensor, Tensor, float]:
        posterior = self._expect(record, generator, self.estep.filter.members)
        fit = EnsembleFit(self.members, generator)
        mstep.maximize(self.model, posterior, record, self.prior, GAUSS_NEWTON_STEPS, False, fit)
        if self.progress.loops + 1 >= self.loops:
            posterior = self._expect(record, generator, 0)
        return posterior.mean, posterior.variance, posterior.log_likelihood

    def hand_over(self, record: Record, generator: torch.Generator) -> Tensor:
        like, filter = self.model.initial_mean, self.estep.filter
        window = record.window([(0, len(record))], like)
        window.mask[-1] = False
        ensemble = self.progress.ensemble
        ensemble = filter.start(self.model, 1, generator) if ensemble is None else ensemble.to(like)
        *rows, bridge = window.rows()
        for cycle in filter.run(self.model, rows, ensemble, generator):
            ensemble = cycle.ensemble
        self._raise_model_error()
        return next(filter.run(self.model, [bridge], ensemble, generator)).ensemble

    def leave_series(self) -> None:
        self._raise_model_error()

    def _raise_model_error(self) -> None:
        """The parameters may have changed. A Q that has shrunk around the old ones would hold EM to them."""
        if (error := self.model.model_error).learned:
            error.log_variance.clamp_(min=self.first_log_variance.to(error.log_variance))

    def _expect(self, record: Record, generator: torch.Generator, members: int) -> Posterior:
        starts = {} if self.progress.ensemble is None else {0: self.progress.ensemble[0]}
        return self.estep.on(record, starts).run(self.model, generator, members)

"""``method=augmented``: parameters estimated as a part of the state (Bocquet & Sakov 2013, section 2.2)."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from surrogate.assimilation.estep import STATES, EStep, Posterior
from surrogate.assimilation.variational.spinup import SpunUp
from surrogate.errors import InputError
from surrogate.learning.checks import require_tracking
from surrogate.learning.em.mstep import maximize_errors
from surrogate.learning.learner import Learner, Progress
from surrogate.registry import Count, register
from surrogate.statespace.augmented import DEFAULT_SPREAD, Augmented, Spread
from surrogate.statespace.linalg import split_mean, symmetric_root
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

TUNING_VALUES = 30_000
"""How many of the first observations Q and R are estimated from."""


@dataclass
class AugmentedProgress(Progress):
    """The search for Q and R, and what the last pass found of the weights."""

    last_step: Tensor | None = None
    """The last change of each coordinate of Q and R."""
    best: Tensor | None = None
    """Those coordinates where the likelihood was highest."""
    best_likelihood: float = -math.inf
    last_likelihood: float = -math.inf
    small_gains: int = 0
    covariance: Tensor | None = None
    """Of the weights, at the last row."""


@register("method", "augmented")
class JointEstimation(Learner):
    """One pass through the record, from the first guess, with any filter and smoother.

    The estimate is the mean over the record's second half. Where Q or R is to be learned, passes through the
    first rows come before, and each of them is an iteration too.

    Args:
        estep_for: Makes the E-step for the model whose state holds the parameters.
        spread: The standard deviation of the parameters' first guess.
        walk: The size of their random walk; zero keeps them constant.
    """

    progress: AugmentedProgress

    def __init__(
        self,
        model: StateSpaceModel,
        estep_for: Callable[[StateSpaceModel], EStep],
        seed: int,
        iterations: Count = 25,
        spread: Spread = DEFAULT_SPREAD,
        walk: Spread = 0.0,
    ) -> None:
        if model.walks() or model.initial_mean.requires_grad:
            raise InputError(
                "method=augmented learns neither a random walk's size nor the first state. Drop "
                "dynamics.walk and state.initial, giving method.walk if parameters change; or use method=em."
            )
        augmented = Augmented(model, spread, walk)
        super().__init__(model, estep_for(augmented), seed, iterations)
        self.augmented, self.progress = augmented, AugmentedProgress()
        # What the state knows of a parameter is never forgotten, so a series cannot be cut into segments.
        self.estep.stride = len(self.estep.record)
        self._whole: Posterior | None = None
        self.estep.filter.require_learnable(augmented)

    def iterate(self) -> dict[str, float]:
        progress, record, errors = self.progress, self.estep.record, self.errors
        settled = not len(errors) or progress.small_gains >= 2
        tuning = not settled and progress.iteration + 1 < self.iterations
        if tuning:
            record = record.head(max(100, min(2000, round(TUNING_VALUES / record.values_per_row()))))
        elif progress.best is not None:
            errors.set(progress.best)
        posterior, progress.covariance = self._assimilate(record)
        self.augmented.assign(self.model.dynamics, posterior.mean[len(record) // 2 :].double().mean(0))
        self.posterior = self._separate(posterior)
        self._whole = None if tuning else self.posterior
        if tuning:
            self._tune(posterior, len(record))
        else:
            require_tracking(self.model, self.posterior, record)
        progress.converged = settled
        observations = max(posterior.observations, 1)
        return {"log_likelihood": posterior.log_likelihood / observations, "rows": len(record)}

    def reconstruct(self, record: Record) -> Posterior:
        """The parameters go on changing in held-out rows, but the model keeps those of the training rows."""
        if self._whole is not None and len(record) == len(self.estep.record):
            return self._whole
        return self._separate(self._assimilate(record)[0])

    def weight_covariance(self) -> Tensor | None:
        return self.progress.covariance

    def make_safer(self) -> str:
        self.progress.best, self.progress.best_likelihood = None, -math.inf
        return super().make_safer()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.augmented.to(self.model.initial_mean.dtype)
        self._whole = None

    @torch.no_grad()
    def _assimilate(self, record: Record) -> tuple[Posterior, Tensor]:
        """Each series starts from what those before it found. Also returns the weights' last covariance."""
        model, size = self.augmented.to(self.model.initial_mean.dtype), self.model.size
        estep, generator, parts = copy.copy(self.estep), self.generator(), []
        estep.smoother = SpunUp(estep.smoother)
        guess, spread = model.initial_mean[size:], model.initial_error.variances()[size:].sqrt()
        mean, covariance, ends = guess, spread.double().square().diag(), list[Tensor | None]()
        for start, stop in record.series():
            members = estep.filter.start(model, 1, generator)[0]
            if start:
                white = ((members[:, size:] - guess) / spread).nan_to_num()
                members[:, size:] = mean + white @ symmetric_root(covariance).to(guess)
            estep.record = record.part(start, stop)
            estep.starts, estep.stride = {0: members}, max(stop - start - 1, 1)
            parts.append(estep.run(model, generator, 0, lambda _, s: ends.append(s.handover), spreads=True))
            if (last := ends.pop()) is not None:
                mean, anomalies = split_mean(last[0, :, size:])
                covariance = anomalies.double().T @ anomalies.double() / (len(anomalies) - 1)
        return _joined(parts), covariance.cpu()

    def _separate(self, posterior: Posterior) -> Posterior:
        moments = (part.double().cpu() for part in (posterior.mean, posterior.variance))
        states = {name: getattr(posterior, name)[:, : self.model.size] for name in STATES}
        return replace(posterior, parameters=self.augmented.parameter_moments(*moments), **states)

    def _tune(self, posterior: Posterior, rows: int) -> None:
        """EM's step crawls once Q is small, so it gives a variance's direction, and Rprop the length."""
        progress, errors, likelihood = self.progress, self.errors, posterior.log_likelihood
        origin, covariances = errors.get(), (self.model.model_error, self.model.obs_error)
        if likelihood > progress.best_likelihood:
            progress.best, progress.best_likelihood = origin, likelihood
        small = abs(likelihood - progress.last_likelihood) < 1
        progress.small_gains = progress.small_gains + 1 if small else 0
        progress.last_likelihood = likelihood
        maximize_errors(self.augmented, posterior, rows)
        step = errors.get() - origin
        last = step.sign() / 1.5 if progress.last_step is None else progress.last_step
        length = (last.abs() * torch.where(last * step > 0, 1.2, 0.4)).clamp(max=1.5).maximum(step.abs())
        scales = errors.select(covariances[0].log_variance) | errors.select(covariances[1].log_variance)
        progress.last_step = torch.where(scales, step.sign() * length, step)
        errors.set(origin + progress.last_step)
        for covariance in covariances:
            covariance.apply_floor()


def _joined(parts: list[Posterior]) -> Posterior:
    """The posterior of series that follow each other."""
    rows = (torch.cat([getattr(part, name) for part in parts]) for name in (*STATES, "log_likelihoods"))
    whole = Posterior(*rows)  # type: ignore[arg-type]
    for name in ("observations", "transitions", "model_scatter", "obs_scatter"):
        if getattr(parts[0], name) is not None:
            setattr(whole, name, sum(getattr(part, name) for part in parts))
    return whole

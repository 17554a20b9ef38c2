"""The E-step on the compiled path, and which models can take that path."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass, Likelihood, parameters_of
from surrogate.assimilation.compiled.symbols import UntraceableError
from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import DivergenceError
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Matrix

MAX_TAPE_BYTES = 4e9


def obstacle(model: StateSpaceModel, estep: EStep) -> str | None:
    """Why the kernels cannot run this model with this filter and smoother. None if they can."""
    size, observed = model.size, estep.record.values.shape[1]
    conditions = {
        "the record is too long": 8 * len(estep.record) * size * (2 * size + observed) < MAX_TAPE_BYTES,
        "it takes filter=symmetric with members in pairs, and smoother=enrts": estep.smoother.compiles(
            estep.filter, size
        ),
        "the observation operator is not linear": isinstance(model.observe, Leading | Matrix),
        "the observation errors are correlated": model.obs_error.is_diagonal,
        "the first state is learned, or parameters follow a random walk": not (
            model.initial_mean.requires_grad or model.walks()
        ),
        "the equations have no gradient": model.dynamics.differentiable,
    }
    if failed := [reason for reason, holds in conditions.items() if not holds]:
        return failed[0]
    try:
        Likelihood.of(model, estep.record.head(1), estep.filter.members)
    except UntraceableError as error:
        return f"the dynamics cannot be traced: {error}"
    return None


class CompiledEStep(EStep):
    """Runs each series in one piece, so there are no seams. It gives the states, and no statistics for an M-step."""

    def likelihood(self, model: StateSpaceModel) -> Likelihood:
        return Likelihood.of(model, self.record, self.filter.members, self.filter.inflation)

    def run(
        self,
        model: StateSpaceModel,
        generator: torch.Generator,
        members: int = 0,
        visit: Callable[..., Any] | None = None,
        spreads: bool = False,
    ) -> Posterior:
        assert not (members or visit), "Those are for the learners of the torch path."
        found = self.likelihood(model)(parameters_of(model))
        parts = *found.smoothed, found.tape.mean, found.tape.log_likelihood
        mean, variance, filter_mean, log_likelihoods = map(_finite, parts)
        return Posterior(mean, variance, filter_mean, log_likelihoods, found.likelihood.observations)

    def run_seamless(
        self, model: StateSpaceModel, generator: torch.Generator, tolerance: float = 0
    ) -> Posterior:
        return self.run(model, generator)


class _LazyPosterior(Posterior):
    def __init__(self, found: FilterPass) -> None:
        parts = map(_finite, (found.smoothed_mean, found.tape.mean, found.tape.log_likelihood))
        self.mean, self.filter_mean, self.log_likelihoods = parts
        self.observations, self.initial_covariances, self.parameters = found.likelihood.observations, [], {}
        self._found = found

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        return _finite(self._found.smoothed[1])


def posterior_of(found: FilterPass) -> Posterior:
    """One that keeps the pass, and smooths the variance only when that is asked for."""
    return _LazyPosterior(found)


def _finite(values: Array) -> Tensor:
    if not np.isfinite(values).all():
        raise DivergenceError("The smoothed state is no longer finite.")
    return torch.from_numpy(values)

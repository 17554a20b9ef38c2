"""The M-step: L-BFGS for the weights, and closed forms for the covariances (Bocquet et al. 2020, section 5)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import MODERATE_CHANGE, Coordinates, minimize
from surrogate.assimilation.distributed import my_share, total
from surrogate.assimilation.estep import Posterior
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record

CHUNK_VALUES = 60_000
"""State values in one evaluation of the dynamics: few enough to stay in the processor's cache."""


@dataclass(frozen=True)
class Transitions:
    """Pairs of states, (time, member, state), before and after the interval that ends at each row."""

    before: Tensor
    after: Tensor
    record: Record

    @classmethod
    def along(cls, trajectory: Tensor, record: Record) -> "Transitions":
        """Those of one (time, state) trajectory."""
        return cls(trajectory.roll(1, 0)[:, None], trajectory[:, None], record)

    @property
    def rows(self) -> Tensor:
        """Those that end a transition, and so start no series."""
        return torch.from_numpy(self.record.gaps).nonzero()[:, 0]

    def starts(self, rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        """The states, inputs and gaps from which the dynamics forecast these rows, each (row, member or 1, ...)."""
        gap, inputs = torch.from_numpy(self.record.gaps)[rows, None, None], self.record.interval_inputs(rows)
        before = self.before[rows]
        return before, None if inputs is None else inputs[:, None].to(before), gap.to(before)

    def errors(self, model: StateSpaceModel) -> Iterator[Tensor]:
        """r / √(gap · members), with r = after - F(before), in this process's chunks of (row, state)."""
        for rows in my_share(self.rows.split(max(1, CHUNK_VALUES // self.before[0].numel()))):
            before, inputs, gap = self.starts(rows)
            forecast = model.dynamics(before, inputs, 1.0 if (gap == 1).all() else gap)
            errors = model.in_season(self.after[rows] - forecast, inputs, -1)
            yield (errors / (gap * before.shape[1]).sqrt()).flatten(0, 1)

    @torch.no_grad()
    def scatter(self, model: StateSpaceModel) -> Tensor:
        scatter = model.model_error.scatter(self.before[:0, 0].double())
        for errors in self.errors(model):
            scatter += model.model_error.scatter(errors.double())
        return total(scatter)


def whitened_errors(model: StateSpaceModel, transitions: Transitions) -> Callable[[], Iterator[Tensor]]:
    """Each call gives the chunks of Q^-½ r. One is forecast only when asked for, with the weights of that time."""
    with torch.no_grad():
        precision = model.model_error.precision((model.model_error.variances() > 0)[None])
    return lambda: map(precision.whiten, transitions.errors(model))


def fit_weights(model: StateSpaceModel, transitions: Transitions, prior: WeightPrior, steps: int) -> float:
    """Minimize ½ Σ rᵀ Q⁻¹ r (Bocquet et al. 2020, eqs. 18 and 20) and the prior's cost, in place.

    It takes at most ``steps`` of L-BFGS, and returns the loss for each value.
    """
    weights, errors = Coordinates(model.dynamics), whitened_errors(model, transitions)
    values = transitions.before[:, 0].numel()

    def loss(point: Tensor) -> tuple[float, Tensor]:
        weights.set(point)
        value, gradient = weights.summed(chunk.square().sum() / 2 for chunk in errors())
        return (value + prior.cost(point)) / values, (gradient + prior.slope(point)) / values

    if not len(weights):
        return loss(weights.get())[0]
    best, value = minimize(loss, weights.get(), MODERATE_CHANGE, steps)
    weights.set(best)
    return value


def maximize(
    model: StateSpaceModel,
    posterior: Posterior,
    record: Record,
    prior: WeightPrior,
    steps: int,
    jeffreys: bool,
    fit: Callable[[StateSpaceModel, Transitions, WeightPrior, int], float] = fit_weights,
) -> float:
    """One M-step, in place. Returns the loss of the weights.

    With posterior ensembles it is the full scheme, where Q is that of the new weights. Without, it is the
    approximate scheme: the weights fit the mean trajectory, and Q is that of the old ones (Algorithm 2).

    Args:
        posterior: The E-step's result on ``record``.
        steps: The most that ``fit`` may take.
        jeffreys: Whether Q and R have Jeffreys' prior.
        fit: ``fit_weights``, or what stands in for it.
    """
    scatter = posterior.model_scatter
    if posterior.pairs is None:
        loss = fit(model, Transitions.along(posterior.mean, record), prior, steps)
    else:
        transitions = Transitions(*posterior.pairs, record)
        # The E-step's scatter is exact; the members only have to tell how the new weights change it.
        unexplained = None if scatter is None else scatter - transitions.scatter(model)
        loss = fit(model, transitions, prior, steps)
        scatter = None if unexplained is None else unexplained + transitions.scatter(model)
    maximize_errors(model, replace(posterior, model_scatter=scatter), len(record), jeffreys)
    maximize_initial(model, posterior, record)
    return loss


def maximize_errors(model: StateSpaceModel, posterior: Posterior, rows: int, jeffreys: bool = False) -> None:
    """Q and R, each if the posterior of these ``rows`` has its scatter."""
    if posterior.model_scatter is not None:
        model.model_error.maximize(posterior.model_scatter, posterior.transitions, jeffreys)
    if posterior.obs_scatter is not None:
        model.obs_error.maximize(posterior.obs_scatter, rows, jeffreys)


@torch.no_grad()
def maximize_initial(model: StateSpaceModel, posterior: Posterior, record: Record) -> None:
    """The initial mean and covariance, where learned (Pulido et al. 2018, section 2), pooled over series."""
    firsts = _first_states(posterior, record)
    recentre_guesses(model, posterior, record)
    if model.initial_mean.requires_grad:
        model.initial_mean.copy_(firsts.mean(0))
    if (error := model.initial_error).learned:
        spread = torch.stack(posterior.initial_covariances).sum(0)
        spread = spread.diagonal() if error.is_diagonal else spread
        error.maximize(spread + error.scatter(firsts - model.initial_mean), len(firsts))


@torch.no_grad()
def recentre_guesses(model: StateSpaceModel, posterior: Posterior, record: Record) -> None:
    """Otherwise a parameter's way from a poor first guess to the truth would pass for a random walk."""
    model.initial_mean[model.guessed] = _first_states(posterior, record).mean(0)[model.guessed]


def _first_states(posterior: Posterior, record: Record) -> Tensor:
    return posterior.mean[[start for start, _ in record.series()]]

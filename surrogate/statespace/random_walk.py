"""Stochastic parameterizations: parameters that follow a random walk (Pulido et al. 2018, equation 25)."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.integrators import Duration
from surrogate.statespace.augmented import DEFAULT_SPREAD, Augmented, Spread
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.model import StateSpaceModel


class RandomWalkModel(Augmented):
    """An augmented model whose walk is learned along with Q, and is bounded in free runs.

    An unbounded walk sooner or later reaches values at which the equations blow up.
    """

    memory = 4
    bounds: Tensor
    """(2, carried weight): the range that free runs keep to."""

    def __init__(
        self, model: StateSpaceModel, walk: Mapping[str, float | list[float]], spread: Spread | None
    ) -> None:
        super().__init__(model, spread or DEFAULT_SPREAD, walk, list(walk), "dynamics")
        self.model_error.second.requires_grad_()
        self.initial_mean.requires_grad_(model.initial_mean.requires_grad)
        self.guessed = slice(self.state_size, None)
        self.initial_error.first.requires_grad_(model.initial_error.learned)
        unbounded = torch.full_like(self.initial_mean[self.state_size :], torch.inf)
        self.register_buffer("bounds", torch.stack([-unbounded, unbounded]))

    @property
    def variable_dynamics(self) -> Dynamics:
        return self.dynamics.inner

    @property
    def variable_error(self) -> Covariance:
        return self.model_error.first

    def set_variable_error(self, covariance: Covariance) -> None:
        self.model_error = Blocks(covariance, self.model_error.second)

    def walk_log_variances(self) -> Tensor:
        return self.model_error.second.log_variance.data

    def calibrate_walks(self, smoothed: Callable[[], Tensor]) -> None:
        trajectory = smoothed().detach()
        self.assign(self.dynamics.inner, trajectory.mean(0))
        self.bounds.copy_(torch.stack(tuple(trajectory[:, self.state_size :].aminmax(dim=0))))

    def complete(self, x: Tensor) -> Tensor:
        usual = torch.cat([weight.flatten() for weight in self.carried.values()])
        return torch.cat([x, usual.to(x).expand(*x.shape[:-1], -1)], -1)

    def confine(self, after: Tensor, before: Tensor) -> Tensor:
        """Stop the walk at the bounds. A member that is already past one may come back, and go no further."""
        x, walked = after.tensor_split([self.state_size], -1)
        start = before[..., self.state_size :]
        return torch.cat([x, walked.clamp(start.minimum(self.bounds[0]), start.maximum(self.bounds[1]))], -1)

    def sample_step(
        self, x: Tensor, generator: torch.Generator, inputs: Tensor | None = None, gap: Duration = 1.0
    ) -> Tensor:
        return self.confine(super().sample_step(x, generator, inputs, gap), x)

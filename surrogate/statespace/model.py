"""The state-space model."""

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.statespace.covariances.base import Covariance


class StateSpaceModel(nn.Module):
    """In standardized units:

    x[0] ~ N(initial_mean, initial_error)
    x[k] = dynamics(x[k-1]) + η,    η ~ N(0, gap · model_error)
    y[k] = observe(x[k]) + ε,       ε ~ N(0, obs_error)

    Learners change the parameters that require a gradient, and no others.
    """

    guessed = slice(0)
    """The entries of ``initial_mean`` that are mere first guesses, and follow the data even if the rest is fixed."""

    def __init__(
        self,
        dynamics: Dynamics,
        observe: nn.Module,
        model_error: Covariance,
        obs_error: Covariance,
        initial_mean: Tensor,
        initial_error: Covariance,
        grid: Grid | None = None,
    ) -> None:
        super().__init__()
        self.dynamics, self.observe, self.grid = dynamics, observe, grid
        self.model_error, self.obs_error = model_error, obs_error
        self.initial_mean = nn.Parameter(initial_mean, requires_grad=False)
        self.initial_error = initial_error.requires_grad_(False)

    @property
    def size(self) -> int:
        return self.initial_mean.shape[-1]

    def sample_step(
        self, x: Tensor, generator: torch.Generator, inputs: Tensor | None = None, gap: Duration = 1.0
    ) -> Tensor:
        """One transition of (..., member, state), model error included."""
        return self.dynamics(x, inputs, gap) + gap**0.5 * self.model_error.sample(x.shape, generator)

"""The state-space model."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration
from surrogate.statespace.covariances.base import Covariance

Scaled = TypeVar("Scaled", bound=Duration)


class StateSpaceModel(nn.Module):
    """In standardized units:

    x[0] ~ N(initial_mean, initial_error)
    x[k] = dynamics(x[k-1]) + η,    η ~ N(0, gap · model_error)
    y[k] = observe(x[k]) + ε,       ε ~ N(0, obs_error)

    Learners change the parameters that require a gradient, and no others. The state may hold random-walk
    parameters after the variables; this class has none, and gives the trivial answers about them.

    Args:
        observe: From (..., state) to (..., observed).
        initial_mean: (state,).
        grid: Where the variables lie, if on a grid.
        noise_seasons: Those of ``noise_scales``, by which η follows the calendar. It is then those factors times
            an error of covariance gap · ``model_error``, and statistics for Q are those of that error.
    """

    memory = 1
    """How many times longer than for variables a filter takes to forget its start."""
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
        noise_seasons: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.dynamics, self.observe, self.grid = dynamics, observe, grid
        self.model_error, self.obs_error, self.noise_seasons = model_error, obs_error, noise_seasons
        self.initial_mean = nn.Parameter(initial_mean, requires_grad=False)
        self.initial_error = initial_error.requires_grad_(False)

    @property
    def size(self) -> int:
        return self.initial_mean.shape[-1]

    @property
    def variable_dynamics(self) -> Dynamics:
        """Of the variables alone, with any random-walk parameters at their mean values."""
        return self.dynamics

    @property
    def variable_error(self) -> Covariance:
        """Q of the variables alone."""
        return self.model_error

    def set_variable_error(self, covariance: Covariance) -> None:
        self.model_error = covariance

    def walks(self) -> dict[str, Tensor]:
        """The standard deviation of each parameter's change in one reference step, in the user's units."""
        return {}

    def walk_log_variances(self) -> Tensor:
        """(entry,) the stored numbers behind ``walks``."""
        return self.initial_mean.new_zeros(0)

    def parameter_moments(self, mean: Tensor, variance: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """Each parameter's mean and standard deviation in the user's units, from (..., size) moments."""
        return {}

    def complete(self, x: Tensor) -> Tensor:
        """(..., variable) values as whole states, with the parameters at their mean values."""
        return x

    def confine(self, after: Tensor, before: Tensor) -> Tensor:
        """The (..., size) states ``after`` a free step, with the parameters kept to their range."""
        return after

    def calibrate_walks(self, smoothed: Callable[[], Tensor]) -> None:
        """Take the parameters' mean and range from the (time, size) states that ``smoothed`` computes."""

    def sample_step(
        self, x: Tensor, generator: torch.Generator, inputs: Tensor | None = None, gap: Duration = 1.0
    ) -> Tensor:
        """One transition of (..., member, state), model error included."""
        noise = self.model_error.sample(x.shape, generator)
        return self.dynamics(x, inputs, gap) + self.noise_scale(inputs, gap) * noise

    def noise_scale(self, inputs: Tensor | None, gap: Duration) -> Duration:
        """The factor on a (..., state) sample of ``model_error`` in one transition."""
        return self.in_season(gap**0.5, inputs)

    def noise_covariance(self, inputs: Tensor | None, gap: Duration) -> Tensor:
        """(..., state, state), of η in one transition with (..., 1, 2 · input) ``inputs``."""
        matrix = self.matrix_in_season(self.model_error.dense(), inputs)
        return matrix if isinstance(gap, float) and gap == 1 else gap * matrix

    def in_season(self, rows: Scaled, inputs: Tensor | None, power: int = 1) -> Scaled | Tensor:
        """(..., row, state) rows times that power of the ``noise_scales``, if there are any."""
        if self.noise_seasons is None or inputs is None:
            return rows
        return rows * noise_scales(self.noise_seasons, inputs) ** power

    def matrix_in_season(self, matrix: Tensor, inputs: Tensor | None) -> Tensor:
        """The same on both sides of a (..., state, state) matrix."""
        if self.noise_seasons is None:
            return matrix
        return self.in_season(self.in_season(matrix, inputs).mT, inputs).mT


def noise_scales(seasons: Tensor, inputs: Tensor) -> Tensor:
    """(..., state) factors on the model error's standard deviations, from the (..., 2 · input) ends of intervals.

    Their logarithms are linear in the later inputs, with the (1 + input, state) coefficients ``seasons``.
    """
    seasons = seasons.to(inputs)
    return (seasons[0] + inputs.chunk(2, -1)[1] @ seasons[1:]).exp()

"""What a physical system tells about itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

import torch
from torch import Tensor, nn

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.integrators import Duration, integrate


def parameter(value: float | list[float]) -> nn.Parameter:
    """A physical parameter. It stays fixed unless ``dynamics.learn`` names it."""
    return nn.Parameter(torch.tensor(value, dtype=torch.float64, device="cpu"), requires_grad=False)


class System(nn.Module, ABC):
    """dx/dt = forward(x), for x of shape (..., size).

    Scalar parameters also work with shape (..., 1): one value for each member or replica.
    """

    size: int
    fields: tuple[str, ...]
    """The names of the modelled variables, or of the fields on the grid."""
    grid: Grid | None = None
    interval: float
    """The usual time between observations."""
    max_step: float
    """The longest step that integrates the system accurately."""
    network: Mapping[str, int] = MappingProxyType({})
    """The radius, and the substeps in one ``interval``, that a network needs if the usual ones fall short."""
    twin: Mapping[str, float] = MappingProxyType({})
    """The keys ``data.*`` that its twin takes in place of the usual ones, unless the user gives them."""
    is_local = True
    """Whether the flow rate at a site depends only on the sites near it."""
    spinup: float = 10.0
    """The time from ``first_guess`` to the attractor."""
    lyapunov_time: float | None = None
    """Given: forecast horizons are in this unit. None: in the system's own time."""
    built_in = True
    """False for the user's equations, whose attractor and unit of time nothing vouches for."""
    names_variables = True
    """If not, its variables are those of the data, in their order."""
    driven = False
    """Whether ``forward`` and ``advance`` also take known inputs."""
    stepwise = False
    """Whether it gives whole steps, and no true flow rate."""
    differentiable = True
    parameter_dtype: torch.dtype | None = None
    """What its parameters must be; None follows the precision of the model."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """The flow rate."""

    @abstractmethod
    def first_guess(self, noise: Tensor) -> Tensor:
        """States that lead to the attractor, from (..., size) standard normal numbers."""

    @property
    def resolved(self) -> int:
        """How many of the leading variables are observed and modelled."""
        return len(self.fields) * (self.grid.sites if self.grid else 1)

    def physical_parameters(self) -> dict[str, nn.Parameter]:
        """By the user's names for them."""
        return {name.removeprefix("own."): value for name, value in self.named_parameters()}

    def truncated(self) -> "System":
        """The equations of the resolved variables alone."""
        return self

    def sized(self, size: int) -> "System":
        """Itself or, if it has left its size open, a copy with this many variables."""
        return self

    def prepare(self, states: Tensor, inputs: Tensor | None, interval: float) -> None:
        """Adapt to data, of which these are typical (row, size) states and (row, 2 * input) inputs."""

    def substeps(self, duration: float) -> int:
        return max(1, math.ceil(duration / self.max_step - 1e-9))

    def advance(self, x: Tensor, duration: Duration, substeps: int) -> Tensor:
        return integrate(self.forward, x, duration, substeps)

    def sample(self, x: Tensor, duration: float, substeps: int, generator: torch.Generator) -> Tensor:
        """``advance`` as a twin's truth does it: with the system's own randomness, if it has any."""
        return self.advance(x, duration, substeps)

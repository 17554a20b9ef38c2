"""What is evaluated."""

from dataclasses import dataclass

from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.data.layout import Layout
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.random_walk import RandomWalkModel

LARGE_STATE = 150
"""Past this many variables, warm-ups are shorter and nothing of size state × state is formed."""


@dataclass(frozen=True, eq=False)
class Subject:
    """A trained model in standardized units, its filter, and the way back to the user's units and names."""

    space: StateSpaceModel
    filter: Filter
    state_scaling: Scaling
    observed_scaling: Scaling
    state_layout: Layout
    observed_layout: Layout
    interval: float
    time_unit: str
    own_record: bool = True
    """Whether series start where the training ones did, so that a learned initial state holds."""

    @property
    def is_large(self) -> bool:
        return self.space.size > LARGE_STATE

    @property
    def like(self) -> Tensor:
        """Has the model's dtype and device."""
        return self.space.initial_mean.detach()

    @property
    def dynamics(self) -> Dynamics:
        """Of the variables alone, with any walking parameters at their usual values."""
        return self.space.dynamics.inner if isinstance(self.space, RandomWalkModel) else self.space.dynamics

    @property
    def model_error(self) -> Covariance:
        """Likewise."""
        return (
            self.space.model_error.first
            if isinstance(self.space, RandomWalkModel)
            else self.space.model_error
        )

    def variables(self, states: Tensor) -> Tensor:
        """(..., state) without the walking parameters that may follow the variables."""
        return states[..., : self.state_layout.size]

    def step(self, x: Tensor) -> Tensor:
        """One interval in the user's units, without noise, for a model without inputs."""
        moved = self.dynamics(self.state_scaling.standardize(x).to(self.like))
        return self.state_scaling.restore(moved.to(x))

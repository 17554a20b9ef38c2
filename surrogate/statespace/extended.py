"""A model that filters and forecasts with more than its variables, and keeps a plain one for those who ask."""

import copy

import torch
from torch import Tensor

from surrogate.dynamics.base import Dynamics
from surrogate.statespace.covariances.base import Covariance, Diagonal
from surrogate.statespace.covariances.blocks import Blocks
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading


class ExtendedModel(StateSpaceModel):
    """Its ``dynamics`` may take the time as inputs, and carry ``hidden`` values without error after the variables.

    Args:
        plain: Of the variables alone, which are observed directly.
    """

    def __init__(self, plain: StateSpaceModel, dynamics: Dynamics, hidden: int) -> None:
        error, start = copy.deepcopy(plain.model_error), plain.initial_mean.new_zeros(plain.size + hidden)
        if hidden:
            error = Blocks(error, Diagonal(start[:hidden], start[:hidden].long()).requires_grad_(False))
        observe = Leading(plain.size, len(start))
        super().__init__(dynamics, observe, error, plain.obs_error, start, Diagonal(start + 1), plain.grid)
        self.plain_dynamics, self.plain_error = plain.dynamics, plain.model_error

    @property
    def variable_dynamics(self) -> Dynamics:
        return self.plain_dynamics

    @property
    def variable_error(self) -> Covariance:
        return self.plain_error

    @property
    def filtered_error(self) -> Covariance:
        return self.model_error.first if isinstance(self.model_error, Blocks) else self.model_error

    def set_variable_error(self, covariance: Covariance) -> None:
        self.plain_error = covariance

    def complete(self, x: Tensor) -> Tensor:
        return torch.cat([x] * (self.size // x.shape[-1]), -1)

"""The noise that is added to a twin's truth: the model error that a learner should find."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from surrogate.dynamics.grid import Grid
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.statespace.covariances.structures import MAX_FULL_SIZE
from surrogate.statespace.linalg import normal

Correlation = Annotated[float, Field(gt=-1, lt=1)]


class TruthNoise:
    """N(0, σ[k]² C) on the resolved variables, after transition k of ``steps``.

    The variance moves from ``std``² to ``final_std``² along a logistic curve, nearly all of the way within
    the middle half of the record. ``correlation`` lists C between sites 1, 2, ... apart along an axis of the
    grid; without a grid, between variables that far apart in the state.
    """

    def __init__(
        self,
        system: System,
        steps: int,
        std: float,
        final_std: float | None = None,
        correlation: float | list[float] | None = None,
    ) -> None:
        if correlation and not (std or final_std):
            raise InputError("data.model_correlation has no noise to correlate. Give data.model_noise.")
        self.size = system.resolved
        change = 0.0 if final_std is None else final_std**2 - std**2
        self.variances = std**2 + change / (1 + np.exp(10 - 20 * np.arange(steps + 1) / steps))
        self.root = _correlation_root(system, np.atleast_1d(correlation).tolist()) if correlation else None

    def add(self, state: Tensor, k: int, generator: torch.Generator) -> None:
        """Disturb (..., size) states in place."""
        if self.variances[k]:
            noise = normal((*state.shape[:-1], self.size), state, generator)
            noise = noise if self.root is None else noise @ self.root.mT.to(noise)
            state[..., : self.size] += float(self.variances[k]) ** 0.5 * noise


def _correlation_root(system: System, correlations: list[float]) -> Tensor:
    if system.resolved > MAX_FULL_SIZE:
        raise InputError(
            f"data.model_correlation is limited to {MAX_FULL_SIZE} variables, and the model has "
            f"{system.resolved}. Drop it, or lower model.size."
        )
    grid = system.grid or Grid((system.resolved,), (False,))
    matrix, axes = np.eye(grid.sites), np.eye(len(grid.shape), dtype=np.intp)
    for distance, value in enumerate(correlations, 1):
        for others in grid.neighbours(distance * axes):
            sites = np.flatnonzero((others >= 0) & (others != np.arange(grid.sites)))
            matrix[sites, others[sites]] = matrix[others[sites], sites] = value
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"No noise has the correlations data.model_correlation={correlations}: their matrix is not "
            "positive definite. Make them smaller, or let them fall off over more sites."
        ) from None
    return torch.from_numpy(np.kron(np.eye(system.resolved // grid.sites), root))

"""``Forecasts`` on the compiled path."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from surrogate.assimilation.compiled.graph import Graph, evaluate, evaluate_into, workspace
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.likelihood import DESIGN_VALUES, step_of
from surrogate.dynamics.base import Dynamics


@dataclass(frozen=True, eq=False)
class TracedForecasts:
    """The first ``forced`` outputs of a step at (row, argument) ``points``, as a function of the weights."""

    step: Graph
    points: Array
    forced: int

    @classmethod
    def of(cls, dynamics: Dynamics, x: Tensor, inputs: Tensor | None, gap: Tensor) -> "TracedForecasts":
        """From (row, 1, ...) states, inputs and gaps."""
        size, ends = x.shape[-1], x[..., :0] if inputs is None else inputs
        points = torch.cat([x, ends, gap], -1)[:, 0].double().numpy()
        return cls(step_of(dynamics, size, ends.shape[-1] // 2), points, dynamics.forced or size)

    def values(self, weights: Array) -> Array:
        """(forced, row)."""
        return evaluate(self.step, weights, self.points)[0].T[: self.forced]

    def slopes(self, weights: Array, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """(forced, row, weight)."""
        work = workspace(self.step, weights)
        slopes = np.empty((self.forced, len(self.points), len(weights)), dtype)
        rows = max(1, DESIGN_VALUES // (self.forced * len(weights) * 2 * LANES)) * LANES
        block = np.empty((self.forced, rows, len(weights)))
        for first in range(0, len(self.points), rows):
            count = len(evaluate_into(self.step, work, self.points[first : first + rows], block))
            slopes[:, first : first + rows] = block[:, :count]
        return slopes

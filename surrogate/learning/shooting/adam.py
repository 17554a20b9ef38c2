"""Adam, along the principal axes of each layer's gradients (SOAP, Vyas et al. 2025)."""

from typing import Any

import torch
from torch import Tensor

from surrogate.statespace.linalg import eye

MOMENTA = 0.9, 0.99
REFRESH = 10
"""The steps between updates of the axes."""
MAX_SIDE = 600
"""A longer side of a layer keeps its own axes, since finding others would cost more than a step."""


@torch.no_grad()
def adam_step(gradient: Tensor, memory: dict[str, Any]) -> Tensor:
    """The direction in which a weight is to fall, with entries of about unit size. ``memory`` starts empty."""
    matrix, (first, second) = gradient.reshape(len(gradient) if gradient.ndim > 1 else 1, -1), MOMENTA
    if not memory:
        sides = [side if gradient.ndim > 1 and side <= MAX_SIDE else 0 for side in matrix.shape]
        memory.update(
            count=0, mean=0 * matrix, square=0 * matrix, scatters=[matrix.new_zeros(n, n) for n in sides]
        )
        memory["axes"] = [eye(side, matrix) for side in sides]
    count = memory["count"] = memory["count"] + 1
    for scatter, rows in zip(memory["scatters"], (matrix, matrix.T), strict=True):
        if len(scatter):
            scatter.lerp_(rows @ rows.T, 1 - second)
    if count % REFRESH == 1:
        _refresh_axes(memory)
    axes = memory["axes"]
    mean = memory["mean"].lerp_(matrix, 1 - first) / (1 - first**count)
    square = memory["square"].lerp_(_turned(matrix, axes) ** 2, 1 - second) / (1 - second**count)
    step = _turned(mean, axes) / (square.sqrt() + 1e-4 * square.mean().sqrt() + 1e-30)
    return _turned(step.clamp(-1, 1), [own.T for own in axes]).view(gradient.shape)


def _refresh_axes(memory: dict[str, Any]) -> None:
    """The mean squares move to the new axes, as if they were independent along the old ones."""
    old = memory["axes"]
    memory["axes"] = new = [torch.linalg.eigh(own.double())[1].to(own) for own in memory["scatters"]]
    memory["square"] = _turned(memory["square"], [(a.T @ b) ** 2 for a, b in zip(old, new, strict=True)])


def _turned(matrix: Tensor, axes: list[Tensor]) -> Tensor:
    left, right = axes
    matrix = left.T @ matrix if len(left) else matrix
    return matrix @ right if len(right) else matrix

"""Step control for Gauss-Newton and Newton steps: Marquardt's damping, and backtracking."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor


def damped(curvature: Tensor, damping: float = 0.0, ridge: Tensor | float = 0.0) -> Tensor:
    """C + damping · diag C + diag(ridge), for a (parameter, parameter) ``curvature`` C."""
    return torch.diagonal_scatter(curvature, curvature.diagonal() * (1 + damping) + ridge)


def backtrack(
    cost: Callable[[Tensor], float], point: Tensor, value: float, steps: Iterable[Tensor]
) -> tuple[int, Tensor, float] | None:
    """The first of some ever more cautious steps that lowers a cost.

    Args:
        cost: A function of (parameter,) points. NaN counts as no lower.
        point: Where the steps start, and where the cost has this ``value``.
        steps: Each (parameter,). They are asked for one at a time.

    Returns:
        How many steps were rejected before it, the step, and the cost after it. None if all were rejected.
    """
    for rejected, step in enumerate(steps):
        if (lower := cost(point + step)) < value:
            return rejected, step, lower
    return None

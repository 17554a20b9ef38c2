"""Shooting by L-BFGS on all windows at once, for dynamics with few weights."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from surrogate.assimilation.coordinates import Coordinates, minimize
from surrogate.assimilation.distributed import my_share
from surrogate.learning.shooting.objective import Objective
from surrogate.learning.shooting.scales import WeightScales
from surrogate.learning.shooting.windows import BATCH_VALUES

REGRESSION_ROUNDS, REGRESSION_STEPS = 3, 30
"""A network's scales are measured anew between the rounds, since they move with its weights. Terms need one."""
DOUBT = 0.5
SHARES = (1.0, 0.5, 0.25, 0.1)
"""Of the regression's change. The first whose runs improve on those before is taken."""


def regress(objective: Objective) -> None:
    """Fit the flow rate to the changes of the states."""
    weights, rows, size = objective.weights, objective.transitions.rows, objective.states.shape[1]
    chunks = my_share(rows.tensor_split(min(math.ceil(len(rows) * size / BATCH_VALUES), len(rows))))
    rest, rounds = weights.get(), 1 if objective.dynamics.optional_terms() else REGRESSION_ROUNDS
    costs = partial(objective.of_changes, doubt=DOUBT)
    for _ in range(rounds):
        _descend(
            objective,
            objective.weight_scales(),
            weights,
            lambda: map(costs, chunks),
            REGRESSION_STEPS // rounds,
        )
    # A law that blows up within a window leaves shooting no gradient to follow.
    found, least = weights.get(), _misfit(objective, rest)
    weights.set(
        next((own for share in SHARES if _misfit(objective, own := rest.lerp(found, share)) < least), rest)
    )


@torch.no_grad()
def _misfit(objective: Objective, weights: Tensor) -> float:
    """Of the windows' runs under these ``weights``, which stay set."""
    objective.weights.set(weights)
    misses = objective.windows.trajectory(objective.firsts())[1]
    return float(objective.windows.readings.costs(misses).sum().nan_to_num(math.inf))


def shoot(objective: Objective, steps: int) -> Tensor:
    """Improve the weights in place, and return the (window, state) first states that go with them."""
    windows, firsts = objective.windows, nn.Parameter(objective.firsts())

    def costs() -> Iterator[Tensor]:
        for members in windows.batches():
            following = firsts[(members + 1).clamp(max=len(windows) - 1)]
            yield objective.of_windows(members, firsts[members], following)[0]

    unknowns = Coordinates(objective.dynamics, nn.ParameterList([firsts]))
    _descend(objective, objective.weight_scales(), unknowns, costs, steps)
    return firsts.detach()


def _descend(
    objective: Objective,
    scales: WeightScales,
    unknowns: Coordinates,
    costs: Callable[[], Iterator[Tensor]],
    steps: int,
) -> None:
    """The ``unknowns`` are the weights, and perhaps first states after them."""
    origin, root, waves, count = unknowns.get(), scales.root(), objective.waves, len(objective.weights)
    sizes = [len(root), int(scales.forced.sum()), len(origin) - count]
    forcing_std, state_std = objective.forcing_variance.sqrt(), objective.precision.state_variance.sqrt()

    def point_of(controls: Tensor) -> Tensor:
        active, forcing, firsts = controls.split(sizes)
        forcing = waves.filtered(forcing, forcing_std) if len(forcing) else forcing.sum()
        if len(firsts):
            firsts = waves.filtered(firsts.view(-1, objective.states.shape[1]), state_std).flatten()
        return origin + torch.cat([scales.change(root @ active, forcing), firsts])

    def cost(controls: Tensor) -> tuple[float, Tensor]:
        point = point_of(controls := controls.clone().requires_grad_())
        unknowns.set(point.detach())
        value, gradient = unknowns.summed(costs())
        own, slope = objective.weights.summed([objective.of_forcing()], shared=False)
        weights = point.detach()[:count]
        gradient[:count] += slope + objective.prior.slope(weights)
        return value + own + objective.prior.cost(weights), torch.autograd.grad(point, controls, gradient)[0]

    with torch.enable_grad():
        best, _ = minimize(cost, origin.new_zeros(sum(sizes)), 1.0, steps)
    unknowns.set(point_of(best))

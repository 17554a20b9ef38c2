"""The run without noise through known inputs, from the state that the filter has found."""

import numpy as np
import torch
from torch import Tensor

from surrogate.evaluation.forecast.ensembles import Tracker
from surrogate.model.fitted import FittedModel
from surrogate.statespace.record import Record

CHUNK = 4096
"""The rows that the kernel runs at a time."""


@torch.no_grad()
def simulate(
    fitted: FittedModel, record: Record, start: int, origin: int, stop: int, generator: torch.Generator
) -> Tensor:
    """The (row, observed) values after ``origin`` and before ``stop``, in the user's units.

    The series begins at ``start``, and no observation after ``origin`` is used. A run that blows up ends in NaN.
    """
    state = Tracker(fitted, record, generator).at(start, origin).mean(1, keepdim=True)
    run = _compiled_run if fitted.blueprint.compiled else _torch_run
    states, scaling = run(fitted, record.part(origin, stop), state), fitted.observed_scaling
    values = scaling.in_range(scaling.restore(fitted.space.observe(states).double().cpu()))
    return torch.where((~(states.cpu().abs() < 1e100).all(1)).cumsum(0)[:, None] > 0, torch.nan, values)


def _compiled_run(fitted: FittedModel, record: Record, state: Tensor) -> Tensor:
    from surrogate.assimilation.compiled.lanes import LANES  # Numba is slow to import.
    from surrogate.assimilation.compiled.likelihood import Likelihood, parameters_of

    likelihood = Likelihood.of(fitted.space, record, fitted.filter.members)
    weights, parts = parameters_of(fitted.space)[: likelihood.weights], [state[0].numpy()]
    for first in range(1, len(record), CHUNK):
        forcing = likelihood.rows.forcing[first : first + CHUNK, :, None].repeat(LANES, -1)
        start, calm = parts[-1][-1, :, None], np.zeros((len(forcing), likelihood.size, LANES))
        parts.append(likelihood.free_runs(weights, start.repeat(LANES, -1), forcing, calm)[..., 0].copy())
    return torch.from_numpy(np.concatenate(parts[1:]))


def _torch_run(fitted: FittedModel, record: Record, state: Tensor) -> Tensor:
    space, inputs = fitted.space, record.interval_inputs(torch.arange(1, len(record), device="cpu"))
    states = state.new_full((len(record) - 1, space.size), torch.nan)
    for k, gap in enumerate(record.gaps[1:].tolist()):
        moved = space.dynamics(state, None if inputs is None else inputs[k, None, None].to(state), gap)
        state = space.confine(fitted.state_scaling.wrap(moved), state)
        if not state.isfinite().all():
            break
        states[k] = state[0, 0]
    return states

"""What shooting will need of the memory."""

import math

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates
from surrogate.learning.shooting.scales import SAMPLE_ENTRIES
from surrogate.learning.shooting.windows import BATCH_VALUES
from surrogate.memory import Needs
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Record


def shooting_needs(
    model: StateSpaceModel, record: Record, lengths: tuple[int, int], batch: int | None
) -> Needs:
    """For windows of the shortest and the longest of these ``lengths``. Only Adam has a ``batch``."""
    together = min(
        batch or math.inf, math.ceil(BATCH_VALUES / model.size), math.ceil(len(record) / lengths[1])
    )
    states, weights = len(record) * model.size, len(Coordinates(model.dynamics))
    # L-BFGS keeps sixty vectors of the first states, and the weights' effects are held thrice as they are scaled.
    optimizer = (
        100 * weights if batch else 8 * (70 * states / lengths[0] + 3 * min(SAMPLE_ENTRIES, states * weights))
    )
    return {
        "the gradient of a batch of windows": (
            2 * together * lengths[1] * _saved_bytes(model, record),
            "lower method.window or method.batch, or use a smaller network",
        ),
        "the states that shooting fits": (60 * states, "use a shorter record, or fewer data.variables"),
        "the optimizer": (optimizer, "use method.optimizer=adam, or a smaller network"),
    }


def _saved_bytes(model: StateSpaceModel, record: Record) -> float:
    """What the gradient of one step keeps for each state, as one more state in a batch shows."""
    like, totals = model.initial_mean.detach(), []
    inputs = record.interval_inputs(torch.zeros(1, dtype=torch.long, device="cpu"))
    for count in (1, 2):
        saved: dict[int, int] = {}

        def note(tensor: Tensor, saved: dict[int, int] = saved) -> Tensor:
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            model.dynamics(
                like.repeat(count, 1).requires_grad_(), None if inputs is None else inputs.to(like)
            )
        totals.append(sum(saved.values()))
    return totals[1] - totals[0]

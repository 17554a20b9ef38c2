"""What a fit will need of the memory."""

import torch

from surrogate.assimilation.estep import BATCH_BYTES
from surrogate.assimilation.spill import SPILL_BYTES
from surrogate.learning.learner import Learner
from surrogate.memory import Needs, require

PROCESS_BYTES = 0.5e9
"""Python with torch and Lightning imported."""


def require_job(learner: Learner, rows: int, device: torch.device, processes: int) -> None:
    """``rows`` includes the held-out ones; ``processes`` are those on this machine."""
    needs = estimate(learner, rows, device)
    if device.type == "cuda":
        require(needs, torch.cuda.mem_get_info(device)[0])
        return
    if processes > 1:
        each = sum(size for size, _ in needs.values()) + PROCESS_BYTES
        needs["further processes"] = ((processes - 1) * each, "lower trainer.devices")
    require(needs)


def estimate(learner: Learner, rows: int, device: torch.device) -> Needs:
    """What one process adds to its memory at the peak."""
    model, estep = getattr(learner, "augmented", learner.model), learner.estep
    state, members = model.size * model.initial_mean.element_size(), estep.filter.members
    segment = min(rows, estep.stride_for(model) + 2 * estep.overlap) * estep.bytes_per_row(model)
    batch = max(segment, min(BATCH_BYTES, 2 * rows * estep.bytes_per_row(model)))
    # A forecast holds the stages of its integrator, and the hidden values of a network, for every member.
    forecast = 40 * members * state * batch / segment
    resident = min(rows * state, SPILL_BYTES) if device.type == "cpu" else rows * state
    copies = not getattr(learner, "refine", False)  # Refinement takes its M-steps on a part of a long record.
    smaller = "lower filter.members, use filter=letkf on a grid, or choose fewer data.variables"
    shorter = "use a shorter record (data.steps), fewer data.variables, or trainer.precision=32"
    return learner.needs() | {
        "the smoother": (2.5 * batch + forecast, smaller),
        # The mean, variance and filtered mean of two passes; the M-step's copy; times and likelihoods.
        "the reconstruction": (6 * resident + copies * rows * state + 60 * rows, shorter),
        "posterior ensembles": (
            4 * getattr(learner, "members", 0) * rows * state,
            "lower method.samples, or use method.scheme=approximate",
        ),
    }

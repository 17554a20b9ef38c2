"""Refusing a job that the memory cannot hold, before it allocates."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from surrogate.assimilation.estep import BATCH_BYTES
from surrogate.assimilation.spill import SPILL_BYTES
from surrogate.errors import InputError
from surrogate.learning.learner import Learner

PROCESS_BYTES = 0.5e9
"""Python with torch and Lightning imported."""
Needs = dict[str, tuple[float, str]]
"""The bytes of each part of a job, and how to shrink them."""


def require_twin(size: int, steps: object) -> None:
    """The truth, the observations, and three temporary arrays of their size."""
    if isinstance(steps, int | None):
        need = 5 * 8 * size * (steps or 5000)
        require({"the twin": (need, "lower data.steps or model.size")}, available())


def require_job(learner: Learner, rows: int, device: torch.device, processes: int) -> None:
    """``rows`` includes the held-out ones; ``processes`` are those on this machine."""
    needs = estimate(learner, rows, device)
    if device.type == "cuda":
        require(needs, torch.cuda.mem_get_info(device)[0])
        return
    if processes > 1:
        each = sum(size for size, _ in needs.values()) + PROCESS_BYTES
        needs["further processes"] = ((processes - 1) * each, "lower trainer.devices")
    require(needs, available())


def estimate(learner: Learner, rows: int, device: torch.device) -> Needs:
    """What one process adds to its memory at the peak."""
    model, estep = getattr(learner, "augmented", learner.model), learner.estep
    state, members = model.size * model.initial_mean.element_size(), estep.filter.members
    segment = min(rows, estep.stride_for(model) + 2 * estep.overlap) * estep._bytes_per_row(model)
    batch = max(segment, min(BATCH_BYTES, 2 * rows * estep._bytes_per_row(model)))
    # A forecast holds the stages of its integrator, and the hidden values of a network, for every member.
    forecast = 40 * members * state * batch / segment
    resident = min(rows * state, SPILL_BYTES) if device.type == "cpu" else rows * state
    copies = not getattr(learner, "refine", False)  # Refinement takes its M-steps on a part of a long record.
    smaller = "lower filter.members, use filter=letkf on a grid, or choose fewer data.variables"
    shorter = "use a shorter record (data.steps), fewer data.variables, or trainer.precision=32"
    return {
        "the smoother": (2.5 * batch + forecast, smaller),
        # The mean, variance and filtered mean of two passes; the M-step's copy; times and likelihoods.
        "the reconstruction": (6 * resident + copies * rows * state + 60 * rows, shorter),
        "posterior ensembles": (
            4 * getattr(learner, "members", 0) * rows * state,
            "lower method.samples, or use method.scheme=approximate",
        ),
    }


def require(needs: Needs, free: float) -> None:
    total = sum(size for size, _ in needs.values())
    if total > free:
        part, (size, remedy) = max(needs.items(), key=lambda item: item[1][0])
        raise InputError(
            f"This job needs about {total / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is available. "
            f"{size / 1e9:,.1f} GB is for {part}: {remedy}."
        )


def available(root: Path = Path("/")) -> float:
    """The least that the machine, a container or batch system, and ``ulimit -v`` leave to this process."""
    limits: list[float] = [psutil.virtual_memory().available, *_left_in_cgroups(root)]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - process.memory_info().vms)
    return max(0, min(limits))


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """Under the limit of this process's control group, and of each above it. Cached files give way."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            mount, limit, used = "", "memory.max", "memory.current"
        elif "memory" in controllers.split(","):
            mount, limit, used = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        own = Path(path.lstrip("/"))
        for group in (root / "sys/fs/cgroup" / mount / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such group is mounted, or its limit is "max".
                counts = dict(entry.split() for entry in (group / "memory.stat").read_text().splitlines())
                prefix = "total_" if mount else ""
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                yield int((group / limit).read_text()) - int((group / used).read_text()) + cached

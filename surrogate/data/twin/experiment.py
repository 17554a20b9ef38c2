"""Twin experiments: observations made from a known system."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate.data.layout import Layout
from surrogate.data.observations import Observations
from surrogate.data.twin.noise import Correlation, TruthNoise
from surrogate.data.twin.varying import Varying, Wave
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.registry import Count, Fraction, NonNegative, Positive
from surrogate.statespace.linalg import normal

MAX_VALUES = 500_000_000


@dataclass(frozen=True)
class Twin:
    """Observations, and the trajectory that they were made from."""

    observations: Observations
    truth: Tensor
    """(time, resolved) in the system's units. For scoring only: no learner is given it."""


def layout_of(system: System) -> Layout:
    shape = system.grid.shape if system.grid else ()
    names = ["site"] if len(shape) == 1 else ["row", "column"]
    axes = {name: list(range(length)) for name, length in zip(names, shape, strict=False)}
    return Layout(system.fields, system.grid, axes)


@torch.no_grad()
def attractor_states(system: System, count: int, generator: torch.Generator) -> Tensor:
    """(count, size) independent states of the system, after its spin-up."""
    like = torch.zeros(0, dtype=torch.float64, device=generator.device)
    start = system.first_guess(normal((count, system.size), like, generator))
    return system.advance(start, system.spinup, system.substeps(system.spinup))


def make_twin(
    system: System,
    generator: torch.Generator,
    steps: Count = 5000,
    dt: Positive | None = None,
    noise: NonNegative | list[NonNegative] = 1.0,
    density: Fraction = 1.0,
    model_noise: NonNegative = 0.0,
    final_model_noise: NonNegative | None = None,
    model_correlation: Correlation | list[Correlation] | None = None,
    varying: dict[str, Wave] | None = None,
) -> Twin:
    """Observe ``steps`` transitions, ``dt`` apart, at a share ``density`` of the sites, drawn anew each time.

    ``noise`` and ``model_noise`` are standard deviations: of the observations, and of what is added to the
    resolved variables after each interval.
    """
    size, dt = system.resolved, dt or system.interval
    if steps * size > MAX_VALUES:
        raise InputError(
            f"A twin of {steps} steps of {size} values is past the limit of {MAX_VALUES:,}. Lower data.steps."
        )
    state, substeps = attractor_states(system, 1, generator)[0], system.substeps(dt)
    disturbance = TruthNoise(system, steps, model_noise, final_model_noise, model_correlation)
    parameters = Varying(system, varying)
    levels = state.new_tensor(noise).flatten()
    if len(levels) not in (1, len(system.fields)):
        raise InputError(
            f"data.noise has {len(levels)} numbers. Give one, or one for each of {', '.join(system.fields)}."
        )
    truth = state.new_empty(steps + 1, size)
    with torch.inference_mode():
        for k in range(steps + 1):
            truth[k] = state[:size]
            with parameters.after(k):
                state = system.sample(state, dt, substeps, generator)
            disturbance.add(state, k, generator)
    if not truth.isfinite().all():
        raise InputError(
            "The system blew up while making the twin. Check the model's settings, or lower model.max_step."
        )
    values = truth + levels.repeat_interleave(size // len(levels)) * normal(truth.shape, truth, generator)
    if density < 1:
        unseen = normal(truth.shape, truth, generator).argsort(-1)[:, max(1, round(density * size)) :]
        values.scatter_(-1, unseen, torch.nan)
    rows = np.arange(steps + 1, dtype=np.float64)
    return Twin(Observations(values.numpy(), rows * dt, np.minimum(rows, 1), dt, layout_of(system)), truth)

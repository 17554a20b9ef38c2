"""A linear-Gaussian model and its exact posterior, by conditioning one joint Gaussian."""

from dataclasses import dataclass

import numpy as np
import torch

from surrogate.dynamics.base import Frame
from surrogate.dynamics.monomials import Linear
from surrogate.dynamics.scaling import Scaling
from surrogate.statespace.covariances.base import Diagonal, Full
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Matrix
from surrogate.statespace.record import Record


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def linear_problem(seed=0, size=3, observed=2, steps=12, missing=0.3, full=True, uneven=False, decay=0.8):
    """A random model, and a record drawn from it."""
    generator = seeded(seed)

    def randn(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def covariance(n):
        root = randn(n, n)
        matrix = 0.2 * (root @ root.T / n + torch.eye(n))
        return Full(matrix) if full else Diagonal(matrix.diagonal())

    dynamics = Linear(Frame(Scaling.identity(size)))
    dynamics.linear.data = decay * torch.linalg.qr(randn(size, size)).Q - torch.eye(size)
    dynamics.bias.data = 0.3 * randn(size, 1)
    operator = Matrix(randn(observed, size), randn(observed))
    model = StateSpaceModel(
        dynamics, operator, covariance(size), covariance(observed), randn(size), covariance(size)
    )
    gaps = np.minimum(np.arange(steps), 1.0) * (randn(steps).sigmoid().numpy() if uneven else 1)
    with torch.no_grad():
        states = [model.initial_mean + model.initial_error.sample((1, size), generator)]
        for gap in gaps[1:]:
            states.append(model.sample_step(states[-1], generator, gap=float(gap)))
        values = operator(torch.cat(states)) + model.obs_error.sample((steps, observed), generator)
    values[torch.rand(values.shape, generator=generator) < missing] = torch.nan
    return model, Record(values.numpy(), gaps)


@dataclass
class Exact:
    mean: torch.Tensor
    covariance: torch.Tensor
    """(time, state, time, state)."""
    log_likelihood: torch.Tensor
    model_scatter: torch.Tensor
    obs_scatter: torch.Tensor

    @property
    def variance(self):
        return torch.einsum("kiki->ki", self.covariance)


def exact_posterior(model, record, noise_scales=None):
    """Writes all states and observations as linear maps of the independent errors, and conditions those."""
    values, gaps = record.read(0, len(record)), record.gaps.tolist()
    (steps, p), n = values.shape, model.size
    scales = values.new_ones(steps, n) if noise_scales is None else noise_scales
    prior = torch.block_diag(
        model.initial_error.dense(),
        *[gaps[k] * scales[k].outer(scales[k]) * model.model_error.dense() for k in range(1, steps)],
        *[model.obs_error.dense()] * steps,
    )
    pick = torch.eye(len(prior), dtype=torch.float64)
    noise, errors = pick[: steps * n].view(steps, n, -1), pick[steps * n :].view(steps, p, -1)
    maps, centres = [noise[0]], [model.initial_mean]
    for k in range(1, steps):
        maps.append(maps[-1] + gaps[k] * model.dynamics.linear @ maps[-1] + noise[k])
        centres.append(model.dynamics(centres[-1], gap=gaps[k]))
    maps, centres, seen = torch.stack(maps), torch.stack(centres), ~values.isnan()
    design = (model.observe.project(maps.mT).mT + errors)[seen]
    innovation = (values.nan_to_num() - model.observe(centres))[seen]
    total = design @ prior @ design.T
    gain = torch.linalg.solve(total, design @ prior).T
    mean, covariance = gain @ innovation, prior - gain @ design @ prior
    second = covariance + mean[:, None] * mean
    return Exact(
        centres + maps @ mean,
        torch.einsum("kia,ab,ljb->kilj", maps, covariance, maps),
        -0.5 * (innovation @ torch.linalg.solve(total, innovation) + torch.logdet(2 * torch.pi * total)),
        sum(noise[k] @ second @ noise[k].T / gaps[k] / scales[k].outer(scales[k]) for k in range(1, steps)),
        (errors @ second @ errors.mT).sum(0),
    )

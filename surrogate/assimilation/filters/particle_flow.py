"""The variational mapping particle filter of Pulido and van Leeuwen, as Cocucci et al. 2021 outline it (B.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.filters.base import Filter
from surrogate.assimilation.filters.ensemble import EnKF, EnsembleCycle
from surrogate.assimilation.filters.mixture import Misfits, linear_operator
from surrogate.assimilation.filters.symmetric import Inflation
from surrogate.errors import InputError
from surrogate.registry import Count, register
from surrogate.statespace.linalg import cholesky, eye, normal, regress, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

MAX_PARTICLES = 5000
"""The kernel has an entry for each pair."""

Step = Callable[[Tensor], Tensor]
Likelihood = Callable[[Tensor], tuple[Tensor, Step]]
"""From whitened particles to the gradient of log p(y | x) at each, and what turns gradients into steps."""


@dataclass(frozen=True)
class Displacement:
    """Where the flow took the particles. Their earlier states follow by regression."""

    prior: Tensor
    posterior: Tensor
    log_likelihood: Tensor

    def apply(self, ensemble: Tensor) -> Tensor:
        slope = regress(split_mean(self.prior)[1], split_mean(ensemble)[1])
        return ensemble + (self.posterior - self.prior) @ slope


@register("filter", "vmpf")
class VMPF(Filter):
    """Stein variational descent of the forecast towards p(x) ∝ p(y | x) Σ_j N(x; F(x_j), Q).

    With the kernel k(x, x') = exp(-½ (x - x')ᵀ (bandwidth · Q)⁻¹ (x - x')), particle i moves
    ``steps`` times (with a nonlinear H, twice as often and half as far) by

        (Q⁻¹ + Hᵀ R⁻¹ H)⁻¹ Σ_j [k(x_j, x_i) ∇log p(x_j) + ∇_j k(x_j, x_i)] / Σ_j k(x_j, x_i).

    The first factor and the divisor leave the flow's resting points alone, and spare it a learning rate.
    They are this package's own.

    Args:
        size: The number of state variables, and the default ``bandwidth``.
        members: The particles. By default twice ``size``, and at least 50.
        inflation: The factor on the anomalies for each reference step.
    """

    deterministic = linear_update = False

    def __init__(
        self,
        size: int,
        members: Annotated[int, Field(ge=2, le=MAX_PARTICLES)] | None = None,
        inflation: Inflation = 1.0,
        noise: Literal["sampled"] = "sampled",
        steps: Count = 10,
        bandwidth: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None,
    ) -> None:
        self.members, self.inflation = members or min(max(2 * size, 50), MAX_PARTICLES), inflation
        self.steps, self.bandwidth = steps, bandwidth or float(size)
        # A first row has no transition to make a mixture of, and its prior is Gaussian.
        self.initial_filter = EnKF(size, self.members, noise=noise)

    def cycle(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> EnsembleCycle:
        moving = torch.as_tensor(row.gap, device=ensemble.device) > 0
        if not moving.any():
            return self.initial_filter.cycle(model, ensemble, row, generator)
        if not model.model_error.variances().all():
            raise InputError(
                "filter=vmpf needs model error in every variable: its prior and its kernel are made of Q. "
                "Give model_error.std above zero, or use filter=etkf."
            )
        if not moving.all():
            return self._mixed_cycle(model, ensemble, row, moving, generator)
        previous = self.inflate(ensemble, row)
        propagated = model.dynamics(previous, row.inputs, row.gap)
        root = cholesky(model.noise_covariance(row.inputs, row.gap), "model error covariance").mT
        prior = propagated + split_mean(normal(propagated.shape, propagated, generator))[1] @ root
        observed = row.mask.any(-1, keepdim=True)
        posterior = torch.where(observed, self._flow(model, propagated, prior, root, row, generator), prior)
        if (operator := linear_operator(model)) is None:
            score = Misfits.of_points(model, prior, row).log_likelihood()
        else:
            seen = operator.project(root)
            errors = seen.mT @ seen + model.obs_error.dense()
            score = Misfits.of_forecasts(model.observe(propagated), errors, row).log_likelihood()
        # The likelihood is what the time loop watches for a divergence.
        score = torch.where(posterior.isfinite().all((-2, -1)), score, torch.nan)
        update = Displacement(prior, posterior, score)
        return EnsembleCycle(posterior, score, model, row, previous, propagated, prior, update)

    def _mixed_cycle(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, moving: Tensor, generator: torch.Generator
    ) -> EnsembleCycle:
        """A batch in which time passes for some series only."""
        flowed = self.cycle(model, ensemble, replace(row, gap=row.gap + ~moving), generator)
        still = self.initial_filter.cycle(model, ensemble, row, generator)
        posterior, previous, propagated, prior = (
            torch.where(moving, getattr(flowed, name), getattr(still, name))
            for name in ("ensemble", "previous", "propagated", "prior")
        )
        score = torch.where(moving.flatten(), flowed.log_likelihood, still.log_likelihood)
        update = Displacement(prior, posterior, score)
        return EnsembleCycle(posterior, score, model, row, previous, propagated, prior, update)

    def _flow(
        self,
        model: StateSpaceModel,
        propagated: Tensor,
        prior: Tensor,
        root: Tensor,
        row: Row,
        generator: torch.Generator,
    ) -> Tensor:
        """In the coordinates z of x = origin + z @ root, where the components have unit covariance."""
        origin = propagated.mean(-2, keepdim=True)
        centres, z = (
            torch.linalg.solve_triangular(root, x - origin, upper=True, left=False)
            for x in (propagated, prior)
        )
        # The kernel shrinks the cloud slowly where R is far below Q. So each particle first goes its own way,
        # to the most probable state given its forecast and a perturbed copy of the observations.
        noise = model.obs_error.sample((*z.shape[:-1], row.values.shape[-1]), generator)
        perturbed, start = replace(row, values=row.values + split_mean(noise)[1]), z
        likelihood = _likelihood(model, origin, root, perturbed, generator)
        linear = linear_operator(model) is not None
        steps = self.steps if linear else 2 * self.steps
        for _ in range(1 if linear else steps):
            score, step = likelihood(z)
            z = z + step(score + start - z)
        likelihood = _likelihood(model, origin, root, row, generator)
        for _ in range(steps):
            score, step = likelihood(z)
            gradient = score + _nearness(z, centres, 1.0) @ centres - z
            repulsion = z / self.bandwidth
            z = z + step(torch.baddbmm(repulsion, _nearness(z, z, self.bandwidth), gradient - repulsion))
        return origin + z @ root


def _nearness(points: Tensor, others: Tensor, variance: float) -> Tensor:
    """(batch, point, other) Gaussian kernel values, each row over its sum."""
    lengths = others.square().sum(-1).unsqueeze(-2)
    return torch.baddbmm(lengths, points, others.mT, beta=-0.5 / variance, alpha=1 / variance).softmax(-1)


def _likelihood(
    model: StateSpaceModel, origin: Tensor, root: Tensor, row: Row, generator: torch.Generator
) -> Likelihood:
    precision, identity = model.obs_error.precision(row.mask), eye(model.size, origin)
    if (operator := linear_operator(model)) is not None:
        responses = precision.whiten(operator.project(root))
        information = responses @ responses.mT
        score = precision.whiten(row.values - model.observe(origin)) @ responses.mT
        scaling = torch.linalg.inv(identity + information)
        return lambda z: (torch.baddbmm(score, z, information, alpha=-1), lambda gradient: gradient @ scaling)

    def nonlinear(z: Tensor) -> tuple[Tensor, Step]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            misfits = precision.whiten(row.values - model.observe(origin + z @ root))
            (score,) = torch.autograd.grad(misfits, z, -misfits, retain_graph=True)
            # The mean square of Jᵀ times random signs is the particles' mean Gauss-Newton curvature Jᵀ J.
            (probes,) = torch.autograd.grad(misfits, z, normal(misfits.shape, z, generator).sign())
        scaling = torch.linalg.inv(identity + probes.mT @ probes / z.shape[-2])
        # Half steps, and shorter ones for the particles that meet more curvature than most.
        curvature = 1 + (probes @ scaling * probes).sum(-1, keepdim=True)
        damping = 2 * (curvature / curvature.mean(-2, keepdim=True)).clamp(min=1)
        return score, lambda gradient: gradient @ scaling / damping

    return nonlinear

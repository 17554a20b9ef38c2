"""The stochastic EnKF and the EnRTS with covariance localization (Yang & Mémin 2019, section 4)."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import torch
from torch import Tensor

from surrogate.assimilation.filters.ensemble import EnsembleFilter
from surrogate.assimilation.filters.mixture import linear_operator
from surrogate.assimilation.filters.symmetric import Inflation, Members
from surrogate.assimilation.kalman import log_density
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError
from surrogate.registry import Positive, register
from surrogate.statespace.augmented import Carrying
from surrogate.statespace.linalg import cholesky, diagonal, eye, normal, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row
from surrogate.statespace.taper import dense_taper

MAX_SIZE = 4000
"""Tapered covariances are dense matrices."""


def taper_of(model: StateSpaceModel, radius: float | None) -> Tensor:
    """L, (state, state): the Gaspari-Cohn correlation between the sites of any two entries."""
    like = model.initial_mean
    if radius is None:
        return like.new_ones(1, 1).expand(model.size, model.size)
    parts = [model.size]
    # Told by the dynamics, since a model that was given another first state is no longer an Augmented.
    if isinstance(model.dynamics, Carrying):
        parts = [model.dynamics.size, *(shape.numel() for shape in model.dynamics.shapes)]
    return _taper(model.grid, radius, tuple(parts)).to(like)


@lru_cache(maxsize=2)
def _taper(grid: Grid, radius: float, parts: tuple[int, ...]) -> Tensor:
    """A parameter that is no field gets the mean over sites. Ones in its place would make L indefinite."""
    taper = dense_taper(grid, radius)
    own, shared = eye(grid.sites, taper), taper.new_full((1, grid.sites), 1 / grid.sites)
    blocks = [shared.repeat(n, 1) if n % grid.sites else own.repeat(n // grid.sites, 1) for n in parts]
    places = torch.cat(blocks)
    return places @ taper @ places.T


def tapered_covariance(one: Tensor, other: Tensor, taper: Tensor) -> Tensor:
    """L ∘ (A₁ᵀ A₂) / (N - 1), of two (..., member, state) ensembles."""
    return taper * (split_mean(one)[1].mT @ split_mean(other)[1]) / (one.shape[-2] - 1)


@dataclass(frozen=True)
class Innovations:
    """Each member's perturbed y - H(x), and H, both whitened by R, in no more columns than the state has."""

    members: Tensor
    """(batch, member, column)."""
    operator: Tensor
    """(batch, state, column)."""
    constant: Tensor
    """(batch,) the part of the log-likelihood that does not depend on the forecast covariance."""

    @classmethod
    def of(cls, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator) -> "Innovations":
        precision = model.obs_error.precision(row.mask)
        members = precision.whiten(row.values - model.observe(prior))
        members = members + split_mean(normal(members.shape, prior, generator))[1]
        operator = precision.whiten(_tangent(model, prior))
        constant = log_density(0.0, precision.log_det, row.mask)
        if operator.shape[-1] <= operator.shape[-2]:
            return cls(members, operator, constant)
        basis, reduced = torch.linalg.qr(operator.mT)
        mean = members.mean(-2, keepdim=True)
        unexplained = (mean - mean @ basis @ basis.mT).square().sum((-2, -1))
        return cls(members @ basis, reduced.mT, constant - unexplained / 2)

    def solve(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Hᵀ (H P Hᵀ + R)⁻¹ d for each member, and the log-likelihood, given the forecast covariance P."""
        total = self.operator.mT @ covariance @ self.operator + eye(self.operator.shape[-1], covariance)
        root = cholesky(total, "tapered innovation covariance")
        solved = torch.cholesky_solve(self.members.mT, root).mT
        misfit = (solved.mean(-2) * self.members.mean(-2)).sum(-1) + 2 * diagonal(root).log().sum(-1)
        return solved @ self.operator.mT, self.constant - misfit / 2


def _tangent(model: StateSpaceModel, prior: Tensor) -> Tensor:
    """Hᵀ; for a nonlinear operator by differences across the spread, as few members cannot tell it."""
    identity = eye(prior.shape[-1], prior)
    if (operator := linear_operator(model)) is not None:
        return operator.project(identity)
    mean = prior.mean(-2, keepdim=True)
    step = prior.std(-2).unsqueeze(-1) + torch.finfo(prior.dtype).eps ** 0.5
    return (model.observe(mean + step * identity) - model.observe(mean - step * identity)) / (2 * step)


@dataclass(frozen=True)
class TaperedUpdate:
    """E ← E + weights @ (L ∘ the covariance of the forecast with E): eq. 32."""

    prior: Tensor
    weights: Tensor
    taper: Tensor
    log_likelihood: Tensor

    def apply(self, ensemble: Tensor) -> Tensor:
        return ensemble + self.weights @ tapered_covariance(self.prior, ensemble, self.taper)


@register("filter", "tapered")
class TaperedEnKF(EnsembleFilter):
    """The stochastic EnKF with L ∘ P in place of P.

    The taper is between state variables, so observations need no position of their own.

    Args:
        size: The number of state variables, which lie on ``grid``.
        members: The size of the ensemble.
        radius: The Gaspari-Cohn half-width in cells. None tapers nothing, and needs no grid.
        inflation: The factor on the anomalies for each reference step.
    """

    deterministic = False
    taper: Tensor
    """That of the latest analysis."""

    def __init__(
        self,
        size: int,
        grid: Grid | None,
        members: Members = 32,
        radius: Positive | None = 4.0,
        inflation: Inflation = 1.0,
    ) -> None:
        super().__init__(size, members, inflation, "sampled")
        if grid is None and radius is not None:
            raise InputError(
                "filter=tapered needs a grid to measure distances on. Set data.grid, or filter.radius=null."
            )
        rings = list(compress(grid.shape, grid.periodic)) if grid else []
        if radius and rings and radius > min(rings) / 4:
            raise InputError(
                f"filter.radius={radius:g} gives no valid covariance on a ring of {min(rings)} cells. "
                f"It can be at most {min(rings) / 4:g}, or null to taper nothing."
            )
        if size > MAX_SIZE:
            raise InputError(
                f"filter=tapered holds dense covariances, and {size} variables are past its limit of "
                f"{MAX_SIZE}. Use filter=letkf."
            )
        self.radius = radius

    def analyse(
        self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator
    ) -> TaperedUpdate:
        self.taper = taper = taper_of(model, self.radius)
        innovations = Innovations.of(model, prior, row, generator)
        weights, log_likelihood = innovations.solve(tapered_covariance(prior, prior, taper))
        return TaperedUpdate(prior, weights, taper, log_likelihood)

    def carry_back(self, change: Tensor, prior: Tensor, analysis: Tensor) -> Tensor:
        """With the gain (L ∘ P_f)⁺ (L ∘ the covariance of forecast and analysis): eq. 36."""
        if self.radius is None:
            return super().carry_back(change, prior, analysis)
        # As correlations, so that a well-known variable is not taken for rounding error.
        spread = prior.std(-2, keepdim=True).clamp(min=torch.finfo(prior.dtype).eps)
        change, prior = change / spread, prior / spread
        inverse = torch.linalg.pinv(tapered_covariance(prior, prior, self.taper), hermitian=True)
        return change @ inverse @ tapered_covariance(prior, analysis, self.taper)

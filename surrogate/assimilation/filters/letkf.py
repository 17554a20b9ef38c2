"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007), batched over patches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from surrogate.assimilation.filters.base import Cycle, Filter
from surrogate.assimilation.filters.ensemble import add_in_span
from surrogate.assimilation.filters.mixture import linear_operator
from surrogate.assimilation.filters.symmetric import Inflation, Members
from surrogate.assimilation.kalman import KalmanStep, log_density
from surrogate.assimilation.localization.local_step import Derivative, LocalStep
from surrogate.assimilation.localization.patches import Cover, LocalMatrix, Patches
from surrogate.dynamics.grid import Grid
from surrogate.errors import DivergenceError, InputError
from surrogate.registry import Count, checked, register
from surrogate.statespace.linalg import cholesky, diagonal, eye, normal, random_stream, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.operators import Leading, Tangent
from surrogate.statespace.record import Row

Radius = Annotated[float, Field(gt=0)]
MEMBERS = 40
MAX_STRETCH = 4.0
"""Of the radius, since an analysis costs as much as its window has cells."""


@dataclass
class LocalCycle(Cycle):
    """A cycle that is linearized as operators, not as matrices."""

    step: LocalStep

    def linearize(self) -> KalmanStep:
        raise InputError(
            "This method needs whole covariances, which filter=letkf never forms. Use method=em with "
            "smoother=enrts, or filter=symmetric."
        )


@register("filter", "letkf")
class LETKF(Filter):
    """Each patch takes A ← (I + Y ρ R⁻¹ Yᵀ / (N-1))^-½ A, where the taper ρ hides distant observations.

    A few members cannot hold model error in all directions. Its white part therefore enters the analysis in
    closed form (see ``LocalStep``), and the members draw only what the observations leave of it. With more
    members than variables it is added as the ETKF adds it, and nothing is drawn. That treatment of model error,
    and the adaptive inflation, are this package's own.

    Args:
        size: The number of state variables: whole fields on ``grid``.
        members: The size of the ensemble.
        radius: The Gaspari-Cohn half-width in cells. By default it grows with the members, as ``patch`` does.
        patch: The cells along each side of the boxes that share one analysis.
        inflation: The factor on the anomalies for each reference step. None adapts it to each analysis.
        rotate: Whether the members are rotated at random. By default, unless they outnumber the variables.
    """

    deterministic, local = False, True

    def __init__(
        self,
        size: int,
        grid: Grid | None,
        members: Members = MEMBERS,
        radius: Radius | None = None,
        patch: Count | None = None,
        inflation: Inflation | None = None,
        rotate: bool | None = None,
    ) -> None:
        if grid is None:
            raise InputError(
                "filter=letkf needs a grid, and the variables lie on none. If they are neighbouring sites, "
                "say so with data.grid=periodic or data.grid=bounded; otherwise use filter=symmetric."
            )
        if size % grid.sites:
            raise InputError(
                "filter=letkf cannot carry parameters in the state, since they lie at no site. Estimate them "
                "with method=em and no dynamics.walk, or use filter=symmetric."
            )
        self.members, self.inflation, self.spans = members, inflation or 1.0, members > size
        self.rotate = not self.spans if rotate is None else rotate
        self.adaptive = inflation is None and not self.spans
        usual = usual_reach(grid, members)
        self.patch, self.radius = patch or usual[0], radius or usual[1]
        self.patches = Patches(grid, self.patch, self.radius)
        self._covers: dict[tuple[torch.dtype, torch.device], tuple[Cover, Cover]] = {}

    def require_learnable(self, model: StateSpaceModel) -> None:
        if model.model_error.learned and model.model_error.is_matrix and not self.spans:
            raise InputError(
                f"filter=letkf cannot learn a banded or full Q with {self.members} members for {model.size} "
                "variables. Use model_error.structure=smooth or diagonal, or filter=symmetric."
            )

    def spans_model_error(self, size: int) -> bool:
        return True

    def values_kept(self, size: int) -> int:
        fields = size // self.patches.count
        return size * (min(fields, 2) * fields * self.patches.window_sites + 2 * min(self.members, 32) + 16)

    def start(self, model: StateSpaceModel, batch: int, generator: torch.Generator) -> Tensor:
        """Where errors are smooth, so is the first guess's, and neighbours fill its gaps."""
        error, generator = model.model_error, restarted(generator, -1)
        if error.is_stationary and model.initial_error.is_diagonal and not self.spans:
            with torch.no_grad():
                draws = error.sample((self.members, model.size), generator) / error.variances().sqrt()
            members = model.initial_mean + model.initial_error.colour(split_mean(draws)[1])
            return members.expand(batch, -1, -1)
        return super().start(model, 1, generator).expand(batch, -1, -1)

    def cycle(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> LocalCycle:
        states, observed = self._covers_for(model, ensemble)
        previous = self.inflate(ensemble, row)
        propagated = model.dynamics(previous, row.inputs, row.gap)
        prior, noise = self._add_noise(model, propagated, row, generator)
        forecast, anomalies = self._columns(prior)
        direct = observed is states
        predicted, responses = (forecast, anomalies) if direct else self._columns(model.observe(prior))
        operator = linear_operator(model) or Derivative(model.observe, forecast)
        errors = model.obs_error.variances() + noise[..., : row.mask.shape[-1]]
        precision, innovation = row.mask / errors, row.values - predicted

        nearby = observed.windows(responses)
        weights = observed.windows(precision.mT).mT * observed.taper
        gram = (nearby.mT * weights) @ nearby
        diagonal(gram).add_(1)
        transform = inverse_root(gram)
        shrunk = states.cores(anomalies) @ transform
        solved = shrunk @ transform
        cross = LocalMatrix(solved @ nearby.mT * observed.taper, observed, states)
        covariance = cross if direct else _regression(solved, anomalies, states)

        increment = cross.project(precision * innovation)
        weighted = precision * (innovation - operator.project(increment))
        mean = forecast + increment + noise * operator.lift(weighted)
        kept = 1 - noise * operator.lift(precision)
        misfit = _misfit(nearby, observed.windows(innovation.mT), weights, observed.order)
        log_likelihood = log_density(misfit, (row.mask * errors.log()).sum((-2, -1)), row.mask)

        if self.adaptive:
            # tr C⁻¹ = N - d, and a gain that uses d degrees of freedom of N members errs by about d / N.
            shrunk = shrunk * (transform.square().sum((-2, -1), keepdim=True) / self.members).rsqrt()
        spread = states.join(shrunk).mT * kept
        variance = spread.square().sum(-2, keepdim=True) + kept * noise
        members = torch.add(mean, spread, alpha=(self.members - 1) ** 0.5)
        if noise.any():
            white = split_mean(normal(members.shape[-2:], members, generator))[1]
            std = (kept * noise).clamp(min=torch.finfo(noise.dtype).tiny).sqrt()
            members = torch.addcmul(members, white, std)
        if (turn := self.rotation(members, generator)) is not None:
            members = turn @ members
        tangent = self._tangent(model, previous, propagated, row, states)
        step = LocalStep(
            tangent, operator, innovation, precision, noise, kept, cross, covariance, mean, variance
        )
        return LocalCycle(members, log_likelihood, step)

    def _columns(self, ensemble: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the anomalies over √(N-1) as (batch, entry, member)."""
        mean, anomalies = split_mean(ensemble)
        return mean, anomalies.mT.contiguous() / (self.members - 1) ** 0.5

    def _add_noise(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The members with the model error that they must carry, and the variances of the rest."""
        error, nothing = model.model_error, ensemble.new_zeros(1, 1, model.size)
        if error.is_zero:
            return ensemble, nothing
        if self.spans:
            return add_in_span(model, ensemble, row), nothing
        shape, direct = ensemble.shape[-2:], isinstance(model.observe, Leading)
        draws, white = error.split_white(shape, generator) if direct else (error.sample(shape, generator), 0)
        if draws is not None:
            ensemble = ensemble + model.noise_scale(row.inputs, row.gap) * split_mean(draws)[1]
        return ensemble, model.in_season(nothing + row.gap * white, row.inputs, 2)

    def _tangent(
        self, model: StateSpaceModel, before: Tensor, after: Tensor, row: Row, cover: Cover
    ) -> Tangent:
        """M; where the dynamics have no derivative, by ridge regression over each window's members."""
        if model.dynamics.differentiable:
            function = partial(model.dynamics, inputs=row.inputs, gap=row.gap)
            return Derivative(function, before.mean(-2, keepdim=True))
        causes = self._columns(before)[1]
        nearby = cover.windows(causes)
        gram = (nearby.mT * cover.taper) @ nearby
        ridge = 1e-3 * diagonal(gram).mean(-1, keepdim=True) + torch.finfo(gram.dtype).eps ** 2
        factor = cholesky(gram + ridge[..., None] * eye(self.members, gram), "spread of the ensemble")
        solved = torch.cholesky_solve(cover.cores(self._columns(after)[1]).mT, factor).mT
        return _regression(solved, causes, cover)

    def _covers_for(self, model: StateSpaceModel, like: Tensor) -> tuple[Cover, Cover]:
        """Those of the state and of the observations: one object where these are the same."""
        if not model.obs_error.is_diagonal:
            raise InputError(
                "filter=letkf needs independent observation errors. Use obs_error.structure=field or "
                "diagonal, or filter=symmetric."
            )
        key = like.dtype, like.device
        if key not in self._covers:
            sites = self.patches.count
            states = self.patches.cover(np.arange(model.size) % sites, like)
            direct = isinstance(model.observe, Leading) and not model.observe.hidden
            observed = states if direct else self.patches.cover(_sources(model) % sites, like)
            self._covers[key] = states, observed
        return self._covers[key]


def usual_reach(grid: Grid, members: int) -> tuple[int, float]:
    """The patch and the radius with which each analysis sees about as much as its members can tell apart."""
    line, root = len(grid.shape) == 1, members**0.5
    return max(1, round(members / 4 if line else 0.45 * root)), max((1.8 if line else 0.24) * root, 1.0)


def reach_for(grid: Grid, given: Mapping[str, Any], density: float) -> dict[str, Any]:
    """The same for a good model of a field of which this share is read: as many readings then lie further apart."""
    patch, radius = usual_reach(grid, checked("filter.members", given.get("members", MEMBERS), Members))
    stretch = min(max(density, 1e-6) ** (-1 / len(grid.shape)), MAX_STRETCH)
    found = {"patch": round(patch * stretch**0.5), "radius": round(radius * stretch, 1)}
    return found | {key: given[key] for key in found if key in given}


def restarted(generator: torch.Generator, stream: int) -> torch.Generator:
    """Random numbers that depend on the seed alone, and so not on how segments are batched or shared out."""
    return random_stream(generator.initial_seed(), stream, generator.device)


def inverse_root(matrix: Tensor) -> Tensor:
    """C^-½ for symmetric matrices with no eigenvalue under one, by coupled Newton-Schulz iterations.

    Each step is scaled for the range that the spectrum still has (Chen and Chow 2014), so a handful of matrix
    products do what ``eigh`` takes ten times as long for.
    """
    identity = eye(matrix.shape[-1], matrix)
    largest = 1 + float((matrix.detach() - identity).flatten(-2).norm(dim=-1).max())
    tolerance = 10 * torch.finfo(matrix.dtype).eps
    if not largest * tolerance < 1:
        raise DivergenceError("The ensemble is not finite, or far too wide for the observation errors.")
    root, inverse, low = matrix.flatten(0, -3) / largest, None, largest**-0.5
    while inverse is None or 1 - low > tolerance:
        scale = math.sqrt(3 / (1 + low + low**2))
        linear, cubic = 1.5 * scale, 0.5 * scale**3
        if inverse is None:
            inverse = step = torch.add(linear * identity, root, alpha=-cubic)
        else:
            step = torch.baddbmm(identity, inverse, root, beta=linear, alpha=-cubic)
            inverse = step @ inverse
        low = linear * low - cubic * low**3
        root = root @ step if 1 - low > tolerance else root
    return inverse.view(matrix.shape) / largest**0.5


def _misfit(responses: Tensor, innovations: Tensor, weights: Tensor, order: Tensor) -> Tensor:
    """dᵀ Σ⁻¹ d + log |Σ R'⁻¹|, with each patch's observations given those of earlier patches in its window.

    That is a true density (Vecchia 1988), which a sum of d times the local Σ⁻¹ d is not: learning would find
    out where that one flatters. The Cholesky factor of C, bordered by the innovations, holds both terms.
    """
    bordered = torch.cat([responses, innovations], -1)
    totals = []
    for included in (order < 0, order <= 0):
        gram = (bordered.mT * (weights * included)) @ bordered
        diagonal(gram).add_(1)
        pivots = diagonal(cholesky(gram, "analysis covariance"))
        totals.append(2 * pivots[..., :-1].log().sum(-1) + pivots[..., -1] ** 2)
    return (totals[1] - totals[0]).sum(-1)


def _regression(solved: Tensor, anomalies: Tensor, cover: Cover) -> LocalMatrix:
    return LocalMatrix(solved @ cover.windows(anomalies).mT * cover.taper, cover, cover)


@torch.no_grad()
def _sources(model: StateSpaceModel) -> NDArray[np.intp]:
    """For each observation, the variable that it depends on most."""
    if isinstance(model.observe, Leading):
        return np.arange(model.observe.observed)
    centre, responses, sources = model.initial_mean, [], []
    for entries in torch.arange(model.size, device=centre.device).split(256):
        nudges = torch.nn.functional.one_hot(entries, model.size) / 2
        response, source = (model.observe(centre + nudges) - model.observe(centre)).abs().max(0)
        responses.append(response)
        sources.append(entries[source])
    return torch.stack(sources).gather(0, torch.stack(responses).argmax(0)[None])[0].cpu().numpy()

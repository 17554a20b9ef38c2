"""Filters whose members live on from cycle to cycle: the ETKF and the stochastic EnKF."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, Protocol

import torch
from torch import Tensor

from surrogate.assimilation.filters.base import Cycle, Filter
from surrogate.assimilation.filters.symmetric import Inflation, Members
from surrogate.assimilation.kalman import KalmanStep, Measurement, log_density
from surrogate.registry import register
from surrogate.statespace.linalg import eye, normal, pseudo_inverse, regress, split_mean
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Row

Noise = Literal["sampled", "sqrt_core"]


class Update(Protocol):
    """An analysis, as something that can be done to the forecast or to any earlier state of its members."""

    @property
    def log_likelihood(self) -> Tensor: ...

    def apply(self, ensemble: Tensor) -> Tensor:
        """Update (..., batch, member, state)."""


@dataclass(frozen=True)
class Transform:
    """E ← E + left @ right @ anomalies, then an optional rotation of the members about their mean."""

    left: Tensor
    right: Tensor
    log_likelihood: Tensor
    rotation: Tensor | None = None

    def apply(self, ensemble: Tensor) -> Tensor:
        ensemble = ensemble + self.left @ (self.right @ split_mean(ensemble)[1])
        return ensemble if self.rotation is None else self.rotation @ ensemble


@dataclass
class EnsembleCycle(Cycle):
    """A cycle with its (batch, member, state) members at each point of it."""

    model: StateSpaceModel
    row: Row
    previous: Tensor
    """The inflated members that were forecast."""
    propagated: Tensor
    """Their forecasts without model error."""
    prior: Tensor
    """Their forecasts with it."""
    update: Update

    def linearize(self) -> KalmanStep:
        tangent = regress(split_mean(self.previous)[1], split_mean(self.propagated)[1]).mT
        forecast, anomalies = split_mean(self.prior)
        anomalies = anomalies / (anomalies.shape[-2] - 1) ** 0.5
        return self.kalman_step(tangent, forecast, anomalies.mT @ anomalies)

    def kalman_step(self, tangent: Tensor, forecast: Tensor, covariance: Tensor) -> KalmanStep:
        """The Kalman step for these moments of the forecast, which perturbed observations reach only on average."""
        model, row = self.model, self.row
        measured = Measurement.linear(model, forecast, row) or Measurement.regressed(model, self.prior, row)
        solved = torch.linalg.solve_ex(eye(model.size, tangent) + measured.inform(covariance), covariance)
        return KalmanStep(tangent, measured, self.ensemble.mean(-2, keepdim=True), solved.result)


@dataclass(frozen=True)
class Spectrum:
    """The observed anomalies Y = √(N-1) · left @ diag(values) @ right, and the innovation, whitened."""

    left: Tensor
    values: Tensor
    """(batch, 1, mode)."""
    right: Tensor
    innovation: Tensor
    log_likelihood: Tensor

    @classmethod
    def of(cls, model: StateSpaceModel, prior: Tensor, row: Row) -> "Spectrum":
        precision = model.obs_error.precision(row.mask)
        predicted, responses = split_mean(model.observe(prior))
        innovation = precision.whiten(row.values - predicted)
        responses = precision.whiten(responses) / (prior.shape[-2] - 1) ** 0.5
        left, values, right = torch.linalg.svd(responses, full_matrices=False)
        values = values.unsqueeze(-2)
        explained = (innovation @ right.mT * values) ** 2 / (1 + values**2)
        misfit = innovation.square().sum((-2, -1)) + ((values**2).log1p() - explained).sum((-2, -1))
        return cls(left, values, right, innovation, log_density(misfit, precision.log_det, row.mask))

    def weights(self, innovations: Tensor) -> Tensor:
        """The gain for whitened innovations, as weights on the modes of the anomalies."""
        projected = innovations @ self.right.mT * self.values
        return projected / (1 + self.values**2) / (self.left.shape[-2] - 1) ** 0.5


class EnsembleFilter(Filter):
    """Inflate, forecast, add model error, analyse. Subclasses give the analysis.

    Args:
        size: The number of state variables.
        members: By default twice ``size``, and at least 16.
        inflation: The factor on the anomalies for each reference step.
        noise: Whether model error is drawn, or added deterministically within the span of the members.
        rotate: Whether the members are rotated at random about their mean after each analysis.
    """

    def __init__(
        self,
        size: int,
        members: Members | None = None,
        inflation: Inflation = 1.0,
        noise: Noise = "sqrt_core",
        rotate: bool = False,
    ) -> None:
        self.members, self.inflation, self.rotate = members or max(2 * size, 16), inflation, rotate
        self.sampled = noise == "sampled"
        self.deterministic = self.deterministic and not (self.sampled or rotate)

    @abstractmethod
    def analyse(self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator) -> Update:
        """The update that assimilates the row into the (batch, member, state) forecast."""

    def cycle(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> EnsembleCycle:
        previous = self.inflate(ensemble, row)
        propagated = model.dynamics(previous, row.inputs, row.gap)
        prior = self.add_noise(model, propagated, row, generator)
        prior, update = self._prior_and_update(model, prior, row, generator)
        return EnsembleCycle(
            update.apply(prior), update.log_likelihood, model, row, previous, propagated, prior, update
        )

    def _prior_and_update(
        self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator
    ) -> tuple[Tensor, Update]:
        """A filter that adapts its forecast to the row returns the adapted one."""
        return prior, self.analyse(model, prior, row, generator)

    def add_noise(
        self, model: StateSpaceModel, ensemble: Tensor, row: Row, generator: torch.Generator
    ) -> Tensor:
        """Centred draws, or SQRT-CORE."""
        if model.model_error.is_zero:
            return ensemble
        if not self.sampled:
            return add_in_span(model, ensemble, row)
        draws = split_mean(model.model_error.sample(ensemble.shape, generator))[1]
        return ensemble + model.noise_scale(row.inputs, row.gap) * draws


def add_in_span(model: StateSpaceModel, ensemble: Tensor, row: Row) -> Tensor:
    """SQRT-CORE: A ← (I + (N-1) A⁺ᵀ Q A⁺)^½ A, which adds Q within the span of the members."""
    anomalies = split_mean(ensemble)[1]
    noise = (row.gap * (ensemble.shape[-2] - 1)) ** 0.5 * pseudo_inverse(anomalies).mT
    root = model.model_error.colour(eye(model.size, ensemble)).mT
    modes, values, _ = torch.linalg.svd(model.in_season(noise, row.inputs) @ root, full_matrices=False)
    growth = (1 + values**2).sqrt().unsqueeze(-2) - 1
    return ensemble + (modes * growth) @ (modes.mT @ anomalies)


@register("filter", "etkf")
class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter with the symmetric root: A ← (I + Y R⁻¹ Yᵀ / (N-1))^-½ A."""

    def analyse(self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator) -> Update:
        return self._transform(Spectrum.of(model, prior, row), prior, generator)

    def _transform(self, spectrum: Spectrum, prior: Tensor, generator: torch.Generator) -> Transform:
        shrink = spectrum.left * ((1 + spectrum.values**2).rsqrt() - 1)
        left = shrink + spectrum.weights(spectrum.innovation)
        return Transform(left, spectrum.left.mT, spectrum.log_likelihood, self.rotation(prior, generator))


@register("filter", "enkf")
class EnKF(EnsembleFilter):
    """The stochastic EnKF: each member assimilates its own perturbed copy of the observations."""

    deterministic = False

    def analyse(self, model: StateSpaceModel, prior: Tensor, row: Row, generator: torch.Generator) -> Update:
        spectrum = Spectrum.of(model, prior, row)
        responses = (self.members - 1) ** 0.5 * (spectrum.left * spectrum.values) @ spectrum.right
        noise = split_mean(normal(responses.shape, prior, generator))[1]
        left = spectrum.weights(spectrum.innovation + noise - responses)
        return Transform(left, spectrum.left.mT, spectrum.log_likelihood, self.rotation(prior, generator))

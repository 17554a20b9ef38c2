"""Damped Newton steps on the innovation likelihood, for the weights and the covariances together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate.assimilation.coordinates import Coordinates, flatten
from surrogate.assimilation.distributed import total
from surrogate.assimilation.estep import EStep
from surrogate.assimilation.segments import cut
from surrogate.assimilation.smoothers.base import Smoothed
from surrogate.errors import DivergenceError
from surrogate.learning.newton.corrections import MAX_LOG_STEP
from surrogate.learning.newton.jacobians import weight_jacobian
from surrogate.learning.newton.sensitivity import FrozenFilter, Unknowns, covariance_score
from surrogate.learning.prior import WeightPrior
from surrogate.statespace.covariances.base import Covariance, Full, variance_floor
from surrogate.statespace.model import StateSpaceModel
from surrogate.statespace.record import Window

MAX_NEWTON_SIZE = 1000
"""Parts with more parameters stay out of the information matrix: weights go by L-BFGS, covariances by EM."""
VALUES_PER_UNKNOWN = 200
"""Observations for each parameter that estimate the information matrix well enough to step by."""


def newton_unknowns(model: StateSpaceModel) -> Unknowns:
    """The parts that are learned, and small enough for the information matrix."""
    parts = (model.dynamics, model.model_error, model.obs_error)
    return Unknowns(*(0 < len(Coordinates(part)) <= MAX_NEWTON_SIZE for part in parts))


def _learned_covariances(model: StateSpaceModel) -> list[Covariance]:
    return model.model_error.learned_parts() + model.obs_error.learned_parts()


def jeffreys_exponent(covariance: Covariance) -> float:
    """Minus the slope of the log of Jeffreys' prior in each log-variance."""
    return (covariance.log_variance.shape[-1] + 1) / 2 if covariance.is_matrix else 1.0


def jeffreys_cost(model: StateSpaceModel) -> float:
    """Minus the log of Jeffreys' prior for Q and R, as far as they are learned."""
    return sum(jeffreys_exponent(c) * c.log_variance.sum().item() for c in _learned_covariances(model))


class Sensitivities:
    """Visits the batches of an E-step, and sums the score and the information of the log-likelihood."""

    def __init__(self, model: StateSpaceModel, estep: EStep) -> None:
        self.model, self.unknowns = model, newton_unknowns(model)
        weights, size = len(Coordinates(model.dynamics)), len(self.unknowns.coordinates(model))
        self.weight_count = weights * self.unknowns.weights
        self.keep = weights > self.weight_count
        """Whether the weights are too many, so that the batches are kept for the quasi-Newton route."""
        self.batches: list[FrozenFilter] = []
        self.sums = torch.zeros(size + size**2 + 2, dtype=torch.float64, device="cpu")
        """The score, the information, and the counts of the values behind the two."""
        share = max(VALUES_PER_UNKNOWN * size, 30_000) / (len(estep.record) * model.size)
        self.rows: range | None = None
        """The rows of each segment that give the information; None for all."""
        self.skipped = 0
        if share < 0.5 and model.dynamics.differentiable:
            # The last rows, where the filter has settled, and sensitivities get the overlap to build up.
            needed = math.ceil(share * min(estep.stride_for(model), len(estep.record)))
            stop = max(s.last - s.start for s in cut(estep.record, estep.stride_for(model), estep.overlap))
            start = stop - estep.overlap - max(needed, 2 * estep.overlap)
            if start > 0:
                self.rows, self.skipped = range(start, stop), start + estep.overlap
        self.size, self.jacobian = size, weight_jacobian

    @classmethod
    def of(cls, model: StateSpaceModel, estep: EStep, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The ``result`` of a pass made for it alone."""
        found = cls(model, estep)
        estep.run(model, generator, visit=found)
        return found.result()

    def __call__(self, window: Window, smoothed: Smoothed) -> None:
        model, unknowns, tape = self.model, self.unknowns, smoothed.tape
        frozen = FrozenFilter(model, window, tape)
        self.jacobian = frozen.jacobian
        if self.keep:
            self.batches.append(frozen)
        if not self.size:
            return
        rows, counted, seen = self.rows, frozen.scored.clone(), window.mask & frozen.scored
        counted[: self.skipped] = False
        if 4 * (seen & counted).sum() * frozen.scored.sum() <= seen.sum() * counted.sum():
            rows, counted = None, frozen.scored  # The last rows are too empty to stand for the rest.
        information, score = frozen.information(unknowns, rows or range(len(window)), counted)
        scores = [score[: self.weight_count]]
        if self.weight_count and rows:
            scores = [Coordinates(model.dynamics).gradient(frozen.improvement())]
        if unknowns.model_error:
            scores.append(covariance_score(model.model_error, tape.model_excess))
        if unknowns.obs_error:
            scores.append(covariance_score(model.obs_error, tape.obs_excess))
        self.sums += flatten([*scores, information, seen.sum(), (seen & counted).sum()])

    def result(self) -> tuple[Tensor, Tensor]:
        """The (unknown,) score and the (unknown, unknown) information of the whole record."""
        summed = total(self.sums.clone())
        score, information, counts = summed.split([self.size, self.size**2, 2])
        score, information = score.clone(), information.view(self.size, self.size)
        information[self.weight_count :, self.weight_count :] /= 2
        if not (score.isfinite().all() and information.isfinite().all()):
            raise DivergenceError("The sensitivity of the filter to the parameters is no longer finite.")
        return score, (information + information.T) / 2 * counts[0] / counts[1].clamp(min=1)


@dataclass
class Quadratic:
    """The log-posterior near the model's parameters, as a quadratic in those that the information covers."""

    model: StateSpaceModel
    prior: WeightPrior
    score: Tensor
    """(unknown,), of the log-likelihood, in the order of ``Unknowns``."""
    information: Tensor
    """(unknown, unknown)."""
    jeffreys: bool = False
    coupled: bool = True
    """Whether to keep the terms between weights and covariances, which mislead far from the optimum."""

    def __post_init__(self) -> None:
        self.unknowns = newton_unknowns(self.model)
        self.coordinates = self.unknowns.coordinates(self.model)
        self.origin = self.coordinates.get()
        self.count = len(self.prior.precision) * self.unknowns.weights
        self.floor = math.log(variance_floor(self.model.initial_mean.dtype))
        self.scales = torch.zeros_like(self.origin, dtype=torch.bool)
        for covariance in _learned_covariances(self.model):
            entries = self.coordinates.select(covariance.log_variance)
            self.scales |= entries
            self.score = self.score - self.jeffreys * jeffreys_exponent(covariance) * entries
        if not self.coupled:
            is_weight = torch.arange(len(self.origin), device="cpu") < self.count
            self.information = self.information * (is_weight == is_weight[:, None])
        # Sampling error in the terms between weights and covariances can leave negative curvature.
        norms = self.information.diagonal().abs().sqrt().clamp(min=1e-150)
        values, vectors = torch.linalg.eigh(self.information / norms / norms[:, None])
        self.information = (vectors * values.abs()) @ vectors.T * norms * norms[:, None]

    def solve(self, damping: float) -> tuple[Tensor, float, Tensor]:
        """The Levenberg-Marquardt step, its predicted gain, and the inverse of the damped curvature."""
        slope, extra = self.score.clone(), torch.ones_like(self.score)
        if self.count:
            slope[: self.count] -= self.prior.slope(self.origin[: self.count])
            extra[: self.count] = self.prior.precision
        # As a variance goes to zero its information vanishes faster than its score; this bounds the step.
        extra = torch.where(self.scales, 0.01 + slope.abs() / MAX_LOG_STEP, extra)
        for full in _learned_covariances(self.model):
            if isinstance(full, Full):
                # The same term of the exact curvature, for the entries that mix variable j into variable i.
                scores = slope[self.coordinates.select(full.log_variance)].abs()
                levels = flatten([full.log_variance.detach()])
                i, j = torch.tril_indices(len(levels), len(levels), -1, device="cpu")
                extra[self.coordinates.select(full.mixing)] += 2 * scores[i] * (levels[j] - levels[i]).exp()
        free = ~(self.scales & (self.origin < self.floor + 0.01) & (slope < 0))
        curvature = self.information + extra.diag()
        decoupled = curvature * (free & free[:, None])
        damped = decoupled.diagonal_scatter(curvature.diagonal() * (1 + damping) + 1e-12)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(damped))
        ideal = inverse @ (slope * free)
        step = self.bounded(ideal)

        def gain(step: Tensor) -> float:
            return float(step @ slope - step @ curvature @ step / 2)

        if (held := (step != ideal) & free).any():
            # The other entries may have counted on the whole of a variance's step, and lose without it.
            multipliers = torch.linalg.solve(inverse[held][:, held], (step - ideal)[held])
            adjusted = self.bounded(ideal + inverse[:, held] @ multipliers)
            other = max(adjusted, ideal * (step / ideal)[held].min().clamp(0, 1), key=gain)
            step = other if gain(step) < gain(other) / 2 else step
        return step, gain(step), inverse

    def bounded(self, step: Tensor) -> Tensor:
        """With no variance changed more than twentyfold, or taken below the floor."""
        return torch.where(
            self.scales, step.clamp(-MAX_LOG_STEP, MAX_LOG_STEP).maximum(self.floor - self.origin), step
        )

    def adapt_prior(self, damping: float) -> None:
        def posterior() -> tuple[Tensor, Tensor]:
            return (self.origin + self.solve(damping)[0])[: self.count], self.weight_covariance().diagonal()

        if self.count:
            self.prior.adapt(posterior)

    def weight_covariance(self) -> Tensor:
        """The Laplace approximation, with the uncertainty of the covariances taken into account."""
        return self.solve(1e-9)[2][: self.count, : self.count]

"""How the uncertainty of the weights, of Q and of R carries over to the states.

Weights are perturbed to first order only. A network's are redundant, so that plain draws from the Laplace
approximation leave the curved valley in which the likelihood is high.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from surrogate.assimilation.estep import EStep, Posterior
from surrogate.errors import DivergenceError
from surrogate.model.fitted import FittedModel
from surrogate.statespace.linalg import normal
from surrogate.statespace.model import StateSpaceModel

DIRECTIONS, TORCH_DIRECTIONS = 20, 8
"""The most perturbations that get a pass of their own over a record: in the kernels, and in torch."""
NEGLIGIBLE = 0.02
"""A share of the variance that is not worth a third pass."""
SAMPLING_ERROR, MIN_SAMPLE = 0.08, 6
"""The relative error of a variance at which passes end, and the fewest by which that is judged."""
MAX_RESPONSE = 5.0
"""In the data's standard deviations. No first-order response holds further than that."""


def learned_parameters(space: StateSpaceModel) -> list[nn.Parameter]:
    """Those of the dynamics, then of Q, then of R."""
    modules = space.dynamics, space.model_error, space.obs_error
    return [parameter for module in modules for parameter in module.parameters() if parameter.requires_grad]


def covariance_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ the (size, size) ``covariance``, which may be singular and of very unequal scales."""
    scale = covariance.diagonal().clamp(min=1e-300).sqrt()
    values, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    return scale[:, None] * vectors * values.clamp(min=0).sqrt()


def whitened(rows: int, columns: int, generator: torch.Generator) -> Tensor:
    """Random rows of unit covariance. Their mean outer product is exactly that, unless they are too few."""
    like, tall = torch.empty(0, dtype=torch.float64, device="cpu"), rows >= columns
    basis = torch.linalg.qr(normal((max(rows, columns), min(rows, columns)), like, generator)).Q
    return (basis if tall else basis.T) * len(basis) ** 0.5


class Perturbations:
    """The model of ``fitted`` with other parameters that the data allow.

    Attributes:
        fitted: One whose learned parameters can be changed without harm to the original.
        directions: (direction, weight), whose mean outer product stands for the weights' covariance.
        step: The share of a direction by which differences are taken.
    """

    def __init__(self, fitted: FittedModel, generator: torch.Generator) -> None:
        assert fitted.blueprint.uncertainty is not None
        self.uncertainty, self.compiled = fitted.blueprint.uncertainty, fitted.blueprint.compiled
        self.fitted, self.generator = fitted, generator
        learned, named = self.uncertainty.learned, dict(fitted.space.named_parameters())
        if not (self.compiled and all(named[name].requires_grad for name in learned)):
            self.fitted = replace(fitted, space=copy.deepcopy(fitted.space).double())
            for name, parameter in self.fitted.space.named_parameters():
                parameter.requires_grad_(name in learned)
        self.parameters = learned_parameters(self.fitted.space)
        self.origin = [parameter.detach().clone() for parameter in self.parameters]
        # The user's equations may run in single precision, and are not redundant.
        self.step = 0.05 if fitted.dynamics.uses_equations and not fitted.dynamics.penalties() else 1e-5

    @cached_property
    def directions(self) -> Tensor:
        covariance = self.fitted.weight_covariance
        if covariance is None or not self.uncertainty.of_weights:
            return torch.empty(0, 0, device="cpu")
        count = min(len(covariance), DIRECTIONS if self.compiled else TORCH_DIRECTIONS)
        return whitened(count, len(covariance), self.generator) @ covariance_root(covariance.double()).T

    @torch.no_grad()
    def move(self, change: Tensor) -> None:
        """Set the parameters to their estimates plus ``change``, which may cover only the first of them."""
        sizes = [origin.numel() for origin in self.origin]
        parts = nn.functional.pad(change, (0, sum(sizes) - len(change))).split(sizes)
        for parameter, origin, part in zip(self.parameters, self.origin, parts, strict=True):
            parameter.copy_(origin + part.view(origin.shape).to(origin))


class Reruns:
    """Passes of ``estep`` that differ in nothing but the parameters.

    Args:
        space: That of ``perturbations.fitted``, perhaps with another first state.
        known: The posterior at the estimates, if it is at hand.
    """

    def __init__(
        self,
        perturbations: Perturbations,
        estep: EStep,
        space: StateSpaceModel,
        known: Posterior | None = None,
    ) -> None:
        self.perturbations, self.space, self.estep = perturbations, space, estep.on(estep.record, {})
        if perturbations.compiled:
            from surrogate.assimilation.compiled.likelihood import parameters_of  # Numba is slow to import.

            self.likelihood, self.origin = estep.likelihood(space), parameters_of(space)  # type: ignore[attr-defined]
        else:
            self.estep.run_seamless(space, _same_numbers())
        self.base = known if known and perturbations.compiled else self.run(torch.zeros(0, device="cpu"))

    def run(self, change: Tensor) -> Posterior:
        if self.perturbations.compiled:
            from surrogate.assimilation.compiled.estep import posterior_of

            parameters = self.origin.copy()
            parameters[: len(change)] += change.numpy()
            return posterior_of(self.likelihood(parameters))
        self.perturbations.move(change)
        return self.estep.on(self.estep.record, self.estep.starts).run(self.space, _same_numbers())

    def responses(self, name: str) -> Iterator[Tensor]:
        """For each direction, the (time, state) change of the posterior's ``mean`` or ``filter_mean``."""
        step, base = self.perturbations.step, getattr(self.base, name)
        for direction in self.perturbations.directions:
            moved = getattr(self.run(step * direction), name)
            yield (self.perturbations.fitted.state_scaling.wrap(moved - base) / step).clamp(
                -MAX_RESPONSE, MAX_RESPONSE
            )


def _suffice(squares: Tensor, count: int, variance: Tensor) -> bool:
    """Whether the sum of ``count`` squared responses tells well enough what they add to a (time, state) variance."""
    added = squares.mean(0) / count
    share = float((added / (added + variance.mean(0) + 1e-30)).max())
    if count < MIN_SAMPLE:
        return count >= 2 and share < NEGLIGIBLE
    return share * (2 / count) ** 0.5 < SAMPLING_ERROR


def widen(posterior: Posterior, fitted: FittedModel, estep: EStep, start: StateSpaceModel) -> None:
    """Add to the variance of ``posterior`` what the uncertainty of the parameters leaves open.

    The same passes tell how its ``end``, if it has one, moves with the weights.

    Args:
        estep: The one that gave it.
        start: The model that it ran, which shares all but the first state with that of ``fitted``.
    """
    if (uncertainty := fitted.blueprint.uncertainty) is None:
        return
    variance = posterior.variance
    if uncertainty.variance_factor != 1:
        variance *= uncertainty.variance_factor
    if not uncertainty.of_weights and uncertainty.other_errors is None:
        return
    perturbations = Perturbations(replace(fitted, space=start), _same_numbers())
    with suppress(DivergenceError):  # A filter that fails so near the estimates says nothing about them.
        reruns = Reruns(perturbations, estep, perturbations.fitted.space, posterior)
        if uncertainty.other_errors is not None:
            other = reruns.run(uncertainty.other_errors)
            moved = fitted.state_scaling.wrap(other.mean - reruns.base.mean)
            missed = other.variance * uncertainty.variance_factor + moved**2
            variance.copy_(variance.maximum(missed.to(variance)))
        squares, count = torch.zeros_like(variance), 0
        end, responses, shifts = posterior.end, reruns.responses("mean"), []
        for count, response in enumerate(responses, 1):
            squares += response**2
            shifts += [response[end.row].clone()] if end else []
            if _suffice(squares, count, variance):
                break
        variance += squares / max(count, 1)
        if end and shifts:
            # An error of the weights can cancel between the rows before and after, but not at the end.
            if (squares[end.row] / count / (reruns.base.variance[end.row] + 1e-30)).mean() >= NEGLIGIBLE:
                shifts += [response[end.row].clone() for response in responses]
            end.directions, missing = perturbations.directions, len(perturbations.directions) - len(shifts)
            end.shifts = nn.functional.pad(torch.stack(shifts).cpu(), (0, 0, 0, missing))


def _same_numbers() -> torch.Generator:
    return torch.Generator(device="cpu").manual_seed(0)

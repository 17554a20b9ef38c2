"""How well the training rows determine Q and R.

Where model error can stand in for observation error, the likelihood has a ridge, and its top often lies at R = 0.
In the logarithm of a variance such a top is infinitely far away, so here the variances themselves are the unknowns.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.assimilation.coordinates import Coordinates
from surrogate.errors import DivergenceError
from surrogate.evaluation.evidence import DROPS_95
from surrogate.learning.learner import Learner
from surrogate.learning.newton.quadratic import MAX_NEWTON_SIZE, Sensitivities
from surrogate.model.blueprint import Uncertainty
from surrogate.model.problem import Problem
from surrogate.model.uncertainty import covariance_root, learned_parameters

Array = NDArray[np.float64]

MAX_VALUES = 5000
"""The information is summed over about so many observed values, or thirty for each parameter."""
VALUES_PER_WEIGHT = 1000
"""With more, the weights' uncertainty is not worth passes of the filter in torch."""
MIN_FREEDOM = 4.0
"""With fewer degrees of freedom, the tails of Student's t would make a band's sampled width erratic."""
NO_MODEL_ERROR = 1e-8
"""A standardized Q below this adds nothing to a band, so the model counts as perfect."""


@dataclass(frozen=True)
class Profile:
    """The likelihood along one variance of R, with all else fitted anew. Values are multiples of the estimate."""

    low: float
    high: float
    mean: float
    """Under a flat prior."""

    @classmethod
    def of(cls, error: float, slope: float, most: float) -> "Profile":
        """From its standard ``error``, its ``slope`` at the estimate, and the ``most`` that the data have room for."""
        reach = 6 * error / (1 + abs(slope) * error / 2)
        grid = np.linspace(max(0, 1 - 6 * error), min(1 + reach, max(most, 1)), 400)
        fall = (grid - 1) ** 2 / (2 * error**2) - slope * (grid - 1)
        inside, density = grid[fall <= fall.min() + DROPS_95[1]], np.exp(fall.min() - fall)
        return cls(float(inside[0]), float(inside[-1]), float(grid @ density / density.sum()))

    def diluted(self, share: float) -> "Profile":
        """That of a larger variance, of which this one is a ``share``."""
        return Profile(*(1 + share * (value - 1) for value in (self.low, self.high, self.mean)))

    @property
    def determined(self) -> bool:
        """Whether the standard deviation is known within a factor of two."""
        return self.low > 1 / 4 and self.high < 4


@dataclass(frozen=True)
class Identification:
    """What bands must allow for, and how well each observation error is known."""

    uncertainty: Uncertainty
    profiles: dict[int, Profile] = field(default_factory=dict)
    """By observed variable, for those that were tested."""

    def obs_errors(self, problem: Problem) -> dict[str, dict[str, float | bool | None]]:
        """For ``metrics.json``, by the name of each variable of a table."""
        model = problem.model
        if model.observed_layout.grid:
            return {}
        stds = model.space.obs_error.variances().detach().cpu().sqrt() * model.observed_scaling.scale
        return {
            name: {"std": std, "determined": self.profiles[i].determined if i in self.profiles else None}
            for i, (name, std) in enumerate(zip(model.observed_layout.names, stds.tolist(), strict=True))
        }

    def notes(self, problem: Problem) -> list[str]:
        ranges = [
            f"{name} ({error['std'] * self.profiles[i].low ** 0.5:.2g} to "
            f"{error['std'] * self.profiles[i].high ** 0.5:.2g})"
            for i, (name, error) in enumerate(self.obs_errors(problem).items())
            if error["determined"] is False
        ]
        listed = ", ".join(ranges[:6]) + f" and {len(ranges) - 6} more" * (len(ranges) > 6)
        return [
            f"The data do not determine the observation error of {listed}. The reconstruction's spread allows "
            "for that. If you know the error, give it as obs_error.std."
        ] * bool(ranges)


def identify(problem: Problem, learner: Learner) -> Identification:
    """For the model as it stands, whose ``weight_covariance`` is set."""
    model, space = problem.model, problem.model.space
    learned, weights = {id(p) for p in learned_parameters(space)}, len(Coordinates(space.dynamics))
    names = [name for name, parameter in space.named_parameters() if id(parameter) in learned]
    covariance, values = model.weight_covariance, problem.training.values_per_row() * len(problem.training)
    known = covariance is not None and len(covariance) == weights > 0
    of_weights = known and (model.blueprint.compiled or values <= VALUES_PER_WEIGHT * weights)
    if (found := _sensitivities(problem, learner)) is None:
        return Identification(Uncertainty(names, of_weights))
    score, information = found
    errors = information[weights:, weights:]
    marginal, fitted = errors, float(weights)
    if known and covariance is not None:
        root = covariance_root(covariance.double()).numpy()
        # In these units the posterior precision, prior included, is at least one.
        told, axes = np.linalg.eigh(root.T @ information[:weights, :weights] @ root)
        coupling = information[weights:, :weights] @ root @ axes
        marginal, fitted = errors - coupling / told.clip(min=1) @ coupling.T, float(told.clip(0, 1).sum())
    profiles, change = _profiles(problem, score[weights:], errors, marginal)
    other = None if change is None else torch.from_numpy(np.pad(change, (weights, 0)))
    return Identification(Uncertainty(names, of_weights, *_freedom(problem, fitted), other), profiles)


def _sensitivities(problem: Problem, learner: Learner) -> tuple[Array, Array] | None:
    """The score and the information of all learned parameters, for a table whose R is learned."""
    model, space, estep = problem.model, problem.model.space, learner.estep.on(problem.training, {})
    count = sum(parameter.numel() for parameter in learned_parameters(space))
    if model.observed_layout.grid or not (space.obs_error.learned and learner.stationary):
        return None
    if model.blueprint.compiled:
        from surrogate.assimilation.compiled.likelihood import parameters_of  # Numba is slow to import.

        found = estep.likelihood(space)(parameters_of(space))  # type: ignore[attr-defined]
        parts = found.score, found.information(max(MAX_VALUES, 30 * count))[0]
        return parts if all(np.isfinite(part).all() for part in parts) else None
    if count <= MAX_NEWTON_SIZE and estep.smoother.keeps_tape(estep.filter):
        with suppress(DivergenceError):
            score, information = Sensitivities.of(space, estep, learner.generator())
            return score.numpy(), information.numpy()
    return None


def _profiles(
    problem: Problem, score: Array, information: Array, marginal: Array
) -> tuple[dict[int, Profile], Array | None]:
    """Each variable's profile; and the change of Q and R that takes the undetermined to their means, if any.

    ``information`` is that of the parameters of Q and R with the weights held, and ``marginal`` with them free.
    """
    space, observed = problem.model.space, problem.model.observed_layout.size
    own, obs_error = Coordinates(space.model_error, space.obs_error), space.obs_error
    of_r = np.flatnonzero(own.select(obs_error.log_variance).numpy())
    groups = np.array(getattr(obs_error, "groups", torch.arange(observed)).tolist())
    if groups.max() + 1 != len(of_r):
        return {}, None
    parts = *space.model_error.learned_parts(), obs_error
    logged = np.any([own.select(part.log_variance).numpy() for part in parts], 0)
    unit = np.exp(np.where(logged, own.get().numpy(), 0))
    # Standardized variances are below one, which is all the prior that a flat direction needs.
    prior, norms = np.diag(unit**2), np.sqrt(np.abs(information.diagonal()) + unit**2)
    values, axes = np.linalg.eigh((marginal + prior) / norms / norms[:, None])
    errors = np.sqrt(axes**2 @ (1 / np.abs(values).clip(min=1e-12))) / norms
    room = (problem.data.climate.roughness / 2).numpy()  # Changes between rows hold the error twice.
    found = [
        Profile.of(errors[i], min(score[i], 0), room[groups == group].mean() / unit[i])
        for group, i in enumerate(of_r)
    ]
    # Of correlated errors, the parameter is only the part that those of the variables before leave over.
    shares = (unit[of_r][groups] / np.array(obs_error.variances().tolist())).clip(max=1)
    profiles = {i: found[group].diluted(float(shares[i])) for i, group in enumerate(groups)}
    if (stated := problem.model.blueprint.stated_part) is not None:
        profiles = {variable: profile for variable, profile in profiles.items() if not stated[variable]}
    if (dependence := problem.model.blueprint.dependence) is not None:
        for variable in dependence.any(1).nonzero()[:, 0].tolist():  # As well known as its largest part's.
            profiles[variable] = profiles.get(int(dependence[variable].abs().argmax()), Profile(1, 1, 1))
    if all(profile.determined for profile in profiles.values()):
        return profiles, None
    change, of_q = np.zeros(len(unit)), slice(len(Coordinates(space.model_error)))
    change[of_r] = [0 if profile.determined else profile.mean - 1 for profile in found]
    curvature = (information + prior) / norms / norms[:, None]
    pushed = curvature[of_q] @ (change * norms)
    change[of_q] = -np.linalg.lstsq(curvature[of_q, of_q], pushed, 1e-10)[0] / norms[of_q]
    return profiles, np.where(logged, np.log1p(change.clip(min=-0.9)), change)


def _freedom(problem: Problem, weights: float) -> tuple[float, float]:
    """The values of one variable from which the errors' common scale is estimated, and how many the fit left free."""
    space, training = problem.model.space, problem.training
    perfect = space.model_error.variances().max() < NO_MODEL_ERROR
    if not (space.model_error.learned or perfect) or len(training) > 20_000:
        return math.inf, math.inf
    size, values = problem.model.observed_layout.size, int(training.read(0, len(training)).isfinite().sum())
    count = values / size - len(training.series())
    # The ratio of Q to R shapes the forecasts as a weight does.
    free = count - weights / size - (not perfect)
    return max(count, MIN_FREEDOM), max(free, MIN_FREEDOM)

"""The output-error method: weights with which the run without noise follows the observations.

A simulation's errors are correlated in time, so each variable counts as its effective number of values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.data.scaling import gaps_filled
from surrogate.learning.compiled.newton import SMALL_GAINS, Prior, solve

DAMPINGS = 2.5 ** np.arange(-6.0, LANES - 6)
"""The multiples of the last damping that a step tries at once."""
PROBE = 0.1
"""The share of a step at which its curvature is measured."""
LAGS = 4
"""Of the autoregression of a run's errors: enough for two oscillations."""
SMALLEST_VARIANCE = 1e-14
"""It keeps the logarithm finite where a run matches exactly."""
MAX_SERIES = 40
"""The most that a fit takes, since each adds its first state to the parameters."""
MAX_GROWTH = 3.0
"""From the first half of a series to the second: by how much the effect of its first state may grow."""


def effective_counts(errors: Array) -> Array:
    """How many independent values the (row, variable) ``errors`` are worth, by their autocorrelation time."""
    seen, rows = np.isfinite(errors), len(errors)
    power = np.abs(np.fft.rfft(np.where(seen, errors, 0), 2 * rows, 0)) ** 2
    products = np.fft.irfft(power, axis=0)[: max(rows // 4, 1)]
    lasting = (products * np.cumprod(products > 0, 0)).sum(0) / (products[0] + 1e-300)
    return seen.sum(0) / (2 * lasting - 1).clip(min=1)


def variances_of(errors: Array) -> Array:
    """The mean squares along the first axis."""
    return np.nansum(errors**2, 0) / np.isfinite(errors).sum(0).clip(min=1) + SMALLEST_VARIANCE


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a fit has ended.

    Args:
        states: (row, state).
        errors: (row, observed), NaN where there is no reading.
        curvature: (parameter, parameter), of the log-posterior.
        stable: Whether the run forgets its first state, or at least does not amplify it.
    """

    parameters: Array
    states: Array
    errors: Array
    prior: Prior
    curvature: Array
    log_likelihood: float
    stable: bool

    @cached_property
    def error(self) -> float:
        """The geometric mean of the variables' RMSE."""
        return math.exp(np.log(variances_of(self.errors)).mean() / 2)

    @cached_property
    def covariance(self) -> Array:
        return solve(self.curvature, np.eye(len(self.curvature)), 1e-13)

    @cached_property
    def evidence(self) -> float:
        """Its logarithm, by Laplace's approximation."""
        return self.evidence_at(1.0)

    def evidence_at(self, weight: float) -> float:
        """If the data counted so many times more."""
        scale = self.prior.precision**-0.5
        informed = np.linalg.eigvalsh(self.curvature * scale * scale[:, None]).clip(min=1) - 1
        cost = self.prior.cost(self.parameters) + float(np.log1p(weight * informed).sum()) / 2
        return weight * self.log_likelihood - cost

    @property
    def freedom(self) -> float:
        """How many of the parameters the data have set, and not the prior."""
        return float((1 - self.covariance.diagonal() * self.prior.precision).clip(0, 1).sum())

    @cached_property
    def one_step_score(self) -> float:
        """The log-likelihood of the errors under an autoregression, less Schwarz's cost."""
        filled, total = gaps_filled(self.errors), 0.0
        for column, seen in zip(filled.T, np.isfinite(self.errors[LAGS:]).T, strict=True):
            windows = sliding_window_view(column, LAGS + 1)[seen]
            left = windows[:, -1] - windows[:, :-1] @ np.linalg.lstsq(windows[:, :-1], windows[:, -1])[0]
            total -= len(left) * np.log(variances_of(left)) / 2
        return total - self.freedom * math.log(np.isfinite(self.errors).sum()) / 2

    @property
    def optimism(self) -> float:
        """By what factor the errors on new data should be larger, after Akaike's final prediction error."""
        share = min(self.freedom / np.isfinite(self.errors).sum(), 0.8)
        return math.sqrt((1 + share) / (1 - share))

    @property
    def shares(self) -> Array:
        """(observed,) what one of its errors counts for, as a share of an independent value."""
        return effective_counts(self.errors) / np.isfinite(self.errors).sum(0).clip(min=1)


@dataclass(frozen=True, eq=False)
class OutputError:
    """The misfit of a ``simulation`` to the (row, observed) ``values``, which count as (observed,) ``counts``."""

    simulation: Simulation
    values: Array
    counts: Array
    out_of_time: Callable[[], bool] = lambda: False

    @np.errstate(all="ignore")
    def fit(self, parameters: Array, prior: Prior, steps: int, tolerance: float) -> Estimate | None:
        """None if the run blows up. ``tolerance`` is the relative fall of the error that counts as none."""
        parameters, states = self.descend(parameters, prior, steps, tolerance)
        errors, design = self._errors(states), self.simulation.jacobian(parameters, states)
        stable, design = self._is_stable(design), self._weighted(design, errors)[0]
        curvature = design.T @ design + np.diag(prior.precision)
        if not (np.abs(states).max() < 1e50 and np.isfinite(curvature).all()):
            return None
        log_likelihood = float(-self.counts @ np.log(variances_of(errors)) / 2)
        return Estimate(parameters, states, errors, prior, curvature, log_likelihood, stable)

    def _errors(self, states: Array) -> Array:
        return self.values - states[:, : self.simulation.observed]

    def _weighted(self, design: Array, errors: Array) -> tuple[Array, Array]:
        """The (value, parameter) ``design``, whitened in place; and the (row, observed) weights that do that."""
        seen = np.isfinite(self.values)
        weights = seen * np.sqrt(self.counts / seen.sum(0).clip(min=1) / variances_of(errors))
        design *= weights[..., None]
        return design.reshape(-1, design.shape[-1]), weights

    def _is_stable(self, design: Array) -> bool:
        for rows in self.simulation.series:
            effect = np.abs(design[rows][1:, :, self.simulation.weights :])
            early, late = (half.max(initial=0) for half in np.array_split(effect, 2))
            if not late <= MAX_GROWTH * max(early, 1):
                return False
        return True

    @np.errstate(all="ignore")
    def descend(self, parameters: Array, prior: Prior, steps: int, tolerance: float) -> tuple[Array, Array]:
        """The parameters that ``fit`` ends at, and their states.

        It is Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna 2012), and a damping in each lane.
        """
        simulation, count, counts = self.simulation, self.simulation.observed, self.counts
        states = simulation.run(parameters)
        seen, values = np.isfinite(self.values)[..., None], np.nan_to_num(self.values)[..., None]

        def costs(trials: Array, runs: Array) -> Array:
            squares = (((runs[:, :count] - values) * seen) ** 2).sum(0) / seen.sum(0).clip(min=1)
            total = (
                counts @ np.log(squares + SMALLEST_VARIANCE)
                + prior.precision @ (trials - prior.centre[:, None]) ** 2
            )
            return np.nan_to_num(total / 2, nan=np.inf)

        level, damping, scale, small = costs(parameters[:, None], states[..., None])[0], 1e-2, np.zeros(1), 0
        for _ in range(steps):
            errors = self._errors(states)
            design, weights = self._weighted(simulation.jacobian(parameters, states), errors)
            information = design.T @ design
            if self.out_of_time() or not np.isfinite(information).all():
                break
            curvature = information + np.diag(prior.precision)
            slope = (np.nan_to_num(errors) * weights).ravel() @ design - prior.slope(parameters)
            scale = np.maximum(np.sqrt(curvature.diagonal()), 0.7 * scale)
            sizes, axes = np.linalg.eigh(curvature / scale / scale[:, None])
            axes, inverse = axes / scale[:, None], 1 / (sizes.clip(min=0)[:, None] + damping * DAMPINGS)
            velocity = axes @ (inverse * (slope @ axes)[:, None])
            moved = (
                simulation.runs(parameters[:, None] + PROBE * velocity)[:, :count] - states[:, :count, None]
            )
            bend = design.T @ (moved * weights[..., None]).reshape(-1, LANES) - PROBE * information @ velocity
            trials = (
                parameters[:, None] + velocity - axes @ (inverse * (axes.T @ np.nan_to_num(bend))) / PROBE**2
            )
            found = costs(trials, runs := simulation.runs(trials))
            best = int(found.argmin())
            small = (small + 1) * (level - found[best] < tolerance * counts.sum())
            if found[best] < level:
                parameters, states, level = trials[:, best], runs[..., best].copy(), found[best]
                damping = max(damping * DAMPINGS[best], 1e-14)
            else:
                damping *= 50 * DAMPINGS[-1]
            if small >= SMALL_GAINS:
                break
        return parameters, states

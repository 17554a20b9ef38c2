"""For precise records: the mean of several networks of delays, each fitted by a robust regression.

Where the readings are nearly exact, the filter has little to add to them. What limits a network is then the few rows
that nothing predicts, such as a switch-on, and the chance of its start. Student's errors discount the former, and the
mean of several starts evens out the latter.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass, trace_step
from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.delay import Committee, Delay
from surrogate.learning.compiled.forecasts import TracedForecasts
from surrogate.learning.newton.corrections import Factor
from surrogate.model.fitted import FittedModel
from surrogate.selection.forecasts import band_factor, optimism
from surrogate.selection.innovations import settled
from surrogate.selection.objectives.likelihood import Estimator
from surrogate.selection.policy import POLICY

MEMBERS, LAYERS, STATE_SIZE = 4, [12, 12], 20
"""The layers and the state are the defaults of ``dynamics=delay``."""
FREEDOM, PRECISION = 10.0, 2.0
"""Of Student's errors, and of the prior on every weight."""
MAX_STEPS, PATIENCE, TOLERANCE = 80, 5, 0.02
"""A regression ends once so many steps in a row have gained, on average, less than so much for each weight."""
MAX_TRIALS = 12
"""Of one step, each with more damping. After these it would be too short to gain."""
MAX_VALUES = 10_000
"""Of a longer record, each member draws so many."""
PROBING_STEPS = 25
"""A regression whose errors are then still twice too large will not get there."""
OBS_SHARES = (0.003, 0.03, 0.2)
"""Of the errors' variance: what R is tried with."""


@dataclass(frozen=True)
class Regression:
    """Of the (observed, row) ``targets`` on the delays before them."""

    forecasts: TracedForecasts
    targets: Array

    def errors(self, weights: Array) -> Array:
        return self.targets - self.forecasts.values(weights)

    @np.errstate(all="ignore")
    def fit(self, weights: Array, out_of_time: Callable[[], bool]) -> tuple[Array, Array, float] | None:
        """The weights, the errors' (observed, 1) variances, and how many weights the data determine.

        None if the record proves not to be precise. The steps are Levenberg's, with geodesic acceleration
        (Transtrum and Sethna 2012). Marquardt's scaling would let the weights of saturated units jump.
        """
        errors, damping, gains = self.errors(weights), 1.0, list[float]()
        variances, identity = errors.var(1, keepdims=True), np.eye(len(weights))
        for step in range(MAX_STEPS):
            variances = _rescaled(errors, variances, 1)
            if out_of_time() or (
                step >= PROBING_STEPS and variances.max() > (2 * POLICY.regression_noise) ** 2
            ):
                return None
            roots = np.sqrt(_shares(errors, variances) / variances).astype(np.float32)
            slopes = self.forecasts.slopes(weights, np.float32)
            slopes *= roots[..., None]
            slopes = slopes.reshape(-1, len(weights))
            curvature = slopes.T @ slopes + PRECISION * identity
            slope = (roots * errors).astype(np.float32).ravel() @ slopes - PRECISION * weights
            level, gain = _log_posterior(errors, variances, weights), 0.0
            for _ in range(MAX_TRIALS):
                factor = Factor(curvature + damping / variances.mean() * identity)
                change = factor.solve(slope)
                miss = (roots * (self.errors(weights + change) - errors)).astype(np.float32).ravel()
                bend = factor.solve((miss + slopes @ change.astype(np.float32)) @ slopes)
                trial = weights + change + (bend if bend @ bend < change @ change else 0)
                left = self.errors(trial)
                if (found := _log_posterior(left, variances, trial)) > level:
                    weights, errors, damping, gain = trial, left, damping / 3, found - level
                    break
                damping *= 3
            gains.append(gain)
            if len(gains) >= PATIENCE and np.mean(gains[-PATIENCE:]) < TOLERANCE * len(weights):
                break
        determined = float((1 - PRECISION * Factor(curvature).variances()).clip(0, 1).sum())
        return (weights, variances, determined) if variances.max() < POLICY.regression_noise**2 else None


def fit_committee(
    estimator: Estimator, parallel: Callable[..., Iterable[Any]]
) -> tuple[FittedModel, float] | None:
    """One of the estimator's delays, and how many of a member's weights the data determine.

    None if the record is not precise and complete enough, or time runs out.
    """
    view, rows = estimator.view, estimator.likelihood.rows
    count, order = view.variables, view.size // view.variables
    section = {"name": "committee", "members": MEMBERS, "lags": order, "layers": LAYERS}
    model = view.model(section, "diagonal", view.problem.settings.seed)
    states, whole = view.states[: estimator.rows], np.isfinite(rows.values).all(1)
    complete = np.convolve(whole, np.ones(order + 1))[: len(states)] > order
    usable = np.flatnonzero(complete & settled(rows.forcing[:, -1], order))
    if len(usable) < POLICY.complete_rows * len(states):
        return None
    assert isinstance(committee := model.dynamics, Committee)
    members = [member for member in committee.members if isinstance(member, Delay)]
    graph = trace_step(members[0], view.size, view.frame.inputs)

    def fit(i: int) -> tuple[Array, Array, float] | None:
        own = np.sort(np.random.default_rng(i).permutation(usable)[: MAX_VALUES // count])
        forecasts = TracedForecasts(graph, np.hstack([states[own - 1], rows.forcing[own]]), count)
        regression = Regression(forecasts, rows.values[own].T)
        return regression.fit(Coordinates(members[i]).get().numpy(), estimator.out_of_time)

    fits = list(parallel(fit, range(2)))
    if not all(fits) or not all(fits := [*fits, *parallel(fit, range(2, MEMBERS))]):
        return None
    for member, (weights, _, _) in zip(members, fits, strict=True):
        Coordinates(member).set(torch.from_numpy(weights))
        member.confine(torch.from_numpy(states))
    committee.requires_grad_(False)
    step, model_error = (
        trace_step(committee, view.size, view.frame.inputs),
        estimator.model_error("diagonal")[1],
    )
    likelihood = replace(estimator.likelihood, step=step, model_error=model_error)
    variances = np.mean([own.ravel() for _, own, _ in fits], 0)
    starts = [np.log(np.outer([1 - share, share], variances)).ravel() for share in OBS_SHARES]
    found = max(parallel(likelihood, starts), key=_robust_likelihood)
    share = float(np.mean([own for *_, own in fits])) / min(len(usable) * count, MAX_VALUES)
    factors = [band_factor(ratios) * optimism(share) for ratios in _ratios(found)]
    errors = Coordinates(model.space.model_error, model.space.obs_error)
    errors.set(torch.from_numpy(found.parameters + np.log(np.tile(factors, 2))))
    model.blueprint = replace(model.blueprint, compiled=True)
    return model, share * estimator.likelihood.observations


def _robust_likelihood(found: FilterPass) -> float:
    """The log-likelihood of its innovations as Student's errors, with the best common factor for each variable."""
    ratios = _ratios(found)
    variances = _rescaled(ratios, np.nanvar(ratios, 1, keepdims=True), 30)
    scales = np.log(math.pi * FREEDOM * variances * found.tape.variance.T + 1e-300) / 2
    constant = math.lgamma((FREEDOM + 1) / 2) - math.lgamma(FREEDOM / 2)
    total = float(np.nansum(constant - scales - _losses(ratios, variances)))
    return total if math.isfinite(found.log_likelihood) else -math.inf


def _rescaled(errors: Array, variances: Array, steps: int) -> Array:
    """EM steps from these (variable, 1) squared scales, for (variable, row) ``errors``."""
    for _ in range(steps):
        variances = np.nanmean(_shares(errors, variances) * errors**2, 1, keepdims=True).clip(min=1e-12)
    return variances


def _shares(errors: Array, variances: Array) -> Array:
    """What each error counts for, beside a Gaussian one."""
    return (FREEDOM + 1) / (FREEDOM + errors**2 / variances)


def _losses(errors: Array, variances: Array) -> Array:
    return (FREEDOM + 1) / 2 * np.log1p(errors**2 / (FREEDOM * variances))


def _log_posterior(errors: Array, variances: Array, weights: Array) -> float:
    return float(-_losses(errors, variances).sum() - PRECISION * weights @ weights / 2)


def _ratios(found: FilterPass) -> Array:
    """(observed, row) innovations over their predicted standard deviations; NaN where there is no reading."""
    seen = np.isfinite(found.likelihood.rows.values)
    return (found.tape.innovation / np.sqrt(np.where(seen, found.tape.variance, np.nan))).T

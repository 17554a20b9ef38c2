"""Damped Newton steps on the log-posterior, with the exact score and a secant-corrected information matrix."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass, Likelihood
from surrogate.assimilation.coordinates import Coordinates
from surrogate.errors import DivergenceError
from surrogate.learning.compiled.forecasts import TracedForecasts
from surrogate.learning.em.ascent import CompiledState
from surrogate.learning.newton.corrections import (
    MAX_LOG_STEP,
    Factor,
    geodesic_correction,
    secant_update,
    solve,
)
from surrogate.learning.prior import evidence_precision
from surrogate.statespace.covariances.base import Covariance, variance_floor

Mask = NDArray[np.bool_]

LOG_FLOOR = math.log(variance_floor(torch.float64))
MIN_DAMPING = 1e-11
"""Next to none, but above zero, so that a factor can raise it again."""
RIDGE = 1e-3
"""On the steps of the weights, so that one of which the data tell nothing stays where it is."""
MAX_TRIALS = 7
"""The last is under a hundredth as long as the first. If even that loses, the score is no guide."""
SUFFICIENT = 0.1
"""A step that gains less of what it predicts has gone too far, perhaps into another basin."""
SMALL_GAINS = 3
"""So many steps in a row that gain less than the tolerance end the climb, whatever they predict."""
LARGE_GAIN = 0.03
"""For each observed value."""
GEODESIC_ACCURACY, POWELL_SHARE = 0.003, 0.2
"""Float64 forecasts allow a finer bend than those of torch. The share of the curvature is Powell's own."""
BEND_VALUES = 15
"""For each weight: the values on which a step is bent. With few, it goes astray at states that are not among them."""
STRAINED = 0.1
"""A bent step that misses more of its change is nearly as long as a step can be."""
STALE = 2
"""A network's slopes turn as it moves. Old information that predicts so many times the last gain is made anew."""
VALUES_PER_PARAMETER, MIN_VALUES = 30, 2500
"""The observed values from which the information is summed. It only steers, since the score is exact."""
ROUGH_PARAMETERS, ROUGH_DAMPING = 150, 1e-7
"""With so many parameters float32 saves time on that sum, and with so much damping its rounding does not show."""


@dataclass
class Prior:
    """Gaussian on the weights. The precision of each of the ``groups`` of weights follows the evidence."""

    centre: Array
    precision: Array
    groups: list[NDArray[np.intp]] = field(default_factory=list)

    def cost(self, weights: Array) -> float:
        return float(self.precision @ (weights - self.centre) ** 2) / 2

    def slope(self, weights: Array) -> Array:
        return self.precision * (weights - self.centre)

    def adapt(self, weights: Array, score: Array, information: Array) -> None:
        """Update the precisions of the groups, at the mode that the ``score`` and the ``information`` predict."""
        before = self.precision.copy()
        for _ in range(2 if self.groups else 0):
            factor = Factor(information + np.diag(self.precision), 1e-12)
            mode, variances = weights + factor.solve(score - self.slope(weights)), factor.variances()
            for group in self.groups:
                moments = mode[group], variances[group]
                self.precision[group] = evidence_precision(
                    self.precision[group[0]], *moments, before[group[0]]
                )


class Newton:
    """Climbs from a pass of the filter.

    Args:
        of_q: (parameter,) marks the log-variances of Q, as ``of_r`` does those of R.
        tolerance: The gain in log-posterior that counts as none.
        fixed: Marks parameters to leave alone.
        curved: Whether the weights multiply each other, as in a network. None of them is then fixed.
        state: Of earlier steps. It is changed in place.
    """

    def __init__(
        self,
        start: FilterPass,
        prior: Prior,
        of_q: Mask,
        of_r: Mask,
        tolerance: float,
        fixed: Mask | None = None,
        curved: bool = False,
        state: CompiledState | None = None,
    ) -> None:
        self.current, self.prior, self.state = start, prior, state or CompiledState()
        self.of_q, self.log_variances, self.tolerance, self.curved = of_q, of_q | of_r, tolerance, curved
        self.free = np.ones_like(of_q) if fixed is None else ~fixed

    @property
    def likelihood(self) -> Likelihood:
        return self.current.likelihood

    def log_posterior(self, found: FilterPass) -> float:
        return found.log_likelihood - self.prior.cost(found.weights)

    def find_model_error(self, may_shrink: bool) -> None:
        """Scale Q for as long as that gains: too little loses the state, and too much takes many steps.

        It ``may_shrink`` only under weights that fit already. Else R takes over, and they learn nothing.
        """
        for change in (4.0, -3.0)[: 1 + may_shrink] if (self.of_q & self.free).any() else ():
            start = self.current
            while True:
                scaled = (self.current.parameters + change).clip(LOG_FLOOR, 1)
                there = self.likelihood(np.where(self.of_q, scaled, self.current.parameters))
                if not there.log_likelihood > self.current.log_likelihood + 2:
                    break
                self.current = there
            if self.current is not start:
                return

    def correlate(self, error: Covariance) -> None:
        """M-steps for a correlated Q, whose module ``error`` is overwritten, for as long as they gain much.

        Where the correlations are far off, the average information overstates the curvature, and Newton crawls.
        """
        first, own = self.likelihood.weights, Coordinates(error)
        while error.is_matrix and len(own):
            here, parameters = self.current, self.current.parameters.copy()
            scatter, count = here.model_scatter()
            try:
                error.maximize(torch.from_numpy(scatter), count)
            except (DivergenceError, torch.linalg.LinAlgError):
                return
            parameters[first : first + len(own)] = own.get().numpy()
            gain = (there := self.likelihood(parameters)).log_likelihood - here.log_likelihood
            self.current = there if gain > 0 else here
            if not gain > LARGE_GAIN * self.likelihood.observations:
                return

    def step(self) -> None:
        """One step uphill, shortened until it gains; or the verdict that there is none."""
        here, state, count = self.current, self.state, self.likelihood.weights
        if not (math.isfinite(here.log_likelihood) and np.isfinite(here.score).all()):
            state.ending = "stalled"
            return
        information = None if state.information is None else state.information.numpy()
        if self.curved and information is not None:
            stale = self._newton_step(information, 1.0)[1] > STALE * max(state.gain, self.tolerance)
            information = None if stale else information
        fresh = information is None
        information = self.information(spread=True) if information is None else information
        self.prior.adapt(here.weights, here.score[:count], information[:count, :count])
        share, level = 1.0, self.log_posterior(here)
        for trial in range(MAX_TRIALS):
            step, state.predicted_gain = self._newton_step(information, share)
            at_top = (
                state.predicted_gain < self.tolerance
                and state.damping < 0.01
                and state.gain < 4 * self.tolerance
            )
            if (
                trial == 0
                and (at_top or state.small_gains >= SMALL_GAINS)
                and not self._variance_revives(information)
            ):
                state.ending = "converged"
                return
            step, miss = self._straightened(step, information)
            there = self.likelihood(here.parameters + step)
            state.gain = self.log_posterior(there) - level
            if state.gain > SUFFICIENT * state.predicted_gain * (trial < 2):
                break
            if state.predicted_gain < self.tolerance and (trial < 3 or state.small_gains):
                state.ending = "converged"
                return
            if trial and not fresh:
                information, fresh = self.information(spread=True), True
            state.damping, share = max(4 * state.damping, 1e-6), 0.4 * share
        else:
            state.ending = "stalled"
            return
        state.small_gains = (state.small_gains + 1) * (state.gain < self.tolerance)
        if trial == 0:
            ratio = state.gain / state.predicted_gain
            easing = 0.05 if ratio > 0.6 and miss < STRAINED else 0.5 if ratio > 0.25 else 2
            state.damping = max(state.damping * easing, MIN_DAMPING)
        self.current, change = there, there.parameters - here.parameters
        far = (
            state.gain > max(3.0, len(step) / 10, LARGE_GAIN * self.likelihood.observations / 3)
            or np.abs(change[self.log_variances]).max(initial=0) > 1
        )
        near = not far and np.isfinite(there.score).all()
        state.information = (
            torch.from_numpy(secant_update(information, change, here.score - there.score, POWELL_SHARE))
            if near
            else None
        )

    @np.errstate(over="ignore", invalid="ignore")
    def information(self, values: float | None = None, spread: bool = False) -> Array:
        """At the current parameters, without the terms between weights and covariances, which mislead far out."""
        count = self.likelihood.weights
        rough = spread and len(self.free) >= ROUGH_PARAMETERS and self.state.damping >= ROUGH_DAMPING
        values = values or max(VALUES_PER_PARAMETER * len(self.free), MIN_VALUES)
        matrix = self.current.information(values, None, spread, np.float32 if rough else np.float64)[0]
        matrix[:count, count:] = matrix[count:, :count] = 0
        return np.nan_to_num(matrix, posinf=0, neginf=0)

    def _newton_step(self, information: Array, share: float) -> tuple[Array, float]:
        """That ``share`` of the damped step, and the gain that it predicts."""
        here, count = self.current, self.likelihood.weights
        slope, ridge = here.score.copy(), np.ones(len(here.score))
        slope[:count], ridge[:count] = (
            slope[:count] - self.prior.slope(here.weights),
            self.prior.precision + RIDGE,
        )
        # As a variance goes to zero its information vanishes faster than its score; this bounds the step.
        ridge = np.where(self.log_variances, 1e-9 + np.abs(slope) / MAX_LOG_STEP, ridge)
        room = LOG_FLOOR - here.parameters
        free = self.free & ~(self.log_variances & (room > -0.01) & (slope < 0))
        curvature, step = information + np.diag(ridge), np.zeros(len(slope))
        low = np.where(self.log_variances, np.maximum(room, -MAX_LOG_STEP), -np.inf)
        high, steps = np.where(self.log_variances, MAX_LOG_STEP, np.inf), []
        for _ in range(3):
            # A variance that has reached its bound stays there, and the others make up for it.
            step = step * ~free
            step[free] = solve(
                curvature[np.ix_(free, free)], (share * slope - curvature @ step)[free], self.state.damping
            )
            bounded = step.clip(low, high)
            cut = bounded != step
            steps += [bounded, step * np.min(bounded[cut] / step[cut], initial=1)]
            step, free = bounded, free & ~cut
            if not cut.any():
                break
        gains = [float(step @ slope - step @ curvature @ step / 2) for step in steps]
        return steps[int(np.argmax(gains))], max(*gains, 1e-300)

    def _variance_revives(self, information: Array) -> bool:
        """In its logarithm, a variance near zero looks settled however much the data want it back."""
        slope = self.current.score
        wanted = slope**2 > 2 * max(self.tolerance, 1.0) * information.diagonal()
        return bool((self.log_variances & self.free & (slope > 1e-6) & wanted).any())

    def _straightened(self, step: Array, information: Array) -> tuple[Array, float]:
        """With the geodesic correction of its weights, on a sample of the filter's states; and what that misses."""
        own, here, count = self.likelihood, self.current, self.likelihood.weights
        if not self.curved:
            return step, 0.0
        last = len(here.tape.mean) - 1
        rows = np.linspace(1, last, min(last, max(32, BEND_VALUES * count // own.forced))).astype(int)
        forecasts = TracedForecasts(
            own.step, np.hstack([here.tape.mean[rows - 1], own.rows.forcing[rows]]), own.forced
        )
        told, damping = information.diagonal()[:count], max(self.state.damping, 1e-7)
        bent, miss = geodesic_correction(
            step[:count],
            here.weights,
            forecasts,
            told,
            self.prior.precision,
            damping,
            GEODESIC_ACCURACY,
            np.float32,
        )
        return np.concatenate([bent, step[count:]]), miss

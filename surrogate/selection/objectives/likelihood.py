"""Fitting a law by its likelihood in the compiled kernels, and scoring it by the evidence."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled.graph import Graph
from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import LANES
from surrogate.assimilation.compiled.likelihood import FilterPass, Likelihood, trace_covariance, trace_step
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.library.terms import Law
from surrogate.learning.compiled.newton import LOG_FLOOR, Newton, Prior
from surrogate.selection.dictionary import Dictionary
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate
from surrogate.selection.view import View
from surrogate.statespace.covariances.base import Covariance

WEAK_PRECISION, FIRST_PRECISION, INNER_PRECISION = 1e-8, 100.0, 1.0
"""Of the prior on selected coefficients, on shrunk ones at first, and on inner log-rates and shifts."""
MAX_STEPS = 40
"""Newton steps. A fit that has not converged by then is crawling along a ridge."""
TOLERANCE_VALUES = 3000
"""Scores are compared to within about ``method.tolerance`` times this."""
FREE_RUN = (1000, 3000)
"""Its fewest and most steps: a slow blow-up shows within a record's length."""
PIECES = 4
"""Of a part of a long record. They come from all along it, since its regime may change."""


def part_length(rows: Rows, values: int) -> int:
    """How many of these rows hold about so many ``values``; or all, unless they are over twice as many."""
    count = len(rows.values)
    length = max(POLICY.part_rows, round(values * count / np.isfinite(rows.values).sum()))
    return count if count <= 2 * length else length - length % PIECES


def part_of(rows: Rows, length: int) -> Rows:
    """Each piece is a series of its own."""
    if length == len(rows.values):
        return rows
    firsts = np.linspace(0, len(rows.values) - length // PIECES, PIECES).astype(int)
    picked = firsts[:, None] + np.arange(length // PIECES)
    forcing = rows.forcing[picked]
    forcing[:, 0, -1] = 0
    return Rows(rows.values[picked.ravel()], forcing.reshape(picked.size, -1), rows.details[picked.ravel()])


@dataclass(eq=False)
class Estimator:
    """All that a family's candidates for one view of the record share. Several threads may use it at once.

    Args:
        likelihood: The record and the filter, with any dynamics and Q.
        dynamics: Those that have a law.
        base_prior: Of the weights that they have besides; ``curved`` if those multiply each other.
        out_of_time: Whether a fit should stop where it is.
    """

    view: View
    likelihood: Likelihood
    dictionary: Dictionary
    dynamics: Callable[[Law], Dynamics]
    base_prior: Prior
    curved: bool
    out_of_time: Callable[[], bool]
    _graphs: dict[Law, Graph] = field(default_factory=dict)
    _errors: dict[str, tuple[Covariance, Graph]] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.likelihood.rows.values)

    def on(self, rows: Rows) -> "Estimator":
        likelihood = replace(self.likelihood, rows=rows)
        values = likelihood.observations / len(self.view.equations)
        return replace(self, likelihood=likelihood, dictionary=replace(self.dictionary, values=values))

    def graph(self, law: Law) -> Graph:
        if law not in self._graphs:
            self._graphs[law] = trace_step(self.dynamics(law), self.view.size, self.view.frame.inputs)
        return self._graphs[law]

    def model_error(self, structure: str) -> tuple[Covariance, Graph]:
        if structure not in self._errors:
            error = self.view.model_error(structure)
            self._errors[structure] = error, trace_covariance(copy.deepcopy(error))
        return self._errors[structure]

    def filtered(self, candidate: Candidate) -> FilterPass:
        step, model_error = self.graph(candidate.law), self.model_error(candidate.structure)[1]
        return replace(self.likelihood, step=step, model_error=model_error)(candidate.parameters)

    def variances(self, candidate: Candidate) -> int:
        """How many of the first parameters of its Q are log-variances."""
        return min(self.model_error(candidate.structure)[0].log_variance.numel(), len(candidate.model_error))

    def with_structure(self, candidate: Candidate, structure: str) -> Candidate:
        """With its variances, and as many of its correlations as this ``structure`` of Q has."""
        count = self.model_error(structure)[1].leaves - 1
        parameters = np.concatenate([candidate.model_error, np.zeros(count)])[:count]
        return replace(candidate, structure=structure, model_error=parameters)

    def without_model_error(self, candidate: Candidate) -> Candidate:
        levels = LOG_FLOOR * (np.arange(len(candidate.model_error)) < self.variances(candidate))
        return replace(candidate, perfect=True, model_error=levels.astype(float))

    def is_deterministic(self, candidate: Candidate, loss: float = 3.0) -> bool:
        """Whether dropping Q loses less than ``loss`` for each equation, which leaves other terms little to explain."""
        found = self.filtered(self.without_model_error(candidate)).log_likelihood
        least = candidate.log_likelihood - loss * len(self.view.equations)
        return bool(len(candidate.model_error)) and found > least

    def newton(self, candidate: Candidate) -> Newton:
        law, count, groups = candidate.law, len(candidate.weights), _groups(candidate, self.dictionary)
        precision = np.repeat([WEAK_PRECISION, INNER_PRECISION], [len(law.terms), len(law.inner)])
        for name, members in groups.items():
            precision[members] = candidate.precisions.get(name, FIRST_PRECISION)
        centre = np.append(0 * precision, self.base_prior.centre)
        prior = Prior(centre, np.append(precision, self.base_prior.precision), [*groups.values()])
        place = np.arange(len(candidate.parameters)) - count
        of_q, of_r = (place >= 0) & (place < self.variances(candidate)), place >= len(candidate.model_error)
        tolerance = self.view.problem.settings.method["tolerance"] * TOLERANCE_VALUES
        tolerance *= 1 + len(place) / 8 + (len(place) / 15) ** 2
        fixed = (place >= 0) & ~of_r & candidate.perfect
        return Newton(self.filtered(candidate), prior, of_q, of_r, tolerance, fixed, self.curved)

    @np.errstate(all="ignore")
    def fit(self, start: Candidate, rival: float = -math.inf) -> Candidate:
        """From ``start``. It gives up once the ``rival``'s score is plainly out of reach."""
        newton, ending = self.newton(start), "out of budget"
        newton.find_model_error(may_shrink=not start.is_shrunk)
        if not start.perfect:
            newton.correlate(copy.deepcopy(self.model_error(start.structure)[0]))
        state, needed = newton.state, rival + self.cost(start)
        for step in range(MAX_STEPS):
            newton.step()
            hope = newton.log_posterior(newton.current) + 6 * max(state.gain, state.predicted_gain) + 3
            if state.ending or (step >= 2 and (hope < needed or self.out_of_time())):
                ending = state.ending or ("outrun" if hope < needed else ending)
                break
        return self.scored(start, newton, ending)

    def scored(self, start: Candidate, newton: Newton, ending: str) -> Candidate:
        """With the parameters that ``newton`` has reached, and their evidence."""
        found, groups = newton.current, _groups(start, self.dictionary)
        weights, q, r = np.split(found.parameters, np.cumsum([len(start.weights), len(start.model_error)]))
        fitted = replace(
            start.with_weights(weights),
            model_error=q,
            obs_error=r,
            precisions={name: float(newton.prior.precision[members[0]]) for name, members in groups.items()},
            log_likelihood=found.log_likelihood,
            ending=ending,
        )
        score = newton.log_posterior(found) - self.cost(fitted) - _occam_factor(newton)
        holds = math.isfinite(score) and (found.model.obs_variances <= self.view.max_obs_variances).all()
        blown_up = 0.0 if ending == "outrun" else self._blown_up(found)
        return replace(fitted, score=score if holds else -math.inf, blown_up=blown_up)

    def cost(self, candidate: Candidate) -> float:
        """What its score loses for its parameters, besides the prior of those that are shrunk."""
        law, dictionary, variances = candidate.law, self.dictionary, self.variances(candidate)
        unit = dictionary.parameter_cost
        cost = 0 if candidate.perfect else variances + (len(candidate.model_error) - variances) * unit
        # A flow holds between the rows too, so a map has to fit clearly better.
        cost += POLICY.kind_cost * (law.integrator == "euler") + sum(
            t.cost(unit) for t in candidate.transforms
        )
        if not candidate.is_shrunk:
            return cost + dictionary.cost(law)
        if candidate.selected:
            return (
                cost + dictionary.cost(replace(law, terms=law.terms[: candidate.selected])) + POLICY.kind_cost
            )
        unshrunk = sum(dictionary.group_of(term) is None for term in law.terms)
        return (
            cost
            + unit * unshrunk
            + len(_groups(candidate, dictionary))
            + POLICY.kind_cost * (not law.is_linear)
        )

    def _blown_up(self, found: FilterPass) -> float:
        """The share of free runs, from states all along the record and with its inputs, that leave all bounds."""
        states, forcing = found.smoothed_mean, found.likelihood.rows.forcing
        moving = np.flatnonzero(forcing[:, -1] > 0)
        firsts = np.linspace(0.02 * len(moving), 0.95 * len(moving), LANES).astype(int)
        order = firsts + np.arange(np.clip(len(moving), *FREE_RUN))[:, None]
        driving = forcing[moving[order % len(moving)]].swapaxes(1, 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(found.model.model_error))
        white = np.random.default_rng(self.view.problem.settings.seed).normal(
            size=(len(order), len(values), LANES)
        )
        noise = vectors * np.sqrt(values.clip(min=0)) @ white * np.sqrt(driving[:, -1:])
        runs = found.likelihood.free_runs(found.weights, states[moving[firsts] - 1].T, driving, noise)
        # A random walk may wander, and data that grow are followed only as far as they go.
        bound = (
            POLICY.far_out * np.abs(self.dictionary.samples).max(initial=1) * np.sqrt(1 + order / len(moving))
        )
        lost = ~(np.abs(runs[:, self.dictionary.equations]).max(1) < bound)
        return float((lost & ((order < len(moving)) | (not self._data_grow))).any(0).mean())

    @cached_property
    def _data_grow(self) -> bool:
        """Whether some variable is further out in the last tenth of the rows than ever before."""
        samples = self.dictionary.samples[:, self.dictionary.equations]
        before, late = np.split(samples, [max(1, int(0.9 * len(samples)))])
        return bool(((late.mean(0) > before.max(0)) | (late.mean(0) < before.min(0))).any())


def _groups(candidate: Candidate, dictionary: Dictionary) -> dict[str, NDArray[np.intp]]:
    names = np.array(
        [dictionary.group_of(term) if candidate.is_shrunk else None for term in candidate.law.terms], object
    )
    if candidate.selected:
        return {"weak couplings": np.arange(candidate.selected, len(names))}
    return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names) if name}


def _occam_factor(newton: Newton) -> float:
    """Half the log-determinant by which the data narrow the prior of the shrunk weights."""
    if not newton.prior.groups:
        return 0.0
    count, shrunk = newton.likelihood.weights, np.concatenate(newton.prior.groups)
    curvature = newton.information()[:count, :count] + np.diag(newton.prior.precision)
    rest = np.setdiff1d(np.arange(count), shrunk)
    narrowed = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(curvature[np.ix_(rest, rest)])[1]
    return max(float(narrowed - np.log(newton.prior.precision[shrunk]).sum()) / 2, 0.0)

"""Fitting and scoring candidates on one record."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.assimilation.compiled.graph import Graph
from surrogate.assimilation.compiled.lanes import LANES
from surrogate.assimilation.compiled.likelihood import FilterPass, Likelihood, trace_covariance, trace_step
from surrogate.dynamics.base import Frame
from surrogate.dynamics.library.flow import SumOfTerms
from surrogate.dynamics.library.terms import Law
from surrogate.learning.compiled.newton import Newton, Prior
from surrogate.selection.candidates import Candidate
from surrogate.selection.dictionary import NONLINEARITY_COST, Dictionary
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.readings import FACTOR, ErrorLaw

WEAK_PRECISION, FIRST_PRECISION, INNER_PRECISION = 1e-8, 100.0, 1.0
"""Of the prior on selected coefficients, on shrunk ones at first, and on inner log-rates and shifts."""
COUPLING_COST = 2.0
MAP_COST = 2.0
"""A flow holds between the rows too, so a map has to fit clearly better."""
MAX_STEPS = 40
MAX_RELATIVE = 0.25
"""The largest relative error of a reading that is taken as such."""
FAR_OUT = 30.0
"""A free run has blown up once it is so many times further from the mean than the data go."""
MIN_RUN, MAX_RUN = 1000, 3000


@dataclass(eq=False)
class Estimator:
    """All that the candidates for one record share. Several threads may use it at once.

    Args:
        base: The record and the filter, with any dynamics and Q.
        errors: The structures that Q may have, by name.
        tolerance: The gain in log-likelihood that counts as none, for a model with few weights.
        out_of_time: Whether a fit should stop where it is.
    """

    base: Likelihood
    frame: Frame
    dictionary: Dictionary
    errors: dict[str, Covariance]
    seed: int
    tolerance: float
    out_of_time: Callable[[], bool]
    _graphs: dict[Law | str, Graph] = field(default_factory=dict)

    def graph(self, law: Law) -> Graph:
        if law not in self._graphs:
            self._graphs[law] = trace_step(SumOfTerms(self.frame, law), self.frame.size, self.frame.inputs)
        return self._graphs[law]

    def filtered(self, candidate: Candidate) -> FilterPass:
        if (name := candidate.structure) not in self._graphs:
            self._graphs[name] = trace_covariance(copy.deepcopy(self.errors[name]))
        graphs = {"step": self.graph(candidate.law), "model_error": self._graphs[name]}
        base = self._with_relative_errors(candidate.relative) if candidate.relative else self.base
        return replace(base, forced=max(self.dictionary.equations) + 1, **graphs)(candidate.parameters)  # type: ignore[arg-type]

    def _with_relative_errors(self, floor: float) -> Likelihood:
        """R is then the mean variance. To first order it is the likelihood of constant errors in asinh(reading)."""
        rows, count = self.base.rows, self.base.rows.values.shape[1]
        squares = (rows.values + self.dictionary.offsets[:count] / self.dictionary.scales[:count]) ** 2
        usual = np.nansum(squares, 0) / np.isfinite(squares).sum(0).clip(min=1) + 1e-300
        details = np.zeros((*squares.shape, 3))
        details[..., FACTOR] = (np.nan_to_num(squares / usual) + floor) / (1 + floor)
        plain = ErrorLaw(*torch.zeros(2, count, dtype=torch.float64, device="cpu"))
        return replace(self.base, rows=rows._replace(details=details), law=plain)

    def variances(self, candidate: Candidate) -> int:
        """How many of the first parameters of its Q are log-variances."""
        return min(self.errors[candidate.structure].log_variance.numel(), len(candidate.model_error))

    def newton(self, candidate: Candidate) -> Newton:
        law, count, groups = candidate.law, len(candidate.weights), _groups(candidate, self.dictionary)
        precision = np.repeat([WEAK_PRECISION, INNER_PRECISION], [len(law.terms), len(law.inner)])
        for name, members in groups.items():
            precision[members] = (candidate.precisions or {}).get(name, FIRST_PRECISION)
        place, prior = (
            np.arange(len(candidate.parameters)) - count,
            Prior(np.zeros(count), precision, [*groups.values()]),
        )
        of_q, of_r = (place >= 0) & (place < self.variances(candidate)), place >= len(candidate.model_error)
        tolerance = self.tolerance * (1 + len(place) / 8 + (len(place) / 15) ** 2)
        return Newton(
            self.filtered(candidate), prior, of_q, of_r, tolerance, (place >= 0) & ~of_r & candidate.perfect
        )

    @np.errstate(all="ignore")
    def fit(self, start: Candidate, rival: float = -math.inf) -> Candidate:
        """From ``start``. It gives up once the ``rival``'s score is plainly out of reach."""
        began, newton, ending = time.perf_counter(), self.newton(start), "out of budget"
        newton.find_model_error(may_shrink=not start.is_shrunk)
        if not start.perfect:
            newton.correlate(copy.deepcopy(self.errors[start.structure]))
        state, needed = newton.state, rival + self.cost(start)
        for step in range(MAX_STEPS):
            newton.step()
            hope = newton.log_posterior(newton.current) + 6 * max(state.gain, state.predicted_gain) + 3
            if state.ending or (step >= 2 and (hope < needed or self.out_of_time())):
                ending = state.ending or ("outrun" if hope < needed else ending)
                break
        fitted = _with_parameters(start, newton, self.dictionary)
        score = newton.log_posterior(newton.current) - self.cost(fitted) - _occam_factor(newton)
        score = score if math.isfinite(score) and not self._too_rough(fitted, newton.current) else -math.inf
        blown_up = 0.0 if ending == "outrun" else self._blown_up(newton.current)
        return replace(
            fitted, score=score, ending=ending, blown_up=blown_up, seconds=time.perf_counter() - began
        )

    def _too_rough(self, candidate: Candidate, found: FilterPass) -> bool:
        """Whether relative errors are so large that their likelihood is no density, and gains from any data."""
        count = self.base.rows.values.shape[1]
        squares = 1 + (self.dictionary.offsets[:count] / self.dictionary.scales[:count]) ** 2
        return bool(candidate.relative and (found.model.obs_variances > MAX_RELATIVE**2 * squares).any())

    def cost(self, candidate: Candidate) -> float:
        """What its score loses for its parameters, besides the prior of those that are shrunk."""
        law, unit, variances = candidate.law, self.dictionary.parameter_cost, self.variances(candidate)
        noise = 0 if candidate.perfect else variances + (len(candidate.model_error) - variances) * unit
        noise += MAP_COST * (law.integrator == "euler") + 2 * unit * bool(candidate.relative)
        noise += candidate.form.cost
        if not candidate.is_shrunk:
            return self.dictionary.cost(law) + noise
        if candidate.selected:
            return (
                self.dictionary.cost(replace(law, terms=law.terms[: candidate.selected]))
                + COUPLING_COST
                + noise
            )
        unshrunk = sum(self.dictionary.group_of(term) is None for term in law.terms)
        return (
            unit * unshrunk
            + len(_groups(candidate, self.dictionary))
            + NONLINEARITY_COST * (not law.is_linear)
            + noise
        )

    def _blown_up(self, found: FilterPass) -> float:
        """The share of free runs, from states all along the record and with its inputs, that leave all bounds."""
        states, forcing = found.smoothed_mean, found.likelihood.rows.forcing
        moving = np.flatnonzero(forcing[:, -1] > 0)
        firsts = np.linspace(0.02 * len(moving), 0.95 * len(moving), LANES).astype(int)
        order = firsts + np.arange(np.clip(len(moving), MIN_RUN, MAX_RUN))[:, None]
        driving = forcing[moving[order % len(moving)]].swapaxes(1, 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(found.model.model_error))
        white = np.random.default_rng(self.seed).normal(size=(len(order), len(values), LANES))
        noise = vectors * np.sqrt(values.clip(min=0)) @ white * np.sqrt(driving[:, -1:])
        runs = found.likelihood.free_runs(found.weights, states[moving[firsts] - 1].T, driving, noise)
        # A random walk may wander, and data that grow are followed only as far as they go.
        bound = FAR_OUT * np.abs(self.dictionary.samples).max(initial=1) * np.sqrt(1 + order / len(moving))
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


def _with_parameters(start: Candidate, newton: Newton, dictionary: Dictionary) -> Candidate:
    """The inner ones go into the law, so that their weights start at zero again."""
    law, found = start.law, newton.current
    sizes = len(law.terms), len(law.inner), len(start.model_error)
    coefficients, inner, q, r = np.split(found.parameters, np.cumsum(sizes))
    precisions = {
        name: float(newton.prior.precision[members[0]])
        for name, members in _groups(start, dictionary).items()
    }
    return replace(
        start,
        law=law.with_factors(law.moved(inner.tolist())),
        coefficients=coefficients,
        model_error=q,
        obs_error=r,
        precisions=precisions if start.is_shrunk else None,
        rows=len(found.tape.mean),
        log_likelihood=found.log_likelihood,
    )


def _occam_factor(newton: Newton) -> float:
    """Half the log-determinant by which the data narrow the prior of the shrunk weights."""
    if not newton.prior.groups:
        return 0.0
    count, shrunk = newton.likelihood.weights, np.concatenate(newton.prior.groups)
    curvature = newton.information()[:count, :count] + np.diag(newton.prior.precision)
    rest = np.setdiff1d(np.arange(count), shrunk)
    narrowed = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(curvature[np.ix_(rest, rest)])[1]
    return max(float(narrowed - np.log(newton.prior.precision[shrunk]).sum()) / 2, 0.0)

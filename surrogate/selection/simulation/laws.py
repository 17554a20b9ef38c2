"""A law that the likelihood has chosen, fitted again for simulation and rid of the terms that do not serve it."""

from dataclasses import dataclass, replace

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.compiled.output_error import Estimate, OutputError
from surrogate.selection.candidates import SPARSE, Candidate
from surrogate.selection.estimator import INNER_PRECISION, Estimator

FIRST_ROWS = 100
"""Of each series: those from which the smoother guesses its first state."""
DOUBT = 9.0
"""The prior of a first state has so many times the smoother's variance. With a vague one it would offset a bad law."""
HELD = 1e12
"""The precision, relative to the usual, of a prior that holds a weight in place."""
STEPS, TOLERANCE = 25, 1e-3
MAX_PRUNED, ALTERNATIVES = 40, 3
"""The most terms that are pruned; and how many of them are tried in turn before the pruning ends."""


@dataclass(frozen=True, eq=False)
class Refit:
    """A ``candidate`` with the weights of the ``estimate``."""

    candidate: Candidate
    estimate: Estimate

    @property
    def first_prior(self) -> Prior:
        count, prior = len(self.candidate.weights), self.estimate.prior
        return Prior(prior.centre[count:], prior.precision[count:])

    @property
    def firsts(self) -> Array:
        return self.estimate.parameters[len(self.candidate.weights) :]


@dataclass(frozen=True, eq=False)
class Refitter:
    """For the candidates of one ``estimator``, on these ``rows`` of its record. ``worth`` is as in ``Identifier``."""

    estimator: Estimator
    rows: Rows
    worth: Array

    def as_it_is(self, candidate: Candidate) -> Refit | None:
        """With only its first states fitted."""
        series = Simulation.series_of(self.rows.forcing)
        heads = np.concatenate([np.arange(rows.start, rows.stop)[:FIRST_ROWS] for rows in series])
        rows = Rows(*(part[heads] for part in self.rows))
        with np.errstate(all="ignore"):
            found = replace(self.estimator, base=replace(self.estimator.base, rows=rows)).filtered(candidate)
        mean, variance = (part[rows.forcing[:, -1] == 0].ravel() for part in found.smoothed)
        return self._fit(candidate, mean, Prior(mean, 1 / (DOUBT * variance).clip(1e-16, 1)), HELD, 4)

    def charged(self, held: Refit) -> Estimate | None:
        """With the weights where they are, but under the prior of a fit."""
        found = self._fit(held.candidate, held.firsts, held.first_prior, steps=0)
        return found.estimate if found else None

    def pruned(self, start: Refit) -> Refit | None:
        """Terms go one by one, for as long as the evidence grows."""
        best = self._fit(start.candidate, start.firsts, start.first_prior)
        while best and 1 < len(best.candidate.law.terms) <= MAX_PRUNED and not self.estimator.out_of_time():
            leaner = (self._without(best, term) for term in self._least_useful(best))
            level = best.estimate.evidence
            if (
                found := next((one for one in leaner if one and one.estimate.evidence > level), None)
            ) is None:
                break
            best = found
        return best if best and best.estimate.stable else None

    def _least_useful(self, refit: Refit) -> list[int]:
        """The terms whose loss may raise the evidence, by the Savage-Dickey ratio, and generously."""
        estimate, count = refit.estimate, len(refit.candidate.law.terms)
        variances = estimate.covariance.diagonal()[:count].clip(min=1e-300)
        losses = estimate.parameters[:count] ** 2 / variances / 2
        savings = -np.log(variances * estimate.prior.precision[:count]) / 2
        order = np.argsort(losses - savings)[:ALTERNATIVES]
        return order[(losses < 3 * savings)[order]].tolist()

    def _without(self, refit: Refit, term: int) -> Refit | None:
        """The other coefficients start where they make up for it best."""
        candidate, count = refit.candidate, len(refit.candidate.law.terms)
        kept = np.r_[:count, len(candidate.weights) : len(refit.estimate.parameters)]
        curvature, parameters = refit.estimate.curvature[np.ix_(kept, kept)], refit.estimate.parameters[kept]
        column = replace(refit.estimate, curvature=curvature).covariance[term]
        parameters = parameters - column * parameters[term] / column[term]
        values = dict(zip(candidate.law.terms, parameters.tolist(), strict=False))
        del values[candidate.law.terms[term]]
        return self._fit(candidate.with_terms(SPARSE, values), parameters[count:], refit.first_prior)

    def _fit(
        self, candidate: Candidate, firsts: Array, known: Prior, firmness: float = 1.0, steps: int = STEPS
    ) -> Refit | None:
        """From these ``firsts``, whose prior is ``known``."""
        law, weights, values = candidate.law, candidate.weights, self.rows.values
        equations = np.array([term.equation for term in law.terms], int)
        # Each coefficient may be as large as those of its equation are together.
        squares = np.bincount(equations, candidate.coefficients**2)[equations].clip(min=1e-20)
        precision = firmness * np.append(1 / squares, np.full(len(law.inner), INNER_PRECISION))
        prior = Prior(
            np.append(weights * (firmness > 1), known.centre), np.append(precision, known.precision)
        )
        simulation = Simulation(self.estimator.graph(law), self.rows.forcing, values.shape[1])
        misfit = OutputError(
            simulation, values, self.worth * np.isfinite(values).sum(0), self.estimator.out_of_time
        )
        if (estimate := misfit.fit(np.append(weights, firsts), prior, steps, TOLERANCE)) is None:
            return None
        coefficients, inner, _ = np.split(estimate.parameters, [len(law.terms), len(weights)])
        moved = law.with_factors(law.moved(inner.tolist()))
        return Refit(replace(candidate, law=moved, coefficients=coefficients), estimate)

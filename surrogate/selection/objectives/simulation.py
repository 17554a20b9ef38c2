"""Fitting a law by the error of its simulation, and dropping the terms that do not serve that."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled.graph import iterate
from surrogate.assimilation.compiled.kalman import Rows
from surrogate.assimilation.compiled.lanes import LANES, Array
from surrogate.assimilation.compiled.simulation import Simulation
from surrogate.data.inputs import forcings_of
from surrogate.learning.compiled.newton import RIDGE, Prior
from surrogate.learning.compiled.output_error import MAX_SERIES, Estimate, OutputError
from surrogate.selection.forecasts import in_blocks, sound_readings
from surrogate.selection.objectives.likelihood import INNER_PRECISION, Estimator, part_length, part_of
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import SPARSE, Candidate

FIRST_ROWS = 100
"""Of each series: those from which the smoother guesses its first state, or the filter its latest."""
DOUBT = 9.0
"""The prior of a first state has so many times the smoother's variance. With a vague one it would offset a bad law."""
HELD = 1e12
"""The precision, relative to the usual, of a prior that holds a weight in place."""
TRIAL_ROWS = 2000
"""Of the new inputs under which a fit has to hold. A slow blow-up shows within these."""
STEPS, TOLERANCE = 25, 1e-3
"""Of one fit, which starts near its optimum."""
MAX_PRUNED, ALTERNATIVES = 40, 3
"""The most terms that are pruned; and how many of them are tried in turn before the pruning ends."""


def simulated_rows(estimator: Estimator) -> Rows:
    """As many of the first as such a fit can take, without the readings that are wild or only limits."""
    rows = estimator.likelihood.rows
    values = sound_readings(estimator.view.training)[: len(rows.values)]
    fits = np.isfinite(values).sum(1).cumsum() <= POLICY.simulated_values[1]
    count = (fits & ((rows.forcing[:, -1] == 0).cumsum() <= MAX_SERIES)).sum()
    return Rows(values[:count], rows.forcing[:count], rows.details[:count])


def held_out(rows: Rows) -> NDArray[np.bool_]:
    """Marks the end of each series."""
    series = Simulation.series_of(rows.forcing)
    return np.concatenate([np.linspace(1, 0, one.stop - one.start) < POLICY.held_out for one in series])


def early(rows: Rows) -> Rows:
    """Without those."""
    return Rows(*(part[~held_out(rows)] for part in rows))


def simulation_errors(rows: Rows, run: Array) -> Array:
    """(block, 1, observed) as the judge takes them: of the (row, state) ``run``, on the rows that are held out."""
    misses = (rows.values - run[:, : rows.values.shape[1]])[held_out(rows)]
    squares = np.fmin(np.abs(misses), 1e6) ** 2 * np.isfinite(rows.values[held_out(rows)])
    return in_blocks(squares)[:, None]


def trial_forcing(rows: Rows, dated: list[int]) -> Array:
    """(step, argument, LANES): new inputs with the spectrum and distribution of the record's, but for the ``dated``.

    They come from the amplitude-adjusted Fourier transform (Theiler et al. 1992).
    """
    inputs = rows.forcing[:, rows.forcing.shape[1] // 2 : -1, None]
    spectrum = np.fft.rfft(inputs, axis=0)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(spectrum), 1, LANES)))
    ranks = np.fft.irfft(spectrum * phases, len(inputs), 0).argsort(0).argsort(0)[:TRIAL_ROWS]
    new = POLICY.trial_gain * np.take_along_axis(np.sort(inputs, 0), ranks, 0)
    new[:, dated] = inputs[:TRIAL_ROWS, dated]
    return np.hstack([np.vstack([new[:1], new[:-1]]), new, np.ones((len(new), 1, LANES))])


def share_blown_up(runs: Array, states: Array) -> float:
    """Of (step, state, LANES) ``runs``: those that go far beyond the (row, state) ``states`` of the fit."""
    reach = POLICY.far_out * np.abs(states).max(0).clip(min=1)
    return float(1 - np.less(np.abs(runs).max(0).T, reach).all(1).mean())


@np.errstate(all="ignore")
def with_errors_fitted(estimator: Estimator, candidate: Candidate) -> Candidate:
    """With the Q and R of greatest likelihood for its weights as they are."""
    rows = estimator.likelihood.rows
    part = estimator.on(part_of(rows, part_length(rows, POLICY.simulated_values[0])))
    newton = part.newton(replace(candidate, perfect=False))
    newton.free[: len(candidate.weights)], newton.curved = False, False
    newton.find_model_error(may_shrink=False)
    for _ in range(STEPS):
        if not newton.state.ending:
            newton.step()
    q, r = np.split(newton.current.parameters[len(candidate.weights) :], [len(candidate.model_error)])
    return replace(candidate, model_error=q, obs_error=r)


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
    worth: Array | float

    def as_it_is(self, candidate: Candidate) -> Refit | None:
        """With only its first states fitted."""
        series = Simulation.series_of(self.rows.forcing)
        heads = np.concatenate([np.arange(rows.start, rows.stop)[:FIRST_ROWS] for rows in series])
        rows = Rows(*(part[heads] for part in self.rows))
        with np.errstate(all="ignore"):
            found = self.estimator.on(rows).filtered(candidate)
        mean, variance = (part[rows.forcing[:, -1] == 0].ravel() for part in found.smoothed)
        return self._fit(candidate, mean, Prior(mean, 1 / (DOUBT * variance).clip(1e-16, 1)), HELD, 4)

    @np.errstate(all="ignore")
    def test(self, candidate: Candidate) -> Array:
        """Its errors on the rows that are held out, simulated as a user would: from the filter's state before them."""
        late, run = held_out(self.rows), np.zeros((len(self.rows.values), self.estimator.view.size))
        for rows in Simulation.series_of(self.rows.forcing):
            origin = rows.start + max(int((~late[rows]).sum()), 1) - 1
            before = self._piece(slice(max(rows.start, origin + 1 - FIRST_ROWS), origin + 1))
            state = self.estimator.on(before).filtered(candidate).tape.mean[-1]
            after = Simulation(
                self.estimator.graph(candidate.law), self._piece(slice(origin, rows.stop)).forcing, 0
            )
            run[origin : rows.stop] = after.run(np.append(candidate.weights, state))
        return simulation_errors(self.rows, run)

    @np.errstate(all="ignore")
    def blown_up(self, refit: Refit) -> float:
        """The share of its runs under new inputs that do."""
        names, states = self.estimator.view.blueprint.input_names, refit.estimate.states
        forcing = trial_forcing(
            self.rows, [i for i, name in enumerate(names) if name not in forcings_of(names)]
        )
        graph, start = self.estimator.graph(refit.candidate.law), states[:1].T.repeat(LANES, 1)
        return share_blown_up(iterate(graph, refit.candidate.weights, start, forcing), states)

    def _piece(self, rows: slice) -> Rows:
        """As a series of its own."""
        piece = Rows(*(part[rows].copy() for part in self.rows))
        piece.forcing[0, -1] = 0
        return piece

    def fit(self, start: Refit) -> Refit | None:
        return self._fit(start.candidate, start.firsts, start.first_prior)

    def pruned(self, start: Refit) -> Refit | None:
        """Terms go one by one, for as long as the evidence grows."""
        best = self.fit(start)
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
        kept = np.r_[:count, count + len(candidate.law.inner) : len(refit.estimate.parameters)]
        curvature, parameters = refit.estimate.curvature[np.ix_(kept, kept)], refit.estimate.parameters[kept]
        column = replace(refit.estimate, curvature=curvature).covariance[term]
        parameters = parameters - column * parameters[term] / column[term]
        values = dict(zip(candidate.law.terms, parameters.tolist(), strict=False))
        del values[candidate.law.terms[term]]
        base, firsts = np.split(parameters[count:], [len(candidate.base)])
        return self._fit(replace(candidate.with_terms(SPARSE, values), base=base), firsts, refit.first_prior)

    def _fit(
        self, candidate: Candidate, firsts: Array, known: Prior, firmness: float = 1.0, steps: int = STEPS
    ) -> Refit | None:
        """From these ``firsts``, whose prior is ``known``."""
        law, weights, values = candidate.law, candidate.weights, self.rows.values
        equations = np.array([term.equation for term in law.terms], int)
        # Each coefficient may be as large as those of its equation are together.
        squares = np.bincount(equations, candidate.coefficients**2)[equations].clip(min=1e-20)
        base = self.estimator.base_prior
        precision = np.concatenate(
            [1 / squares, np.full(len(law.inner), INNER_PRECISION), base.precision + RIDGE]
        )
        centre = weights if firmness > 1 else np.pad(base.centre, (len(weights) - len(base.centre), 0))
        prior = Prior(np.append(centre, known.centre), np.append(firmness * precision, known.precision))
        simulation = Simulation(self.estimator.graph(law), self.rows.forcing, values.shape[1])
        misfit = OutputError(
            simulation, values, self.worth * np.isfinite(values).sum(0), self.estimator.out_of_time
        )
        if (estimate := misfit.fit(np.append(weights, firsts), prior, steps, TOLERANCE)) is None:
            return None
        return Refit(candidate.with_weights(estimate.parameters[: len(weights)]), estimate)

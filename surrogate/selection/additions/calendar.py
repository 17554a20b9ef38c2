"""Seasons and a trend: which of them a candidate's innovations show, their terms, and the seasons of Q."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import FilterPass
from surrogate.data.inputs import TREND, calendar_inputs, forcings_of
from surrogate.data.time.calendars import SECONDS, is_dated
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.newton.corrections import solve
from surrogate.model.problem import Problem
from surrogate.selection.additions.extension import Extension
from surrogate.selection.additions.regression import LEAST_GAIN, Innovations
from surrogate.selection.candidates import Candidate
from surrogate.selection.forms import Form
from surrogate.selection.strategy import MAX_SHRUNK

DAY = SECONDS["day"]
CYCLES = (
    {"year": SECONDS["year"], "6months": SECONDS["year"] / 2, "4months": SECONDS["year"] / 3},
    {"7days": 7 * DAY, "84h": 7 * DAY / 2, "56h": 7 * DAY / 3},
    {"1day": DAY, "12h": DAY / 2, "8h": DAY / 3},
)
"""Each with its harmonics, in seconds."""
MIN_CYCLES, MIN_STEPS = 2, 2.2
"""A record must span so many cycles, and a harmonic so many steps."""
CALENDAR_GAIN = 0.001
"""What the calendar must promise in log-likelihood for each row. It is little, since it adds up over the leads."""
SHRUNK_COST = 1.5
"""About what a shrunk coefficient costs."""
NOISE_STEPS, NOISE_TOLERANCE, NOISE_PRECISION = 12, 0.1, 30.0
"""For the slopes of Q: the most Newton steps, the gain that counts as none, and the first precision of their prior."""


def calendar_groups(problem: Problem) -> list[tuple[str, ...]]:
    """The names of the inputs that go in together. None where the user has named the seasons."""
    observations = problem.data.observations
    names, times = observations.input_names, observations.times[: problem.data.training_rows]
    if not is_dated(times) or len(forcings_of(names)) < len(names):
        return []
    step = observations.step * SECONDS[observations.time_unit]
    span = np.ptp(calendar_inputs(times, observations.time_unit, [TREND])) * SECONDS["year"] + step
    periods = [
        period
        for cycle in CYCLES
        for period, seconds in cycle.items()
        if span >= MIN_CYCLES * max(cycle.values()) and seconds >= MIN_STEPS * step
    ]
    return [*((f"sin({period})", f"cos({period})") for period in periods), (TREND,)]


def promising(problem: Problem, found: FilterPass, groups: list[tuple[str, ...]]) -> list[list[str]]:
    """The inputs among the ``groups`` that should gain: in the mean, in the coefficients, and in Q."""
    rows, observations = problem.data.training_rows, problem.data.observations
    innovations, gains = Innovations(found, rows), np.zeros((len(groups), 3))
    for row, names in zip(gains, groups, strict=True):
        columns = calendar_inputs(observations.times[:rows], observations.time_unit, names)
        row[:] = innovations.calendar_gains(columns - columns.mean(0), SHRUNK_COST)
        row[1:] *= TREND not in names
    gains *= gains > innovations.size * 0.5 + SHRUNK_COST
    for together in (gains[:, :2], gains[:, 2:]):
        together *= together.sum() > max(LEAST_GAIN, CALENDAR_GAIN * rows)
    return [[name for i in np.flatnonzero(column) for name in groups[i]] for column in gains.T]


def calendar_terms(extension: Extension, in_mean: list[str], modulating: list[str]) -> list[tuple[Term, ...]]:
    """Ever wider sets: in the mean, also in each variable's own decay, and in all linear couplings.

    The couplings are many, so they follow only the first of the ``modulating`` harmonics.
    """
    waves = {name: Factor("power", extension.names.index(name)) for name in extension.form.calendar}
    equations = extension.equations

    def products(names: list[str], pairs: Iterable[tuple[int, int]]) -> list[Term]:
        return [Term(i, (Factor("power", j), waves[name])) for i, j in pairs for name in names]

    means = [Term(i, (waves[name],)) for i in equations for name in in_mean]
    decays = means + products(modulating, zip(equations, equations, strict=True))
    couplings = decays + products(modulating[:2], ((i, j) for i in equations for j in range(extension.size)))
    distinct = dict.fromkeys(tuple(dict.fromkeys(terms)) for terms in (means, decays, couplings))
    return [terms for terms in distinct if 0 < len(terms) <= MAX_SHRUNK]


@np.errstate(all="ignore")
def fit_noise(extension: Extension, candidate: Candidate) -> Form | None:
    """The extension's form with the slopes of Q that suit the ``candidate``, if they gain more than they cost.

    The slopes of each harmonic share a prior that follows the evidence. The information is the sum of the outer
    products of the rows' scores (Berndt, Hall, Hall and Hausman 1974), so heavy tails make it more cautious.
    """
    names, count = [name for name, _ in extension.form.noise], extension.observed
    start = here = extension.estimator.filtered(candidate)
    likelihood, inputs = start.likelihood, extension.data.observations.input_names
    places = [0, *(1 + inputs.index(name) for name in names)]
    later = likelihood.rows.forcing[:, len(inputs) : -1]
    design = np.column_stack([np.ones(len(later)), later])[:, places]

    def filtered(slopes: Array) -> FilterPass:
        seasons = np.zeros((1 + len(inputs), extension.size))
        seasons[np.ix_(places, extension.equations)] = slopes.reshape(-1, count)
        return replace(likelihood, noise_seasons=torch.from_numpy(seasons))(start.parameters)

    slopes, groups = (
        np.zeros(len(places) * count),
        np.arange(count, len(places) * count).reshape(-1, 2 * count),
    )
    prior = Prior(slopes, np.where(np.arange(len(slopes)) < count, 1.0, NOISE_PRECISION), list(groups))
    for _ in range(NOISE_STEPS):
        scores = (design[:, :, None] * here.noise_scores[:, None, extension.equations]).reshape(
            len(design), -1
        )
        if not np.isfinite(information := scores.T @ scores).all():
            return None
        prior.adapt(slopes, scores.sum(0), information)
        step = solve(information + np.diag(prior.precision), scores.sum(0) - prior.slope(slopes))
        level = here.log_likelihood - prior.cost(slopes)
        trials = ((trial, filtered(trial)) for trial in slopes + np.outer([1, 0.3, 0.1], step))
        gaining = (t for t in trials if t[1].log_likelihood - prior.cost(t[0]) > level + NOISE_TOLERANCE)
        if (better := next(gaining, None)) is None:
            break
        slopes, here = better
    narrowed = np.eye(groups.size) + information[count:, count:] / prior.precision[count:]
    cost = prior.cost(slopes) + np.linalg.slogdet(narrowed)[1] / 2 + len(groups)
    if not here.log_likelihood - cost > start.log_likelihood:
        return None
    noise = zip(names, map(tuple, slopes.reshape(-1, count)[1:].tolist()), strict=True)
    return replace(extension.form, noise=tuple(noise), noise_cost=float(cost))

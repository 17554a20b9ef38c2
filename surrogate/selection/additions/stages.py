"""Which additions are tried, and in which order: seasons and a trend, then memory.

Each is fitted only if the innovations of the best candidate so far show that it can gain.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.data.inputs import TREND, calendar_inputs, forcings_of
from surrogate.data.time.calendars import SECONDS, is_dated
from surrogate.dynamics.library.terms import Factor, Term
from surrogate.model.defaults import MAX_COMPILED_SIZE
from surrogate.model.problem import Problem
from surrogate.selection.additions.extension import Extension
from surrogate.selection.additions.regression import FEW_VARIABLES, Innovations, best_orders, linear_start
from surrogate.selection.candidates import Candidate, choose
from surrogate.selection.estimator import Estimator
from surrogate.selection.forms import PLAIN, Form
from surrogate.selection.strategy import MAX_SHRUNK, Round, Scope, Stage, Strategy, best_of

DAY = SECONDS["day"]
CYCLES = (
    {"year": SECONDS["year"], "6months": SECONDS["year"] / 2, "4months": SECONDS["year"] / 3},
    {"7days": 7 * DAY, "84h": 7 * DAY / 2, "56h": 7 * DAY / 3},
    {"1day": DAY, "12h": DAY / 2, "8h": DAY / 3},
)
"""Each with its harmonics, in seconds."""
MIN_CYCLES, MIN_STEPS = 2, 2.2
"""A record must span so many cycles, and a harmonic so many steps."""
LEAST_GAIN, CALENDAR_GAIN, MEMORY_GAIN = 5.0, 0.005, 0.01
"""What an addition must promise in log-likelihood: in all, and for each value."""
SHRUNK_COST = 1.5
"""About what a shrunk coefficient costs."""
NETWORK_VALUES, NETWORK_GAIN = 2000, 0.05
"""The least that a network is fitted to, and what it must promise for each value."""
MAX_ORDER, MIN_SIZE, MAX_SIZE = 12, 4, 16
"""Of a state of delays."""
PART_VALUES = 3000
"""Forms with memory are compared on so many values of a long record."""
SMOOTH = 1.0
"""Up to this mean squared change between rows, the readings may have derivatives."""
MAX_SUBSTEPS = 2
"""Rows that need more are too far apart to show derivatives."""
MAX_ROUNDS = 4
SEASONAL = "seasonal"


@dataclass(eq=False)
class Additions:
    """The search beyond the observed variables and the user's inputs.

    Args:
        plain: The estimator for those, on all training rows.
        first: Has the first guesses of the errors.
        part: Picks about so many values of a long record.
    """

    problem: Problem
    plain: Estimator
    first: Candidate
    scope: Scope
    parallel: Callable[..., Iterable[Any]]
    part: Callable[[Rows, int], Rows]
    _extensions: dict[Form, Extension] = field(default_factory=dict)

    def extension(self, form: Form) -> Extension:
        if form not in self._extensions:
            self._extensions[form] = Extension(self.problem, self.plain, form)
        return self._extensions[form]

    def estimator(self, form: Form) -> Estimator:
        return self.plain if form == PLAIN else self.extension(form).estimator

    def run(self, tried: Callable[[], list[Candidate]]) -> Stage:
        """To the best of all. ``tried`` gives the candidates so far, which at first have no additions."""
        candidates = tried()
        best, options = choose(candidates), self.problem.settings.dynamics
        if not (options["seasons"] or options["memory"]) or not math.isfinite(best.score):
            return best
        if Strategy(self.plain, self.first, self.scope).is_deterministic(best) and not self._lags_behind(
            best
        ):
            return best
        if options["seasons"]:
            best = choose([best, (yield from self.calendar(best, candidates))])
        if options["memory"] and self._lags_behind(best):
            best = choose([best, (yield from self.memory(best, tried))])
        return best

    def calendar(self, base: Candidate, candidates: list[Candidate]) -> Stage:
        """In the mean, in each variable's own decay, and in all linear couplings; shrunk by the evidence."""
        if not (groups := self._calendar_groups()):
            return base
        innovations, observations = Innovations(self.plain.filtered(base)), self.problem.data.observations
        times, gains = observations.times[: self.problem.data.training_rows], {}
        for names in groups:
            columns = calendar_inputs(times, observations.time_unit, names)
            gains[names] = innovations.calendar_gains(columns - columns.mean(0), SHRUNK_COST)
        least = innovations.size * 0.5 + 1.5
        in_mean = [name for names, gain in gains.items() if gain[0] > least for name in names]
        modulating = [
            name for names, gain in gains.items() if gain[1] > least for name in names if name != TREND
        ]
        promised = sum(part for gain in gains.values() for part in gain if part > least)
        if promised < max(LEAST_GAIN, CALENDAR_GAIN * innovations.count):
            return base
        form = Form(calendar=tuple(dict.fromkeys(in_mean + modulating)))
        first, equations = self.plain.frame.size + self.plain.frame.inputs, self.plain.dictionary.equations
        waves = {name: Factor("power", first + i) for i, name in enumerate(form.calendar)}

        def products(names: list[str], pairs: Iterable[tuple[int, int]]) -> list[Term]:
            return [Term(i, (Factor("power", j), waves[name])) for i, j in pairs for name in names]

        means = [Term(i, (waves[name],)) for i in equations for name in in_mean]
        decays = means + products(modulating, zip(equations, equations, strict=True))
        couplings = decays + products(modulating[:2], ((i, j) for i in equations for j in equations))
        sets = dict.fromkeys(tuple(dict.fromkeys(terms)) for terms in (means, decays, couplings) if terms)
        dense = [c for c in candidates if c.is_shrunk and c.law.is_linear and c.rows == base.rows]
        starts = [
            replace(
                one.with_terms(SEASONAL, dict.fromkeys(terms, 0.0) | one.values), form=form, perfect=False
            )
            for one in dict.fromkeys([base, *([best_of(*dense)] if dense else [])])
            for terms in sets
            if len(terms) <= MAX_SHRUNK
        ]
        return choose([base, *(yield Round(self.estimator(form), starts, base.score))])

    def memory(self, base: Candidate, tried: Callable[[], list[Candidate]]) -> Stage:
        """Each form is searched as the plain one was, from a regression, on a part. The best gets all rows."""
        for form in self._forms(base.form):
            yield from self._search(self.extension(form))
        # All of them, since the one with a form's top score may have runs that blow up.
        found = [candidate for candidate in tried() if candidate.form.memory]
        if not found or (best := choose(found)).rows == base.rows:
            return choose([base, *found])
        [whole] = yield Round(self.estimator(best.form), [best])
        return whole

    def _search(self, extension: Extension) -> Stage:
        whole, form = extension.estimator, extension.form
        part = replace(whole, base=replace(whole.base, rows=self.part(whole.base.rows, PART_VALUES)))
        part.dictionary = replace(whole.dictionary, values=part.base.observations / extension.observed)
        starts = [linear_start(extension, self.first, stride) for stride in self._strides(form)]
        if form.memory == "derivatives" and forcings_of(self.problem.data.observations.input_names):
            starts += [start.with_law(inputs="held") for start in starts]
        linear = best_of(*(yield Round(part, starts)))
        # Delays have no formula to find: what their polynomials leave is for the network.
        functions = () if form.memory == "delays" else self.scope.functions
        substeps = min(self.scope.substeps, MAX_SUBSTEPS)
        scope = replace(self.scope, functions=functions, smooth=False, substeps=substeps, rounds=MAX_ROUNDS)
        strategy = Strategy(part, linear, scope, self.parallel)
        if extension.observed > FEW_VARIABLES:
            return (yield from strategy.correlated(linear))
        return best_of(linear, (yield from strategy.beyond([linear])))

    def _strides(self, form: Form) -> list[int]:
        """Differences between neighbours may be all noise, so also those over which the readings change by half."""
        values, stride = self.plain.dictionary.samples[:, : self.plain.frame.size], 1
        while form.memory == "derivatives" and 32 * stride < len(values):
            if ((values[2 * stride :] - values[: -2 * stride]) ** 2).mean(0).max() > 0.25:
                break
            stride *= 2
        return sorted({1, stride})

    def _forms(self, base: Form) -> list[Form]:
        smooth = self.problem.data.climate.roughness.min() < SMOOTH and "rk4" in self.scope.integrators
        fits = smooth and 2 * self.plain.frame.size <= MAX_SIZE
        return [
            *[replace(base, memory="derivatives", order=2)] * bool(fits),
            *filter(None, [self._delays(base)]),
        ]

    def _delays(self, base: Form) -> Form | None:
        """As many as a linear regression wants, and for few variables enough to unfold a small attractor."""
        size, training, names = (
            self.plain.frame.size,
            self.problem.training,
            self.problem.data.observations.input_names,
        )
        if not np.isin(training.gaps, (0, 1)).all() or (training.law is not None and training.law.wraps):
            return None
        most = min(MAX_ORDER, max(MAX_SIZE // size, 1 + (2 * size <= MAX_COMPILED_SIZE)))
        forcings = [names.index(name) for name in forcings_of(names)]
        order, lags = best_orders(self.extension(Form(calendar=base.calendar)), most, forcings)
        order = max(order, MIN_SIZE // size, 1 + (size <= FEW_VARIABLES))
        return replace(base, memory="delays", order=order, input_lags=lags) if order > 1 or lags else None

    def network_form(self, best: Candidate) -> Form | None:
        """That of a network of delays, if smooth functions of them explain much of what the ``best`` leaves."""
        size, enough = self.plain.frame.size, self.plain.base.observations >= NETWORK_VALUES
        if (
            not (self.problem.settings.dynamics["memory"] and self.scope.smooth and enough)
            or size > FEW_VARIABLES
        ):
            return None
        if best.perfect or not (best.form.memory or self._lags_behind(best)):
            return None
        innovations = Innovations(self.estimator(best.form).filtered(best))
        gain = innovations.nonlinear_gain(self.plain.dictionary.samples[:, :size], max(MIN_SIZE // size, 2))
        return self._delays(best.form) if gain > NETWORK_GAIN * innovations.count else None

    def _lags_behind(self, base: Candidate) -> bool:
        innovations = Innovations(self.estimator(base.form).filtered(base))
        return innovations.memory_gain() > max(LEAST_GAIN, MEMORY_GAIN * innovations.count)

    def _calendar_groups(self) -> list[tuple[str, ...]]:
        """The names of the inputs that go in together. None where the user has named the seasons."""
        observations = self.problem.data.observations
        names, times = observations.input_names, observations.times[: self.problem.data.training_rows]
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

"""Which additions are tried, and in which order: seasons and a trend, memory, and seasons in Q.

Each is fitted only if the innovations of the best candidate so far show that it can gain.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate.assimilation.compiled.kalman import Rows
from surrogate.data.inputs import forcings_of
from surrogate.dynamics.library.expressions import hidden_in, numbered
from surrogate.dynamics.library.family import listed
from surrogate.model.defaults import MAX_COMPILED_SIZE
from surrogate.model.problem import Problem
from surrogate.selection.additions.calendar import calendar_groups, calendar_terms, fit_noise, promising
from surrogate.selection.additions.extension import Extension
from surrogate.selection.additions.regression import (
    FEW_VARIABLES,
    LEAST_GAIN,
    Innovations,
    best_orders,
    linear_start,
)
from surrogate.selection.candidates import Candidate, choose
from surrogate.selection.estimator import Estimator
from surrogate.selection.forms import PLAIN, Form
from surrogate.selection.strategy import Round, Scope, Stage, Strategy, best_of

MEMORY_GAIN = 0.01
"""What memory must promise in log-likelihood for each value."""
NETWORK_VALUES, NETWORK_GAIN = 2000, 0.05
"""The least that a network is fitted to, and what it must promise for each value."""
MAX_ORDER, MIN_SIZE, MAX_SIZE = 12, 4, 16
"""Of a state of delays."""
PART_VALUES = 3000
"""Forms with memory are compared on so many values of a long record."""
SMOOTH = (1.0, 0.2)
"""Up to these mean squared changes between rows, the readings may have one hidden derivative, and two."""
MAX_SUBSTEPS = 2
"""Rows that need more are too far apart to show derivatives."""
PRECISE, PRECISE_GAIN = 1e-3, math.log(2) / 2
"""A formula whose one-step errors are below this share of the spread is not given up for a smooth law, nor for a
further derivative unless that promises to halve their variance."""
MAX_ROUNDS = 4
SEASONAL = "seasonal"

Tried = Callable[[], list[Candidate]]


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

    def run(self, tried: Tried) -> Stage:
        """To the best of all. ``tried`` gives the candidates so far, which at first have no additions."""
        best, options = choose(tried()), self.problem.settings.dynamics
        if not (options["seasons"] or options["memory"]) or not math.isfinite(best.score):
            return best
        asked = bool(self._hidden)
        exact = Strategy(self.plain, self.first, self.scope).is_deterministic(best)
        if exact and not (asked or self._lags_behind(best)):
            return best
        groups = calendar_groups(self.problem) if options["seasons"] else []
        best = yield from self.calendar(best, groups)
        if options["memory"] and (asked or self._lags_behind(best)):
            best = choose([best, (yield from self.memory(best, tried))])
        if best.form.memory:
            best = yield from self.calendar(best, groups)
        return (yield from self.noise(best, groups))

    def calendar(self, base: Candidate, groups: list[tuple[str, ...]]) -> Stage:
        """Again with the ``groups`` that are left, while that gains: a strong cycle hides a weaker one."""
        while True:
            left = [names for names in groups if names[0] not in base.form.calendar]
            if (better := (yield from self._dated(base, left))) is base:
                return base
            base = better

    def _dated(self, base: Candidate, groups: list[tuple[str, ...]]) -> Stage:
        """In the mean, in each variable's own decay, and in all linear couplings; shrunk by the evidence."""
        in_mean, modulating, _ = self._promising(base, groups)
        if not (in_mean or modulating):
            return base
        names = tuple(dict.fromkeys([*base.form.calendar, *in_mean, *modulating]))
        extension = self.extension(replace(base.form, calendar=names))
        own = self._in_form(extension.form, base)
        # A cycle or a trend makes the base's decay too slow, and its fit may not find the way back.
        regressed = linear_start(extension, self.first).values
        starts = [
            replace(own.with_terms(SEASONAL, dict.fromkeys(terms, 0.0) | values), perfect=False)
            for values in (own.values, regressed)
            for terms in calendar_terms(extension, in_mean, modulating)
        ]
        return choose([base, *((yield Round(extension.estimator, starts, base.score)) if starts else [])])

    def noise(self, base: Candidate, groups: list[tuple[str, ...]]) -> Stage:
        """Each variable's model error with a size that follows the calendar."""
        if base.perfect or not (names := self._promising(base, groups)[2]):
            return base
        steady = replace(base.form, noise=tuple((name, (0.0,) * self.plain.frame.size) for name in names))
        if (form := fit_noise(self.extension(steady), self._in_form(steady, base))) is None:
            return base
        return choose([base, *(yield Round(self.estimator(form), [self._in_form(form, base)]))])

    def memory(self, base: Candidate, tried: Tried) -> Stage:
        """Each form is searched as the plain one was, from a regression, on a part. The best gets all rows."""

        def found() -> list[Candidate]:
            """All, since the one with a form's top score may have runs that blow up."""
            return [candidate for candidate in tried() if candidate.form.memory]

        for form in self._derivatives(base.form):
            best = yield from self._search(form)
            asked = any(mark.count("'") >= form.order for _, mark in self._hidden)
            least = PRECISE_GAIN if self._is_precise(best) else MEMORY_GAIN
            if not (self._lags_behind(best, least) or asked):
                break
        if delays := self._delays(base.form):
            yield from self._search(delays)
        if not found():
            return base
        if self.plain.frame.size <= FEW_VARIABLES and not self.network_form(best := choose(found())):
            yield from self._enrich(best, found())
        lean = {c: self.extension(c.form).leanest(c.law) for c in found()}
        refunded = {replace(c, score=c.score + c.form.cost - form.cost): form for c, form in lean.items()}
        form = refunded[best := choose(list(refunded))]
        if (best.rows, best.form) != (base.rows, form):
            yield Round(self.estimator(form), [self._in_form(form, best)])
        return choose(tried())

    def unused_terms(self, candidates: list[Candidate]) -> list[str]:
        """A note for each of the user's terms that holds a derivative or a delay which no candidate had."""
        names = [self.extension(form).names for form in {candidate.form for candidate in candidates}]
        return [
            f"dynamics.terms: {text} was not tried, since no candidate had all its variables. Derivatives need "
            "readings that change smoothly, delays need even steps, and neither goes with model_error keys."
            for text in listed(self.problem.settings.dynamics["terms"])
            if not any(numbered(text, own) for own in names)
        ]

    @cached_property
    def _hidden(self) -> list[tuple[str, str]]:
        """The derivatives and delays that the user's terms ask for."""
        terms, names = listed(self.problem.settings.dynamics["terms"]), self.plain.frame.names
        return [pair for text in terms for pair in hidden_in(text) if "".join(pair) not in names]

    def _in_form(self, form: Form, candidate: Candidate) -> Candidate:
        return self.extension(form).take_over(candidate, self.extension(candidate.form))

    def _promising(self, base: Candidate, groups: list[tuple[str, ...]]) -> list[list[str]]:
        return (
            promising(self.problem, self.estimator(base.form).filtered(base), groups) if groups else [[]] * 3
        )

    def _part(self, form: Form) -> Estimator:
        whole = self.estimator(form)
        part = replace(whole, base=replace(whole.base, rows=self.part(whole.base.rows, PART_VALUES)))
        part.dictionary = replace(whole.dictionary, values=part.base.observations / self.plain.frame.size)
        return part

    def _strategy(self, first: Candidate, **limits: Any) -> Strategy:
        substeps = min(self.scope.substeps, MAX_SUBSTEPS)
        scope = replace(self.scope, substeps=substeps, rounds=MAX_ROUNDS, **limits)
        return Strategy(self._part(first.form), first, scope, self.parallel)

    def _search(self, form: Form) -> Stage:
        """Smooth laws, and functions of delays, are slow to try. They wait for ``_enrich``."""
        extension = self.extension(form)
        starts = [linear_start(extension, self.first, stride) for stride in self._strides(form)]
        if form.memory == "derivatives" and forcings_of(self.problem.data.observations.input_names):
            starts += [start.with_law(inputs="held") for start in starts]
        linear = best_of(*(yield Round(self._part(form), starts)))
        if extension.observed > FEW_VARIABLES:
            strategy = self._strategy(linear, degree=1, functions=())
            best = yield from strategy.correlated(linear)
            return best_of(best, (yield from strategy.select(best))) if extension.own[1] else best
        functions = () if form.memory == "delays" else self.scope.functions
        strategy = self._strategy(linear, functions=functions, smooth=False)
        return best_of(linear, (yield from strategy.beyond([linear])))

    def _enrich(self, best: Candidate, found: list[Candidate]) -> Stage:
        """The rest of the library and the smooth laws, for the form that leads."""
        dense = [c for c in found if c.form == best.form and c.is_shrunk and not c.selected]
        strategy = self._strategy(dense[0])
        if best.form.memory == "delays" and self.scope.functions and not strategy.is_deterministic(best):
            best = best_of(best, (yield from strategy.select(best)))
        if self.scope.smooth and not (self._is_precise(best) or strategy.is_deterministic(best)):
            best = best_of(best, (yield from strategy.smooth(best_of(*dense))))
        return best

    def _strides(self, form: Form) -> list[int]:
        """Differences between neighbours may be all noise, so also those over which the readings change by half."""
        values, stride = self.plain.dictionary.samples[:, : self.plain.frame.size], 1
        while form.memory == "derivatives" and 32 * stride < len(values):
            if ((values[2 * stride :] - values[: -2 * stride]) ** 2).mean(0).max() > 0.25:
                break
            stride *= 2
        return sorted({1, stride})

    def _derivatives(self, base: Form) -> list[Form]:
        """Of ever higher order."""
        roughness, size = self.problem.data.climate.roughness.min(), self.plain.frame.size
        asked = max((mark.count("'") for _, mark in self._hidden), default=0)
        return [
            replace(base, memory="derivatives", order=count + 1)
            for count, limit in enumerate(SMOOTH, 1)
            if (roughness < limit or count <= asked) and (count + 1) * size <= MAX_SIZE
            if "rk4" in self.scope.integrators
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
        for name, lag in ((name, int(mark[2:-1])) for name, mark in self._hidden if mark[0] == "["):
            if name in names:
                lags = max(lags, lag)
            elif (lag + 1) * size <= MAX_COMPILED_SIZE:
                order = max(order, lag + 1)
        return Form("delays", order, lags, base.calendar) if order > 1 or lags else None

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

    def _is_precise(self, candidate: Candidate) -> bool:
        variances = self._part(candidate.form).filtered(candidate).tape.variance
        return bool(np.median(variances[variances > 0]) < PRECISE**2)

    def _lags_behind(self, base: Candidate, least: float = MEMORY_GAIN) -> bool:
        innovations = Innovations(self.estimator(base.form).filtered(base))
        return innovations.memory_gain() > max(LEAST_GAIN, least * innovations.count)

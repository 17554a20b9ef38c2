"""The library: laws that are found from the data alone."""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.expressions import numbered, variables_in
from surrogate.dynamics.library.family import Library as LibraryDynamics
from surrogate.dynamics.library.family import listed
from surrogate.dynamics.library.terms import OWN, Law
from surrogate.learning.compiled.newton import LOG_FLOOR
from surrogate.registry import register
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.families.library.selection import Scope
from surrogate.selection.families.library.stages import LINEAR, Stages
from surrogate.selection.judge import by_evidence, highest
from surrogate.selection.objectives.likelihood import part_length
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import SPARSE, Candidate, Round, Rounds
from surrogate.selection.task import Built
from surrogate.selection.transforms.memory import network_delays
from surrogate.selection.view import RecordMap, Regression, Transforms, View, joined, without_law

FACTORS = ("factors:1", "factors:2", "factors:4", "factors:8")
"""Each is tried only if the one before has gained."""
HIDDEN_SCOPE: dict[str, Any] = {"substeps": 2, "rounds": 4}
"""In hidden variables: rows that need more substeps are too far apart to show them, and each round costs more."""


@register("family", "library")
class Library(LawFamily):
    order, finds_laws = 10, True

    def is_admitted(self) -> bool:
        return self.task.options.name == "library" and not self.task.named

    def section(self, law: Law) -> Mapping[str, Any]:
        own = {"law": law.to_plain(), "integrator": law.integrator, "substeps": law.substeps}
        return self.task.problem.model.blueprint.dynamics | own

    def dynamics(self, view: View, law: Law) -> Dynamics:
        return LibraryDynamics(view.frame, law=law.to_plain())

    def propose(self, transforms: Transforms) -> Rounds:
        if (size := self.task.view(transforms).size) > POLICY.max_size:
            self.task.omit(self, "the library", f"{size} variables are more than its {POLICY.max_size}")
            return
        stages = self._stages(self.first(transforms), POLICY.part_values)
        yield from stages.run(self.integrators(transforms))

    def complete(self) -> Rounds:
        """And the best linear law, if it came close: more rows may show that it holds better."""
        if (best := self.best) is None or best.rows == self.whole:
            return
        linear = by_evidence(c for c in self.task.tried if c.family == self.name and c.law.is_linear)
        values = self.estimator(best.transforms, best.rows).likelihood.observations
        close = linear is not best and linear.score > best.score - POLICY.memory_gain * values
        yield Round([replace(one, rows=self.whole) for one in [best, linear][: 1 + close]])

    def extend(self, proposed: Iterator[RecordMap]) -> Rounds:
        """Where a transform brings new variables, the law is found anew on a part. The best of those gets all rows."""
        if (base := self.best) is None:
            return
        carried, before = [], len(self.task.tried)
        for new in proposed:
            transforms = joined(base.transforms, new)
            if self.task.view(transforms).integrator == self.task.view(base.transforms).integrator:
                carried.append(new)
            else:
                yield from self._find_anew(transforms)
        if len(self.task.tried) > before:
            yield from self._enrich(self.task.tried[before:])
            yield from self._prune_view(self.task.tried[before:])
        yield from self.carry_over(base, carried)
        if carried and (best := self.best) and best is not base and not best.perfect:
            yield from self._stages(best, sys.maxsize).correlate(best)

    def first(self, transforms: Transforms) -> Candidate:
        """With no terms, and the first guesses of the errors."""
        view = self.task.view(transforms)
        law = Law(
            (),
            view.known,
            self.dictionary(transforms).expressions,
            substeps=self.task.options["substeps"] or 1,
        )
        structure, space = view.blueprint.model_error, view.problem.model.space
        q, r = (Coordinates(error).get().numpy() for error in (space.model_error, space.obs_error))
        return Candidate(self.name, SPARSE, transforms, law, structure=structure, model_error=q, obs_error=r)

    def integrators(self, transforms: Transforms) -> tuple[Integrator, ...]:
        if given := self.task.options["integrator"]:
            return (given,)
        view = self.task.view(transforms)
        roughness = view.data.climate.roughness
        if roughness.max() <= POLICY.jumpy or not np.isin(view.gaps, (0, 1)).all():
            return ("rk4",)
        # Many variables that all jump make a flow slow to fit, and tell nothing of what lies between the rows.
        flows = len(roughness) <= POLICY.few_variables or roughness.min() < POLICY.jumpy
        return ("rk4", "euler") if flows else ("euler",)

    def restarts(self, candidate: Candidate) -> list[Candidate]:
        """A cycle or a trend makes decays too slow, and passes for couplings and for errors of any kind.

        The fit may not find its way back from those, so it also starts from a regression, and from one without them.
        """
        view, dictionary = self.task.view(candidate.transforms), self.dictionary(candidate.transforms)
        starts = [
            candidate,
            candidate.with_terms(LINEAR, dictionary.regressed(view, next(iter(view.regressions), None))[0]),
        ]
        if view.integrator:
            return starts
        bare = self.first(without_law(candidate.transforms)).with_law(integrator=candidate.law.integrator)
        bare = bare.with_terms(LINEAR, dictionary.regressed(view, coupled=False)[0])
        return [*starts, replace(bare, rows=candidate.rows)]

    def build(self, candidate: Candidate) -> Built:
        built, names = (
            super().build(candidate),
            {tuple(self.task.view(c.transforms).names) for c in self.task.tried},
        )
        built.results["notes"] += [
            f"dynamics.terms: {text} was not tried, since no candidate had all its variables. Derivatives need "
            "readings that change smoothly and a Q that is learned, and delays need even steps."
            for text in listed(self.task.options["terms"])
            if not any(numbered(text, own) for own in names)
        ]
        return built

    def _describe_law(self, candidate: Candidate) -> str:
        law = candidate.law
        steps = (
            law.integrator
            + f" × {law.substeps}" * (law.substeps > 1)
            + ", inputs held" * (law.inputs == "held")
        )
        return f"{super()._describe_law(candidate)}; {steps}"

    def _stages(self, first: Candidate, values: int, smooth: bool = True, **limits: Any) -> Stages:
        task, whole = self.task, self.estimator(first.transforms)
        given, count = task.asked.requested.model_error, len(whole.view.equations)
        correlated = (
            (*FACTORS[: count > POLICY.few_variables], "full") if count <= POLICY.max_correlated else FACTORS
        )
        scope = Scope.of(task.options)
        limits |= {name: min(limits[name], getattr(scope, name)) for name in HIDDEN_SCOPE if name in limits}

        def too_costly(description: str, terms: int) -> None:
            added = ", ".join(t.description for t in first.transforms if t.additions)
            reason = f"its {terms} terms are more than the {POLICY.max_shrunk} that are fitted together"
            task.omit(self, f"{added}: " * bool(added) + description, reason, matters=not added)

        return Stages(
            self.estimator(first.transforms, part_length(whole.likelihood.rows, values)),
            replace(scope, **limits),
            task.parallel,
            first=first,
            correlated=correlated * (count > 1 and given.structure is None and given.std is None),
            may_be_perfect=given.std is None,
            may_be_smooth=smooth and task.options["bumps"],
            too_costly=too_costly,
        )

    def _find_anew(self, transforms: Transforms) -> Rounds:
        """From a regression. Smooth laws, and functions of delays, are slow to try, and wait for ``_enrich``."""
        view, first = self.task.view(transforms), self.first(transforms)
        starts = [self._regressed(view, first, regression) for regression in view.regressions]
        if view.integrator == "rk4" and view.problem.model.blueprint.input_names:
            starts += [start.with_law(inputs="held") for start in starts]
        linear = highest(*(yield self._stages(first, POLICY.memory_values).round(starts)))
        limits: dict[str, Any] = HIDDEN_SCOPE | ({"functions": ()} if view.integrator == "euler" else {})
        if view.variables <= POLICY.few_delayed:
            yield from self._stages(linear, POLICY.memory_values, False, **limits).beyond([linear])
            return
        limits |= {"degree": 1, "functions": ()}
        stages = self._stages(linear, POLICY.memory_values, **limits)
        best = yield from stages.correlate(linear)
        if stages.dictionary.own:
            yield from stages.select(best)

    def _regressed(self, view: View, first: Candidate, regression: Regression) -> Candidate:
        values, variances = self.dictionary(first.transforms).regressed(view, regression)
        # Fourth differences of a smooth signal are its noise, whose variance they multiply by 70.
        noise = (np.diff(view.states[:, : view.variables], 4, axis=0) ** 2).mean(0) / 70
        if view.integrator == "euler":
            first, noise = first.with_law(integrator="euler", substeps=1), np.minimum(noise, variances / 10)
        q, r = first.model_error.copy(), np.log(noise.clip(min=math.exp(LOG_FLOOR + 2)))
        count = self.estimator(first.transforms).variances(first)
        q[:count] = np.log(variances) if count == len(variances) else np.log(variances).mean()
        r = np.minimum(r if len(r) == len(first.obs_error) else r.mean(), first.obs_error)
        return replace(first.with_terms(LINEAR, values), model_error=q, obs_error=r)

    def _enrich(self, found: list[Candidate]) -> Rounds:
        """The rest of the library and the smooth laws, for the view that leads, unless a network should do better."""
        best = by_evidence(found)
        view = self.task.view(best.transforms)
        if view.variables > POLICY.few_delayed or not math.isfinite(best.score) or network_delays(self, best):
            return
        dense = [c for c in found if c.transforms == best.transforms and c.is_shrunk and not c.selected]
        stages = self._stages(dense[0], POLICY.memory_values, **HIDDEN_SCOPE)
        if (
            view.integrator == "euler"
            and stages.scope.functions
            and not stages.estimator.is_deterministic(best)
        ):
            best = highest(best, (yield from stages.select(best)))
        variances = stages.estimator.filtered(best).tape.variance
        precise = np.median(variances[variances > 0]) < POLICY.precise**2
        if stages.may_be_smooth and not (precise or stages.estimator.is_deterministic(best)):
            yield from stages.smooth(highest(*dense))

    def _prune_view(self, found: list[Candidate]) -> Rounds:
        """The best on all rows, without the hidden variables and the inputs that its law does not use."""
        lean = {}
        for candidate in found:
            view, law = self.task.view(candidate.transforms), candidate.law
            places = {f.variable for term in law.terms for f in term.factors if f.kind != OWN}
            places.update(*(variables_in(law.expressions[f.variable]) for f in law.factors if f.kind == OWN))
            pruned = (t.pruned(view, {view.names[place] for place in places}) for t in candidate.transforms)
            kept, unit = tuple(filter(None, pruned)), self.dictionary(candidate.transforms).parameter_cost
            saved = sum(t.cost(unit) for t in candidate.transforms) - sum(t.cost(unit) for t in kept)
            lean[replace(candidate, score=candidate.score + saved)] = kept
        transforms = lean[best := by_evidence(lean)]
        if (best.rows, best.transforms) != (self.whole, transforms):
            yield Round([replace(self.under(transforms, best), rows=self.whole)])

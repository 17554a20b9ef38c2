"""What the families of tables share whose candidates have a law, to which transforms can add terms."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from surrogate.assimilation.compiled.estep import MAX_TAPE_BYTES
from surrogate.assimilation.compiled.lanes import Array
from surrogate.assimilation.compiled.likelihood import Likelihood
from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.library.expressions import renumbered
from surrogate.dynamics.library.terms import OWN, Factor, Law
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.compiled.uncertainty import weight_covariance
from surrogate.model.fitted import FittedModel
from surrogate.selection.dictionary import Dictionary
from surrogate.selection.families.latent.driving import Driving, driving_of
from surrogate.selection.families.library.notes import choice_notes
from surrogate.selection.families.library.omissions import omission_covariance
from surrogate.selection.innovations import Innovations
from surrogate.selection.judge import FAILED, by_evidence
from surrogate.selection.objectives.likelihood import Estimator, part_length, part_of
from surrogate.selection.objectives.simulation import (
    Refitter,
    early,
    simulated_rows,
    with_errors_fitted,
)
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.task import Built, Family
from surrogate.selection.transforms.base import Transform
from surrogate.selection.view import RecordMap, Transforms, View, joined
from surrogate.statespace.readings import FACTOR, ErrorLaw


class LawFamily(Family):
    """Its candidates are fitted by either objective, in the compiled kernels."""

    base_prior, curved = Prior(np.zeros(0), np.zeros(0)), False
    """As ``Estimator`` takes them."""
    finds_laws = False
    """Whether it can find its dynamics anew in other variables, such as derivatives."""
    obstacle: str | None = None
    """Why the kernels cannot run it."""

    @abstractmethod
    def section(self, law: Law) -> Mapping[str, Any]:
        """The dynamics that have this law, as a blueprint names them."""

    @abstractmethod
    def dynamics(self, view: View, law: Law) -> Dynamics:
        """Those, built."""

    @cached_property
    def whole(self) -> int:
        """The training rows, as far as the filter's tape can hold them for a state of twice the size."""
        problem = self.task.problem
        return int(min(problem.data.training_rows, MAX_TAPE_BYTES / (80 * problem.model.space.size**2)))

    def estimator(self, transforms: Transforms, rows: int | None = None) -> Estimator:
        """On a part of so many ``rows``, or on all."""
        if rows not in (None, self.whole):
            whole = self.estimator(transforms)
            return self.task.memo(
                (self, transforms, rows), lambda: whole.on(part_of(whole.likelihood.rows, rows))
            )
        return self.task.memo((self, transforms), lambda: self._estimator(self.task.view(transforms)))

    def extend(self, proposed: Iterator[RecordMap]) -> Rounds:
        if (best := self.best) is not None:
            yield from self.carry_over(best, list(proposed))

    def carry_over(self, base: Candidate, proposed: list[RecordMap]) -> Rounds:
        """One round, in which the ``base`` starts under each."""
        starts = []
        for new in proposed:
            assert isinstance(new, Transform)
            transforms = joined(base.transforms, new)
            starts += new.starts(self, self.task.view(transforms), self.under(transforms, base))
        yield Round(starts, base.score)

    def under(self, transforms: Transforms, candidate: Candidate) -> Candidate:
        """A start with the same law. The variables that it uses must be in the new view too."""
        old, new, law = self.task.view(candidate.transforms), self.task.view(transforms), candidate.law
        places = {i: new.names.index(name) for i, name in enumerate(old.names) if name in new.names}
        expressions = self.dictionary(transforms).expressions

        def place(factor: Factor) -> int:
            if factor.kind != OWN:
                return places[factor.variable]
            return expressions.index(renumbered(law.expressions[factor.variable], places))

        moved = {f: f._replace(variable=place(f)) for term in law.terms for f in term.factors}
        own = replace(law.with_factors(moved), known=new.known, expressions=expressions)
        return replace(candidate, law=own, transforms=transforms)

    def dictionary(self, transforms: Transforms) -> Dictionary:
        return self.task.memo((Dictionary, transforms), lambda: Dictionary.of(self.task.view(transforms)))

    def restarts(self, candidate: Candidate) -> list[Candidate]:
        """Starts in its place, for a transform that explains what its own terms may have stood in for."""
        return [candidate]

    @cached_property
    def driving(self) -> Driving | None:
        """Where inputs drive the record, so that a simulation is the test of a model."""
        best = self.best
        # Terms that were selected with next to no Q have been fitted for simulation already.
        if (
            best is None
            or (best.perfect and not best.is_shrunk)
            or not len(best.model_error)
            or self.obstacle
        ):
            return None
        return driving_of(self, best, self.estimator) if self.task.options.get("memory") else None

    def refit(self) -> Rounds:
        """The best, and the best with selected terms for each form of memory; the smallest state first."""
        if self.driving is None or self.best is None:
            return
        own = [c for c in self.task.tried if c.family == self.name and not c.is_shrunk]
        forms = dict.fromkeys(c.transforms for c in own if self.task.view(c.transforms).integrator)
        starts = [*(by_evidence(c for c in own if c.transforms == form) for form in forms), self.best]
        unique = {(c.transforms, self.describe(c)): c for c in starts}.values()
        ordered = sorted(unique, key=lambda c: self.task.view(c.transforms).size)
        yield Round([replace(c, objective="simulation", rows=self.whole) for c in ordered])

    def fit(self, start: Candidate, rival: float) -> Candidate:
        if start.objective == "likelihood":
            return self.estimator(start.transforms, start.rows).fit(start, rival)
        assert self.driving is not None
        whole = self._refitter(start, self.driving.worth)
        first = replace(whole, rows=early(whole.rows))
        held, cheap = (
            first.as_it_is(start),
            len(start.weights) * len(whole.rows.values) <= POLICY.cheap_simulation,
        )
        best = min((c.kept.get("error", math.inf) for c in self.task.tried), default=math.inf)
        if held and not (cheap or held.estimate.error < 2 * best):
            return replace(start, score=-math.inf, ending="outrun")
        if not (
            held and (tested := first.pruned(held)) and (found := whole.fit(tested)) and found.estimate.stable
        ):
            return replace(start, score=-math.inf, ending="diverged")
        estimate, count = found.estimate, len(found.candidate.weights)
        covariance = torch.from_numpy(estimate.covariance[:count, :count].copy())
        kept = {"error": estimate.error, "covariance": covariance, "note": self.driving.note(estimate.error)}
        errors = whole.test(tested.candidate)
        fitted = replace(
            found.candidate, score=estimate.evidence, errors=errors, blown_up=whole.blown_up(found)
        )
        return replace(fitted, ending="converged", kept=kept)

    def fits_side_by_side(self, start: Candidate) -> bool:
        self.estimator(start.transforms, start.rows)  # Made before the threads ask for it.
        return True

    def describe(self, candidate: Candidate) -> str:
        law = self._describe_law(candidate) + f"; Q {self.columns(candidate)['model_error']}"
        added = [(t.description, bool(t.additions)) for t in candidate.transforms if t.description]
        before, after = ([text for text, adds in added if adds is kind] for kind in (True, False))
        after += ["fitted for simulation"] * (candidate.objective == "simulation")
        return f"{', '.join(before)}: " * bool(before) + "; ".join([law, *after])

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        return {
            "family": candidate.variant,
            "terms": len(candidate.law.terms),
            "integrator": candidate.law.integrator,
            "substeps": candidate.law.substeps,
            "model_error": "near zero" if candidate.perfect else candidate.structure,
        }

    def model(self, candidate: Candidate) -> FittedModel:
        if "model" in candidate.kept:
            return super().model(candidate)
        view = self.task.view(candidate.transforms)
        model = view.model(self.section(candidate.law), candidate.structure)
        space, model.blueprint = model.space, replace(model.blueprint, compiled=not self.obstacle)
        space.dynamics = self.dynamics(view, candidate.law)
        Coordinates(space.dynamics, space.model_error, space.obs_error).set(
            torch.from_numpy(candidate.parameters)
        )
        return model

    @np.errstate(all="ignore")
    def build(self, candidate: Candidate) -> Built:
        if "model" in candidate.kept:
            return super().build(candidate)
        if candidate.objective == "simulation":
            model = self.model(with_errors_fitted(self.estimator(candidate.transforms), candidate))
            model.weight_covariance = candidate.kept["covariance"]
            return Built(model, {"notes": [candidate.kept["note"]]})
        model, estimator = self.model(candidate), self.estimator(candidate.transforms, candidate.rows)
        if len(candidate.weights):
            model.weight_covariance = torch.from_numpy(weight_covariance(estimator.newton(candidate)))
        notes = choice_notes(candidate, self.task.tried, estimator.view.frame)
        omitted = omission_covariance(estimator, candidate, self.task.options.get("degree"))
        return Built(
            model, {"notes": notes, "kept_linear": self.finds_laws and candidate.law.is_linear}, omitted
        )

    def innovations(self, candidate: Candidate) -> Innovations:
        def measure() -> Innovations:
            return Innovations.of_pass(
                self.estimator(candidate.transforms, candidate.rows).filtered(candidate)
            )

        return (
            super().innovations(candidate)
            if self.obstacle
            else self.task.memo((Innovations, candidate), measure)
        )

    def simulation_errors(self, candidate: Candidate) -> Array:
        """Once it is fitted again without the rows that test it, as its rivals were."""
        if self.obstacle:
            return FAILED
        whole = self._refitter(candidate, 1.0)
        rows = early(whole.rows)
        return whole.test(
            whole.estimator.on(part_of(rows, part_length(rows, POLICY.part_values))).fit(candidate)
        )

    def _refitter(self, candidate: Candidate, worth: Array | float) -> Refitter:
        estimator = self.estimator(candidate.transforms)
        return Refitter(estimator, simulated_rows(estimator), worth)

    def _describe_law(self, candidate: Candidate) -> str:
        law = candidate.law
        terms = f"{len(law.terms)} term{'s' * (len(law.terms) != 1)}"
        kinds = ", ".join(dict.fromkeys(f.kind for f in law.factors if f.kind != "power"))
        return (
            f"{candidate.variant}, {terms}" if candidate.is_shrunk else terms + f" with {kinds}" * bool(kinds)
        )

    def _estimator(self, view: View) -> Estimator:
        model = view.model({"name": "library", "law": Law().to_plain()}, view.blueprint.model_error)
        record, filter = view.training.head(self.whole), model.filter
        likelihood = Likelihood.of(model.space, record, filter.members, filter.inflation)
        if view.error_factors is not None:
            details = np.zeros((*likelihood.rows.values.shape, 3))
            details[..., FACTOR] = view.error_factors[: self.whole]
            law = ErrorLaw(*torch.zeros(2, details.shape[1], dtype=torch.float64, device="cpu"))
            likelihood = replace(likelihood, rows=likelihood.rows._replace(details=details), law=law)
        return Estimator(
            view,
            replace(likelihood, forced=max(*view.equations, *view.noisy) + 1),
            Dictionary.of(view),
            lambda law: self.dynamics(view, law),
            self.base_prior,
            self.curved,
            self.task.out_of_time,
        )

"""Any dynamics as a family: they are fitted by the configured method, and transforms add a law to them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import torch

from surrogate.assimilation.compiled.estep import obstacle
from surrogate.assimilation.coordinates import Coordinates
from surrogate.dynamics.base import Dynamics
from surrogate.dynamics.library.terms import Law
from surrogate.errors import InputError
from surrogate.learning.compiled.newton import Prior
from surrogate.learning.em.learner import EM
from surrogate.learning.fitting import Fitter
from surrogate.model.fitted import FittedModel
from surrogate.model.settings import Part
from surrogate.registry import build, register
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.families.library.selection import Scope, Selection
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import SPARSE, Candidate, Round, Rounds
from surrogate.selection.view import Transforms, View

ALONE = ("alone",)
"""The options of the candidate that has no law."""


class Parametric(LawFamily):
    """A subclass needs only its ``order``, and the section of its ``own_dynamics``."""

    own_dynamics: ClassVar[Mapping[str, Any]]
    _alone: Candidate | None = None

    def is_admitted(self) -> bool:
        """Wherever the search may choose a model that has no formula."""
        return not self.task.named and bool(self.task.options.get("bumps"))

    @property
    def alone(self) -> Candidate:
        return self._alone or next(c for c in self.task.tried if (c.family, c.options) == (self.name, ALONE))

    @cached_property
    def fitted(self) -> FittedModel:
        """Of that candidate."""
        return self.model(self.alone)

    @property
    def base_prior(self) -> Prior:  # type: ignore[override]
        return Prior(*self.alone.kept["prior"].numpy())

    @property
    def curved(self) -> bool:  # type: ignore[override]
        return any(
            penalty.gate and penalty.weight.requires_grad for penalty in self.fitted.dynamics.penalties()
        )

    @cached_property
    def obstacle(self) -> str | None:  # type: ignore[override]
        model = self.fitted
        if model.space.size > POLICY.max_size:
            return "the state is too large"
        return obstacle(model.space, model.estep(self.task.view(self.alone.transforms).training))

    def section(self, law: Law) -> Mapping[str, Any]:
        plan = self.fitted.blueprint
        sizes = {"variables": plan.state_layout.size, "inputs": len(plan.input_names)}
        return {"name": "corrected", "base": plan.dynamics, "law": law.to_plain(), **sizes}

    def dynamics(self, view: View, law: Law) -> Dynamics:
        generator, own = torch.Generator(device="cpu").manual_seed(0), self.fitted.dynamics
        built = build(
            "dynamics", self.section(law), frame=view.frame, system=self.fitted.system, generator=generator
        )
        built.base = copy.deepcopy(own)
        return built

    def propose(self, transforms: Transforms) -> Rounds:
        yield Round([Candidate(self.name, SPARSE, transforms, options=ALONE, rows=self.whole)])

    def under(self, transforms: Transforms, candidate: Candidate) -> Candidate:
        return replace(super().under(transforms, candidate), options=())

    def fit(self, start: Candidate, rival: float) -> Candidate:
        if start.options == ALONE and start.objective == "likelihood":
            found = self._alone = self._outcome(start, self.first_fit(self.task.view(start.transforms)))
            if self.obstacle:
                return found
            estimator = self.estimator(start.transforms)
            return estimator.scored(found, estimator.newton(found), found.ending)
        if not self.obstacle:
            return super().fit(replace(start, options=()), rival)
        self.task.run(fitter := Fitter(self.task.view(start.transforms).posed(self.model(start))))
        return self._outcome(start, fitter)

    def first_fit(self, view: View) -> Fitter:
        self.task.run(fitter := Fitter(view.problem.varied(dynamics=Part(self.own_dynamics))))
        return fitter

    def fits_side_by_side(self, start: Candidate) -> bool:
        return start.options != ALONE and not self.obstacle and super().fits_side_by_side(start)

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        return super().columns(candidate) | {"family": self.label}

    @property
    def label(self) -> str:
        return self.name

    def _describe_law(self, candidate: Candidate) -> str:
        return self.label + f" and {super()._describe_law(candidate)}" * bool(candidate.law.terms)

    def _outcome(self, start: Candidate, fitter: Fitter) -> Candidate:
        """Scored in torch, with Schwarz's cost for each term."""
        learner, problem = fitter.learner, fitter.problem
        model, space = (
            replace(problem.model, weight_covariance=learner.weight_covariance()),
            problem.model.space,
        )
        weights, q, r = (
            Coordinates(part).get().numpy() for part in (space.dynamics, space.model_error, space.obs_error)
        )
        level = float(learner.reconstruct(problem.training).log_likelihoods.sum())
        cost = len(start.law.terms) * math.log(len(problem.training)) / 2 + sum(
            t.cost(0) for t in start.transforms
        )
        found = replace(
            start.with_weights(weights),
            structure=model.blueprint.model_error,
            model_error=q,
            obs_error=r,
            log_likelihood=level,
            score=level - cost,
            ending=learner.progress.ending,
        )
        assert isinstance(learner, EM)
        prior = torch.stack([learner.prior.centre, learner.prior.precision])
        return self.keeping(found, model, {"notes": []}, prior=prior)


@register("family", "named")
class Named(Parametric):
    """The model that the user has named, such as their own equations."""

    order = 0

    def is_admitted(self) -> bool:
        return self.task.named is not None and not self.task.on_grid

    @property
    def label(self) -> str:
        return "physics" if self.task.asked.settings.corrects else self.task.options.name

    def first_fit(self, view: View) -> Fitter:
        assert self.task.named is not None
        return self.task.named

    def propose(self, transforms: Transforms) -> Rounds:
        """And the terms that it lacks, if ``dynamics.correction=library`` asks for them."""
        yield from super().propose(transforms)
        if not self.task.asked.settings.corrects or self.best is None:
            return
        if self.obstacle:
            raise InputError(
                f"dynamics.correction=library needs the compiled kernels, and {self.obstacle}. Use dense or linear."
            )
        scope = replace(Scope.of(self.task.options), substeps=1)  # The equations keep their own.
        selection = Selection(self.estimator(transforms), scope, self.task.parallel)
        yield from selection.select(self.under(transforms, self.best))


@register("family", "dense")
class Dense(Parametric):
    """For a table that is too wide for the library."""

    order, own_dynamics = 20, {"name": "dense"}

    def is_admitted(self) -> bool:
        task = self.task
        return not (task.named or task.on_grid) and task.problem.model.space.size > POLICY.max_size

"""Dynamics of a field that the configured method fits: the convolutional network, or those that the user has named."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from surrogate.dynamics.networks import default_radius
from surrogate.learning.fitting import Fitter
from surrogate.model.defaults import spacings_of
from surrogate.model.fitted import LARGE_STATE, FittedModel
from surrogate.model.problem import formulate
from surrogate.model.settings import Part
from surrogate.registry import register
from surrogate.selection.families.fields.base import FieldFamily
from surrogate.selection.families.fields.calibration import validated
from surrogate.selection.families.fields.nonlinear import SLACK, nonlinearity
from surrogate.selection.families.fields.sample import Sample
from surrogate.selection.families.fields.tendencies import unexplained
from surrogate.selection.families.fields.validation import BOUNDED_REACH, REACH, survives
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.view import Transforms


class LearnedField(FieldFamily):
    """A subclass needs only its ``order``, and the section of its ``own_dynamics``."""

    own_dynamics: ClassVar[Mapping[str, Any]]

    def is_admitted(self) -> bool:
        return self.task.options.name == "field"

    def propose(self, transforms: Transforms) -> Rounds:
        yield Round([self.start(transforms, self.name)])

    def fitter(self, transforms: Transforms) -> Fitter:
        """Finished."""
        data = self.task.view(transforms).data
        data = replace(data, climate=self.sample(None if transforms else False, transforms).data.climate)
        settings = replace(self.task.problem.requested, dynamics=self.section)
        if self.shoots and settings.method.name == "em":
            settings = replace(settings, method=Part(name="shooting"))
        self.task.run(fitter := Fitter(formulate(settings, data)))
        fitter.learner.complete()
        return fitter

    @property
    def shoots(self) -> bool:
        """Whether shooting takes the place of EM, which from sparse readings learns the blur of its smoother."""
        return not self.task.named and self.sample(False).is_sparse

    @property
    def section(self) -> Part:
        return Part(self.own_dynamics)

    def fit(self, start: Candidate, rival: float) -> Candidate:
        fitter = self.fitter(start.transforms)
        problem = fitter.problem
        model = replace(problem.model, weight_covariance=fitter.learner.weight_covariance())
        start = self.keeping(start, model, {})  # From here on it is a copy, in double precision on the CPU.
        model, sample, notes = self.model(start), self.sample_of(problem.data), []
        stable = survives(model, sample, REACH)
        if (
            not stable
            and not self.task.named
            and self.confine(model, float(np.nanmax(np.abs(sample.values))))
        ):
            stable = survives(model, sample, BOUNDED_REACH)
            notes.append(
                "The network's free run blew up, so its state is clipped to a little over the range of the data."
            )
        if (forcing := model.dynamics.free_forcing()) is not None and forcing.view(sample.fields, -1).std(
            1
        ).max() > 1e-6:
            unshared = ["The forcing differs between the sites. model.on_grid keeps only its mean."]
        else:
            unshared = []
        errors = self.in_user_units(
            validated(replace(problem, model=model), sample).errors, sample, start.transforms
        )
        results = {"removed": self.removed(start, "one mean for all sites"), "notes": notes + unshared}
        results |= {key: value for key, value in fitter.learner.results().items() if key == "shooting"}
        description = start.variant + ", held bounded" * bool(notes)
        return self.keeping(self.tested(start, errors, stable), model, results, description=description)

    def confine(self, model: FittedModel, reach: float) -> bool:
        """Hold it to the range of the data, if its dynamics can be."""
        if not hasattr(model.dynamics, "bound"):
            return False
        bound = model.dynamics.bound = (1 + SLACK) * reach  # type: ignore[assignment]
        model.blueprint = replace(model.blueprint, dynamics=model.blueprint.dynamics | {"bound": bound})
        return True


@register("family", "spectral")
class NonLocal(LearnedField):
    order, own_dynamics, shoots = 25, {"name": "spectral"}, True

    def propose(self, transforms: Transforms) -> Rounds:
        """If its products explain much of what its linear part leaves, and a stencil's would not do as well."""
        sample, variant = self.sample(False, transforms), "a spectral law"
        if self.leaves_little(POLICY.good) and not sample.is_sparse:
            return
        if sample.fields > POLICY.spectral_fields:
            self.task.omit(
                self, variant, "the products of so many fields are many. Try dynamics=spectral", False
            )
            return
        section = {**self.own_dynamics, "spacings": spacings_of(sample.data.observations.layout)}
        left = unexplained(sample, section) / (1 - POLICY.nonlinear)
        if left < unexplained(sample, section | {"degree": 1}) and not (
            _affords_network(sample) and left > unexplained(sample, {"name": "sleek"})
        ):
            yield Round([self.start(transforms, variant)])


def _products_matter(sample: Sample) -> bool:
    """Kriging knows no products, so even a slight gain from those of neighbours comes from the readings."""
    linear = {"name": "linear", "radius": default_radius(sample.grid)}
    return unexplained(sample, {"name": "sleek"}) < (1 - POLICY.slightly_nonlinear) * unexplained(
        sample, linear
    )


def _affords_network(sample: Sample) -> bool:
    size, most = sample.values.shape[1], POLICY.network_work[len(sample.grid.shape) - 1]
    return size <= LARGE_STATE or size * sample.data.training_rows <= most


@register("family", "conv")
class Convolutional(LearnedField):
    order, own_dynamics = 30, {"name": "conv"}

    def propose(self, transforms: Transforms) -> Rounds:
        """If products of neighbours explain much of what a stencil leaves, and the leader has not removed that."""
        leader, sample = self.task.leader(), self.sample(False, transforms)
        if leader is not None:
            if leader.family == "spectral" and not leader.blown_up:
                return
            if not (_products_matter(sample) if sample.is_sparse else self._is_left_to_do(leader, sample)):
                return
        if leader is None or _affords_network(sample):
            yield Round([self.start(transforms, "a convolutional network")])
        else:
            reason = "it would take some minutes. The field seems to obey a nonlinear local law, so try dynamics=conv"
            self.task.omit(
                self, "a convolutional network", reason, matters=not leader or leader.family != "pde"
            )

    def _is_left_to_do(self, leader: Candidate, sample: Sample) -> bool:
        share = POLICY.settled if leader.family == "modes" and leader.options[1] else POLICY.good
        if self.leaves_little(share) or leader.kept.get("nonlinearity", 1) < POLICY.chance_nonlinear:
            return False
        return nonlinearity(sample) >= POLICY.nonlinear


@register("family", "named field")
class NamedField(LearnedField):
    order = 0

    def is_admitted(self) -> bool:
        return self.task.named is not None and self.task.on_grid

    def propose(self, transforms: Transforms) -> Rounds:
        yield Round([self.start(transforms, self.task.options.name)])

    @property
    def section(self) -> Part:
        return self.task.options

    def fitter(self, transforms: Transforms) -> Fitter:
        return super().fitter(transforms) if transforms or self.task.named is None else self.task.named

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        return {"family": self.task.options.name}

"""The record as a candidate sees it, after its transforms."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.inputs import with_inputs
from surrogate.data.scaling import input_scaling
from surrogate.dynamics.base import Frame
from surrogate.dynamics.integrators import Integrator
from surrogate.dynamics.library.terms import Term
from surrogate.dynamics.scaling import Scaling
from surrogate.model.blueprint import Blueprint
from surrogate.model.data import Data
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.statespace.covariances.base import Covariance
from surrogate.statespace.covariances.structures import padded, structured
from surrogate.statespace.record import Record


class Regression(NamedTuple):
    """Rough (row, state) values, the (row, equation) rates that go with them, and the rows where both hold."""

    states: Array
    rates: Array
    usable: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class View:
    """A transform changes some of these.

    Args:
        problem: That of the columns which are modelled. It has the settings, and the first guesses of Q and R.
        data: Its data, with the inputs that were added.
        blueprint: Its model's, with those and with the hidden variables.
        states: (row, state) rough standardized values on the training rows of a table.
        equations: The entries of the state whose terms are to be found.
        known: The terms that define the hidden variables.
        nonlinear: How many of the leading entries may stand in nonlinear terms; None for all.
        dated: The inputs that were added from the dates.
        integrator: Given where the law is written in new variables, and so has to be found anew.
        regressions: What such a law starts from.
        error_factors: (row, observed) on R, for the fit alone.
        max_obs_variances: With a larger R, a fit is void.
        fitted_share: The weights for each value that went into the data, which flatter any model of them.
    """

    problem: Problem
    data: Data
    blueprint: Blueprint
    states: Array
    equations: tuple[int, ...]
    known: tuple[tuple[Term, float], ...] = ()
    nonlinear: int | None = None
    dated: tuple[str, ...] = ()
    integrator: Integrator | None = None
    regressions: tuple[Regression, ...] = ()
    error_factors: Array | None = None
    max_obs_variances: Array | float = np.inf
    fitted_share: float = 0.0

    @classmethod
    def of(cls, problem: Problem, states: Array) -> Self:
        entries = range(problem.model.dynamics.forced or 0) if problem.model.dynamics.delayed else None
        equations = tuple(entries or range(problem.model.state_layout.size))
        return cls(problem, problem.data, problem.model.blueprint, states, equations)

    @cached_property
    def frame(self) -> Frame:
        return self.blueprint.frame

    @property
    def size(self) -> int:
        return self.frame.size

    @property
    def variables(self) -> int:
        """How many entries the state had before any were added."""
        return self.problem.model.state_layout.size

    @property
    def noisy(self) -> range:
        """The entries that have model error."""
        return range(*self.blueprint.noisy or (self.size,))

    @cached_property
    def names(self) -> list[str]:
        """Of the variables of a law: the state, the inputs, and the inputs at the next row."""
        names = self.frame.names
        return [*names, *(f"{name}[next]" for name in names[self.size :])]

    @property
    def gaps(self) -> Array:
        return self.data.observations.gaps[: self.data.training_rows]

    @cached_property
    def training(self) -> Record:
        return (
            replace(self.problem.model, blueprint=self.blueprint)
            .record(self.data.observations)
            .head(len(self.gaps))
        )

    def with_inputs(self, names: Sequence[str]) -> Self:
        """With further ones, which follow from the dates or from the user's inputs."""
        every = list(dict.fromkeys([*self.blueprint.input_names, *names]))
        observations = with_inputs(self.data.observations, every)
        scaling = input_scaling(observations, self.data.training_rows)
        plan = replace(self.blueprint, input_names=every, input_scaling=scaling)
        return replace(self, data=replace(self.data, observations=observations), blueprint=plan)

    def with_hidden(self, names: Sequence[str], scaling: Scaling, states: Array, noisy: bool = False) -> Self:
        """With further entries in the state. If they are ``noisy``, the model error moves to the last of them."""
        plan, size = self.blueprint, self.size + len(names)
        first, operator = size - self.variables if noisy else self.noisy.start, plan.operator
        plan = replace(
            plan,
            state_layout=replace(plan.state_layout, fields=(*plan.state_layout.fields, *names)),
            state_scaling=Scaling.joined([plan.state_scaling, scaling]),
            noisy=(first, first + self.variables),
            operator=torch.nn.functional.pad(operator, (0, len(names)))
            if torch.is_tensor(operator)
            else operator,
            filter=with_members_for(plan.filter, size),
        )
        return replace(self, blueprint=plan, states=np.hstack([self.states, states]))

    def model_error(self, structure: str) -> Covariance:
        """Of the whole state: the problem's first guess, or else one of this ``structure`` with its variances."""
        own = self.problem.model.space.variable_error
        if structure != self.problem.model.blueprint.model_error:
            own = structured(
                structure, own.variances().detach(), self.problem.model.state_scaling.scale, None
            )
        return padded(copy.deepcopy(own), self.noisy.start, self.size)

    def model(self, dynamics: Mapping[str, Any], structure: str, seed: int = 0) -> FittedModel:
        """With these ``dynamics`` as they are built, and the first guesses of Q and R."""
        plan = replace(self.blueprint, dynamics=dict(dynamics), model_error=structure)
        model = FittedModel.build(plan, self.data.code, seed)
        model.space.model_error = self.model_error(structure)
        model.space.obs_error = copy.deepcopy(self.problem.model.space.obs_error)
        return model

    def posed(self, model: FittedModel) -> Problem:
        """The problem that has this ``model``."""
        return replace(self.problem, data=self.data, model=model, record=model.record(self.data.observations))


def with_members_for(filter: Mapping[str, Any], size: int) -> dict[str, Any]:
    """A symmetric ensemble that was sized for fewer variables gets its default, lest it lose directions."""
    too_few = filter["name"] == "symmetric" and (filter.get("members") or 2 * size) < 2 * size
    return {**filter, "members": None} if too_few else dict(filter)


@dataclass(frozen=True)
class RecordMap:
    """The part of a ``Transform`` that maps the user's record to the model's, and the model back.

    Its fields are of plain types, since checkpoints hold them.
    """

    name: ClassVar[str]
    """Under which it is registered."""
    order: ClassVar[int]
    """Transforms are applied, and proposed, in this order."""
    needs_law: ClassVar[bool] = True
    """If not, it only changes the columns or the inputs, and so suits networks too."""

    @property
    def additions(self) -> tuple[str, ...]:
        """The names of what it adds that ``step`` cannot have. With any, a model is ``model.full``."""
        return (self.name,)

    @property
    def description(self) -> str:
        return ", ".join(self.additions)

    def cost(self, unit: float) -> float:
        """What a candidate's evidence loses for it, besides its terms, if one parameter costs this ``unit``."""
        return 0.0

    def apply(self, view: View) -> View:
        return view

    def restore(self, view: View, model: FittedModel) -> FittedModel:
        """A ``model`` of what ``apply`` made of the ``view``, as one of that view."""
        return model

    def pruned(self, view: View, used: set[str]) -> Self | None:
        """Without what a law that has ``used`` only these variables does not need; None if that is all."""
        return self

    def notes(self, view: View) -> list[str]:
        """What the user should know, if it is chosen."""
        return []


Transforms = tuple[RecordMap, ...]
Kind = TypeVar("Kind", bound=RecordMap)


def find(transforms: Transforms, kind: type[Kind]) -> Kind | None:
    return next((transform for transform in transforms if isinstance(transform, kind)), None)


def without_law(transforms: Transforms) -> Transforms:
    return tuple(transform for transform in transforms if not transform.needs_law)


def joined(transforms: Transforms, new: RecordMap) -> Transforms:
    """In their order, with the ``new`` one in the place of any of its kind."""
    others = (transform for transform in transforms if transform.name != new.name)
    return tuple(sorted([*others, new], key=lambda transform: transform.order))

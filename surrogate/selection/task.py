"""What a search is asked and what it has tried, and the interface of the families that work on that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from surrogate.assimilation.compiled.lanes import Array
from surrogate.data.scaling import gaps_filled
from surrogate.errors import DivergenceError
from surrogate.evaluation.assessment import plain
from surrogate.learning.fitting import Fitter
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem
from surrogate.model.settings import Part
from surrogate.registry import all_of
from surrogate.runs.storage import model_content, model_from
from surrogate.selection.forecasts import table_errors
from surrogate.selection.innovations import Innovations
from surrogate.selection.judge import FAILED, by_evidence, by_forecasts
from surrogate.selection.policy import POLICY
from surrogate.selection.spec import Candidate, Rounds
from surrogate.selection.view import RecordMap, Transforms, View


class Omission(NamedTuple):
    """A candidate that was not fitted, and why. If it ``matters``, a note says so too."""

    family: str
    description: str
    reason: str
    matters: bool


@dataclass(eq=False)
class Task:
    """All that the families of one search share.

    Args:
        asked: The problem as the user has posed it.
        problem: The nearest one to it that candidates are compared on.
        named: The finished fit of the model that the user has named, if any, which the search only adds to.
        parallel: A ``map`` that may use several threads.
        tried: The candidates so far, fitted.
    """

    asked: Problem
    problem: Problem
    named: Fitter | None
    parallel: Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
    out_of_time: Callable[[], bool]
    tried: list[Candidate] = field(default_factory=list)
    omitted: list[Omission] = field(default_factory=list)
    _memos: dict[Any, Any] = field(default_factory=dict)

    @property
    def options(self) -> Part:
        """The keys ``dynamics.*``."""
        return self.problem.settings.dynamics

    @property
    def on_grid(self) -> bool:
        return self.problem.model.observed_layout.grid is not None

    @property
    def simulates(self) -> bool:
        """Whether any candidate was fitted for simulation, so that all are judged by theirs."""
        return any(candidate.objective == "simulation" for candidate in self.tried)

    @cached_property
    def families(self) -> dict[str, "Family"]:
        """Those that agree with the settings, the simplest first."""
        every = (kind(self) for kind in sorted(all_of("family"), key=lambda kind: kind.order))
        return {family.name: family for family in every if family.is_admitted()}

    def memo(self, key: Any, make: Callable[[], Any]) -> Any:
        """What ``make`` gives, worked out once for this ``key``."""
        if key not in self._memos:
            self._memos[key] = make()
        return self._memos[key]

    def view(self, transforms: Transforms) -> View:
        if not transforms:
            return self.memo(View, lambda: View.of(self.problem, self._rough_states()))
        return self.memo(transforms, lambda: transforms[-1].apply(self.view(transforms[:-1])))

    def omit(self, family: "Family", description: str, reason: str, matters: bool = True) -> None:
        if (omission := Omission(family.name, description, reason, matters)) not in self.omitted:
            self.omitted.append(omission)

    def champions(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """The best by the evidence of each group in which that compares; the simplest first."""
        groups: dict[Any, list[Candidate]] = {}
        for candidate in candidates:
            if math.isfinite(candidate.score):
                groups.setdefault(self.group(candidate), []).append(candidate)
        return sorted(map(by_evidence, groups.values()), key=self.group)

    def group(self, candidate: Candidate) -> tuple[float, float]:
        """The same for those whose scores compare, and lower for the simpler. All fits for simulation are one."""
        family = self.families[candidate.family]
        return (
            (math.inf, 0)
            if candidate.objective == "simulation"
            else (family.order, family.complexity(candidate))
        )

    def leader(self, candidates: Iterable[Candidate] | None = None) -> Candidate | None:
        """The one to choose of these, or of all that were tried."""
        pool = list(self.tried if candidates is None else candidates)
        simulated = [c.errors for c in pool if c.objective == "simulation" and c.errors is not None]

        def errors(champion: Candidate) -> Array:
            """The rows that are held out test the objective. They are too few to rank its fits, as the evidence has."""
            return min(simulated, key=np.sum) if champion.objective == "simulation" else self.errors(champion)

        least = POLICY.equal_simulation if self.simulates else POLICY.equal_skill
        return by_forecasts(champions, errors, least) if (champions := self.champions(pool)) else None

    def errors(self, candidate: Candidate) -> Array:
        """By which it is judged."""
        if candidate.errors is not None:
            return candidate.errors
        family, simulated = self.families[candidate.family], self.simulates
        measure = family.simulation_errors if simulated else family.forecast_errors
        return self.memo((candidate, simulated), lambda: measure(candidate))

    def run(self, fitter: Fitter) -> None:
        """Iterate it until it is finished or the time is up, and at least once."""
        fitter.advance()
        while not (fitter.finished or self.out_of_time()):
            fitter.advance()

    def _rough_states(self) -> Array:
        model, training = self.problem.model, self.problem.training
        if self.on_grid:
            return np.empty((len(training), 0))
        if self.named and (
            model.blueprint.operator is not None or model.space.size > model.observed_layout.size
        ):
            return self.named.learner.reconstruct(self.named.problem.training).mean.double().cpu().numpy()
        wild = training.without_spikes(0, len(training)).isnan()
        return gaps_filled(training.read(0, len(training)).masked_fill(wild, torch.nan).numpy())


class Built(NamedTuple):
    """A candidate as a model of its view, with what it adds to the metrics."""

    model: FittedModel
    results: dict[str, Any]
    omission_covariance: Array | None = None


class Family(ABC):
    """A kind of model. It joins every search by ``@register("family", name)``."""

    name: ClassVar[str]
    order: ClassVar[int]
    """Families are tried from the lowest on, and of those that forecast alike the lowest wins. No two are equal."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def is_admitted(self) -> bool:
        """Whether it agrees with the settings."""

    @abstractmethod
    def propose(self, transforms: Transforms) -> Rounds:
        """Its candidates under these ``transforms``."""

    def complete(self) -> Rounds:
        """Its best on all rows, if it has searched on a part."""
        yield from ()

    def extend(self, proposed: Iterator[RecordMap]) -> Rounds:
        """Its best candidate with each of these alternatives."""
        yield from ()

    def refit(self) -> Rounds:
        """Its best candidates, for the objective of simulation."""
        yield from ()

    @abstractmethod
    def fit(self, start: Candidate, rival: float) -> Candidate:
        """With its ``score`` and its ``ending``. It may give up once it cannot reach the ``rival`` score."""

    def fits_side_by_side(self, start: Candidate) -> bool:
        """Whether that fit may run on one of several threads."""
        return False

    @property
    def best(self) -> Candidate | None:
        """So far, by the likelihood."""
        own = [c for c in self.task.tried if c.family == self.name and c.objective == "likelihood"]
        return by_evidence(own) if any(math.isfinite(c.score) for c in own) else None

    def complexity(self, candidate: Candidate) -> float:
        """Its candidates' scores compare where this is the same. Of those that forecast alike, the lowest wins."""
        return 0.0

    def describe(self, candidate: Candidate) -> str:
        added = ", ".join(filter(None, (transform.description for transform in candidate.transforms)))
        return f"{added}: " * bool(added) + candidate.kept.get("description", candidate.variant)

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        """Its entries in the table of candidates."""
        return {"family": self.name}

    def keeping(
        self, start: Candidate, model: FittedModel, results: dict[str, Any], **more: Any
    ) -> Candidate:
        """For a family that fits whole models: the ``start``, from which ``build`` will give these."""
        learned = [name for name, parameter in model.space.named_parameters() if parameter.requires_grad]
        kept = {"model": model_content(model), "learned": learned, "results": plain(results)}
        return replace(start, kept=start.kept | kept | more, ending=start.ending or "converged")

    def model(self, candidate: Candidate) -> FittedModel:
        """Of its view."""
        model = model_from(candidate.kept["model"], self.task.problem.data.code)
        for name in candidate.kept["learned"]:
            model.space.get_parameter(name).requires_grad_(True)
        return model

    def build(self, candidate: Candidate) -> Built:
        """For one that was chosen: with the covariance of its weights."""
        return Built(self.model(candidate), candidate.kept["results"])

    def innovations(self, candidate: Candidate) -> Innovations:
        """Of a table: what shows which transform is worth trying."""
        view = self.task.view(candidate.transforms)
        return Innovations.of_model(self.model(candidate), view.training)

    def forecast_errors(self, candidate: Candidate) -> Array:
        training = self.task.view(candidate.transforms).training
        freedom = candidate.kept.get("freedom", len(candidate.weights))
        try:
            return table_errors(self.model(candidate), training, freedom)
        except DivergenceError:
            return FAILED

    def simulation_errors(self, candidate: Candidate) -> Array:
        """(block, 1, observed), of its run without noise through the training inputs."""
        return FAILED

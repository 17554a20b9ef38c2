"""Networks of delays, for laws that no few terms describe.

A precise record gets a committee. Any other gets ``dynamics=delay``, whose fit through the filter allows for noise.
"""

from dataclasses import replace
from typing import Any

import torch

from surrogate.assimilation.coordinates import Coordinates
from surrogate.learning.fitting import Fitter
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import Part
from surrogate.registry import register
from surrogate.selection.families.committee import MEMBERS, STATE_SIZE, fit_committee
from surrogate.selection.families.laws import LawFamily
from surrogate.selection.spec import Candidate, Round, Rounds
from surrogate.selection.task import Family
from surrogate.selection.transforms.memory import network_delays
from surrogate.selection.view import Transforms, joined, without_law

NETWORK_COLUMNS = {
    "family": "network",
    "terms": 0,
    "integrator": "euler",
    "substeps": 1,
    "model_error": "diagonal",
}
COMMITTEE = f"mean of {MEMBERS} tanh networks"


@register("family", "delay networks")
class DelayNetworks(Family):
    order = 30

    def is_admitted(self) -> bool:
        return self.task.options.name == "library" and not self.task.named

    def propose(self, transforms: Transforms) -> Rounds:
        """Where a simulation is the test they are no match, since they are fitted for one step."""
        library, problem = self.task.families["library"], self.task.problem
        assert isinstance(library, LawFamily)
        if library.best is None or not (delays := network_delays(library, library.best)) or library.driving:
            return
        transforms = without_law(library.best.transforms)
        view, errors = self.task.view(transforms), (problem.settings.model_error, problem.settings.obs_error)
        if all(e.learn and e.structure != "scalar" for e in errors) and not problem.training.law:
            wide = replace(delays, blocks=max(delays.blocks, STATE_SIZE // view.size))
            yield Round([Candidate(self.name, COMMITTEE, joined(transforms, wide), rows=library.whole)])
        if self.best is None:
            yield Round(
                [Candidate(self.name, "tanh network", joined(transforms, delays), rows=library.whole)]
            )

    def fit(self, start: Candidate, rival: float) -> Candidate:
        library, view = self.task.families["library"], self.task.view(start.transforms)
        assert isinstance(library, LawFamily)
        if start.variant == COMMITTEE:
            if (found := fit_committee(library.estimator(start.transforms), self.task.parallel)) is None:
                return replace(start, ending="the record is not precise and complete enough")
            model, freedom = found
            count = sum(parameter.numel() for parameter in model.dynamics.parameters()) + 2 * view.variables
            return self.keeping(
                replace(start, score=0.0), model, {"parameter_count": count, "notes": []}, freedom=freedom
            )
        given = view.problem.requested
        section = Part(name="delay", lags=view.size // view.variables)
        settings = replace(
            given, dynamics=section, model_error=replace(given.model_error, structure="diagonal")
        )
        self.task.run(fitter := Fitter(formulate(settings, view.data)))
        _allow_for_weights(fitter.problem)
        model = replace(fitter.problem.model, weight_covariance=fitter.learner.weight_covariance())
        model.blueprint = replace(model.blueprint, state_layout=view.blueprint.state_layout)
        return self.keeping(
            replace(start, score=0.0), model, {"notes": []}, freedom=len(Coordinates(model.dynamics))
        )

    def columns(self, candidate: Candidate) -> dict[str, Any]:
        return NETWORK_COLUMNS


@torch.no_grad()
def _allow_for_weights(problem: Problem) -> None:
    """Raise Q to the variance that a regression's fitted values have: R times the weights for each value.

    A network can follow its training rows with next to no Q, and its filter then loses the state on new ones.
    """
    space, training = problem.model.space, problem.training
    share = len(Coordinates(space.dynamics)) / (training.values_per_row() * len(training))
    variances, floor = space.model_error.variances(), share * space.obs_error.variances()
    variances[: len(floor)] = variances[: len(floor)].maximum(floor)
    if space.model_error.learned:
        space.model_error.maximize(variances, 1)

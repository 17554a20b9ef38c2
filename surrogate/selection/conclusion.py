"""From the candidates to a fit: the plain model, and ``model.full`` where additions forecast better."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from surrogate.errors import DivergenceError
from surrogate.evaluation.assessment import plain as plain_json
from surrogate.learning.fitting import Fitter
from surrogate.learning.learner import SINGLE_PRECISION_ERROR, Learner, Progress
from surrogate.model.problem import Problem
from surrogate.runs.run import Fit
from surrogate.selection.engine import as_asked
from surrogate.selection.judge import skill
from surrogate.selection.report import candidate_table, notes_on, omission_notes
from surrogate.selection.spec import Candidate
from surrogate.selection.task import Built, Task

ATTEMPTS = 3
"""So many choices may lose the state on the whole record before the search gives up."""


class Chosen(Learner):
    """The outcome of a search, in the place of a learner."""

    def __init__(self, problem: Problem, progress: Progress, built: Built) -> None:
        model = problem.model
        super().__init__(
            model.space, model.estep(problem.training), problem.settings.seed, progress.iteration
        )
        self.progress, self.built, self.covariance = progress, built, model.weight_covariance
        # The spectral filter's likelihood is too rough for the checks and the bands that go by one.
        self.stationary = model.blueprint.filter["name"] != "spectral"

    def iterate(self) -> dict[str, float]:
        return self.progress.history[-1]

    def weight_covariance(self) -> Tensor | None:
        return self.covariance

    def omission_covariance(self) -> Tensor | None:
        omitted = self.built.omission_covariance
        return None if omitted is None else torch.from_numpy(omitted)

    def results(self) -> dict[str, Any]:
        return self.built.results


class _Concluding(Fitter):
    def _fall_back(self, lost: str, state: dict[str, Any]) -> Fit:
        raise DivergenceError(lost)

    def unsmoothed(self) -> Fit:
        return self._result(None, {}, {})


def conclude(task: Task, progress: Progress, conclude_named: Callable[[], Fit]) -> Fit:
    lost: dict[Candidate, str] = {}

    def fit_of(candidate: Candidate, smoothed: bool = True) -> Fit:
        if task.named and candidate is task.tried[0]:
            return conclude_named()
        fitter = _concluding(task, candidate, progress)
        try:
            return fitter.conclude() if smoothed else fitter.unsmoothed()
        except DivergenceError:
            if task.asked.settings.trainer.compiled is not False:
                raise
        # The engine is not to change the choice.
        fit = _concluding(task, candidate, progress, compiled=True).conclude()
        fit.results["notes"].append(
            "The filter in torch lost this model's state, so the compiled one runs it."
        )
        return fit

    def settle(
        pool: list[Candidate], wanted: Callable[[Candidate], Fit | None]
    ) -> tuple[Candidate | None, Fit | None]:
        for _ in range(ATTEMPTS):
            if (choice := task.leader(c for c in pool if c not in lost)) is None:
                break
            try:
                return choice, wanted(choice)
            except DivergenceError as error:
                if task.named and choice is task.tried[0]:
                    raise
                lost[choice] = str(error)
        return None, None

    insists = task.asked.settings.data.removes_background
    best, full = settle(
        [c for c in task.tried if c.additions or not insists], lambda c: fit_of(c) if c.additions else None
    )
    # Smoothing a field takes as long as its search, and the states are the full model's anyway.
    own, fit = settle(
        [c for c in task.tried if not c.additions], lambda c: fit_of(c, not (full and task.on_grid))
    )
    if own is None or fit is None:
        cause = next(reversed(lost.values()), "No candidate has a finite likelihood.")
        raise DivergenceError(f"{cause} If the record has wild values, try data.outliers=5.")
    if task.named and len(task.tried) + len(task.omitted) == 1:
        return fit
    best = best if best and full else own
    results = fit.results | plain_json(candidate_table(task, own, best, lost))
    results["notes"] += omission_notes(task, lost)
    if task.named:
        results["named"] = task.options.name
    if full is None:
        return replace(fit, results=results)
    inner = {key: value for key, value in full.results.items() if key != "history"}
    if fit.posterior is None:
        shown = {key: inner[key] for key in ("removed", "parameter_count", "kept_linear") if key in inner}
        results = inner | results | shown | {"notes": list(dict.fromkeys(results["notes"] + inner["notes"]))}
    advantage = math.exp(min(skill(task.errors(best), task.errors(own)) / 100, 100))
    full.model.blueprint = replace(full.model.blueprint, advantage=advantage)
    results["full"] = inner | {"inputs": full.model.blueprint.input_names}
    return replace(fit, model=replace(fit.model, full=full.model), posterior=full.posterior, results=results)


def _concluding(task: Task, candidate: Candidate, progress: Progress, compiled: bool = False) -> _Concluding:
    """With the candidate as a model of the user's record."""
    family = task.families[candidate.family]
    built = family.build(candidate)
    model, notes = built.model, notes_on(candidate)
    for i, transform in reversed(list(enumerate(candidate.transforms))):
        view = task.view(candidate.transforms[:i])
        model, notes = transform.restore(view, model), transform.notes(view) + notes
    model.blueprint = replace(model.blueprint, additions=(*model.blueprint.additions, *candidate.additions))
    problem, own = (
        as_asked(task, model, compiled),
        {"description": family.describe(candidate), "notes": notes + built.results["notes"]},
    )
    if "shooting" in built.results and model.filter.local and task.asked.settings.trainer.precision != 64:
        # As it was learned. A local smoother then takes half the time and memory.
        precise = problem.model.space.obs_error.variances().min() < SINGLE_PRECISION_ERROR
        problem.model.space.to(torch.float64 if precise or problem.record.law else torch.float32)
    return _Concluding(problem, Chosen(problem, progress, built._replace(results=built.results | own)))

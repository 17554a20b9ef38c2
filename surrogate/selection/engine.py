"""How a model is computed: candidates are compared in one way, and the chosen one is run as the settings ask."""

import math
from dataclasses import replace
from typing import Any

from surrogate.assimilation.compiled.estep import obstacle
from surrogate.data.scaling import Climate
from surrogate.learning.fitting import Fitter
from surrogate.model.fitted import FittedModel
from surrogate.model.problem import Problem, formulate
from surrogate.model.settings import AUTO, Part, StateSettings, TrainerSettings
from surrogate.selection.task import Task
from surrogate.selection.view import with_members_for
from surrogate.statespace.covariances.structures import padded

INDEPENDENT = (None, "scalar", "field", "diagonal")
"""The structures of R that the kernels and the spectral filter take."""
FIRST_MODEL_ERROR = 0.01
"""As a share of R: the least from which Q is learned anew, since another filter may need some to keep the state."""


def for_comparison(asked: Problem, chooses: bool) -> Problem:
    """The nearest problem that the kernels can run, if the search ``chooses`` the model of a table."""
    given = asked.requested
    if not chooses or asked.model.observed_layout.grid:
        return asked.varied(trainer=TrainerSettings())
    q, r = given.model_error, given.obs_error
    inflation = given.filter.get("inflation") if given.filter.name in (AUTO, "symmetric") else None
    return asked.varied(
        filter=Part(name="symmetric", inflation=inflation or 1.0),
        smoother=Part(name="enrts"),
        state=StateSettings(),
        trainer=TrainerSettings(),
        model_error=replace(
            q, structure="diagonal" if q.structure is None or _is_banded(q.structure) else q.structure
        ),
        obs_error=r if r.structure in INDEPENDENT else replace(r, structure="diagonal"),
    )


def as_asked(task: Task, model: FittedModel, compiled: bool = False) -> Problem:
    """The user's problem with this ``model``: under their filter and errors, and in their engine or ``compiled``."""
    asked, plan = task.asked, model.blueprint
    if _needs_other_errors(asked, plan.filter["name"]) and not task.named:
        model = _with_errors_learned(task, model)
    elif plan.filter["name"] == "symmetric":
        filter = with_members_for(asked.model.blueprint.filter, model.space.size) if plan.additions else None
        model = replace(model, blueprint=replace(plan, filter=filter or asked.model.blueprint.filter))
    problem = replace(asked, model=model, record=model.record(asked.data.observations))
    compiled = model.blueprint.compiled and (compiled or asked.settings.trainer.compiled is not False)
    model.blueprint = replace(
        model.blueprint, compiled=compiled and not obstacle(model.space, model.estep(problem.record))
    )
    return problem


def _is_banded(structure: str | None) -> bool:
    """The one structure of a table's Q that the kernels cannot trace."""
    return str(structure).startswith("banded")


def _needs_other_errors(asked: Problem, filter: str) -> bool:
    """Whether a model that was fitted with this ``filter`` has not yet met all that the settings ask for."""
    given, wanted = asked.requested, asked.model.blueprint
    other = (
        given.smoother.name != "enrts" or given.obs_error.structure not in INDEPENDENT or bool(wanted.initial)
    )
    if filter != "spectral":
        other = other or _is_banded(given.model_error.structure)
        return bool(not wanted.observed_layout.grid and (other or wanted.filter["name"] != filter))
    described = given.model_error.structure or given.model_error.std is not None or asked.record.law
    filtered = given.filter.name != AUTO or given.filter.given.keys() - {"name", "members"}
    return bool(other or described or filtered or wanted.obs_error != "field")


def _with_errors_learned(task: Task, model: FittedModel) -> FittedModel:
    """By the configured method, with the weights held."""
    data, plan = task.asked.data, model.blueprint
    ratios = (data.climate.scaling.scale / plan.observed_scaling.scale) ** 2
    stated = None if data.stated_variances is None else data.stated_variances * ratios
    data = replace(
        data, climate=Climate(plan.observed_scaling, data.climate.roughness * ratios), stated_variances=stated
    )
    given = task.asked.requested
    if model.space.size > model.observed_layout.size and given.model_error.structure is None and task.on_grid:
        # A smooth Q takes no hidden fields.
        given = replace(given, model_error=replace(given.model_error, structure="field"))
    first = formulate(given, data)
    guess = first.model.blueprint
    anew = plan.model_error == "spectral" or _is_banded(guess.model_error)
    names = "smoother", "obs_error", "initial", "error_columns", "stated_variances", "adjustment", "spikes"
    own: dict[str, Any] = {name: getattr(guess, name) for name in (*names, *["model_error"] * anew)}
    plan = replace(
        plan, filter=with_members_for(guess.filter, model.space.size), error_persistence=0.0, **own
    )
    new = replace(FittedModel.build(plan, data.code), weight_covariance=model.weight_covariance)
    space, weights = new.space, list(model.dynamics.weights().values())
    space.dynamics, space.obs_error = model.dynamics.requires_grad_(False), first.model.space.obs_error
    first_noisy = plan.noisy[0] if plan.noisy else 0
    space.model_error = (
        padded(first.model.space.model_error, first_noisy, space.size) if anew else model.space.model_error
    )
    least = math.log(FIRST_MODEL_ERROR * first.model.space.obs_error.variances().min().item())
    for part in () if anew else space.model_error.learned_parts():
        part.log_variance.data.clamp_(min=least)
    task.run(Fitter(replace(first, model=new, record=new.record(data.observations))))
    for weight in weights:
        weight.requires_grad_(True)
    space.double()
    return new

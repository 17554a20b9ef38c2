"""The choices that settings leave open, made from the data."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from surrogate.data.layout import Layout
from surrogate.dynamics.base import DataTraits, Dynamics
from surrogate.errors import InputError
from surrogate.model.data import Data
from surrogate.model.fitted import LARGE_STATE
from surrogate.model.settings import (
    AUTO,
    Deviations,
    ErrorSettings,
    ObsErrorSettings,
    Part,
    Section,
    Settings,
    StateSettings,
)
from surrogate.model.state import State, describe_state
from surrogate.registry import checked, lookup, with_defaults
from surrogate.statespace.linalg import is_antithetic

Errors = TypeVar("Errors", bound=ErrorSettings)
MAX_CORRELATED = 20
"""The largest state whose Q is by default a full matrix."""
MAX_COMPILED_SIZE = 24
"""Past this many variables, batches of segments in torch are about as fast as the kernels."""
COMPILED_EM = {
    "refine": (None, True),
    "scheme": ("approximate",),
    "jeffreys": (False,),
    "parameter_members": (None,),
}


def resolve(settings: Settings, data: Data) -> tuple[Settings, State]:
    """The settings with nothing left open, and the state that they describe. A pure function."""
    observed, traits = data.observations.layout, _traits(settings, data)
    name = _usual_family(settings, data, traits) if settings.dynamics.name == AUTO else settings.dynamics.name
    family: type[Dynamics] = lookup("dynamics", name)
    _require_field_search(settings, data, name, family)
    searches_all = settings.dynamics_open and family.is_searched
    everything = {"bumps": True, "memory": True, "seasons": True} if searches_all else {}
    options = family.resolve(settings.dynamics.options | everything, traits)
    keys = replace(settings.state, hidden=family.hidden_variables(options, traits))

    equations = data.system.truncated() if data.system and family.uses_equations else None
    if equations and equations.built_in and not data.observations.timed:
        raise InputError(
            "The data have no times, and the equations need the time between rows. Give it as data.dt."
        )
    state = describe_state(keys, observed, data.climate.scaling, equations, data.code, family.delayed)

    filter = settings.filter
    if filter.name == AUTO:
        filter = Part(
            filter, name="letkf" if state.layout.grid and state.layout.size > LARGE_STATE else "symmetric"
        )
    parts = {
        "model": settings.model,
        "filter": filter,
        "smoother": settings.smoother,
        "method": settings.method,
    }
    twin, obs_error = settings.data.twin, settings.obs_error
    if data.is_twin:
        twin = Section(twin, noise=twin.given.get("noise", 1.0))
        if obs_error.std is None and not obs_error.learn:
            obs_error = replace(obs_error, std=checked("obs_error.std", twin["noise"], Deviations))

    smoothable = (filter.name, settings.method.name) == ("letkf", "em") and not keys.hidden
    model_error = _errors(
        settings.model_error,
        state.layout,
        "smooth" if smoothable and not data.is_twin else "field",
        "full" if state.layout.size <= MAX_CORRELATED and not family.delayed else "diagonal",
    )
    obs_error = _errors(_beside_columns(obs_error, data), observed)
    for key, section, allowed in (("model_error", model_error, smoothable), ("obs_error", obs_error, False)):
        if section.structure == "smooth" and not allowed:
            raise InputError(
                f"{key}.structure=smooth is only for the model error, with filter=letkf, method=em and no "
                "hidden variables. Use field or banded."
            )
    return replace(
        settings,
        data=replace(settings.data, twin=twin),
        state=keys,
        dynamics=Part({"name": name, **options}),
        model_error=model_error,
        obs_error=obs_error,
        **{group: Part(with_defaults(group, part)) for group, part in parts.items() if part},  # type: ignore[arg-type]
    ), state


def allows_search(settings: Settings, size: int) -> bool:
    """Whether the settings leave the search free to run, on a state of this size. It needs the compiled kernels."""
    state, trainer, members = settings.state, settings.trainer, settings.filter.get("members")
    usual = {**COMPILED_EM, "prior": (None,), "prune": (True,)}
    return (
        size <= MAX_COMPILED_SIZE
        and not (state.hidden or state.initial or state.operator is not None or settings.dynamics.get("law"))
        and settings.method.name == "em"
        and all(settings.method.get(key) in values for key, values in usual.items())
        and (settings.filter.name, settings.smoother.name) in ((AUTO, "enrts"), ("symmetric", "enrts"))
        and (members is None or (isinstance(members, int) and is_antithetic(members, size)))
        and settings.obs_error.structure in (None, "scalar", "field", "diagonal")
        and settings.model_error.structure in (None, "scalar", "field", "diagonal", "full")
        and trainer.compiled is not False
        and trainer.suits_kernels
    )


def field_obstacle(settings: Settings, data: Data) -> str | None:
    """What rules out the field search, if anything does. It brings its own filter and errors."""
    usual = {**COMPILED_EM, "prior": (None,), "prune": (True,)}
    obstacles = {
        "data.inputs and data.season": data.observations.input_names,
        "data.angles": data.climate.scaling.turn.any(),
        "censored values": data.observations.censoring is not None,
        "a record in which few rows with values follow each other": not _has_pairs(data),
        "this state": settings.state != StateSettings(),
        "this method": settings.method.name != "em"
        or any(settings.method.get(key) not in usual[key] for key in usual),
        "this filter": settings.filter != {"name": AUTO},
        "this smoother": settings.smoother.name != "enrts",
        "this model_error": settings.model_error not in (ErrorSettings(), ErrorSettings(learn=True)),
        "this obs_error": settings.obs_error not in (ObsErrorSettings(), ObsErrorSettings(learn=True)),
        "this trainer": not settings.trainer.suits_kernels,
    }
    return next((keys for keys, found in obstacles.items() if found), None)


def _has_pairs(data: Data) -> bool:
    """Judged by the last training rows."""
    rows = slice(max(data.training_rows - 50, 0), data.training_rows)
    seen = np.isfinite(data.observations.values[rows]).any(1)
    return bool(
        (seen[1:] & seen[:-1] & (data.observations.gaps[rows][1:] > 0)).sum() >= max(seen.sum() / 4, 2)
    )


def _require_field_search(settings: Settings, data: Data, name: str, family: type[Dynamics]) -> None:
    """Refuse what only the field search can do where it does not run, and what it cannot do where it does."""
    remove = settings.data.remove
    if remove and data.observations.layout.grid is None:
        raise InputError(
            "data.remove is for fields on a grid. Drop it, or say how the sites lie with data.grid."
        )
    if settings.dynamics.get("law") and family.searches_fields and settings.filter.name == "spectral":
        return  # The search's own candidate.
    if "spectral" in (settings.model_error.structure, settings.obs_error.structure):
        raise InputError("structure=spectral is set by the field search alone. Use smooth or field.")
    if family.searches_fields and (keys := field_obstacle(settings, data)):
        raise InputError(
            f"dynamics={name} is fitted by the field search, which runs in one process and chooses its own filter "
            f"and errors. It cannot go with {keys}. Change that, or use dynamics=conv."
        )
    timed = remove not in (None, "mean", "site_mean")
    if (
        timed or (remove == "site_mean" and family.searches_fields)
    ) and "modes" not in family.searches_fields:
        raise InputError(
            f"data.remove={remove} does not go with dynamics={name}. Drop it, or use dynamics=modes."
        )


def _traits(settings: Settings, data: Data) -> DataTraits:
    return DataTraits(
        observed=data.observations.layout.size,
        hidden=settings.state.hidden,
        direct=settings.state.operator is None,
        even_steps=bool(np.isin(data.observations.gaps, (0, 1)).all()),
        step=data.observations.step,
        roughness=float(data.climate.roughness.max()),
        twin=data.system if data.is_twin else None,
    )


def _usual_family(settings: Settings, data: Data, traits: DataTraits) -> str:
    """What ``dynamics=auto`` means."""
    observed = data.observations.layout
    calibrates = {"learn", "walk", "guess"} & set(settings.dynamics)
    if calibrates or (settings.model and settings.method.name == "online_em"):
        return "physics"
    if observed.grid:
        if {"modes", "amplitudes"} & set(settings.dynamics):
            return "modes"
        if {"degree", "order"} & set(settings.dynamics):
            return "pde"
        searched = settings.dynamics_open and not settings.model and not field_obstacle(settings, data)
        return "field" if searched else "conv"
    searched = settings.dynamics_open and not settings.model and allows_search(settings, observed.size)
    if searched or {"degree", "functions", "terms", "bumps", "memory", "seasons"} & set(settings.dynamics):
        return "library"
    return "delay" if traits.hidden and traits.even_steps and not traits.hidden % observed.size else "dense"


def _beside_columns(given: ObsErrorSettings, data: Data) -> ObsErrorSettings:
    """With nothing to learn, if every reading's error is taken as stated."""
    if given.adjust and not given.columns:
        raise InputError(
            f"obs_error.adjust={given.adjust} acts on stated errors. Give obs_error.columns, or drop it."
        )
    if given.adjust or len(data.error_columns or ()) < len(data.observations.layout.fields):
        return given
    if given.learn or given.std is not None:
        raise InputError(
            "obs_error.columns gives every error, which leaves nothing for obs_error.std or learn. Add "
            "obs_error.adjust=floor or scale, or drop them."
        )
    return replace(given, learn=False)


def _errors(given: Errors, layout: Layout, on_grid: str = "field", off_grid: str = "diagonal") -> Errors:
    """``on_grid`` and ``off_grid`` are the default structures of a covariance that is learned."""
    learn = given.std is None if given.learn is None else given.learn
    per_site = isinstance(given.std, list) and len(given.std) > len(layout.fields)
    learned, fixed = (on_grid, "field") if layout.grid and not per_site else (off_grid, "diagonal")
    return replace(given, learn=learn, structure=given.structure or (learned if learn else fixed))

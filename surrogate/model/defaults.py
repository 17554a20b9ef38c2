"""The choices that settings leave open, made from the data."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from surrogate.assimilation.filters.letkf import reach_for
from surrogate.data.layout import Layout
from surrogate.dynamics.base import DataTraits, Dynamics
from surrogate.dynamics.library.family import Library
from surrogate.dynamics.library.terms import Law
from surrogate.dynamics.own_network import is_network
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
)
from surrogate.model.state import State, describe_state
from surrogate.registry import checked, defaults_of, lookup, with_defaults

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
USUAL_TRAINING = {**COMPILED_EM, "prior": (None,), "prune": (True,)}
"""Any other value of these keys of ``method`` says how a network is to be trained, and so names one."""
FORMULA_KEYS = {"degree", "functions", "terms"}
MAX_ASPECT = 10
"""Of a cell whose sides are in one unit."""


def resolve(settings: Settings, data: Data) -> tuple[Settings, State]:
    """The settings with nothing left open, and the state that they describe. A pure function."""
    observed, traits = data.observations.layout, _traits(settings, data)
    given = _usual_dynamics(settings, data, traits) if settings.dynamics.name == AUTO else settings.dynamics
    name, family = given.name, lookup("dynamics", given.name)
    searched = {key: value for key, value in given.items() if key in _search_keys(given)}
    options = family.resolve({k: v for k, v in given.options.items() if k not in searched}, traits) | searched
    if family.needs_shooting(options):
        settings = replace(settings, method=shooting_for(settings.method))
    _require_agreement(replace(settings, dynamics=given), data, family)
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
    if filter.name == "letkf" and settings.method.name == "shooting" and state.layout.grid:
        filter = Part(filter, **reach_for(state.layout.grid, filter.given, _density(data)))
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

    smoothable = filter.name == "letkf" and settings.method.name in ("em", "shooting") and not keys.hidden
    model_error = _errors(
        settings.model_error,
        state.layout,
        "smooth" if smoothable and (not data.is_twin or settings.method.name == "shooting") else "field",
        "full" if state.layout.size <= MAX_CORRELATED and not family.delayed else "diagonal",
    )
    obs_error = _errors(_beside_columns(obs_error, data), observed)
    for key, section, allowed in (("model_error", model_error, smoothable), ("obs_error", obs_error, False)):
        if section.structure == "smooth" and not allowed:
            raise InputError(
                f"{key}.structure=smooth is only for the model error, with filter=letkf, method=em or shooting, and no "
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


def chooses_model(settings: Settings, family: Dynamics | type[Dynamics]) -> bool:
    """Whether the search finds the dynamics. It does not if a key describes their state, or how they are trained."""
    state, method = settings.state, settings.method
    return (
        family.is_searched
        and not (state.hidden or state.operator is not None or settings.dynamics.get("law"))
        and (
            (method.name == "em" and all(method.get(key) in usual for key, usual in USUAL_TRAINING.items()))
            or (method.name, settings.dynamics.name) == ("shooting", "field")
        )
    )


def is_searched(settings: Settings, family: Dynamics | type[Dynamics]) -> bool:
    """Whether there is any search: for the dynamics, or for what to add to those that are named."""
    options = settings.dynamics
    adds = (
        options.get("seasons")
        or options.get("memory")
        or settings.corrects
        or settings.data.removes_background
    )
    return chooses_model(settings, family) or bool(adds)


def first_dynamics(settings: Settings) -> dict[str, Any]:
    """The section of the first guess, from resolved settings. A law that is yet to be found has no terms."""
    given = settings.dynamics
    own = {key: value for key, value in given.items() if key not in _search_keys(given)}
    return (
        own | {"law": Law().to_plain()}
        if given.name == "library" and chooses_model(settings, Library)
        else own
    )


def _search_keys(dynamics: Part) -> set[str]:
    """Those that steer the search, and that the family does not take itself."""
    if dynamics.name == "library":
        return set()
    return {"seasons", "memory"} | (FORMULA_KEYS if dynamics.get("correction") == "library" else set())


def field_obstacle(data: Data) -> str | None:
    """What a field's linear laws and PDEs cannot take, if the data have any such thing."""
    obstacles = {
        "data.inputs or data.season": data.observations.input_names,
        "data.angles": data.climate.scaling.turn.any(),
        "a record in which few rows with values follow each other": not _has_pairs(data),
    }
    return next((keys for keys, found in obstacles.items() if found), None)


def _density(data: Data) -> float:
    """The share of the values that is read, in the last training rows."""
    rows = slice(max(data.training_rows - 50, 0), data.training_rows)
    return float(np.isfinite(data.observations.values[rows]).mean())


def _has_pairs(data: Data) -> bool:
    """Judged by the last training rows."""
    rows = slice(max(data.training_rows - 50, 0), data.training_rows)
    seen = np.isfinite(data.observations.values[rows]).any(1)
    return bool(
        (seen[1:] & seen[:-1] & (data.observations.gaps[rows][1:] > 0)).sum() >= max(seen.sum() / 4, 2)
    )


def _require_agreement(settings: Settings, data: Data, family: type[Dynamics]) -> None:
    """Refuse keys that contradict each other or the data."""
    given, grid, method = settings.dynamics, data.observations.layout.grid, settings.method.name
    if settings.data.remove and grid is None:
        raise InputError(
            "data.remove is for fields on a grid. Drop it, or say how the sites lie with data.grid."
        )
    if given.get("law") and settings.filter.name == "spectral":
        return  # The search's own candidate.
    if "spectral" in (settings.model_error.structure, settings.obs_error.structure):
        raise InputError("structure=spectral is set by the search alone. Use smooth or field.")
    for key in ("seasons", "memory"):
        checked(f"dynamics.{key}", given.get(key), bool | None)
    if family.is_searched and grid and given.name != "library":
        if reason := field_obstacle(data) or (
            not chooses_model(settings, family) and "these keys of state or method"
        ):
            raise InputError(
                f"dynamics={given.name} is fitted by regression, and cannot go with {reason}. Change that, or use "
                "dynamics=conv."
            )
    elif is_searched(settings, family) and (
        method not in ("em", *["shooting"] * bool(grid)) or given.get("walk")
    ):
        raise InputError(
            "Seasons, memory and corrections are searched for with method=em, and without dynamics.walk; on a grid, "
            "also with method=shooting. Drop one or the other."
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
        spacings=spacings_of(data.observations.layout),
    )


def spacings_of(layout: Layout) -> dict[str, float] | None:
    """The coordinates' mean steps; but ones, if those are too unlike to be in one unit. A globe's are true lengths."""
    if layout.grid is None:
        return None
    if layout.grid.sphere:
        return {
            name: float(sides.mean()) for name, sides in zip(layout.axes, layout.grid.cell_sides, strict=True)
        }
    found = {
        name: abs(float(np.diff(values).mean()))
        if len(values) > 1 and np.asarray(values).dtype.kind in "fiu"
        else 1.0
        for name, values in layout.axes.items()
    }
    return found if max(found.values()) < MAX_ASPECT * min(found.values()) else dict.fromkeys(found, 1.0)


def _usual_dynamics(settings: Settings, data: Data, traits: DataTraits) -> Part:
    """What ``dynamics=auto`` means. A key narrows the search, unless it names a model or a part of one."""
    observed, given = data.observations.layout, settings.dynamics
    keys, open_search = given.keys() - {"name", "seasons", "memory"}, chooses_model(settings, Library)
    additions = {"seasons": True, "memory": True}
    if {"learn", "walk", "guess", "correction"} & keys or (
        settings.model and settings.method.name == "online_em"
    ):
        name = "hybrid" if "correction" in keys else "physics"
        trains = "walk" not in keys and _may_shoot(settings.method) and name == "physics"
        name = "network" if trains and is_network(data.system, given.get("learn")) else name
        adds = not (
            data.is_twin or observed.grid or "walk" in keys or lookup("dynamics", name).needs_shooting(given)
        )
    elif observed.grid:
        linear = {"modes", "amplitudes"} & keys or (settings.data.remove not in (None, "mean") and not keys)
        name = "modes" if linear else "pde" if {"degree", "order"} & keys else "conv" if keys else "field"
        if name == "field" or (linear and not keys):
            searched = chooses_model(replace(settings, dynamics=Part(given, name=name)), Library)
            ruled_out = settings.model or not searched or field_obstacle(data)
            name = "conv" if ruled_out else name
        if keys <= {"substeps"} and data.system and not data.system.is_local:
            name = "spectral"
        adds = name == "conv" and not (keys or settings.model)
    elif keys & (FORMULA_KEYS | {"bumps"}) or (
        open_search and not settings.model and keys <= {"substeps", "integrator"}
    ):
        name, adds = "library", not settings.model
        additions["bumps"] = not keys & FORMULA_KEYS
    else:
        name = (
            "delay" if traits.hidden and traits.even_steps and not traits.hidden % observed.size else "dense"
        )
        adds = not (keys or settings.model)
    return Part(additions if adds and settings.method.name == "em" else {}, **{**given, "name": name})


def _may_shoot(method: Part) -> bool:
    """Whether it is shooting, or EM with no key that says how it is to run."""
    usual = defaults_of(lookup("method", "em")) if method.name == "em" else {}
    own = (
        value == usual.get(key)
        for key, value in method.options.items()
        if key not in ("iterations", "budget")
    )
    return method.name == "shooting" or (method.name == "em" and all(own))


def shooting_for(method: Part) -> Part:
    """In the place of such an EM, with the limits that the user has set."""
    if method.name != "em" or not _may_shoot(method):
        return method
    usual = defaults_of(lookup("method", "em"))
    return Part({key: value for key, value in method.options.items() if value != usual[key]}, name="shooting")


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

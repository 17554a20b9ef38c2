"""Q and R as ``model_error`` and ``obs_error`` give them, or their first guesses."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from surrogate.data.io.series import field_position
from surrogate.data.layout import Layout
from surrogate.errors import InputError
from surrogate.model.blueprint import Blueprint
from surrogate.model.fitted import FittedModel
from surrogate.model.settings import ErrorSettings, Settings
from surrogate.registry import Positive
from surrogate.statespace.covariances.base import Covariance, variance_floor
from surrogate.statespace.covariances.structures import structured

FIRST_FLOOR = 0.1
"""As a share of the stated variance."""


def guess_errors(model: FittedModel, settings: Settings, roughness: Tensor) -> None:
    """Give the model its first Q and R. ``roughness`` is the (observed,) mean squared change between rows."""
    state, observed, scale = model.state_layout, model.observed_layout, model.state_scaling.scale
    roughness, hidden = roughness.clamp(min=1e-6), settings.state.hidden * state.sites
    changes = roughness if state.size == observed.size else roughness.mean().expand(state.size)
    if hidden and not model.dynamics.delayed and not isinstance(settings.model_error.std, list | dict):
        # Hidden variables have no units, so one number for all means what it does for a typical observed one.
        scale = torch.cat([scale[:-hidden], scale[:-hidden].log().mean().exp().expand(hidden)])
    variances = model.dynamics.first_model_error(changes)
    model.space.set_variable_error(_covariance("model_error", settings.model_error, variances, scale, state))
    model.space.obs_error = _obs_error(model.blueprint, settings.obs_error, roughness / 4)


def _obs_error(plan: Blueprint, section: ErrorSettings, variances: Tensor) -> Covariance:
    layout, scale, stated = plan.observed_layout, plan.observed_scaling.scale, plan.stated_variances
    if stated is None:
        return _covariance("obs_error", section, variances, scale, layout)
    if plan.adjustment is None and isinstance(section.std, dict):
        for name in (
            name
            for name in section.std
            if stated[field_position(layout, name, "obs_error.std") * layout.sites]
        ):
            raise InputError(
                f"obs_error.std and obs_error.columns both give the error of {name}. Drop one, or make the "
                "first a floor with obs_error.adjust=floor."
            )
        section = replace(section, std=dict.fromkeys(plan.error_columns or (), 0.0) | section.std)
    if plan.adjustment or not stated.all():
        variances = _covariance("obs_error", section, variances, scale, layout).variances().detach()
    if section.std is None or plan.adjustment is None:
        first = {None: 0.0, "floor": FIRST_FLOOR, "scale": 1.0}[plan.adjustment] * stated
        variances = torch.where(stated > 0, first, variances)
    error = structured(plan.obs_error, variances, scale, layout.grid, plan.stated_part)
    return error.requires_grad_(bool(section.learn))


def _covariance(
    key: str, section: ErrorSettings, variances: Tensor, scale: Tensor, layout: Layout
) -> Covariance:
    structure, learn = section.structure, bool(section.learn)
    assert structure is not None
    if section.std is not None:
        std = scale.new_tensor(_per_entry(f"{key}.std", section.std, layout))
        variances = (std / scale) ** 2 * (variances > 0)
        if key == "obs_error" or learn or structure in ("full", "smooth"):
            variances = variances.clamp(min=variance_floor(torch.float64))
        if (
            not learn
            and structure in ("scalar", "field", "smooth")
            and (std.view(-1, layout.sites).diff().any() or (structure == "scalar" and std.diff().any()))
        ):
            raise InputError(
                f"{key}.std differs between variables, which {key}.structure={structure} cannot hold. Use diagonal."
            )
    elif learn and structure not in ("diagonal", "scalar"):
        variances = variances.clamp(min=1e-6)
    elif not learn:
        raise InputError(f"{key}.learn=false needs the value to keep. Give {key}.std.")
    return structured(structure, variances, scale, layout.grid).requires_grad_(learn)


def _per_entry(key: str, given: Positive | list[float] | dict[str, float], layout: Layout) -> list[float]:
    """One number for all, or one for each field by name or in order, or one for each entry."""
    if isinstance(given, dict):
        by_field = {field_position(layout, name, key): value for name, value in given.items()}
        if absent := [name for i, name in enumerate(layout.fields) if i not in by_field]:
            raise InputError(f"{key} lacks {', '.join(absent)}. Give a value for every variable.")
        given = [by_field[i] for i in range(len(layout.fields))]
    values = given if isinstance(given, list) else [given]
    if len(values) not in (1, len(layout.fields), layout.size):
        raise InputError(
            f"{key} has {len(values)} numbers. Give one, or one for each of {', '.join(layout.fields)}."
        )
    return np.repeat(values, layout.size // len(values)).tolist()

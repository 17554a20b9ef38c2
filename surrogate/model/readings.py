"""The law of a record's errors under a model, and which filters and smoothers can take it."""

import torch

from surrogate.data.angles import crossings
from surrogate.data.observations import Observations
from surrogate.errors import InputError
from surrogate.model.blueprint import Blueprint
from surrogate.statespace.readings import ErrorLaw


def law_of(plan: Blueprint, observations: Observations) -> ErrorLaw | None:
    """An angle needs no wrapping in the filter for as long as it stays within half a turn of its mean."""
    wraps = crossings(observations, plan.observed_scaling).any()
    return error_law(plan, observations.censoring is not None, bool(wraps))


def error_law(plan: Blueprint, censored: bool, wraps: bool) -> ErrorLaw | None:
    """For readings that may be ``censored``, or go round. None where every error is N(0, R)."""
    scaling, stated = plan.observed_scaling, plan.stated_variances
    wraps = wraps and scaling.period is not None and plan.state_scaling.period is not None
    if censored or plan.spikes or stated is not None:
        require_matching(plan)
    elif not wraps or _obstacle(plan):
        return None
    stated = torch.zeros_like(scaling.scale) if stated is None else stated
    return ErrorLaw(stated, scaling.turn * wraps, plan.adjustment == "scale", plan.spikes)


def require_matching(plan: Blueprint) -> None:
    """Refuse the parts that cannot give each reading an error of its own."""
    if obstacle := _obstacle(plan):
        kinds = {"obs_error.columns": plan.error_columns, "obs_error.spikes": plan.spikes}
        kind = next((key for key, given in kinds.items() if given), "censored readings")
        raise InputError(f"{obstacle[0]} cannot take {kind}. Train with {obstacle[1]}.")


def _obstacle(plan: Blueprint) -> tuple[str, str] | None:
    """The setting, and one that would do."""
    if plan.obs_error not in ("scalar", "field", "diagonal"):
        return f"obs_error.structure={plan.obs_error}", "obs_error.structure=diagonal"
    if plan.smoother["name"] not in ("enrts", "enks"):
        return f"smoother={plan.smoother['name']}", "smoother=enrts"
    return ("filter=vmpf", "another filter") if plan.filter["name"] == "vmpf" else None

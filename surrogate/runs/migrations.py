"""Bringing the content of an older stored file up to the present format."""

from typing import Any

import torch

from surrogate.data.time.background import Background
from surrogate.dynamics.scaling import Scaling

Content = dict[str, Any]

_EM_GROUPS = {
    "fit": ("log_likelihood", "observations", "loss", "seams"),
    "trial": ("proposal", "rejections", "small_gains"),
    "validation": ("stage", "stage_began", "unit", "best_strength", "best_parameters", "best_scores"),
    "newton": ("score", "information", "origin", "damping", "promised", "reach", "stretch", "exact"),
}
_EM_NAMES = {
    "seams": "seam_mismatch",
    "stage": "level",
    "stage_began": "began",
    "unit": "unit_precision",
    "promised": "predicted_gain",
    "reach": "step_size",
    "stretch": "over_relaxation",
    "exact": "exact_score",
}
_OTHER_NAMES = {"reach": "trust_radius", "strides": "last_step"}


def migrate(stored: Content) -> Content:
    """Convert, in place, what a ``model.pt`` or ``last.ckpt`` of any format up to the present one holds."""
    for convert in _CONVERSIONS[stored["format_version"] - 1 :]:
        convert(stored)
        stored["format_version"] += 1
    return stored


def _from_1(stored: Content) -> None:
    """Format 2 has other names for the learners' progress, and groups that of EM by stage."""
    if "state_dict" not in stored:
        return
    state = stored["state_dict"]["_extra_state"]
    old, groups = state["progress"], {}
    for group, names in _EM_GROUPS.items() if "promised" in old else ():
        groups[group] = {_EM_NAMES.get(name, name): old.pop(name) for name in names}
    state["progress"] = {_OTHER_NAMES.get(name, name): value for name, value in old.items()} | groups


def _from_2(stored: Content) -> None:
    """Format 3 keeps a search's fits by what each started from, and a field's full model beside its plain one.

    The fits of format 2 do not say what they started from, so a search that was stopped makes them again.
    """
    if "progress" in stored:
        stored["search"] = {"fits": {}, "cut_short": [], "omitted": [], "progress": stored.pop("progress")}
    elif "origin" in stored:
        stored["before_split"] = True
    elif "full" in (stored.get("blueprint", {}).get("dynamics", {}).get("law") or {}):
        _split_field(stored)


def _split_field(stored: Content) -> None:
    plan, weights = stored["blueprint"], stored["weights"]
    shapes, layout, size = plan["dynamics"]["law"], plan["state_layout"], len(plan["state_scaling"]["scale"])
    shape, hidden = shapes.pop("full"), len(weights["initial_mean"]) - size
    inputs = Background(**plan["background"]).names if plan["background"] else []

    def moved(*pairs: tuple[str, str]) -> Content:
        return {
            new + name[len(old) :]: value
            for old, new in pairs
            for name, value in weights.items()
            if name.startswith(old)
        }

    kept = ((name, name) for name in ("model_error.", "obs_error.", "initial_"))
    full = moved(("dynamics.", "dynamics.plain."), *kept)
    if hidden:
        full["model_error.second.log_variance"] = full["model_error.second.log_variance"].repeat(hidden)
        full["model_error.second.groups"] = torch.arange(hidden, device="cpu")
    own = {
        "dynamics": plan["dynamics"] | {"law": {"plain": shape}},
        "state_layout": layout
        | {"fields": [*layout["fields"], *(f"{f}_memory" for f in layout["fields"] if hidden)]},
        "state_scaling": {
            name: part.repeat(1 + bool(hidden)) for name, part in plan["state_scaling"].items()
        },
        "input_names": inputs,
        "input_scaling": Scaling.identity(len(inputs)).parts,
        "noisy": (0, size),
        "additions": ("background",) * bool(inputs) + ("running mean",) * bool(hidden),
    }
    stored["full"] = {"blueprint": plan | own, "weights": full, "weight_covariance": None}
    laws = ((f"plain_dynamics.{name}", f"dynamics.{name}") for name in ("plain.", "shared"))
    stored["weights"] = moved(*laws, ("plain_error.", "model_error."), ("obs_error.", "obs_error."))
    stored["weights"] |= {
        name: value[:size] for name, value in weights.items() if name.startswith("initial_")
    }
    stored["blueprint"] = plan | {"background": None}


_CONVERSIONS = [_from_1, _from_2]
"""Each takes a format to the next, from format 1 on."""

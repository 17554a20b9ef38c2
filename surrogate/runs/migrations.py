"""Bringing the content of an older stored file up to the present format."""

from typing import Any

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


_CONVERSIONS = [_from_1]
"""Each takes a format to the next, from format 1 on."""

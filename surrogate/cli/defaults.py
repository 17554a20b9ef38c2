"""The choices that a configuration leaves open, made from the data and written into it."""

import math

import numpy as np

from surrogate.cli.config import Config
from surrogate.data.layout import Layout
from surrogate.data.observations import Observations
from surrogate.data.scaling import Climate
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.evaluation.subject import LARGE_STATE
from surrogate.registry import Count, Natural, checked, with_defaults
from surrogate.statespace.covariances.structures import Structure


def choose_dynamics(
    config: Config, observations: Observations, climate: Climate, twin: System | None
) -> None:
    section, layout = config["dynamics"], observations.layout
    even = bool(np.isin(observations.gaps, (0, 1)).all())
    hidden = checked("state.hidden", config["state"]["hidden"], Natural)
    if section["name"] == "auto":
        calibrates = {"learn", "walk", "guess"} & set(section) or (
            config["model"] and config["method"]["name"] == "online_em"
        )
        networks = (
            "conv" if layout.grid else "delay" if hidden and even and not hidden % layout.size else "dense"
        )
        section["name"] = "physics" if calibrates else networks
    if section["name"] == "delay":
        section.setdefault("layers", [12, 12])
    section = config["dynamics"] = with_defaults("dynamics", section)
    if section["name"] == "delay":
        if not even or config["state"]["operator"] is not None:
            raise InputError(
                "dynamics=delay needs even steps and no state.operator. Use dynamics=dense with state.hidden."
            )
        default = 1 + hidden // layout.size if hidden else max(2, 20 // layout.size)
        section["lags"] = checked("dynamics.lags", section["lags"] or default, Count)
        config["state"]["hidden"] = (section["lags"] - 1) * layout.size
        if hidden not in (0, config["state"]["hidden"]):
            raise InputError(
                f"state.hidden={hidden} does not fit {section['lags']} lags of {layout.size} variables. Drop it."
            )
    if section.get("integrator", "") is None:
        # No flow shrinks a state to under 0.27 of itself in one RK4 step, or flips its sign.
        jumpy = (twin is None and climate.roughness.max() > 1.4) or config["state"]["hidden"]
        section["integrator"] = "euler" if even and (jumpy or section["name"] == "linear") else "rk4"
    needs = twin.network if twin else {}
    if section.get("radius", 0) is None and section["name"] in ("conv", "local", "sleek"):
        section["radius"] = needs.get("radius")
    if section.get("substeps", 0) is None and section["name"] not in ("physics", "hybrid"):
        section["substeps"] = (
            math.ceil(needs.get("substeps", 1) * observations.step / twin.interval - 1e-9) if twin else 1
        )


def choose_assimilation(config: Config, state: Layout) -> None:
    if config["filter"]["name"] == "auto":
        config["filter"]["name"] = "letkf" if state.grid and state.size > LARGE_STATE else "symmetric"
    for group in ("filter", "smoother", "method"):
        config[group] = with_defaults(group, config[group])


def choose_errors(config: Config, state: Layout, observed: Layout, is_twin: bool) -> None:
    obs_error = config["obs_error"]
    if is_twin and obs_error["std"] is None and not obs_error["learn"]:
        obs_error["std"] = config["data"]["noise"]
    for key, layout in (("model_error", state), ("obs_error", observed)):
        section = config[key]
        learn = checked(f"{key}.learn", section["learn"], bool | None)
        section["learn"] = section["std"] is None if learn is None else learn
        few = layout.size <= 20 and config["dynamics"]["name"] != "delay"
        correlated = key == "model_error" and section["learn"] and few
        per_site = isinstance(section["std"], list) and len(section["std"]) > len(layout.fields)
        default = "field" if layout.grid and not per_site else "full" if correlated else "diagonal"
        may_be_smooth = key == "model_error" and _smooth_error_works(config)
        if may_be_smooth and section["learn"] and default == "field" and not is_twin:
            default = "smooth"
        section["structure"] = checked(f"{key}.structure", section["structure"] or default, Structure)
        if section["structure"] == "smooth" and not may_be_smooth:
            raise InputError(
                f"{key}.structure=smooth is only for the model error, with filter=letkf, method=em and no "
                "hidden variables. Use field or banded."
            )


def _smooth_error_works(config: Config) -> bool:
    return (config["filter"]["name"], config["method"]["name"]) == ("letkf", "em") and not config["state"][
        "hidden"
    ]

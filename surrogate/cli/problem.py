"""From a configuration to what is to be solved: the data, and a first guess of the model."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from surrogate.cli.config import Config, default_of
from surrogate.cli.covariances import first_covariance
from surrogate.cli.defaults import choose_assimilation, choose_dynamics, choose_errors
from surrogate.cli.state import describe_state
from surrogate.data.io.reading import read
from surrogate.data.observations import Observations
from surrogate.data.outliers import outlier_limits, reject_outliers
from surrogate.data.scaling import input_scaling, log_mask, measure_climate
from surrogate.data.twin.experiment import make_twin
from surrogate.dynamics.systems.base import System
from surrogate.dynamics.systems.custom import Custom
from surrogate.errors import InputError
from surrogate.jobs.memory import require_twin
from surrogate.registry import build, call, checked, with_defaults
from surrogate.runs.blueprint import Blueprint
from surrogate.runs.folder import READING_KEYS, is_twin
from surrogate.runs.surrogate import Surrogate, record_of
from surrogate.statespace.record import Record
from surrogate.usercode import Code, is_reference, split_reference

TWIN_KEYS = ("steps", "noise", "density", "model_noise", "final_model_noise", "model_correlation", "varying")


@dataclass(frozen=True)
class Problem:
    config: Config
    """With every choice that was left open filled in."""
    observations: Observations
    as_read: Observations
    """With the outliers that were rejected."""
    training_rows: int
    model: Surrogate
    record: Record
    """All rows. Learners get only ``training``."""
    truth: Tensor | None
    """Of a twin experiment, for scoring."""

    @property
    def training(self) -> Record:
        return self.record.head(self.training_rows)


def pose(config: Config, source: Any = None, code: Code = (), stored: Observations | None = None) -> Problem:
    """``source`` stands in for ``data.path``; ``code`` holds the objects that were passed from Python.

    ``stored`` holds the observations that a resumed twin began with.
    """
    config = copy.deepcopy(config)
    seed, data = checked("seed", config["seed"], Annotated[int, Field(ge=0, lt=2**32)]), config["data"]
    if config.get("model") and "name" not in config["model"]:
        raise InputError(f"model.{next(iter(config['model']))} needs a model. Name one, such as model=l96.")
    config["model"] = config.get("model") and with_defaults("model", config["model"])
    code = [*code, *code_files(config)]
    system = config["model"] and build("model", config["model"], code=code)
    observations, truth = _observe(data, data["path"] if source is None else source, system, seed)
    twin = is_twin(config)
    if stored is not None and not np.array_equal(stored.values[:], observations.values, equal_nan=True):
        # Another processor rounds differently, and chaos makes another trajectory of that.
        observations, truth = replace(observations, values=stored.values[:]), None
    rows = len(observations) if twin else _training_rows(observations, data["holdout"])

    observed = observations.layout
    log = log_mask(observed, checked("data.log", data["log"], bool | str | list[str] | None))
    sigmas = checked("data.outliers", data["outliers"], Annotated[float, Field(ge=2)] | None)
    limits = None if sigmas is None else outlier_limits(observations, rows, log, sigmas)
    as_read, observations = observations, reject_outliers(observations, limits, log, rows)
    climate = measure_climate(observations, rows, log)
    choose_dynamics(config, observations, climate, system if twin else None)
    equations = system.truncated() if system and config["dynamics"]["name"] in ("physics", "hybrid") else None
    if equations and not observations.timed and not isinstance(system, Custom):
        raise InputError(
            "The data have no times, and the equations need the time between rows. Give it as data.dt."
        )
    state = call(
        describe_state,
        "state",
        config["state"],
        observed=observed,
        scaling=climate.scaling,
        system=equations,
        code=code,
        lagged=config["dynamics"]["name"] == "delay",
    )
    choose_assimilation(config, state.layout)
    choose_errors(config, state.layout, observed, twin)
    blueprint = Blueprint(
        system=config["model"],
        **{group: config[group] for group in ("dynamics", "filter", "smoother")},
        state_layout=state.layout,
        observed_layout=observed,
        state_scaling=state.scaling,
        observed_scaling=climate.scaling,
        input_scaling=input_scaling(observations, rows),
        input_names=list(observations.input_names),
        interval=float(observations.step),
        time_unit=observations.time_unit,
        operator=state.operator,
        model_error=config["model_error"]["structure"],
        obs_error=config["obs_error"]["structure"],
        outliers=limits,
        initial=state.initial,
    )
    model = Surrogate(blueprint, code, seed + 2**30)
    # Changes between rows hold both errors and the motion itself, so half of them is a large first Q.
    roughness = climate.roughness.clamp(min=1e-6)
    moves = roughness if state.layout.size == observed.size else roughness.mean().expand(state.layout.size)
    if config["dynamics"]["name"] == "delay":
        moves = torch.where(torch.arange(len(moves), device="cpu") < observed.size, moves, 0)
    model._set_model_error(
        first_covariance(config, "model_error", moves / 2, state.scaling.scale, state.layout)
    )
    model._space.obs_error = first_covariance(
        config, "obs_error", roughness / 4, climate.scaling.scale, observed
    )
    return Problem(config, observations, as_read, rows, model, record_of(model, observations), truth)


def code_files(config: Config) -> list[str]:
    """The user's Python files that a configuration names. Trusted only where the user has just typed it."""
    named: list[Any] = [(config.get("model") or {}).get("source"), config["state"]["operator"]]
    return list(
        dict.fromkeys(split_reference(name)[0] for name in named if is_reference(name) and name[0] != "<")
    )


def _observe(
    data: Config, source: Any, system: System | None, seed: int
) -> tuple[Observations, Tensor | None]:
    twin_settings = {key: data[key] for key in TWIN_KEYS if data[key] is not None}
    if source is not None:
        for key in twin_settings:
            raise InputError(f"data.{key} is for twin experiments. With data of your own, drop it.")
        return read(source, **{key: data[key] for key in READING_KEYS if data[key] is not None}), None
    if system is None:
        raise InputError(
            "There is nothing to learn from. Give data.path=FILE, or model=l96 for a twin experiment."
        )
    for key in READING_KEYS:
        if key != "dt" and data[key] is not None:
            raise InputError(f"data.{key} describes a file. Give data.path, or drop it.")
    if data["log"]:
        raise InputError("A twin's errors add to its values, not to their logarithms. Drop data.log.")
    if data["holdout"] not in (0, default_of("data.holdout")):
        raise InputError("A twin holds nothing out, since it is scored on new states. Drop data.holdout.")
    require_twin(system.resolved, data["steps"])
    generator = torch.Generator(device="cpu").manual_seed(seed)
    twin = call(make_twin, "data", twin_settings | {"dt": data["dt"]}, system=system, generator=generator)
    data["noise"] = twin_settings.get("noise", 1.0)
    return twin.observations, twin.truth


def _training_rows(observations: Observations, holdout: Any) -> int:
    holdout = checked("data.holdout", holdout, Annotated[float, Field(ge=0, lt=1)])
    last = len(observations)
    while last > 1 and np.isnan(observations.values[last - 1 : last]).all():
        last -= 1  # Rows of future inputs are no part of the record to share out.
    rows = math.floor(last * (1 - holdout) + 1e-9)
    if np.count_nonzero(observations.gaps[:rows]) < 2:
        raise InputError(
            f"Only {rows} rows are left to learn from. Give a longer record, or lower data.holdout."
        )
    return rows

"""What evaluation and forecasting share: a finished run, opened, and other observations in its terms."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from surrogate.data.io.conforming import conform
from surrogate.data.observations import Observations
from surrogate.data.outliers import reject_outliers
from surrogate.errors import InputError
from surrogate.evaluation.subject import Subject
from surrogate.registry import Natural, checked
from surrogate.runs.folder import READING_KEYS, RunFolder
from surrogate.runs.storage import load_model
from surrogate.runs.surrogate import Surrogate, filter_of

Steps = Annotated[int, Field(ge=1, le=1_000_000)]
MemberCount = Annotated[int, Field(ge=20, le=100_000)]


def named_folder(config: Mapping[str, Any]) -> RunFolder:
    if config["run"] is None:
        raise InputError("Name the folder that training wrote, as run=DIR.")
    return RunFolder.existing(str(config["run"]))


def open_run(config: Mapping[str, Any]) -> tuple[Surrogate, RunFolder]:
    folder = named_folder(config)
    code = checked("code", config["code"], str | list[str] | None) or []
    return load_model(folder / "model.pt", Surrogate, [code] if isinstance(code, str) else code), folder


def subject_of(model: Surrogate) -> Subject:
    plan = model._blueprint
    return Subject(
        model._space,
        filter_of(model, model._space),
        plan.state_scaling,
        plan.observed_scaling,
        plan.state_layout,
        plan.observed_layout,
        plan.interval,
        plan.time_unit,
    )


def other_observations(
    model: Surrogate, folder: RunFolder, source: Any, reading: Mapping[str, Any]
) -> Observations | None:
    """``source``, read as the run's own file was unless ``reading`` says otherwise. None without a source."""
    given = {key: value for key, value in reading.items() if value is not None and key != "path"}
    if source is None:
        for key in given:
            raise InputError(f"data.{key} describes a file. Give data.path, or drop it.")
        return None
    plan, stored = model._blueprint, folder.config()["data"]
    settings = {key: stored.get(key) for key in READING_KEYS} | given
    found = conform(source, plan.observed_layout, plan.interval, plan.time_unit, plan.input_names, **settings)
    if plan.dynamics["name"] == "delay" and not np.isin(found.gaps, (0, 1)).all():
        raise InputError(
            "A model with dynamics=delay needs even steps, and these data have others. Resample them."
        )
    return reject_outliers(found, plan.outliers, plan.observed_scaling.log.numpy())


def generator_of(seed: int, stream: int = 0) -> torch.Generator:
    """Apart from the streams of training, so that no state of a twin's record is drawn again."""
    return torch.Generator(device="cpu").manual_seed(
        checked("seed", seed, Natural) + 1_000_003 * (stream + 1)
    )

"""The observations of a fit: read or simulated, split, screened and measured, once for all its models."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.data.io.reading import checked_options, read_as
from surrogate.data.observations import Observations
from surrogate.data.outliers import outlier_limits, reject_outliers
from surrogate.data.scaling import Climate, measure_climate
from surrogate.data.standard_errors import error_columns, split_errors, suggestions
from surrogate.data.transforms import choose_transforms
from surrogate.data.twin.experiment import make_twin
from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.memory import require
from surrogate.model.settings import DataSettings, Section, Settings
from surrogate.registry import build, call
from surrogate.statespace.readings import SMALLEST_OBS_VARIANCE
from surrogate.statespace.record import SPIKE_REACH, Record
from surrogate.usercode import Code, is_reference, split_reference


@dataclass(frozen=True, eq=False)
class Data:
    """What ``prepare`` gives. It depends on ``seed``, ``data.*``, ``model`` and the kinds of ``obs_error`` alone."""

    observations: Observations
    """All rows, without the rejected outliers."""
    as_read: Observations
    """With them."""
    training_rows: int
    climate: Climate
    """Of the training rows."""
    outlier_limits: list[float] | None
    system: System | None
    """The one that ``model`` names."""
    is_twin: bool
    truth: Tensor | None
    """(time, variable) of a twin experiment, for scoring alone."""
    code: Code
    """The user's objects and files that the model may need."""
    error_columns: dict[str, str] | None = None
    stated_variances: Tensor | None = None
    """These two are as in ``Blueprint``."""


def prepare(
    settings: Settings, source: Any = None, code: Code = (), stored: Observations | None = None
) -> Data:
    """Read the observations, or simulate those of a twin.

    Args:
        source: Stands in for ``data.path``.
        code: The objects that were passed from Python.
        stored: The observations that a resumed twin began with.
    """
    keys, code = settings.data, [*code, *code_files(settings)]
    system = build("model", settings.model, code=code) if settings.model else None
    source, truth = keys.path if source is None else source, None
    named, columns = settings.obs_error.columns or {}, None
    if source is None:
        if named:
            raise InputError("obs_error.columns names columns of a file. Give data.path, or drop it.")
        observations, truth = _simulate(as_twin(settings, system).data, system, settings.seed)
        rows = len(observations)
    else:
        for key in keys.twin.given:
            raise InputError(f"data.{key} is for twin experiments. With data of your own, drop it.")
        observations = read_as(
            source, replace(checked_options(keys.reading.given), errors=tuple(named.values()))
        )
        columns = error_columns(observations, named)
        observations = _noted(split_errors(observations, columns), [] if named else suggestions(observations))
        rows = _training_rows(observations, keys.holdout)
    if stored is not None and not np.array_equal(stored.values[:], observations.values, equal_nan=True):
        # Another processor rounds differently, and chaos makes another trajectory of that.
        observations, truth = replace(observations, values=stored.values[:]), None
    transforms, notes = choose_transforms(observations, rows, keys.log, source is not None and keys.angles)
    observations = _noted(observations, notes)
    limits = None if keys.outliers is None else outlier_limits(observations, rows, transforms, keys.outliers)
    screened = calm = reject_outliers(observations, limits, transforms, rows)
    if settings.obs_error.spike_share and isinstance(screened.values, np.ndarray):
        calm = reject_outliers(
            screened, outlier_limits(screened, rows, transforms, SPIKE_REACH), transforms, rows
        )
    climate = measure_climate(calm, rows, transforms, None if keys.remove is None else keys.remove != "mean")
    stated = _stated_variances(screened, rows, climate.scaling, columns) if columns else None
    return Data(
        screened, observations, rows, climate, limits, system, source is None, truth, code, columns, stated
    )


def as_twin(settings: Settings, system: System | None) -> Settings:
    """With the system's own choices for the twin's keys that are left open."""
    twin = settings.data.twin
    usual = {key: value for key, value in (system.twin if system else {}).items() if key not in twin.given}
    return replace(settings, data=replace(settings.data, twin=Section(twin, **usual)))


def _noted(observations: Observations, notes: list[str]) -> Observations:
    new = [note for note in notes if note not in observations.notes]  # A stored record has them already.
    return replace(observations, notes=(*observations.notes, *new)) if new else observations


def _stated_variances(
    observations: Observations, rows: int, scaling: Scaling, columns: dict[str, str]
) -> Tensor:
    layout, errors = observations.layout, observations.standard_errors
    record = Record(observations.values, observations.gaps, scaling=scaling, standard_errors=errors)
    variances = record.stated_variances(0, rows)
    by_field = variances.view(rows, -1, layout.sites).nanmean((0, 2))
    for name, variance in zip(layout.fields, by_field, strict=True):
        if name in columns and variance.isnan():
            raise InputError(
                f"{columns[name]} has no standard error for any training value of {name}. See to obs_error.columns."
            )
    return by_field.clamp(min=SMALLEST_OBS_VARIANCE).nan_to_num().repeat_interleave(layout.sites)


def code_files(settings: Settings) -> list[str]:
    """The user's Python files that the settings name. Trusted only where the user has just typed them."""
    named: list[Any] = [settings.model and settings.model.get("source"), settings.state.operator]
    named.append(settings.dynamics.get("correction"))
    return list(
        dict.fromkeys(split_reference(name)[0] for name in named if is_reference(name) and name[0] != "<")
    )


def _simulate(keys: DataSettings, system: System | None, seed: int) -> tuple[Observations, Tensor]:
    if system is None:
        raise InputError(
            "There is nothing to learn from. Give data.path=FILE, or model=l96 for a twin experiment."
        )
    for key in keys.reading.given:
        if key != "dt":
            raise InputError(f"data.{key} describes a file. Give data.path, or drop it.")
    if keys.log:
        raise InputError("A twin's errors add to its values, not to their logarithms. Drop data.log.")
    if keys.angles:
        raise InputError("A twin's values do not wrap. Drop data.angles.")
    if keys.holdout not in (0, DataSettings.holdout):
        raise InputError("A twin holds nothing out, since it is scored on new states. Drop data.holdout.")
    size = system.resolved
    if isinstance(steps := keys.twin.get("steps"), int | None):
        # The truth, the observations, and three temporary arrays of their size.
        require({"the twin": (5 * 8 * size * (steps or 5000), "lower data.steps or model.size")})
    generator = torch.Generator(device="cpu").manual_seed(seed)
    twin = call(make_twin, "data", keys.twin.given | keys.reading.given, system=system, generator=generator)
    return twin.observations, twin.truth


def _training_rows(observations: Observations, holdout: float) -> int:
    last = len(observations)
    while last > 1 and np.isnan(observations.values[last - 1 : last]).all():
        last -= 1  # Rows of future inputs are no part of the record to share out.
    rows = math.floor(last * (1 - holdout) + 1e-9)
    if np.count_nonzero(observations.gaps[:rows]) < 2:
        raise InputError(
            f"Only {rows} rows are left to learn from. Give a longer record, or lower data.holdout."
        )
    return rows

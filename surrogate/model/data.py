"""The observations of a fit: read or simulated, split, screened and measured, once for all its models."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate.data.io.reading import read
from surrogate.data.observations import Observations
from surrogate.data.outliers import outlier_limits, reject_outliers
from surrogate.data.scaling import Climate, log_mask, measure_climate
from surrogate.data.twin.experiment import make_twin
from surrogate.dynamics.systems.base import System
from surrogate.errors import InputError
from surrogate.memory import require
from surrogate.model.settings import DataSettings, Settings
from surrogate.registry import build, call
from surrogate.usercode import Code, is_reference, split_reference


@dataclass(frozen=True, eq=False)
class Data:
    """What ``prepare`` gives. It depends on ``seed``, ``data.*`` and ``model``, and on no other setting."""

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
    if source is None:
        observations, truth = _simulate(keys, system, settings.seed)
        rows = len(observations)
    else:
        for key in keys.twin.given:
            raise InputError(f"data.{key} is for twin experiments. With data of your own, drop it.")
        observations = read(source, **keys.reading.given)
        rows = _training_rows(observations, keys.holdout)
    if stored is not None and not np.array_equal(stored.values[:], observations.values, equal_nan=True):
        # Another processor rounds differently, and chaos makes another trajectory of that.
        observations, truth = replace(observations, values=stored.values[:]), None
    log = log_mask(observations.layout, keys.log)
    limits = None if keys.outliers is None else outlier_limits(observations, rows, log, keys.outliers)
    screened = reject_outliers(observations, limits, log, rows)
    climate = measure_climate(screened, rows, log)
    return Data(screened, observations, rows, climate, limits, system, source is None, truth, code)


def code_files(settings: Settings) -> list[str]:
    """The user's Python files that the settings name. Trusted only where the user has just typed them."""
    named: list[Any] = [settings.model and settings.model.get("source"), settings.state.operator]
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

"""What a record's inputs can tell a model, and further ones that follow from them and from the times."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.observations import Observations
from surrogate.data.time.axis import season_of, seasonal_inputs
from surrogate.data.time.background import Background
from surrogate.data.time.calendars import SECONDS, clock, is_dated
from surrogate.errors import InputError

TREND = "time[years]"
"""The input that counts the years since 2000."""
_LAGGED = re.compile(r"(.*)\[-(\d+)\]", re.DOTALL)


def forcings_of(names: Sequence[str]) -> list[str]:
    """Those of a model's inputs that do not follow from the times."""
    harmonics = {f"{wave}({period})" for period in season_of(names) for wave in ("sin", "cos")}
    return [name for name in names if name not in harmonics and name != TREND]


def calendar_inputs(times: NDArray[Any], time_unit: str, names: Sequence[str]) -> NDArray[np.float64]:
    """The (time, name) values of these seasonal harmonics, and of the trend."""
    harmonics, seasonal = seasonal_inputs(times, time_unit, season_of(names))
    columns = dict(zip(seasonal, harmonics.T, strict=True))
    if TREND in names:
        columns[TREND] = clock(times, "second") / SECONDS["year"] - 30
    return np.array([columns[name] for name in names]).reshape(len(names), len(times)).T


def unlearned_inputs(own: Observations, rows: int, used: Observations | None = None) -> list[str]:
    """A warning for each input that is constant in the first ``rows``; with ``used``, if it has other values there."""
    notes = []
    for name in forcings_of(own.input_names):
        assert own.inputs is not None
        level = (values := own.inputs[:rows, own.input_names.index(name)])[0]
        later = None if used is None or used.inputs is None else used.inputs[:, used.input_names.index(name)]
        if (values == level).all() and (later is None or (later != level).any()):
            notes.append(
                f"The input {name} is {level:g} in all training rows, so its effect was not learned, and results "
                "for other values cannot be trusted. Train on rows in which it varies, as with a lower data.holdout."
            )
    return notes


def lagged_name(name: str, lag: int) -> str:
    """What the value of so many rows before is called."""
    return f"{name}[-{lag}]"


def one_time(time: Any) -> NDArray[Any]:
    """A number, a date or its text, as the (1,) times of a record. A date with a zone is in UTC."""
    if isinstance(time, int | float | np.number) or hasattr(time, "calendar"):
        return np.array([time])
    try:
        return np.array([pd.Timestamp(time).to_datetime64()])
    except (TypeError, ValueError):
        raise InputError(
            f"time={time} is neither a number nor a date. Give one such as '2020-03-01'."
        ) from None


def next_inputs(
    names: Sequence[str],
    given: Sequence[float],
    before: dict[str, float],
    times: NDArray[Any] | None,
    time_unit: str,
    background: Background | None,
) -> list[float]:
    """One row of these inputs. The first few are ``given``; the rest follow from its time and the row ``before``."""
    values, features = dict(zip(names, given, strict=False)), background.names if background else []
    dated = features or [name for name in names if name not in forcings_of(names)]
    for name in names[len(given) :]:
        if lagged := _LAGGED.fullmatch(name):
            source = lagged[1] if lagged[2] == "1" else lagged_name(lagged[1], int(lagged[2]) - 1)
            values[name] = before.get(source, values[lagged[1]])
        elif name not in dated:
            raise InputError(f"This model needs the input {name} too. Pass all of yours as inputs=...")
        elif times is None or not (background or is_dated(times)):
            raise InputError(f"This model's input {name} follows from the date. Pass that as time=...")
        else:
            own = (
                background.features(times, time_unit)
                if background
                else calendar_inputs(times, time_unit, dated)
            )
            values[name] = float(own[0, dated.index(name)])
    return list(values.values())


def with_inputs(observations: Observations, names: Sequence[str]) -> Observations:
    """With these inputs: its own, then those that follow from the times, and earlier values of its own.

    Before a series begins, an input is taken to have had its first value.
    """
    own, given = observations.input_names, observations.inputs
    if tuple(names) == own:
        return observations
    dated = [name for name in names if name not in forcings_of(names)]
    columns = dict(
        zip(dated, calendar_inputs(observations.times, observations.time_unit, dated).T, strict=True)
    )
    columns |= {} if given is None else dict(zip(own, given.T, strict=True))
    rows = np.arange(len(observations))
    firsts = np.maximum.accumulate(rows * (observations.gaps == 0))
    for name in names:
        if name not in columns and (found := _LAGGED.fullmatch(name)):
            columns[name] = columns[found[1]][np.maximum(rows - int(found[2]), firsts)]
    return replace(
        observations, inputs=np.column_stack([columns[name] for name in names]), input_names=tuple(names)
    )

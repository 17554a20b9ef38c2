"""A forecast from the latest observations, in the user's units, names and dates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from surrogate.data.inputs import calendar_inputs, forcings_of
from surrogate.data.layout import Layout
from surrogate.data.observations import Observations
from surrogate.data.time.axis import future_times
from surrogate.data.time.zones import show_local, show_time, zone_of
from surrogate.dynamics.scaling import Scaling
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.forecast.ensembles import Members, in_order, quantiles
from surrogate.model.fitted import FittedModel

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
KINDS = {"": "the true state", "observed_": "future observations, their error included"}
"""The prefix of each set of arrays, and what they forecast."""


@dataclass(frozen=True)
class Future:
    """The rows that a forecast runs through."""

    times: NDArray[Any]
    gaps: NDArray[np.float64]
    inputs: NDArray[np.float64] | None
    """(1 + step, input) in the user's units, from the origin on."""


def latest_row(observations: Observations, start: int, stop: int) -> int:
    """The last of these rows that holds an observation."""
    for row in range(stop - 1, start - 1, -1):
        if not np.isnan(observations.values[row : row + 1]).all():
            return row
    raise InputError("This series has no observation to start from. Name another with series=...")


def future_of(observations: Observations, origin: int, stop: int, steps: int) -> Future:
    """Seasons follow from the dates. Forcings come from the rows after the origin and before ``stop``."""
    names, known = observations.input_names, observations.inputs
    times = future_times(observations, origin, steps)
    if known is None:
        return Future(times, np.ones(steps), None)
    if forcings := forcings_of(names):
        forcings = [name for name in forcings if not name.startswith(tuple(f"{one}[-" for one in forcings))]
        require_inputs(observations, origin, min(stop, origin + 1 + steps))
        if (given := stop - 1 - origin) < steps:
            last = show_time(observations.times[origin], observations.layout.timezone)
            raise InputError(
                f"The forecast needs {', '.join(forcings)} for {steps} steps after the last observation, at "
                f"{last}, and the data give {given}. Add rows that hold the "
                "future inputs and leave the observations blank, and name that file with data.path=..."
                + f" Or ask for steps={given}."
                * (given > 0)
            )
        rows = slice(origin + 1, origin + 1 + steps)
        return Future(observations.times[rows], observations.gaps[rows], known[origin : rows.stop])
    ordered = calendar_inputs(times, observations.time_unit, names)
    return Future(times, np.ones(steps), np.vstack([known[origin], ordered]))


def require_inputs(observations: Observations, origin: int, stop: int) -> None:
    """Refuse a blank input in the rows after the origin. Between observations one is interpolated."""
    blank = observations.blank_inputs
    for given in [] if blank is None else np.flatnonzero(blank[origin + 1 : stop])[:1]:
        time = show_time(observations.times[origin + 1 + given], observations.layout.timezone)
        raise InputError(
            f"An input is blank at {time}, after the last observation, and future inputs are not guessed. Fill in "
            f"every input there{f', or stop after {given} steps' * bool(given)}."
        )


def forecast_dataset(
    fitted: FittedModel, members: Members, future: Future, inputs: Tensor | None
) -> xr.Dataset:
    """Run the members of one origin on. ``inputs`` are the future's, standardized."""
    summaries: dict[str, list[NDArray[np.float64]]] = {prefix: [] for prefix in KINDS}
    for k, gap in enumerate(future.gaps.tolist()):
        members.advance(None if inputs is None else inputs[k : k + 2].reshape(1, 1, -1).to(fitted.like), gap)
        state = _summary(fitted.state_scaling.gather(fitted.variables(members.states)), fitted.state_scaling)
        observed = _summary(members.observations(), fitted.observed_scaling)
        if members.lost.double().mean() > 0.5 or not (
            np.isfinite(state).all() and np.isfinite(observed).all()
        ):
            raise DivergenceError(
                f"Most members have blown up by step {k + 1}: the model is unstable from this state. "
                + (f"Ask for steps={k} or fewer, or train" if k else "Train")
                + f" a simpler one, such as dynamics={'modes' if fitted.state_layout.grid else 'linear'}."
            )
        summaries[""].append(state)
        summaries["observed_"].append(observed)
    state_arrays = _labelled(np.stack(summaries[""]), fitted.state_layout, future.times)
    observed_arrays = _labelled(np.stack(summaries["observed_"]), fitted.observed_layout, future.times)
    if fitted.observed_layout.fields != fitted.state_layout.fields:
        observed_arrays = observed_arrays.rename(variable="observed_variable")
    result = xr.Dataset(attrs={"members": members.lost.shape[1], "members_lost": int(members.lost.sum())})
    for (prefix, kind), arrays in zip(KINDS.items(), (state_arrays, observed_arrays), strict=True):
        for name, array in arrays.items():
            result[f"{prefix}{name}"] = array.assign_attrs(description=f"{name} of {kind}")
    return result.assign_coords(lead=("time", np.cumsum(future.gaps)))


@np.errstate(over="ignore", invalid="ignore")
def _summary(members: Tensor, scaling: Scaling) -> NDArray[np.float64]:
    """An angle's mean is in the data's range. Its quantiles lie around that in order, if need be past the ends."""
    values = scaling.restore(members[0].double())
    mean = values.mean(0)
    ordered = in_order(values if scaling.period is None else values + (scaling.in_range(mean) - mean))
    return np.vstack([ordered.mean(-1), ordered.std(-1), quantiles(ordered, LEVELS).T])


def _labelled(summaries: NDArray[np.float64], layout: Layout, times: NDArray[Any]) -> xr.Dataset:
    return xr.Dataset(
        {
            "mean": layout.label(summaries[:, 0], time=times),
            "spread": layout.label(summaries[:, 1], time=times),
            "quantiles": layout.label(summaries[:, 2:], time=times, quantile=list(LEVELS)),
        }
    )


def forecast_table(forecast: xr.Dataset) -> pd.DataFrame:
    """A forecast without a grid, as one row for each kind, time and variable."""
    parts = []
    for prefix, kind in zip(KINDS, ("state", "observation"), strict=True):
        mean = forecast[f"{prefix}mean"]
        names = [_as_text(str(name)) for name in mean[mean.dims[1]].values]
        columns = {
            "time": np.repeat(show_local(forecast["time"].values, zone_of(forecast)), len(names)),
            "variable": names * len(mean),
            "kind": kind,
            "mean": mean.values.ravel(),
            "spread": forecast[f"{prefix}spread"].values.ravel(),
        }
        for level in LEVELS:
            columns[f"q{100 * level:02.0f}"] = (
                forecast[f"{prefix}quantiles"].sel(quantile=level).values.ravel()
            )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _as_text(name: str) -> str:
    """Spreadsheets take a cell that starts with one of these signs for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name

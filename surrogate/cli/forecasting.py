"""The forecasting job: from a run and the latest observations to ``forecast.nc``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surrogate.cli.opening import MemberCount, Steps, generator_of, open_run, other_observations, subject_of
from surrogate.data.observations import Observations
from surrogate.data.time.calendars import show
from surrogate.errors import InputError
from surrogate.evaluation.forecast.continuation import continued
from surrogate.evaluation.forecast.dataset import forecast_dataset, forecast_table, future_of, latest_row
from surrogate.evaluation.forecast.ensembles import Members, Tracker, warm_up_rows
from surrogate.evaluation.forecast.fan_chart import draw_forecast
from surrogate.evaluation.report.drawing import png
from surrogate.registry import checked, suggest
from surrogate.runs.folder import RunFolder
from surrogate.runs.surrogate import Surrogate, record_of

MAX_VALUES = 200_000_000


@dataclass(frozen=True)
class Outlook:
    forecast: xr.Dataset
    past: xr.DataArray
    """The observations that lead up to it."""


def forecast(config: dict[str, Any], console: Console) -> None:
    model, folder = open_run(config)
    newer = other_observations(model, folder, config["data"]["path"], config["data"])
    outlook = look_ahead(
        model, folder, newer, *(config[key] for key in ("steps", "members", "series", "seed"))
    )
    out = RunFolder(str(config["out"])) if config["out"] else folder
    result, written = outlook.forecast, ["forecast.nc", "forecast.png"]
    with out.locked():
        with out.writing("forecast.nc") as path:
            result.to_netcdf(path)
        with out.writing("forecast.png") as path:
            path.write_bytes(png(draw_forecast, result, outlook.past))
        if model._blueprint.state_layout.grid is None and model._blueprint.observed_layout.grid is None:
            written.insert(1, "forecast.csv")
            out.write_text("forecast.csv", forecast_table(result).to_csv(index=False, lineterminator="\n"))
    if "notes" in result.attrs:
        console.print(result.attrs["notes"])
    times = result["time"].values
    console.print(
        f"Forecast from the observations up to {result.attrs['origin']}: {len(times)} steps, to "
        f"{show(times[-1])}, with {result.attrs['members']} members."
    )
    if "forecast.csv" in written:
        console.print("Mean and 90 % interval of future observations:", _preview(result), sep="\n")
    console.print(
        "mean, spread and quantiles are of the true state; the observed_ ones add the observation error.\n"
        f"Results are in {out.path}: {', '.join(written)}."
    )


def look_ahead(
    model: Surrogate,
    folder: RunFolder,
    newer: Observations | None,
    steps: int,
    members: int | None = None,
    series: str | int | None = None,
    seed: int = 0,
) -> Outlook:
    """Filter the newer observations, or else the run's own, and run an ensemble on from the last of them."""
    subject, generator = replace(subject_of(model), own_record=newer is None), generator_of(seed)
    steps, size = checked("steps", steps, Steps), subject.space.size
    members = checked("members", members, MemberCount | None) or int(np.clip(400_000 // size, 100, 2000))
    if max(14 * steps, 10 * members) * size > MAX_VALUES:
        raise InputError(f"A forecast of {size} variables is too large at this size. Lower steps or members.")
    observations = folder.observations() if newer is None else newer
    if newer is not None and len(newer) < warm_up_rows(subject):
        observations = continued(folder.observations(), newer, warm_up_rows(subject))
    notes = [] if newer is None else list(observations.notes)
    record = record_of(model, observations)
    start, stop = _choose_series(record.series(), observations.series_names, series, notes)
    origin = latest_row(observations, start, stop)
    future = future_of(observations, origin, stop, steps)
    scaling = model._blueprint.input_scaling
    inputs = None if future.inputs is None else scaling.standardize(torch.tensor(future.inputs))

    tracker = Tracker(subject, record, generator)
    ensemble = Members(subject, tracker.at(start, origin), members, generator)
    result = forecast_dataset(subject, ensemble, future, inputs)
    result.attrs["origin"] = show(observations.times[origin])
    if tracker.restarts:
        last = show(observations.times[tracker.restarts[-1]])
        notes.append(f"The filter diverged and started again, last at {last}.")
    if lost := result.attrs["members_lost"]:
        notes.append(f"{lost} members blew up and were replaced, so the bands may be too narrow.")
    if notes:
        result.attrs["notes"] = "\n".join(notes)
    shown = slice(max(start, origin - min(max(3 * steps, 30), 5_000_000 // size)), origin + 1)
    past = subject.observed_layout.label(observations.values[shown], time=observations.times[shown])
    return Outlook(result, past)


def _choose_series(
    spans: list[tuple[int, int]], names: tuple[str, ...], wanted: str | int | None, notes: list[str]
) -> tuple[int, int]:
    known = list(names) if len(names) == len(spans) else [str(i) for i in range(len(spans))]
    if wanted is None:
        if len(spans) > 1:
            notes.append(
                f"Of {len(spans)} series this continues the last, {known[-1]}. series=NAME picks another."
            )
        return spans[-1]
    if str(wanted) not in known:
        raise InputError(f"series={wanted} is not in the data. {suggest(str(wanted), known[:30])}")
    return spans[known.index(str(wanted))]


def _preview(result: xr.Dataset) -> Table:
    mean, bands = result["observed_mean"], result["observed_quantiles"].values
    leads = sorted({0, len(mean) - 1})
    table = Table("", *(show(result["time"].values[k]) for k in leads), box=None)
    for i, name in enumerate(mean[mean.dims[1]].values[:12]):
        cells = (f"{mean.values[k, i]:.4g} [{bands[k, 0, i]:.4g}, {bands[k, -1, i]:.4g}]" for k in leads)
        table.add_row(Text(str(name)), *map(Text, cells))
    return table

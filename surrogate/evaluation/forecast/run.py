"""From a run and the latest observations to a forecast."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from surrogate.data.inputs import unlearned_inputs
from surrogate.data.observations import Observations, same_data
from surrogate.data.time.zones import show_time, with_local_time
from surrogate.errors import DivergenceError, InputError
from surrogate.evaluation.forecast.continuation import continued
from surrogate.evaluation.forecast.dataset import forecast_dataset, future_of, latest_row, require_inputs
from surrogate.evaluation.forecast.ensembles import Tracker, warm_up_rows
from surrogate.evaluation.forecast.simulation import simulate
from surrogate.evaluation.options import MemberCount, Steps, generator_of
from surrogate.model.fitted import FittedModel
from surrogate.registry import checked, suggest
from surrogate.runs.run import Run

MAX_VALUES = 200_000_000


def forecast_run(
    run: Run,
    newer: Observations | None,
    steps: int,
    members: int | None = None,
    series: str | int | None = None,
    seed: int = 0,
) -> tuple[xr.Dataset, xr.DataArray]:
    """Run an ensemble on from the last of the newer observations, or else of the run's own.

    Returns what ``forecast.nc`` holds, and the observations that lead up to it.
    """
    (fitted, observations, notes), generator = _prepared(run, newer), generator_of(seed)
    steps, size = checked("steps", steps, Steps), fitted.space.size
    members = checked("members", members, MemberCount | None) or int(np.clip(400_000 // size, 100, 2000))
    if max(14 * steps, 10 * members) * size > MAX_VALUES:
        raise InputError(f"A forecast of {size} variables is too large at this size. Lower steps or members.")
    record = fitted.record(observations)
    start, stop = _choose_series(record.series(), observations.series_names, series, notes)
    origin = latest_row(observations, start, stop)
    future = future_of(observations, origin, stop, steps)
    inputs = fitted.standardized_inputs(
        future.inputs, np.concatenate([observations.times[origin:][:1], future.times])
    )

    tracker = Tracker(fitted, record, generator)
    ensemble = tracker.members(start, origin, members)
    zone = observations.layout.timezone
    result = with_local_time(forecast_dataset(fitted, ensemble, future, inputs), zone)
    result.attrs["origin"] = show_time(observations.times[origin], zone)
    if tracker.restarts:
        last = show_time(observations.times[tracker.restarts[-1]], zone)
        notes.append(f"The filter diverged and started again, last at {last}.")
    if lost := result.attrs["members_lost"]:
        notes.append(f"{lost} members blew up and were replaced, so the bands may be too narrow.")
    if notes:
        result.attrs["notes"] = "\n".join(notes)
    shown = slice(max(start, origin - min(max(3 * steps, 30), 5_000_000 // size)), origin + 1)
    past = fitted.observed_layout.label(observations.values[shown], time=observations.times[shown])
    if (period := fitted.observed_scaling.period) is not None:
        past.attrs["periods"] = dict(zip(fitted.observed_layout.names, period.tolist(), strict=True))
    return result, past


def simulate_run(run: Run, newer: Observations | None, series: str | int | None = None) -> xr.DataArray:
    """The observed variables without noise, from the last observed row through the inputs of the later rows."""
    fitted, observations, notes = _prepared(run, newer)
    record, zone = fitted.record(observations), observations.layout.timezone
    start, stop = _choose_series(record.series(), observations.series_names, series, notes)
    if (origin := latest_row(observations, start, stop)) == stop - 1:
        raise InputError(
            "There is nothing to simulate, since the last row holds an observation. Keep the first observations, "
            "which set the state, and leave those of the later rows blank."
        )
    require_inputs(observations, origin, stop)
    values = simulate(fitted, record, start, origin, stop, generator_of(0))
    for lost in (~values.isfinite().all(1)).nonzero()[:1, 0].tolist():
        raise DivergenceError(
            f"The simulation blows up at {show_time(observations.times[origin + 1 + lost], zone)}: the model is "
            "unstable under these inputs. Train on inputs as large as these, or with dynamics=linear."
        )
    labelled = fitted.observed_layout.label(values, time=observations.times[origin + 1 : stop])
    result = with_local_time(labelled.to_dataset(name="simulation"), zone)["simulation"]
    result.attrs["origin"] = show_time(observations.times[origin], zone)
    return result.assign_attrs({"notes": "\n".join(notes)} if notes else {})


def _is_own(given: Observations, run: Run) -> bool:
    own = run.observations()
    return np.array_equal(given.times, own.times) and same_data(given, own)


def _prepared(run: Run, newer: Observations | None) -> tuple[FittedModel, Observations, list[str]]:
    """The model and the observations to start from, and what the user should know of them."""
    fitted = replace(run.model, own_record=newer is None or _is_own(newer, run))
    observations = run.observations() if newer is None else newer
    if newer is not None and len(newer) < warm_up_rows(fitted):
        observations = continued(run.observations(), newer, warm_up_rows(fitted))
    notes = [] if newer is None else list(observations.notes)
    if observations.inputs is not None:
        with suppress(InputError):  # A model needs neither file to forecast from other observations.
            notes += unlearned_inputs(run.observations(), run.metrics()["training_rows"], observations)
    best, cautions = fitted.best_for(observations)
    return best.seen_as(run.shown), best.with_own_inputs(observations), notes + cautions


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

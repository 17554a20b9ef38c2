"""Reading newer observations in the terms of a model that was trained on older ones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate.data.inputs import forcings_of
from surrogate.data.io.matching import match_columns
from surrogate.data.io.pooling import pool
from surrogate.data.io.reading import checked_options, read_series
from surrogate.data.io.screening import screen
from surrogate.data.io.series import UNNAMED_FIELD, Options, Origin, RawSeries, pick
from surrogate.data.layout import Layout
from surrogate.data.lazy import LazyValues, Reindexed, blocks
from surrogate.data.observations import Observations, series_rows
from surrogate.data.standard_errors import split_errors, with_error_columns
from surrogate.data.time import calendars
from surrogate.data.time.axis import season_of
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError


def conform(
    source: Any,
    layout: Layout,
    step: float,
    time_unit: str,
    input_names: Sequence[str] = (),
    error_columns: Mapping[str, str] | None = None,
    **settings: Any,
) -> Observations:
    """Observations with a trained model's layout, step and inputs, however few rows they have.

    ``source`` is whatever `read` takes, or what it returns. ``settings`` are its keywords; those that the
    model settles (``dt``, ``inputs``, ``season``) are ignored, so the training run's can be passed whole.
    ``error_columns`` names the column of each variable's standard errors.
    """
    if error_columns:
        layout = with_error_columns(layout, error_columns)
    season = tuple(season_of(input_names))
    forcings = tuple(forcings_of(input_names))
    subdaily = bool(time_unit) and step * calendars.SECONDS[time_unit] < 0.9 * calendars.SECONDS["day"]
    options = replace(
        checked_options(settings),
        dt=step,
        season=season,
        inputs=forcings,
        known=layout,
        subdaily=subdaily,
        errors=tuple(dict.fromkeys(column.partition("[")[0] for column in (error_columns or {}).values())),
    )
    notes: list[str] = []
    if isinstance(source, Observations):
        raw = _series_of(source, forcings)
    else:
        raw = _read_for_model(source, layout, options, notes)
    name = raw[0].origin.name

    columns, seen = [], False
    for one in raw:
        if layout.grid is not None and one.layout.grid is None and layout.fields == (UNNAMED_FIELD,):
            sites = list(range(one.layout.size)) if one.unnamed else list(one.layout.fields)
            one.layout = Layout(layout.fields, Grid((len(sites),), (False,)), {"site": sites})
        columns.append(match_columns(one, layout, "the model", notes))
        seen |= bool(screen(Reindexed([one.values], columns[-1:]), layout, one.origin, options).any())
        one.inputs = {key: one.inputs[pick([key], list(one.inputs), "inputs", name)[0]] for key in forcings}
        _convert_times(one, time_unit, notes)
    if not seen:
        raise InputError(f"{name} has no observations: every value that the model needs is missing.")
    if raw[0].times is None and season:
        notes.append(f"{name} has no times, so the seasonal cycle starts afresh at its first row.")
    result = split_errors(pool(raw, layout, columns, options, time_unit, notes), error_columns)
    if result.inputs is None:
        return result
    order = [result.input_names.index(name) for name in input_names]
    return replace(result, inputs=result.inputs[:, order], input_names=tuple(input_names))


def _read_for_model(source: Any, layout: Layout, options: Options, notes: list[str]) -> list[RawSeries]:
    if layout.grid is None or not options.grid:
        # The boundaries are the model's in any case: this only says whether there is a grid.
        options = replace(options, grid=("none" if layout.grid is None else "bounded",))
    if options.variables:
        with suppress(InputError):  # The newer file may lack some of the chosen variables.
            return read_series(source, options, notes)
    notes.clear()
    return read_series(source, replace(options, variables=()), notes)


def _convert_times(one: RawSeries, unit: str, notes: list[str]) -> None:
    if one.times is not None and calendars.is_dated(one.times):
        if not unit:
            raise InputError(
                f"{one.origin.name} has dates, but the model was trained on times that are bare numbers. "
                "Give such numbers, or set data.time=false if the rows are one step apart."
            )
    elif one.times is not None and one.unit and unit and one.unit != unit:
        one.times = one.times * (calendars.SECONDS[one.unit] / calendars.SECONDS[unit])
    elif one.times is not None and unit and not one.unit:
        notes.append(f"The times are bare numbers, and are taken as {unit}s, as the model's are.")
    one.unit = unit


def _series_of(observations: Observations, forcings: Sequence[str]) -> list[RawSeries]:
    """The series of a record, without the empty rows that were inserted for its own step."""
    names = list(observations.input_names)
    wanted = [names.index(name) for name in pick(forcings, names, "inputs", "The data")]
    filled = np.concatenate(
        [~np.isnan(observations.values[rows]).all(1) for rows in blocks(*observations.values.shape)]
    )
    everything = np.arange(observations.layout.size)
    raw = []
    for number, rows in enumerate(series_rows(observations.gaps)):
        if observations.timed and not wanted:
            rows = rows[filled[rows] | (rows == rows[0]) | (rows == rows[-1])]
        inputs = (
            {} if observations.inputs is None else {names[i]: observations.inputs[rows, i] for i in wanted}
        )
        if observations.blank_inputs is not None:
            # Only those of the future, since the others may be known in part.
            future = np.arange(len(rows)) > np.flatnonzero(filled[rows]).max(initial=0)
            blank = observations.blank_inputs[rows] & future
            inputs = {name: np.where(blank, np.nan, values) for name, values in inputs.items()}
        raw.append(
            RawSeries(
                Origin("The data", rows, "row"),
                Reindexed([observations.values], [everything], rows),
                observations.layout,
                observations.times[rows] if observations.timed else None,
                "" if calendars.is_dated(observations.times) else observations.time_unit,
                inputs,
                observations.series_names[number] if observations.series_names else "",
                unnamed=observations.layout.fields == tuple(f"x{i}" for i in everything),
                on_disk=isinstance(observations.values, LazyValues),
                zone=observations.layout.timezone,
                censoring=None if observations.censoring is None else observations.censoring[rows],
            )
        )
    return raw

"""Reading newer observations in the terms of a model that was trained on older ones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate.data.inputs import forcings_of
from surrogate.data.io.pipeline import pool_series, read_series
from surrogate.data.io.reading import checked_options
from surrogate.data.io.series import Options, RawSeries, Source, Times, pick
from surrogate.data.layout import Layout
from surrogate.data.lazy import LazyValues, Reindexed, blocks
from surrogate.data.observations import Observations, series_rows
from surrogate.data.standard_errors import split_errors
from surrogate.data.time import calendars
from surrogate.data.time.axis import season_of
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
        layout = replace(layout, fields=tuple(dict.fromkeys([*layout.fields, *error_columns.values()])))
    options = replace(
        checked_options(settings),
        dt=step,
        unit=time_unit,
        season=tuple(season_of(input_names)),
        inputs=tuple(forcings_of(input_names)),
        known=layout,
        errors=tuple(dict.fromkeys(column.partition("[")[0] for column in (error_columns or {}).values())),
    )
    if isinstance(source, Observations):
        raw = _series_of(source, Source("The data", options, noun="row"))
    else:
        raw = _read_for_model(source, layout, options)
    result = split_errors(pool_series(raw), error_columns)
    if result.inputs is None:
        return result
    order = [result.input_names.index(name) for name in input_names]
    return replace(result, inputs=result.inputs[:, order], input_names=tuple(input_names))


def _read_for_model(source: Any, layout: Layout, options: Options) -> list[RawSeries]:
    if layout.grid is None or not options.grid:
        # The boundaries are the model's in any case: this only says whether there is a grid.
        options = replace(options, grid=("none" if layout.grid is None else "bounded",))
    if options.variables:
        with suppress(InputError):  # The newer file may lack some of the chosen variables.
            return read_series(source, options)
    return read_series(source, replace(options, variables=()))


def _series_of(observations: Observations, source: Source) -> list[RawSeries]:
    """The series of a record, without the empty rows that were inserted for its own step."""
    names = list(observations.input_names)
    wanted = [names.index(name) for name in pick(source.options.inputs, names, "inputs", source)]
    filled = np.concatenate(
        [~np.isnan(observations.values[rows]).all(1) for rows in blocks(*observations.values.shape)]
    )
    everything = np.arange(observations.layout.size)
    source.unnamed = observations.layout.fields == tuple(f"x{i}" for i in everything)
    unit = "" if calendars.is_dated(observations.times) else observations.time_unit
    times = Times(observations.times, unit, observations.layout.timezone)
    raw, on_disk = [], isinstance(observations.values, LazyValues)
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
        label = observations.series_names[number] if observations.series_names else ""
        origin = replace(source, lines=rows, label=label)
        values = Reindexed([observations.values], [everything], rows)
        censoring = None if observations.censoring is None else observations.censoring[rows]
        own = times.take(rows) if observations.timed else None
        raw.append(RawSeries(origin, values, observations.layout, own, inputs, censoring, on_disk))
    return raw

"""What the columns of a table mean: first the time, the series and the labels, then variables and inputs."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import UNNAMED_FIELD, RawSeries, Source, listed, periodic_axes, pick, stem
from surrogate.data.io.tables.cells import Column, Table
from surrogate.data.io.times.columns import find_time_columns
from surrogate.data.layout import Layout
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError


def assign_roles(table: Table) -> Table:
    """With the columns that give the time, and those that the user names; without the rows that have no time."""
    source, options = table.source, table.source.options
    columns = _by_name(table.columns, source)

    def named(wanted: Any, key: str) -> list[Column]:
        return [columns[name] for name in pick(wanted, list(columns), key, source)]

    series = named([options.series], "series") if options.series is not None else []
    table = Table(
        source, list(columns.values()), table.units, series=series, labels=named(options.long, "long")
    )
    table.clock = find_time_columns(table) if options.time is None else named(options.time, "time")
    if not table.clock:
        return table
    if source.unnamed:
        source.note(f"There is no header: the columns are called {listed(columns)}.")
    for column in table.clock:
        for row in np.flatnonzero(column.censoring)[:1]:
            raise InputError(
                f"{source.at(row)}: {column.cells[row]!r} in column {column.name} is no time. Correct it."
            )
    timed = _timed_rows(table.clock, table.columns, source)
    return table if timed.all() else table.take(np.flatnonzero(timed))


def split_table(table: Table) -> list[RawSeries]:
    """The variables and the inputs of each series."""
    source, options, wide = table.source, table.source.options, {c.name: c for c in table.rest}
    names = [column.name for column in table.columns]
    offered = list(wide) if table.labels else names
    inputs = pick(options.inputs, offered, "inputs", source)
    variables = pick(options.variables, offered, "variables", source)
    for name in set(variables + inputs) - set(wide):
        raise InputError(f"{source}: {name} orders the rows, so it cannot also be a variable or an input.")
    variables = variables or (offered if table.labels else _default_variables(table.rest, source))
    variables = [name for name in variables if name not in inputs]
    if not variables:
        raise InputError(
            f"{source} has no column of numbers to learn from, among {listed(names)}. "
            "See to data.variables, data.time and data.inputs."
        )
    values = np.column_stack([wide[name].checked(source) for name in variables])
    censoring = np.column_stack([wide[name].censoring for name in variables])
    forcings = {name: wide[name].exact(source) for name in inputs}
    units = {name: wide[name].units or table.units.get(name, "") for name in variables + inputs}
    layout, groups = _layout(variables, units, source), table.groups
    return [
        RawSeries(
            source.take(rows).part(label),
            values[rows],
            layout,
            table.times and table.times.take(rows),
            {name: forcing[rows] for name, forcing in forcings.items()},
            censoring[rows] if censoring[rows].any() else None,
        )
        for label, rows in pd.Series(groups).groupby(groups, sort=False).indices.items()
    ]


def _by_name(columns: list[Column], source: Source) -> dict[str, Column]:
    names = [c.name.strip() or (f"x{index}" if index else "index") for index, c in enumerate(columns)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{source} has {count} columns named {name}. Give each its own name.")
    return {
        name: c if c.name == name else replace(c, name=name) for name, c in zip(names, columns, strict=True)
    }


def _timed_rows(clock: list[Column], columns: list[Column], source: Source) -> NDArray[np.bool_]:
    """The rows that have a time. The others must be empty."""
    timeless = np.any([column.empty for column in clock], axis=0)
    filled = np.any([~np.isnan(c.numbers) for c in columns if c not in clock] or [timeless & False], axis=0)
    for row in np.flatnonzero(timeless & filled)[:1]:
        raise InputError(
            f"{source.at(row)} has values but no time in {listed(column.name for column in clock)}. "
            "Fill it in or remove the row; data.time=... names another column."
        )
    if timeless.all():
        raise InputError(f"{source} has no observations: every value is missing.")
    return ~timeless


def _default_variables(columns: list[Column], source: Source) -> list[str]:
    """The columns that are variables when the user has not chosen."""
    optional = [column for column in columns if column.folded not in source.options.requested]
    texts = [column.name for column in optional if column.is_text]
    counters = [column.name for column in optional if not column.is_text and column.is_index]
    if len(texts) + len(counters) == len(columns):
        counters = [name for name in counters if stem(name) in ("index", "year", "time", "date")]
    source.left_out("text", texts)
    source.left_out("a row number or a time", counters, "data.variables keeps it")
    left = {*texts, *counters}
    return [column.name for column in columns if column.name not in left]


def _layout(variables: list[str], units: dict[str, str], source: Source) -> Layout:
    if not source.options.gridded:
        attributes = {name: {"units": unit} for name, unit in units.items() if unit}
        return Layout(tuple(variables), attributes=attributes)
    grid = Grid((len(variables),), periodic_axes(["site"], source))
    return Layout((UNNAMED_FIELD,), grid, {"site": variables})

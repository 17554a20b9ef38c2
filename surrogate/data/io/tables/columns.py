"""What the columns of a table mean: time, series, labels, inputs and variables."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import (
    UNNAMED_FIELD,
    Options,
    Origin,
    RawSeries,
    folded,
    listed,
    periodic_axes,
    pick,
    position,
    stem,
)
from surrogate.data.io.tables.headers import Table
from surrogate.data.io.tables.long import find_labels, labels_of, names_series, pivot
from surrogate.data.io.tables.numbers import Column, parse_columns
from surrogate.data.io.tables.paired import stack_pairs
from surrogate.data.layout import Layout
from surrogate.data.time.columns import find_time, is_index
from surrogate.data.time.dates import MONTH_NUMBERS, looks_like_time
from surrogate.data.time.timestamps import read_times
from surrogate.dynamics.grid import Grid
from surrogate.errors import InputError


@np.errstate(invalid="ignore", over="ignore")  # Infinite cells are refused later, with their line.
def read_table(table: Table, options: Options, notes: list[str]) -> list[RawSeries]:
    """A table's series."""
    table = _times_as_rows(table, options, notes)
    origin, source = table.origin, table.origin.name
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{source} is empty: it has no rows of data.")
    names = table.names or [f"x{i}" for i in range(len(table.columns))]
    parsed = parse_columns(names, table.columns, options, table.semicolons)
    parsed = [column for column in parsed if column.name or not column.empty.all()]
    for column in parsed:
        column.units, column.zone = table.units.get(column.name, ""), table.zones.get(column.name, "")
    if stacked := stack_pairs(parsed, origin, options, notes):
        parsed, origin = stacked
        options = replace(options, time=(parsed[0].name,), long=(parsed[1].name,))
    columns = _by_name(parsed, source)

    def named(wanted: Any, key: str) -> list[Column]:
        return [columns[name] for name in pick(wanted, list(columns), key, source)]

    series = named([options.series], "series") if options.series is not None else []
    labels = named(options.long, "long")
    asked = options.requested
    requested = [column for column in columns.values() if folded(column.name) in asked]
    if options.time is None:
        free = [column for column in columns.values() if column not in series + labels]
        clock = find_time(free, requested, table.names is not None, source, notes)
        if not clock and options.known and requested and free[1:2] == requested[:1]:
            # Too few rows to show it, but a column before the model's own can only be the time.
            clock = [c for c in free[:1] if not c.is_text and (np.diff(c.numbers) > 0).all()]
    else:
        clock = named(options.time, "time")
    if table.names is None and clock:
        notes.append(f"There is no header: the columns are called {listed(columns)}.")
    for column in (column for column in clock if column.censoring.any()):
        row = int(np.flatnonzero(column.censoring)[0])
        raise InputError(
            f"{origin.at(row)}: {column.cells[row]!r} in column {column.name} is no time. Correct it."
        )
    times = None
    if clock:
        timed = _timed_rows(clock, list(columns.values()), origin)
        for column in columns.values():
            column.keep(timed)
        origin = origin.take(timed)
        times = read_times(clock, origin, options, notes)

    rest = [column for column in columns.values() if column not in clock + series + labels]
    if not series:
        series = [column for column in rest if column not in requested and names_series(column, times)][:1]
        notes.extend(f"Column {column.name} tells the series apart." for column in series)
    rest = [column for column in rest if column not in series]
    groups = labels_of(series[0], origin) if series else np.full(len(next(iter(columns.values())).cells), "")
    if times is None and labels:
        raise InputError(f"{source} is a long table, so it needs a time column. Name it with data.time=...")
    errors = [column for column in rest if position(column.name, options.errors) is not None]
    others = [column for column in rest if column not in errors]
    if times is not None and (labels := labels or find_labels(others, times, groups, asked, notes)):
        rest = [column for column in others if column not in labels]
        rest, times, groups, origin = pivot(rest, errors, labels, times, groups, origin, notes)
        wanted = [name for name in options.variables if name not in options.errors]
        chosen = pick(wanted, [column.name for column in rest], "variables", source)
        options = replace(
            options, variables=(*chosen, *(f"{c.name}[{name}]" for c in errors for name in chosen))
        )

    wide = {column.name: column for column in rest}
    offered = list(wide if labels else columns)
    inputs = pick(options.inputs, offered, "inputs", source)
    variables = pick(options.variables, offered, "variables", source)
    for name in set(variables + inputs) - set(wide):
        raise InputError(f"{source}: {name} orders the rows, so it cannot also be a variable or an input.")
    variables = variables or _default_variables(
        rest, {folded(name) for name in wide} if labels else asked, notes
    )
    variables = [name for name in variables if name not in inputs]
    if not variables:
        raise InputError(
            f"{source} has no column of numbers to learn from, among {listed(columns)}. "
            "See to data.variables, data.time and data.inputs."
        )
    values = np.column_stack([wide[name].checked(origin) for name in variables])
    censoring = np.column_stack([wide[name].censoring for name in variables])
    forcings = {name: wide[name].exact(origin) for name in inputs}
    units = {name: wide[name].units or table.units.get(name, "") for name in variables + inputs}
    layout = _layout(variables, units, options, source)
    return [
        RawSeries(
            origin.take(rows),
            values[rows],
            layout,
            None if times is None else times.values[rows],
            times.unit if times else "",
            {name: forcing[rows] for name, forcing in forcings.items()},
            str(label),
            unnamed=table.names is None and not labels,
            zone=times.zone if times else "",
            censoring=censoring[rows] if censoring[rows].any() else None,
        )
        for label, rows in pd.Series(groups).groupby(groups, sort=False).indices.items()
    ]


def _times_as_rows(table: Table, options: Options, notes: list[str]) -> Table:
    """One row for each time, from a table with a column for each month, or for each time."""
    names, origin = table.names or [], table.origin
    months = {MONTH_NUMBERS[folded(name)]: i for i, name in enumerate(names) if folded(name) in MONTH_NUMBERS}
    if len(months) == 12 and 0 not in months.values() and not options.variables and options.time is None:
        notes.append(
            "The table has a row for each year and a column for each month; it is one monthly record."
        )
        others = [name for i, name in enumerate(names) if i and i not in months.values() and name]
        notes.extend([f"Left out, as not a month: {listed(others)}."] * bool(others))
        rows = np.repeat(np.arange(len(table.columns[0])), 12)
        values = np.column_stack([table.columns[i] for i in months.values()]).ravel()
        columns = [table.columns[0][rows], np.resize(list(months), len(rows)), values]
        return Table(origin.take(rows), ["year", "month", UNNAMED_FIELD], columns, {}, table.semicolons)
    timed = len(names) > 4 and all(looks_like_time(n) or (n.isdigit() and len(n) == 4) for n in names[1:])
    if timed and all(
        isinstance(c, str) and c[:1].isalpha() and not looks_like_time(c) for c in table.columns[0]
    ):
        notes.append("The table has a column for each time and a row for each variable.")
        columns = [np.array(names[1:], dtype=object), *np.column_stack(table.columns[1:])]
        place = Origin(origin.name, np.arange(2, len(names) + 1), "column")
        return Table(place, ["time", *table.columns[0]], columns, {}, table.semicolons)
    return table


def _by_name(columns: list[Column], source: str) -> dict[str, Column]:
    for index, column in enumerate(columns):
        column.name = column.name.strip() or ("index" if index == 0 else f"x{index}")
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise InputError(f"{source} has {count} columns named {name}. Give each its own name.")
    return {column.name: column for column in columns}


def _timed_rows(clock: list[Column], columns: list[Column], origin: Origin) -> NDArray[np.bool_]:
    """The rows that have a time. The others must be empty."""
    timeless = np.any([column.empty for column in clock], axis=0)
    filled = np.any([~np.isnan(c.numbers) for c in columns if c not in clock] or [timeless & False], axis=0)
    for row in np.flatnonzero(timeless & filled)[:1]:
        raise InputError(
            f"{origin.at(row)} has values but no time in {listed(column.name for column in clock)}. "
            "Fill it in or remove the row; data.time=... names another column."
        )
    if timeless.all():
        raise InputError(f"{origin.name} has no observations: every value is missing.")
    return ~timeless


def _default_variables(columns: list[Column], wanted: set[str], notes: list[str]) -> list[str]:
    """The columns that are variables when the user has not chosen."""
    optional = [column for column in columns if folded(column.name) not in wanted]
    texts = [column.name for column in optional if column.is_text]
    counters = [column.name for column in optional if not column.is_text and is_index(column)]
    if len(texts) + len(counters) == len(columns):
        counters = [name for name in counters if stem(name) in ("index", "year", "time", "date")]
    if texts:
        notes.append(f"Left out, as text: {listed(texts)}.")
    if counters:
        notes.append(f"Left out, as a row number or a time: {listed(counters)} (data.variables keeps it).")
    left = {*texts, *counters}
    return [column.name for column in columns if column.name not in left]


def _layout(variables: list[str], units: dict[str, str], options: Options, source: str) -> Layout:
    if not options.gridded:
        attributes = {name: {"units": unit} for name, unit in units.items() if unit}
        return Layout(tuple(variables), attributes=attributes)
    grid = Grid((len(variables),), periodic_axes(options, ["site"], source))
    return Layout((UNNAMED_FIELD,), grid, {"site": variables})

"""Other layouts as one with a row for each time: times as columns, a time column for each variable, long tables."""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import (
    SERIES_NAMES,
    UNNAMED_FIELD,
    Source,
    Times,
    folded,
    listed,
    pick,
    position,
)
from surrogate.data.io.tables.cells import MISSING_WORDS, Cells, Column, Table
from surrogate.data.io.times.clues import is_time_name
from surrogate.data.io.times.dates import MONTH_NUMBERS, looks_like_time
from surrogate.data.limits import MAX_LOADED_BYTES, check_size
from surrogate.data.units import same_units
from surrogate.errors import InputError

_LABEL_NAMES = {
    "variable",
    "var",
    "parameter",
    "param",
    "quantity",
    "element",
    "indicator",
    "name",
    "key",
    "metric",
}
_PLACE_NAMES = {"station", "stationid", "site", "siteid", "sensor", "channel", "location", "tag", "device"}
_NO_LABEL = re.compile(r".*(flag|qual|status|comment|remark|note|season|day).*|qc|dow")
_VALUE_NAMES = {"value", "val", "obs", "observation", "measurement", "result", "reading", "obsvalue"}
_LONG = "The table is long: {} names the variables (data.series=... reads series instead)."


def times_as_rows(table: Cells) -> Cells:
    """One row for each time, from a table with a column for each month, or for each time."""
    names, source = table.names or [], table.source
    months = {MONTH_NUMBERS[folded(name)]: i for i, name in enumerate(names) if folded(name) in MONTH_NUMBERS}
    if (
        len(months) == 12
        and 0 not in months.values()
        and not source.options.variables
        and source.options.time is None
    ):
        source.note(
            "The table has a row for each year and a column for each month; it is one monthly record."
        )
        others = [name for i, name in enumerate(names) if i and i not in months.values() and name]
        source.left_out("not a month", others)
        rows = np.repeat(np.arange(len(table.columns[0])), 12)
        values = np.column_stack([table.columns[i] for i in months.values()]).ravel()
        columns = [table.columns[0][rows], np.resize(list(months), len(rows)), values]
        return Cells(source.take(rows), ["year", "month", UNNAMED_FIELD], columns, table.semicolons)
    timed = len(names) > 4 and all(looks_like_time(n) or (n.isdigit() and len(n) == 4) for n in names[1:])
    if timed and all(
        isinstance(c, str) and c[:1].isalpha() and not looks_like_time(c) for c in table.columns[0]
    ):
        source.note("The table has a column for each time and a row for each variable.")
        columns = [np.array(names[1:], dtype=object), *np.column_stack(table.columns[1:])]
        place = replace(source, lines=np.arange(2, len(names) + 1), noun="column")
        return Cells(place, ["time", *table.columns[0]], columns, table.semicolons)
    return table


def stack_pairs(table: Table) -> Table:
    """A table whose variables each follow their own time column, as a long one: time, label and value."""
    columns, source, options = table.columns, table.source, table.source.options
    # Date, Date.1 and date_a before a are all "date".
    keys = [_time_word(column.stem, after.stem) for column, after in itertools.pairwise(columns)]
    starts = [i for i, key in enumerate(keys) if key == keys[0] and _is_own_time(columns[i], key)]
    names = [columns[i].name for i in starts]
    if len(starts) < 2 or starts[0] or 1 in np.diff(starts):
        return table
    chosen = options.time is not None and (not options.time or names.count(str(options.time[0])) < 2)
    if chosen or options.long or options.series is not None or options.requested & set(map(folded, names)):
        return table
    pairs = [
        (columns[start], column)
        for start, stop in itertools.pairwise([*starts, len(columns)])
        for column in columns[start + 1 : stop]
    ]
    source.left_out("text", [column.name for _, column in pairs if column.is_text])
    if not (pairs := [pair for pair in pairs if not pair[1].is_text]):
        return table
    source.note(f"Each variable has its own {names[0]} column, and they were merged on those times.")
    rows = len(columns[0].cells)
    cells, numbers, unparsed = (
        np.concatenate([getattr(time, part) for time, _ in pairs])
        for part in ("cells", "numbers", "unparsed")
    )
    labels = np.repeat(np.array([column.name for _, column in pairs], dtype=object), rows)
    values = np.concatenate([column.checked(source) for _, column in pairs])
    exact = np.zeros(len(labels), np.int8)
    long = [
        Column(names[0], cells, numbers, unparsed, exact, units=columns[0].units, zone=columns[0].zone),
        Column("variable", labels, np.full(len(labels), np.nan), np.ones(len(labels), dtype=bool), exact),
        Column.of_numbers("value", values, np.concatenate([column.censoring for _, column in pairs])),
    ]
    source.settle(time=(names[0],), long=("variable",))
    return Table(source.take(np.tile(np.arange(rows), len(pairs))), long, table.units)


def _time_word(name: str, variable: str) -> str:
    bare = name.rstrip("0123456789")
    return bare if is_time_name(bare) or bare == "t" else name.removeprefix(variable).removesuffix(variable)


def _is_own_time(column: Column, key: str) -> bool:
    if not (is_time_name(key) or key == "t"):
        return False
    steps = np.diff(column.numbers[~column.empty])
    return column.holds_times or bool(len(steps) and (steps > 0).all())


def pivot_long(table: Table) -> Table:
    """With the column that tells its series apart and, if the table is long, a column for each label."""
    source, options = table.source, table.source.options
    if not table.series:
        free = [column for column in table.rest if column.folded not in options.requested]
        table = replace(table, series=[column for column in free if _names_series(column, table.times)][:1])
        source.notes.extend(f"Column {column.name} tells the series apart." for column in table.series)
    times, groups = table.times, table.groups
    if times is None:
        if table.labels:
            raise InputError(
                f"{source} is a long table, so it needs a time column. Name it with data.time=..."
            )
        return table
    errors = [column for column in table.rest if position(column.name, options.errors) is not None]
    others = [column for column in table.rest if column not in errors]
    if not (labels := table.labels or _find_labels(others, times, groups, source)):
        return table
    table = replace(table, labels=labels)
    columns, first = _pivot(table, errors, times, groups)
    wanted = [name for name in options.variables if name not in options.errors]
    chosen = pick(wanted, [column.name for column in columns], "variables", source)
    source.settle(variables=(*chosen, *(f"{c.name}[{name}]" for c in errors for name in chosen)))
    source.unnamed = False
    return replace(table.take(first), pivoted=columns)


def _values(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.stem in _VALUE_NAMES][:1]


def _repeats(times: Times, *keys: NDArray[Any]) -> bool:
    return bool(pd.DataFrame(dict(enumerate([times.values, *keys]))).duplicated().any())


def _names_series(column: Column, times: Times | None) -> bool:
    if column.stem not in SERIES_NAMES or not (column.is_text or (column.numbers % 1 == 0).all()):
        return False
    return 2 * len(pd.unique(column.cells)) <= len(column.cells) and (
        times is not None or np.mean(column.cells[1:] != column.cells[:-1]) < 0.2
    )


def _find_labels(rest: list[Column], times: Times, groups: NDArray[Any], source: Source) -> list[Column]:
    """The columns of a long table that say which variable a row is of."""
    known = [c for c in rest if _is_label(c) and (c.is_text or not (c.numbers % 1).any())]
    numeric = [c for c in rest if not c.is_text and c not in known and not c.is_index]
    one_value = len(numeric) == 1 or bool(_values(numeric))
    if not _repeats(times, groups):
        if one_value and (named := [c for c in known if c.stem in ("variable", "parameter") and c.is_text]):
            return named[:1]
        known = [c for c in known if c.is_text or (one_value and c.folded not in source.options.requested)]
        others = [c for c in rest if c.is_text and c not in known and not _NO_LABEL.fullmatch(c.stem)]
        return _log_labels(known + others, numeric, times, groups, source)
    if not one_value:
        return []
    texts = [c for c in rest if c.is_text and c not in known and 2 * len(pd.unique(c.cells)) <= len(c.cells)]
    for labels in [*([column] for column in known), known, *([column] for column in texts)]:
        if labels and not _repeats(times, groups, *(column.cells for column in labels)):
            source.note(_LONG.format(listed(column.name for column in labels)))
            return labels
    return [column for column in known if column.stem in _LABEL_NAMES][:1]


def _is_label(column: Column) -> bool:
    return bool({column.stem, re.sub(r"(id|name|no|code)$", "", column.stem)} & (_LABEL_NAMES | _PLACE_NAMES))


def _log_labels(
    candidates: list[Column], numeric: list[Column], times: Times, groups: NDArray[Any], source: Source
) -> list[Column]:
    """The label column of a log, whose sensors report in turn and never at one time."""
    measured = _values(numeric) or numeric
    requested = source.options.requested
    order = np.lexsort((np.argsort(np.argsort(times.values)), pd.factorize(groups)[0]))
    for column in candidates if measured else []:
        codes, names = pd.factorize(column.labels()[order])
        wide = {folded(form) for name in names for form in (name, f"{measured[0].name}[{name}]")}
        if measured[0].folded not in requested and wide & requested:
            return [column]
        if column.empty.any() or not 2 <= len(names) <= len(codes) / 3 or wide & set(MONTH_NUMBERS):
            continue
        switches = (np.diff(codes) != 0) & (groups[order][1:] == groups[order][:-1])
        values = pd.Series(measured[0].numbers[order])
        # One quantity changes less from one row to the next than between the rows of one label.
        across, within = (
            values.diff()[1:][switches].abs().median(),
            values.groupby(codes).diff().abs().median(),
        )
        in_turn = switches.sum() >= 2 * len(names)
        if not column.is_text:  # Whole numbers may as well be readings.
            cycles = np.mean(codes[len(names) :] == codes[: -len(names)]) > 0.8
            distinct = in_turn and (cycles or across > 20 * within > 0)
        elif _is_label(column):
            distinct = in_turn or across > 20 * within  # Else one sensor took over from another.
        else:
            distinct = in_turn and across > (2 if measured[0].stem in _VALUE_NAMES else 20) * within > 0
        if not distinct:
            continue
        if measured[0].folded in requested:
            source.note(
                f"{measured[0].name} is read as one variable, though {column.name} tells {listed(names)} apart. "
                f"To learn each of them, train with data.long={column.name}."
            )
            return []
        source.note(_LONG.format(column.name))
        return [column]
    return []


def _pivot(
    table: Table, errors: list[Column], times: Times, groups: NDArray[Any]
) -> tuple[list[Column], NDArray[np.intp]]:
    """A column for each label, with a row for each series and time; and where each such row begins in the table.

    Each column of standard ``errors`` gives one for each label too, such as ``se[A]``.
    """
    source, rest = table.source, [column for column in table.rest if column not in errors]
    measured = _values(rest) or [column for column in rest if not column.is_text and not column.is_index]
    if unused := [column.name for column in rest if column not in measured]:
        source.note(f"Left out of the long table: {listed(unused)}.")
    texts = [" ".join(words) for words in zip(*(column.keys(source) for column in table.labels), strict=True)]
    keys = pd.DataFrame({"series": groups, "time": times.values})
    rows = keys.groupby(["series", "time"], sort=False).ngroup().to_numpy()
    which, names = pd.factorize(np.array(texts, dtype=object))
    alike = pd.factorize(np.array([folded(name) for name in names], dtype=object))[0]
    if not pd.Index(rows * len(names) + alike[which]).has_duplicates:  # Else T and t are two variables.
        which, names = alike[which], names[np.unique(alike, return_index=True)[1]]
    for row in np.flatnonzero(pd.Index(rows * len(names) + which).duplicated())[:1]:
        raise InputError(
            f"{source.at(row)}: {names[which[row]]} comes twice at one time. Remove one row, or name the "
            "column that tells the series apart with data.series=..."
        )
    first = np.unique(rows, return_index=True)[1]
    size = 8 * len(first) * len(names) * len(measured)
    check_size(source, size, MAX_LOADED_BYTES, "bytes as a wide table", "See to data.long.")
    stated = [column.labels() for column in rest if column.stem in ("unit", "units")]
    units = _units_by_label(stated[0], which, names, source) if stated and len(measured) == 1 else {}
    columns = []
    for column in measured + errors:
        wide = np.full((len(names), len(first)), np.nan)
        censoring = np.zeros(wide.shape, np.int8)
        wide[which, rows], censoring[which, rows] = column.checked(source), column.censoring
        for name, numbers, sides in zip(names, wide, censoring, strict=True):
            title = name if [column] == measured else f"{column.name}[{name}]"
            columns.append(Column.of_numbers(title, numbers, sides, units.get(name, column.units)))
    return columns, first


def _units_by_label(
    stated: NDArray[Any], which: NDArray[Any], names: NDArray[Any], source: Source
) -> dict[str, str]:
    units: dict[str, str] = {}
    for row in pd.DataFrame({"label": which, "unit": stated}).drop_duplicates().index:
        name, unit = names[which[row]], stated[row]
        if unit.lower() not in MISSING_WORDS and not same_units(units.setdefault(name, unit), unit):
            raise InputError(
                f"{source.at(row)}: {name} is in {unit}, but in {units[name]} further up. Convert it to one unit."
            )
    return units

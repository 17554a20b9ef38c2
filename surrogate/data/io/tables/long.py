"""Tables in which a column of labels says which series or variable a row belongs to."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.limits import MAX_LOADED_BYTES, check_size
from surrogate.data.io.series import SERIES_NAMES, Origin, folded, listed, stem
from surrogate.data.io.tables.numbers import MISSING_WORDS, Column
from surrogate.data.time.columns import is_index
from surrogate.data.time.dates import MONTH_NUMBERS
from surrogate.data.time.zones import Times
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


def labels_of(column: Column, origin: Origin) -> NDArray[Any]:
    labels = column.labels()
    for row in np.flatnonzero(pd.isna(column.cells) | (labels == ""))[:1]:
        raise InputError(
            f"{origin.at(row)}: column {column.name} is blank. Say there what the row belongs to."
        )
    return labels


def _repeats(times: Times, *keys: NDArray[Any]) -> bool:
    return bool(pd.DataFrame(dict(enumerate([times.values, *keys]))).duplicated().any())


def names_series(column: Column, times: Times | None) -> bool:
    if stem(column.name) not in SERIES_NAMES or not (column.is_text or (column.numbers % 1 == 0).all()):
        return False
    return 2 * len(pd.unique(column.cells)) <= len(column.cells) and (
        times is not None or np.mean(column.cells[1:] != column.cells[:-1]) < 0.2
    )


def find_labels(
    rest: list[Column], times: Times, groups: NDArray[Any], requested: set[str], notes: list[str]
) -> list[Column]:
    """The columns of a long table that say which variable a row is of."""
    known = [c for c in rest if _is_label_name(c.name) and (c.is_text or not (c.numbers % 1).any())]
    numeric = [c for c in rest if not c.is_text and c not in known and not is_index(c)]
    one_value = len(numeric) == 1 or any(stem(column.name) in _VALUE_NAMES for column in numeric)
    if not _repeats(times, groups):
        if one_value and (
            named := [c for c in known if stem(c.name) in ("variable", "parameter") and c.is_text]
        ):
            return named[:1]
        known = [c for c in known if c.is_text or (one_value and folded(c.name) not in requested)]
        others = [c for c in rest if c.is_text and c not in known and not _NO_LABEL.fullmatch(stem(c.name))]
        return _log_labels(known + others, numeric, times, groups, requested, notes)
    if not one_value:
        return []
    texts = [c for c in rest if c.is_text and c not in known and 2 * len(pd.unique(c.cells)) <= len(c.cells)]
    for labels in [*([column] for column in known), known, *([column] for column in texts)]:
        if labels and not _repeats(times, groups, *(column.cells for column in labels)):
            notes.append(_LONG.format(listed(column.name for column in labels)))
            return labels
    return [column for column in known if stem(column.name) in _LABEL_NAMES][:1]


def _is_label_name(name: str) -> bool:
    return bool({stem(name), re.sub(r"(id|name|no|code)$", "", stem(name))} & (_LABEL_NAMES | _PLACE_NAMES))


def _log_labels(
    candidates: list[Column],
    numeric: list[Column],
    times: Times,
    groups: NDArray[Any],
    requested: set[str],
    notes: list[str],
) -> list[Column]:
    """The label column of a log, whose sensors report in turn and never at one time."""
    measured = [column for column in numeric if stem(column.name) in _VALUE_NAMES][:1] or numeric
    order = np.lexsort((np.argsort(np.argsort(times.values)), pd.factorize(groups)[0]))
    for column in candidates if measured else []:
        codes, names = pd.factorize(column.labels()[order])
        wide = {folded(form) for name in names for form in (name, f"{measured[0].name}[{name}]")}
        if folded(measured[0].name) not in requested and wide & requested:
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
        elif _is_label_name(column.name):
            distinct = in_turn or across > 20 * within  # Else one sensor took over from another.
        else:
            distinct = in_turn and across > (2 if stem(measured[0].name) in _VALUE_NAMES else 20) * within > 0
        if not distinct:
            continue
        if folded(measured[0].name) in requested:
            notes.append(
                f"{measured[0].name} is read as one variable, though {column.name} tells {listed(names)} apart. "
                f"To learn each of them, train with data.long={column.name}."
            )
            return []
        notes.append(_LONG.format(column.name))
        return [column]
    return []


def pivot(
    rest: list[Column],
    errors: list[Column],
    labels: list[Column],
    times: Times,
    groups: NDArray[Any],
    origin: Origin,
    notes: list[str],
) -> tuple[list[Column], Times, NDArray[Any], Origin]:
    """A long table with one column for each label, and one row for each series and time.

    Each column of standard ``errors`` gives one for each label too, such as ``se[A]``.
    """
    measured = [column for column in rest if stem(column.name) in _VALUE_NAMES][:1]
    measured = measured or [column for column in rest if not column.is_text and not is_index(column)]
    if unused := [column.name for column in rest if column not in measured]:
        notes.append(f"Left out of the long table: {listed(unused)}.")
    texts = [" ".join(words) for words in zip(*(labels_of(column, origin) for column in labels), strict=True)]
    rows = (
        pd.DataFrame({"series": groups, "time": times.values})
        .groupby(["series", "time"], sort=False)
        .ngroup()
        .to_numpy()
    )
    which, names = pd.factorize(np.array(texts, dtype=object))
    alike = pd.factorize(np.array([folded(name) for name in names], dtype=object))[0]
    if not pd.Index(rows * len(names) + alike[which]).has_duplicates:  # Else T and t are two variables.
        which, names = alike[which], names[np.unique(alike, return_index=True)[1]]
    for row in np.flatnonzero(pd.Index(rows * len(names) + which).duplicated())[:1]:
        raise InputError(
            f"{origin.at(row)}: {names[which[row]]} comes twice at one time. Remove one row, or name the "
            "column that tells the series apart with data.series=..."
        )
    first = np.unique(rows, return_index=True)[1]
    size = 8 * len(first) * len(names) * len(measured)
    check_size(origin.name, size, MAX_LOADED_BYTES, "bytes as a wide table", "See to data.long.")
    stated = [column.labels() for column in rest if stem(column.name) in ("unit", "units")]
    units = _units_by_label(stated[0], which, names, origin) if stated and len(measured) == 1 else {}
    columns = []
    for column in measured + errors:
        wide = np.full((len(names), len(first)), np.nan)
        censoring = np.zeros(wide.shape, np.int8)
        wide[which, rows], censoring[which, rows] = column.checked(origin), column.censoring
        for name, numbers, sides in zip(names, wide, censoring, strict=True):
            title = name if [column] == measured else f"{column.name}[{name}]"
            unparsed = np.zeros(len(first), dtype=bool)
            columns.append(
                Column(title, numbers, numbers, unparsed, units=units.get(name, column.units), sides=sides)
            )
    return columns, replace(times, values=times.values[first]), groups[first], origin.take(first)


def _units_by_label(
    stated: NDArray[Any], which: NDArray[Any], names: NDArray[Any], origin: Origin
) -> dict[str, str]:
    units: dict[str, str] = {}
    for row in pd.DataFrame({"label": which, "unit": stated}).drop_duplicates().index:
        name, unit = names[which[row]], stated[row]
        if unit.lower() not in MISSING_WORDS and not same_units(units.setdefault(name, unit), unit):
            raise InputError(
                f"{origin.at(row)}: {name} is in {unit}, but in {units[name]} further up. Convert it to one unit."
            )
    return units

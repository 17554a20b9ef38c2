"""Tables in which a column of labels says which series or variable a row belongs to."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.limits import MAX_LOADED_BYTES, check_size
from surrogate.data.io.series import SERIES_NAMES, Origin, folded, listed, stem
from surrogate.data.io.tables.numbers import Column
from surrogate.data.time.columns import is_index
from surrogate.data.time.timestamps import Times
from surrogate.errors import InputError

_LABEL_NAMES = {"variable", "var", "parameter", "param", "quantity", "element", "indicator", "name", "key"}
_PLACE_NAMES = {"station", "stationid", "site", "siteid", "sensor", "channel", "location"}
_VALUE_NAMES = {"value", "val", "obs", "observation", "measurement", "result", "reading", "obsvalue"}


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


def find_labels(rest: list[Column], times: Times, groups: NDArray[Any], notes: list[str]) -> list[Column]:
    """The columns of a long table that say which variable a row is of."""
    known = [
        c
        for c in rest
        if stem(c.name) in _LABEL_NAMES | _PLACE_NAMES and (c.is_text or not (c.numbers % 1).any())
    ]
    numeric = [c for c in rest if not c.is_text and c not in known and not is_index(c)]
    if len(numeric) != 1 and not any(stem(column.name) in _VALUE_NAMES for column in numeric):
        return []
    if not _repeats(times, groups):
        return [c for c in known if stem(c.name) in ("variable", "parameter") and c.is_text][:1]
    texts = [c for c in rest if c.is_text and c not in known and 2 * len(pd.unique(c.cells)) <= len(c.cells)]
    for labels in [*([column] for column in known), known, *([column] for column in texts)]:
        if labels and not _repeats(times, groups, *(column.cells for column in labels)):
            names = listed(column.name for column in labels)
            notes.append(
                f"The table is long: {names} names the variables (data.series=... reads series instead)."
            )
            return labels
    return [column for column in known if stem(column.name) in _LABEL_NAMES][:1]


def pivot(
    rest: list[Column],
    labels: list[Column],
    times: Times,
    groups: NDArray[Any],
    origin: Origin,
    notes: list[str],
) -> tuple[list[Column], Times, NDArray[Any], Origin]:
    """A long table with one column for each label, and one row for each series and time."""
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
    columns = []
    for column in measured:
        wide = np.full((len(names), len(first)), np.nan)
        wide[which, rows] = column.checked(origin)
        for name, numbers in zip(names, wide, strict=True):
            name = name if len(measured) == 1 else f"{column.name}[{name}]"
            columns.append(Column(name, numbers, numbers, np.zeros(len(first), dtype=bool)))
    return columns, Times(times.values[first], times.unit), groups[first], origin.take(first)

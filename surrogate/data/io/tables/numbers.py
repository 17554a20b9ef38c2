"""Numbers as people type them: decimal commas, grouped thousands, Fortran exponents, words for "missing"."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Source
from surrogate.data.io.tables.cells import (
    LIMIT,
    MISSING_WORDS,
    NUMBER,
    Cells,
    Column,
    Table,
    plain_floats,
    without_limit,
)
from surrogate.errors import InputError

_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans("−–dD", "--ee", "'’ \xa0\u202f")


def parse_columns(table: Cells) -> Table:
    """Read the cells as numbers. A column that does not show its decimal mark takes that of the others.

    In a table with ``semicolons``, 1.234 is as doubtful as 1,234 is everywhere.
    """
    source, columns = replace(table.source, unnamed=table.names is None), table.columns
    if not columns or not len(columns[0]):
        raise InputError(f"{source} is empty: it has no rows of data.")
    names = table.names or [f"x{i}" for i in range(len(columns))]
    words = MISSING_WORDS | {code.strip().lower() for code in source.options.missing if isinstance(code, str)}
    samples = [_decimal_mark(list(_number_texts(cells[:30]).values())) for cells in columns]
    columns = [
        plain_floats(cells) if mark == "." and source.options.decimal != "," else cells
        for cells, mark in zip(columns, samples, strict=True)
    ]
    texts = [_number_texts(cells) for cells in columns]
    shown = [_decimal_mark(list(found.values())) or mark for found, mark in zip(texts, samples, strict=True)]
    marks = set(shown) - {None}
    common = marks.pop() if len(marks) == 1 else None
    parsed = []
    for name, cells, found, own in zip(names, columns, texts, shown, strict=True):
        mark = source.options.decimal or own or common
        column = _parse(name, cells, found, mark or ".", words)
        ambiguous = (row for row, text in found.items() if "," in text or (table.semicolons and "." in text))
        row = None if mark else next(ambiguous, None)
        if name or not column.empty.all():
            units, zone = table.units.get(name, ""), table.zones.get(name, "")
            parsed.append(replace(column, ambiguous_row=row, units=units, zone=zone))
    return Table(source, parsed, table.units)


def parse_column(cells: NDArray[Any]) -> Column:
    """A lone column of one cell or more, with no settings."""
    return parse_columns(Cells(Source(""), None, [cells])).columns[0]


def _number_texts(cells: NDArray[Any]) -> dict[int, str]:
    if cells.dtype.kind != "O":
        return {}
    stripped = ((row, without_limit(cell).strip()) for row, cell in enumerate(cells) if isinstance(cell, str))
    return {row: text.translate(_TIDY) for row, text in stripped if NUMBER.fullmatch(text)}


def _decimal_mark(texts: list[str]) -> str | None:
    """The mark that most of these numbers can only be read with."""
    votes = {".": 0, ",": 0}
    for text in texts:
        if (last := max(text.rfind("."), text.rfind(","))) >= 0:
            mark = text[last]
            if text.count(mark) > 1:
                votes[_OTHER[mark]] += 1
            elif not _GROUPED[_OTHER[mark]].fullmatch(text):
                votes[mark] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _parse(name: str, cells: NDArray[Any], texts: dict[int, str], mark: str, words: set[str]) -> Column:
    if cells.dtype.kind in "biuf":
        return Column.of_numbers(name, cells)
    numbers, unparsed = np.full(len(cells), np.nan), ~pd.isna(cells)
    sides = np.zeros(len(cells), np.int8)
    for row in np.flatnonzero(unparsed).tolist() if cells.dtype.kind == "O" else []:
        cell = cells[row]
        if isinstance(cell, str) and cell.strip().lower() in words:
            unparsed[row] = False
        elif row in texts or not isinstance(cell, str | np.datetime64 | np.timedelta64):
            if row in texts:
                if limit := LIMIT.match(cell):
                    sides[row] = -1 if limit["below"] else 1
                grouped = _GROUPED[mark].fullmatch(texts[row])
                cell = texts[row].replace(_OTHER[mark], "" if grouped else "?").replace(mark, ".")
            try:
                numbers[row], unparsed[row] = float(cell), False
            except (TypeError, ValueError):
                continue
    return Column(name, cells, numbers, unparsed, sides)

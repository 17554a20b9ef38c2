"""A table at each stage: rows, columns of cells, parsed columns, and columns with roles."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Source, Times, folded, stem
from surrogate.data.io.times.clues import INDEX, is_regular, is_time_name
from surrogate.data.io.times.dates import looks_like_time
from surrogate.errors import InputError

MISSING_WORDS = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "missing", "nd", "n.d."),
    *("#n/a", "#na", "#nv", "-", "--", "---", "–", "—", ".", "..", "...", "?", "\\n"),
}
NUMBER = re.compile(
    r"[-+−–]?((\d{1,3}([,.'’ \xa0\u202f]\d{3})+|\d+)([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?|[-+]?inf(inity)?",
    re.I,
)
LIMIT = re.compile(r"\s*(?:(?P<below><=?|≤)|>=?|≥)\s*(?P<number>.+)")
"""A censored reading, such as ``<0.12``."""
SPACES = " "
"""The delimiter of aligned text."""

Row = tuple[int, list[Any]]
"""A line number and its cells."""


@dataclass
class Rows:
    """The rows of a text or a sheet, with whatever stands around the table."""

    rows: Iterator[Row]
    delimiter: str = ""
    lines: Sequence[tuple[int, str]] = ()
    """The first ones of a text, with their numbers. The names may stand in these, or in the comments."""
    comments: Sequence[tuple[int, str]] = ()


@dataclass
class Cells:
    """Named columns of cells, before any has a meaning."""

    source: Source
    names: list[str] | None
    """None without a header."""
    columns: list[NDArray[Any]]
    semicolons: bool = False
    units: dict[str, str] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)
    """Of the columns that hold times in UTC."""


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column, and the numbers that they hold."""

    name: str
    cells: NDArray[Any]
    """As found: texts, numbers or dates."""
    numbers: NDArray[np.float64]
    """NaN where the cell is empty or is no number."""
    unparsed: NDArray[np.bool_]
    """Cells that are neither empty nor a number."""
    censoring: NDArray[np.int8]
    """-1 where the value lies below the number, +1 above it."""
    ambiguous_row: int | None = None
    """A row whose number depends on a decimal mark that nothing settles."""
    units: str = ""
    zone: str = ""
    """Of dates that are in UTC."""

    @classmethod
    def of_numbers(cls, name: str, cells: NDArray[Any], censoring: Any = None, units: str = "") -> "Column":
        censoring = np.zeros(len(cells), np.int8) if censoring is None else censoring
        return cls(name, cells, cells.astype(float), np.zeros(len(cells), bool), censoring, units=units)

    @cached_property
    def stem(self) -> str:
        return stem(self.name)

    @cached_property
    def folded(self) -> str:
        return folded(self.name)

    @property
    def empty(self) -> NDArray[np.bool_]:
        return np.isnan(self.numbers) & ~self.unparsed

    @cached_property
    def is_text(self) -> bool:
        """Whether this is a column of words, and not of numbers with a few words among them."""
        numbers = self.numbers[~np.isnan(self.numbers)]
        if self.unparsed.sum() <= len(numbers):
            return False
        return len(np.unique(numbers)) < 3 or len(set(map(str, self.cells[self.unparsed]))) > 3

    @cached_property
    def is_index(self) -> bool:
        """Whether, beside the time, it only repeats it, or numbers the rows."""
        if is_time_name(self.name) or self.stem in ("hour", "minute", "week", "weekday", "quarter"):
            return True
        numbers = self.numbers
        if INDEX.fullmatch(self.stem) and (numbers % 1 == 0).all() and len(set(numbers)) == len(numbers):
            return True
        counts = len(numbers) > 4 and (np.diff(numbers) == 1).all() and numbers[0] in (0, 1)
        years = len(numbers) > 11 and 1600 < numbers[0] < numbers[-1] < 2300
        return bool(counts or ((years or self.stem in ("t", "step")) and is_regular(numbers)))

    @cached_property
    def holds_times(self) -> bool:
        if self.cells.dtype.kind in "Mm":
            return True
        words = self.cells[self.unparsed]
        sample = words[:: max(1, len(words) // 20)]
        found = [hasattr(cell, "total_seconds") or looks_like_time(str(cell)) for cell in sample]
        return self.is_text and 2 * sum(found) > len(found)

    @property
    def holds_clock_times(self) -> bool:
        return self.holds_times and bool(re.match(r"\s*\d{1,3}:\d\d", str(self.cells[self.unparsed][0])))

    def take(self, rows: NDArray[Any]) -> "Column":
        parts = {part: getattr(self, part)[rows] for part in ("cells", "numbers", "unparsed", "censoring")}
        ambiguous = self.ambiguous_row and int((rows < self.ambiguous_row).sum())
        return replace(self, **parts, ambiguous_row=ambiguous)

    def labels(self) -> NDArray[Any]:
        return np.array([f"{c:.15g}" if isinstance(c, float) else str(c).strip() for c in self.cells], object)

    def keys(self, source: Source) -> NDArray[Any]:
        """The ``labels`` of a column that says which series or variable each row belongs to."""
        labels = self.labels()
        for row in np.flatnonzero(pd.isna(self.cells) | (labels == ""))[:1]:
            raise InputError(
                f"{source.at(row)}: column {self.name} is blank. Say there what the row belongs to."
            )
        return labels

    def exact(self, source: Source) -> NDArray[np.float64]:
        """The ``checked`` numbers of an input, which cannot be censored."""
        for row in np.flatnonzero(self.censoring)[:1]:
            raise InputError(
                f"{source.at(row)}: the input {self.name} is only known to lie beyond a limit. Give a number, "
                "or take it out of data.inputs."
            )
        return self.checked(source)

    def checked(self, source: Source) -> NDArray[np.float64]:
        """The numbers, provided that there is nothing else in the column."""
        for row in np.flatnonzero(self.unparsed)[:1]:
            raise InputError(
                f"{source.at(row)}: {str(self.cells[row])[:60]!r} in column {self.name} is not a number. "
                "Correct it, list it in data.missing=[...] if it marks a missing value, or leave the column "
                "out with data.variables=[...]."
            )
        if (row := self.ambiguous_row) is not None:
            raise InputError(
                f"{source.at(row)}: the mark in {self.cells[row]} in column {self.name} may "
                "set off decimals or thousands. Set data.decimal=point or data.decimal=comma."
            )
        return self.numbers


@dataclass
class Table:
    """Parsed columns, and the roles that have been found for them so far."""

    source: Source
    columns: list[Column]
    units: dict[str, str]
    """By name, as the header states them."""
    clock: list[Column] = field(default_factory=list)
    """The columns that give the time."""
    series: list[Column] = field(default_factory=list)
    """The one that tells the series apart, if any does."""
    labels: list[Column] = field(default_factory=list)
    """Those of a long table that say which variable a row is of."""
    times: Times | None = None
    pivoted: list[Column] | None = None
    """A long table's values, in a column for each label."""

    @property
    def rest(self) -> list[Column]:
        """The columns that may be variables or inputs."""
        if self.pivoted is not None:
            return self.pivoted
        return [column for column in self.columns if column not in self.clock + self.series + self.labels]

    @property
    def groups(self) -> NDArray[Any]:
        """The series of each row."""
        return self.series[0].keys(self.source) if self.series else np.full(len(self.columns[0].cells), "")

    def take(self, rows: NDArray[Any]) -> "Table":
        taken = {column: column.take(rows) for column in self.columns}
        clock, series, labels = ([taken[c] for c in role] for role in (self.clock, self.series, self.labels))
        times = self.times and self.times.take(rows)
        return Table(self.source.take(rows), list(taken.values()), self.units, clock, series, labels, times)


def is_value(cell: Any) -> bool:
    """Whether a cell is a number, a limit, a date or a mark for a missing one."""
    if not isinstance(cell, str):
        return True
    return (
        bool(NUMBER.fullmatch(without_limit(cell))) or cell.lower() in MISSING_WORDS or looks_like_time(cell)
    )


def without_limit(cell: str) -> str:
    return found["number"] if (found := LIMIT.match(cell)) else cell


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    return [
        cell.strip()
        for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    ]


def plain_floats(cells: NDArray[Any]) -> NDArray[Any]:
    """The cells as floats if Python reads them all as such, which is far quicker; else as they are."""
    try:
        return np.where((cells == "") | (cells == "NA"), "nan", cells).astype(float)
    except (TypeError, ValueError):
        return cells.copy()

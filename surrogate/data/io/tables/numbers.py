"""Numbers as people type them: decimal commas, grouped thousands, Fortran exponents, words for "missing"."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Options, Origin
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
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans("−–dD", "--ee", "'’ \xa0\u202f")


@dataclass(eq=False)
class Column:
    """The cells of one column, and the numbers that they hold."""

    name: str
    cells: NDArray[Any]
    """As found: texts, numbers or dates."""
    numbers: NDArray[np.float64]
    """NaN where the cell is empty or is no number."""
    unparsed: NDArray[np.bool_]
    """Cells that are neither empty nor a number."""
    ambiguous_row: int | None = None
    """A row whose number depends on a decimal mark that nothing settles."""
    units: str = ""
    zone: str = ""
    """Of dates that are in UTC."""
    sides: NDArray[np.int8] | None = None
    """-1 where the value lies below the number, +1 above it. None if nowhere."""

    @property
    def censoring(self) -> NDArray[np.int8]:
        return np.zeros(len(self.numbers), np.int8) if self.sides is None else self.sides

    @property
    def empty(self) -> NDArray[np.bool_]:
        return np.isnan(self.numbers) & ~self.unparsed

    @property
    def is_text(self) -> bool:
        """Whether this is a column of words, and not of numbers with a few words among them."""
        numbers = self.numbers[~np.isnan(self.numbers)]
        if self.unparsed.sum() <= len(numbers):
            return False
        return len(np.unique(numbers)) < 3 or len(set(map(str, self.cells[self.unparsed]))) > 3

    def keep(self, rows: NDArray[np.bool_]) -> None:
        self.cells, self.numbers, self.unparsed = self.cells[rows], self.numbers[rows], self.unparsed[rows]
        self.sides = None if self.sides is None else self.sides[rows]
        self.ambiguous_row = self.ambiguous_row and int(rows[: self.ambiguous_row].sum())

    def labels(self) -> NDArray[Any]:
        return np.array([f"{c:.15g}" if isinstance(c, float) else str(c).strip() for c in self.cells], object)

    def exact(self, origin: Origin) -> NDArray[np.float64]:
        """The ``checked`` numbers of an input, which cannot be censored."""
        for row in np.flatnonzero(self.censoring)[:1]:
            raise InputError(
                f"{origin.at(row)}: the input {self.name} is only known to lie beyond a limit. Give a number, "
                "or take it out of data.inputs."
            )
        return self.checked(origin)

    def checked(self, origin: Origin) -> NDArray[np.float64]:
        """The numbers, provided that there is nothing else in the column."""
        for row in np.flatnonzero(self.unparsed)[:1]:
            raise InputError(
                f"{origin.at(row)}: {str(self.cells[row])[:60]!r} in column {self.name} is not a number. "
                "Correct it, list it in data.missing=[...] if it marks a missing value, or leave the column "
                "out with data.variables=[...]."
            )
        if (row := self.ambiguous_row) is not None:
            raise InputError(
                f"{origin.at(row)}: the mark in {self.cells[row]} in column {self.name} may "
                "set off decimals or thousands. Set data.decimal=point or data.decimal=comma."
            )
        return self.numbers


def parse_columns(
    names: Sequence[str], columns: Sequence[NDArray[Any]], options: Options, semicolons: bool = False
) -> list[Column]:
    """Read the cells as numbers. A column that does not show its decimal mark takes that of the others.

    In a table with ``semicolons``, 1.234 is as doubtful as 1,234 is everywhere.
    """
    words = MISSING_WORDS | {code.strip().lower() for code in options.missing if isinstance(code, str)}
    samples = [_decimal_mark(list(_number_texts(cells[:30]).values())) for cells in columns]
    columns = [
        plain_floats(cells) if mark == "." and options.decimal != "," else cells
        for cells, mark in zip(columns, samples, strict=True)
    ]
    texts = [_number_texts(cells) for cells in columns]
    shown = [_decimal_mark(list(found.values())) or mark for found, mark in zip(texts, samples, strict=True)]
    marks = set(shown) - {None}
    common = marks.pop() if len(marks) == 1 else None
    parsed = []
    for name, cells, found, own in zip(names, columns, texts, shown, strict=True):
        mark = options.decimal or own or common
        column = _parse(name, cells, found, mark or ".", words)
        if mark is None:
            ambiguous = (row for row, text in found.items() if "," in text or (semicolons and "." in text))
            column.ambiguous_row = next(ambiguous, None)
        parsed.append(column)
    return parsed


def plain_floats(cells: NDArray[Any]) -> NDArray[Any]:
    """The cells as floats if Python reads them all as such, which is far quicker; else as they are."""
    try:
        return np.where((cells == "") | (cells == "NA"), "nan", cells).astype(float)
    except (TypeError, ValueError):
        return cells.copy()


def _number_texts(cells: NDArray[Any]) -> dict[int, str]:
    if cells.dtype.kind != "O":
        return {}
    stripped = ((row, without_limit(cell).strip()) for row, cell in enumerate(cells) if isinstance(cell, str))
    return {row: text.translate(_TIDY) for row, text in stripped if NUMBER.fullmatch(text)}


def without_limit(cell: str) -> str:
    return found["number"] if (found := LIMIT.match(cell)) else cell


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
        return Column(name, cells, cells.astype(float), np.zeros(len(cells), dtype=bool))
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
    return Column(name, cells, numbers, unparsed, sides=sides if sides.any() else None)

"""Where the table lies among rows of cells: titles, names, units, data and footer."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Source, listed
from surrogate.data.io.tables.cells import (
    LIMIT,
    MISSING_WORDS,
    NUMBER,
    SPACES,
    Cells,
    Row,
    Rows,
    is_value,
    plain_floats,
    split_line,
)
from surrogate.data.io.times.clues import is_time_name
from surrogate.data.io.times.dates import looks_like_time
from surrogate.errors import InputError

_UNIT = re.compile(
    r"|[(\[].*[)\]]|.*[/°%^].*|-|1|units?|[mkcµ]?[mgsl][23]?|[hkm]?pa|m?bar|[kcfvwh]|deg\w*|pp[mbt]v?|psu|kn(ot)?s?"
    r"|utc|yr|mo|dy|hr|mn|sec|ts|rn|avg|smp|tot|y+-m+-d+.*|\d+[sdn]",
    re.I,
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min|max|median|std|count|end)\W*", re.I)
_REMARK = re.compile(r"\.(?:\s|$)|(?:^|\s)(?:--|[#;!])")
_HEAD_ROWS = 1000
_CHUNK_CELLS = 500_000


def find_table(content: Rows, source: Source) -> Cells:
    """The table in these rows."""
    rows, options, noun = content.rows, source.options, source.noun
    codes = {code for code in options.missing if isinstance(code, str)}
    head = list(itertools.islice(rows, _HEAD_ROWS))
    filled = [cells for _, cells in head if any(_is_datum(cell) for cell in cells)]
    if not filled:
        if len(head) > 2 and all(map(is_value, head[-1][1][1:] or head[-1][1])):
            raise InputError(f"{source} has no observations: every value is missing.")
        if len(head) < 2:
            raise InputError(f"{source} is empty: it has no rows of data.")
        raise InputError(f"{source} has no numbers in it. It should be a table with one row for each time.")
    body = filled[len(filled) // 3 :]
    width = max(Counter(map(len, body)).items(), key=lambda item: (item[1], item[0]))[0]
    sample = [cells for cells in body if len(cells) == width][-50:]
    numeric = [i for i in range(width) if _holds_values([cells[i] for cells in sample], codes)] or [0]

    def is_data(cells: list[Any]) -> bool:
        given = [cells[i] for i in numeric if i < len(cells) and cells[i] != ""]
        return bool(given) and (is_value(given[0]) or given[0] in codes)

    start = _first_data_row(head, width, numeric, is_data)
    names, units, used = _header(head[:start], [head[start][1], *sample], numeric)
    if names and not names[0] and len(head[used - 1][1]) < width:
        source.note(f"The names on {noun} {head[used - 1][0]} are one short, so the first column has none.")
    if names is None:
        offers = list(_titles(content, head[start][0]))
        names = min((cells for cells in offers if _fits(cells, width)), key=_are_units, default=None)
        if names is None and not options.by_position:
            offers += [cells for _, cells in head[:start][-1:]]
            names = _names_in_prose(offers, width, numeric[-1] + 1)
        if names is None and start and len(above := _trimmed(head[start - 1][1])) > 1:
            if is_time_name(str(above[0])) and ":" not in str(above[0]) and not any(map(_is_datum, above)):
                raise _ragged(source, head[start - 1][0], len(above), width, last=False)
            source.note(f"There are no names: {noun} {head[start - 1][0]} does not have {width} cells.")
    for number, cells in head[used:start] if names else head[max(0, start - 1) : start]:
        if is_data(cells) and all(map(is_value, cells)) and (names or len(cells) > 2):
            raise _ragged(source, number, len(cells), width, last=False)
    if skipped := [
        n for n, cells in head[: used - 1 if used else start] if any(cell != "" for cell in cells)
    ]:
        source.note(f"Left out, above the table: {noun} {listed(skipped)}.")
    width = max(width, len(names or ()))
    data = _data_rows(itertools.chain(head[start:], rows), names, width, is_data, source)
    commas = options.decimal == "," or any("," in str(cell) for cells in sample for cell in cells)
    lines, columns = _columns(data, width, compact=not commas)
    if width == 1 and noun == "line":
        lines, columns = _with_blank_lines(lines, columns[0], source)
    by_name = dict(zip(names or (), units, strict=False))
    return Cells(replace(source, lines=lines), names, columns, content.delimiter == ";", by_name)


def _titles(content: Rows, before: int) -> Iterator[list[str]]:
    """Other ways to read the names above a line: from a comment, or with spaces in them."""
    above = [line for number, line in content.lines if number < before][-1:] * (content.delimiter == SPACES)
    for line in above + [comment for number, comment in content.comments if number < before][:-4:-1]:
        line = re.sub(r"^\s*(columns?|fields|variables)\s*[:=]", "", line, flags=re.I).strip()
        yield split_line(line, content.delimiter)
        yield from (re.split(gap, line) for gap in (r"\s*[,;\t]\s*", r"\s\s+", r"\s+(?![\s(\[])"))


def _is_datum(cell: Any) -> bool:
    return is_value(cell) and not (isinstance(cell, str) and cell.lower() in MISSING_WORDS)


def _holds_values(cells: list[Any], codes: set[str]) -> bool:
    given = [cell for cell in cells if cell != ""]
    return bool(given) and 2 * sum(is_value(cell) or cell in codes for cell in given) >= len(given)


def _trimmed(cells: list[Any]) -> list[Any]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)]


def _fits(cells: list[Any], width: int) -> bool:
    return len(cells) == width and not any(map(_is_datum, cells))


def _names_in_prose(offers: list[list[Any]], width: int, least: int) -> list[str] | None:
    """Names that start with the time's, though a remark follows them or the last text columns have none."""
    for cells in filter(None, offers):
        names = []
        for cell in map(str, cells):
            name, *remark = _REMARK.split(cell, maxsplit=1)
            names += [name.rstrip(",;")] * bool(name)
            if remark:
                break
        if least <= len(names) <= width and is_time_name(names[0]) and _fits(names, len(names)):
            return names + [""] * (width - len(names))
    return None


def _are_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _first_data_row(head: list[Row], width: int, numeric: list[int], is_data: Callable[..., bool]) -> int:
    for index, (_, cells) in enumerate(head):
        if len(cells) < width or len(_trimmed(cells)) > width:
            continue
        below = [row for _, row in head[index + 1 : index + 9]]
        if is_data(cells):
            lone = width > 1 and sum(cell != "" for cell in cells) == 1
            if lone and any(_fits(row, width) and all(row[i] for i in numeric) for row in below):
                continue  # A date or a number in the title.
            if not (_are_numeric_names(cells, below) or (not index and _are_classes(cells, below))):
                return index
        elif len(numeric) > 1 and all(_is_datum(cells[i]) for i in numeric[1:]) and index:
            above = head[index - 1][1]
            if _fits(above, width) and all(above[i] for i in numeric) and below and is_data(below[0]):
                return index  # Under the names, so data, though its first cell is spoilt.
    return len(head) - 1


def _are_classes(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a first row such as ``<2.5, >10`` names classes of size, over rows that have no limits."""
    named = all(LIMIT.match(str(cell)) or not is_value(cell) for cell in cells)
    return named and not any(LIMIT.match(str(cell)) for row in below for cell in row)


def _are_numeric_names(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a first row is the 0, 1, 2... of unnamed pandas columns, or times over labelled rows."""
    texts = [str(cell) for cell in cells]
    if not below or not all(below):
        return False
    if not is_value(cells[0]) and len(cells) > 4 and all(map(_is_datum, cells[1:])):
        years = all(re.fullmatch(r"[12]\d{3}", text) for text in texts[1:]) and texts[1:] == sorted(
            set(texts[1:])
        )
        return years or all(map(looks_like_time, texts[1:]))
    counted = texts[1:] if texts[0] == "" or not is_value(cells[0]) else texts
    decimals = any("." in str(cell) for row in below for cell in row[-len(counted) :])
    return counted == [str(i) for i in range(len(counted))] and (
        texts[0] == "" or decimals and len(counted) > 0
    )


def _has_row_names(sample: list[list[Any]], names: list[str]) -> bool:
    """Whether the first column may go unnamed: R's row names, or a date that a space parts from its time."""
    first = [str(cells[0]) for cells in sample if cells]
    dated = [looks_like_time(str(cell)) for cell in sample[0][:2]]
    if is_time_name(names[0]) and dated == [True, False] and not is_value(sample[0][-1]):
        return False  # It is the last column, of remarks, that has no name.
    if first[0] != "1" or not all(map(str.isdecimal, first)) or len(set(first)) < len(first) - 1:
        return not any(map(NUMBER.fullmatch, first))
    second = plain_floats(np.array([cells[1] for cells in sample[1:]], dtype=object))
    return not is_time_name(names[0]) or second.dtype.kind == "O" or bool((np.diff(second) > 0).all())


def _header(
    above: list[Row], sample: list[list[Any]], numeric: list[int]
) -> tuple[list[str] | None, list[str], int]:
    """The names, the units, and the number of rows down to the names."""
    width = len(sample[-1])
    block: list[tuple[int, list[str]]] = []
    for index in reversed(range(len(above))):
        cells = [" ".join(str(cell).split()) for cell in above[index][1]]
        given = sum(cell != "" for cell in cells)
        if not given:
            continue
        if max(len(_trimmed(row)) for row in sample) <= len(cells) < width:
            cells += [""] * (width - len(cells))
        elif len(cells) == given == width - 1 and " " not in cells[0] and _has_row_names(sample, cells):
            cells = ["", *cells]
        cells = cells[:width] if len(_trimmed(cells)) <= width else cells
        sparse = 2 * sum(cells[i] != "" for i in numeric if i < len(cells)) < len(numeric)
        if len(cells) != width or (sparse and block) or len(block) == 4:
            if block or not all(map(is_value, cells)):
                break
            continue
        block.insert(0, (index, cells))
    if not block:
        return None, [], 0
    named = [one for one in block if not _are_units(one[1])]
    named = [one for one in named if 2 * sum(map(bool, one[1])) > width] or named
    index, names = named[-1] if named else block[0]
    units = next((cells for other, cells in block if other > index), [])
    return names, [unit.strip("()[]") for unit in units], index + 1


def _data_rows(
    rows: Iterable[Row], names: list[str] | None, width: int, is_data: Callable[..., bool], source: Source
) -> Iterator[Row]:
    """The rows of the table's width, without repeated headers and the footer."""
    held: list[Row] = []  # Rows that are a footer if no data follows them.
    for number, cells in rows:
        if cells == names or not cells:
            continue
        if len(cells) > width:
            cells = cells[:width] if len(_trimmed(cells)) <= width else cells
        if len(cells) == width and is_data(cells) and not _SUMMARY.fullmatch(str(cells[0])):
            for line, odd in held:
                if len(odd) == width:
                    yield line, odd
                elif any(odd):
                    raise _ragged(source, line, len(odd), width, last=False)
            held = []
            yield number, cells
        else:
            held.append((number, cells))
    footer = []
    for number, cells in held:
        given = [cell for cell in cells if cell != ""]
        if given and is_value(given[0]) and len(cells) != width:
            raise _ragged(source, number, len(cells), width, last=number == held[-1][0])
        remark = len(given) == 1 and (width > 1 or " " in str(given[0]))
        if given and len(cells) == width and not (remark or _SUMMARY.fullmatch(str(given[0]))):
            yield number, cells
        elif given:
            footer.append(number)
    if footer:
        source.note(f"Left out, below the table: {source.noun} {listed(footer)}.")


def _ragged(source: Source, line: int, count: int, width: int, last: bool) -> InputError:
    if last and count < width:
        return InputError(
            f"{source} is truncated: its last row, line {line}, has {count} of {width} cells. "
            "Fetch the file again, or remove that line."
        )
    return InputError(
        f"{source}, line {line} has {count} cell(s) where the other rows have {width}. "
        "Give every row the same number, with NA for a missing value."
    )


def _columns(rows: Iterator[Row], width: int, compact: bool) -> tuple[NDArray[np.intp], list[NDArray[Any]]]:
    """Turn rows into columns. A long table's plain numbers are converted as they come, to save memory."""
    lines: list[int] = []
    pieces: list[list[NDArray[Any]]] = [[np.empty(0)] for _ in range(width)]
    length = max(1, _CHUNK_CELLS // width)
    while chunk := list(itertools.islice(rows, length)):
        lines += [number for number, _ in chunk]
        cells = np.array([row for _, row in chunk], dtype=object)
        for column, piece in zip(cells.T, pieces, strict=True):
            piece.append(plain_floats(column) if compact and len(lines) >= length else column)
    return np.array(lines, dtype=np.intp), [np.concatenate(piece) for piece in pieces]


def _with_blank_lines(
    lines: NDArray[np.intp], cells: NDArray[Any], source: Source
) -> tuple[NDArray[np.intp], list[NDArray[Any]]]:
    """A table of one column writes a missing value as an empty line, unless it is all double-spaced."""
    if len(lines) < 2 or np.ptp(np.diff(lines)) == 0:
        return lines, [cells]
    every = np.arange(lines[0], lines[-1] + 1)
    column = np.full(len(every), np.nan, dtype=cells.dtype)
    column[lines - lines[0]] = cells
    source.note(f"Lines with no value count as missing: {listed(np.setdiff1d(every, lines))}.")
    return every, [column]

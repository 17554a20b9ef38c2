"""Which columns of a table give the time."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Source, listed, stem
from surrogate.data.io.tables.cells import Column, Table
from surrogate.data.io.times import dates
from surrogate.data.io.times.clues import AGE, INDEX, PART_OF, TIME, is_regular, is_time_name
from surrogate.errors import InputError

_COUNTER = re.compile(r"t|ts|tt|step|timestep|epoch|week|quarter|sample|iter|iteration|frame|period")


def find_time_columns(table: Table) -> list[Column]:
    """The columns that give the time where the user names none. There may be none."""
    free, options = table.rest, table.source.options
    taken = [column for column in table.columns if column.folded in options.requested]
    clock = _evident_time(free, taken, table.source)
    if not clock and options.known and taken and free[1:2] == taken[:1]:
        # Too few rows to show it, but a column before the model's own can only be the time.
        return [c for c in free[:1] if not c.is_text and (np.diff(c.numbers) > 0).all()]
    return clock


def _evident_time(columns: list[Column], taken: list[Column], source: Source) -> list[Column]:
    """The columns that evidently give the time, if any do. Those ``taken`` are known to be something else."""
    leading = [column for column in columns if not column.is_text][:1]
    columns = [column for column in columns if column not in taken and not column.empty.all()]
    dated = sorted((c for c in columns if c.holds_times), key=lambda c: not is_time_name(c.name))
    clocks = [column for column in dated if column.holds_clock_times]
    named = [c for c in columns if c not in clocks and TIME.fullmatch(c.stem)] if not dated or clocks else []
    named.sort(key=lambda column: column.stem != "date")
    parts = _named_parts(columns)
    candidates = [[column] for column in dated if column not in clocks][:1]
    candidates += [parts] * (len(parts) > 1) + [[column] for column in named] + [parts] * (len(parts) == 1)
    if candidates:
        return max((date + _time_of_day(date, clocks, columns) for date in candidates), key=_distinct)
    if clocks:
        return clocks[:1]
    numeric = [column for column in columns if not column.is_text]
    if len(numeric) + len(taken) < 2:
        return []
    for column in numeric:
        name = column.stem
        hinted = AGE.fullmatch(name) or _COUNTER.fullmatch(name) or name in PART_OF
        ambiguous = name in ("min", "mm", "period") or column.name == "T"
        if hinted and (is_regular if ambiguous else _is_time_like)(column.numbers):
            return [column]
    if not numeric or numeric[0] not in leading:
        return []
    return _unnamed_time(numeric, source)


def _distinct(columns: list[Column]) -> int:
    return len(pd.DataFrame({i: column.cells for i, column in enumerate(columns)}).drop_duplicates())


def _named_parts(columns: list[Column]) -> list[Column]:
    """The columns named for the year and, without a break, its finer parts."""
    found: dict[str, Column] = {}
    letters = {"y": "year", "m": "month", "d": "day", "h": "hour"}
    initials = {"y", "m", "d"} <= {column.stem for column in columns}
    for column in columns:
        name = column.stem
        part = "minute" if name == "mm" and "hour" in found else PART_OF.get(name)
        part = part or (letters.get(name) if initials else None)
        if part and (part in ("year", "month") or not (column.numbers[~column.empty] % 1).any()):
            found.setdefault(part, column)
    chain = ["year", "month", "day"] if "month" in found else ["year", "doy" if "doy" in found else "day"]
    if "month" in found and "day" not in found and "doy" in found:
        chain = ["year", "doy"]
    parts: list[Column] = []
    for part in [*chain, "hour", "minute", "second"]:
        if part not in found or (part == "month" and (parts[0].numbers % 1 > 0).any()):
            break
        parts.append(found[part])
    return parts


def _rises(numbers: NDArray[np.float64]) -> bool:
    steps = np.diff(numbers)
    return bool(len(steps) and (steps >= 0).all() and np.mean(steps > 0) > 0.9)


def _is_time_like(numbers: NDArray[np.float64]) -> bool:
    """Whether the numbers rise like the times of one series, or of several."""
    steps = np.diff(numbers[~np.isnan(numbers)])
    if len(numbers) == 1 or is_regular(numbers) or (steps <= 0).all() and steps.any():
        return True
    falls, known = steps[steps < 0], numbers[~np.isnan(numbers)]
    if len(falls) and (known[1:][steps < 0] == known[0]).all() and known[0] == known.min():
        return True
    return bool(
        len(falls) <= 0.2 * len(steps)
        and (steps > 0).any()
        and (not len(falls) or falls.max() < -2 * np.median(steps[steps > 0]))
    )


def _time_of_day(date: list[Column], clocks: list[Column], columns: list[Column]) -> list[Column]:
    """The columns that add hours and minutes to a date."""
    for clock in clocks:
        if is_time_name(clock.name) or _distinct([*date, clock]) > _distinct(date):
            return [clock]
    hours = [c for c in columns if c.stem in ("time", "hhmm", "hour", "hr", "hh") and c not in date][:1]
    hours += [c for c in columns if hours and c.stem == "minute" and c not in date]
    is_date = len(date) > 1 or date[0].holds_times or "date" in stem(date[0].name)
    return hours if is_date and hours and _distinct(date + hours) > _distinct(date) else []


def _unnamed_time(numeric: list[Column], source: Source) -> list[Column]:
    first, has_header = numeric[0], not source.unnamed
    if has_header and INDEX.fullmatch(first.stem) and len(numeric) > 2 and _rises(numeric[1].numbers):
        return _unnamed_time(numeric[1:], source) or numeric[:1]
    values = first.numbers
    steps = np.diff(values)
    ticks = (
        len(steps) > 8 and np.median(steps) > 0 and np.mean(np.isclose(steps, np.median(steps), atol=0)) > 0.8
    )
    chosen = [first] if ticks or is_regular(values) else [] if has_header else _unnamed_parts(numeric)
    if not chosen and not np.isnan(values).any():
        packed = dates.unpack_digits(values, False, Source(source.name))
        counter = not (values % 1).any() and 1000 <= values.min() <= values.max() <= 2300
        if packed is not None or (counter and len(values) > 2 and (np.diff(values) > 0).all()):
            chosen = [first]
    if chosen:
        source.note(
            f"The time is taken from {listed(column.name or 'the first column' for column in chosen)}; "
            "data.time=false reads it as a variable."
        )
        return chosen
    rises = [len(values) >= 10 and _rises(column.numbers) for column in numeric]
    if (rises[0] and (len(rises) == 1 or not all(rises))) or (first.name == "t" and len(values) > 2):
        raise InputError(
            f"{source}: the first column, {first.name}, may be the time or a variable. "
            f"Set data.time={first.name}, or data.time=false if the rows are equally spaced."
        )
    return []


def _unnamed_parts(numeric: list[Column]) -> list[Column]:
    """As many leading columns like a year, a month, a day and an hour as tell the rows apart."""
    ranges = ((0, 2300), (1, 12), (1, 31), (0, 24), (0, 59))
    key = np.zeros(len(numeric[0].numbers))
    for count, (column, (low, high)) in enumerate(zip(numeric[:-1], ranges, strict=False), 1):
        values = column.numbers
        if not ((values % 1 == 0) & (values >= low) & (values <= high)).all() or len(values) < 6:
            break
        key = 100 * key + values
        if (
            count > 1
            and len(set(key)) == len(key)
            and (np.mean(np.diff(key) > 0) > 0.9 or numeric[0].numbers.min() > 1600)
        ):
            return numeric[:count] if len(set(numeric[0].numbers)) < len(key) else []
    return []

"""The times that one column of a table gives, or several together."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Source, Times, folded
from surrogate.data.io.tables.cells import Column
from surrogate.data.io.times import dates
from surrogate.data.io.times.clues import AGE, PART_OF, PARTS
from surrogate.data.io.times.utc import from_local, from_offsets, from_utc
from surrogate.data.time.calendars import SECONDS, as_timedelta, shifted, unit_named, unit_within
from surrogate.errors import InputError

_BEFORE_PRESENT = re.compile(r"(\b|_)(bp|b2k|before (present|\d{4}))\b")


def read_times(columns: list[Column], source: Source) -> Times:
    """The times in one column, or in several that run from the year or the date down to the second."""
    times = _as_written(columns, source)
    if times.values.dtype.kind != "M" or (len(columns) > 1 and not source.options.timezone):
        return times
    if len(columns) == 1 and columns[0].zone:
        return from_utc(times.values, columns[0].zone, source)
    offsets, summer = dates.written_zones(columns[-1].cells)
    # A name gives no offset: among GMT and BST, or EST and EDT, only the change is known.
    if summer.any() and np.isnan(offsets).any() or np.isnan(offsets).all():
        return from_local(times.values, source, summer if summer.any() else None)
    return from_offsets(times.values, np.nan_to_num(offsets), source)


def _as_written(columns: list[Column], source: Source) -> Times:
    first, *rest = columns
    if not rest:
        return _single(first, source)
    roles = [PART_OF.get(column.stem) for column in columns]
    if {"year", "month"} <= set(roles) and None not in roles and len(set(roles)) == len(roles):
        first, *rest = sorted(columns, key=lambda column: list(PARTS).index(PART_OF[column.stem]))
    days = _single(first, source).values
    if days.dtype.kind not in "MO":
        year = first.checked(source)
        if PART_OF.get(rest[0].stem) in ("doy", "day"):
            days = dates.compose(year, 1, 1, source)
            days = days + as_timedelta((rest.pop(0).checked(source) - 1) * SECONDS["day"])
        elif rest[0].holds_clock_times and PART_OF.get(first.stem) != "year":
            hours = dates.parse_dates(rest[0].cells, rest[0].name, source)
            return Times(year + hours / np.timedelta64(1, "D"), "day")
        else:
            month = _months(rest.pop(0), source)
            day = rest.pop(0).checked(source) if rest and not rest[0].holds_clock_times else 1
            days = dates.compose(year, month, day, source)
    if days.dtype.kind == "M" and rest:
        days = days.astype("M8[D]").astype(days.dtype)
    for column, size in zip(rest, (3600, 60, 1), strict=False):
        if column.holds_clock_times:
            days = shifted(days, dates.parse_dates(column.cells, column.name, source))
            continue
        amount = column.checked(source)
        if size == 3600 and amount.max() > 24:  # Hours and minutes run together, as in 1330.
            for row in np.flatnonzero((amount > 2400) | (amount % 100 >= 60) | (amount % 1 > 0))[:1]:
                raise InputError(
                    f"{source.at(row)}: {amount[row]:g} in column {column.name} is no time of day. "
                    "Name the columns that give the time with data.time=..."
                )
            amount = amount // 100 + amount % 100 / 60
        days = shifted(days, as_timedelta(amount * size))
    return Times(days)


def _from_durations(durations: NDArray[Any]) -> Times:
    """Durations as numbers, in the largest unit that is no longer than their usual gap."""
    seconds = durations / np.timedelta64(1, "s")
    typical = np.median(np.diff(np.unique(seconds))) if len(set(seconds)) > 1 else 1
    unit = unit_within(typical)
    return Times(seconds / SECONDS[unit], unit)


def _single(column: Column, source: Source) -> Times:
    if column.is_text or column.holds_times:
        times = dates.parse_dates(column.cells, column.name, source)
        if times.dtype.kind != "m":
            return Times(times)
        day = np.timedelta64(24, "h")
        midnights = np.diff(times, prepend=times[0]) < -day / 2
        unwrapped = times + np.cumsum(midnights) * day
        return _from_durations(unwrapped if (np.diff(unwrapped) >= day * 0).all() else times)
    numbers, name = column.checked(source), column.stem
    for row in np.flatnonzero(np.isinf(numbers))[:1]:
        raise InputError(f"{source.at(row)}: the time is infinite. Correct or remove the row.")
    named_date = bool(re.search("date|datum|fecha|yymm", name))
    backwards = AGE.fullmatch(name) or _BEFORE_PRESENT.search(folded(f"{column.name} {column.units}"))
    if not backwards and (unpacked := dates.unpack_digits(numbers, named_date, source)) is not None:
        return Times(unpacked)
    if backwards:
        source.note(f"{column.name} counts backwards, so the time is its negative.")
        numbers = -numbers
    words = re.findall(r"[a-z]+", column.folded)
    unit = unit_named(PART_OF.get(name, "").replace("doy", "day")) or unit_named("".join(words[1:2]))
    if re.fullmatch(r"(dec|decimal|frac)(year|date)|yearfrac", name):
        unit = "year"
    if column.cells.dtype == np.float32 and (numbers % 1).any():
        return Times(numbers.astype(np.float32), unit)
    whole = not (numbers % 1).any() and np.abs(numbers).max() < 2**62
    return Times(numbers.astype(np.int64) if whole else numbers, unit)


def _months(column: Column, source: Source) -> NDArray[Any]:
    named = np.array(
        [dates.MONTH_NUMBERS.get(folded(c).rstrip("."), 0) for c in column.cells[column.unparsed]]
    )
    if not len(named) or not named.all():
        return column.checked(source)
    months = column.numbers.copy()
    months[column.unparsed] = named
    return months

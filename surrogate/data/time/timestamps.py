"""The times that one column of a table gives, or several together."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import Options, Origin, folded, stem
from surrogate.data.io.tables.numbers import Column
from surrogate.data.time import dates, zones
from surrogate.data.time.calendars import SECONDS, unit_named, unit_within
from surrogate.data.time.zones import Times
from surrogate.errors import InputError

_PARTS = {
    "year": "year years yr yy yyyy jahr annee année an año ano anno jaar",
    "month": "month months mo mon mm mth monat mois mes mese maand",
    "day": "day days dy dd da tag jour dia día giorno dag",
    "doy": "doy dayofyear yday jday julianday",
    "hour": "hour hours hr hh stunde heure hora",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec ss",
}
PART_OF = {name: part for part, names in reversed(_PARTS.items()) for name in names.split()}
AGE = re.compile(r"age(ka|kyr|yr|ma)?(bp)?|(cal)?(year|yr|ka|kyr)s?bp")
_BEFORE_PRESENT = re.compile(r"(\b|_)(bp|b2k|before (present|\d{4}))\b")


def read_times(columns: list[Column], origin: Origin, options: Options, notes: list[str]) -> Times:
    """The times in one column, or in several that run from the year or the date down to the second."""
    times = _as_written(columns, origin, options, notes)
    if times.values.dtype.kind != "M" or (len(columns) > 1 and not options.timezone):
        return times
    if len(columns) == 1 and columns[0].zone:
        return zones.from_utc(times.values, columns[0].zone, options)
    offsets, summer = dates.written_zones(columns[-1].cells)
    # A name gives no offset: among GMT and BST, or EST and EDT, only the change is known.
    if summer.any() and np.isnan(offsets).any() or np.isnan(offsets).all():
        return zones.from_local(times.values, origin, options, notes, summer if summer.any() else None)
    return zones.from_offsets(times.values, np.nan_to_num(offsets), options, notes)


def _as_written(columns: list[Column], origin: Origin, options: Options, notes: list[str]) -> Times:
    first, *rest = columns
    if not rest:
        return _single(first, origin, options, notes)
    roles = [PART_OF.get(stem(column.name)) for column in columns]
    if {"year", "month"} <= set(roles) and None not in roles and len(set(roles)) == len(roles):
        first, *rest = sorted(columns, key=lambda column: list(_PARTS).index(PART_OF[stem(column.name)]))
    days = _single(first, origin, options, notes).values
    if days.dtype.kind not in "MO":
        year = first.checked(origin)
        if PART_OF.get(stem(rest[0].name)) in ("doy", "day"):
            days = dates.compose(year, 1, 1, origin, notes)
            days = days + dates.as_timedelta((rest.pop(0).checked(origin) - 1) * SECONDS["day"])
        elif holds_clock_times(rest[0]) and PART_OF.get(stem(first.name)) != "year":
            hours = dates.parse_dates(rest[0].cells, rest[0].name, origin, options, notes)
            return Times(year + hours / np.timedelta64(1, "D"), "day")
        else:
            month = _months(rest.pop(0), origin)
            day = rest.pop(0).checked(origin) if rest and not holds_clock_times(rest[0]) else 1
            days = dates.compose(year, month, day, origin, notes)
    if days.dtype.kind == "M" and rest:
        days = days.astype("M8[D]").astype(days.dtype)
    for column, size in zip(rest, (3600, 60, 1), strict=False):
        if holds_clock_times(column):
            days = dates.later(days, dates.parse_dates(column.cells, column.name, origin, options, notes))
            continue
        amount = column.checked(origin)
        if size == 3600 and amount.max() > 24:  # Hours and minutes run together, as in 1330.
            for row in np.flatnonzero((amount > 2400) | (amount % 100 >= 60) | (amount % 1 > 0))[:1]:
                raise InputError(
                    f"{origin.at(row)}: {amount[row]:g} in column {column.name} is no time of day. "
                    "Name the columns that give the time with data.time=..."
                )
            amount = amount // 100 + amount % 100 / 60
        days = dates.later(days, dates.as_timedelta(amount * size))
    return Times(days)


def _from_durations(durations: NDArray[Any]) -> Times:
    """Durations as numbers, in the largest unit that is no longer than their usual gap."""
    seconds = durations / np.timedelta64(1, "s")
    typical = np.median(np.diff(np.unique(seconds))) if len(set(seconds)) > 1 else 1
    unit = unit_within(typical)
    return Times(seconds / SECONDS[unit], unit)


def _single(column: Column, origin: Origin, options: Options, notes: list[str]) -> Times:
    if column.is_text or holds_times(column):
        times = dates.parse_dates(column.cells, column.name, origin, options, notes)
        if times.dtype.kind != "m":
            return Times(times)
        day = np.timedelta64(24, "h")
        midnights = np.diff(times, prepend=times[0]) < -day / 2
        unwrapped = times + np.cumsum(midnights) * day
        return _from_durations(unwrapped if (np.diff(unwrapped) >= day * 0).all() else times)
    numbers, name = column.checked(origin), stem(column.name)
    for row in np.flatnonzero(np.isinf(numbers))[:1]:
        raise InputError(f"{origin.at(row)}: the time is infinite. Correct or remove the row.")
    named_date = bool(re.search("date|datum|fecha|yymm", name))
    backwards = AGE.fullmatch(name) or _BEFORE_PRESENT.search(folded(f"{column.name} {column.units}"))
    if not backwards and (unpacked := dates.unpack_digits(numbers, named_date, origin, notes)) is not None:
        return Times(unpacked)
    if backwards:
        notes.append(f"{column.name} counts backwards, so the time is its negative.")
        numbers = -numbers
    words = re.findall(r"[a-z]+", folded(column.name))
    unit = unit_named(PART_OF.get(name, "").replace("doy", "day")) or unit_named("".join(words[1:2]))
    if re.fullmatch(r"(dec|decimal|frac)(year|date)|yearfrac", name):
        unit = "year"
    if column.cells.dtype == np.float32 and (numbers % 1).any():
        return Times(numbers.astype(np.float32), unit)
    whole = not (numbers % 1).any() and np.abs(numbers).max() < 2**62
    return Times(numbers.astype(np.int64) if whole else numbers, unit)


def _months(column: Column, origin: Origin) -> NDArray[Any]:
    named = np.array(
        [dates.MONTH_NUMBERS.get(folded(c).rstrip("."), 0) for c in column.cells[column.unparsed]]
    )
    if not len(named) or not named.all():
        return column.checked(origin)
    months = column.numbers.copy()
    months[column.unparsed] = named
    return months


def holds_times(column: Column) -> bool:
    if column.cells.dtype.kind in "Mm":
        return True
    found = [hasattr(cell, "total_seconds") or dates.looks_like_time(str(cell)) for cell in _sample(column)]
    return column.is_text and 2 * sum(found) > len(found)


def holds_clock_times(column: Column) -> bool:
    return holds_times(column) and bool(re.match(r"\s*\d{1,3}:\d\d", str(_sample(column)[0])))


def _sample(column: Column) -> list[Any]:
    cells = column.cells[column.unparsed]
    return list(cells[:: max(1, len(cells) // 20)])

"""Dates as people write them, in one cell or in parts."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Source
from surrogate.data.time.calendars import as_timedelta, shifted
from surrogate.errors import InputError

_MONTH_NAMES = """jan january januar janvier janv enero ene
feb february februar février févr febrero
mar march märz mär mrz mars marzo
apr april avril avr abril abr
may mai mayo
jun june juni juin junio
jul july juli juillet juil julio
aug august août agosto ago
sep sept september septembre septiembre
oct october okt oktober octobre octubre
nov november novembre noviembre
dec december dez dezember décembre déc diciembre dic"""
MONTH_NUMBERS = {name: i for i, names in enumerate(_MONTH_NAMES.splitlines(), 1) for name in names.split()}
_CLOCK = re.compile(
    r"(?:^|[t\s,_]+)(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[a-z]{1,3}t)?\s*(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_SUMMER_ZONES = {"edt", "cdt", "mdt", "pdt", "adt", "akdt", "aedt", "acdt", "nzdt", "bst", "cest", "eest"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NUMERIC = re.compile(r"(\d{1,4})([-/.])\s?(\d\d?)\2\s?(\d{1,4})\.?")
_YEAR_MONTH = re.compile(r"(?P<y>\d{4})[-/m](?P<m>\d\d?)|(?P<n>\d\d?)[-/](?P<z>\d{4})")
_QUARTER = re.compile(r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])|q(?P<r>[1-4])[- ]?(?P<z>\d{4})")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th)?[-/. ]*)?([^\W\d_]{3,10})[-/.' ]*"
    r"(?:(\d\d?)(?:st|nd|rd|th)?[-/, ]+)?(\d{1,4})?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t_ ](\d\d)(\d\d)?(\d\d)?z?)?")

Parts = tuple[int, int, int, str]
"""Three numbers of a date, and the orders in which they may be meant."""


def looks_like_time(text: str) -> bool:
    return len(text) < 60 and _split(text) is not None


def parse_dates(cells: NDArray[Any], name: str, source: Source) -> NDArray[Any]:
    """datetime64 or cftime dates; or timedelta64, if the cells are only times of day. Zones are left aside."""
    if cells.dtype.kind in "Mm":
        return cells.astype(f"{cells.dtype.kind}8[us]")
    if all(isinstance(cell, cftime.datetime) for cell in cells):
        return cells
    if all(isinstance(cell, datetime.timedelta) for cell in cells):
        return pd.to_timedelta(cells).to_numpy().astype("m8[us]")
    if all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in cells):
        with suppress(ValueError):
            return cells.astype(str).astype("M8[us]")
    found = [_split(str(cell)) for cell in cells]
    for row, one in enumerate(found):
        if one is None or (one[0] is None) != (found[0] is not None and found[0][0] is None):
            raise InputError(
                f"{source.at(row)}: {str(cells[row])[:60]!r} in column {name} is not a date. Write it like "
                "2020-01-31 12:00, or name another column with data.time=..."
            )
    parts, seconds = zip(*(one for one in found if one), strict=True)
    time_of_day = as_timedelta(np.array(seconds))
    if parts[0] is None:
        return time_of_day
    return shifted(_ordered(parts, cells, source), time_of_day)


def written_zones(cells: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Each cell's offset from UTC in seconds, NaN if it has none, and whether it names a summer time."""
    offsets, summer = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=bool)
    for row, cell in enumerate(cells if cells.dtype.kind == "O" else ()):
        if not _ISO.fullmatch(text := str(cell)) and (clock := _CLOCK.search(text.strip().lower())):
            zone, sign, hours, minutes = clock.groups()[4:]
            summer[row] = zone in _SUMMER_ZONES
            if sign or zone in ("z", "utc", "gmt"):
                offsets[row] = (3600 * int(hours or 0) + 60 * int(minutes or 0)) * (-1 if sign == "-" else 1)
    return offsets, summer


def compose(year: Any, month: Any, day: Any, source: Source, short_years: bool = True) -> NDArray[Any]:
    """Dates from their parts. A 30th of February, and no 31st of any month, is the 360-day calendar."""
    year, month, day = np.broadcast_arrays(_with_century(year, source) if short_years else year, month, day)
    dates, valid = _gregorian(year, month, day)
    if valid.all():
        return dates
    if (
        ((month == 2) & (day == 30)).any()
        and len(day) > 30
        and (valid | (month == 2)).all()
        and day.max() == 30
    ):
        source.note("The dates were read in the 360-day calendar.")
        parts = np.column_stack([year, month, day]).astype(int).tolist()
        return np.array([cftime.Datetime360Day(y, m, d) for y, m, d in parts])
    row = int(np.argmin(valid))
    raise InputError(
        f"{source.at(row)}: year {year[row]:g}, month {month[row]:g}, day {day[row]:g} is not a date. "
        "Correct it, or see to data.time and data.date_order."
    )


def unpack_digits(numbers: NDArray[Any], named_date: bool, source: Source) -> Any:
    """Dates such as 2020.01, 202001, 2020031, 20200131 or 2020013112; None if these are other numbers."""
    years, hundredths = np.divmod(np.round(100 * numbers, 6), 100)
    if (
        1600 < years.min() < years.max() < 2300
        and np.isin(hundredths, np.arange(1, 13)).all()
        and np.ptp(hundredths)
    ):
        return compose(years, hundredths, 1, source)
    if (numbers % 1).any() or numbers.min() < 100 or numbers.max() >= 1e14:
        return None
    whole = numbers.astype(np.int64)
    digits = len(str(whole.max()))
    year = whole // 10 ** max(0, digits - 4)
    modern = year.min() >= (1000 if named_date else 1600) and year.max() <= 2300
    if digits == 7 and modern and named_date and (whole % 1000).min() >= 1 and (whole % 1000).max() <= 366:
        return compose(year, 1, 1, source) + as_timedelta((whole % 1000 - 1) * 86400)
    if digits in (6, 8, 10, 12, 14) and modern:
        full = (whole * 100 + 1) * 10**6 if digits == 6 else whole * 10 ** (14 - digits)
        month, day, hour, minute, second = (full // 10**power % 100 for power in (8, 6, 4, 2, 0))
        valid = _gregorian(year, month, day)[1] & (hour <= 24) & (minute < 60) & (second < 60)
        if valid.all() or (digits <= 8 and valid.mean() > 0.95):
            return shifted(
                compose(year, month, day, source), as_timedelta(3600 * hour + 60 * minute + second)
            )
    if (
        digits in (5, 6)
        and named_date
        and _gregorian(whole // 10000 + 2000, whole // 100 % 100, whole % 100)[1].all()
    ):
        return compose(whole // 10000, whole // 100 % 100, whole % 100, source)
    return None


def _split(text: str) -> tuple[Parts | None, float] | None:
    """The date's parts and the seconds since midnight; None if the text is no time."""
    text = _WEEKDAY.sub("", text.strip().lower())
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half = clock.groups()[:4]
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        text = text[: clock.start()]
        if int(minute) > 59 or (text and hours > 24):
            return None
        if not text:
            return None, seconds
    elif hourly := re.fullmatch(r"(\d{4}-\d\d-\d\d)[t ](\d\d)z?", text):
        text, seconds = hourly[1], 3600 * int(hourly[2])
    if match := _COMPACT.fullmatch(text):
        seconds += sum(
            int(part or 0) * size for part, size in zip(match.groups()[3:], (3600, 60, 1), strict=True)
        )
        return (int(match[1]), int(match[2]), int(match[3]), "ymd"), seconds
    parts = _date_parts(text)
    return parts and (parts, seconds)


def _date_parts(text: str) -> Parts | None:
    if match := _NUMERIC.fullmatch(text):
        orders = "ymd" if len(match[1]) > 2 else "dmy mdy" if len(match[4]) > 2 else "dmy mdy ymd"
        return int(match[1]), int(match[3]), int(match[4]), orders
    if match := _YEAR_MONTH.fullmatch(text):
        return int(match["y"] or match["z"]), int(match["m"] or match["n"]), 1, "ymd"
    if match := re.fullmatch(r"([12]\d{3})-?w(0[1-9]|[1-4]\d|5[0-3])", text):
        monday = datetime.date.fromisocalendar(int(match[1]), 1, 1) + datetime.timedelta(
            weeks=int(match[2]) - 1
        )
        return monday.year, monday.month, monday.day, "ymd"
    if match := _QUARTER.fullmatch(text):
        return int(match["y"] or match["z"]), 3 * int(match["q"] or match["r"]) - 2, 1, "ymd"
    if (match := _NAMED.fullmatch(text)) and (month := MONTH_NUMBERS.get(match[2])):
        numbers = [group for group in (match[1], match[3], match[4]) if group]
        if len(numbers) == 1 and len(numbers[0]) in (2, 4):
            return int(numbers[0]), month, 1, "ymd"
        if len(numbers) == 2:
            day, year = numbers[::-1] if len(numbers[0]) > 2 else numbers
            return int(year), month, int(day), "ymd"
    return None


def _ordered(parts: Sequence[Parts], cells: NDArray[Any], source: Source) -> NDArray[Any]:
    """The dates in the one order of day, month and year that makes sense of all of them."""
    numbers = np.array([one[:3] for one in parts])
    fixed = np.array([one[3] == "ymd" for one in parts])
    orders = min((one[3] for one in parts if one[3] != "ymd"), key=len, default="ymd")
    readings = {}
    for name in (source.options.date_order or orders).split():
        columns = [name.index(letter) for letter in "ymd"]
        readings[name] = np.where(fixed[:, None], numbers, numbers[:, columns]).T
    tried = {name: _gregorian(_with_century(y, Source("")), m, d) for name, (y, m, d) in readings.items()}
    possible = {name: dates for name, (dates, valid) in tried.items() if valid.all()}
    first = next(iter(possible.values()), None)
    if not possible:
        order = max(tried, key=lambda name: tried[name][1].sum())
    elif all((dates == first).all() for dates in possible.values()):
        order = next(iter(possible))
    else:
        density = {name: _density(dates) for name, dates in possible.items()}
        if len(density) > 1 and "-" not in str(cells[np.argmin(fixed)]) and max(density.values()) > 0:
            others = [value for name, value in density.items() if name != "ymd"]
            density = {n: v for n, v in density.items() if n != "ymd" or v > 2 * max(others)}
        *rest, order = sorted(density, key=density.__getitem__)
        if rest and (density[order] < 0.8 or density[rest[-1]] > 0.2):
            row = int(np.argmax(possible[order] != possible[rest[-1]]))
            choices = " or ".join(f"data.date_order={name}" for name in density)
            raise InputError(
                f"{source.at(row)}: the date {cells[row]} may have the day or the month first. Set {choices}."
            )
        source.note(f"The dates were read as {order}, the order that spaces them evenly (data.date_order).")
    year, month, day = readings[order]
    return compose(year, month, day, source, short_years=not re.match(r"00\d\d", str(cells[0])))


def _density(dates: NDArray[Any]) -> float:
    """The share of a regular record from the first date to the last that these dates make up."""
    gaps = np.diff(np.unique(dates)).astype(float)
    return float(np.median(gaps) / gaps.mean()) if len(gaps) else 1.0


def _gregorian(
    year: NDArray[Any], month: NDArray[Any], day: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    valid = (np.abs(year) < 1e5) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    start = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    dates = start.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64)
    return dates.astype("M8[us]"), valid & (dates.astype("M8[M]") == start)


def _with_century(year: NDArray[Any], source: Source) -> NDArray[Any]:
    """Two-digit years as the shortest run of years that ends between 1950 and 2049."""
    if year.min() < 0 or year.min() > 99:
        return year
    if year.max() > 99:
        usual = np.median(year[year > 99])
        return np.where((year < 100) & (usual > 1500), year + 100 * np.round((usual - year) / 100), year)
    present = np.unique(year)
    last = present[np.argmax(np.diff(present, append=present[0] + 100))] if len(present) < 100 else 99
    full = year + (1900 if last >= 50 else 2000) - 100 * (year > last)
    source.note(f"The two-digit years were read as {full.min():g} to {full.max():g}.")
    return full

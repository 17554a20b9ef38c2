"""Arithmetic on times, be they numbers, datetime64 or cftime dates, in units from seconds to years."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from surrogate.errors import InputError

SECONDS = {"year": 31_556_952, "month": 2_629_746, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
BUSINESS_DAY = "business day"
"""Monday to Friday, with one step from a Friday to the next Monday."""
SECONDS[BUSINESS_DAY] = SECONDS["day"] * 7 // 5
MONTHS = {"year": 12, "month": 1}
_SPELLINGS = {
    "year": "y yr yrs a",
    "month": "mo mon",
    "day": "d",
    "hour": "h hr hrs",
    "minute": "min mins",
    "second": "s sec secs",
}


def unit_named(word: str) -> str:
    """The unit that a word such as ``hrs`` stands for, or the empty string."""
    word = word.strip().lower()
    return next(
        (unit for unit, short in _SPELLINGS.items() if word in (unit, f"{unit}s", *short.split())), ""
    )


def unit_within(seconds: Any) -> str:
    """The largest unit up to a day that is not much longer than this."""
    return next((unit for unit in ("day", "hour", "minute") if seconds >= 0.9 * SECONDS[unit]), "second")


def duration(setting: float | str, unit: str, key: str) -> float:
    """A number, or a text such as ``6h`` or ``3 months``, as a number of ``unit``."""
    if not isinstance(setting, str):
        return float(setting)
    amount, given = split_duration(setting, key)
    if given and not unit:
        raise InputError(f"data.{key}={setting} has a unit, but the times are bare numbers. Give a number.")
    return amount * SECONDS[given] / SECONDS[unit] if given else amount


def split_duration(text: str, key: str) -> tuple[float, str]:
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([a-z]*)\s*", text.lower())
    if not match or not text.strip() or (match[2] and not unit_named(match[2])) or not float(match[1] or 1):
        raise InputError(f"data.{key}={text} is no length of time. Write it like 0.5, 6h, 1day or 3months.")
    return float(match[1] or 1), unit_named(match[2])


def is_dated(times: NDArray[Any]) -> bool:
    return times.dtype.kind in "MO"


def calendar_of(times: NDArray[Any]) -> str:
    if times.dtype.kind == "O":
        return f"dates of the {times[0].calendar} calendar"
    return "dates" if is_dated(times) else "numbers"


def month_numbers(dates: NDArray[Any]) -> NDArray[np.int64]:
    """Whole months since January 1970."""
    if dates.dtype.kind == "M":
        return dates.astype("M8[M]").astype(np.int64)
    return np.array([12 * (date.year - 1970) + date.month - 1 for date in dates], dtype=np.int64)


def days_of_month(dates: NDArray[Any]) -> NDArray[np.int64]:
    if dates.dtype.kind == "M":
        return (dates.astype("M8[D]") - dates.astype("M8[M]")).astype(np.int64) + 1
    return np.array([date.day for date in dates], dtype=np.int64)


def elapsed(earlier: NDArray[Any], later: NDArray[Any], unit: str) -> NDArray[np.float64]:
    """``later - earlier`` in ``unit``. Between dates, every month counts as one."""
    if not is_dated(later):
        return (later - earlier).astype(float)
    if unit in MONTHS:
        return (month_numbers(later) - month_numbers(earlier)) / MONTHS[unit]
    if unit == BUSINESS_DAY:
        return np.busday_count(earlier.astype("M8[D]"), later.astype("M8[D]")).astype(float)
    return (later - earlier).astype("m8[us]") / np.timedelta64(SECONDS[unit], "s")


def clock(times: NDArray[Any], unit: str) -> NDArray[np.float64]:
    """Absolute time in ``unit``: numbers as they are, dates since the start of 1970."""
    if not is_dated(times):
        return times.astype(float)
    return elapsed(_new_years(np.array([1970]), times), times, unit)


def year_fraction(dates: NDArray[Any], unit: str) -> NDArray[np.float64]:
    """How far through its year each date is. A month stands for its middle, whichever day it is given."""
    months = month_numbers(dates)
    if unit in MONTHS:
        return (months % 12 + 0.5) / 12
    start, end = (_new_years(months // 12 + year, dates) for year in (1970, 1971))
    return elapsed(start, dates, "day") / elapsed(start, end, "day")


def advance(times: NDArray[Any], amounts: NDArray[Any], unit: str) -> NDArray[Any]:
    """``times + amounts`` of ``unit``. Months keep their day, and a month's last day stays the last."""
    if not is_dated(times):
        whole = times.dtype.kind in "iu" and np.allclose(amounts, np.round(amounts), rtol=0, atol=1e-9)
        return times + (np.round(amounts).astype(np.int64) if whole else amounts)
    if unit in MONTHS:
        months = np.floor(amounts * MONTHS[unit] + 1e-9).astype(np.int64)
        times, amounts = _add_months(times, months), (amounts * MONTHS[unit] - months).round(9)
        unit = "month"
    if unit == BUSINESS_DAY:
        whole_days, days = np.floor(amounts + 1e-9), times.astype("M8[D]")
        times = np.busday_offset(days, whole_days.astype(np.int64), roll="backward") + (times - days)
        amounts, unit = (amounts - whole_days).round(9), "day"
    return shifted(times, as_timedelta(amounts * SECONDS[unit]))


def as_timedelta(seconds: NDArray[Any]) -> NDArray[Any]:
    return np.round(seconds * 1e6).astype("m8[us]")


def shifted(dates: NDArray[Any], by: NDArray[Any]) -> NDArray[Any]:
    return dates + (by.astype(datetime.timedelta) if dates.dtype.kind == "O" else by)


def show(time: Any) -> str:
    """A time without needless digits."""
    if isinstance(time, np.datetime64 | cftime.datetime):
        return re.sub(r"( 00:00)?:00$", "", re.sub(r"\.0+$", "", str(time).replace("T", " ")))
    if isinstance(time, int | np.integer):
        return str(time)
    return f"{time:.{12 if abs(time) < 1e6 else 15}g}"  # Unix times need more than sums of steps get right.


def show_all(times: NDArray[Any]) -> list[str]:
    """Times in one format, since pandas takes a column's from its first cell."""
    texts = [show(time) for time in times]
    if not is_dated(times):
        return texts
    parts = [text.partition(" ") for text in texts]
    width = max(len(clock) for _, _, clock in parts)
    return [f"{day} {clock}{'00:00:00.000000000'[len(clock) : width]}".rstrip() for day, _, clock in parts]


def _new_years(years: NDArray[np.int64], like: NDArray[Any]) -> NDArray[Any]:
    if like.dtype.kind == "M":
        return (years - 1970).astype("M8[Y]").astype("M8[us]")
    start = like[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([start.replace(year=int(year)) for year in years])


def _add_months(dates: NDArray[Any], months: NDArray[np.int64]) -> NDArray[Any]:
    if dates.dtype.kind == "O":
        return np.array([_add_cf_months(*pair) for pair in zip(dates, months.tolist(), strict=True)], object)
    day, month = dates.astype("M8[D]"), dates.astype("M8[M]")
    last = (month + months + 1).astype("M8[D]") - 1
    same_day = np.minimum((month + months).astype("M8[D]") + (day - month), last)
    return np.where((day + 1).astype("M8[M]") > month, last, same_day) + (dates - day)


def _add_cf_months(date: Any, months: int) -> Any:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    last = first.daysinmonth
    return first.replace(day=last if date.day == date.daysinmonth else min(date.day, last))

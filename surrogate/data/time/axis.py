"""From the times of a source to rows about one reference step apart, and on into the future."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.data.limits import MAX_ROWS
from surrogate.data.observations import Observations
from surrogate.data.time import calendars
from surrogate.data.time.calendars import BUSINESS_DAY, SECONDS, advance, elapsed, is_dated, show
from surrogate.data.time.zones import may_be_clock_change
from surrogate.errors import InputError

Period = bool | float | str
_JITTER = 0.02


@dataclass(frozen=True)
class TimeAxis:
    """The rows of a series on steps of about equal length."""

    rows: NDArray[np.intp]
    """The source's row for each row of the result; -1 for an inserted one."""
    times: NDArray[Any]
    gaps: NDArray[np.float64]
    step: float
    unit: str


def time_axis(
    times: NDArray[Any],
    series: NDArray[np.intp],
    unit: str,
    dt: float | str | None,
    place: Callable[[int], str],
    notes: list[str],
) -> TimeAxis:
    """Sort each series, find the reference step, and insert rows where a gap is longer than 1.5 steps.

    ``unit`` may be empty for dates, and is then found. ``place`` says where a row is, for messages.
    """
    order = np.lexsort((calendars.clock(times, "second") if times.dtype.kind == "O" else times, series))
    if (np.diff(order)[np.diff(series[order]) == 0] < 0).any():
        notes.append("The rows were sorted by time.")
    times, inner = times[order], np.flatnonzero(np.diff(series[order]) == 0) + 1
    resolution = _resolution(times)
    times = times.astype(float) if times.dtype.kind == "f" else times
    for row in inner[times[inner] == times[inner - 1]][:1]:
        if may_be_clock_change(times[row]) and _is_one_hour(times, inner, row):
            raise InputError(
                f"{place(order[row])}: time {show(times[row])} comes twice, as when daylight saving ends. "
                "Name the zone, such as data.timezone=Europe/Berlin. If that is not why, remove one row."
            )
        raise InputError(
            f"{place(order[row])}: time {show(times[row])} comes twice. Remove one row, or name the column "
            "that tells the series apart with data.series=..., the variables with data.long=..., "
            "or the right time with data.time=..."
        )
    if is_dated(times) and not unit:
        asked = calendars.split_duration(dt, "dt")[1] if isinstance(dt, str) else ""
        unit = asked if asked and asked not in calendars.MONTHS else _infer_unit(times, inner)
        if unit == "day" and not asked and _skips_weekends(times, inner):
            unit = BUSINESS_DAY
            notes.append(
                "No date is on a weekend, so the step is a business day; data.dt=1day counts all days."
            )
    if unit == BUSINESS_DAY and is_dated(times):
        for row in np.flatnonzero(~np.is_busday(times.astype("M8[D]")))[:1]:
            raise InputError(
                f"{place(order[row])}: {show(times[row])} is on a weekend, but the model steps in business "
                "days. Remove such rows, or train with data.dt=1day."
            )
    spans = elapsed(times[inner - 1], times[inner], unit)
    for row in inner[spans == 0][:1]:
        raise InputError(
            f"{place(order[row])}: {show(times[row])} is the second time in its "
            f"{'day' if unit == BUSINESS_DAY else 'month'}, but the model steps in {unit}s. Give it one row a {unit}."
        )
    step = _reference_step(spans, resolution, unit) if dt is None else calendars.duration(dt, unit, "dt")
    gaps = np.zeros(len(times))
    gaps[inner] = _in_steps(spans, step, resolution, unit)

    breaks = np.flatnonzero(gaps > _max_filled_gap(gaps))
    if len(breaks) > len(inner) / 2 and len(inner) > 1 or gaps.sum() - gaps[breaks].sum() > MAX_ROWS:
        raise InputError(
            f"{place(order[0])}: a step of {step:g} {unit}".rstrip()
            + " is far shorter than the gaps between "
            f"the times, typically {np.median(spans):g}. Set data.dt to about that."
        )
    if len(breaks):
        notes.append(
            f"{len(breaks)} very long gap(s) start a new series, the first from {show(times[breaks[0] - 1])} "
            f"to {show(times[breaks[0]])}."
        )
        gaps[breaks] = 0
    if (gaps != np.round(gaps)).any() and dt is None:
        notes.append("The times are uneven: each row keeps its own gap, and the step is the median one.")
    return _fill_gaps(TimeAxis(order, times, gaps, step, unit), notes)


def future_times(observations: Observations, row: int, steps: int) -> NDArray[Any]:
    """The ``steps`` times that follow a row, one reference step apart, in the same calendar."""
    start = np.repeat(observations.times[[row]], steps)
    return advance(
        start, observations.step * np.arange(1, steps + 1, dtype=np.float64), observations.time_unit
    )


def seasonal_inputs(
    times: NDArray[Any], time_unit: str, season: Period | Sequence[Period] | None
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """(time, 2 × period) sines and cosines of 2π t / period, and their names. True is the calendar year.

    t is the absolute time, so the phase does not depend on where a file starts.
    """
    columns, names = [], []
    time_unit = "day" if time_unit == BUSINESS_DAY else time_unit  # Seasons go on over the weekend.
    for period in periods(season):
        if period == "year" and not time_unit:
            raise InputError(
                "data.season=true needs dates, but the times are bare numbers. "
                "Give the period in those numbers, such as data.season=12 for months, or 1 for decimal years."
            )
        if period == "year" and is_dated(times):
            phase = calendars.year_fraction(times, time_unit)
        else:
            phase = calendars.clock(times, time_unit) / calendars.duration(period, time_unit, "season") % 1
        columns += [np.sin(2 * np.pi * phase), np.cos(2 * np.pi * phase)]
        names += [f"sin({period})", f"cos({period})"]
    return np.array(columns).reshape(len(names), len(times)).T, tuple(names)


def periods(season: Period | Sequence[Period] | None) -> list[str]:
    """The periods of a ``season`` setting, as they are written in the names of its inputs."""
    given = [season] if season is None or isinstance(season, bool | int | float | str) else season
    texts = ("year" if p is True else p if isinstance(p, str) else f"{p:.15g}" for p in given if p)
    return list(dict.fromkeys(texts))


def season_of(input_names: Sequence[str]) -> list[str]:
    """The ``season`` setting that made the harmonics among these inputs."""
    found = []
    for period in (name[4:-1] for name in input_names if name.startswith("sin(")):
        try:
            calendars.split_duration(period, "season")
        except InputError:
            continue
        found += [period] * (f"cos({period})" in input_names)
    return found


def _infer_unit(dates: NDArray[Any], inner: NDArray[np.intp]) -> str:
    """Months or years if the dates keep to one part of the month; else the largest unit within a gap."""
    if not len(inner):
        return "day"
    typical = np.median(elapsed(dates[inner - 1], dates[inner], "second"))
    if typical >= 27 * SECONDS["day"]:
        months = elapsed(dates[inner - 1], dates[inner], "month")
        days = calendars.days_of_month(dates)
        if months.all() and max(np.abs(days[inner] - days[inner - 1]).max(), np.ptp(days[inner]) - 2) <= 3:
            return "month" if (months % 12).any() else "year"
    return calendars.unit_within(typical)


def _skips_weekends(dates: NDArray[Any], inner: NDArray[np.intp]) -> bool:
    """Whether daily dates fill most weekdays of three weeks or more, and no Saturday or Sunday."""
    if dates.dtype.kind != "M" or len(inner) < 14 or not np.is_busday(dates.astype("M8[D]")).all():
        return False
    business, days = (elapsed(dates[inner - 1], dates[inner], unit) for unit in (BUSINESS_DAY, "day"))
    return bool(business.all() and np.mean(business == 1) > 0.6 and (days - business > 1.5).sum() >= 2)


def _is_one_hour(times: NDArray[Any], inner: NDArray[np.intp], row: int) -> bool:
    """Whether times within a day repeat for an hour at most, from this row on."""
    gaps = elapsed(times[inner - 1], times[inner], "hour")
    later = elapsed(times[[row]], times[inner[gaps == 0]], "hour")
    return bool(0 < np.median(gaps) <= 1 and not ((later > 1) & (later < 2000)).any())


def _resolution(times: NDArray[Any]) -> float:
    """How coarsely numeric times were rounded, by their decimals or their precision."""
    if times.dtype.kind != "f":
        return 0.0
    spacing = float(np.spacing(np.abs(times).max()))
    exact = times[:: max(1, len(times) // 997)].astype(float)
    digits = (d for d in range(1, 10) if np.abs(exact - exact.round(d)).max() <= spacing)
    return max(10.0 ** -next(digits, 300), spacing) if (times % 1).any() else spacing


def _counts(spans: NDArray[np.float64], step: float, resolution: float, unit: str) -> NDArray[Any] | None:
    """The spans as whole numbers of steps, if only rounding or slight jitter keeps them from being so."""
    counts = np.maximum(np.round(spans / step), 1)
    errors = spans - counts * step
    tolerance = _JITTER * step
    if unit in ("year", "") and abs(12 * step - 1) < 0.01 and (unit or np.ptp(errors) < 0.009):
        tolerance = 0.1 * step  # Months of 28 to 31 days, in decimal years.
    if resolution <= 0.35 * step and np.ptp(np.cumsum(errors)) <= 2.5 * resolution:
        tolerance = max(tolerance, 1.05 * resolution)
    return counts if np.abs(errors).max() <= tolerance else None


def _reference_step(spans: NDArray[np.float64], resolution: float, unit: str) -> float:
    """The step of a regular record, even one that lacks most of its rows; else the median gap."""
    if not len(spans):
        return 1.0
    median = float(np.quantile(spans, 0.5, method="lower"))
    for guess in (median, spans.min()):
        near = spans[np.abs(spans / guess - 1) < 0.4]
        if len(near) < 0.15 * len(spans):
            continue
        short = spans[spans < 100 * guess]
        step = short.sum() / np.maximum(np.round(short / near.mean()), 1).sum()
        if (counts := _counts(short, step, resolution, unit)) is not None:
            uncertainty = 2 * np.abs(short - counts * step).max() / counts.sum() + 1e-10 * step
            rounded = [float(f"{step:.{digits}g}") for digits in range(1, 13)]
            rounded.insert(2, 1 / max(1, round(1 / step)))
            return next(value for value in rounded if abs(value - step) <= uncertainty)
    return float(f"{median:.10g}")


def _in_steps(spans: NDArray[np.float64], step: float, resolution: float, unit: str) -> NDArray[np.float64]:
    gaps, short = spans / step, spans < 100 * step
    whole = np.maximum(np.round(gaps), 1)
    if short.any() and _counts(spans[short], step, resolution, unit) is not None:
        return np.where(short | (np.abs(gaps - whole) < 0.2), whole, gaps)
    return np.where(np.abs(gaps - whole) < 1e-3, whole, gaps)


def _max_filled_gap(gaps: NDArray[np.float64]) -> int:
    """The longest gap worth filling: as long as the record, unless that leaves it nearly all empty."""
    longest = max(1000, len(gaps))
    return longest if gaps[gaps <= longest].sum() <= 10 * len(gaps) + 1000 else 100


def _fill_gaps(axis: TimeAxis, notes: list[str]) -> TimeAxis:
    pieces = np.maximum(np.round(axis.gaps), 1).astype(np.intp)
    if pieces.max() == 1:
        return axis
    owner = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner] + 1
    new = piece < pieces[owner]
    gaps = (axis.gaps / pieces)[owner]
    between = advance(axis.times[owner[new] - 1], (piece * gaps)[new] * axis.step, axis.unit)
    times = axis.times[owner].astype(np.result_type(axis.times, between))
    times[new] = between
    notes.append(f"{new.sum()} empty row(s) stand in for absent times, the first at {show(between[0])}.")
    return TimeAxis(np.where(new, -1, axis.rows[owner]), times, gaps, axis.step, axis.unit)

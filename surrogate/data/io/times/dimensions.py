"""Which dimension of a labelled array is the time, and the times along it."""

import re
import warnings
from dataclasses import replace
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.series import Source, Times, listed, pick, stem
from surrogate.data.io.tables.numbers import parse_column
from surrogate.data.io.times.clues import is_regular, is_time_name
from surrogate.data.io.times.timestamps import read_times
from surrogate.data.time import calendars
from surrogate.data.time.zones import LOCAL_ZONE, is_zone
from surrogate.errors import InputError


def find_time_dimension(dataset: xr.Dataset, source: Source) -> tuple[xr.Dataset, str, str | None]:
    """The dataset, its time dimension, and the variable that holds the times if there is one."""
    dims = [str(dim) for dim in dataset.dims]
    vectors = [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    scores: dict[str, float] = {n: is_time(dataset[n]) for n in vectors if n != source.options.series}
    scores = {name: score + 0.5 * (name in dims) for name, score in scores.items() if score}
    if wanted := source.options.time:
        largest = max(dataset.data_vars.values(), key=lambda array: array.size)
        offered = map(str, largest.dims) if isinstance(wanted[0], int) else dims + vectors
        name = pick(wanted[:1], list(dict.fromkeys(offered)), "time", source)[0]
        if name in vectors:
            return dataset, name if name in dims else str(dataset[name].dims[0]), name
        along = [other for other in scores if dataset[other].dims == (name,)]
        return dataset, name, max(along, key=scores.__getitem__, default=None)
    if scores:
        best = max(scores, key=lambda name: (dataset[name].size > 1, scores[name]))
        return dataset, str(dataset[best].dims[0]), best if source.options.time is None else None
    for dim in [dim for dim in dims if _is_time_word(dim)][:1]:
        return dataset, dim, None
    for name in [str(n) for n in dataset.coords if dataset[n].ndim == 0 and is_time(dataset[n]) > 1][:1]:
        return dataset.expand_dims(name), name, name
    if len(dims) == 1 or "dim_0" in dims:
        dim = "dim_0" if "dim_0" in dims else dims[0]
        return dataset, dim, dim if dim in vectors and source.options.time is None else None
    sizes = listed(f"{dim} ({size})" for dim, size in dataset.sizes.items()) or "none"
    raise InputError(
        f"{source}: which dimension is the time is not evident, among {sizes}. Name it with data.time=..."
    )


def is_time(array: xr.DataArray) -> int:
    """How strongly a variable is marked as the time: 0 for not at all."""
    attrs = array.attrs
    dated = array.dtype.kind == "M" or " since " in str(attrs.get("units", ""))
    dated = dated or (
        array.dtype.kind == "O" and array.size > 0 and isinstance(array.values.flat[0], cftime.datetime)
    )
    marked = str(attrs.get("axis", "")).upper() == "T" or attrs.get("standard_name") == "time"
    named = _is_time_word(str(array.name))
    if named and stem(array.name) == "t" and array.name not in array.coords:  # More often a temperature.
        named = (
            array.name != "t" and array.ndim == 1 and array.dtype.kind in "iuf" and is_regular(array.values)
        )
    return 2 * dated + 2 * marked + named + (stem(array.name) == "time") if dated or marked or named else 0


def _is_time_word(name: str) -> bool:
    return is_time_name(name) or stem(name) in ("t", "nt", "ntime", "timecounter", "step", "timestep")


def decode_times(array: xr.DataArray, source: Source) -> Times:
    values, units = array.values, str(array.attrs.get("units", ""))
    if values.dtype.kind in "SUT":
        values = np.array([v.decode() if isinstance(v, bytes) else str(v) for v in values], dtype=object)
    column = parse_column(values)
    for row in np.flatnonzero(column.empty | (np.abs(column.numbers) > 1e30))[:1]:
        raise InputError(
            f"{source.at(row)}: {array.name} is missing. The file may be truncated; drop that row."
        )
    if values.dtype.kind in "iuf" and (" since " in units or " as %Y%m" in units):
        try:
            decoded = _cf_dates(values, units, str(array.attrs.get("calendar", "standard")).lower())
        except (ValueError, OverflowError):
            source.note(f"The time units '{units}' give no dates, so the times stay numbers.")
        else:
            column = parse_column(decoded)
    # CF's reference date may state its zone, and the decoded times are then in UTC.
    stated = source.options.timezone and re.search(r":\d\d[\d.]*\s*(Z|UTC|GMT|[-+]\d[\d:]*)$", units.strip())
    zone = str(array.attrs.get(LOCAL_ZONE, "UTC" if stated else ""))
    column = replace(column, name=str(array.name), units=units, zone=zone if is_zone(zone) else "")
    times = read_times([column], source)
    if calendars.is_dated(times.values):
        return times
    return replace(
        times, unit=calendars.unit_named(re.split(r" since | before | BP", units)[0]) or times.unit
    )


def _cf_dates(values: NDArray[Any], units: str, calendar: str) -> NDArray[Any]:
    """CF times as dates, including the months and years that CF leaves undefined."""
    calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar)
    unit, _, start = units.partition(" since ")
    if not start:
        values, unit, start = _from_absolute(values, units, calendar)
    named = calendars.unit_named(unit)
    coarse = named in calendars.MONTHS
    if values.dtype == np.float32 and named and not coarse:
        values, unit = _round_seconds(values, calendars.SECONDS[named]), "seconds"
    attrs = {"units": f"{'days' if coarse else unit.lower()} since {start}", "calendar": calendar}
    numbers = (
        np.zeros(len(values)) if coarse else values.astype(float if values.dtype.kind == "f" else np.int64)
    )
    with warnings.catch_warnings(action="ignore"):
        dates = xr.decode_cf(xr.Dataset({"dates": ("row", numbers, attrs)}))["dates"].values
    if dates.dtype.kind == "M":
        dates = (dates + np.timedelta64(500, "ns")).astype("M8[us]")
    if not coarse:
        return dates
    months = values.astype(float) * calendars.MONTHS[named]
    return calendars.advance(
        dates, np.where(np.abs(months - months.round()) < 0.02, months.round(), months), "month"
    )


def _from_absolute(values: NDArray[Any], units: str, calendar: str) -> tuple[NDArray[Any], str, str]:
    """CDO's ``day as %Y%m%d.%f`` and ``month as %Y%m.%f``, as numbers of a unit since a date."""
    whole, fraction = np.divmod(values.astype(float), 1)
    if "%d" not in units:
        return 12 * (whole // 100 - 1970) + whole % 100 - 1 + fraction, "months", "1970-01-01"
    days = [cftime.datetime(n // 10000, n // 100 % 100, n % 100, calendar=calendar) for n in map(int, whole)]
    seconds = cftime.date2num(days, "seconds since 1970-01-01", calendar)
    return seconds + np.round(86400 * fraction), "seconds", "1970-01-01"


def _round_seconds(values: NDArray[Any], unit: int) -> NDArray[np.float64]:
    """Single-precision times in seconds: whole hours or minutes, if only rounding keeps them from being so."""
    seconds, spacing = unit * values.astype(float), unit * float(np.spacing(np.abs(values).max()))
    for size in (3600, 1800, 900, 600, 300, 60, 1):
        rounded = size * np.round(seconds / size)
        if size > 1.5 * spacing and np.abs(rounded - seconds).max() <= 0.51 * spacing:
            return rounded
    return seconds

"""Time zones. Times within a day are kept in UTC, so that steps are equal, and are shown in the user's zone."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.io.series import Options, Origin
from surrogate.data.time.calendars import show, show_all
from surrogate.errors import InputError

LOCAL_ZONE = "local_time_zone"
"""The attribute of a time coordinate that is in UTC, which names the user's zone."""


@dataclass
class Times:
    """The times of a source, as numbers or dates."""

    values: NDArray[Any]
    unit: str = ""
    """Of numbers."""
    zone: str = ""
    """The user's, where the values are in UTC. Empty where they are as the user wrote them."""


def is_zone(name: str) -> bool:
    try:
        return bool(name) and pd.Timestamp(0, tz=name) is not None
    except (KeyError, ValueError, TypeError, OSError):
        return False


def from_aware(stamps: pd.DatetimeIndex, options: Options) -> Times:
    """Times that carry their zone."""
    stamps = stamps.tz_convert(options.timezone) if options.timezone else stamps
    if _is_daily(local := stamps.tz_localize(None).to_numpy(), options):
        return Times(local)
    zone = str(stamps.tz) if is_zone(str(stamps.tz)) else _fixed(stamps.max().utcoffset().total_seconds())
    return Times(stamps.tz_convert(None).to_numpy(), zone=zone)


def from_utc(times: NDArray[Any], zone: str, options: Options) -> Times:
    return from_aware(pd.DatetimeIndex(times, tz="UTC").tz_convert(zone), options)


def from_offsets(
    local: NDArray[Any], offsets: NDArray[np.float64], options: Options, notes: list[str]
) -> Times:
    """Times that are written with their offset from UTC, in seconds."""
    utc = local - offsets.astype("m8[s]")
    if options.timezone:
        return from_utc(utc, options.timezone, options)
    if _is_daily(local, options):
        return Times(local)
    zone = _fixed(offsets[utc.argmax()])
    if np.ptp(offsets):
        notes.append(
            f"The times' offset changes, as with daylight saving. Results are in the latest, {zone}, "
            "unless data.timezone names the zone."
        )
    return Times(utc, zone=zone)


def from_local(
    local: NDArray[Any],
    origin: Origin,
    options: Options,
    notes: list[str],
    summer: NDArray[Any] | None = None,
) -> Times:
    """Times as a clock on the wall shows them. ``summer`` marks those that are written as summer time."""
    if _is_daily(local, options):
        return Times(local)
    if not options.timezone:
        if summer is None:
            return Times(local)
        notes.append("Summer time was taken off the times. With data.timezone=... results keep it.")
        return Times(local - summer * np.timedelta64(1, "h"))
    stamps, zone = pd.DatetimeIndex(local), options.timezone
    early, late = (stamps.tz_localize(zone, np.full(len(local), first), "NaT") for first in (True, False))
    for row in np.flatnonzero(early.isna())[:1]:
        raise InputError(
            f"{origin.at(row)}: daylight saving skips {show(local[row])} in {zone}. If the clock kept "
            "standard time all year, give its offset instead, such as data.timezone=UTC+01:00."
        )
    first = _first_pass(local, early != late, notes) if summer is None else summer
    return Times(early.where(first, late).tz_convert(None).to_numpy(), zone=zone)


def may_be_clock_change(time: Any) -> bool:
    """Whether clocks are put back at such a time somewhere: by night, in either hemisphere's autumn."""
    if not isinstance(time, np.datetime64):
        return False
    stamp = pd.Timestamp(time)
    return stamp.month in (3, 4, 9, 10, 11) and stamp.hour in (23, 0, 1, 2, 3)


def to_local(times: NDArray[Any], zone: str) -> NDArray[Any]:
    """UTC as the zone's clocks show it. Without a zone, the times as they are."""
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy() if zone else times


def show_local(times: NDArray[Any], zone: str) -> list[str]:
    """Times in one format, in the zone and with its offset if there is one."""
    if not zone:
        return show_all(times)
    local = to_local(times, zone)
    offsets = (_fixed(seconds)[3:] or "+00:00" for seconds in (local - times) / np.timedelta64(1, "s"))
    texts = (text if " " in text else f"{text} 00:00" for text in show_all(local))
    return [text + offset for text, offset in zip(texts, offsets, strict=True)]


def show_time(time: Any, zone: str) -> str:
    return show_local(np.array([time]), zone)[0] if zone else show(time)


def zone_of(result: xr.Dataset | xr.DataArray) -> str:
    """The zone that `with_local_time` gave a result, or the empty string."""
    return result["time"].attrs.get(LOCAL_ZONE, "")


def with_local_time(result: xr.Dataset, zone: str) -> xr.Dataset:
    """NetCDF has no zones, so ``time`` stays in UTC and says so, and ``local_time`` stands beside it."""
    if not zone:
        return result
    return result.assign_coords(
        time=result["time"].assign_attrs({"long_name": "time in UTC", LOCAL_ZONE: zone}),
        local_time=("time", to_local(result["time"].values, zone), {"long_name": f"time in {zone}"}),
    )


def _fixed(seconds: float) -> str:
    return str(datetime.timezone(datetime.timedelta(seconds=float(seconds))))


def _is_daily(local: NDArray[Any], options: Options) -> bool:
    """Daily and monthly stamps are local days, whatever the zone."""
    known = local[~np.isnat(local)]
    return not options.subdaily and len(np.unique(known - known.astype("M8[D]"))) <= 1


def _first_pass(local: NDArray[Any], repeated: NDArray[np.bool_], notes: list[str]) -> NDArray[np.bool_]:
    """Which rows come before the clock is put back, by their order within each repeated hour.

    Pandas' own inference fails on long tables, on newest-first ones, and where the hour comes only once.
    """
    first, steps = np.ones(len(local), dtype=bool), np.diff(local).astype(float)
    order = -1 if np.sign(steps).sum() < 0 else 1
    rows_per_time = round(len(local) / (1 + np.count_nonzero(steps)))
    rows = np.flatnonzero(repeated)
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []:
        run = run[::order]
        if len(back := np.flatnonzero(local[run[1:]] < local[run[:-1]])):
            first[run[back[0] + 1 :]] = False
        elif len(run) > rows_per_time and local[run[0]] == local[run[-1]]:
            first[run[len(run) // 2 :]] = False
        else:
            notes.append(
                f"Daylight saving repeats {show(local[run[0]])}. It is taken as the first of the two."
            )
    return first

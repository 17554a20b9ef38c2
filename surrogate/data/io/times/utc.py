"""From times with a zone or an offset, or on a local clock, to UTC. Daily ones keep their local date."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surrogate.data.io.series import Source, Times
from surrogate.data.time.calendars import show
from surrogate.data.time.zones import fixed_zone, is_zone
from surrogate.errors import InputError


def from_aware(stamps: pd.DatetimeIndex, source: Source) -> Times:
    """Times that carry their zone."""
    stamps = stamps.tz_convert(source.options.timezone) if source.options.timezone else stamps
    if _is_daily(local := stamps.tz_localize(None).to_numpy(), source):
        return Times(local)
    zone = str(stamps.tz) if is_zone(str(stamps.tz)) else fixed_zone(stamps.max().utcoffset().total_seconds())
    return Times(stamps.tz_convert(None).to_numpy(), zone=zone)


def from_utc(times: NDArray[Any], zone: str, source: Source) -> Times:
    return from_aware(pd.DatetimeIndex(times, tz="UTC").tz_convert(zone), source)


def from_offsets(local: NDArray[Any], offsets: NDArray[np.float64], source: Source) -> Times:
    """Times that are written with their offset from UTC, in seconds."""
    utc = local - offsets.astype("m8[s]")
    if source.options.timezone:
        return from_utc(utc, source.options.timezone, source)
    if _is_daily(local, source):
        return Times(local)
    zone = fixed_zone(offsets[utc.argmax()])
    if np.ptp(offsets):
        source.note(
            f"The times' offset changes, as with daylight saving. Results are in the latest, {zone}, "
            "unless data.timezone names the zone."
        )
    return Times(utc, zone=zone)


def from_local(local: NDArray[Any], source: Source, summer: NDArray[Any] | None = None) -> Times:
    """Times as a clock on the wall shows them. ``summer`` marks those that are written as summer time."""
    if _is_daily(local, source):
        return Times(local)
    if not source.options.timezone:
        if summer is None:
            return Times(local)
        source.note("Summer time was taken off the times. With data.timezone=... results keep it.")
        return Times(local - summer * np.timedelta64(1, "h"))
    stamps, zone = pd.DatetimeIndex(local), source.options.timezone
    early, late = (stamps.tz_localize(zone, np.full(len(local), first), "NaT") for first in (True, False))
    for row in np.flatnonzero(early.isna())[:1]:
        raise InputError(
            f"{source.at(row)}: daylight saving skips {show(local[row])} in {zone}. If the clock kept "
            "standard time all year, give its offset instead, such as data.timezone=UTC+01:00."
        )
    first = _first_pass(local, early != late, source) if summer is None else summer
    return Times(early.where(first, late).tz_convert(None).to_numpy(), zone=zone)


def _is_daily(local: NDArray[Any], source: Source) -> bool:
    """Daily and monthly stamps are local days, whatever the zone."""
    known = local[~np.isnat(local)]
    return not source.options.subdaily and len(np.unique(known - known.astype("M8[D]"))) <= 1


def _first_pass(local: NDArray[Any], repeated: NDArray[np.bool_], source: Source) -> NDArray[np.bool_]:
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
            source.note(
                f"Daylight saving repeats {show(local[run[0]])}. It is taken as the first of the two."
            )
    return first
